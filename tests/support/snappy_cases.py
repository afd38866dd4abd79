"""A small case of snappyHexMesh, with a wall, layers, a zone and a baffle."""

from support import bodies, text_stl
from support.exports import foam_file

BLOCK_MESH = """
scale 0.5; n 10;
vertices ((0 0 0) (4 0 0) (4 2 0) (0 2 0) (0 0 2) (4 0 2) (4 2 2) (0 2 2));
blocks (hex (0 1 2 3 4 5 6 7) (20 $n $n) simpleGrading (1 1 1));
boundary (
    inlet { type patch; faces ((0 4 7 3)); }
    outlet { type patch; faces ((1 2 6 5)); }
    floor { type wall; faces ((0 3 2 1)); }
    sides { type symmetry; faces ((0 1 5 4) (3 7 6 2) (4 5 6 7)); }
);
"""
SNAPPY = """
castellatedMesh true; snap true; addLayers true; mergeTolerance 1e-6;
geometry {
    part.stl { type triSurfaceMesh; name part; regions { lid { name top; } } }
    wake { type searchableBox; min (0.8 0.3 0.3); max (1.1 0.7 0.7); }
    ball { type searchableSphere; centre (1.45 0.5 0.5); radius 0.22; }
    screen { type searchablePlate; origin (0.21 0.3 0.3); span (0 0.4 0.4); }
}
castellatedMeshControls {
    maxLocalCells 100000; maxGlobalCells 2000000; minRefinementCells 0; nCellsBetweenLevels 1; resolveFeatureAngle 30;
    features ();
    refinementSurfaces {
        "par.*" { level (1 1); patchInfo { type wall; inGroups (parts); } regions { lid { level (2 2); } } }
        ball { level (1 1); faceZone skin; cellZone porous; cellZoneInside inside; }
        screen { level (1 1); faceZone screen; faceType baffle; }
    }
    refinementRegions { wake { mode inside; levels ((1e15 1)); } }
    locationInMesh (0.051 0.052 0.053); allowFreeStandingZoneFaces true;
}
snapControls { nSmoothPatch 3; tolerance 2; nSolveIter 30; nRelaxIter 5; nFeatureSnapIter 10;
    implicitFeatureSnap true; }
addLayersControls {
    relativeSizes false; firstLayerThickness 0.004; expansionRatio 1.25; minThickness 0.0001;
    layers { "(floor|top)" { nSurfaceLayers 2; } }
    nGrow 0; featureAngle 60; nRelaxIter 3; nSmoothSurfaceNormals 1; nSmoothNormals 3; nSmoothThickness 10;
    maxFaceThicknessRatio 0.5; maxThicknessToMedialRatio 0.3; minMedialAxisAngle 90; nBufferCellsNoExtrude 0;
    nLayerIter 50;
}
meshQualityControls {
    maxNonOrtho 65; maxBoundarySkewness 20; maxInternalSkewness 4; maxConcave 80; minVol 1e-13; minTetQuality 1e-15;
    minArea -1; minTwist 0.02; minDeterminant 0.001; minFaceWeight 0.05; minVolRatio 0.01; minTriangleTwist -1;
    nSmoothScale 4; errorReduction 0.75;
}
"""


def written(case, *changes):
    """Make the case, with pairs of an old text and a new one."""
    (case / "constant/triSurface").mkdir(parents=True)
    (case / "system").mkdir()
    part = bodies.box((0.42, 0.31, 0.32), (0.79, 0.69, 0.68))
    (case / "constant/triSurface/part.stl").write_bytes(text_stl(part[:10], "hull") + text_stl(part[10:], "lid"))
    texts = {"blockMeshDict": BLOCK_MESH, "snappyHexMeshDict": SNAPPY, "decomposeParDict": "numberOfSubdomains 3;"}
    for old, new in changes:
        assert any(old in text for text in texts.values())
        texts = {name: text.replace(old, new) for name, text in texts.items()}
    for name, text in texts.items():
        foam_file(case / "system" / name, "dictionary", text)
    return case

"""A case's zones are those of the real snappyHexMesh: the same names, extents and senses, and no cell in two."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import text_stl
from support.exports import foam_file
from support.snappy_cases import written

pytestmark = pytest.mark.filterwarnings("ignore::octmesh.OctmeshWarning")

NO_LAYERS = "addLayers true", "addLayers false"
NO_PART = '"par.*" { level (1 1); patchInfo { type wall; inGroups (parts); } regions { lid { level (2 2); } } }', ""
NO_SCREEN = "screen { level (2 2); faceZone screen; faceType baffle; }", ""
CORE = (
    ("ball { type", "core { type searchableBox; min (1.36 0.41 0.41); max (1.54 0.59 0.59); } ball { type"),
    ("ball { level", "core { level (2 2); faceZone rim; cellZone fluid; cellZoneInside inside; } ball { level"),
)
LOCATIONS = "locationInMesh (0.051 0.052 0.053)", "locationsInMesh (((0.051 0.052 0.053) air) ((0.6 0.51 0.52) oil))"
FROM_A_FILE = "searchablePlate; origin (0.21 0.3 0.3); span (0 0.4 0.4);", 'triSurfaceMesh; file "screen.stl";'
FINE_SCREEN = "screen { level (1 1)", "screen { level (2 2)"
CASES = {
    "baffle": (),
    "sheet": (FROM_A_FILE,),
    "boundary": (("faceZone skin;", "faceZone skin; faceType boundary;"),),
    "nested": CORE,
    "alone": (*CORE, NO_PART, NO_SCREEN),
    "locations": (LOCATIONS, NO_SCREEN, ("Inside inside;", "Inside insidePoint; insidePoint (1.45 0.51 0.52);")),
}


def listed(text):
    """Read an ASCII list of numbers, which may be uniform."""
    count, rest = re.search(r"(\d+)\s*[({]([^)}]*)", text).groups()
    return np.resize(np.array(rest.split(), int), int(count))


def zones_of(foam, case):
    """Give each cell zone's cells and volume, and each face zone's area and the volume that it encloses."""
    foam_file(case / "system/controlDict", "dictionary", "deltaT 1; writeInterval 1; writePrecision 9;")
    foam("foamFormatConvert", case, "-constant")
    texts = {
        path.name: path.read_text().partition("}")[2] for path in (case / "constant/polyMesh").glob("[fcp][aeo]*s")
    }
    points = np.array([row.split() for row in re.findall(r"(?m)^\((.+)\)$", texts["points"])], float)
    faces = [points[np.array(row.split(), int)] for row in re.findall(r"\d+\s*\(([\d\s]+)\)", texts["faces"])]
    face_zones = {}
    for name, labels, flips in re.findall(r"(?s)(\w+)\s*{[^}]*?faceLabels(.*?);.*?flipMap(.*?);", texts["faceZones"]):
        members = [faces[face] for face in listed(labels)]
        vectors = np.array([np.cross(face, np.roll(face, -1, axis=0)).sum(axis=0) / 2 for face in members])
        vectors *= 1 - 2 * listed(flips)[:, None]
        volume = (vectors * [face.mean(axis=0) for face in members]).sum() / 3
        face_zones[name] = np.linalg.norm(vectors, axis=1).sum(), volume
    cells = dict(re.findall(r"(?s)(\w+)\s*{[^}]*?cellLabels(.*?);", texts["cellZones"]))
    said = foam("checkMesh", case).partition("CellZone")[2]
    volumes = {name: float(re.search(rf"(?m)^\s+{name}\s+\d+\s+\d+\s+(\S+)", said)[1]) for name in cells}
    return np.concatenate([listed(text) for text in cells.values()]), volumes, face_zones


@pytest.mark.parametrize("name", CASES)
def test_the_zones_are_those_of_snappyhexmesh(name, foam, octmesh_command):
    ours = written(Path("ours"), NO_LAYERS, FINE_SCREEN, *CASES[name])
    corners = np.array([(0.21, 0.3, 0.3), (0.21, 0.3, 0.7), (0.21, 0.7, 0.7), (0.21, 0.7, 0.3)])
    (ours / "constant/triSurface/screen.stl").write_bytes(text_stl(corners[[(0, 1, 2), (0, 2, 3)],], "screen"))
    assert not octmesh_command("build", "ours").code
    shutil.copytree(ours, theirs := Path("theirs"), ignore=shutil.ignore_patterns("polyMesh"))
    foam("blockMesh", theirs)
    foam("snappyHexMesh", theirs, "-overwrite")
    (cells, volumes, faces), (_, their_volumes, their_faces) = (zones_of(foam, case) for case in (ours, theirs))
    assert len(np.unique(cells)) == len(cells)
    assert volumes == pytest.approx(their_volumes, rel=0.1)
    assert faces.keys() == their_faces.keys()
    for zone, (area, volume) in faces.items():
        assert (area, volume) == pytest.approx(their_faces[zone], rel=0.2, abs=1e-4), zone


def test_the_zone_of_a_baffle_is_in_the_processor_folders_too(foam, octmesh_command):
    case = written(Path("case"), NO_LAYERS)
    octmesh_command("build", "case", "--decomposed")
    expected = zones_of(foam, case)[2]
    shutil.rmtree(case / "constant/polyMesh")
    foam("reconstructParMesh", case, "-constant")
    np.testing.assert_allclose(zones_of(foam, case)[2]["screen"], expected["screen"], atol=1e-6)


def test_regions_that_have_lost_cells_are_not_split(octmesh_command):
    written(Path("case"), NO_LAYERS, FINE_SCREEN, *CASES["locations"])
    said = octmesh_command("build", "case", "--split-regions")
    assert said.code and "splitMeshRegions" in said.err

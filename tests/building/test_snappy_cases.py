"""A case of snappyHexMesh gives the patches, zones and sizes that snappyHexMesh itself gives it."""

import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support.exports import foam_patches_in
from support.snappy_cases import written

import octmesh


def test_it_has_the_names_types_groups_and_zones_that_snappyhexmesh_gives(foam, octmesh_command):
    ours = written(Path("ours"))
    dictionaries = {path: path.read_bytes() for path in (ours / "system").iterdir()}
    for flags in ((), ("-overwrite",)):
        octmesh_command("build", "ours", *flags)
    assert {path: path.read_bytes() for path in dictionaries} == dictionaries
    assert not list(Path().glob("**/*.h5"))
    shutil.copytree(ours, theirs := Path("theirs"), ignore=shutil.ignore_patterns("polyMesh"))
    foam("blockMesh", theirs)
    foam("snappyHexMesh", theirs, "-overwrite")

    def patches(case):
        words = {
            name: re.findall(r"[a-zA-Z]\w+", entry.get("inGroups", "")) for name, entry in foam_patches_in(case).items()
        }
        return {name: (entry["type"], "parts" in words[name]) for name, entry in foam_patches_in(case).items()}

    assert patches(ours) == patches(theirs)
    reports = [foam("checkMesh", case) for case in (ours, theirs)]
    assert "Mesh OK" in reports[0]
    volumes = [float(re.search(r"Total volume = (\S+)\.", said)[1]) for said in reports]
    assert volumes[0] == pytest.approx(volumes[1], rel=2e-3)


def test_levels_and_layers_are_as_asked_and_its_toml_gives_the_same_mesh(octmesh_command):
    case = written(Path("case"))
    mesh = octmesh.build(case)
    assert mesh.levels[mesh.locate([(1, 0.5, 0.5), (0.6, 0.5, 0.72), (1.95, 0.95, 0.95)]).cells].tolist() == [1, 2, 0]
    rows = mesh.polymesh.report["patches"]
    assert {name for name, row in rows.items() if row["layers"]} == {"z_min", "part_lid"}
    floor = mesh.polymesh.faces_in("floor")
    heights = 2 * mesh.polymesh.cell_centres[mesh.polymesh.owners[floor], 2]
    np.testing.assert_allclose(heights, 0.004, rtol=0.02)

    text = octmesh_command("build", "case", "--as-toml").out
    assert tomllib.loads(text)["trees"] == [20, 10, 10]
    (case / "job.toml").write_text(text)
    np.testing.assert_array_equal(octmesh.build(case / "job.toml").polymesh.points, mesh.polymesh.points)


def test_it_writes_the_processor_folders_that_the_case_asks_for(foam, octmesh_command):
    case = written(Path("case"))
    octmesh_command("build", "case", "--decomposed")
    assert sorted(path.name for path in case.glob("processor*")) == ["processor0", "processor1", "processor2"]
    assert (case / "system/decomposeParDict").read_text().endswith("numberOfSubdomains 3;\n")
    foam("reconstructParMesh", case, "-constant")
    assert "Mesh OK" in foam("checkMesh", case)


def test_the_words_of_openfoam_org_give_the_same_mesh(tmp_path):
    changes = [
        ("locationInMesh", "insidePoint"),
        ("part.stl { type triSurfaceMesh; name part;", 'part { type triSurface; file "part.stl";'),
        ("levels ((1e15 1))", "level 1"),
        ("cellZoneInside", "mode"),
        ("searchableSphere", "sphere"),
    ]
    case = written(tmp_path / "org", *changes)
    (case / "constant/triSurface").rename(case / "constant/geometry")
    expected = octmesh.build(written(tmp_path / "com")).polymesh
    np.testing.assert_array_equal(octmesh.build(case).polymesh.points, expected.points)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("simpleGrading (1 1 1)", "simpleGrading (1 1 4)", "blockMeshDict.*blocks.*graded"),
        ("castellatedMesh true", "castellatedMesh false", "castellatedMesh"),
        ("mergeTolerance", "singleRegionName false; mergeTolerance", "singleRegionName"),
        ("n 10;", "n 10; transform { origin (1 0 0); }", "transform"),
        ("mode inside;", "mode inside; curvatureLevel (10 0 10 -1);", "wake.curvatureLevel"),
        ("level (2 2);", "level (2 2); perpendicularAngle 10;", "perpendicularAngle"),
        ("features ();", "features (); limitRegions { wake { mode inside; levels ((1 0)); } }", "limitRegions"),
        ("searchableSphere", "searchableCone", "geometry.ball.type"),
        ("radius 0.22", 'radius #calc "0.11 * 2"', "geometry.ball.radius"),
        ("refinementRegions", "refinementRegion", "did you mean refinementRegions"),
        ("min (0.8", "min (1.8", "wake.min"),
        ("part.stl {", "lost.stl {", "lost.stl"),
        ("(0.051 0.052 0.053)", "(5 5 5)", "locationInMesh"),
        ("nSurfaceLayers 2", "nSurfaceLayers 2.5", "addLayersControls"),
        ("nSurfaceLayers 2", "nSurfaceLayers 5000", "addLayersControls"),
        ("level (2 2)", "level (30 30)", "level"),
    ],
)
def test_a_refusal_names_the_entry_and_none_of_our_flags(old, new, named, octmesh_command):
    case = written(Path("case"), (old, new))
    said = octmesh_command("build", "case")
    assert said.code and re.search(named, said.err) and "--" not in said.err, said.err
    assert not (case / "constant/polyMesh").exists()


@pytest.mark.parametrize(
    ("layers", "patches"),
    [
        ("wall { nSurfaceLayers 2; }", {"floor", "top", "part_hull", "screen", "screen_slave"}),
        ("parts { nSurfaceLayers 2; } top { nSurfaceLayers -1; }", {"part_hull"}),
    ],
)
def test_layers_go_by_groups_too(layers, patches, octmesh_command):
    written(Path("case"), ('"(floor|top)" { nSurfaceLayers 2; }', layers))
    entries = tomllib.loads(octmesh_command("build", "case", "--as-toml").out)["layers_on"]
    assert {entry.partition("=")[0] for entry in entries} == patches


@pytest.mark.parametrize(
    ("old", "new"), [('"(floor|top)"', "flor"), ("{ wake { mode", "{ wak { mode"), ("{ lid { level", "{ top { level")]
)
def test_a_name_that_matches_nothing_gets_a_warning(old, new, octmesh_command, monkeypatch):
    monkeypatch.chdir(written(Path("case"), (old, new)))
    assert "counts for nothing" in octmesh_command("build", "--dry-run").err

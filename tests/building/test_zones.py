"""Zones and the rule `inside`, on boxes whose cells are known."""

import numpy as np
import pytest
from support import bodies

import octmesh
from octmesh.io.inputs import stl

UNIT = (0, 0, 0, 1, 1, 1)
BODY = bodies.box((0.1, 0.1, 0.1), (0.2, 0.2, 0.9))


def within(mesh, low, high):
    return ((mesh.centroids() > low) & (mesh.centroids() < high)).all(axis=1)


@pytest.fixture
def rotor(tmp_path):
    stl.write(tmp_path / "rotor.stl", [("any", bodies.box((3, 3, 3), (7, 7, 7)))], as_text=True)
    return tmp_path / "rotor.stl"


@pytest.mark.parametrize("plane", [None, "z=0.5"])
def test_zones_are_placed_and_scaled_and_outlast_all_changes(rotor, tmp_path, plane):
    moved = {"file": rotor, "name": "sieve", "translate": (2, 0, 0)}
    rule = {"rule": "inside", "file": rotor, "level": 5}
    mesh = octmesh.build(10 * BODY, scale=0.1, domain=UNIT, level=3, zone=[rotor, moved], refine=rule, plane=plane)
    assert (mesh.levels[within(mesh, 0.3, 0.7)] == 5).all()
    assert (mesh.levels[~within(mesh, 0.2, 0.8)] < 5).all()
    mesh.save(tmp_path / "mesh.h5")
    mesh = octmesh.load(tmp_path / "mesh.h5").refined(mesh.levels < 5).reordered("hilbert").with_parts(3)
    cells = mesh.zone_cells()
    assert list(cells) == ["rotor", "sieve"]
    assert np.array_equal(cells["rotor"], within(mesh, 0.3, 0.7))
    assert np.array_equal(cells["sieve"], within(mesh, (0.5, 0.3, 0.3), (0.9, 0.7, 0.7)))


def test_a_case_file_has_zones_and_an_empty_one_is_refused(rotor, octmesh_command, tmp_path):
    (tmp_path / "case.toml").write_text(
        'surface = "rotor.stl"\nlevel = 3\n[[zone]]\nfile = "rotor.stl"\nname = "far"\ntranslate = [50, 0, 0]'
    )
    assert "the zone 'far' holds no cell" in octmesh_command.refusal("build", "case.toml")


def test_two_zones_of_one_name_are_refused(rotor):
    with pytest.raises(octmesh.UsageError, match="several zones are called 'rotor'"):
        octmesh.build(BODY, level=2, zone=[rotor, rotor])


def test_zones_outlast_a_folder_of_parts(rotor, octmesh_command):
    mesh = octmesh.build(10 * BODY, level=3, min_level=3, zone=rotor, output="mesh.h5")
    octmesh_command.json("partition", "mesh.h5", "--parts", 2, "--split", "-o", "parts")
    octmesh_command.json("merge", "parts", "-o", "merged.h5")
    assert mesh.zone_cells()["rotor"].any()
    assert np.array_equal(octmesh.load("merged.h5").zone_cells()["rotor"], mesh.zone_cells()["rotor"])

"""The parts of an octree share one file for their surface and zones."""

import shutil

import h5py
import numpy as np
import pytest
from support import PIPE
from support.bodies import box

import octmesh


@pytest.fixture
def parts(tmp_path):
    mesh = octmesh.build(PIPE, level=4, fields="kind", zone=box((0, 0, -1), (0.1, 0.1, 1)))
    return mesh, octmesh.partition(mesh, 3, tmp_path / "parts", split=True, xdmf=False).files


def has_triangles(path):
    with h5py.File(path) as file:
        return "surface" in file


def test_each_part_opens_with_the_surface_that_none_holds(parts, tmp_path):
    mesh, files = parts
    mesh.fields["heat"] = np.ones(len(mesh))
    started = octmesh.transfer(mesh, tmp_path / "parts", tmp_path / "started", fields="heat").files
    for path in (*files, *started):
        part = octmesh.load(path)
        np.testing.assert_array_equal(part.surface.triangles, mesh.surface.triangles)
        assert part.zone_cells().keys() == mesh.zone_cells().keys()
        assert not has_triangles(path) and not octmesh.check(path)


def test_a_part_that_is_saved_again_stands_alone_and_merges(parts, tmp_path):
    mesh, files = parts
    octmesh.load(files[-1]).save(files[-1], xdmf=False)
    assert octmesh.load(shutil.copy(files[-1], tmp_path)).surface is not None
    assert octmesh.merge(tmp_path / "parts", tmp_path / "whole.h5").checksum == mesh.checksum


def test_a_part_without_its_own_surface_is_refused(parts, tmp_path):
    _, files = parts
    with pytest.raises(octmesh.OctmeshError, match=r"parts\.surface; copy"):
        octmesh.load(shutil.copy(files[0], tmp_path))
    octmesh.partition(octmesh.build(box(0.2, 0.8), level=2, fields="kind"), 2, tmp_path / "other", split=True)
    shutil.copy(tmp_path / "other/parts.surface", tmp_path)
    with pytest.raises(octmesh.OctmeshError, match="another mesh"):
        octmesh.load(tmp_path / files[0].name)


def test_a_changed_surface_is_found(parts, tmp_path):
    with h5py.File(tmp_path / "parts/parts.surface", "r+") as file:
        file["surface/triangles"][0] += 1
    with pytest.raises(octmesh.OctmeshError, match=r"parts\.surface is damaged"):
        octmesh.merge(tmp_path / "parts", tmp_path / "whole.h5")

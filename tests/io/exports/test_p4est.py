"""p4est loads the forest, and finds the mesh's cells and values."""

import numpy as np
import pytest
from support import coarse_meshes
from support.exports import brick, ragged

import octmesh
from octmesh import coarse


@pytest.mark.parametrize("name", [name for name in coarse_meshes.NAMES if name not in ("sphere", "shell", "moebius")])
def test_p4est_loads_the_forest_and_finds_our_checksum_balance_and_nodes(name, p4est, tmp_path):
    mesh = ragged(coarse_meshes.named(name), curve="hilbert" if "cube" in name else "morton")
    exported = octmesh.export(mesh, tmp_path / "a.p4est", fields="heat,index", p4est_version="2.2")
    assert (exported.data_size, exported.data_layout["index"]) == (16, {"type": "int64", "count": 1, "offset": 8})
    loaded = p4est.run(mesh.dimension, load=exported.files[0], data=16)
    assert loaded["checksum"] == mesh.checksum
    np.testing.assert_allclose(loaded["moments"], mesh.fields["heat"] @ mesh.vertices()[:, 0], atol=1e-9)
    if " at " in name:  # p4est 2.2 cannot balance trees that meet in no face, however it gets them.
        return
    theirs, ours = p4est.run(mesh.dimension, load=exported.files[0], balance="corner", nodes=1), mesh.balanced("corner")
    assert (theirs["checksum"], theirs["independent_nodes"]) == (ours.checksum, ours.nodes().global_count)


def test_p4est_gets_a_rank_for_each_part_and_its_own_root_size(p4est, tmp_path):
    mesh, path = ragged(brick()).with_parts(3), tmp_path / "a.p4est"
    octmesh.export(mesh, path, fields="part", p4est_version="2.2")
    assert p4est.run(3, ranks=3, load=path)["checksum"] == mesh.checksum
    corners = []
    for version in ("2.2", "2.8.6", None):
        octmesh.export(mesh, path, fields=[], p4est_version=version)
        corners.append(np.frombuffer(path.read_bytes()[-16 * len(mesh) :], np.int32).reshape(-1, 4))
    np.testing.assert_array_equal(corners[0] * (2**11, 2**11, 2**11, 1), corners[1])
    np.testing.assert_array_equal(corners[1], corners[2])


def test_a_mesh_too_deep_for_an_old_p4est_is_refused(tmp_path):
    mesh = octmesh.new(coarse.cube()).refined(lambda cells: cells.child_ranks == 0, recursive=True, max_level=19)
    with pytest.raises(octmesh.OctmeshError, match=r"holds levels to 18.*use p4est 2.3 or later$"):
        octmesh.export(mesh, tmp_path / "a.p4est", p4est_version="2.2")

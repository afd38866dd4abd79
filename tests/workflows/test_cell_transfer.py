"""Cell data goes between unstructured meshes by the volumes that their cells share."""

import itertools

import meshio
import numpy as np
import pytest

import octmesh
from octmesh.unstructured.overlaps import add_shared_volumes


@pytest.fixture
def spatial(peer):
    return peer("scipy.spatial")


def simplices(spatial, count, dimension, seed):
    corners = list(itertools.product((0.0, 1.0), repeat=dimension))
    points = np.r_[corners, np.random.default_rng(seed).random((count, dimension))]
    cells = spatial.Delaunay(points).simplices
    volumes = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) / (2, 6)[dimension - 2]
    return meshio.Mesh(points, [(("triangle", "tetra")[dimension - 2], cells)]), volumes


@pytest.mark.parametrize("seed", range(30))
def test_two_tetrahedra_share_the_volume_of_their_half_spaces(spatial, seed):
    one, other = np.random.default_rng(seed).normal(size=(2, 4, 3))
    one, other = one - one.mean(axis=0), other - other.mean(axis=0)
    planes = np.r_[spatial.ConvexHull(one).equations, spatial.ConvexHull(other).equations]
    expected = spatial.ConvexHull(spatial.HalfspaceIntersection(planes, np.zeros(3)).intersections).volume
    volumes, first = np.zeros(1), np.zeros(1, np.int64)
    add_shared_volumes(one, np.arange(4, dtype=np.int32)[None], other[None, None].copy(), first, first, volumes)
    assert abs(volumes[0]) / 6 == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("counts", [(400, 10), (10, 400)])
def test_the_integral_and_a_uniform_field_stay(spatial, dimension, counts):
    (source, volumes), (target, new_volumes) = (simplices(spatial, count, dimension, count) for count in counts)
    values = np.random.default_rng(1).random((len(volumes), 2)) ** 9
    source.cell_data = {"rho": [values], "T": [np.full(len(volumes), 300.0)], "id": [np.arange(len(volumes))]}
    data = octmesh.transfer(source, target).mesh.cell_data
    np.testing.assert_allclose(new_volumes @ data["rho"][0], volumes @ values, rtol=1e-10)
    assert set(data["T"][0]) == {300} and data["id"][0].dtype.kind == "i"
    np.testing.assert_allclose(octmesh.transfer(source, source).mesh.cell_data["rho"][0], values, atol=1e-10)


@pytest.mark.parametrize("trees", ["cube", "hybrid_cube", "square"])
def test_cells_of_any_shape_get_their_means(spatial, trees, tmp_path):
    mesh = octmesh.new(trees, 2)
    source, volumes = simplices(spatial, 200, mesh.dimension, 0)
    source.cell_data = {"rho": [values := np.random.default_rng(1).random(len(volumes))]}
    result = octmesh.transfer(source, octmesh.export(mesh, tmp_path / "a.vtu").files[0]).mesh
    assert np.concatenate(result.cell_data["rho"]) @ mesh.volumes() == pytest.approx(values @ volumes, rel=1e-6)

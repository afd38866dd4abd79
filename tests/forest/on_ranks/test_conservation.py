"""On every kind of tree, volumes are exact, `mean` conserves the integral, and `sum` keeps a density uniform."""

import numpy as np
import pytest
from support.forest_cases import COMM, gathered, scattered
from support.tree_kinds import every_kind, trees

import octmesh
from octmesh.parallel.communicator import SERIAL
from octmesh.shapes.cube import corner_offsets

ROUNDING = 1e-13
RULES = {"mass": "sum"}


def with_fields(mesh):
    mesh.fields["density"] = np.exp(np.sin(3 * mesh.centroids()))
    mesh.fields["mass"] = 3 * mesh.volumes()
    return mesh


def integral(mesh):
    return sum(mesh.allgather(mesh.volumes() @ mesh.fields["density"]))


def assert_conserved(mesh, before):
    np.testing.assert_allclose(integral(mesh), integral(before), rtol=ROUNDING)
    np.testing.assert_allclose(mesh.fields["mass"], 3 * mesh.volumes(), rtol=ROUNDING)


@every_kind
def test_children_add_up_to_their_parent_at_every_level(name):
    mesh = octmesh.new(trees(name), comm=SERIAL)
    for level in range(70):
        # One cell of each tree goes on down.
        mesh = mesh.without(mesh.child_ranks != (level * level) % 2**mesh.dimension)
        parents, mesh = mesh, mesh.refined(True)
        np.testing.assert_allclose(
            mesh.volumes().reshape(len(parents), -1).sum(axis=1), parents.volumes(), rtol=ROUNDING
        )


@pytest.mark.parametrize(
    ("name", "volume"),
    [("sphere", 4 / 3 * np.pi), ("shell", 4 / 3 * np.pi * (1 - 0.55**3)), ("trapezium", 2), ("lines", 4)],
)
@pytest.mark.parametrize("level", [0, 2])
def test_the_total_volume_is_exact(name, volume, level):
    assert sum(gathered(octmesh.new(trees(name), level).volumes())) == pytest.approx(volume, rel=ROUNDING)


@pytest.mark.parametrize("name", ["hexahedron", "trapezium", "saddle", "moebius", "shell", "sphere"])
def test_a_small_cell_has_the_volume_that_its_edges_span(name):
    mesh = octmesh.new(trees(name), 1, comm=SERIAL)
    for level in range(14):
        mesh = mesh.refined(True)
        mesh = mesh.without(mesh.child_ranks != level % 2**mesh.dimension)
    edges = (2 * corner_offsets(mesh.dimension).T - 1) @ mesh.vertices() / 2 ** (mesh.dimension - 1)
    np.testing.assert_allclose(mesh.volumes(), np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))), rtol=1e-7)


@every_kind
@pytest.mark.parametrize("rule", ["mean", "linear"])
def test_adapting_conserves(name, rule):
    rules = RULES | {"density": rule}

    def some(cells):
        np.testing.assert_allclose(cells.fields["mass"], 3 * cells.volumes(), rtol=ROUNDING)
        return (cells.child_ranks == 1) & (cells.tree_ids < 2)

    def every(parents):
        np.testing.assert_allclose(parents.fields["mass"].sum(axis=1), 3 * parents.volumes(), rtol=ROUNDING)
        return True

    start = with_fields(octmesh.new(trees(name), 1))
    refined = start.refined(some, recursive=True, max_level=4, field_rules=rules)
    balanced = scattered(refined, name).balanced(field_rules=rules)
    roots = balanced.coarsened(every, recursive=True, field_rules=rules)
    assert roots.global_count == trees(name).tree_count
    for mesh in (refined, balanced, roots):
        assert_conserved(mesh, start)


@every_kind
@pytest.mark.parametrize("rule", ["mean", "linear"])
def test_a_transfer_conserves_on_any_ranks(name, rule):
    def moved(comm):
        uniform = octmesh.new(trees(name), 1, comm=comm)
        source, target = (uniform.refined(uniform.child_ranks == rank).partitioned() for rank in (0, 1))
        if target.coarse.has_corner_links:
            target = target.reordered("hilbert")
        return with_fields(source), octmesh.transfer(source, target, field_rules=RULES | {"density": rule}).mesh

    source, target = moved(COMM)
    assert_conserved(target, source)
    np.testing.assert_array_equal(gathered(target.fields["density"]), moved(SERIAL)[1].fields["density"])


def test_a_transfer_from_a_mesh_with_holes_keeps_amounts_and_makes_no_zero():
    whole = octmesh.new(trees("hexahedron"), 2)
    source = whole.without(whole.child_ranks == 0)
    source.fields = {"mass": source.volumes(), "T": np.full(len(source), 300.0)}
    coarser = octmesh.new(whole.coarse, 1)
    for target in (coarser, coarser.without(coarser.child_ranks == 1)):
        fields = octmesh.transfer(source, target, field_rules={"mass": "sum"}).mesh.fields
        assert sum(source.allgather(fields["mass"].sum() - source.volumes().sum())) == pytest.approx(0, abs=1e-12)
        np.testing.assert_allclose(fields["T"], 300)


def test_the_mean_holds_where_volumes_underflow():
    deep = octmesh.new(trees("hexahedron")).refined(lambda cells: cells.child_ranks == 0, recursive=True, max_level=400)
    deep.fields["density"] = np.full(len(deep), 2, np.float32)
    density = deep.coarsened(True).fields["density"]
    assert density.dtype == np.float32 and (density == 2).all()

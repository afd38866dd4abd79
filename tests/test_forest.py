"""The forest's algorithms against brute-force geometry. `test_mpi` runs this file again on 2, 3 and 5 ranks.

Every rank works out the whole expected forest, and checks its own share.
"""

import collections
import functools
import itertools
import random
from typing import NamedTuple

import coarse_meshes
import h5py
import numpy as np
import oracles
import pytest
from oracles import Cell, from_arrays
from support import PIPE

import octmesh
from octmesh import coarse
from octmesh.base.choices import ADJACENCIES, BACKENDS
from octmesh.forest.forest import Forest
from octmesh.parallel.communicator import SERIAL, communicator
from octmesh.pipeline import run
from octmesh.sources import job_from
from octmesh.trees import Request, linear

COMM = communicator()
DEEP = ["deep periodic square", "deep cubes at edges and corners"]
every_mesh = pytest.mark.parametrize("name", coarse_meshes.NAMES + DEEP)
with_and_without_holes = pytest.mark.parametrize("holes", [False, True], ids=["whole", "holes"])


class Case(NamedTuple):
    mesh: octmesh.Mesh
    leaves: list  # Of all ranks.

    def share(self, of_all):
        return of_all[slice(*self.mesh.rank_offsets[COMM.rank : COMM.rank + 2])]


def cells_of(view):
    return from_arrays(view.listed, view.dimension)


def gathered(values):
    return list(itertools.chain.from_iterable(COMM.allgather(list(values))))


def assert_has(mesh, leaves):
    assert mesh.global_count == len(leaves)
    assert cells_of(mesh) == Case(mesh, leaves).share(leaves)


@functools.cache
def wanted(name):
    """A coarse mesh and cells to split in it, mostly at the trees' sides. A deep one goes just into a second word."""
    trees, generator = coarse_meshes.named(name.removeprefix("deep ")), random.Random(name)
    levels = [63 // trees.dimension] if name in DEEP else [7 - 2 * trees.dimension + extra for extra in (2, 1, 1, 0)]

    def somewhere(level):
        choices = (0, 2**level - 1, generator.randrange(2**level))[: 2 if name in DEEP else 3]
        position = tuple(generator.choices(choices, k=trees.dimension))
        return Cell(generator.randrange(trees.tree_count), level, position)

    return trees, [somewhere(level) for level in levels]


def scattered(mesh, seed):
    """An uneven partition, which on three or more ranks leaves one empty."""
    generator = random.Random(seed)
    cuts = sorted(generator.randint(0, mesh.global_count) for _ in range(COMM.size - 1 - (COMM.size > 2)))
    counts = np.diff([0, *cuts, mesh.global_count]).tolist()
    if COMM.size > 2:
        counts.insert(generator.randrange(COMM.size), 0)
    return mesh.partitioned(counts=counts)


@functools.cache
def case(name, balance="none", holes=False):
    trees, split = wanted(name)
    divided = {cell.ancestor(level) for cell in split for level in range(cell.level + 1)}
    mesh = octmesh.new(trees).refined(lambda batch: [cell in divided for cell in cells_of(batch)], recursive=True)
    mesh = scattered(mesh, name)
    leaves = oracles.balanced_leaves(trees, split, 0, balance)
    if balance != "none":
        mesh = mesh.balanced(balance)
    if holes:
        generator = random.Random(name)
        dropped = [generator.random() < 0.3 or index % 90 < 20 for index in range(len(leaves))]
        mesh = mesh.without(Case(mesh, leaves).share(dropped))
        leaves = list(itertools.compress(leaves, np.logical_not(dropped)))
    return Case(scattered(mesh, name + balance), leaves)


@functools.cache
def touching(name, holes, adjacency):
    return oracles.touching(wanted(name)[0], case(name, holes=holes).leaves, adjacency)


@pytest.mark.parametrize("name", ["square", "sphere"])
def test_new_is_uniform_and_equally_shared(name):
    trees = coarse_meshes.named(name)
    for mesh, level in ((octmesh.new(trees), 0), (octmesh.new(trees, 1), 1)):
        assert_has(mesh, oracles.balanced_leaves(trees, [], level, "none"))
        assert mesh.rank_offsets.tolist() == [mesh.global_count * rank // COMM.size for rank in range(COMM.size + 1)]
    assert 20 * COMM.size <= octmesh.new(trees, min_per_rank=20).global_count < 20 * COMM.size << trees.dimension


@every_mesh
@pytest.mark.parametrize("balance", ["none", *ADJACENCIES])
def test_refine_and_balance_and_building_at_once(name, balance):
    mesh, leaves = case(name, balance)
    assert_has(mesh, leaves)
    assert mesh.checksum == oracles.checksum(leaves)
    trees, split = wanted(name)
    request = Request(trees, oracles.to_arrays(split[COMM.rank :: COMM.size], trees.dimension), 0, balance)
    built = octmesh.Mesh(Forest.from_leaves(trees, linear.build(request, COMM), comm=COMM))
    assert_has(built, leaves)
    assert np.array_equal(built.rank_offsets, mesh.partitioned().rank_offsets)
    if balance != "none":
        assert_has(built.balanced(balance), leaves)


@every_mesh
def test_balance_leaves_holes_alone(name):
    holed, balanced = case(name, holes=True), case(name, "corner")
    kept = set(holed.leaves)
    assert_has(holed.mesh.balanced("corner"), [leaf for leaf in balanced.leaves if oracles.holder(kept, leaf)])


@every_mesh
@with_and_without_holes
@pytest.mark.parametrize("recursive", [False, True])
def test_coarsen_merges_the_same_families_on_any_partition(name, holes, recursive):
    def agrees(parent):
        return (parent.morton() + parent.tree) % 5 != 3

    mesh, leaves = case(name, "face", holes)
    present = set(leaves)
    for _ in range(100 if recursive else 1):
        parents = {leaf.ancestor(leaf.level - 1) for leaf in present if leaf.level}
        parents = {parent for parent in parents if agrees(parent) and present.issuperset(parent.children())}
        present = present - {child for parent in parents for child in parent.children()} | parents
        if not parents:
            break
    coarsened = mesh.coarsened(lambda batch: list(map(agrees, cells_of(batch))), recursive=recursive)
    assert_has(coarsened, oracles.in_order(present))


def test_keys_grow_from_level_21_to_22_on_one_rank_and_shrink_again():
    mesh = octmesh.new("cube").refined(lambda batch: batch.keys[:, 0] == 0, recursive=True, max_level=21).partitioned()
    deeper = mesh.refined(mesh.rank_offsets[mesh.rank] + np.arange(len(mesh)) == 0)
    assert (mesh.keys.shape[1], deeper.keys.shape[1]) == (1, 2)
    assert_has(deeper, oracles.balanced_leaves(mesh.coarse, [Cell(0, 21, (0, 0, 0))], 0, "none"))
    again = deeper.coarsened(deeper.levels == 22)
    assert (again.keys.shape[1], again.checksum) == (1, mesh.checksum)


def test_a_partition_or_balance_that_changes_nothing_still_copies_the_fields():
    mesh = octmesh.new("cube", 1)
    mesh.fields["u"] = np.zeros(len(mesh))
    for other in (mesh.partitioned(), mesh.balanced()):
        assert not np.shares_memory(other.fields["u"], mesh.fields["u"])


def test_fields_follow_every_change():
    def volumes(mesh):
        return 0.125**mesh.levels

    mesh = octmesh.new(coarse.Brick((2, 1, 1)), 1)
    first = mesh.rank_offsets[mesh.rank] + np.arange(len(mesh))
    mesh.fields = {"mass": volumes(mesh), "centre": mesh.centroids(), "origin": first, "peak": first * 1.0}
    rules = {"mass": "sum", "peak": "max"}

    def deep_in_one_cell(batch):
        assert np.array_equal(batch.fields["mass"], volumes(batch))
        return (batch.fields["origin"] == 7) & (batch.child_ranks == 7)

    fine = mesh.refined(deep_in_one_cell, recursive=True, max_level=5, transfer=rules)
    fine = scattered(fine, 1).balanced("edge", transfer=rules).partitioned(weights="mass")
    assert np.array_equal(fine.fields["mass"], volumes(fine))
    assert np.array_equal(fine.fields["centre"], (fine.centroids() * 2 // 1 + 0.5) / 2)
    assert np.array_equal(fine.fields["origin"], mesh.locate(fine.centroids()).global_cells)

    roots = fine.coarsened(lambda batch: batch.fields["mass"].sum(axis=1) <= 1, recursive=True, transfer=rules)
    found = {name: gathered(values.tolist()) for name, values in roots.fields.items()}
    assert found == {"mass": [1, 1], "centre": [[0.5, 0.5, 0.5], [1.5, 0.5, 0.5]], "origin": [0, 8], "peak": [7, 15]}


@pytest.mark.parametrize("name", ["moebius", "sphere"])
@pytest.mark.parametrize("scale", [1, 0.3, 1e300, 0])
def test_weighted_parts_end_where_the_running_weight_reaches_their_share(name, scale):
    own = case(name, "face")
    weights = np.random.default_rng(0).choice([0, 0, 1, 2, 40], len(own.leaves))
    for parts in (COMM.size, 7):
        running = np.r_[0, np.cumsum(weights if scale else 1 + 0 * weights)]
        shares = running[-1] * np.arange(1, parts) / parts
        cuts = np.searchsorted(running, shares // 1 if scale in (0, 1) else shares)
        labels = own.mesh.with_parts(parts, weights=own.share(weights) * scale).fields["part"]
        assert gathered(labels) == np.searchsorted(cuts, np.arange(len(weights)), "right").tolist()
        if parts == COMM.size:
            moved = own.mesh.partitioned(weights=own.share(weights) * scale)
            assert moved.rank_offsets[1:-1].tolist() == cuts.tolist()
            assert_has(moved, own.leaves)


@pytest.mark.parametrize("name", ["periodic square", "rotated cubes"])
@with_and_without_holes
def test_families_can_be_kept_together(name, holes):
    mesh, leaves = case(name, "face", holes)
    family = 2**mesh.dimension
    starts = [
        index
        for index, leaf in enumerate(leaves)
        if leaf.level and leaves[index : index + family] == leaf.ancestor(leaf.level - 1).children()
    ]
    moved = {start + k: start + family * (2 * k > family) for start in starts for k in range(family)}
    for parts in (COMM.size, 61):
        cuts = [moved.get(cut, cut) for cut in len(leaves) * np.arange(parts + 1) // parts]
        labels = gathered(mesh.with_parts(parts, keep_families=True).fields["part"])
        assert labels == np.repeat(np.arange(parts), np.diff(cuts)).tolist()
        if parts == COMM.size:
            assert mesh.partitioned(keep_families=True).rank_offsets.tolist() == cuts


@every_mesh
@with_and_without_holes
@pytest.mark.parametrize("adjacency", ADJACENCIES)
def test_ghosts_are_the_leaves_within_reach(name, holes, adjacency):
    own, beside = case(name, holes=holes), touching(name, holes, adjacency)
    ranges = [set(range(*ends)) for ends in itertools.pairwise(own.mesh.rank_offsets.tolist())]
    reached, indices = ranges, own.share(np.arange(len(own.leaves)))
    for width in (1, 2, 3):
        reached = [cells.union(*(beside[cell] for cell in cells)) for cells in reached]
        ghosts, expected = own.mesh.ghosts(adjacency, width), sorted(reached[COMM.rank] - ranges[COMM.rank])
        assert ghosts.global_indices.tolist() == expected
        assert cells_of(ghosts) == [own.leaves[index] for index in expected]
        assert np.array_equal(ghosts.owners, own.mesh.owners(ghosts.global_indices))
        assert ghosts.exchange(np.stack([indices, -indices], axis=1)).tolist() == [[n, -n] for n in expected]
        mirrors = {rank: sorted(cells & ranges[COMM.rank]) for rank, cells in enumerate(reached) if rank != COMM.rank}
        found = {rank: indices[cells].tolist() for rank, cells in ghosts.mirrors.items()}
        assert found == {rank: cells for rank, cells in mirrors.items() if cells}


def face_points(trees, cell, face, side):
    """The corners and the centre of a cell's face, each as a set of all its images."""
    size, axis = side >> cell.level, face // 2
    offsets = [offset for offset in oracles.corners(trees.dimension) if offset[axis] == face % 2]
    points = [tuple((x + o) * size for x, o in zip(cell.position, offset, strict=True)) for offset in offsets]
    points.append(tuple((low + high) // 2 for low, high in zip(points[0], points[-1], strict=True)))
    return [set(oracles.images(trees, cell.tree, point, side)) for point in points]


@every_mesh
@with_and_without_holes
def test_face_neighbours(name, holes):
    own, trees = case(name, holes=holes), wanted(name)[0]
    everything, index = case(name).leaves, {leaf: number for number, leaf in enumerate(own.leaves)}
    present, side, faces = set(everything), 2**40, own.mesh.faces()
    expected = collections.defaultdict(set)
    for leaf, face in itertools.product(everything, range(2 * trees.dimension)):
        step = tuple((axis == face // 2) * (2 * (face % 2) - 1) for axis in range(trees.dimension))
        centre = face_points(trees, leaf, face, side)[-1]
        if not (besides := oracles.neighbours(trees, leaf, step)):
            expected[leaf, face].add((faces.BOUNDARY, 0))
        elif other := oracles.holder(present, besides[0]):
            theirs = [f for f in range(2 * trees.dimension) if face_points(trees, besides[0], f, side)[-1] == centre]
            (facing,) = set(theirs) - {face} if besides[0] == leaf else theirs
            expected[leaf, face].add((index[other], facing) if other in index else (faces.HOLE, 0))
            expected[other, facing].add((index[leaf], face) if leaf in index else (faces.HOLE, 0))

    numbers = [*own.share(range(len(own.leaves))), *faces.ghosts.global_indices.tolist(), faces.HOLE, faces.BOUNDARY]
    sides = itertools.product(own.share(own.leaves), range(2 * trees.dimension))
    for (leaf, face), ends in zip(sides, itertools.pairwise(faces.offsets.tolist()), strict=True):
        found = [(numbers[faces.neighbours[entry]], faces.neighbour_faces[entry]) for entry in range(*ends)]
        assert sorted(found) == sorted(expected[leaf, face])
        for entry, (number, facing) in zip(range(*ends), found, strict=True):
            assert (own.leaves[numbers[faces.cells[entry]]], faces.faces[entry]) == (leaf, face)
            if number >= 0:
                other = own.leaves[number]
                assert faces.level_steps[entry] == other.level - leaf.level
                ours, theirs = face_points(trees, leaf, face, side), face_points(trees, other, facing, side)
                # On a periodic brick corners may be their own images, and there every orientation is 0.
                if other.level == leaf.level and not isinstance(trees, coarse.Brick):
                    first, second = (ours, theirs) if face <= facing else (theirs, ours)
                    assert faces.orientations[entry] == second.index(first[0])
                if abs(other.level - leaf.level) == 1:
                    large, small = (ours, theirs) if leaf.level < other.level else (theirs, ours)
                    assert large[faces.subfaces[entry]] in small
                else:
                    assert faces.subfaces[entry] == -1


@every_mesh
@with_and_without_holes
def test_nodes(name, holes):
    own, trees, side = case(name, "corner", holes), wanted(name)[0], 2**40
    nodes, present, mine = own.mesh.nodes(), set(own.leaves), own.share(own.leaves)

    def named(tree, point):
        return min(oracles.images(trees, tree, point, side))

    def depends(leaf, offset):
        """The corners of a coarser leaf's face or edge that has the point in its middle, or else the point."""
        point = tuple((x + o) * (side >> leaf.level) for x, o in zip(leaf.position, offset, strict=True))
        size = 2 * side >> leaf.level
        if leaf.level and any(x % size for x in point):
            for other, there in oracles.cells_at(trees, leaf.tree, point, leaf.level - 1, side):
                if other in present:
                    ends = [{x - x % size, x + -x % size} for x in there]
                    return sorted(named(other.tree, corner) for corner in itertools.product(*ends))
        return [named(leaf.tree, point)]

    found = {(c, k): [node] for c, row in enumerate(nodes.cells.tolist()) for k, node in enumerate(row)}
    for hanging in (nodes.edge_hanging, nodes.face_hanging):
        found |= {(c, k): row for c, k, row in zip(*(part.tolist() for part in hanging), strict=True)}
    expected = {(c, k): depends(mine[c], oracles.corners(trees.dimension)[k]) for c, k in found}
    numbers = nodes.global_indices.tolist()
    independent = set(gathered({(numbers[found[key][0]], at[0]) for key, at in expected.items() if len(at) == 1}))
    point_of = dict(independent)
    assert sorted(point_of) == list(range(nodes.global_count))
    assert len(independent) == len(set(point_of.values())) == nodes.global_count
    assert {key: sorted(point_of[numbers[node]] for node in row) for key, row in found.items()} == expected
    assert np.unique(nodes.cells).tolist() == list(range(len(nodes)))

    held = list(map(set, COMM.allgather(numbers)))
    shared = {rank: sorted(theirs & set(numbers)) for rank, theirs in enumerate(held) if rank != COMM.rank}
    sharers = {rank: nodes.global_indices[local].tolist() for rank, local in nodes.sharers.items()}
    assert sharers == {rank: common for rank, common in shared.items() if common}
    assert gathered(numbers[: nodes.owned_count]) == list(range(nodes.global_count))
    assert nodes.sum(np.full(len(nodes), 2**COMM.rank)).tolist() == [
        sum(2**rank for rank, theirs in enumerate(held) if number in theirs) for number in numbers
    ]
    assert np.array_equal(nodes.broadcast(np.full(len(nodes), COMM.rank)), nodes.owners)


@pytest.mark.parametrize("name", ["star", "rotated cubes"])
def test_interpolation_is_exact_for_positions_and_assembly_is_its_transpose(name):
    mesh = case(name, "corner").mesh
    nodes = mesh.nodes()
    np.testing.assert_allclose(nodes.interpolate(nodes.points()), mesh.vertices(), atol=1e-14)
    at_nodes, at_corners = np.sin(nodes.global_indices), np.cos(mesh.vertices().sum(axis=2))
    assembled = nodes.assemble(at_corners)
    products = (nodes.interpolate(at_nodes) * at_corners).sum(), (at_nodes * assembled)[: nodes.owned_count].sum()
    np.testing.assert_allclose(*np.sum(COMM.allgather(products), axis=0))


@every_mesh
@with_and_without_holes
def test_points_and_cells_are_found(name, holes):
    own, whole = case(name, holes=holes), case(name)
    index = {leaf: number for number, leaf in enumerate(own.leaves)}
    # Float64 resolves every cell here, but a curved map's inverse is only good to about 1e-10.
    asked = whole.mesh.levels < 30
    located = own.mesh.locate(np.r_[whole.mesh.centroids(asked), [[99, 0, 0]]])
    expected = [index.get(leaf, -1) for leaf in itertools.compress(whole.share(whole.leaves), asked)]
    assert located.global_cells.tolist() == [*expected, -1]
    ranks, cells, numbers = (values[located.ranks >= 0] for values in located)
    assert np.array_equal(own.mesh.rank_offsets[ranks] + cells, numbers)

    trees, owners = whole.mesh.coarse, whole.mesh.owners(np.arange(len(whole.leaves))).tolist()
    cells = [leaf.ancestor(max(leaf.level - number % 3, 0)) for number, leaf in enumerate(whole.leaves)][::9]
    arrays = oracles.to_arrays(cells, trees.dimension)
    owning = collections.defaultdict(set)
    for leaf, rank in zip(whole.leaves, owners, strict=True):
        for level in range(leaf.level + 1):
            owning[leaf.ancestor(level)].add(rank)

    def owners_found(step):
        found = whole.mesh.cell_owners(arrays.trees, arrays.keys, arrays.levels, step)
        return set(zip(*(part.tolist() for part in found), strict=True))

    assert owners_found(None) == {(number, rank) for number, cell in enumerate(cells) for rank in owning[cell]}
    steps = oracles.steps("corner", trees.dimension)
    assert set().union(*map(owners_found, steps)) == {
        (number, rank)
        for number, cell in enumerate(cells)
        for step in steps
        for beside in oracles.neighbours(trees, cell, step)
        for rank in owning[oracles.holder(owning, beside)]
    }


@every_mesh
@with_and_without_holes
def test_part_quality(name, holes):
    own, beside = case(name, holes=holes), touching(name, holes, "face")
    labelled = own.mesh.with_parts(6)
    labels, quality = gathered(labelled.fields["part"]), labelled.part_quality(6)
    parts = [{cell for cell, label in enumerate(labels) if label == part} for part in range(6)]
    ghosts = [set().union(*(beside[cell] for cell in part)) - part for part in parts]

    def pieces(cells):
        left, count = set(cells), 0
        while left:
            front, count = {left.pop()}, count + 1
            while front := left & set().union(*(beside[cell] for cell in front)):
                left -= front
        return count

    assert quality.cells == list(map(len, parts))
    assert quality.imbalance == pytest.approx(6 * max(quality.cells) / len(labels))
    assert quality.ghosts == list(map(len, ghosts))
    assert quality.neighbours == [len({labels[cell] for cell in cells}) for cells in ghosts]
    assert quality.components == list(map(pieces, parts))
    if not own.mesh.periodic:  # There, two cells may share two faces.
        cut = [sum(len(beside[cell] - part) for cell in part) for part in parts]
        assert (quality.cut_faces_per_part, 2 * quality.cut_faces) == (cut, sum(cut))


@every_mesh
@with_and_without_holes
def test_the_file_is_the_same_from_any_ranks_and_loads_on_any(name, holes, tmp_path):
    own = case(name, "face", holes)
    mesh = own.mesh.with_parts(4)
    mesh.fields["centre"] = mesh.centroids()
    path = mesh.save(tmp_path / "shared.h5")[0]
    loaded, alone = octmesh.load(path), octmesh.load(path, comm=SERIAL)
    assert_has(loaded, own.leaves)
    assert np.array_equal(loaded.fields["centre"], loaded.centroids())
    assert not any(octmesh.check(path).values())
    assert cells_of(alone) == own.leaves
    assert alone.save(tmp_path / "alone.h5")[0].read_bytes() == path.read_bytes()
    with h5py.File(path) as file:
        points, cells = file["explicit/points"][()], file["explicit/cells"][()]
    order = [0, 1, 3, 2, 4, 5, 7, 6][: cells.shape[1]]
    np.testing.assert_allclose(points[cells[:, order]], alone.vertices(), atol=1e-6)
    assert len(np.unique(points, axis=0)) == len(points) == len(np.unique(cells))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "options", [{"level": 6, "trees": (2, 2, 2)}, {"level": 5, "min_level": 4}, {"level": 0}], ids=str
)
def test_a_build_is_the_same_on_any_ranks(backend, options):
    mesh, alone = octmesh.build(PIPE, backend=backend, **options), octmesh.build(PIPE, comm=SERIAL, **options)
    assert np.array_equal(mesh.rank_offsets, len(alone) * np.arange(COMM.size + 1) // COMM.size)
    assert_has(mesh, cells_of(alone))
    assert octmesh.build(PIPE, dry_run=True, **options).cells_per_level == mesh.cells_per_level


@pytest.mark.parametrize(
    "options",
    [
        {"fields": "nearest,patch,volume_fraction,cut_cells,links_d3q19,faces", "weights": {"cut": 3}, "buffer": 2},
        {"fields": "cut_cells,nodes", "seed": (0.02, 0.003, 0), "keep": "fluid", "backend": "hash"},
        {"refine": ["edges level=7", "gaps cells=6 level=7", "curvature", "sphere centre=0,0,0 radius=0.03"]},
    ],
    ids=["fields", "seed", "rules"],
)
def test_an_immersed_build_gives_the_same_file_on_any_ranks(options, tmp_path):
    options = options | {"level": 6, "tag": "surface", "parts": 2}
    path = octmesh.build(PIPE, **options).save(tmp_path / "shared.h5", xdmf=False)[0]
    alone = octmesh.build(PIPE, comm=SERIAL, **options).save(tmp_path / "alone.h5", xdmf=False)[0]
    again = scattered(octmesh.load(path), 0)
    assert path.read_bytes() == alone.read_bytes()
    for name, table in octmesh.load(alone, comm=SERIAL).tables.items():
        shared = again.tables[name] | {"cell": again.tables[name]["cell"] + again.rank_offsets[again.rank]}
        np.testing.assert_equal({column: np.concatenate(COMM.allgather(shared[column])) for column in shared}, table)


def test_a_leak_has_the_same_path_on_any_ranks():
    def leak(comm):
        job = job_from(PIPE, {"level": 5, "seed": (-0.03, -0.03, -0.06), "outside": (0.11, 0.11, 0.06), "comm": comm})
        with pytest.raises(octmesh.LeakError) as error:
            run(job)
        return error.value.path

    assert np.array_equal(leak(COMM), leak(SERIAL))


@pytest.mark.parametrize(
    ("rule", "counts", "periodic", "level", "checksum", "cells"),
    [
        ("A", (1, 1, 1), "", 5, "c2012e84", 4_628),
        ("A", (1, 1, 1), "", 6, "2cad814d", 39_264),
        ("A", (1, 1, 1), "xyz", 5, "2776c9b7", 5_104),
        ("A", (2, 1, 1), "", 5, "0aad11d0", 9_480),
        ("C", (1, 1), "", 5, "ef45243b", 148),
        ("C", (1, 1, 1), "", 4, "2574801f", 407),
        ("C", (1, 1, 1), "xyz", 4, "dc7e8a93", 589),
        ("C", (2, 3, 4), "z", 4, "82174e14", 76_982),
    ],
)
def test_the_checksums_in_p4ests_regression_tables(rule, counts, periodic, level, checksum, cells):
    brick = coarse.Brick(counts, periodic=periodic)
    if rule == "A":
        mesh = octmesh.new(brick, level - 4)
        mesh = mesh.refined(lambda c: np.isin(c.child_ranks, (0, 3, 5, 6)), recursive=True, max_level=level)
    else:
        mesh = octmesh.new(brick)
        mesh = mesh.refined(lambda c: (c.child_ranks % 3 == 0) & (c.levels < level + c.tree_ids % 3), recursive=True)
        mesh = mesh.partitioned().coarsened(lambda c: (c.levels >= 2) & (c.child_ranks == 3), recursive=True)
    mesh = mesh.partitioned().balanced("corner")
    assert (mesh.checksum, mesh.global_count) == (checksum, cells)

"""A coarse mesh of any shapes that meet in whole faces, whole on every rank or partitioned.

It is a table with a row for each tree that the rank knows, by ascending id. Partitioned, those are its own trees and
the *ghosts* that share a face with one. A row names its neighbours by id, so it means the same on any rank.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from octmesh.base.arrays import Array, Bools, Bytes, Floats, Int32s, Ints, Keys, offsets_from_counts
from octmesh.base.choices import one_of
from octmesh.base.errors import UsageError
from octmesh.base.jit import kernel
from octmesh.base.limits import MAX_TREES
from octmesh.base.memory import require_memory
from octmesh.coarse import inspection, matching
from octmesh.coarse.inverse import Locator
from octmesh.coarse.mesh import CoarseMesh, Links, Trees
from octmesh.coarse.offsets import fetched_ghosts, moved_trees, offsets_for, ranges_of
from octmesh.keys.cells import Cells
from octmesh.parallel.communicator import SERIAL, Communicator, communicator, joined
from octmesh.shapes.reference import (
    AS_CUBE,
    CORNER_COUNTS,
    DIMENSIONS,
    FACE_CORNERS,
    SHAPES,
    encode_in,
    face_nodes,
    placed,
    to_cubes,
    type_curve,
    types_of,
)
from octmesh.shapes.steps import Sides, Steps, shape_steps, view_numbers

DATA = "data/"
_BYTES_PER_TREE = 1500  # While the faces are being matched.


class Summary(NamedTuple):
    """What all ranks know of the whole."""

    tree_count: int
    shapes: tuple[int, ...]
    domain: tuple[float, ...]
    edge_range: tuple[float, float]
    boundary_names: tuple[str, ...]


class Hybrid(CoarseMesh):
    """Trees from `elements`: a dict, or pairs, of a shape's name and rows of indices into `vertices`.

    Cubes have their corners in Z-order, and solids are right-handed. The other arguments are as for `Connectivity`.
    With `vertex_ids` this is collective: each rank gives a piece, and those numbers say which vertices are one.
    The trees are then numbered rank by rank, which `joins` go by, and stay partitioned.
    """

    has_corner_links = False

    def __init__(
        self,
        vertices: ArrayLike,
        elements: Mapping[str, ArrayLike] | Iterable[tuple[str, ArrayLike]],
        joins: ArrayLike = (),
        *,
        boundaries: Mapping[str, ArrayLike] | None = None,
        tree_data: Mapping[str, ArrayLike] | None = None,
        names: ArrayLike | None = None,
        vertex_ids: ArrayLike | None = None,
        comm: object = None,
    ) -> None:
        ranks = SERIAL if vertex_ids is None else communicator(comm)
        with ranks.together():
            points = inspection.checked_vertices(vertices)
            shapes, tree_vertices = _checked_elements(elements, len(points))
            own = (len(shapes), set(shapes.tolist()), matching.checked_names(boundaries))
            counts, present, named = zip(*ranks.allgather(own), strict=True)
            offsets, occurring = offsets_from_counts(counts), sorted(set().union(*present))
            if len(set(DIMENSIONS[occurring].tolist())) != 1 or len(shapes) > MAX_TREES:
                raise UsageError(f"a coarse mesh has elements of one dimension, and from 1 to {MAX_TREES:,} on a rank")
            ids, dimension = np.arange(*offsets[ranks.rank : ranks.rank + 2]), int(DIMENSIONS[occurring[0]])
            called = ids if names is None else np.asarray(names)
            require_memory(len(ids) * _BYTES_PER_TREE, f"a coarse mesh of {len(ids):,} trees", "build it in pieces")
            inspection.require_sound(shapes, tree_vertices, points, called)

            faces = face_nodes(shapes, tree_vertices).reshape(len(ids), 2 * dimension, 4)
            boundary_names = tuple(sorted(set().union(*named)))
            columns: dict[str, Array] = {
                "ids": ids,
                "shapes": shapes,
                "corners": points[tree_vertices[:, : CORNER_COUNTS[occurring].max()]],
            }
            columns["boundaries"] = matching.named_faces(faces, boundaries, boundary_names)
            if vertex_ids is not None:
                faces = np.r_[_checked_ids(vertex_ids, len(points)), -1][faces]
            found = matching.matched(faces, int(offsets[ranks.rank]), called, ranks)
            columns |= dict(zip(("neighbours", "neighbour_faces", "turns"), found, strict=True))
            _join(columns, np.concatenate(ranks.allgather(inspection.checked_table("joins", joins, "iu", (5,)))), ranks)
            local = FACE_CORNERS[shapes, : 2 * dimension]
            free = matching.free_faces(columns["corners"], local, (found[0] < 0) & (local[:, :, 0] >= 0), called)
            inspection.require_conforming(*joined(ranks.exchange({0: free}), free))
            data = matching.checked_data(tree_data, len(ids))
            ranks.require_same(
                {name: (values.dtype.name, values.shape[1:]) for name, values in data.items()}, "tree data"
            )
            columns |= {DATA + name: data[name] for name in sorted(data)}
            summary = Summary(int(offsets[-1]), tuple(occurring), *_extent(columns, ranks), boundary_names)
            self._take(summary, fetched_ghosts(columns, offsets, ranks), offsets, None if vertex_ids is None else ranks)
            inspection.refuse(
                ~self.linked_faces_agree()[self.own], called, "has a face that does not conform to its neighbour's"
            )

    @classmethod
    def from_rows(cls, summary: Summary, columns: dict[str, Array], offsets: Ints, comm: Communicator | None) -> Self:
        """From the rows that this rank knows. With `comm` it is partitioned over that."""
        mesh = cls.__new__(cls)
        mesh._take(summary, columns, offsets, comm)
        return mesh

    def _take(self, summary: Summary, columns: dict[str, Array], offsets: Ints, comm: Communicator | None) -> None:
        self.summary, self.columns, self.offsets, self.comm = summary, columns, offsets, comm or SERIAL
        self.is_partitioned, self.dimension = comm is not None, int(DIMENSIONS[summary.shapes[0]])
        self.domain, self.boundary_names, self.curve = (
            summary.domain,
            summary.boundary_names,
            type_curve(self.dimension),
        )
        ids, shapes = columns["ids"], columns["shapes"]
        self.trees = Trees(ids, ids, shapes, types_of(self.dimension).roots[shapes])
        self.tree_data = {name.removeprefix(DATA): values for name, values in columns.items() if name.startswith(DATA)}
        # The rows of this rank's own trees. The others are ghosts.
        self.own = slice(*(int(np.searchsorted(ids, ends[self.comm.rank])) for ends in ranges_of(offsets)))

    def __repr__(self) -> str:
        known = f", {self.tree_count:,} of them known here" * self.is_partitioned
        return f"<Hybrid of {self.global_tree_count:,} trees in {self.dimension}D{known}>"

    def repartitioned(self, offsets: Ints) -> Self:
        """Collective. Under another signed array of offsets."""
        if np.array_equal(offsets, self.offsets):
            return self
        return self.from_rows(
            self.summary, moved_trees(self.columns, self.offsets, offsets, self.comm), offsets, self.comm
        )

    def following(self, markers: Ints) -> Self:
        return self.repartitioned(offsets_for(markers)) if self.is_partitioned else self

    def indices_at(self, places: Array) -> Int32s:
        return (np.searchsorted(self.trees.ids, places) if self.is_partitioned else places).astype(np.int32, copy=False)

    def indices_of(self, ids: Array) -> Int32s:
        indices = self.indices_at(ids)
        if (unknown := np.r_[self.trees.ids, -1][indices] != ids).any():
            raise UsageError(
                f"rank {self.comm.rank} does not know tree {ids[unknown.argmax()]}; ask about its own trees"
            )
        return indices

    @property
    def global_tree_count(self) -> int:
        return self.summary.tree_count

    @property
    def shapes(self) -> tuple[int, ...]:
        return self.summary.shapes

    @property
    def steps(self) -> tuple[Steps, Sides]:
        return shape_steps(self.dimension)

    @property
    def root_types(self) -> Bytes:
        return self.trees.start_states

    @property
    def boundaries(self) -> Array:
        return self.columns["boundaries"]

    @property
    def definition(self) -> tuple[object, ...]:
        return self.columns["shapes"].tobytes(), self.columns["corners"].tobytes()

    @property
    def bounds(self) -> Floats:
        return np.reshape(self.domain, (2, 3))

    @property
    def edge_range(self) -> tuple[float, float]:
        return self.summary.edge_range

    @functools.cached_property
    def links(self) -> Links:
        """A ghost's links to trees that are not known are left out."""
        neighbours, faces, turns = (self.columns[name] for name in ("neighbours", "neighbour_faces", "turns"))
        offsets = np.zeros(self.tree_count * (2 * self.dimension + 1) + 1, np.int32)
        trees, views = np.empty(neighbours.size, np.int32), np.empty(neighbours.size, np.int16)
        tables = (self.trees.shapes, self.root_types, view_numbers(self.dimension))
        _link(self.trees.ids, self.own.start, self.own.stop, neighbours, faces, turns, *tables, offsets, trees, views)
        return Links(offsets, trees[: offsets[-1]], views[: offsets[-1]], np.zeros(offsets[-1], np.bool_))

    def linked_faces_agree(self) -> Bools:
        """For each tree, whether every neighbour that is known has it as its neighbour, across a face that fits."""
        neighbours, faces, turns = (self.columns[name] for name in ("neighbours", "neighbour_faces", "turns"))
        trees, sides = np.nonzero(np.isin(neighbours, self.trees.ids))
        others, theirs, turn = self.indices_at(neighbours[trees, sides]), faces[trees, sides], turns[trees, sides]
        sizes = (FACE_CORNERS >= 0).sum(axis=2)[self.trees.shapes]
        agrees = (neighbours[others, theirs] == self.trees.ids[trees]) & (faces[others, theirs] == sides)
        agrees &= (sizes[trees, sides] == sizes[others, theirs]) & ((others != trees) | (theirs != sides))
        agrees &= view_numbers(self.dimension)[0, self.root_types[others], theirs, turn] >= 0
        for corner in range(4):
            agrees &= (corner >= sizes[trees, sides]) | (
                turns[others, theirs] >> 2 * (turn >> 2 * corner & 3) & 3 == corner
            )
        return np.bincount(trees[~agrees], minlength=self.tree_count) == 0

    def place(self, trees: Int32s, reference: Floats) -> Floats:
        return placed(self.trees.shapes, self.columns["corners"], trees, reference)

    def locate(self, points: Floats) -> tuple[Bools, Int32s, Floats]:
        self.require_whole("finding points")
        return self._locator(points)

    @functools.cached_property
    def _locator(self) -> Locator:
        return Locator(self, self.columns["corners"], 0)

    def in_cubes(self, cells: Cells) -> tuple[Keys, Bytes]:
        return to_cubes(self.dimension)(cells.keys, cells.levels, self.root_types[cells.trees])

    def encode(self, trees: Int32s, reference: Floats, level: int) -> Keys:
        return encode_in(self.root_types[trees], reference, level)


def _checked_elements(elements: Any, vertex_count: int) -> tuple[Bytes, Ints]:
    """The shapes, and the vertices padded with the last."""
    shapes, tables = [np.empty(0, np.uint8)], [np.empty((0, 8), np.int64)]
    for name, given in elements.items() if isinstance(elements, Mapping) else elements:
        shape = SHAPES.index(one_of("shape", name, SHAPES[1:]))
        table = inspection.checked_table(f"each {name}", given, "iu", (int(CORNER_COUNTS[shape]),)).astype(np.int64)
        if table.size and not 0 <= table.min() <= table.max() < vertex_count:
            raise UsageError(f"the corners of elements must be indices from 0 to {vertex_count - 1}")
        shapes.append(np.full(len(table), shape, np.uint8))
        tables.append(table[:, np.minimum(np.arange(8), table.shape[1] - 1)])
    return np.concatenate(shapes), np.concatenate(tables)


def _checked_ids(given: ArrayLike, count: int) -> Ints:
    ids = np.asarray(given) if count else np.empty(0, np.int64)
    if ids.shape != (count,) or ids.dtype.kind not in "iu" or not 0 <= ids.min(initial=0) <= ids.max(initial=0) < 2**62:
        raise UsageError(f"vertex_ids must be a whole number, not negative, for each of {count:,} vertices")
    return ids.astype(np.int64)


def _join(columns: dict[str, Array], joins: Ints, comm: Communicator) -> None:
    """Collective. All ranks have all joins."""
    ids, width = columns["ids"], columns["neighbours"].shape[1]
    joins = np.concatenate([joins, joins[:, [2, 3, 0, 1, 4]]]).astype(np.int64)
    is_own = np.isin(joins[:, 0], ids)
    trees, found = np.searchsorted(ids, joins[is_own, 0]), np.zeros(len(joins), np.int64)
    found[is_own] = columns["shapes"][trees]
    shapes = comm.total(found)
    if not (shapes.all() and ((joins[:, [1, 4]] >= 0) & (joins[:, [1, 4]] < (width, 4))).all()):
        raise UsageError("each join must be (tree, face, other tree, other face, orientation), counted from 0")
    kinds = np.column_stack([shapes, joins[:, 1], np.roll(shapes, len(joins) // 2), joins[:, 3:]])[is_own]
    kinds, which = np.unique(kinds, axis=0, return_inverse=True)
    turns = np.array([matching.joining_turn(*kind, dimension=width // 2) for kind in kinds.tolist()], np.int64)[which]  # type: ignore[misc]
    _, faces, others, their_faces, _ = joins[is_own].T
    is_taken = (columns["neighbours"][trees, faces] >= 0) | (turns < 0)
    inspection.refuse(
        is_taken, ids[trees], "is joined across a face that does not fit or has a neighbour", "correct joins"
    )
    columns["neighbours"][trees, faces], columns["neighbour_faces"][trees, faces], columns["turns"][trees, faces] = (
        others,
        their_faces,
        turns,
    )


def _extent(columns: dict[str, Array], comm: Communicator) -> tuple[tuple[float, ...], tuple[float, float]]:
    """Collective. The domain, and the range of the edges."""
    corners, lengths = columns["corners"], [np.empty(0)]
    for shape in np.unique(columns["shapes"]).tolist():
        own = corners[columns["shapes"] == shape]
        ends = [
            AS_CUBE[shape, [c, c | 1 << a]] for c in range(2 ** DIMENSIONS[shape]) for a in range(DIMENSIONS[shape])
        ]
        for one, other in {tuple(pair) for pair in ends if pair[0] != pair[1]}:
            found = np.linalg.norm(own[:, one] - own[:, other], axis=1)
            lengths.append(np.array([found.min(), found.max()]))
    flat, edges = corners.reshape(-1, 3), np.concatenate(lengths)
    lows = np.min(comm.allgather([*(along.min(initial=np.inf) for along in flat.T), edges.min(initial=np.inf)]), axis=0)
    highs = np.max(comm.allgather([*(along.max(initial=-np.inf) for along in flat.T), edges.max(initial=0)]), axis=0)
    return (*lows[:3].tolist(), *highs[:3].tolist()), (float(lows[3]), float(highs[3]))


@kernel
def _link(
    ids: Ints,
    first: int,
    stop: int,
    neighbours: Ints,
    faces: Bytes,
    turns: Bytes,
    shapes: Bytes,
    types: Bytes,
    numbers: Array,
    offsets: Int32s,
    trees: Int32s,
    views: Array,
) -> None:
    """Own trees, from row `first` up to `stop`, have consecutive ids, so only ghosts need a search."""
    count, width = 0, neighbours.shape[1]
    for tree in range(len(ids)):
        for face in range(width + 1):
            beyond = neighbours[tree, face] if face < width else -1
            other = beyond - ids[first] + first if first < stop else -1
            if beyond >= 0 and not first <= other < stop:
                other, high = 0, len(ids) - 1
                while other < high:
                    middle = (other + high) >> 1
                    other, high = (middle + 1, high) if ids[middle] < beyond else (other, middle)
            if beyond >= 0 and ids[other] == beyond:
                theirs, turn, orientation = faces[tree, face], turns[tree, face], turns[tree, face] & 3
                if shapes[tree] > shapes[other] or (shapes[tree] == shapes[other] and face > theirs):
                    orientation = turns[other, theirs] & 3
                trees[count], views[count] = other, numbers[orientation, types[other], theirs, turn]
                count += 1
            offsets[tree * (width + 1) + face + 1] = count

"""The one forest type.

- `leaves` are this rank's cells, in curve order. Ranks own consecutive ranges of the curve.
- `holes` are the cells that were dropped from that range. Leaves and holes together tile it.
- Keys are along the coarse mesh's curve, and leaves and holes have the same number of words on every rank.
- Cells and markers name trees by this rank's indices. Between ranks, trees go by their places.
- A forest never changes: algorithms return a new one.
"""

import functools
from dataclasses import dataclass

import numpy as np

from octmesh.base.arrays import Array, Floats, Ints, Keys, Levels, offsets_from_counts
from octmesh.base.caching import cached_property
from octmesh.base.jit.decorators import kernel, unsigned
from octmesh.coarse.mesh import CoarseMesh
from octmesh.keys.cells import Cells, Leaves
from octmesh.keys.geometry import EDGE_LENGTHS, points_in_cells
from octmesh.keys.layout import resize, word_count
from octmesh.parallel.communicator import SERIAL, Communicator
from octmesh.parallel.markers import markers_from_firsts, owners_of, widened
from octmesh.parallel.threads import map_threads, spans
from octmesh.shapes.reference import CORNER_COUNTS, types_of


@dataclass(frozen=True, eq=False)
class Forest:
    coarse: CoarseMesh
    leaves: Leaves
    holes: Leaves
    comm: Communicator
    # Rank r has the cells with global numbers from rank_offsets[r] up to rank_offsets[r + 1].
    rank_offsets: Ints
    markers: Ints

    @staticmethod
    def from_leaves(
        coarse: CoarseMesh,
        leaves: Leaves,
        holes: Leaves | None = None,
        comm: Communicator = SERIAL,
        places: tuple[Ints | None, Ints | None] = (None, None),
    ) -> "Forest":
        """Collective. Each rank but the first with leaves starts at its first leaf, and holes and trees move to suit.

        `places` are those of the leaves' trees and of the holes', where they are not the trees of `coarse`.
        """
        holes = Leaves.empty(coarse.tree_count) if holes is None else holes
        leaf_places, hole_places = (coarse.tree_table.places if given is None else given for given in places)
        first = leaves[:1].to_rows()
        first[:, 0] = leaf_places[first[:, 0]]
        width = max(leaves.keys.shape[1], word_count(int(holes.levels.max(initial=0)), coarse.dimension))
        counts, hole_counts, widths, firsts = zip(*comm.allgather((len(leaves), len(holes), width, first)), strict=True)
        leaves, holes = (Leaves(c.tree_offsets, resize(c.keys, max(widths)), c.levels) for c in (leaves, holes))
        markers = widened(markers_from_firsts(list(firsts), coarse.global_tree_count), 1 + max(widths))
        coarse = coarse.following(markers)

        cells = holes[:]
        dropped: tuple[Array, ...] = (hole_places[cells.trees], cells.keys, cells.levels)
        if comm.size > 1 and any(hole_counts):
            positions = np.column_stack([dropped[0], cells.keys.view(np.int64)])
            _, dropped = comm.route(owners_of(markers, positions), *dropped)
        holes = Leaves.from_sorted(Cells(coarse.indices_at(dropped[0]), *dropped[1:]), coarse.tree_count)
        if leaf_places is not coarse.tree_table.places:
            leaves = leaves.in_trees(coarse.indices_at(leaf_places), coarse.tree_count)

        # A marker in a tree that is not known here counts as the start of the next that is.
        indices = coarse.indices_at(markers[:, 0])
        is_known = np.zeros(len(markers), np.bool_)
        if coarse.tree_count:
            is_known = coarse.tree_table.places.take(indices, mode="clip") == markers[:, 0]
        markers[~is_known, 1:] = 0
        markers[:, 0] = indices
        return Forest(coarse, leaves, holes, comm, offsets_from_counts(counts), markers)

    def with_leaves(self, leaves: Leaves, holes: Leaves | None = None, places: Ints | None = None) -> "Forest":
        """Collective."""
        is_same_frame = holes is None and places is None and leaves.keys.shape[1] == self.leaves.keys.shape[1]
        if is_same_frame and self.comm.size == 1:
            return Forest(self.coarse, leaves, self.holes, self.comm, np.array([0, len(leaves)]), self.markers)
        return Forest.from_leaves(
            self.coarse, leaves, self.holes if holes is None else holes, self.comm, (places, None)
        )

    def __len__(self) -> int:
        """The number of leaves on this rank."""
        return len(self.leaves)

    @property
    def dimension(self) -> int:
        return self.coarse.dimension

    @property
    def global_count(self) -> int:
        return int(self.rank_offsets[-1])

    @property
    def first_index(self) -> int:
        """The global number of this rank's first leaf."""
        return int(self.rank_offsets[self.comm.rank])

    @cached_property
    def cells_per_level(self) -> list[int]:
        """Collective the first time. The leaves of all ranks at each level from 0 to the finest."""
        levels = self.leaves.levels
        size = max(self.comm.allgather(int(levels.max(initial=0)))) + 1

        def count(span: slice) -> Ints:
            counts = np.zeros(size, np.int64)
            _count_levels(levels[span], counts)
            return counts

        counts = map_threads(count, spans(len(levels), 2**20))
        return self.comm.total(sum(counts, np.zeros(size, np.int64))).tolist()

    def morton_keys(self, cells: Cells | Leaves) -> Keys:
        if self.coarse.curve.is_morton:
            return cells.keys
        keys = np.empty_like(cells.keys)
        map_threads(lambda span: np.copyto(keys[span], self.coarse.in_morton(cells[span]).keys), spans(len(keys)))
        return keys

    def points(self, cells: Cells, local: Floats) -> Floats:
        """Points given in the cells' unit cubes, for all or as [type, point, axis]: shape (cells, points, 3)."""
        keys, types = self.coarse.in_cubes(cells)
        if local.ndim == 2 or self.coarse.has_corner_links:
            reference = points_in_cells(keys, cells.levels, local.reshape(-1, *local.shape[-2:])[0])
        else:
            lows = points_in_cells(keys, cells.levels, np.zeros((1, self.dimension)))
            reference = lows + EDGE_LENGTHS[cells.levels, None, None] * local[types]
        trees = cells.trees if local.shape[-2] == 1 else np.repeat(cells.trees, local.shape[-2])
        placed = self.coarse.place(trees, reference.reshape(-1, self.dimension))
        return placed.reshape(len(cells), local.shape[-2], 3)

    def corners(self, cells: Cells) -> Floats:
        """As many for each as the shape with most has. Others repeat their last."""
        return self.points(cells, types_of(self.dimension).corners[:, : CORNER_COUNTS[list(self.coarse.shapes)].max()])

    def centres(self, cells: Cells) -> Floats:
        return self.points(cells, _centres_of_types(self.dimension))[:, 0]


@functools.cache
def _centres_of_types(dimension: int) -> Floats:
    types = types_of(dimension)
    counts = CORNER_COUNTS[types.shapes]
    return np.array([[corners[:count].mean(axis=0)] for corners, count in zip(types.corners, counts, strict=True)])


@kernel
def _count_levels(levels: Levels, counts: Ints) -> None:
    for level in levels:
        counts[unsigned(level)] += 1

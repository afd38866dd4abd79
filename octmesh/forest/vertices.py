"""One number for each vertex. They go by owner along the curve and then by corner, so no partition changes them."""

import numpy as np

from octmesh.base.arrays import Array, Bytes, Floats, Int32s, Ints, Keys, Levels, offsets_from_counts
from octmesh.base.bits import count_ones
from octmesh.base.jit import helper, kernel, unsigned
from octmesh.forest.claims import Scratch, Visit, number_claims, sharing_tables, visit_leaves
from octmesh.forest.contacts import target_hierarchy
from octmesh.forest.forest import Forest
from octmesh.forest.ghost import ghost_layer, with_ghosts
from octmesh.forest.hierarchy import Hierarchy
from octmesh.keys.geometry import EDGE_LENGTHS, lower_bound
from octmesh.parallel.threads import map_threads, spans
from octmesh.shapes.cube import cube_tables

# The hierarchy, and a claim for each leaf.
BYTES_PER_CELL = 15
_NO_MASKS = np.empty(0, np.uint8)
# [byte]: the places of its bits that are set, and then any.
_SET_BITS = np.argsort(~np.arange(256)[:, None] >> np.arange(8) & 1, axis=1, kind="stable").astype(np.int32)


class Vertices:
    """The vertices of a forest's leaves, or with `as_nodes` its independent nodes. Methods serve a span of leaves."""

    def __init__(self, forest: Forest, *, as_nodes: bool = False, hierarchy: Hierarchy | None = None) -> None:
        """Collective. On one rank, the leaves' `hierarchy` can be given, if it is at hand."""
        self._forest, self._as_nodes, comm = forest, as_nodes, forest.comm
        # A hanging node depends on the corners of a ghost, whose owners may be one step further.
        ghosts = ghost_layer(forest, "corner", 1 + as_nodes)
        around, self._before = with_ghosts(ghosts)
        self._tree_offsets, self._hierarchy = around.tree_offsets, hierarchy or target_hierarchy(forest, around)
        self._has_holes = bool(comm.total(len(forest.holes)))
        self._claims = np.zeros(len(around), np.int64)
        self._own_claims = self._claims[self._before : self._before + len(forest)]
        nothing = np.empty((0, 0), np.int32)
        map_threads(lambda span: self.fill(span, np.empty(0, np.int64), nothing), spans(len(forest)))
        # Rank r owns the numbers from offsets[r] up to offsets[r + 1].
        self.offsets = offsets_from_counts(comm.allgather(number_claims(self._own_claims, 0)))
        self.count = int(self.offsets[-1])
        if comm.rank:
            self._own_claims += self.offsets[comm.rank] << 8
        self._ghost_places = np.r_[: self._before, self._before + len(forest) : len(around)]
        self._claims[self._ghost_places] = ghosts.exchange(self._own_claims)

    def first_of(self, leaf: int) -> int:
        """The number of the first vertex owned by this leaf or a later one."""
        return int(
            self._own_claims[leaf] >> 8 if leaf < len(self._forest) else self.offsets[self._forest.comm.rank + 1]
        )

    def make_local(self) -> Ints:
        """Count from 0: first this rank's own, then its ghosts'. Gives the numbers that the ghosts' had."""
        claims = self._claims[self._ghost_places]
        old, sizes = claims >> 8, np.bitwise_count(claims & 255)
        owned = number_claims(self._own_claims, 0)
        stop = number_claims(claims, owned)
        self._claims[self._ghost_places] = claims
        return np.repeat(old - (claims >> 8), sizes) + np.arange(owned, stop)

    def fill(self, span: slice, corner_order: Ints, cells: Array, hanging: Bytes = _NO_MASKS) -> None:
        """Write the numbers at the leaves' corners. `corner_order` lists corners by their place in Z-order."""
        hierarchy, forest = self._hierarchy, self._forest
        first, stop = self._before + span.start, self._before + span.stop
        trees = np.searchsorted(self._tree_offsets, (first, stop - 1), "right") - 1
        splits = np.searchsorted(hierarchy.first_leaves, np.array((first, stop), np.int32))
        visit = Visit(first, stop, *trees.tolist(), *splits.tolist(), self._as_nodes, self._has_holes)  # type: ignore[call-arg]
        tables = (cube_tables(forest.dimension), sharing_tables(forest.dimension), forest.coarse.links)
        scratch = Scratch.new(hierarchy.depth, forest.dimension, forest.coarse.most_links)
        visit_leaves(hierarchy, *tables, visit, self._claims, corner_order, cells, hanging, scratch)

    def points(self, span: slice) -> Floats:
        """The coordinates of the vertices that the leaves own, in the order of their numbers."""
        forest, count = self._forest, self.first_of(span.stop) - self.first_of(span.start)
        cells = forest.coarse.in_morton(forest.leaves[span])
        trees, reference = np.empty(count, np.int32), np.empty((count, forest.dimension))
        scratch = np.empty((forest.dimension, len(cells))), np.empty(count + 8, np.int32)
        _owned_corners(cells.trees, cells.keys, cells.levels, self._own_claims[span], *scratch, trees, reference)
        return forest.coarse.place(trees, reference)


@kernel
def _owned_corners(
    cell_trees: Int32s,
    keys: Keys,
    levels: Levels,
    claims: Ints,
    lows: Floats,
    owners: Int32s,
    trees: Int32s,
    reference: Floats,
) -> None:
    """In three loops without a branch, since the count of a leaf's corners cannot be predicted."""
    count = 0
    for leaf in range(len(keys)):
        owned = unsigned(claims[leaf] & 255)
        for place in range(8):
            owners[unsigned(count + place)] = 8 * leaf + _SET_BITS[owned, place]
        count += count_ones(owned)
    words, flat = keys.reshape(-1), reference.reshape(-1)
    if len(lows) == 3 and keys.shape[1] == 1:
        _place_corners(cell_trees, words, levels, lows, owners, trees, flat, 3, 1)
    else:
        _place_corners(cell_trees, words, levels, lows, owners, trees, flat, len(lows), keys.shape[1])


@helper
def _place_corners(
    cell_trees: Int32s,
    words: Keys,
    levels: Levels,
    lows: Floats,
    owners: Int32s,
    trees: Int32s,
    reference: Floats,
    dimension: int,
    width: int,
) -> None:
    for axis in range(dimension):
        along = lows[axis]
        for leaf in range(len(levels)):
            along[leaf] = lower_bound(words, leaf, width, axis, dimension)
    for vertex in range(len(trees)):
        leaf, corner = unsigned(owners[vertex] >> 3), owners[vertex] & 7
        trees[vertex], length = cell_trees[leaf], EDGE_LENGTHS[unsigned(levels[leaf])]
        for axis in range(dimension):
            reference[unsigned(vertex * dimension + axis)] = lows[axis, leaf] + length * (corner >> axis & 1)

"""One number for each vertex, at any depth and balance, without a search or a sort.

Every vertex is a root's corner or first appears as the middle of a split cell, or of one of its faces or edges.
Only split cells of that same level share it there, so the neighbour tables find them all. The first of them
along the curve names the *owner*: a leaf that has the vertex as a corner. Vertices are numbered by owner, then
by corner. Periodic images are different vertices.
"""

import functools
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Array, Floats, Int32s, Ints, Keys, Levels
from octmesh.base.bits import count_ones, trailing_zeros
from octmesh.base.jit import helper, kernel, signed, unsigned
from octmesh.coarse.mesh import Links
from octmesh.forest.forest import Forest
from octmesh.forest.hierarchy import (
    OUTSIDE,
    Hierarchy,
    descend,
    find_neighbours,
    hierarchy_of,
    leaf_node,
    trace_exit,
)
from octmesh.keys.geometry import EDGE_LENGTHS, lower_bound
from octmesh.parallel.threads import map_threads, spans
from octmesh.shapes.cube import CubeTables, corner_offsets, cube_tables, direction_number

# The hierarchy, and a claim for each leaf.
BYTES_PER_CELL = 15
_NONE = 2**62


class _Sharing(NamedTuple):
    """Rows list their entries and end in −1."""

    middles: Ints  # [direction]: the points, corners aside, that a split cell shares with that neighbour
    holders: Ints  # [point]: child × 8 + corner, for each child that has the point as a corner
    ways: Ints  # The directions that share any such point; staying put comes last
    corners: Ints  # [corner]: its point


class Vertices:
    """The vertices of a forest's leaves. `cells` and `points` serve a span of leaves at a time."""

    def __init__(self, forest: Forest) -> None:
        self._forest = forest
        leaves = forest.leaves
        keys = leaves.keys if forest.curve.is_morton else forest.in_morton(leaves[:]).keys
        self._keys = keys
        self._hierarchy = hierarchy_of(leaves, keys, forest.dimension)
        # For each leaf: the number of its first vertex × 256, plus a bit for each corner that it owns.
        self._claims = np.empty(len(leaves), np.int64)
        nothing = np.empty((0, 0), np.int64)
        map_threads(lambda span: self._visit(span, nothing, nothing.ravel()), spans(len(leaves)))
        self.count = _number_claims(self._claims)

    def first_of(self, leaf: int) -> int:
        """The number of the first vertex owned by this leaf or a later one."""
        return int(self._claims[leaf]) >> 8 if leaf < len(self._claims) else self.count

    def cells(self, span: slice, corner_order: Ints) -> Ints:
        """The vertex numbers of the leaves' corners. `corner_order` lists corners by their place in Z-order."""
        cells = np.empty((span.stop - span.start, len(corner_order)), np.int64)
        self._visit(span, cells, corner_order)
        return cells

    def points(self, span: slice) -> Floats:
        """The coordinates of the vertices that the leaves own, in the order of their numbers."""
        cells, count = self._forest.leaves[span], self.first_of(span.stop) - self.first_of(span.start)
        trees, reference = np.empty(count, np.int32), np.empty((count, self._forest.dimension))
        _owned_corners(cells.trees, self._keys[span], cells.levels, self._claims[span], trees, reference)
        return self._forest.coarse.place(trees, reference)

    def _visit(self, span: slice, cells: Ints, corner_order: Ints) -> None:
        hierarchy, dimension = self._hierarchy, self._forest.dimension
        trees = np.searchsorted(self._forest.leaves.tree_offsets, (span.start, span.stop - 1), "right") - 1
        splits = np.searchsorted(hierarchy.first_leaves, np.array((span.start, span.stop), np.int32))
        tables = (cube_tables(dimension), _sharing(dimension), self._forest.coarse.links)
        bounds = np.array([trees, splits, (span.start, span.stop)], np.int64)
        _visit(hierarchy, *tables, bounds, self._claims, corner_order, cells)


@functools.cache
def _sharing(dimension: int) -> _Sharing:
    cube = cube_tables(dimension)
    steps, stay = cube.steps, len(cube.steps) // 2

    def padded(lists: list[Array]) -> Ints:
        return np.array([np.pad(row, (0, len(steps) - len(row)), constant_values=-1) for row in lists], np.int64)

    is_middle = ~steps.all(axis=1)
    middles = [np.flatnonzero(is_middle & ((steps == step) | (step == 0)).all(axis=1)) for step in steps]
    holders = [np.argwhere(cube.corner_point == point) @ (8, 1) for point in range(len(steps))]
    ways = [way for way in np.flatnonzero(is_middle) if way != stay]
    corners = direction_number(2 * corner_offsets(dimension) - 1)
    return _Sharing(padded(middles), padded(holders), np.array([*ways, stay]), corners)


@helper
def _corner_leaf(children: Int32s, node: int, corner: int) -> int:
    """leaf × 8 + corner for the leaf in a corner of a node, or a negative number at a gap."""
    while node >= 0:
        node = children[unsigned(node), unsigned(corner)]
    return leaf_node(node) * 8 + corner


@helper
def _leaf_at_point(children: Int32s, holders: Ints, cell: int, point: int) -> int:
    """The same for a leaf that has a point of a split cell as its corner."""
    for entry in range(holders.shape[1]):
        holder = holders[unsigned(point), entry]
        if holder < 0:
            break
        found = _corner_leaf(children, children[unsigned(cell), unsigned(holder >> 3)], holder & 7)
        if found >= 0:
            return found
    return -1


@helper
def _offer(
    children: Int32s,
    cube: CubeTables,
    sharing: _Sharing,
    cell: int,
    way: int,
    symmetry: int,
    best: Ints,
    owners: Ints,
) -> None:
    """Let the split cell that lies in direction `way` name owners for the points that it shares."""
    shift = 2 * (way - len(best) // 2)
    for entry in range(len(best)):
        point = sharing.middles[unsigned(way), entry]
        if point < 0:
            break
        theirs = cube.turned_direction[unsigned(symmetry), unsigned(point - shift)]
        rank = cell * 32 + theirs
        if rank < best[unsigned(point)]:
            owner = _leaf_at_point(children, sharing.holders, cell, theirs)
            if owner >= 0:
                best[unsigned(point)], owners[unsigned(point)] = rank, owner


@helper
def _root_corner_owner(hierarchy: Hierarchy, cube: CubeTables, links: Links, tree: int, corner: int) -> int:
    owner = _corner_leaf(hierarchy.children, hierarchy.roots[tree], corner)
    for way in range(len(cube.steps)):
        if cube.step_parent[corner, way] == way:
            side = tree * len(cube.steps) + way
            for link in range(links.offsets[side], links.offsets[side + 1]):
                theirs = cube.turned_child[links.symmetries[link], cube.step_child[corner, way]]
                other = _corner_leaf(hierarchy.children, hierarchy.roots[links.trees[link]], theirs)
                if 0 <= other < owner and not links.periodic[link]:
                    owner = other
    return owner


@helper
def _value(claims: Ints, owner: int, numbered: bool) -> int:
    """What is passed down for a vertex: its owner until the claims are numbered, and then its number."""
    if not numbered:
        return owner
    claim = claims[unsigned(max(owner, 0) >> 3)]
    return (claim >> 8) + count_ones(claim & ((1 << (owner & 7)) - 1))


@helper
def _record(values: Ints, points: Ints, leaf: int, first: int, claims: Ints, corner_order: Ints, cells: Ints) -> None:
    """Write a leaf's vertex numbers or, before there are any, its claim. Its corners are values[points]."""
    if len(cells):
        for place in range(len(corner_order)):
            cells[unsigned(leaf - first), place] = values[unsigned(points[unsigned(corner_order[place])])]
    else:
        claim = 0
        for corner in range(len(points)):
            claim |= int(values[unsigned(points[corner])] == leaf * 8 + corner) << corner
        claims[unsigned(leaf)] = claim


@kernel
def _visit(
    hierarchy: Hierarchy,
    cube: CubeTables,
    sharing: _Sharing,
    links: Links,
    bounds: Ints,
    claims: Ints,
    corner_order: Ints,
    cells: Ints,
) -> None:
    """Visit the split cells above a span of leaves, depth first, and `_record` each of those leaves.

    `bounds` has the span's first and last tree, the split cells that start within it, and the span itself.
    """
    children, directions, numbered = hierarchy.children, len(cube.steps), len(cells) > 0
    first, stop, stay = bounds[2, 0], bounds[2, 1], directions // 2
    near, values = (
        np.empty((hierarchy.depth + 1, directions), np.int32),
        np.empty((hierarchy.depth + 2, directions), np.int64),
    )
    path, wrapped, lineage = np.empty((3, hierarchy.depth + 1), np.int64)
    best, root_values = np.empty(directions, np.int64), values[0]

    for tree in range(bounds[0, 0], bounds[0, 1] + 1):
        for corner in range(len(sharing.corners)):
            owner = _root_corner_owner(hierarchy, cube, links, tree, corner)
            root_values[sharing.corners[corner]] = _value(claims, owner, numbered)
        leaf = leaf_node(hierarchy.roots[tree])
        if leaf >= 0:
            _record(root_values, sharing.corners, leaf, first, claims, corner_order, cells)

        # Split cells that start before the span can still hold some of it. They lead to the last such cell.
        start = max(bounds[1, 0], hierarchy.split_offsets[tree])
        above = hierarchy.levels[start - 1] + 1 if start > hierarchy.split_offsets[tree] else 0
        cell = start - 1
        for level in range(above - 1, -1, -1):
            lineage[level] = cell
            cell = hierarchy.parents[cell]

        for turn in range(-above, min(bounds[1, 1], hierarchy.split_offsets[tree + 1]) - start):
            cell = lineage[above + turn] if turn < 0 else start + turn
            level, own = signed(hierarchy.levels[cell]), values[hierarchy.levels[cell]]
            if level:
                place = path[level] = hierarchy.places[cell]
                find_neighbours(children, cube, near, level, place)
                for corner in range(len(sharing.corners)):
                    own[unsigned(sharing.corners[corner])] = values[
                        level - 1, unsigned(cube.corner_point[place, corner])
                    ]
            else:
                for way in range(directions):
                    near[0, way] = cell if way == stay else OUTSIDE

            for point in range(directions):
                best[point] = _NONE
            for way in sharing.ways:
                other = signed(near[level, unsigned(way)])
                if 0 <= other <= cell:
                    _offer(children, cube, sharing, other, way, 0, best, own)
                elif other == OUTSIDE:
                    side = tree * directions + trace_exit(cube, path, level, way, wrapped)
                    for link in range(links.offsets[side], links.offsets[side + 1]):
                        symmetry = signed(links.symmetries[link])
                        other = descend(children, cube, hierarchy.roots[links.trees[link]], wrapped, level, symmetry)
                        if 0 <= other <= cell and not links.periodic[link]:
                            _offer(children, cube, sharing, other, way, symmetry, best, own)
            for point in range(directions if numbered else 0):
                if best[point] != _NONE:
                    own[point] = _value(claims, own[point], True)

            for child in range(children.shape[1]):
                leaf = leaf_node(children[cell, child])
                if first <= leaf < stop:
                    _record(own, cube.corner_point[child], leaf, first, claims, corner_order, cells)


@kernel
def _number_claims(claims: Ints) -> int:
    count = 0
    for leaf in range(len(claims)):
        owned = claims[leaf]
        claims[leaf] = count << 8 | owned
        count += count_ones(owned)
    return count


@kernel
def _owned_corners(
    cell_trees: Int32s, keys: Keys, levels: Levels, claims: Ints, trees: Int32s, reference: Floats
) -> None:
    dimension = reference.shape[1]
    low = np.empty(dimension)
    count = 0
    for leaf in range(len(keys)):
        owned = claims[leaf] & 255
        for axis in range(dimension):
            low[axis] = lower_bound(keys, leaf, axis, dimension)
        length = EDGE_LENGTHS[levels[leaf]]
        while owned:
            corner = trailing_zeros(owned)
            owned &= owned - 1
            trees[unsigned(count)] = cell_trees[leaf]
            for axis in range(dimension):
                reference[unsigned(count), axis] = low[axis] + length * (corner >> axis & 1)
            count += 1

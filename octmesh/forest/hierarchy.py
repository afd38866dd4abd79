"""The split cells above a sorted list of cells, with links down to their children.

A *node* is one int32: a split cell's number (0 or more, in depth-first order), a leaf's (through `leaf_node`),
GAP where the list has no cell, or OUTSIDE beyond the tree. Children are indexed by where they lie, in Z-order,
so nothing that works on a hierarchy needs to know the curve. Holes and other ranks' cells are gaps.

Neighbours need no search: those of a split cell follow from its parent's by table.
"""

from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Bytes, Int32s, Ints, Keys, Levels
from octmesh.base.errors import TooLargeError
from octmesh.base.jit import helper, kernel, unsigned
from octmesh.base.limits import MAX_LINKED_CELLS
from octmesh.keys.cells import Leaves
from octmesh.keys.layout import digit_at, shared_digits
from octmesh.shapes.cube import CubeTables

GAP, OUTSIDE = -1, -2


class Hierarchy(NamedTuple):
    depth: int
    roots: Int32s  # [tree]: node
    split_offsets: Ints  # [tree], and the total
    children: Int32s  # [split cell, child]: node
    parents: Int32s  # [split cell]: split cell, or −1
    levels: Levels  # [split cell]
    places: Bytes  # [split cell]: which child of its parent it is
    first_leaves: Int32s  # [split cell]


def hierarchy_of(leaves: Leaves, morton_keys: Keys, dimension: int) -> Hierarchy:
    """`leaves` gives the order and the levels, and `morton_keys` the same cells' positions."""
    tree_count = len(leaves.tree_offsets) - 1
    split_offsets = np.zeros(tree_count + 1, np.int64)
    _count_splits(leaves.tree_offsets, morton_keys, leaves.levels, dimension, split_offsets)
    count = int(split_offsets[-1])
    if max(count, len(leaves)) > MAX_LINKED_CELLS:
        raise TooLargeError(
            f"vertices and neighbours are limited to {MAX_LINKED_CELLS:,} cells a process; "
            "use --no-xdmf or a lower --level"
        )
    hierarchy = Hierarchy(
        depth=int(leaves.levels.max(initial=0)),
        roots=np.full(tree_count, GAP, np.int32),
        split_offsets=split_offsets,
        children=np.full((count, 2**dimension), GAP, np.int32),
        parents=np.empty(count, np.int32),
        levels=np.empty(count, np.int16),
        places=np.empty(count, np.uint8),
        first_leaves=np.empty(count, np.int32),
    )
    _link(leaves.tree_offsets, morton_keys, leaves.levels, dimension, hierarchy)
    return hierarchy


@helper
def leaf_node(number: int) -> int:
    """A leaf's node from its number, or its number from its node. GAP and OUTSIDE give negative numbers."""
    return -3 - number


@helper
def find_neighbours(children: Int32s, cube: CubeTables, near: Int32s, level: int, place: int) -> None:
    """Fill near[level], the nodes in every direction from a cell, from its parent's in near[level − 1].

    Where the neighbour is coarser, the entry is that leaf or gap.
    """
    here, above, child = unsigned(level), unsigned(level - 1), unsigned(place)
    for direction in range(near.shape[1]):
        coarser = near[above, unsigned(cube.step_parent[child, direction])]
        # Reading a child in any case lets the compiler choose without a branch.
        finer = children[unsigned(max(coarser, 0)), unsigned(cube.step_child[child, direction])]
        near[here, direction] = finer if coarser >= 0 else coarser


@helper
def trace_exit(cube: CubeTables, path: Ints, level: int, direction: int, wrapped: Ints) -> int:
    """For a step that leaves the tree from the cell with the digits path[1 : level + 1]: write the digits of
    the neighbour, wrapped round, and give the direction in which it leaves."""
    for above in range(level, 0, -1):
        wrapped[above] = cube.step_child[path[above], direction]
        direction = cube.step_parent[path[above], direction]
    return direction


@helper
def descend(children: Int32s, cube: CubeTables, node: int, digits: Ints, level: int, symmetry: int) -> int:
    """The node at or above the cell with the given digits, turned by `symmetry`, under a root."""
    for below in range(1, level + 1):
        if node < 0:
            break
        node = children[node, cube.turned_child[symmetry, digits[below]]]
    return node


@kernel
def _count_splits(tree_offsets: Ints, keys: Keys, levels: Levels, dimension: int, split_offsets: Ints) -> None:
    count = 0
    for tree in range(len(tree_offsets) - 1):
        first, stop = tree_offsets[tree], tree_offsets[tree + 1]
        if stop > first:
            count += levels[first]
        for leaf in range(first + 1, stop):
            count += levels[unsigned(leaf)] - 1 - shared_digits(keys, leaf - 1, keys, leaf, dimension)
        split_offsets[tree + 1] = count


@kernel
def _link(tree_offsets: Ints, keys: Keys, levels: Levels, dimension: int, hierarchy: Hierarchy) -> None:
    depth, roots, _, children, parents, split_levels, places, first_leaves = hierarchy
    path = np.zeros(depth + 1, np.int64)
    count = 0
    for tree in range(len(roots)):
        first = tree_offsets[tree]
        for leaf in range(first, tree_offsets[tree + 1]):
            own_level = np.int64(levels[unsigned(leaf)])
            # Ancestors down to the one shared with the leaf before exist already.
            level = shared_digits(keys, leaf - 1, keys, leaf, dimension) + 1 if leaf > first else 0
            while level <= own_level:
                node = count if level < own_level else leaf_node(leaf)
                parent, place = -1, 0
                if level:
                    parent, place = path[unsigned(level - 1)], digit_at(keys, leaf, level, dimension)
                    children[unsigned(parent), unsigned(place)] = node
                else:
                    roots[tree] = node
                if level < own_level:
                    path[level] = count
                    parents[count], places[count] = parent, place
                    split_levels[count], first_leaves[count] = level, leaf
                    count += 1
                level += 1

"""Which of some *target* cells each leaf touches, by a top-down search that skips what touches none.

Every cell on the way to a leaf has *contacts*: the target's nodes that lie next to it in each direction. A child's
follow from its parent's by table, and an ancestor without any ends the search below it, so the cost follows the
number of touching cells (Holke, Knapp and Burstedde, Algorithm 4.4). Leaves need no balance.

Between trees this takes that paper's route one digit at a time. `step_child` says where a child lies on its parent's
face, the link's symmetry transforms that, and the result is the neighbour's child behind the face.
"""

from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Bytes, Int32s, Ints, Keys, Levels
from octmesh.base.jit import helper, kernel, signed, unsigned
from octmesh.coarse.mesh import Links
from octmesh.forest.forest import Forest
from octmesh.forest.hierarchy import GAP, OUTSIDE, Hierarchy, hierarchy_of, leaf_node
from octmesh.keys.cells import Leaves
from octmesh.keys.layout import LEVELS_PER_WORD, digit_at, shared_digits
from octmesh.shapes.cube import CubeTables, cube_tables, directions, face_tables

# In place of a target's index.
BOUNDARY, HOLE = -1, -2


class Contacts(NamedTuple):
    """By leaf, then by face or direction. A coarser target may come in several directions."""

    leaves: Int32s
    targets: Int32s
    directions: Int32s
    symmetries: Int32s


class _Query(NamedTuple):
    tree_offsets: Ints
    keys: Keys
    levels: Levels
    start_states: Bytes
    child: Bytes
    next_state: Bytes


def target_hierarchy(forest: Forest, targets: Leaves) -> Hierarchy:
    return hierarchy_of(targets, forest.morton_keys(targets), forest.dimension)


def contacts_of(
    forest: Forest, targets: Hierarchy, adjacency: str, span: slice | None = None, *, complete: bool = False
) -> Contacts:
    """For a span of the forest's leaves, or all.

    With `complete`, the targets are all the leaves around, and a direction that also or only leads elsewhere ends
    with a BOUNDARY or a HOLE.
    """
    leaves, coarse, span = forest.leaves, forest.coarse, span or slice(0, len(forest))
    curve = (coarse.trees.start_states, forest.coarse.curve.child, forest.coarse.curve.next_state)
    query, cube = _Query(leaves.tree_offsets, leaves.keys, leaves.levels, *curve), cube_tables(forest.dimension)
    ways = face_tables(cube.dimension).directions if adjacency == "face" else directions(adjacency, cube.dimension)
    ways = np.r_[ways, len(cube.steps) // 2]
    depth = leaves.keys.shape[1] * int(LEVELS_PER_WORD[forest.dimension]) + targets.depth
    tree = int(np.searchsorted(leaves.tree_offsets, span.start, "right")) - 1
    # Only the rows that get written take up memory.
    count = 2 * len(ways) * min(span.stop - span.start, 2**18) + 64
    while True:
        found = np.empty((count, 4), np.int32)
        near = np.empty((depth + 1, 1 + len(ways) * max(1, coarse.most_links)), np.int64)
        bounds = (tree, span.start, span.stop)
        count = _search(
            query, *bounds, targets.roots, targets.children, cube, coarse.links, ways, complete, near, found
        )
        if count <= len(found):
            return Contacts(*found[:count].T)


@helper
def _contact(node: int, symmetry: int) -> int:
    return node << 8 | symmetry


@helper
def _root_contacts(roots: Int32s, links: Links, ways: Ints, tree: int, least: int, near: Ints, ends: Ints) -> int:
    """near[level] lists a cell's contacts, and ends[level, direction] has where each direction's start and stop.

    Says how many there are. Gaps are left out unless `least` is 0.
    """
    count = 0
    for way in ways:
        ends[0, way, 0] = count
        side, is_stay = tree * ends.shape[1] + way, way == ends.shape[1] // 2
        for link in range(links.offsets[side], links.offsets[side + 1] + is_stay):
            node = roots[tree if is_stay else links.trees[link]]
            near[0, count] = _contact(node, 0 if is_stay else links.symmetries[link])
            count += abs(node - GAP) >= least
        ends[0, way, 1] = count
    return count


@helper
def _child_contacts(
    children: Int32s, cube: CubeTables, ways: Ints, level: int, child: int, least: int, near: Ints, ends: Ints
) -> int:
    count, here, above, child = 0, unsigned(level), unsigned(level - 1), unsigned(child)
    for index in range(len(ways)):
        way = unsigned(ways[index])
        ends[here, way, 0] = count
        parent_way, beyond = unsigned(cube.step_parent[child, way]), unsigned(cube.step_child[child, way])
        for entry in range(ends[above, parent_way, 0], ends[above, parent_way, 1]):
            node, symmetry = near[above, unsigned(entry)] >> 8, near[above, unsigned(entry)] & 255
            if node >= 0:
                node = signed(children[unsigned(node), unsigned(cube.turned_child[unsigned(symmetry), beyond])])
            near[here, unsigned(count)] = _contact(node, symmetry)
            count += abs(node - GAP) >= least
        ends[here, way, 1] = count
    return count


@helper
def _write(found: Int32s, count: int, leaf: int, node: int, way: int, symmetry: int) -> int:
    if count < len(found):
        row = unsigned(count)
        found[row, 0], found[row, 1], found[row, 2], found[row, 3] = leaf, leaf_node(node), way, symmetry
    return count + 1


@helper
def _after_ancestor(query: _Query, leaf: int, stop: int, level: int, dimension: int) -> int:
    """The first leaf that is not under the given leaf's ancestor at `level`."""
    inside, reach = leaf, 1
    while inside + reach < stop and shared_digits(query.keys, leaf, query.keys, inside + reach, dimension) >= level:
        inside += reach
        reach *= 2
    while reach > 1:
        reach //= 2
        if inside + reach < stop and shared_digits(query.keys, leaf, query.keys, inside + reach, dimension) >= level:
            inside += reach
    return inside + 1


@kernel
def _search(
    query: _Query,
    tree: int,
    leaf: int,
    stop: int,
    roots: Int32s,
    children: Int32s,
    cube: CubeTables,
    links: Links,
    ways: Ints,
    complete: bool,
    near: Ints,
    found: Int32s,
) -> int:
    """Write the contacts for which there is room, and say how many there are in all."""
    dimension, least, count, previous = cube.dimension, 1 - int(complete), 0, -1
    ends = np.empty((len(near), len(cube.steps), 2), np.int64)
    states, stack = np.empty(len(near), np.int64), np.empty(8 * len(near), np.int64)
    while leaf < stop:
        while query.tree_offsets[tree + 1] <= leaf:
            tree, previous = tree + 1, -1
        # The ancestors shared with the leaf before have their contacts already.
        if previous < 0:
            level, states[0] = 0, query.start_states[tree]
            is_touched = _root_contacts(roots, links, ways, tree, least, near, ends) > 0
        else:
            level, is_touched = shared_digits(query.keys, previous, query.keys, leaf, dimension), True
        while is_touched and level < query.levels[leaf]:
            level += 1
            state, digit = unsigned(states[level - 1]), unsigned(digit_at(query.keys, leaf, level, dimension))
            states[level] = query.next_state[state, digit]
            is_touched = _child_contacts(children, cube, ways, level, query.child[state, digit], least, near, ends) > 0
        previous = leaf
        if not is_touched:
            leaf = _after_ancestor(query, leaf, min(stop, query.tree_offsets[tree + 1]), level, dimension)
            continue

        for index in range(len(ways) - 1):
            way, back = ways[index], len(cube.steps) - 1 - ways[index]
            first, last = ends[unsigned(level), unsigned(way), 0], ends[unsigned(level), unsigned(way), 1]
            has_gap = False
            for entry in range(first, last):
                # Of a finer target, the cells on the side that faces the leaf (their Algorithm 3.1).
                contact = near[unsigned(level), unsigned(entry)]
                stack[0], height, symmetry = contact >> 8, 1, contact & 255
                while height:
                    height -= 1
                    node = stack[unsigned(height)]
                    has_gap |= node == GAP
                    if node < OUTSIDE:
                        count = _write(found, count, leaf, node, way, symmetry)
                    for child in range(children.shape[1] - 1 if node >= 0 else -1, -1, -1):
                        stack[unsigned(height)] = children[node, cube.turned_child[symmetry, child]]
                        height += cube.step_parent[child, back] == back
            if complete and (has_gap or first == last):
                count = _write(found, count, leaf, GAP if has_gap else OUTSIDE, way, 0)
        leaf += 1
    return count

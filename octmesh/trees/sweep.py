"""The balanced set of split cells, in one sweep from fine to coarse.

A forest is balanced exactly when every neighbour of a split cell exists, that is, when the neighbour's parent
is split. So with S[l] the split cells at level l,

    S[l − 1] = wanted[l − 1] ∪ parents(S[l]) ∪ parents(neighbours(S[l]))

and nothing ripples back. A level is a set of rows (tree, Morton key words), as wide as that level needs.
"""

import functools
from collections.abc import Iterator

import numpy as np

from octmesh.base.arrays import Bytes, Ints
from octmesh.base.bits import trailing_zeros
from octmesh.base.jit import helper, kernel, unsigned
from octmesh.coarse.mesh import CoarseMesh, Links
from octmesh.keys import rows
from octmesh.keys.cells import Cells
from octmesh.keys.layout import DIGIT_SHIFT, DIGIT_WORD, X_BITS, prefix_masks, word_count
from octmesh.keys.neighbours import step_along
from octmesh.keys.rows import NARROW
from octmesh.parallel.threads import map_threads, spans
from octmesh.shapes.cube import CubeTables, cube_tables, directions
from octmesh.trees.request import Request

_SPAN_WORDS = 2**17
_AXIS_WEIGHTS = 3 ** np.arange(3)


def sweep(request: Request) -> Iterator[tuple[int, Ints]]:
    """Yield (level, split cells) from the finest level to `min_level`. Above that, every cell is split."""
    coarse, levels = request.coarse, request.split.levels
    by_level = np.argsort(levels, kind="stable")
    starts = np.searchsorted(levels[by_level], np.arange(request.depth + 1))
    finer = np.empty((0, 2), np.int64)
    for level in reversed(range(request.min_level, request.depth)):
        wanted = by_level[starts[level] : starts[level + 1]]
        longest = _SPAN_WORDS // (1 + word_count(level + 1, coarse.dimension))
        tasks = [
            functools.partial(_required, finer[span], level, coarse, request.balance)
            for span in spans(len(finer), longest)
        ] + [
            functools.partial(_listed, request.split, wanted[span], level, coarse.dimension)
            for span in spans(len(wanted), longest)
        ]
        finer = union_all(map_threads(lambda task: rows.unique(task()), tasks))
        yield level, finer


def union_all(sets: list[Ints]) -> Ints:
    """The union of one or more sets of rows."""
    while len(sets) > 1:
        pairs = [sets[first : first + 2] for first in range(0, len(sets), 2)]
        sets = map_threads(lambda pair: functools.reduce(rows.union, pair), pairs)
    return sets[0]


def _listed(cells: Cells, which: Ints, level: int, dimension: int) -> Ints:
    words = word_count(level, dimension)
    listed = cells[which].to_rows(words)
    listed[:, 1:] &= prefix_masks(level, words, dimension)[level].view(np.int64)
    return listed


def _required(finer: Ints, level: int, coarse: CoarseMesh, balance: str) -> Ints:
    """The cells at `level` that the split cells one level finer require to be split, with repeats."""
    dimension, reach = coarse.dimension, _reach_of_families(balance, coarse.dimension)
    most_per_cell = 1 + int(reach[1]).bit_count() * max(1, coarse.most_links)
    # One spare row holds a neighbour while it is sent through the links of its tree.
    out = np.empty((len(finer) * most_per_cell + 1, 1 + word_count(level, dimension)), np.int64)
    masks = np.empty(len(finer), np.uint8)
    families = _group_families(finer, level, dimension, out, masks)
    return out[: _add_neighbours(out, masks[:families], level, reach, cube_tables(dimension), coarse.links)]


@functools.cache
def _reach_of_families(balance: str, dimension: int) -> Ints:
    """For each bit mask of split children: a bit for each neighbour of the parent that they touch."""
    step_parent = cube_tables(dimension).step_parent[:, directions(balance, dimension)]
    of_child = np.bitwise_or.reduce(1 << step_parent, axis=1, initial=0) & ~(1 << 3**dimension // 2)
    has_child = np.arange(2 ** len(of_child))[:, None] >> np.arange(len(of_child)) & 1
    return np.bitwise_or.reduce(has_child * of_child, axis=1)


@helper
def parent_differs(finer: Ints, row: int, parents: Ints, place: int, width: int, parent_bits: int) -> bool:
    """Whether the parent of finer[row] is another cell than parents[place]."""
    row, place = unsigned(row), unsigned(place)
    difference = (finer[row, width - 1] & parent_bits) ^ parents[place, width - 1]
    for column in range(width - 1):
        difference |= finer[row, column] ^ parents[place, column]
    return difference != 0


@helper
def rank_bit(cells: Ints, row: int, shift: int, dimension: int) -> int:
    """The bit of a cell in its family's mask."""
    return 1 << (cells[unsigned(row), cells.shape[1] - 1] >> shift & ((1 << dimension) - 1))


@kernel
def _group_families(finer: Ints, level: int, dimension: int, parents: Ints, masks: Bytes) -> int:
    """Write each parent once, with a mask of its children among `finer`, and say how many there are."""
    if parents.shape[1] == NARROW:
        return _group_families_of_width(finer, level, dimension, parents, masks, NARROW)
    return _group_families_of_width(finer, level, dimension, parents, masks, parents.shape[1])


@helper
def _group_families_of_width(finer: Ints, level: int, dimension: int, parents: Ints, masks: Bytes, width: int) -> int:
    parent_bits, shift = -1 << DIGIT_SHIFT[dimension, level], DIGIT_SHIFT[dimension, level + 1]
    family = mask = 0
    for row in range(len(finer)):
        # Arithmetic in place of a branch, because family sizes cannot be predicted.
        is_new = int(row > 0 and parent_differs(finer, row, parents, family, width, parent_bits))
        family += is_new
        mask = mask & (is_new - 1) | rank_bit(finer, row, shift, dimension)
        masks[unsigned(family)] = mask
        rows.copy_row(finer, row, parents, family, width)
        parents[unsigned(family), width - 1] &= parent_bits
    return family + 1


@helper
def _turn(cells: Ints, row: int, level: int, turned_child: Ints, symmetry: int, dimension: int) -> None:
    for above in range(1, level + 1):
        column, shift = 1 + DIGIT_WORD[dimension, above], DIGIT_SHIFT[dimension, above]
        child = cells[row, column] >> shift & ((1 << dimension) - 1)
        cells[row, column] ^= (child ^ turned_child[symmetry, child]) << shift


@kernel
def _add_neighbours(cells: Ints, masks: Bytes, level: int, reach: Ints, cube: CubeTables, links: Links) -> int:
    """After the parents in `cells`, write the neighbours that their split children touch. Gives the total."""
    if cells.shape[1] == NARROW:
        return _add_neighbours_of_width(cells, masks, level, reach, cube, links, NARROW)
    return _add_neighbours_of_width(cells, masks, level, reach, cube, links, cells.shape[1])


@helper
def _add_neighbours_of_width(
    cells: Ints, masks: Bytes, level: int, reach: Ints, cube: CubeTables, links: Links, width: int
) -> int:
    x_bits, lowest = X_BITS[cube.dimension], DIGIT_SHIFT[cube.dimension, level]
    count = len(masks)
    for parent in range(len(masks)):
        pending = reach[masks[parent]]
        while pending:
            direction = unsigned(trailing_zeros(pending))
            pending &= pending - 1
            rows.copy_row(cells, parent, cells, count, width)
            axes, exits = cube.moved_axes[direction], 0
            while axes:
                axis = trailing_zeros(axes)
                axes &= axes - 1
                step = cube.steps[direction, unsigned(axis)]
                if step_along(cells, count, 1, width - 1, x_bits << axis, lowest, step > 0):
                    exits += step * _AXIS_WEIGHTS[axis]
            count += _cross(cells, count, level, exits, cube, links) if exits else 1
    return count


@helper
def _cross(cells: Ints, row: int, level: int, exits: int, cube: CubeTables, links: Links) -> int:
    """Replace a cell that left its tree by its images in the linked trees, and say how many there are."""
    spare, width = len(cells) - 1, cells.shape[1]
    rows.copy_row(cells, row, cells, spare, width)
    side = cells[spare, 0] * len(cube.steps) + len(cube.steps) // 2 + exits
    first, stop = links.offsets[side], links.offsets[side + 1]
    for link in range(first, stop):
        image = row + link - first
        rows.copy_row(cells, spare, cells, image, width)
        cells[image, 0] = links.trees[link]
        if links.symmetries[link]:
            _turn(cells, image, level, cube.turned_child, links.symmetries[link], cube.dimension)
    return stop - first

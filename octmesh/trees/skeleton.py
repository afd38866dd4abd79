"""A complete forest at one byte a split cell, and the walk that turns it into leaves.

Split cells are numbered breadth first: by level, then along the curve. Each has a bit mask of its split
children, so the split children of cell i start at (split roots + the bits set before i). That gives the size
of any subtree without visiting it, and lets the walk start at any leaf.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Bytes, Ints, Keys, Levels, offsets_from_counts
from octmesh.base.bits import count_ones, trailing_zeros
from octmesh.base.jit import helper, kernel, unsigned
from octmesh.keys import rows
from octmesh.keys.cells import Leaves
from octmesh.keys.layout import DIGIT_SHIFT, digit_units, word_count
from octmesh.keys.rows import NARROW
from octmesh.parallel.threads import map_threads, spans
from octmesh.trees.sweep import parent_differs, rank_bit

_BLOCK = 64
_SPAN_LEAVES = 2**20


class Skeleton(NamedTuple):
    dimension: int
    depth: int
    masks: Bytes
    first_children: Ints  # Of every 64th split cell.
    split_roots_before: Ints  # [tree], and the total.
    tree_offsets: Ints


def skeleton_from_sweep(
    levels: Iterable[tuple[int, Ints]], tree_count: int, min_level: int, dimension: int
) -> Skeleton:
    """Condense a sweep while it runs, so that only two levels of keys are ever held."""
    masks, finer, depth = [], np.empty((0, 2), np.int64), min_level
    for level, split in levels:
        masks.append(_masks_of(split, finer, level, dimension))
        finer, depth = split, max(depth, level + 1)
    root_is_split = np.full(tree_count, min_level > 0)
    if min_level == 0:
        root_is_split[finer[:, 0]] = True
    else:
        masks.append(_masks_of_uniform_level(finer, tree_count, min_level - 1, dimension))
        all_children = 2**2**dimension - 1
        masks += [np.full(tree_count << dimension * n, all_children, np.uint8) for n in range(min_level - 1)][::-1]

    # The padding lets whole blocks be summed, and lets the count before the end be asked for.
    padding = np.zeros(_BLOCK - sum(map(len, masks)) % _BLOCK, np.uint8)
    joined = np.concatenate([*reversed(masks), padding])
    before = offsets_from_counts(root_is_split)
    in_block = np.bitwise_count(joined.view(np.uint64)).reshape(-1, _BLOCK // 8).sum(axis=1, dtype=np.int64)
    first_children = before[-1] + offsets_from_counts(in_block)
    skeleton = Skeleton(dimension, depth, joined, first_children, before, np.zeros(tree_count + 1, np.int64))
    _count_leaves_by_tree(skeleton)
    return skeleton


def leaves_of(skeleton: Skeleton) -> Leaves:
    count, words = int(skeleton.tree_offsets[-1]), word_count(skeleton.depth, skeleton.dimension)
    keys, levels = np.empty((count, words), np.uint64), np.empty(count, np.int16)
    units = digit_units(skeleton.depth, words, skeleton.dimension)

    def walk(span: slice) -> None:
        tree = int(np.searchsorted(skeleton.tree_offsets, span.start, "right")) - 1
        _walk(skeleton, units, tree, span.start, keys[span], levels[span])

    map_threads(walk, spans(count, _SPAN_LEAVES))
    return Leaves(skeleton.tree_offsets, keys, levels)


def _masks_of(split: Ints, finer: Ints, level: int, dimension: int) -> Bytes:
    masks = np.zeros(len(split), np.uint8)
    if len(finer):
        # Cutting at parents keeps each family, and so each mask, with one thread.
        pieces = spans(len(split), 2**18)
        firsts = np.zeros((len(pieces), finer.shape[1]), np.int64)
        firsts[:, : split.shape[1]] = split[[piece.start for piece in pieces]]
        bounds = [*rows.count_below(finer, firsts), len(finer)]
        tasks = [
            functools.partial(_fill_masks, split[piece], finer[start:stop], level, dimension, masks[piece])
            for piece, start, stop in zip(pieces, bounds, bounds[1:], strict=False)
        ]
        map_threads(lambda task: task(), tasks)
    return masks


def _masks_of_uniform_level(finer: Ints, tree_count: int, level: int, dimension: int) -> Bytes:
    """As `_masks_of` where every cell at `level` is split. Such a level is too shallow for a second word."""
    unit = digit_units(level + 1, 1, dimension)[level + 1, 0]
    numbers = (finer[:, 0] << dimension * (level + 1)) + finer[:, 1] // unit
    masks = np.zeros(tree_count << dimension * level, np.uint8)
    np.bitwise_or.at(masks, numbers >> dimension, (1 << numbers % 2**dimension).astype(np.uint8))
    return masks


@kernel
def _fill_masks(split: Ints, finer: Ints, level: int, dimension: int, masks: Bytes) -> None:
    if split.shape[1] == NARROW:
        _fill_masks_of_width(split, finer, level, dimension, masks, NARROW)
    else:
        _fill_masks_of_width(split, finer, level, dimension, masks, split.shape[1])


@helper
def _fill_masks_of_width(split: Ints, finer: Ints, level: int, dimension: int, masks: Bytes, width: int) -> None:
    parent_bits, shift = -1 << DIGIT_SHIFT[dimension, level], DIGIT_SHIFT[dimension, level + 1]
    place = row = mask = 0
    while row < len(finer):
        # Each step moves on in one of the two lists, without a branch on which.
        passed = int(parent_differs(finer, row, split, place, width, parent_bits))
        place += passed
        mask = (mask | rank_bit(finer, row, shift, dimension)) & (passed - 1)
        masks[unsigned(place)] = mask
        row += 1 - passed


@helper
def _first_child(skeleton: Skeleton, cell: int) -> int:
    first = skeleton.first_children[cell // _BLOCK]
    for earlier in range(cell - cell % _BLOCK, cell):
        first += count_ones(skeleton.masks[earlier])
    return first


@helper
def _leaves_under(skeleton: Skeleton, start: int, stop: int) -> int:
    """The leaves of a cell. It is split cell `start` if stop = start + 1, and a leaf if stop = start."""
    splits = 0
    while start < stop:
        splits += stop - start
        start, stop = _first_child(skeleton, start), _first_child(skeleton, stop)
    return 1 + ((1 << skeleton.dimension) - 1) * splits


@kernel
def _count_leaves_by_tree(skeleton: Skeleton) -> None:
    before, offsets = skeleton.split_roots_before, skeleton.tree_offsets
    for tree in range(len(before) - 1):
        offsets[tree + 1] = offsets[tree] + _leaves_under(skeleton, before[tree], before[tree + 1])


class _Position(NamedTuple):
    """Where a walk stands. All arrays are by level."""

    cursors: Ints  # The next split cell to be entered.
    keys: Ints  # Of the split cell on the path.
    # For that cell, its next child in the low four bits, and above them a bit for each split child from that
    # one on and a bit past the last child.
    ahead: Ints


@kernel
def _walk(skeleton: Skeleton, units: Ints, tree: int, first: int, keys: Keys, levels: Levels) -> None:
    """Write the leaves from number `first` on, which lies in `tree`, depth first."""
    size, words = units.shape
    position = _Position(np.zeros(size, np.int64), np.zeros((size, words), np.int64), np.zeros(size, np.int64))
    level = _seek(skeleton, units, tree, first - skeleton.tree_offsets[tree], position)
    next_tree = tree + (level >= 0)
    if words == 1:
        _walk_with_words(skeleton, units, position, next_tree, level, keys, levels, 1)
    else:
        _walk_with_words(skeleton, units, position, next_tree, level, keys, levels, words)


@helper
def _seek(skeleton: Skeleton, units: Ints, tree: int, skip: int, position: _Position) -> int:
    """Stand before a tree's leaf number `skip`, and give its parent's level."""
    family = 1 << skeleton.dimension
    level, cell = -1, skeleton.split_roots_before[tree]
    is_split = skeleton.split_roots_before[tree + 1] - cell
    while is_split:
        level += 1
        position.cursors[level] = cell + 1
        pending = skeleton.masks[cell] | 1 << family
        cell = _first_child(skeleton, cell)
        child = 0
        for _ in range(family):
            size = _leaves_under(skeleton, cell, cell + (pending & 1))
            if skip < size:
                break
            skip -= size
            cell += pending & 1
            pending >>= 1
            child += 1
        is_split = pending & 1
        position.ahead[level] = (pending >> is_split) << 4 | (child + is_split)
        for word in range(units.shape[1]):
            position.keys[level + 1, word] = position.keys[level, word] + child * units[level + 1, word]
    for deeper in range(level + 1, len(units)):
        position.cursors[deeper] = cell
        cell = _first_child(skeleton, cell)
    return level


@helper
def _walk_with_words(
    skeleton: Skeleton,
    units: Ints,
    position: _Position,
    tree: int,
    level: int,
    keys: Keys,
    levels: Levels,
    words: int,
) -> None:
    masks, before, (cursors, path, ahead) = skeleton.masks, skeleton.split_roots_before, position
    family = 1 << skeleton.dimension
    count, total = 0, len(levels)
    while count < total:
        if level < 0:
            if before[tree + 1] > before[tree]:
                level = 0
                ahead[0] = (masks[before[tree]] | 1 << family) << 4
            else:
                _write_siblings(path, units, 0, 0, 0, keys, levels, count, 1, words)
                count += 1
            tree += 1
            continue
        here, below = unsigned(level), unsigned(level + 1)
        pending, child = ahead[here] >> 4, ahead[here] & 15
        run = trailing_zeros(pending)
        # Writing a fixed eight leaves, of which later steps overwrite the excess, saves a mispredicted loop.
        if count + 8 <= total:
            _write_siblings(path, units, level, level + 1, child, keys, levels, count, 8, words)
        else:
            _write_siblings(path, units, level, level + 1, child, keys, levels, count, min(run, total - count), words)
        count += run
        child += run
        # Prepare to descend whether or not a split child follows, for the same reason.
        descends = int(child < family)
        ahead[here] = (pending >> (run + 1)) << 4 | (child + 1)
        ahead[below] = (masks[unsigned(cursors[below])] | 1 << family) << 4
        cursors[below] += descends
        for word in range(words):
            path[below, word] = path[here, word] + child * units[below, word]
        level += 2 * descends - 1


@helper
def _write_siblings(
    path: Ints,
    units: Ints,
    parent_level: int,
    level: int,
    child: int,
    keys: Keys,
    levels: Levels,
    place: int,
    count: int,
    words: int,
) -> None:
    for sibling in range(count):
        levels[unsigned(place + sibling)] = level
    for word in range(words):
        unit = units[unsigned(level), word]
        key = path[unsigned(parent_level), word] + child * unit
        for sibling in range(count):
            keys.flat[unsigned((place + sibling) * words + word)] = key + sibling * unit

"""Checks of a forest's invariants. Each gives None, or a sentence on the first fault that it finds.

They trust array shapes, tree offsets and the range of the levels, which a loader verifies, and nothing else.
"""

from typing import Any

import numpy as np

from octmesh.base.arrays import Ints, Levels
from octmesh.base.jit import kernel
from octmesh.forest.forest import Forest
from octmesh.keys import rows
from octmesh.keys.cells import Cells, Leaves
from octmesh.keys.family import child_rank
from octmesh.keys.layout import DIGIT_SHIFT, DIGIT_WORD, prefix_masks
from octmesh.parallel.threads import map_threads, spans
from octmesh.trees import tiles
from octmesh.trees.request import Request
from octmesh.trees.sweep import sweep

TILING_CHECKS = ("keys", "sorted", "no_overlap", "no_gap")
_BAD_KEY, _UNSORTED, _OVERLAP, _GAP = range(4)


def tiling_faults(forest: Forest) -> dict[str, str | None]:
    """Whether keys are well formed and ascend, and leaves and holes cover every tree exactly once.

    After a malformed key or a wrong order, the checks that build on it are left out.
    """
    first = _first_faults(forest, forest.leaves, forest.holes)
    sentences = (
        "{} has digits below its level",
        "{} comes after one that lies further along the curve",
        "{} overlaps the one before it",
        "part of the domain is not covered, just before {}",
    )
    faults: dict[str, str | None] = {}
    for check, sentence, (tree, leaf, hole) in zip(TILING_CHECKS, sentences, first.tolist(), strict=True):
        where = f"cell {leaf}" if leaf >= 0 else f"hole {hole}" if hole >= 0 else "the end"
        faults[check] = None if tree < 0 else sentence.format(f"{where} of tree {forest.coarse.trees.ids[tree]}")
        if faults[check] and check in TILING_CHECKS[:_OVERLAP]:
            break
    return faults


def balance_fault(forest: Forest, balance: str) -> str | None:
    """Whether balancing a well-tiled forest would split a leaf. Holes count as the cells that they were."""
    request = Request(forest.coarse, split_parents(forest), 0, balance)
    family = 2**forest.dimension
    balanced_count = forest.coarse.tree_count + (family - 1) * sum(tiles.cell_count(s) for _, s in sweep(request))
    if balanced_count == len(forest.leaves) + len(forest.holes):
        return None
    leaves = forest.leaves[:]
    positions = leaves.to_rows()
    for level, split in sweep(request) if len(leaves) else ():
        wanted = forest.along_curve(tiles.to_cells(split, level, forest.dimension)).to_rows(leaves.keys.shape[1])
        found = np.minimum(rows.count_below(positions, wanted), len(leaves) - 1)
        too_coarse = found[(positions[found] == wanted).all(axis=1) & (leaves.levels[found] == level)]
        if len(too_coarse):
            return f"cell {too_coarse.min()}, at level {level}, is too coarse for 2:1 {balance} balance"
    return None


def split_parents(forest: Forest) -> Cells:
    """Split cells, with Morton keys, of which all the forest's others are ancestors."""

    def parents(cells: Cells) -> Cells:
        # Every split cell is an ancestor of one whose first child is not split.
        firsts = cells[(child_rank(cells.keys, cells.levels, dimension=forest.dimension) == 0) & (cells.levels > 0)]
        return forest.in_morton(Cells(firsts.trees, firsts.keys, firsts.levels - 1))

    pieces = [(cells, span) for cells in (forest.leaves, forest.holes) for span in spans(len(cells))]
    return Cells.concatenate([Cells.empty(), *map_threads(lambda piece: parents(piece[0][piece[1]]), pieces)])


def _first_faults(forest: Forest, leaves: Leaves, holes: Leaves) -> Ints:
    depth = int(max(leaves.levels.max(initial=0), holes.levels.max(initial=0)))
    masks = prefix_masks(depth, leaves.keys.shape[1], forest.dimension).view(np.int64)
    first = np.full((len(TILING_CHECKS), 3), -1)
    arrays: list[Any] = [
        part for cells in (leaves, holes) for part in (cells.tree_offsets, cells.keys.view(np.int64), cells.levels)
    ]
    arrays += [masks, forest.dimension, first]
    _scan(*arrays)
    return first


@kernel
def _scan(
    leaf_offsets: Ints,
    leaf_keys: Ints,
    leaf_levels: Levels,
    hole_offsets: Ints,
    hole_keys: Ints,
    hole_levels: Levels,
    masks: Ints,
    dimension: int,
    first: Ints,
) -> None:
    """Walk leaves and holes together, noting (tree, leaf, hole) at the first fault of each kind."""
    words = leaf_keys.shape[1]
    key, previous, expected = (
        np.zeros((1, words), np.int64),
        np.zeros((1, words), np.int64),
        np.zeros((1, words), np.int64),
    )
    for tree in range(len(leaf_offsets) - 1):
        leaf, hole = leaf_offsets[tree], hole_offsets[tree]
        for word in range(words):
            previous[0, word] = expected[0, word] = 0
        covered = False  # Whether `expected`, where the next cell must start, has passed the tree's end.
        while leaf < leaf_offsets[tree + 1] or hole < hole_offsets[tree + 1]:
            is_leaf = hole == hole_offsets[tree + 1] or (
                leaf < leaf_offsets[tree + 1] and rows.compare(leaf_keys, leaf, hole_keys, hole, words) < 0
            )
            level = leaf_levels[leaf] if is_leaf else hole_levels[hole]
            stray_bits = 0
            for word in range(words):
                key[0, word] = leaf_keys[leaf, word] if is_leaf else hole_keys[hole, word]
                stray_bits |= key[0, word] & ~masks[level, word]
            offset = -1 if covered else rows.compare(key, 0, expected, 0, words)
            if stray_bits or offset:
                backwards = rows.compare(key, 0, previous, 0, words) < 0
                fault = _BAD_KEY if stray_bits else _UNSORTED if backwards else _OVERLAP if offset < 0 else _GAP
                if first[fault, 0] < 0:
                    first[fault, 0] = tree
                    first[fault, 1 if is_leaf else 2] = leaf if is_leaf else hole
            leaf += is_leaf
            hole += not is_leaf
            # The next cell must start where this one ends, unless an earlier one reaches further.
            word_top = DIGIT_SHIFT[dimension, 0]
            carry = 0
            for word in range(words - 1, -1, -1):
                previous[0, word] = key[0, word]
                unit = 1 << DIGIT_SHIFT[dimension, level] if word == DIGIT_WORD[dimension, level] else 0
                total = key[0, word] + unit + carry
                carry = total >> word_top & 1
                key[0, word] = total & ~(-1 << word_top)
            covered = covered or carry == 1
            if rows.compare(key, 0, expected, 0, words) > 0:
                rows.copy_row(key, 0, expected, 0, words)
        if not covered and first[_GAP, 0] < 0:
            first[_GAP, 0] = tree

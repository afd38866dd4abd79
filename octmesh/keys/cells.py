"""Batches of cells. A cell is (tree, key, level), where `tree` is the tree's local index."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from octmesh.base.arrays import Array, Int32s, Ints, Keys, Levels, offsets_from_counts
from octmesh.base.errors import UsageError
from octmesh.keys import family, rows
from octmesh.keys.layout import LEVELS_PER_WORD, checked, prefix_masks, resize


@dataclass(frozen=True, eq=False)
class Cells:
    """Any cells in any order."""

    trees: Int32s
    keys: Keys
    levels: Levels

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, which: slice | Array) -> "Cells":
        which = which if isinstance(which, slice) else np.atleast_1d(which)
        return Cells(_taken(self.trees, which), _taken(self.keys, which), _taken(self.levels, which))

    @staticmethod
    def empty(words: int = 1) -> "Cells":
        return Cells(np.empty(0, np.int32), np.empty((0, words), np.uint64), np.empty(0, np.int16))

    @staticmethod
    def roots(count: int) -> "Cells":
        return Cells(np.arange(count, dtype=np.int32), np.zeros((count, 1), np.uint64), np.zeros(count, np.int16))

    @staticmethod
    def checked(trees: ArrayLike, keys: ArrayLike, levels: ArrayLike, tree_count: int, dimension: int) -> "Cells":
        """From a user's arrays. One tree or level stands for all."""
        keys, levels = checked(keys, levels, dimension)
        trees = np.asarray(trees)
        fits = trees.shape in ((), levels.shape) and (trees.dtype.kind in "iu" or trees.size == 0)
        if not fits or (trees.size and not 0 <= trees.min() <= trees.max() < tree_count):
            raise UsageError(f"give one tree, or one for each cell, from 0 to {tree_count - 1}")
        return Cells(np.broadcast_to(trees, levels.shape).astype(np.int32), keys, levels)

    @staticmethod
    def concatenate(batches: Sequence["Cells"]) -> "Cells":
        words = max(batch.keys.shape[1] for batch in batches)
        return Cells(
            np.concatenate([batch.trees for batch in batches]),
            np.concatenate([resize(batch.keys, words) for batch in batches]),
            np.concatenate([batch.levels for batch in batches]),
        )

    @staticmethod
    def at(positions: Ints, levels: int | Array) -> "Cells":
        """The reverse of `to_rows`."""
        keys = np.ascontiguousarray(positions[:, 1:]).view(np.uint64)
        return Cells(positions[:, 0].astype(np.int32), keys, np.full(len(positions), levels, np.int16))

    def to_rows(self, words: int | None = None) -> Ints:
        """(tree, key words) for each cell: where it starts along the forest's curve."""
        keys = resize(self.keys, words or self.keys.shape[1])
        positions = np.empty((len(self), 1 + keys.shape[1]), np.int64)
        positions[:, 0], positions[:, 1:] = self.trees, keys.view(np.int64)
        return positions

    def last_rows(self, words: int, dimension: int) -> Ints:
        """The last position along the curve that lies in each cell."""
        masks = prefix_masks(int(self.levels.max(initial=0)), words, dimension).view(np.int64)[self.levels]
        positions = self.to_rows(words)
        positions[:, 1:] |= ~masks & (1 << dimension * int(LEVELS_PER_WORD[dimension])) - 1
        return positions

    def parents(self, dimension: int) -> "Cells":
        return Cells(self.trees, *family.parent(self.keys, self.levels, dimension=dimension))

    def children(self, dimension: int) -> "Cells":
        return Cells(np.repeat(self.trees, 2**dimension), *family.children(self.keys, self.levels, dimension=dimension))

    def order(self) -> Ints:
        """The order along the curve, for cells of which none holds another."""
        return rows.argsort(self.to_rows())


@dataclass(frozen=True, eq=False)
class Leaves:
    """Cells in curve order of which none holds another. Tree t has those from tree_offsets[t] on."""

    tree_offsets: Ints
    keys: Keys
    levels: Levels

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, which: slice | Array) -> Cells:
        which = which if isinstance(which, slice) else np.atleast_1d(which)
        keys, levels = _taken(self.keys, which), _taken(self.levels, which)
        is_one_tree = len(self.tree_offsets) == 2
        return Cells(np.zeros(len(levels), np.int32) if is_one_tree else self._trees(which), keys, levels)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Leaves):
            return NotImplemented
        words = max(self.keys.shape[1], other.keys.shape[1])
        return (
            np.array_equal(self.tree_offsets, other.tree_offsets)
            and np.array_equal(self.levels, other.levels)
            and np.array_equal(resize(self.keys, words), resize(other.keys, words))
        )

    @staticmethod
    def from_sorted(cells: Cells, tree_count: int) -> "Leaves":
        offsets = np.searchsorted(cells.trees, np.arange(tree_count + 1, dtype=np.int32))
        return Leaves(offsets.astype(np.int64), cells.keys, cells.levels)

    @staticmethod
    def empty(tree_count: int, words: int = 1) -> "Leaves":
        none = Cells.empty(words)
        return Leaves(offsets_from_counts(np.zeros(tree_count, np.int64)), none.keys, none.levels)

    def in_trees(self, indices: Array, tree_count: int) -> "Leaves":
        """With those indices for their trees, among so many. That of a tree without leaves is ignored."""
        counts, leaves_by_tree = np.zeros(tree_count, np.int64), np.diff(self.tree_offsets)
        counts[indices[leaves_by_tree > 0]] = leaves_by_tree[leaves_by_tree > 0]
        return Leaves(offsets_from_counts(counts), self.keys, self.levels)

    def _trees(self, which: slice | Array) -> Int32s:
        if isinstance(which, slice):
            start, stop, step = which.indices(len(self))
            if step == 1:
                first, last = np.searchsorted(self.tree_offsets, (start, max(start, stop)), "right") - 1
                if first == last:  # Filling is several times faster than repeating.
                    return np.full(max(stop - start, 0), first, np.int32)
                bounds = np.clip(self.tree_offsets[first : last + 2], start, max(start, stop))
                return np.repeat(np.arange(first, first + len(bounds) - 1, dtype=np.int32), np.diff(bounds))
            indices = np.arange(start, stop, step)
        elif which.dtype == np.bool_:
            indices = np.flatnonzero(which)
        else:
            indices = np.where(which < 0, which.astype(np.int64) + len(self), which)
        return (np.searchsorted(self.tree_offsets, indices, "right") - 1).astype(np.int32)


def _taken(values: Array, which: slice | Array) -> Array:
    if isinstance(which, slice) or which.dtype == np.bool_:
        return np.ascontiguousarray(values[which])
    return values.take(which, axis=0)  # Several times faster than indexing, for rows.

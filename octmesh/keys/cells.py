"""Batches of cells. A cell is (tree, key, level), where `tree` is the tree's local index."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from octmesh.base.arrays import Array, Int32s, Ints, Keys, Levels, offsets_from_counts
from octmesh.keys import rows
from octmesh.keys.layout import resize


@dataclass(frozen=True, eq=False)
class Cells:
    """Any cells in any order."""

    trees: Int32s
    keys: Keys
    levels: Levels

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, which: slice | Array) -> "Cells":
        parts: tuple[Array, ...] = (self.trees, self.keys, self.levels)
        return Cells(*(np.ascontiguousarray(part[which]) for part in parts))

    @staticmethod
    def empty(words: int = 1) -> "Cells":
        return Cells(np.empty(0, np.int32), np.empty((0, words), np.uint64), np.empty(0, np.int16))

    @staticmethod
    def concatenate(batches: Sequence["Cells"]) -> "Cells":
        words = max(batch.keys.shape[1] for batch in batches)
        return Cells(
            np.concatenate([batch.trees for batch in batches]),
            np.concatenate([resize(batch.keys, words) for batch in batches]),
            np.concatenate([batch.levels for batch in batches]),
        )

    def to_rows(self, words: int | None = None) -> Ints:
        """(tree, key words) for each cell: where it starts along the forest's curve."""
        keys = resize(self.keys, words or self.keys.shape[1])
        positions = np.empty((len(self), 1 + keys.shape[1]), np.int64)
        positions[:, 0], positions[:, 1:] = self.trees, keys.view(np.int64)
        return positions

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
        keys, levels = np.ascontiguousarray(self.keys[which]), np.ascontiguousarray(self.levels[which])
        return Cells(self._trees(which), keys, levels)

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

    def _trees(self, which: slice | Array) -> Int32s:
        if isinstance(which, slice):
            start, stop, step = which.indices(len(self))
            if step == 1:
                first, last = np.searchsorted(self.tree_offsets, (start, max(start, stop)), "right") - 1
                bounds = np.clip(self.tree_offsets[first : last + 2], start, max(start, stop))
                return np.repeat(np.arange(first, first + len(bounds) - 1, dtype=np.int32), np.diff(bounds))
            indices = np.arange(start, stop, step)
        elif which.dtype == np.bool_:
            indices = np.flatnonzero(which)
        else:
            indices = np.where(which < 0, which.astype(np.int64) + len(self), which)
        return (np.searchsorted(self.tree_offsets, indices, "right") - 1).astype(np.int32)

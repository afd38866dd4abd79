"""Cells of a 3D brick as single Python ints, for the container backends.

From the top, a code has the tree's index, the Morton digits, a marker bit, and three zeros for each level
between the cell's and `depth`. Codes of cells that do not overlap therefore ascend along the Z-order curve,
and the lowest set bit gives the level. Python's ints set no limit on the depth.
"""

import itertools
from collections.abc import Collection, Iterator

import numpy as np

from octmesh.base.arrays import Ints
from octmesh.base.errors import UsageError
from octmesh.coarse.brick import Brick
from octmesh.coarse.mesh import CoarseMesh
from octmesh.keys.cells import Cells, Leaves
from octmesh.keys.layout import LEVELS_PER_WORD, word_count
from octmesh.shapes.cube import cube_tables
from octmesh.trees.request import Request

STAY = 13
_STEPS: list[list[int]] = cube_tables(3).steps.tolist()
_WORD_BITS = 3 * int(LEVELS_PER_WORD[3])
_BATCH = 2**18


class Codes:
    """Arithmetic on the codes of cells down to level `depth`."""

    def __init__(self, coarse: CoarseMesh, depth: int) -> None:
        if not isinstance(coarse, Brick) or coarse.dimension != 3:
            raise UsageError("the hash, sorted and graph backends serve 3D bricks only; use linear")
        self.coarse = coarse
        self.depth = depth
        self.tree_shift = 3 * depth + 1
        x_bits = (8**depth - 1) // 7 << 1
        self.axis_bits = (x_bits, x_bits << 1, x_bits << 2)

    def marker(self, level: int) -> int:
        return 1 << 3 * (self.depth - level)

    def level(self, code: int) -> int:
        return self.depth - (code & -code).bit_length() // 3

    def pack(self, tree: int, digits: int, level: int) -> int:
        return ((tree << 3 * level | digits) << 1 | 1) << 3 * (self.depth - level)

    def unpack(self, code: int) -> tuple[int, int, int]:
        level = self.level(code)
        return code >> self.tree_shift, code >> (3 * (self.depth - level) + 1) & (8**level - 1), level

    def roots(self) -> list[int]:
        return [self.pack(tree, 0, 0) for tree in range(self.coarse.tree_count)]

    def neighbour(self, code: int, direction: int) -> int | None:
        """The cell of the same level one step away, or None past the domain's boundary.

        Along each axis, flip the bits up to the first that differs from the step's side (Algorithm 1).
        """
        above_marker = -2 * (code & -code)
        exit_direction = STAY
        for step, bits, weight in zip(_STEPS[direction], self.axis_bits, (1, 3, 9), strict=True):
            if step:
                bits &= above_marker
                differing = (~code if step > 0 else code) & bits
                code ^= bits & (differing ^ (differing - 1))
                if not differing:
                    exit_direction += step * weight
        if exit_direction == STAY:
            return code
        tree, links = code >> self.tree_shift, self.coarse.links
        first, stop = links.offsets[27 * tree + exit_direction :][:2].tolist()
        return code + ((int(links.trees[first]) - tree) << self.tree_shift) if stop > first else None

    def tags_by_level(self, request: Request) -> Iterator[list[int]]:
        """The cells that a request asks to split, level by level from the roots, each level in order."""
        wanted, uniform = self._from_cells(request.split), self.roots()
        for level in range(request.depth):
            marker = self.marker(level)
            if level < request.min_level:
                uniform = [child for code in uniform for child in children(code)] if level else uniform
                yield uniform
            else:
                yield sorted({code & -marker | marker for code in wanted if code & -code <= marker})

    def to_leaves(self, codes: Collection[int], *, in_order: bool) -> Leaves:
        count, words = len(codes), word_count(self.depth)
        cells = Cells(np.empty(count, np.int32), np.empty((count, words), np.uint64), np.empty(count, np.int16))
        size = 8 * (1 + (self.tree_shift + self.coarse.tree_count.bit_length()) // 64)
        pending = iter(codes)
        for start in range(0, count, _BATCH):
            batch = itertools.islice(pending, _BATCH)
            data = b"".join(map(int.to_bytes, batch, itertools.repeat(size), itertools.repeat("little")))
            limbs = np.frombuffer(data, "<u8").reshape(-1, size // 8).copy()
            span, row = slice(start, start + len(limbs)), np.arange(len(limbs))
            marked = (limbs != 0).argmax(axis=1)
            limb = limbs[row, marked]
            cells.levels[span] = self.depth - (64 * marked + np.bitwise_count(limb ^ (limb - 1)) - 1) // 3
            limbs[row, marked] &= limb - 1
            cells.trees[span] = _bit_field(limbs, self.tree_shift, 31)
            for word in range(words):
                cells.keys[span, word] = _bit_field(limbs, self.tree_shift - _WORD_BITS * (word + 1), _WORD_BITS)
        return Leaves.from_sorted(cells if in_order else cells[cells.order()], self.coarse.tree_count)

    def _from_cells(self, cells: Cells) -> set[int]:
        codes, key_levels = set(), cells.keys.shape[1] * _WORD_BITS // 3
        for tree, key, level in zip(cells.trees.tolist(), cells.keys.tolist(), cells.levels.tolist(), strict=True):
            digits = 0
            for word in key:
                digits = digits << _WORD_BITS | word
            codes.add(self.pack(tree, digits << 3 * level >> 3 * key_levels, level))
        return codes


def parent(code: int) -> int:
    marker = (code & -code) << 3
    return code & -marker | marker


def children(code: int) -> range:
    marker = code & -code
    return range(code - marker + (marker >> 3), code + marker, marker >> 2)


def child_rank(code: int) -> int:
    return code >> (code & -code).bit_length() & 7


def _bit_field(limbs: Ints, lowest: int, count: int) -> Ints:
    """`count` bits from bit `lowest` of little-endian numbers. Bits outside the numbers are zero."""
    field = np.zeros_like(limbs[:, 0])
    for limb in range(limbs.shape[1]):
        shift = 64 * limb - lowest
        if -64 < shift < count:
            field |= limbs[:, limb] << shift if shift >= 0 else limbs[:, limb] >> -shift
    return field & ((1 << count) - 1)

"""Sorting, merging and searching rows of non-negative int64, compared column by column.

A *set* is an array of rows that ascend strictly. Sorting packs the leading bits that vary into one word, so
that numpy's vectorised sort does nearly all the work whatever the rows' width.
"""

import numpy as np

from octmesh.base.arrays import Ints
from octmesh.base.bits import leading_zeros, trailing_zeros
from octmesh.base.jit import helper, kernel, unsigned

# Nearly all rows are a tree and one key word. Hot kernels call their loop a second time with this width as a
# constant: the source is the same for every width, and the compiler drops the inner loops from that copy.
NARROW = 2


def argsort(rows: Ints) -> Ints:
    """The stable order of the rows."""
    index_bits = max(len(rows) - 1, 1).bit_length()
    order = np.empty(len(rows), np.int64)
    all_bits_packed = _pack(rows, index_bits, order)
    order.sort()
    if not all_bits_packed:
        _settle_ties(rows, index_bits, order)
    order &= (1 << index_bits) - 1
    return order


def unique(rows: Ints) -> Ints:
    """The set of the given rows."""
    distinct = np.empty_like(rows)
    return distinct[: _gather_distinct(rows, argsort(rows), distinct)]


def union(first: Ints, second: Ints) -> Ints:
    """The union of two sets. It runs at the speed of a copy where they hardly interleave."""
    if len(first) == 0 or len(second) == 0:
        return second if len(first) == 0 else first
    merged = np.empty((len(first) + len(second), first.shape[1]), np.int64)
    return merged[: _merge(first, second, merged)]


def count_below(rows: Ints, queries: Ints, *, inclusive: bool = False) -> Ints:
    """For each query, how many of the sorted rows are less than it (or equal, if `inclusive`)."""
    counts = np.empty(len(queries), np.int64)
    _count_below(rows, queries, int(inclusive), counts)
    return counts


@helper
def compare(first: Ints, row: int, second: Ints, other: int) -> int:
    """Negative, zero or positive, as first[row] is less than, equal to or greater than second[other]."""
    for column in range(first.shape[1]):
        difference = first[row, column] - second[other, column]
        if difference:
            return difference
    return 0


@helper
def _bisect(rows: Ints, low: int, high: int, queries: Ints, query: int, inclusive: int) -> int:
    while low < high:
        middle = (low + high) >> 1
        if compare(rows, middle, queries, query) < inclusive:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _pack(rows: Ints, index_bits: int, packed: Ints) -> bool:
    """Put each row's leading varying bits above its index. True if no varying bit was left out."""
    for row in range(len(rows)):
        packed[row] = row
    free = 63 - index_bits
    for column in range(rows.shape[1] if len(rows) else 0):
        varying, reference = 0, rows[0, column]
        for row in range(len(rows)):
            varying |= rows[row, column] ^ reference
        if varying:
            top = 64 - leading_zeros(varying)
            wanted = top - trailing_zeros(varying)
            taken = min(wanted, free)
            free -= taken
            for row in range(len(rows)):
                packed[row] |= (rows[row, column] >> (top - taken) & ((1 << taken) - 1)) << (index_bits + free)
            if taken < wanted:
                return False
    return True


@kernel
def _settle_ties(rows: Ints, index_bits: int, packed: Ints) -> None:
    """Shell-sort each run of equal leading bits by the whole rows. Nearly all runs are a few rows long."""
    index_mask = (1 << index_bits) - 1
    start = 0
    while start < len(packed):
        stop = start + 1
        while stop < len(packed) and (packed[stop] ^ packed[start]) >> index_bits == 0:
            stop += 1
        gap = stop - start
        while gap > 1:
            gap = (gap * 3 // 8) | 1 if gap > 12 else 1
            for position in range(start + gap, stop):
                moving, place = packed[position], position
                while place - gap >= start:
                    other = packed[place - gap]
                    order = compare(rows, other & index_mask, rows, moving & index_mask)
                    if order < 0 or (order == 0 and other < moving):
                        break
                    packed[place] = other
                    place -= gap
                packed[place] = moving
        start = stop


@helper
def copy_row(source: Ints, row: int, target: Ints, place: int, width: int) -> None:
    """Copy a row's first `width` columns."""
    for column in range(width):
        target[unsigned(place), column] = source[unsigned(row), column]


@kernel
def _gather_distinct(rows: Ints, order: Ints, out: Ints) -> int:
    if rows.shape[1] == NARROW:
        return _gather_distinct_of_width(rows, order, out, NARROW)
    return _gather_distinct_of_width(rows, order, out, rows.shape[1])


@helper
def _gather_distinct_of_width(rows: Ints, order: Ints, out: Ints, width: int) -> int:
    count, previous = 0, unsigned(0)
    for position in range(len(order)):
        row = unsigned(order[position])
        # Copy first and keep the copy only if it is new: a branch on that could not be predicted.
        difference = int(position == 0)
        for column in range(width):
            difference |= rows[row, column] ^ rows[previous, column]
            out[unsigned(count), column] = rows[row, column]
        count += difference != 0
        previous = row
    return count


@helper
def _copy_below(rows: Ints, start: int, other: Ints, limit: int, out: Ints, count: int) -> int:
    """Copy rows from `start` on while they are less than other[limit], and say how many."""
    stop = len(rows)
    if limit < len(other):
        low, reach = start, 1
        while low + reach <= stop and compare(rows, low + reach - 1, other, limit) < 0:
            low += reach
            reach *= 2
        stop = _bisect(rows, low, min(low + reach - 1, stop), other, limit, 0)
    width = rows.shape[1]
    for number in range((stop - start) * width):
        out.flat[unsigned(count * width + number)] = rows.flat[unsigned(start * width + number)]
    return stop - start


@kernel
def _merge(first: Ints, second: Ints, out: Ints) -> int:
    in_first = in_second = count = 0
    while in_first < len(first) or in_second < len(second):
        copied = _copy_below(first, in_first, second, in_second, out, count)
        in_first += copied
        count += copied
        if in_first < len(first) and compare(first, in_first, second, in_second) == 0:
            in_first += 1
        copied = _copy_below(second, in_second, first, in_first, out, count)
        in_second += copied
        count += copied
    return count


@kernel
def _count_below(rows: Ints, queries: Ints, inclusive: int, counts: Ints) -> None:
    for query in range(len(queries)):
        counts[query] = _bisect(rows, 0, len(rows), queries, query, inclusive)

"""Shared vertices for any shapes. Trees give the very same bits for a point that they share, so equal points are one.

They are numbered as they first come along the curve, which no partition changes.
"""

import numpy as np

from octmesh.base.arrays import Array, Floats, Int32s, Ints, offsets_from_counts
from octmesh.base.jit import kernel, unsigned
from octmesh.forest.forest import Forest
from octmesh.parallel.threads import map_threads, spans

BYTES_PER_CELL = 130


class Welded:
    """`cells` has the numbers at each leaf's corners, and `points` those that this rank is first to have."""

    def __init__(self, forest: Forest) -> None:
        """Collective."""
        comm, pieces = forest.comm, spans(len(forest), 2**14) or [slice(0, 0)]

        def of_span(span: slice) -> tuple[Int32s, Floats]:
            corners = forest.corners(forest.leaves[span])
            numbers, firsts = _distinct(corners.reshape(-1, 3))
            return numbers.reshape(corners.shape[:2]), corners.reshape(-1, 3)[firsts]

        cells, points = zip(*map_threads(of_span, pieces), strict=True)
        starts = offsets_from_counts(list(map(len, points)))
        local, firsts = _distinct(candidates := np.concatenate(points))
        own, numbers, is_first = candidates[firsts], np.arange(len(firsts)), np.ones(len(firsts), np.bool_)
        self.offsets = np.array([0, len(own)])
        if comm.size > 1:  # Copies of a point meet on a rank that its bits choose, and the lowest sender has it.
            meeting = (own.view(np.uint64) @ np.array([3, 5, 7], np.uint64) % np.uint64(2**31 - 1)).astype(
                np.int64
            ) % comm.size
            senders, (arrived, places) = comm.route(meeting, own, np.arange(len(own)))
            same, leaders = _distinct(arrived)
            is_copy = leaders[same] != np.arange(len(same))
            is_first[comm.route(senders[is_copy], places[is_copy])[1][0]] = False
            self.offsets = offsets_from_counts(comm.allgather(int(is_first.sum())))
            numbers = self.offsets[comm.rank] + np.cumsum(is_first) - 1
            _, (told,) = comm.route(meeting, numbers)
            _, (copies, theirs) = comm.route(senders[is_copy], places[is_copy], told[leaders[same[is_copy]]])
            numbers[copies] = theirs
        self.count, self.points = int(self.offsets[-1]), own[is_first]
        numbers = numbers[local].astype(np.int32 if self.count < 2**31 else np.int64)
        self.cells: Array = np.concatenate([numbers[start + some] for start, some in zip(starts, cells, strict=False)])


def _distinct(points: Floats) -> tuple[Int32s, Ints]:
    """Each point's number among the distinct ones, and where each of those first comes."""
    numbers, firsts = np.empty(len(points), np.int32), np.empty(len(points), np.int64)
    table = np.full(1 << (len(points) * 3 // 2).bit_length(), -1, np.int32)
    return numbers, firsts[: _number(points.view(np.int64), table, numbers, firsts)]


@kernel
def _number(bits: Ints, table: Int32s, numbers: Int32s, firsts: Ints) -> int:
    count = 0
    for point in range(len(bits)):
        place = 0
        for axis in range(3):
            place = (place ^ bits[point, axis] ^ bits[point, axis] >> 32) * 0x5851F42D4C957F2D
            place ^= place >> 29
        while True:
            place &= len(table) - 1
            number = table[unsigned(place)]
            if number < 0:
                table[unsigned(place)], numbers[point], firsts[count] = count, count, point
                count += 1
                break
            other = bits[unsigned(firsts[unsigned(number)])]
            if other[0] == bits[point, 0] and other[1] == bits[point, 1] and other[2] == bits[point, 2]:
                numbers[point] = number
                break
            place += 1
    return count

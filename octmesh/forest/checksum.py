"""The forest's checksum: a function of its leaves in Morton order, and of nothing else.

It is Adler-32 over one record a leaf, in big-endian uint32: the lowest corner's coordinates in a tree of side
2^19 (2^30 in 2D), rounded down, then the level. That much is p4est's checksum. A leaf too deep for those
coordinates adds the words of its Morton key, as big-endian uint64.
"""

import functools
import zlib

import numpy as np

from octmesh.base.arrays import Array, Keys, Levels
from octmesh.base.jit import helper, kernel, unsigned
from octmesh.forest.forest import Forest
from octmesh.keys.cells import Cells, Leaves
from octmesh.keys.layout import DIGIT_WORD, LEVELS_PER_WORD, gather
from octmesh.parallel.threads import map_threads, spans

_ROOT_BITS = np.array([0, 30, 30, 19])
_MODULUS = 65521


def checksum(forest: Forest) -> str:
    """Collective. Eight hex digits."""
    leaves: Leaves | Cells = forest.leaves
    ids = forest.coarse.trees.ids
    if not forest.curve.is_morton or (np.diff(ids) < 0).any():
        cells = forest.in_morton(forest.leaves[:])
        leaves = cells[Cells(ids[cells.trees].astype(np.int32), cells.keys, cells.levels).order()]

    def of_span(span: slice) -> tuple[int, int]:
        keys = leaves.keys[span]
        records = np.empty(len(keys) * (4 + 2 * keys.shape[1]), np.uint32)
        data = records[: _write_records(keys, leaves.levels[span], forest.dimension, records)].astype(">u4")
        return zlib.adler32(data.data), data.nbytes

    local = functools.reduce(_concatenated, map_threads(of_span, spans(len(leaves))), (1, 0))
    return f"{functools.reduce(_concatenated, forest.comm.allgather(local))[0]:08x}"


def _concatenated(first: tuple[int, int], second: tuple[int, int]) -> tuple[int, int]:
    """The (Adler-32, length) of two byte strings joined, from those of each."""
    (first_high, first_low), (second_high, second_low) = divmod(first[0], 2**16), divmod(second[0], 2**16)
    low = (first_low + second_low - 1) % _MODULUS
    high = (first_high + second_high + second[1] * (first_low - 1)) % _MODULUS
    return high << 16 | low, first[1] + second[1]


@kernel
def _write_records(keys: Keys, levels: Levels, dimension: int, records: Array) -> int:
    if dimension == 3:  # As a constant, it turns the bit masks into constants too.
        return _write_records_in(keys, levels, 3, records)
    return _write_records_in(keys, levels, dimension, records)


@helper
def _write_records_in(keys: Keys, levels: Levels, dimension: int, records: Array) -> int:
    excess = LEVELS_PER_WORD[dimension] - _ROOT_BITS[dimension]
    count = 0
    for cell in range(len(keys)):
        first_word, level = int(np.int64(keys[cell, 0])), levels[cell]
        for axis in range(dimension):
            records[unsigned(count + axis)] = gather(first_word >> axis, dimension) >> excess
        records[unsigned(count + dimension)] = level
        count += dimension + 1
        if level > _ROOT_BITS[dimension]:
            for word in range(DIGIT_WORD[dimension, level] + 1):
                records[count] = keys[cell, word] >> np.uint64(32)
                records[count + 1] = keys[cell, word]
                count += 2
    return count

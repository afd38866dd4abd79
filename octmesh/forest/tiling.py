"""A forest with its holes as leaves again, for what cannot have gaps."""

import math

import numpy as np

from octmesh.base.arrays import Array, Bools, Int32s
from octmesh.forest.contacts import HOLE
from octmesh.forest.forest import Forest
from octmesh.keys import rows
from octmesh.keys.cells import Leaves


def with_holes_filled(forest: Forest) -> tuple[Forest, Int32s]:
    """Collective. With it, each of its leaves' index among the old ones, or HOLE."""
    leaves, holes = forest.leaves, forest.holes
    places = rows.count_below(leaves[:].to_rows(), holes[:].to_rows()) if len(holes) else np.empty(0, np.int64)
    is_leaf = np.ones(len(leaves) + len(holes), np.bool_)
    is_leaf[places + np.arange(len(holes))] = False
    keys, levels = _merged(is_leaf, leaves.keys, holes.keys), _merged(is_leaf, leaves.levels, holes.levels)
    whole = Leaves(leaves.tree_offsets + holes.tree_offsets, keys, levels)
    indices = _merged(is_leaf, np.arange(len(forest), dtype=np.int32), np.array([HOLE], np.int32))
    return forest.with_leaves(whole, Leaves.empty(forest.coarse.tree_count)), indices


def _merged(is_first: Bools, first: Array, second: Array) -> Array:
    # As records, since numpy is slow to assign rows through a mask.
    row = np.dtype((np.void, first.itemsize * math.prod(first.shape[1:])))
    both = np.empty(len(is_first), row)
    both[is_first], both[~is_first] = first.view(row).reshape(-1), second.view(row).reshape(-1)
    return both.view(first.dtype).reshape(-1, *first.shape[1:])

"""Tagging by geometry encoding (Hasbestan and Senocak, 5.2): one key a centroid, and no search."""

import numpy as np

from octmesh.base import progress
from octmesh.base.memory import require_memory
from octmesh.coarse.brick import Brick
from octmesh.keys.cells import Cells
from octmesh.keys.geometry import encode
from octmesh.keys.layout import word_count
from octmesh.surface.surface import Surface


def cells_holding_centroids(surface: Surface, brick: Brick, level: int) -> Cells:
    """The cells to split so that each centroid in the domain lies in a leaf at `level`."""
    size = len(surface) * (64 + 8 * word_count(level))
    require_memory(size, f"encoding {len(surface):,} centroids at level {level}", "lower --level")
    _, trees, reference = brick.locate(surface.centroids())
    if ignored := len(surface) - len(trees):
        progress.warn(
            f"{'all' if len(trees) == 0 else f'{ignored:,} of'} {len(surface):,} triangles have their centroid "
            "outside the domain and are ignored; widen or leave out --domain to mesh them"
        )
    elif (surface.bounds[0] < brick.bounds[0]).any() or (surface.bounds[1] > brick.bounds[1]).any():
        progress.warn("some triangles reach outside the domain; widen or leave out --domain to hold them whole")
    if level == 0:
        return Cells.empty()
    return Cells(trees, encode(reference, level - 1), np.full(len(trees), level - 1, np.int16))

"""Tagging by geometry encoding (Hasbestan and Senocak, 5.2): one key a centroid, and no search."""

import numpy as np

from octmesh.base import progress
from octmesh.base.memory import require_memory
from octmesh.coarse.brick import Brick
from octmesh.coarse.mesh import CoarseMesh
from octmesh.keys.cells import Cells
from octmesh.keys.geometry import encode
from octmesh.keys.layout import word_count
from octmesh.parallel.communicator import SERIAL, Communicator
from octmesh.parallel.markers import equal_offsets
from octmesh.surface.surface import Surface


def cells_holding_centroids(surface: Surface, coarse: CoarseMesh, level: int, comm: Communicator = SERIAL) -> Cells:
    """Collective. For this rank's share of the triangles, the cells to split so that each centroid in the domain
    lies in a leaf at `level`."""
    share = slice(*equal_offsets(len(surface), comm.size)[comm.rank : comm.rank + 2].tolist())
    size = (share.stop - share.start) * (64 + 8 * word_count(level))
    require_memory(size, f"encoding {len(surface):,} centroids at level {level}", "lower --level")
    _, trees, reference = coarse.locate(surface.centroids(share))
    axes = slice(2 if coarse.is_flat else 3)
    if ignored := len(surface) - int(comm.total(len(trees))):
        cure = "widen or leave out --domain" if isinstance(coarse, Brick) else "use a larger coarse mesh"
        progress.warn(
            f"{'all' if ignored == len(surface) else f'{ignored:,} of'} {len(surface):,} triangles have their "
            f"centroid outside the domain and are ignored; {cure} to mesh them"
        )
    elif ((surface.bounds - coarse.bounds)[:, axes] * [[-1], [1]] > 0).any():
        progress.warn("some triangles reach outside the domain; widen it to hold them whole")
    if level == 0:
        return Cells.empty()
    return Cells(trees, encode(reference, level - 1), np.full(len(trees), level - 1, np.int16))

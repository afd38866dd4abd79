"""The wall within the domain, side by side as the fluid wets it, and points spread over it.

Everything is in the immersion's local frame, and is the same on all ranks and for any order of the triangles.
"""

import weakref
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Bools, Floats, Ints
from octmesh.geometry.triangles import areas_of, clipped_to_box
from octmesh.graphs.components import UnionFind
from octmesh.immersed.wall_search import WallSearch
from octmesh.immersed.walls import Walls
from octmesh.surface.sheets import spread_over
from octmesh.surface.skin import SHEET

SAMPLES = 64
# Of the domain: a wall that is this near a side lies in it.
_IN_SIDE = 1e-6


class Samples(NamedTuple):
    """SAMPLES points on each of some groups of the wall, in turn."""

    points: Floats
    normals: Floats  # Into the fluid.
    rows: Ints  # Of the wetted wall.


class Wetted(NamedTuple):
    """A row for each wetted side of each piece of the wall."""

    pieces: Floats
    normals: Floats  # Into the fluid.
    triangles: Ints  # Of the wall's search.
    # In 2D these are lengths.
    areas: Floats
    patches: Ints

    @staticmethod
    def of(walls: Walls) -> "Wetted":
        if walls.search not in _KNOWN:
            _KNOWN[walls.search] = Wetted._found(walls)
        return _KNOWN[walls.search]

    @staticmethod
    def _found(walls: Walls) -> "Wetted":
        coarse, search = walls.immersion.coarse, walls.search
        extent = np.ptp(walls.immersion.frame.bounds, axis=0)
        is_divided = np.ptp(coarse.bounds, axis=0) > 0
        margins = _IN_SIDE * extent.min() * is_divided
        pieces, triangles = clipped_to_box(search.triangles, -margins, extent + margins)
        middles = pieces.mean(axis=1)
        normals = search.normals[triangles]
        is_low, is_high = (middles < 2 * margins) & is_divided, (middles > extent - 2 * margins) & is_divided
        is_sheet = walls.skin.roles[search.pieces[triangles]] == SHEET
        rows = np.r_[: len(triangles), np.flatnonzero(is_sheet)]
        is_back = np.arange(len(rows)) >= len(triangles)
        normals = np.where(is_back[:, None], -normals[rows], normals[rows])
        is_wetted = ~((is_low[rows] & (normals < -0.5)) | (is_high[rows] & (normals > 0.5))).any(axis=1)
        if not coarse.is_cartesian:
            is_wetted &= coarse.locate(middles[rows] + coarse.bounds[0])[0]
        pieces = np.clip(pieces, 0, extent)
        areas = areas_of(pieces)[rows] / extent[~is_divided].prod()
        patches = search.patches[triangles[rows], is_back.view(np.uint8)]
        kept = np.flatnonzero(is_wetted & (areas > 0))
        rows = rows[kept]
        return Wetted(pieces[rows], normals[kept], triangles[rows], areas[kept], patches[kept])

    def samples(self, groups: Ints, chosen: Ints) -> Samples:
        """`groups` has a number for each row, and each of the `chosen` numbers has some rows."""
        rows = spread_over(groups, self.areas, chosen, SAMPLES) if len(chosen) else chosen
        weights = np.tile(np.random.default_rng(0).dirichlet(np.ones(3), SAMPLES), (len(chosen), 1))
        return Samples(np.einsum("pc,pca->pa", weights, self.pieces[rows]), self.normals[rows], rows)

    def place(self, is_chosen: Bools, walls: Walls) -> Floats:
        """Give the centre of some rows in the domain's coordinates. That of a section lies in its plane."""
        bounds = walls.immersion.coarse.bounds
        shares = self.areas[is_chosen] / self.areas[is_chosen].sum()
        centre = (self.pieces[is_chosen].mean(axis=1) * shares[:, None]).sum(axis=0)
        return bounds[0] + centre * (np.ptp(bounds, axis=0) > 0)


# Several checks and an export ask for the same.
_KNOWN: weakref.WeakKeyDictionary[WallSearch, Wetted] = weakref.WeakKeyDictionary()


def clusters_of(walls: Walls) -> Ints:
    """Number each triangle of the wall's search by its *cluster*: a set that hangs together, and touches no other."""
    immersion = walls.immersion
    solid = immersion.solid
    count = len(solid.triangles)
    contacts = (immersion.chambers.pieces if immersion.seeds else immersion.arrangement).contacts
    clusters = UnionFind(len(solid.vertices))
    clusters.join(solid.corners[:, :2].ravel(), solid.corners[:, 1:].ravel())
    clusters.join(*solid.corners[contacts[(contacts < count).all(axis=1)], 0].T)
    parents = walls.skin.parents[walls.search.pieces]
    return np.unique(clusters.roots()[solid.corners[parents, 0]], return_inverse=True)[1]

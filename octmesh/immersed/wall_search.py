"""The wall as something to search, in the local frame: the skin's walls and sheets, with its periodic images."""

import itertools

import numpy as np

from octmesh.base.arrays import Floats, Ints
from octmesh.coarse.mesh import CoarseMesh
from octmesh.geometry.triangles import clipped_to_box
from octmesh.geometry.vectors import dots, unit
from octmesh.surface.distance import TriangleBVH
from octmesh.surface.skin import WALL, Skin, TreeMaker

# Along each axis, to bound the distance from any point to the wall.
_PROBES = 16
# Of a tree: a wall that is this near a side lies in it.
_ROUNDING = 2.0**-46


class WallSearch:
    """`bvh` has `triangles`, to which the other arrays belong. Patches are numbered by name, so ties go by name.

    Images are there as far as any point in the domain may find one the nearest, and at least within `reach` of it.
    """

    def __init__(self, skin: Skin, coarse: CoarseMesh, reach: float, make_tree: TreeMaker) -> None:
        scale = coarse.grid_scale
        pieces = np.flatnonzero(skin.is_wall)
        self.triangles = skin.triangles[pieces] * scale
        if coarse.periodic:  # What lies beyond a periodic side is not there.
            wraps = np.array([axis in coarse.periodic for axis in "xyz"])
            high = np.where(wraps, np.ptp(coarse.bounds, axis=0), np.inf)
            margin = _ROUNDING * scale
            self.triangles, within = clipped_to_box(self.triangles, np.where(wraps, -margin, -np.inf), high + margin)
            pieces = pieces[within]
        is_image = np.zeros(len(pieces), np.bool_)
        if coarse.periodic and len(pieces):
            images, originals = _images(self.triangles, coarse, reach)
            self.triangles = np.concatenate([self.triangles, images])
            pieces = np.r_[pieces, pieces[originals]]
            is_image = np.r_[is_image, np.ones(len(images), np.bool_)]
        self.pieces = pieces  # The skin's triangle that each is.
        self.normals = unit(skin.normals[pieces] / scale)
        self.patches = skin.patches[pieces]  # [triangle, front or back]
        # A point that is nearest to the inside of such a triangle is in the fluid exactly if it lies in front.
        self.tells_side = skin.is_whole[pieces] & (skin.roles[pieces] == WALL) & ~is_image
        tree = make_tree(self.triangles, pieces) if len(pieces) else None
        self.bvh = TriangleBVH(self.triangles, self.patches[:, 0] * len(pieces) + np.arange(len(pieces)), tree)

    def patches_seen(self, triangles: Ints, points: Floats) -> Ints:
        """Of the side of each triangle that a point lies on."""
        is_behind = dots(points - self.triangles[triangles, 0], self.normals[triangles]) < 0
        return self.patches[triangles, is_behind.view(np.uint8)]


def _images(triangles: Floats, coarse: CoarseMesh, reach: float) -> tuple[Floats, Ints]:
    """Copies one period away; and the triangle that each comes from."""
    extent = np.ptp(coarse.bounds, axis=0)
    is_periodic = np.array([axis in coarse.periodic for axis in "xyz"])
    probes = (np.indices((_PROBES,) * 3).reshape(3, -1).T + 0.5) * extent / _PROBES
    farthest = TriangleBVH(triangles).nearest(probes).distances.max() + np.linalg.norm(extent) / _PROBES
    margins = np.maximum(farthest, reach)
    lows, highs = triangles.min(axis=1), triangles.max(axis=1)
    images, sources = [], []
    for periods in itertools.product(*((0, -1, 1) if wraps else (0,) for wraps in is_periodic)):
        if any(periods):
            step = periods * extent
            is_near = ((highs + step >= -margins) & (lows + step <= extent + margins)).all(axis=1)
            images.append(triangles[is_near] + step)
            sources.append(np.flatnonzero(is_near))
    return np.concatenate(images), np.concatenate(sources)

"""Where the fluid is too narrow for its cells.

A ray along the wall's normal finds the opposite wall of a duct, but not the far rim of a hole in a thin plate. For
that, a ball that rests on the wall shrinks until it is clear of all the rest, and so is as wide as the fluid there.
"""

import numpy as np

from octmesh.base.arrays import Bools, Floats
from octmesh.forest.search import values_at
from octmesh.geometry.vectors import dots, unit
from octmesh.immersed.kinds import SOLID
from octmesh.immersed.wall_search import WallSearch
from octmesh.immersed.walls import Walls
from octmesh.immersed.wetted import Wetted
from octmesh.keys.geometry import EDGE_LENGTHS

_SHRINKINGS = 4
_START = 2.0**-20
# Two walls are opposite if their normals' product is below this, which leaves out a square corner.
_OPPOSITE = -0.3
# Of its radius: how far the facets of a curved wall may reach into a ball that rests on it.
_CLEAR = 0.9


def narrow_leaves(walls: Walls, wetted: Wetted, widest: float, narrowest: float) -> Bools:
    """Tell which leaves lie in gaps whose width, in cells, is between the two, or on a sheet's rim. Is collective."""
    immersion, forest, bvh = walls.immersion, walls.forest, walls.search.bvh
    origin = immersion.coarse.bounds[0]
    sizes = immersion.coarse.edge_range[1] * EDGE_LENGTHS[forest.leaves.levels]

    cells = np.flatnonzero(walls.kinds != SOLID)
    centres = forest.centres(forest.leaves[cells]) - origin
    nearest = bvh.nearest(centres, widest / 2 * sizes[cells])
    is_near = nearest.triangles >= 0
    cells, centres, feet = cells[is_near], centres[is_near], nearest.points[is_near]
    is_fluid = walls.fluid_centres(cells) & (nearest.distances[is_near] > 1e-6 * sizes[cells])
    normals = np.where(is_fluid[:, None], unit(centres - feet), walls.search.normals[nearest.triangles[is_near]])
    is_narrow = immersion.touched_leaves(forest, walls.rims()[:, [0, 1, 1]])
    is_narrow[cells] |= _is_narrow(walls.search, feet, normals, widest * sizes[cells], narrowest * sizes[cells])

    # A passage may be so short that its own wall is nearest to no centre.
    middles = wetted.pieces.mean(axis=1)
    sizes_there = values_at(forest, middles + origin, sizes)
    is_gap = _is_narrow(walls.search, middles, wetted.normals, widest * sizes_there, narrowest * sizes_there)
    is_small = np.ptp(wetted.pieces, axis=1).max(axis=1) < widest * sizes_there
    is_small |= immersion.coarse.dimension == 2
    return is_narrow | immersion.touched_leaves(forest, wetted.pieces[is_gap & is_small] / immersion.scale)


def leaves_in_clearance(walls: Walls, sides: list[int], widest: float) -> Bools:
    """Tell which leaves lie between a side of the domain and a wall that faces it, from one to so many cells away."""
    forest, search = walls.forest, walls.search
    bounds = walls.immersion.coarse.bounds
    sizes = walls.immersion.coarse.edge_range[1] * EDGE_LENGTHS[forest.leaves.levels]
    centres = forest.centres(forest.leaves[:]) - bounds[0]
    is_narrow = np.zeros(len(forest), np.bool_)
    for axis, end in (divmod(side, 2) for side in sides):
        heights = np.abs(centres[:, axis] - end * np.ptp(bounds[:, axis]))
        cells = np.flatnonzero((heights < widest * sizes) & (walls.kinds != SOLID))
        inward = (1 - 2 * end) * np.eye(3)[axis]
        feet = centres[cells] - (1 - _START) * heights[cells, None] * inward
        shares, met = search.bvh.first_hits(feet, widest * sizes[cells, None] * inward)
        is_facing = (met >= 0) & (search.normals[met] @ inward < _OPPOSITE) & (shares * widest >= 1)
        is_narrow[cells] |= is_facing & (heights[cells] < (shares * widest + 0.5) * sizes[cells])
    return is_narrow


def _is_narrow(search: WallSearch, feet: Floats, normals: Floats, widest: Floats, narrowest: Floats) -> Bools:
    radii = widest / 2
    is_gap = np.zeros(len(feet), np.bool_)
    balls = np.flatnonzero(radii > 0)
    for _ in range(_SHRINKINGS):
        nearest = search.bvh.nearest(feet[balls] + radii[balls, None] * normals[balls], _CLEAR * radii[balls])
        is_hit = nearest.triangles >= 0
        balls, chords = balls[is_hit], nearest.points[is_hit] - feet[balls[is_hit]]
        heights = dots(chords, normals[balls])
        radii[balls] = dots(chords, chords) / (2 * heights)
        is_gap[balls] = 1 - heights / radii[balls] < _OPPOSITE
    steps = widest[:, None] * normals
    shares, met = search.bvh.first_hits(feet + _START * steps, steps)
    is_facing = (met >= 0) & (np.abs(dots(normals, search.normals[met])) > -_OPPOSITE)
    return (is_gap & (2 * radii >= narrowest)) | (is_facing & (np.minimum(shares, 1) * widest >= narrowest))

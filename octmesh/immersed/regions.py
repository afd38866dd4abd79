"""Which body holds each cell's centre."""

import numpy as np

from octmesh.base.arrays import Array, Bools, Floats, Ints
from octmesh.geometry.boxes import BoxTree
from octmesh.geometry.triangles import area_vectors
from octmesh.immersed.walls import Walls
from octmesh.surface.bodies import bodies_of
from octmesh.surface.distance import TriangleBVH
from octmesh.surface.setting import Setting
from octmesh.surface.solid import Solid


def regions_of(walls: Walls, cells: Ints) -> Array:
    """0 where the centre is in the fluid, or else 1 + the index of the last body that holds it.

    Solid that is in no body, as round a pipe's fluid, goes to the nearest.
    """
    immersion = walls.immersion
    bodies = bodies_of(immersion.surface)
    regions = np.zeros(len(cells), np.int32)
    in_solid = np.flatnonzero(~walls.fluid_centres(cells))
    if len(bodies) == 1:
        regions[in_solid] = 1
        return regions

    forest = walls.forest
    centres = immersion.centres(forest.coarse.in_morton(forest.leaves[cells[in_solid]]))
    parts = [immersion.on_grid[body.triangles] for body in bodies]
    boxes = np.array([(part.min(axis=(0, 1)), part.max(axis=(0, 1))) for part in parts])
    floor = immersion.floor
    if floor is not None:
        boxes[:, 0, 2] = floor
    is_turned = np.zeros(len(immersion.surface), np.bool_)
    is_turned[immersion.interior.turned_sources] = True
    # A vessel holds the fluid, and so has only the solid that it is nearest to.
    may_hold = np.ones(len(immersion.surface), np.bool_)
    if immersion.fluid.side == "inside":
        may_hold[immersion.solid.sources] = immersion.solid.is_obstacle
    points, holders = BoxTree(boxes).touching(centres, centres)
    order = np.argsort(holders, kind="stable")
    for number, near in enumerate(np.split(points[order], np.searchsorted(holders[order], range(1, len(bodies))))):
        triangles = bodies[number].triangles
        if (
            len(near)
            and may_hold[triangles].any()
            and immersion.surface.areas[triangles].any()
            and not _is_cavity(parts[number], is_turned[triangles])
        ):
            solid = Solid(parts[number], np.zeros(len(parts[number]), np.int64), Setting(floor=floor))
            regions[in_solid[near[solid.sides(centres[near]).is_solid]]] = 1 + number

    in_none = np.flatnonzero(regions[in_solid] == 0)
    if len(in_none):
        numbers = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        search = TriangleBVH(np.concatenate(parts) * immersion.scale, -numbers)
        regions[in_solid[in_none]] = 1 + numbers[search.nearest(centres[in_none] * immersion.scale).triangles]
    return regions


def _is_cavity(triangles: Floats, is_turned: Bools) -> bool:
    """Whether a closed body, as the whole solid takes it, faces inwards."""
    vectors = area_vectors(triangles) * np.where(is_turned, -1, 1)[:, None]
    is_closed = np.abs(vectors.sum(axis=0)).max() < 1e-6 * np.abs(vectors).sum()
    return bool(is_closed and ((triangles[:, 0] - triangles[0, 0]) * vectors).sum() < 0)

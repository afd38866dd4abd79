"""A surface in a brick: the two frames that it is used in, and what is worked out from it once.

In the *grid* frame a tree is a unit cube and cell bounds are exact, so it serves touching, sides and clipping. The
*local* frame is in the user's units from the domain's lowest corner, and serves distances and angles.
"""

import functools

import numpy as np

from octmesh.base.arrays import Floats, Ints
from octmesh.base.errors import OctmeshError, UsageError
from octmesh.coarse.brick import Brick
from octmesh.coarse.mesh import CoarseMesh
from octmesh.keys.cells import Cells
from octmesh.keys.geometry import points_in_cells
from octmesh.surface.distance import Triangles
from octmesh.surface.solid import Solid
from octmesh.surface.surface import Surface
from octmesh.surface.topology import area_vectors

# Products of three coordinates, and their rounding errors, stay well inside float64's range.
_FARTHEST = 2.0**60


class Immersion:
    def __init__(self, surface: Surface, coarse: CoarseMesh, *, is_ground: bool = False) -> None:
        self.surface, self.coarse, self._is_ground = surface, coarse, is_ground

    @property
    def brick(self) -> Brick:
        if not isinstance(self.coarse, Brick) or self.coarse.dimension != 3:
            raise UsageError(
                "--tag surface, cell kinds and fields, and rules that follow the surface need a 3D brick; "
                "leave out either those or --coarse-mesh"
            )
        return self.coarse

    @functools.cached_property
    def on_grid(self) -> Floats:
        """The surface's triangles, as given."""
        triangles = self.brick.to_grid(self.surface.triangles)
        if not np.abs(triangles).max() < _FARTHEST:
            raise OctmeshError("the surface reaches too far outside the domain for float64; check units and --domain")
        return triangles

    @functools.cached_property
    def solid(self) -> Solid:
        floor = min(self.on_grid[:, :, 2].min(), 0) - 1 if self._is_ground else None
        solid = Solid(self.on_grid, self.surface.patch_ids.astype(np.int64), floor)
        if solid.real_count == 0:
            raise OctmeshError("every triangle of the surface is collapsed; export it again")
        return solid

    @functools.cached_property
    def walls(self) -> Floats:
        """The solid's own triangles, in the local frame."""
        return self.solid.triangles[: self.solid.real_count] * self.brick.tree_size

    @functools.cached_property
    def wall_patches(self) -> Ints:
        return self.surface.patch_ids[self.solid.topology.sources].astype(np.int64)

    @functools.cached_property
    def wall_normals(self) -> Floats:
        """Of unit length and out of the solid, or zero for a triangle without area."""
        return unit(area_vectors(self.walls)) * self.solid.outward[: len(self.walls), None]

    @functools.cached_property
    def search(self) -> Triangles:
        """Patches are numbered by name, so ties between them go by name."""
        return Triangles(self.walls, self.wall_patches * len(self.walls) + np.arange(len(self.walls)))

    def grid_points(self, cells: Cells, within: float) -> Floats:
        """The point at that share of each cell's diagonal. The cells have Morton keys."""
        points = points_in_cells(cells.keys, cells.levels, np.full((1, 3), within))[:, 0]
        return points + self.brick.positions[cells.trees] if self.brick.tree_count > 1 else points


def unit(vectors: Floats) -> Floats:
    scaled = vectors / np.maximum(np.abs(vectors).max(axis=1, keepdims=True, initial=0), np.finfo(float).tiny)
    return scaled / np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 0.5)

"""A surface in a quadtree that lies in a plane. Only the surface's section by that plane counts.

The grid and local frames are 3D: those of the slab that stands on the plane, in which the plane is at 0. If the surface
is closed or is ground, a point of the plane is in the fluid exactly if it is so in space. Otherwise, and for a flood
from seeds, sides follow from the section alone: a closed outline is a body even if it is that of a tube without ends.
"""

import numpy as np

from octmesh.base.arrays import Bools, Floats, Ints
from octmesh.base.caching import cached_property
from octmesh.base.errors import UsageError
from octmesh.coarse.brick import Brick
from octmesh.coarse.section import Section
from octmesh.forest.forest import Forest
from octmesh.geometry.triangles import area_vectors
from octmesh.geometry.vectors import unit
from octmesh.immersed.immersion import Immersion
from octmesh.immersed.sectioning import at_height, clear_of_plane, extruded, segments_of
from octmesh.immersed.touching import cut_leaves, touched_cells
from octmesh.keys.cells import Cells, Leaves
from octmesh.keys.geometry import points_in_cells
from octmesh.parallel.communicator import SERIAL, Communicator
from octmesh.surface.chambers import Chambers
from octmesh.surface.solid import Solid
from octmesh.surface.surface import Surface

# A prism is so much longer than wide that its ends hardly change winding numbers in the plane.
_SLENDERNESS = 4


def section_bounds(surface: Surface, axis: int, position: float) -> Floats:
    """The lowest and the highest corner of the box round a surface's section, which must not be empty."""
    low, high = surface.bounds[:, axis]
    triangles = surface.triangles.copy()
    triangles[:, :, axis] = (triangles[:, :, axis] - position) / ((high - low) or 1)
    segments, _ = segments_of(clear_of_plane(triangles, axis), axis)
    if len(segments) == 0:
        name = "xyz"[axis]
        raise UsageError(
            f"the plane {name}={position:g} does not cut the surface, which lies between {name}={low:.9g} and "
            f"{name}={high:.9g}; move <<plane>>"
        )
    return at_height(np.array([segments.min(axis=(0, 1)), segments.max(axis=(0, 1))]), axis, position)


class SectionImmersion(Immersion):
    coarse: Section

    @property
    def axis(self) -> int:
        return self.coarse.plane.axis

    @cached_property
    def frame(self) -> Brick:
        return self.coarse.slab()

    @cached_property
    def on_grid(self) -> Floats:
        return clear_of_plane(super().on_grid, self.axis)

    @property
    def box(self) -> Floats:
        """A section has no sides across its plane."""
        box = self.to_grid(self.frame.bounds)
        box[:, self.axis] = -np.inf, np.inf
        return box

    def traces(self, triangles: Floats) -> tuple[Floats, Ints]:
        """The segments in which they meet the plane, as collapsed triangles. One that lies in it stays as it is."""
        segments, parents = segments_of(triangles, self.axis)
        in_plane = np.flatnonzero(~triangles[:, :, self.axis].any(axis=1))
        return np.concatenate([segments[:, [0, 1, 1]], triangles[in_plane]]), np.concatenate([parents, in_plane])

    def touched_cells(self, triangles: Floats, levels: Ints, comm: Communicator = SERIAL) -> Cells:
        traces, parents = self.traces(triangles)
        return self.coarse.lowered(touched_cells(traces, levels[parents], self.frame, comm), self.frame)

    def touched_leaves(self, forest: Forest, triangles: Floats) -> Bools:
        self.require_resolution(len(forest.cells_per_level) - 1, "telling fluid from solid")
        traces, _ = self.traces(triangles)
        is_touched = np.zeros(len(forest), np.bool_)
        if len(traces) and len(forest):
            cubes = self.coarse.lifted(forest.coarse.in_morton(forest.leaves[:]), self.frame)
            order = cubes.order()
            layer = Forest.from_leaves(self.frame, Leaves.from_sorted(cubes[order], self.frame.tree_count))
            is_touched[order] = cut_leaves(traces, layer)
        return is_touched

    def grid_points(self, cells: Cells, within: float) -> Floats:
        points = points_in_cells(cells.keys, cells.levels, np.full((1, 2), within))[:, 0]
        return np.insert(points + self.coarse.positions[cells.trees], self.axis, 0, axis=1)

    @cached_property
    def facet_normals(self) -> Floats:
        """Within the plane, so that angles and gaps are those of the section."""
        return unit(at_height(area_vectors(self.facets), self.axis, 0))

    @cached_property
    def chambers(self) -> Chambers:
        """Only of the prism, in which no way leads round a wall outside the plane."""
        box = self.to_grid(self.frame.bounds)
        box[0, self.axis] = -1
        return Chambers(self.solid, box, is_fluid=self.fluid.side == "inside")

    @cached_property
    def for_sides(self) -> "SectionImmersion":
        solid = self.solid
        is_open = self.fluid.side == "outside" and (solid.hole_count > 0 or solid.is_sheet.any())
        return self._prism() if is_open or self.seeds else self

    @cached_property
    def for_chambers(self) -> "SectionImmersion":
        return self._prism()

    def _prism(self) -> "SectionImmersion":
        """The same, with the solid drawn out from the section of this one."""
        solid = self.solid
        segments, facets = segments_of(solid.triangles[~solid.is_cap], self.axis)
        front, back = solid.patches[~solid.is_cap][facets].T
        sides = np.concatenate([segments[front >= 0], segments[back >= 0, ::-1]])
        patches = np.concatenate([front[front >= 0], back[back >= 0]])
        if not (sides[:, 0] != sides[:, 1]).any():
            return self
        stretch = max(1.0, _SLENDERNESS * np.ptp(sides, axis=(0, 1)).max())
        prism = SectionImmersion(self.surface, self.coarse, self.fluid)
        prism.on_grid = self.on_grid
        setting = self.setting
        sources = solid.sources[~solid.is_cap][np.r_[facets[front >= 0], facets[back >= 0]]].repeat(2)
        assert setting.is_sheet is not None and setting.rounding is not None
        setting = setting._replace(
            floor=None, box=None, is_sheet=setting.is_sheet[sources], rounding=setting.rounding[sources]
        )._replace(prism_axis=self.axis)
        prism.solid = Solid(extruded(sides, self.axis, stretch), patches.repeat(2), setting)
        prism.for_sides = prism.for_chambers = prism
        return prism

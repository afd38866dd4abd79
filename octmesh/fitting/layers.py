"""Layers on a wall that is fitted and valid. The front moves into the fluid, and the wrapper and the core move with it.

The wall stays where it is, but for the points that slide within a patch without layers. Faults that the optimiser
cannot mend are met by lowering the stacks under them, and then by collapsing those. Where all columns are collapsed,
the mesh is the one without layers. So that ends in a valid mesh.
"""

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Floats, Ints, unrolled
from octmesh.base.reporting import PatchReport
from octmesh.fitting.assembly import Assembly, assembled
from octmesh.fitting.core import Window
from octmesh.fitting.following import Spread
from octmesh.fitting.front import REACH, Front
from octmesh.fitting.layer_report import layer_rows
from octmesh.fitting.optimiser import Optimiser
from octmesh.fitting.polishing import BareWall, Setting
from octmesh.fitting.snapping import BLUNT
from octmesh.fitting.stacks import Stacks
from octmesh.geometry.vectors import lengths
from octmesh.polymesh.mesh import PolyMesh
from octmesh.polymesh.quality import Inspection

_FOLLOWING_SWEEPS = 5
# Of its thickness: the least that the wrapper keeps above thin layers.
_THINNEST_WRAPPER = 0.3
_IMPROVING_SWEEPS, _MENDING_SWEEPS = 7, 30
_WINDOW_RINGS = 3
# What is left of the stacks under a fault after the first retreats there. Later ones collapse a ring more each time.
_RETREATS = 0.4, 0.0


class Layers:
    def __init__(self, setting: Setting, wall: BareWall, by_patch: Stacks) -> None:
        """Extrude the wall, and move the core out of the way. This is collective."""
        self._setting, self._wall = setting, wall
        self._front = Front(setting, wall, by_patch)
        self._spread = self._spread_front()
        self._core_points = wall.core_points + self._spread.shifts
        # The core's points that are back where they were without layers.
        self._is_reset = np.zeros(len(wall.core_points), np.bool_)
        # How often each has been on a faulty cell. So a stubborn fault costs no layers elsewhere.
        self._retreats = np.zeros(len(wall.core_points), np.int32)

    def valid_mesh(self) -> tuple[PolyMesh, Inspection, list[PatchReport]]:
        """Mend the mesh, whose points and internal faces are then in the inspection. This is collective.

        Also describe each patch's stacks.
        """
        graph, front = self._setting.graph, self._front
        # Nearly all faults that the optimiser cannot mend lie where the stacks had to give way.
        suspects = front.wrapper.points[front.is_strained]
        is_improved = False
        while True:
            is_whole = not graph.point_map.comm.total(len(suspects))
            with progress.stage("layers"):
                assembly, optimiser = self._assembled(None if is_whole else self._window(suspects))
            with progress.stage("optimise"):
                inspection = optimiser.inspection
                freedom = _CoreFreedom(self._setting, assembly, inspection.points)
                if is_whole and not is_improved:
                    optimiser.improve(freedom, _IMPROVING_SWEEPS)
                    optimiser.straighten(freedom, _IMPROVING_SWEEPS)
                    is_improved = True
                is_valid = optimiser.mend(freedom, _MENDING_SWEEPS)
                if is_valid and is_whole:
                    del optimiser, freedom
                    return assembly.mesh, inspection, self._rows(assembly, inspection)
                of_faces, of_cells = (
                    assembly.core_points_of(optimiser.faulty_points(of_cells=has_cells)) for has_cells in (False, True)
                )
                self._core_points[self._setting.is_used] = inspection.points[assembly.tops(self._setting.is_used)]
                del assembly, optimiser, freedom, inspection
            with progress.stage("layers"):
                suspects = suspects[:0] if is_valid else self._retreat(of_faces, of_cells)

    def _window(self, points: Ints) -> Window:
        """Choose the core's cells near some of its points. This is collective."""
        is_near = np.zeros(len(self._core_points), np.bool_)
        is_near[points] = True
        for _ in range(_WINDOW_RINGS):
            points = self._setting.graph.neighbours(points, lambda listed: ~is_near[listed])
            points = self._setting.core.with_copies(points)
            is_near[points] = True
        return self._setting.core.window(is_near)

    def _retreat(self, of_faces: Ints, of_cells: Ints) -> Ints:
        """Lower the stacks under the core's points of faulty faces and cells. This is collective.

        Return the points that gave way, and the changed tops.
        """
        core, graph, front = self._setting.core, self._setting.graph, self._front
        of_cells = core.with_copies(np.unique(of_cells))
        points = np.union1d(core.with_copies(np.unique(of_faces)), of_cells[self._retreats[of_cells] > 0])
        earlier = self._retreats[points]
        self._retreats[of_cells] += 1
        spreading = points[:0]
        for count in range(max(graph.point_map.comm.allgather(earlier.max(initial=0))), len(_RETREATS) - 1, -1):
            spreading = np.union1d(spreading, points[earlier == count])
            spreading = core.with_copies(np.union1d(spreading, graph.neighbours(spreading)))
        self._is_reset[spreading] = self._is_reset[points[earlier >= len(_RETREATS) - 1]] = True
        self._is_reset = self._setting.twins.maxima(np.arange(len(self._is_reset)), self._is_reset)
        heights = np.where(self._is_reset[front.wrapper.points], 0, np.inf)
        for count, share in enumerate(_RETREATS):
            listed = points[earlier == count] if share else np.union1d(points[earlier >= count], spreading)
            is_under = np.isin(front.wrapper.points, graph.sources_of(listed, self._spread.rings))
            heights[is_under] = np.minimum(heights, share * front.heights)[is_under]
        is_lowered, points = front.lower(heights), np.union1d(points, spreading)
        old, self._spread = self._spread.shifts, self._spread_front()
        self._core_points += self._spread.shifts - old
        self._core_points[self._is_reset] = self._wall.core_points[self._is_reset]
        return np.union1d(points, front.wrapper.points[is_lowered])

    def _spread_front(self) -> Spread:
        """Find how the core follows the front. This is collective."""
        front = self._front
        live = np.flatnonzero(front.profiles.counts)
        profiles, heights, gaps = front.profiles.take(live), front.heights[live], front.gaps[live]
        points, sizes, ends = front.wrapper.points[live], front.wrapper.sizes[live], front.ends[live]
        above = self._wall.core_points[points] - ends
        thickness = lengths(above)
        # The wrapper is to lie between the last layer and the core in size. In a gap, it is squeezed as the core is.
        lasts = heights - profiles.heights(profiles.counts - 1)
        shares = np.clip(np.sqrt(np.abs(lasts) * sizes) / thickness, _THINNEST_WRAPPER, 1)
        shares = np.maximum(np.minimum(shares, 1 - 2 * heights / gaps), 1 - heights / thickness)
        shifts = np.where(
            self._setting.graph.is_fixed[points], 0, front.paths[-1, live] - ends + (shares - 1)[:, None] * above
        )
        reaches = np.clip(gaps / 2 - thickness, 0.1 * sizes, np.maximum(REACH * lengths(shifts), 2 * sizes))
        # The two columns of a fan have one top.
        one, other = np.flatnonzero(np.diff(points, prepend=-1)), np.flatnonzero(np.diff(points, append=-1))
        shifts, reaches = ((values[one] + values[other]) / 2 for values in (shifts, reaches))
        return self._setting.graph.spread(points[one], shifts, reaches, _FOLLOWING_SWEEPS)

    def _assembled(self, window: Window | None) -> tuple[Assembly, Optimiser]:
        """Make the mesh with the columns that are left, and measure it. This is collective."""
        setting, front = self._setting, self._front
        counts = front.profiles.counts
        self._layered = front.layered_wrapper()
        assembly = assembled(setting.core, *self._layered, counts, setting.is_used, front.kinds, window)
        inspection = assembly.inspection(setting.standards)
        tops = assembly.tops(setting.is_used)
        inspection.points[tops] = self._core_points[setting.is_used]
        inspection.points[assembly.ends] = self._ends()
        columns, levels = unrolled(np.zeros(len(counts), np.int64), counts)
        inspection.points[assembly.firsts[columns] + levels] = front.paths[levels + 1, columns]
        is_free = np.zeros(inspection.point_map.owned_count, np.bool_)
        is_free[tops] = True
        return assembly, Optimiser(assembly, inspection, setting.twins, is_free, setting.graph.sizes)

    def _rows(self, assembly: Assembly, inspection: Inspection) -> list[PatchReport]:
        front = self._front
        tops = inspection.points[assembly.point_offsets[front.wrapper.points + 1] - 1]
        with_ghosts = front.wrapper.column_map.with_ghosts
        counts, tops = with_ghosts(front.profiles.counts), with_ghosts(tops)
        return layer_rows(*self._layered, counts, front.paths, tops, len(assembly.mesh.patches))

    def _ends(self) -> Floats:
        """Return the owned columns' ends. Layers cover the rim of a patch that they slide along, which makes way."""
        front = self._front
        points, ends = front.wrapper.points, front.ends[: len(front.parents)].copy()
        is_inner = ~front.wrapper.column_maxima(~front.faces.is_sliding)
        leaders, shifts = front.wrapper.columns_at(front.wrapper.links), np.zeros_like(ends)
        np.add.at(shifts, leaders[is_inner], self._spread.shifts[points[is_inner]])
        moved = np.flatnonzero(shifts[leaders].any(axis=1) & ~self._is_reset[points])
        places = ends[moved] + shifts[leaders[moved]] / np.bincount(leaders)[leaders[moved], None]
        ends[moved] = self._wall.snapping.settled(front.parents[moved], places, BLUNT)
        return ends


class _CoreFreedom:
    """Only the core's points move, since the least change would spoil thin layers."""

    def __init__(self, setting: Setting, assembly: Assembly, points: Floats) -> None:
        self._is_fixed, self._assembly, self._points = setting.graph.is_fixed, assembly, points

    def allowed(self, handles: Ints, vectors: Floats) -> Floats:
        return np.where(self._is_fixed[self._assembly.core_points_of(handles)], 0, vectors)

    def move(self, handles: Ints, steps: Floats) -> None:
        self._points[handles] += steps

"""Rules for where the surface needs finer cells than elsewhere: sharp edges, curvature and narrow gaps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from octmesh.base.arrays import Bools, Floats, Ints
from octmesh.base.choices import finite_number, whole_number
from octmesh.base.errors import UsageError
from octmesh.base.system.memory import require_memory
from octmesh.building.rules.rule import PatchRule
from octmesh.building.tagging import Tagging
from octmesh.coarse.mesh import CoarseMesh
from octmesh.geometry.triangles import closest_points
from octmesh.immersed import features
from octmesh.immersed.immersion import Immersion
from octmesh.immersed.touching import visits_at
from octmesh.keys.cells import Cells
from octmesh.keys.geometry import EDGE_LENGTHS
from octmesh.parallel.markers import share_of
from octmesh.spec.setting import setting

_BYTES_PER_GAP = 800


def checked_angle(name: str, value: object) -> float:
    degrees = finite_number(name, value)
    if not 0 < degrees < 180:
        raise UsageError(f"{name} must lie between 0 and 180 degrees, not {degrees:g}")
    return degrees


def _cell_count(name: str, value: object) -> int:
    return whole_number(name, value, 1, 1000)


def _levels_for(coarse: CoarseMesh, sizes: Floats, finest: int) -> Ints:
    with np.errstate(divide="ignore"):
        levels = np.ceil(np.log2(coarse.edge_range[1] / sizes) - 1e-6)
    return np.clip(levels, 0, finest).astype(np.int64)


@dataclass(frozen=True, kw_only=True, eq=False)
class Feature(PatchRule):
    # At the surface's own level it would add nothing.
    extra_levels = 2

    def chosen(self, immersion: Immersion) -> Bools:
        """Among the facets."""
        sources = immersion.solid.topology.sources
        return np.logical_or.reduce(immersion.surface.selection(self.patch)[sources] & (sources >= 0), axis=1)


@dataclass(frozen=True, kw_only=True, eq=False)
class SharpEdges(Feature):
    kind = "edges"
    follows = "body"

    angle: float = setting(checked_angle, 30.0)

    def split_cells(self, tagging: Tagging, level: int) -> Iterator[Cells]:
        immersion = tagging.immersion
        edges = features.sharp_edges(immersion, self.chosen(immersion), self.angle)
        yield immersion.touched_cells(edges, np.full(len(edges), level - 1), tagging.comm)


@dataclass(frozen=True, kw_only=True, eq=False)
class Curvature(Feature):
    kind = "curvature"
    follows = "body"

    angle: float = setting(checked_angle, 10.0)

    def split_cells(self, tagging: Tagging, level: int) -> Iterator[Cells]:
        immersion = tagging.immersion
        chosen = np.flatnonzero(self.chosen(immersion))
        sizes = features.sizes_for_curvature(immersion, self.angle)[chosen]
        levels = _levels_for(immersion.coarse, sizes, level)
        yield immersion.touched_cells(immersion.solid.triangles[chosen], levels - 1, tagging.comm)


@dataclass(frozen=True, kw_only=True, eq=False)
class Gaps(Feature):
    kind = "gaps"

    cells: int = setting(_cell_count, 3)

    def split_cells(self, tagging: Tagging, level: int) -> Iterator[Cells]:
        """Measure the gap from each wall in every cell that it touches, and go on into those that are too coarse."""
        immersion = tagging.immersion
        brick = immersion.brick("a gaps rule")
        walls = np.flatnonzero(self.chosen(immersion))
        walls = walls[share_of(len(walls), tagging.comm)]
        triangles, parents = immersion.traces(immersion.solid.triangles[walls])
        walls = walls[parents]
        wall_levels = tagging.triangle_levels[immersion.solid.topology.main_sources[walls]]
        visits = visits_at(triangles, wall_levels, brick)
        while len(visits := visits[visits[:, 1] < level]):
            require_memory(len(visits) * _BYTES_PER_GAP, "a gaps rule", "lower its level")
            visited = walls[visits[:, 0]]
            sizes = EDGE_LENGTHS[visits[:, 1], None] * brick.tree_size
            points = closest_points(triangles[visits[:, 0]] * immersion.scale, (visits[:, 2:] + 0.5) * sizes)
            narrow, steps = features.gaps(immersion, points, visited, self.cells * sizes.max(axis=1))
            # The cells on the way across, so that the middle of the gap is as fine as its sides.
            crossings = (points[narrow, None] + steps[:, None] * np.array([[0], [1], [1]])) / brick.tree_size
            levels = _levels_for(brick, np.linalg.norm(steps, axis=1) / self.cells, level)
            yield immersion.touched_cells(crossings, levels - 1)
            wall_levels = np.minimum(wall_levels + 1, level)
            visits = visits_at(triangles, wall_levels, brick, visits[narrow[np.diff(narrow, prepend=-1) > 0]])

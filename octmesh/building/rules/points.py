"""The rule that refines the cell at each of some points, or all cells that meet there."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Floats, Ints
from octmesh.base.errors import UsageError
from octmesh.building.rules.rule import Rule, text
from octmesh.building.tagging import Tagging
from octmesh.coarse.mesh import CoarseMesh
from octmesh.immersed.centroids import cells_holding_points
from octmesh.immersed.immersion import Immersion
from octmesh.io.inputs.points import read_points
from octmesh.keys.cells import Cells
from octmesh.keys.geometry import EDGE_LENGTHS
from octmesh.parallel.markers import share_of
from octmesh.shapes.cube import corner_offsets
from octmesh.spec.setting import setting

# In cells: a point as near as this to a face is on it. Below that level, float64 cannot tell.
_TIE, _FINEST_TIE = 2.0**-20, 30


@dataclass(frozen=True, kw_only=True, eq=False)
class Points(Rule):
    kind = "points"
    follows = "nothing"

    file: str | None = setting(text, None)
    points: Any = setting(lambda _, value: value, None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.file is None) == (self.points is None):
            raise self.needs_either("file", "points")

    def loaded(self, scale: float = 1.0) -> Self:
        try:
            points = np.asarray(self.points) if self.file is None else read_points(self.file)
        except ValueError:  # Rows of different lengths.
            points = np.empty(0)
        if points.dtype.kind not in "iuf" or points.shape[-1:] != (3,) or not np.isfinite(points).all():
            raise UsageError("the points of a points rule must be finite numbers in shape (count, 3)")
        return dataclasses.replace(self, file=None, points=np.ascontiguousarray(points.reshape(-1, 3), np.float64))

    def split_cells(self, tagging: Tagging, level: int) -> Iterator[Cells]:
        share = self.points[share_of(len(self.points), tagging.comm)]
        cells, inside = cells_holding_points(tagging.immersion.coarse, share, np.full(len(share), level))
        if ignored := len(self.points) - int(tagging.comm.total(inside)):
            progress.warn(f"{ignored:,} of a rule's {len(self.points):,} points lie outside the domain")
        yield cells
        coarse = tagging.immersion.coarse
        if coarse.is_cartesian and level <= _FINEST_TIE:
            # Stations often lie on lines of the grid, and each program has its own idea of whose they are then.
            size = coarse.edge_range[0] * EDGE_LENGTHS[level]
            nudges = _TIE * size * (2 * corner_offsets(3) - 1)
            beside = (share[_are_on_faces(coarse, share, level), None] + nudges).reshape(-1, 3)
            yield cells_holding_points(coarse, beside, np.full(len(beside), level))[0]

    def rough_count(self, immersion: Immersion, level: int) -> float:
        return 0


def _are_on_faces(coarse: CoarseMesh, points: Floats, level: int) -> Ints:
    inside, _, reference = coarse.locate(points)
    in_cells = np.ldexp(reference, level)
    return np.arange(len(points))[inside][(np.abs(in_cells - np.rint(in_cells)) < _TIE / 4).any(axis=1)]

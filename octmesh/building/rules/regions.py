"""Rules that fill a region of space. Each has a test of which cells may overlap it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from octmesh.base.arrays import Bools, Floats
from octmesh.base.choices import checked_point, positive_number
from octmesh.base.errors import UsageError
from octmesh.building.rules.rule import Rule
from octmesh.building.tagging import CellTest, Tagging
from octmesh.coarse.section import Section
from octmesh.forest.view import Batch
from octmesh.immersed.immersion import Immersion
from octmesh.keys.cells import Cells
from octmesh.spec.setting import setting

# Along an axis. Flatter cells would be near checkMesh's limits.
_MOST_HALVINGS = 7


@dataclass(frozen=True, kw_only=True, eq=False)
class Region(Rule):
    fills_space = True

    def test(self, immersion: Immersion) -> CellTest:
        """It must hold for a cell if it holds for any of its descendants. Threads call it side by side."""
        raise NotImplementedError

    def volume(self, immersion: Immersion) -> float:
        """Roughly."""
        raise NotImplementedError

    def split_cells(self, tagging: Tagging, level: int) -> Iterator[Cells]:
        return tagging.in_region(self.test(tagging.immersion), level - _MOST_HALVINGS * bool(self.axes))

    def rough_count(self, immersion: Immersion, level: int) -> float:
        coarse = immersion.coarse
        low, high = immersion.frame.bounds
        trees = float(min(self.volume(immersion), np.prod(high - low))) / coarse.edge_range[0] ** 3
        children = 4.0 if isinstance(coarse, Section) else 8.0
        level = max(level - _MOST_HALVINGS * bool(self.axes), 0)
        return trees * children**level + super().rough_count(immersion, level)


def bounding_boxes(cells: Batch) -> tuple[Floats, Floats]:
    """Each cell's lowest and highest corner. The cells of a flat mesh reach through all z.

    Those of a section reach just through their plane, so that a region which ends there has them.
    """
    corners = list(cells.vertices().transpose(1, 0, 2))
    low = np.minimum.reduce(corners)
    high = np.maximum.reduce(corners)
    coarse = cells.forest.coarse
    if isinstance(coarse, Section):
        low[:, coarse.plane.axis] = np.nextafter(coarse.plane.position, -np.inf)
        high[:, coarse.plane.axis] = np.nextafter(coarse.plane.position, np.inf)
    elif coarse.is_flat:
        low[:, 2] = -np.inf
        high[:, 2] = np.inf
    return low, high


def bounding_balls(cells: Batch) -> tuple[Floats, Floats]:
    """Each cell's centre and radius."""
    centres, corners = cells.centroids(), list(cells.vertices().transpose(1, 0, 2))
    if cells.forest.coarse.is_cartesian:
        # Two opposite corners of a box tell how far it reaches along each axis.
        reaches = [np.maximum(np.abs(corners[0] - centres), np.abs(corners[-1] - centres))]
    else:
        reaches = [corner - centres for corner in corners]
    return centres, np.sqrt(np.maximum.reduce([x * x + y * y + z * z for x, y, z in map(np.transpose, reaches)]))


@dataclass(frozen=True, kw_only=True, eq=False)
class Box(Region):
    kind = "box"
    follows = "nothing"

    low: tuple[float, ...] = setting(checked_point)
    high: tuple[float, ...] = setting(checked_point)

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.greater(self.low, self.high).any():
            raise UsageError(f"a box rule's low corner {self.low} lies above its high one; swap them")

    def test(self, immersion: Immersion) -> CellTest:
        def overlaps(cells: Batch) -> Bools:
            low, high = bounding_boxes(cells)
            # A box without thickness that lies in a cell face belongs to the cell above.
            starts_in_time = np.where(np.equal(self.low, self.high), low <= self.high, low < self.high)
            return np.logical_and.reduce((high > self.low) & starts_in_time, axis=1)

        return overlaps

    def volume(self, immersion: Immersion) -> float:
        low, high = np.clip([self.low, self.high], *immersion.frame.bounds)
        return float(np.prod(high - low))


@dataclass(frozen=True, kw_only=True, eq=False)
class Sphere(Region):
    kind = "sphere"
    follows = "nothing"

    centre: tuple[float, ...] = setting(checked_point)
    radius: float = setting(positive_number)

    def test(self, immersion: Immersion) -> CellTest:
        def overlaps(cells: Batch) -> Bools:
            nearest = np.clip(self.centre, *bounding_boxes(cells))
            return np.linalg.norm(nearest - self.centre, axis=1) < self.radius

        return overlaps

    def volume(self, immersion: Immersion) -> float:
        return float(4.2 * np.float64(self.radius) ** 3)


@dataclass(frozen=True, kw_only=True, eq=False)
class Cylinder(Region):
    kind = "cylinder"
    follows = "nothing"

    start: tuple[float, ...] = setting(checked_point)
    end: tuple[float, ...] = setting(checked_point)
    radius: float = setting(positive_number)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.start == self.end:
            raise UsageError("a cylinder rule's start and end are one point; move one")

    def test(self, immersion: Immersion) -> CellTest:
        axis = np.subtract(self.end, self.start)
        length = np.linalg.norm(axis)

        def overlaps(cells: Batch) -> Bools:
            centres, radii = bounding_balls(cells)
            offsets = centres - self.start
            along = (offsets * axis).sum(axis=1) / length
            across = np.linalg.norm(offsets - along[:, None] * axis / length, axis=1)
            past_side = np.maximum(across - self.radius, 0)
            past_ends = np.maximum(np.abs(along - length / 2) - length / 2, 0)
            return np.hypot(past_side, past_ends) < radii

        return overlaps

    def volume(self, immersion: Immersion) -> float:
        return float(np.pi * np.float64(self.radius) ** 2 * np.linalg.norm(np.subtract(self.end, self.start)))

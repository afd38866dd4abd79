"""What a forest needs to know of its tree roots.

A tree has a global *id*, which users and files see, and a local *index*, which cells and kernels use.
Indices ascend in the forest's order, so sorting cells by (index, key) puts them along the curve.
"""

import copy
import functools
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from octmesh.base.arrays import Bools, Bytes, Floats, Int32s, Ints
from octmesh.keys.cells import Cells
from octmesh.keys.curves import Curve, curve_named


class Trees(NamedTuple):
    """The trees that this rank knows, by local index."""

    ids: Ints
    places: Ints  # In the forest's order, among all trees.
    shapes: Bytes
    start_states: Bytes  # The state in which the curve enters the tree.


class Links(NamedTuple):
    """The trees beyond each face, edge and corner: entries offsets[i] to offsets[i + 1] for
    i = tree × 3^d + direction. There may be none, or many at an edge or corner.

    A cell that steps out of its tree wraps round, as if a copy of the tree lay there. The link's symmetry
    turns that copy into the real neighbour. No link repeats a contact that a face or edge link implies.
    """

    offsets: Int32s
    trees: Int32s
    symmetries: Bytes
    periodic: Bools  # The trees are joined, but lie apart in space.


class CoarseMesh(ABC):
    dimension: int
    trees: Trees
    curve: Curve
    # The lowest corner of a box around the trees, then the highest.
    domain: tuple[float, ...]

    @property
    def tree_count(self) -> int:
        """How many trees this rank knows."""
        return len(self.trees.ids)

    @functools.cached_property
    def index_of_id(self) -> Int32s:
        return np.argsort(self.trees.ids).astype(np.int32)

    @property
    @abstractmethod
    def definition(self) -> tuple[object, ...]:
        """Values that are equal for the same trees in the same places, along any curve."""

    def along(self, curve: Curve | str) -> Self:
        """The same trees, for a forest in the order of another curve."""
        curve = curve if isinstance(curve, Curve) else curve_named(curve, self.dimension)
        if curve is self.curve:
            return self
        other = copy.copy(self)
        other._follow(curve)
        return other

    def _follow(self, curve: Curve) -> None:
        self.curve = curve

    def in_morton(self, cells: Cells) -> Cells:
        """The same cells with Morton keys, from which positions and neighbours follow."""
        if self.curve.is_morton:
            return cells
        keys, _ = self.curve.to_morton(cells.keys, cells.levels, self.trees.start_states[cells.trees])
        return Cells(cells.trees, keys, cells.levels)

    def along_curve(self, cells: Cells) -> Cells:
        """The reverse of `in_morton`."""
        if self.curve.is_morton:
            return cells
        keys, _ = self.curve.from_morton(cells.keys, cells.levels, self.trees.start_states[cells.trees])
        return Cells(cells.trees, keys, cells.levels)

    def renamed(self, cells: Cells, other: "CoarseMesh") -> Cells:
        """Our cells as `other` knows them, which has the same trees along another curve."""
        if other is self:
            return cells
        cells = self.in_morton(cells)
        return other.along_curve(Cells(other.index_of_id[self.trees.ids[cells.trees]], cells.keys, cells.levels))

    @property
    @abstractmethod
    def links(self) -> Links: ...

    @property
    @abstractmethod
    def bounds(self) -> Floats:
        """[[lowest x, y, z], [highest x, y, z]]."""

    @property
    @abstractmethod
    def edge_range(self) -> tuple[float, float]:
        """The least and the most that a cell's edge can be, times 2^level."""

    @abstractmethod
    def place(self, trees: Int32s, reference: Floats) -> Floats:
        """Points in space, shape (n, 3), from points (n, dimension) in the unit cubes of their trees."""

    @abstractmethod
    def locate(self, points: Floats) -> tuple[Bools, Int32s, Floats]:
        """Which points (n, 3) lie in the closed domain and, for those, their trees and reference coordinates.

        A flat mesh ignores z.
        """

    @property
    def is_flat(self) -> bool:
        """Whether the mesh is 2D and lies at one z."""
        return bool(self.bounds[0, 2] == self.bounds[1, 2])

    @functools.cached_property
    def most_links(self) -> int:
        """The most trees beyond any one face, edge or corner."""
        return int(np.diff(self.links.offsets).max(initial=0))

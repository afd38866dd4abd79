"""What a forest needs to know of its tree roots.

A tree has a global *id*, which users and files see, and a local *index*, which cells and kernels use.
Indices ascend in the forest's order, so sorting cells by (index, key) puts them along the curve.
"""

import functools
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Bools, Bytes, Floats, Int32s, Ints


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
    # The lowest corner of a box around the trees, then the highest.
    domain: tuple[float, ...]

    @property
    def tree_count(self) -> int:
        """How many trees this rank knows."""
        return len(self.trees.ids)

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

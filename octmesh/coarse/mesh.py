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
    def shortest_edge(self) -> float:
        """The length of the shortest edge of any tree."""

    @abstractmethod
    def place(self, trees: Int32s, reference: Floats) -> Floats:
        """Points in space, shape (n, 3), from points (n, dimension) in the unit cubes of their trees."""

    @functools.cached_property
    def most_links(self) -> int:
        """The most trees beyond any one face, edge or corner."""
        return int(np.diff(self.links.offsets).max(initial=0))

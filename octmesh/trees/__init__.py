"""Backends that turn "split these cells" into sorted, balanced leaves, and the paper's dynamic trees."""

from octmesh.keys.cells import Cells, Leaves
from octmesh.trees.backends import build_leaves
from octmesh.trees.dynamic import HashTree, Octant, SortedTree
from octmesh.trees.request import Request

__all__ = ["Cells", "HashTree", "Leaves", "Octant", "Request", "SortedTree", "build_leaves"]


def __dir__() -> list[str]:
    return __all__

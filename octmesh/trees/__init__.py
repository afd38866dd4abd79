"""Backends that turn "split these cells" into sorted, balanced leaves, and the paper's dynamic trees."""

from octmesh.keys.cells import Cells, Leaves
from octmesh.trees.backends import build_leaves
from octmesh.trees.dynamic import Cell, HashTree, SortedTree
from octmesh.trees.request import Request

__all__ = ["Cell", "Cells", "HashTree", "Leaves", "Request", "SortedTree", "build_leaves"]

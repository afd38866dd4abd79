"""Morton and Hilbert keys of any length, as arrays of shape (cells, words). `layout` states the bit layout."""

from octmesh.keys.curves import from_hilbert, to_hilbert
from octmesh.keys.family import ancestor, child_rank, children, is_ancestor, parent, siblings
from octmesh.keys.geometry import centroid, edge_length, encode, vertices
from octmesh.keys.neighbours import neighbour, on_boundary

__all__ = [
    "ancestor",
    "centroid",
    "child_rank",
    "children",
    "edge_length",
    "encode",
    "from_hilbert",
    "is_ancestor",
    "neighbour",
    "on_boundary",
    "parent",
    "siblings",
    "to_hilbert",
    "vertices",
]


def __dir__() -> list[str]:
    return __all__

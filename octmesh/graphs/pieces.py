"""The connected pieces of a graph whose edges arrive in batches. A piece is named by its lowest vertex."""

import numpy as np

from octmesh.base.arrays import Array, Ints
from octmesh.base.jit import helper, kernel


class Pieces:
    def __init__(self, count: int) -> None:
        self._parents = np.arange(count)

    def join(self, first: Array, second: Array) -> None:
        _join(self._parents, np.ascontiguousarray(first, np.int64), np.ascontiguousarray(second, np.int64))

    def names(self) -> Ints:
        """Each vertex's piece."""
        _flatten(self._parents)
        return self._parents


@helper
def _root(parents: Ints, vertex: int) -> int:
    while parents[vertex] != vertex:
        parents[vertex] = parents[parents[vertex]]
        vertex = parents[vertex]
    return vertex


@kernel
def _join(parents: Ints, first: Ints, second: Ints) -> None:
    for edge in range(len(first)):
        one, other = _root(parents, first[edge]), _root(parents, second[edge])
        parents[max(one, other)] = min(one, other)


@kernel
def _flatten(parents: Ints) -> None:
    # A parent is never higher than its child, so it is final by the time it is read.
    for vertex in range(len(parents)):
        parents[vertex] = parents[parents[vertex]]

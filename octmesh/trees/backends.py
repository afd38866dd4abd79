"""The backends behind one interface: a `Request` goes in, and the same sorted leaves come out of each."""

from collections.abc import Callable
from typing import NamedTuple

from octmesh.base.choices import one_of
from octmesh.keys.cells import Leaves
from octmesh.shapes.cube import directions
from octmesh.trees import graph, linear
from octmesh.trees.dynamic import HashTree, SortedTree
from octmesh.trees.request import Request


class Backend(NamedTuple):
    build: Callable[[Request], Leaves]
    # Peak memory a leaf, the sorted arrays included. For the containers it is an estimate from measurement.
    bytes_per_cell: Callable[[Request], int]


def _container_bytes(request: Request) -> int:
    # Python's ints take 4 bytes for each 30 bits, and sorting holds three copies of the arrays.
    return 100 + request.depth // 2 + 3 * request.leaf_bytes


def _graph_bytes(request: Request) -> int:
    return _container_bytes(request) + 70 + 10 * max(6, len(directions(request.balance, 3)))


BACKENDS = {
    "linear": Backend(linear.build, lambda request: request.leaf_bytes),
    "hash": Backend(HashTree.build, _container_bytes),
    "sorted": Backend(SortedTree.build, _container_bytes),
    "graph": Backend(graph.build, _graph_bytes),
}


def build_leaves(request: Request, backend: str = "linear") -> Leaves:
    """The sorted, balanced leaves that a request describes."""
    return BACKENDS[one_of("backend", backend, BACKENDS)].build(request)

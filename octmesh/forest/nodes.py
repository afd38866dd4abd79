"""Node numbers for continuous multilinear elements on a corner-balanced forest (Burstedde, Wilcox and Ghattas, 3.6).

A node is *independent* unless it lies in the middle of a coarser leaf's face or edge, where it *hangs*. Periodic
images are one node. A rank's *local* nodes are the independent ones that its cells use: first those that it owns,
then the others, each by global number.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from octmesh.base.arrays import Array, Bools, Floats, Int32s, Ints
from octmesh.base.errors import TooLargeError, UsageError
from octmesh.base.memory import require_memory
from octmesh.forest import vertices
from octmesh.forest.forest import Forest
from octmesh.forest.search import owners_of_indices
from octmesh.forest.view import CellView
from octmesh.keys import rows
from octmesh.parallel.threads import map_threads, spans
from octmesh.shapes.cube import corner_offsets


class HangingNodes(NamedTuple):
    """A row for each hanging corner of a cell. Its value is the mean of the local nodes that it `depends` on."""

    cells: Ints
    corners: Ints
    depends: Int32s


class Nodes:
    """`cells[c, k]` is the local node at corner k of cell c or, if that hangs, at corner k of the cell's parent.

    `hanging[c]` has bit k set where it does. `global_indices` and `owners` are by local node.
    """

    def __init__(self, forest: Forest) -> None:
        """Collective."""
        self._forest, comm, corners = forest, forest.comm, 2**forest.dimension
        require_memory(len(forest) * (vertices.BYTES_PER_CELL + 4 * corners + 10), "numbering nodes", "use more nodes")
        numbering = vertices.Vertices(forest, as_nodes=True)
        first, stop = numbering.offsets[comm.rank : comm.rank + 2].tolist()
        self.global_count, self.owned_count, self._offsets = numbering.count, stop - first, numbering.offsets
        foreign = numbering.make_local() if comm.size > 1 else np.empty(0, np.int64)
        if self.owned_count + len(foreign) >= 2**31:
            raise TooLargeError(f"a rank can number {2**31 - 1:,} nodes, not {self.owned_count:,}; use more ranks")
        self.cells: Int32s = np.empty((len(forest), corners), np.int32)
        self.hanging = np.zeros(len(forest), np.uint8)
        flat = self.cells.reshape(-1)

        def number(span: slice) -> Ints:
            numbering.fill(span, np.arange(corners), self.cells[span], self.hanging[span])
            searched = self.cells[span if len(foreign) else slice(0)]
            return corners * span.start + np.flatnonzero(searched >= self.owned_count)

        # Of all that the ghosts own, keep the nodes that are used here.
        places = np.concatenate([np.empty(0, np.int64), *map_threads(number, spans(len(forest)))])
        used, renumbered = np.unique(flat[places], return_inverse=True)
        flat[places] = self.owned_count + renumbered
        self._foreign: Ints = foreign[used - self.owned_count]
        self._foreign_owners = owners_of_indices(self._offsets, self._foreign)
        self._borrowers, (lent,) = comm.route(self._foreign_owners, self._foreign)
        self._lent: Ints = lent - first
        self.sharers = self._find_sharers()

    def __len__(self) -> int:
        """The number of local nodes."""
        return self.owned_count + len(self._foreign)

    def __repr__(self) -> str:
        return f"<{len(self):,} of {self.global_count:,} independent nodes>"

    @functools.cached_property
    def global_indices(self) -> Ints:
        rank = self._forest.comm.rank
        return np.concatenate([np.arange(self._offsets[rank], self._offsets[rank + 1]), self._foreign])

    @property
    def owners(self) -> Ints:
        return np.concatenate([np.full(self.owned_count, self._forest.comm.rank), self._foreign_owners])

    @property
    def is_hanging(self) -> Bools:
        """Shape (cells, corners): whether each hangs."""
        return np.unpackbits(self.hanging[:, None], axis=1, count=self.cells.shape[1], bitorder="little") > 0

    @functools.cached_property
    def edge_hanging(self) -> HangingNodes:
        """Those that depend on two nodes. In 2D all do."""
        return self._hanging_between(1)

    @functools.cached_property
    def face_hanging(self) -> HangingNodes:
        """Those that depend on four nodes."""
        return self._hanging_between(2)

    def global_cells(self) -> Array:
        """`cells` in global numbers, in the narrower type where that holds them."""
        if len(self) == self.owned_count and self._offsets[self._forest.comm.rank] == 0 and self.global_count < 2**31:
            return self.cells
        return self.global_indices.astype(np.int32 if self.global_count < 2**31 else np.int64)[self.cells]

    def points(self) -> Floats:
        """Where each local node lies, shape (nodes, 3). For a periodic node, one of its images."""
        forest, points = self._forest, np.empty((len(self), 3))
        corners, hanging = corner_offsets(forest.dimension).astype(float), self.is_hanging
        for span in spans(len(forest)):
            cells, own, hangs = forest.leaves[span], self.cells[span], hanging[span]
            points[own[~hangs]] = forest.points(cells, corners)[~hangs]
            # A node that only hanging corners use here belongs to another rank.
            remote = hangs & (own >= self.owned_count)
            some = remote.any(axis=1)
            points[own[remote]] = forest.points(cells[some].parents(forest.dimension), corners)[remote[some]]
        return points

    def interpolate(self, values: ArrayLike) -> Array:
        """From a value or row for each local node, those at every corner of every cell."""
        values = self._checked(values)
        at_corners = values[self.cells].astype(np.result_type(values, 0.5), copy=False)
        for cells, corners, depends in (self.edge_hanging, self.face_hanging):
            at_corners[cells, corners] = values[depends].mean(axis=1)
        return at_corners

    def assemble(self, at_corners: ArrayLike) -> Array:
        """Collective. The transpose of `interpolate`, summed over all ranks."""
        with self._forest.comm.together():
            at_corners, is_free = np.asarray(at_corners), ~self.is_hanging
            if at_corners.shape[:2] != self.cells.shape:
                raise UsageError(f"give a value or row for each corner of each cell, shape {self.cells.shape}")
            sums = np.zeros((len(self), *at_corners.shape[2:]), np.result_type(at_corners, 0.5))
            np.add.at(sums, self.cells[is_free], at_corners[is_free])
            for cells, corners, depends in (self.edge_hanging, self.face_hanging):
                np.add.at(sums, depends, at_corners[cells, corners, None] / depends.shape[1])
            return self.sum(sums)

    def sum(self, values: ArrayLike) -> Array:
        """Collective. Each local node's values added up over its sharers, who all get the very same bits."""
        with self._forest.comm.together():
            sums = self._checked(values).copy()
            _, (arrived,) = self._forest.comm.route(self._foreign_owners, sums[self.owned_count :])
            np.add.at(sums, self._lent, arrived)
            return self.broadcast(sums)

    def broadcast(self, values: ArrayLike) -> Array:
        """Collective. Each local node's value on its owner."""
        with self._forest.comm.together():
            values = self._checked(values)
            _, (arrived,) = self._forest.comm.route(self._borrowers, values[self._lent])
            return np.concatenate([values[: self.owned_count], arrived])

    def _checked(self, values: ArrayLike) -> Array:
        values = np.asarray(values)
        if values.shape[:1] != (len(self),):
            raise UsageError(f"give a value or row for each of this rank's {len(self):,} nodes")
        return values

    def _hanging_between(self, axes: int) -> HangingNodes:
        """A hanging corner lies midway between the parent's corners that it and the cell's own corner span."""
        cells, corners = np.nonzero(self.is_hanging)
        own = CellView(self._forest, self._forest.leaves).child_ranks[cells]
        chosen = np.bitwise_count(corners ^ own) == axes
        cells, corners, own = cells[chosen], corners[chosen], own[chosen]
        lowest = (corners ^ own) & -(corners ^ own)
        spanned = np.stack([own, corners, own ^ lowest, corners ^ lowest][: 2**axes], axis=1)
        return HangingNodes(cells, corners, self.cells[cells[:, None], np.sort(spanned, axis=1)])

    def _find_sharers(self) -> dict[int, Ints]:
        """For each other rank, the local nodes that it has too, by global number. Owners tell their borrowers."""
        comm = self._forest.comm
        lending = rows.unique(np.stack([self._lent + self._offsets[comm.rank], self._borrowers], axis=1))
        told = [np.empty((0, 3), np.int64)]
        for gap in range(1, comm.size):
            pairs = np.flatnonzero(lending[gap:, 0] == lending[:-gap, 0])
            if len(pairs) == 0:
                break
            for listener, subject in ((pairs, pairs + gap), (pairs + gap, pairs)):
                told.append(np.column_stack([lending[listener, 1], lending[subject, ::-1]]))
        news = np.concatenate(told)
        _, (heard,) = comm.route(news[:, 0], news[:, 1:])
        borrowed = np.stack([self._foreign_owners, self._foreign], axis=1)
        ranks, numbers = rows.unique(np.concatenate([lending[:, ::-1], borrowed, heard])).T
        own = numbers - self._offsets[comm.rank]
        is_own = (own >= 0) & (own < self.owned_count)
        local = np.where(is_own, own, self.owned_count + np.searchsorted(self._foreign, numbers))
        return {rank: local[ranks == rank] for rank in np.unique(ranks).tolist()}

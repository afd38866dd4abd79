"""Ghost layers: copies of the other ranks' leaves that lie near this rank's.

A rank finds its *mirrors*, the leaves that are others' ghosts, without asking anyone: it searches for contacts with
the largest cells that fit in each other rank's range. The forest need not be balanced.
"""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from octmesh.base.arrays import Array, Ints, offsets_from_counts, unrolled
from octmesh.base.errors import UsageError
from octmesh.forest.forest import Forest
from octmesh.forest.neighbours.contacts import contacts_of, target_hierarchy
from octmesh.forest.view import CellView
from octmesh.keys import rows
from octmesh.keys.cells import Cells, Leaves
from octmesh.parallel.communicator import joined
from octmesh.parallel.markers import owner_ranges, owners_of_indices


class Exchange:
    """Ghosts' values that are on their way."""

    def __init__(self, finish: Callable[[], None], values: Array) -> None:
        self._finish = finish
        self._values = values

    def wait(self) -> Array:
        """A value or row for each ghost. It waits only for the ranks that this one has ghosts or mirrors with."""
        self._finish()
        return self._values


class Ghosts(CellView):
    """The ghosts of one rank, by ascending `global_indices`, and so by their `owners`.

    `mirrors[rank]` lists this rank's cells that are ghosts there.
    """

    def __init__(self, forest: Forest, shared: Ints) -> None:
        """Collective. `shared` has ascending rows (rank, local index of a mirror for it)."""
        self.mirrors = {rank: shared[span, 1] for rank, span in _runs(shared[:, 0]).items()}
        cells = forest.leaves[shared[:, 1]]
        parts = (
            forest.first_index + shared[:, 1],
            forest.coarse.tree_table.places[cells.trees],
            cells.keys,
            cells.levels,
        )
        self.owners, (self.global_indices, places, *arrived) = forest.comm.route(shared[:, 0], *parts)
        self._senders = _runs(self.owners)
        super().__init__(forest, Cells(forest.coarse.indices_at(places), *arrived))

    def __repr__(self) -> str:
        return f"<{len(self):,} ghosts from {len(self._senders)} ranks>"

    def exchange(self, values: ArrayLike) -> Array:
        """Collective. From a value or row for each of this rank's cells, those of its ghosts."""
        with self.forest.comm.together():
            values = self._checked(values)
            outgoing = {rank: (values[cells],) for rank, cells in self.mirrors.items()}
            arrived = self.forest.comm.exchange(outgoing, self._senders)
            for rank, (theirs,) in arrived.items():
                if theirs.shape[1:] != values.shape[1:]:
                    raise UsageError(
                        f"rank {rank} gave rows of shape {theirs.shape[1:]} and rank {self.forest.comm.rank} "
                        f"{values.shape[1:]}; give the same on all"
                    )
            return joined(arrived, [values])[0]

    def start_exchange(self, values: ArrayLike) -> Exchange:
        """Start the same without waiting, and with messages between neighbours alone. `values` may change at once.

        All ranks start their exchanges in the same order, and may wait for them in any.
        """
        values = self._checked(values)
        if values.dtype.hasobject:
            raise UsageError("start_exchange sends numbers; for other objects, call exchange")
        arriving = np.empty((len(self), *values.shape[1:]), values.dtype)
        incoming = {rank: arriving[span] for rank, span in self._senders.items()}
        outgoing = {rank: values.take(cells, axis=0) for rank, cells in self.mirrors.items()}
        return Exchange(self.forest.comm.start_exchange(outgoing, incoming), arriving)

    def after_leaves(self, indices: Array) -> Cells:
        """Cells by their indices among this rank's leaves followed by the ghosts."""
        if len(self) == 0:
            return self.forest.leaves[indices]
        is_ghost = indices >= len(self.forest)
        own, ghosts = self.forest.leaves[indices[~is_ghost]], self.listed[indices[is_ghost] - len(self.forest)]
        order = np.where(is_ghost, len(own) + np.cumsum(is_ghost), np.cumsum(~is_ghost)) - 1
        return Cells.concatenate([own, ghosts])[order]

    def _checked(self, given: ArrayLike) -> Array:
        values = np.asarray(given)
        if values.shape[:1] != (len(self.forest),):
            raise UsageError(f"give a value or row for each of this rank's {len(self.forest):,} cells")
        return values


def ghost_layer(forest: Forest, adjacency: str, width: int = 1) -> Ghosts:
    """Collective. The leaves of other ranks within `width` steps, each across a face, edge or corner."""
    if adjacency != "face":
        forest.coarse.require_corner_links(f"a layer of {adjacency} ghosts")
    if width > 1:
        forest.coarse.require_whole("a ghost layer wider than one cell")
    if forest.comm.size == 1:
        return Ghosts(forest, np.empty((0, 2), np.int64))
    shared = _touching(forest, *_foreign_ranges(forest), adjacency)
    first = Ghosts(forest, shared)
    if forest.comm.total(len(forest.holes)):  # A leaf may touch another rank's range only where that has holes.
        first = Ghosts(forest, shared := _touching(forest, first.listed, first.owners, adjacency))
    frontier = shared
    for _ in range(width - 1):
        reached = _step_on(forest, first, frontier, adjacency)
        frontier = reached[rows.count_below(shared, reached) == rows.count_below(shared, reached, inclusive=True)]
        shared = rows.unique(np.concatenate([shared, frontier]))
        if not forest.comm.total(len(frontier)):
            break
    return first if width == 1 else Ghosts(forest, shared)


def with_ghosts(ghosts: Ghosts) -> tuple[Leaves, int]:
    """A rank's leaves and its ghosts in one order, and how many ghosts come first."""
    forest, local = ghosts.forest, ghosts.forest.leaves
    if len(ghosts) == 0:
        return local, 0
    before, cells = int(np.searchsorted(ghosts.owners, forest.comm.rank)), ghosts.listed
    offsets = local.tree_offsets + Leaves.from_sorted(cells[:], forest.coarse.tree_count).tree_offsets
    keys = np.concatenate([cells.keys[:before], local.keys, cells.keys[before:]])
    return Leaves(offsets, keys, np.concatenate([cells.levels[:before], local.levels, cells.levels[before:]])), before


def _runs(ranks: Ints) -> dict[int, slice]:
    """Where each rank lies in an ascending list of them."""
    counts = np.bincount(ranks).tolist()
    stops = itertools.accumulate(counts)
    return {rank: slice(stop - counts[rank], stop) for rank, stop in enumerate(stops) if counts[rank]}


def _foreign_ranges(forest: Forest) -> tuple[Cells, Ints]:
    """The largest cells that lie within one other rank's range, in order, and those ranks."""
    cells, foreign, ranks = Cells.roots(forest.coarse.tree_count), [Cells.empty()], [np.empty(0, np.int64)]
    while len(cells):
        first, last = owner_ranges(forest.markers, cells, forest.dimension)
        is_foreign, divided = (first == last) & (first != forest.comm.rank), cells[first != last]
        foreign.append(cells[is_foreign])
        ranks.append(first[is_foreign])
        cells = divided.children(forest.dimension)
    cells = Cells.concatenate(foreign)
    order = cells.order()
    return cells[order], np.concatenate(ranks)[order]


def _touching(forest: Forest, cells: Cells | Leaves, labels: Ints, adjacency: str) -> Ints:
    """The set of rows (label, leaf) for the leaves that touch any of some sorted cells."""
    targets = target_hierarchy(forest, Leaves.from_sorted(cells[:], forest.coarse.tree_count))
    contacts = contacts_of(forest, targets, adjacency)
    pairs = np.stack([labels[contacts.targets], contacts.leaves], axis=1)
    # Most repeats follow each other, and are cheaper to drop than to sort.
    return rows.unique(pairs[(np.diff(pairs[:, 0], prepend=-1) | np.diff(pairs[:, 1], prepend=-1)) != 0])


def _step_on(forest: Forest, first: Ghosts, frontier: Ints, adjacency: str) -> Ints:
    """From each rank's rows (rank that they are for, leaf), such rows for the leaves that touch those."""
    comm = forest.comm
    named = np.stack([forest.first_index + frontier[:, 1], frontier[:, 0]], axis=1)
    outgoing = {rank: (named[np.isin(frontier[:, 1], cells)],) for rank, cells in first.mirrors.items()}
    (named,) = joined(comm.exchange(outgoing | {comm.rank: (named,)}), [named])
    named = rows.unique(named[named[:, 1] != comm.rank])
    indices, counts = np.unique(named[:, 0], return_counts=True)
    owners = owners_of_indices(forest.rank_offsets, indices)
    parts = [
        first.listed[np.searchsorted(first.global_indices, indices[owners < comm.rank])],
        forest.leaves[indices[owners == comm.rank] - forest.first_index],
        first.listed[np.searchsorted(first.global_indices, indices[owners > comm.rank])],
    ]
    targets, leaves = _touching(forest, Cells.concatenate(parts), np.arange(len(indices)), adjacency).T
    # A target stands for every rank that it was named for.
    offsets = offsets_from_counts(counts)
    which, entries = unrolled(offsets[targets], offsets[targets + 1])
    return rows.unique(np.stack([named[entries, 1], leaves[which]], axis=1))

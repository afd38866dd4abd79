"""The one forest type.

- `leaves` are this rank's cells, in curve order. Ranks own consecutive ranges of the curve.
- `holes` are the cells that were dropped from that range. Leaves and holes together tile it.
- Keys are along the coarse mesh's curve, and leaves and holes have the same number of words on every rank.
- A forest never changes: algorithms return a new one.
"""

import functools
from dataclasses import dataclass

import numpy as np

from octmesh.base.arrays import Floats, Ints, Keys, offsets_from_counts
from octmesh.coarse.mesh import CoarseMesh
from octmesh.keys.cells import Cells, Leaves
from octmesh.keys.geometry import points_in_cells
from octmesh.keys.layout import resize, word_count
from octmesh.parallel.communicator import SERIAL, Communicator
from octmesh.parallel.markers import markers_from_firsts, owners_of, widened
from octmesh.parallel.threads import map_threads, spans


@dataclass(frozen=True, eq=False)
class Forest:
    coarse: CoarseMesh
    leaves: Leaves
    holes: Leaves
    comm: Communicator
    # Rank r has the cells with global numbers from rank_offsets[r] up to rank_offsets[r + 1].
    rank_offsets: Ints
    markers: Ints

    @staticmethod
    def from_leaves(
        coarse: CoarseMesh,
        leaves: Leaves,
        holes: Leaves | None = None,
        comm: Communicator = SERIAL,
    ) -> "Forest":
        """Collective. Each rank but the first with leaves starts at its first leaf, and holes move to suit."""
        holes = Leaves.empty(coarse.tree_count) if holes is None else holes
        hole_words = word_count(int(holes.levels.max(initial=0)), coarse.dimension)
        own = (len(leaves), len(holes), max(leaves.keys.shape[1], hole_words), leaves[:1].to_rows())
        counts, hole_counts, widths, firsts = zip(*comm.allgather(own), strict=True)
        leaves, holes = (Leaves(c.tree_offsets, resize(c.keys, max(widths)), c.levels) for c in (leaves, holes))
        markers = widened(markers_from_firsts(list(firsts), coarse.tree_count), 1 + max(widths))
        if comm.size > 1 and any(hole_counts):
            cells = holes[:]
            _, arrived = comm.route(owners_of(markers, cells.to_rows()), cells.trees, cells.keys, cells.levels)
            holes = Leaves.from_sorted(Cells(*arrived), coarse.tree_count)
        return Forest(coarse, leaves, holes, comm, offsets_from_counts(counts), markers)

    def with_leaves(self, leaves: Leaves, holes: Leaves | None = None) -> "Forest":
        """Collective."""
        return Forest.from_leaves(self.coarse, leaves, self.holes if holes is None else holes, self.comm)

    def __len__(self) -> int:
        """The number of leaves on this rank."""
        return len(self.leaves)

    @property
    def dimension(self) -> int:
        return self.coarse.dimension

    @property
    def global_count(self) -> int:
        return int(self.rank_offsets[-1])

    @property
    def first_index(self) -> int:
        """The global number of this rank's first leaf."""
        return int(self.rank_offsets[self.comm.rank])

    @functools.cached_property
    def cells_per_level(self) -> list[int]:
        """Collective the first time. The leaves of all ranks at each level from 0 to the finest."""
        levels = self.leaves.levels
        size = max(self.comm.allgather(int(levels.max(initial=0)))) + 1
        counts = map_threads(lambda span: np.bincount(levels[span], minlength=size), spans(len(levels)))
        return self.comm.total(sum(counts, np.zeros(size, np.int64))).tolist()

    def morton_keys(self, cells: Cells | Leaves) -> Keys:
        if self.coarse.curve.is_morton:
            return cells.keys
        keys = np.empty_like(cells.keys)
        map_threads(lambda span: np.copyto(keys[span], self.coarse.in_morton(cells[span]).keys), spans(len(keys)))
        return keys

    def points(self, cells: Cells, local: Floats) -> Floats:
        """Points given in the unit cubes of some cells, placed in space: shape (cells, points, 3)."""
        cells = self.coarse.in_morton(cells)
        reference = points_in_cells(cells.keys, cells.levels, local).reshape(-1, self.dimension)
        placed = self.coarse.place(np.repeat(cells.trees, len(local)), reference)
        return placed.reshape(len(cells), len(local), 3)

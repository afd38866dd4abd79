"""The one forest type.

- `leaves` are this rank's cells, in curve order. Ranks own consecutive ranges of the curve.
- `holes` are the cells that were dropped from that range. Leaves and holes together tile it.
- Keys are along `curve`, and leaves and holes have the same number of words on every rank.
- A forest never changes: algorithms return a new one.
"""

import functools
from dataclasses import dataclass

import numpy as np

from octmesh.base.arrays import Array, Floats, Ints, offsets_from_counts
from octmesh.coarse.mesh import CoarseMesh
from octmesh.keys.cells import Cells, Leaves
from octmesh.keys.curves import Curve, morton
from octmesh.keys.geometry import points_in_cells
from octmesh.parallel.communicator import SERIAL, Communicator
from octmesh.parallel.threads import map_threads, spans


@dataclass(frozen=True, eq=False)
class Forest:
    coarse: CoarseMesh
    leaves: Leaves
    holes: Leaves
    curve: Curve
    comm: Communicator
    # Rank r has the cells with global numbers from rank_offsets[r] up to rank_offsets[r + 1].
    rank_offsets: Ints

    @staticmethod
    def from_leaves(
        coarse: CoarseMesh,
        leaves: Leaves,
        holes: Leaves | None = None,
        curve: Curve | None = None,
        comm: Communicator = SERIAL,
    ) -> "Forest":
        """Collective."""
        if holes is None:
            holes = Leaves.empty(coarse.tree_count, leaves.keys.shape[1])
        offsets = offsets_from_counts(comm.allgather(len(leaves)))
        return Forest(coarse, leaves, holes, curve or morton(coarse.dimension), comm, offsets)

    def __len__(self) -> int:
        """The number of leaves on this rank."""
        return len(self.leaves)

    @property
    def dimension(self) -> int:
        return self.coarse.dimension

    @property
    def global_count(self) -> int:
        return int(self.rank_offsets[-1])

    @functools.cached_property
    def cells_per_level(self) -> list[int]:
        """Collective the first time. The leaves of all ranks at each level from 0 to the finest."""
        levels = self.leaves.levels
        size = max(self.comm.allgather(int(levels.max(initial=0)))) + 1
        counts = map_threads(lambda span: np.bincount(levels[span], minlength=size), spans(len(levels)))
        return np.sum(self.comm.allgather(sum(counts, np.zeros(size, np.int64))), axis=0).tolist()

    def in_morton(self, cells: Cells) -> Cells:
        """The same cells with Morton keys, from which positions and neighbours follow."""
        if self.curve.is_morton:
            return cells
        states = self.coarse.trees.start_states[cells.trees]
        return Cells(cells.trees, self.curve.to_morton(cells.keys, cells.levels, states), cells.levels)

    def along_curve(self, cells: Cells) -> Cells:
        """The reverse of `in_morton`."""
        if self.curve.is_morton:
            return cells
        states = self.coarse.trees.start_states[cells.trees]
        return Cells(cells.trees, self.curve.from_morton(cells.keys, cells.levels, states), cells.levels)

    def points(self, which: slice | Array, local: Floats) -> Floats:
        """Points given in the unit cubes of some leaves, placed in space: shape (leaves, points, 3)."""
        cells = self.in_morton(self.leaves[which])
        reference = points_in_cells(cells.keys, cells.levels, local).reshape(-1, self.dimension)
        placed = self.coarse.place(np.repeat(cells.trees, len(local)), reference)
        return placed.reshape(len(cells), len(local), 3)

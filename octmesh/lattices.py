"""The leaves of one level as a lattice, for lattice-Boltzmann solvers: as dense arrays, and as a table of neighbours.

A *site* is the centre of a cube of that level, and a *node* is a site in the fluid that is a leaf's. Dense arrays cover
the box round the level's leaves, with one more site on each side where the domain has one.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from octmesh.base.arrays import Array, Floats, Int32s, Ints
from octmesh.base.caching import cached_property
from octmesh.base.choices import one_of
from octmesh.base.errors import UsageError
from octmesh.base.system.memory import require_memory
from octmesh.forest.fields.tables import Table
from octmesh.forest.search import locate
from octmesh.immersed.kinds import SOLID
from octmesh.immersed.links import LATTICE_VELOCITIES
from octmesh.immersed.walls import Walls
from octmesh.keys.geometry import EDGE_LENGTHS
from octmesh.mesh_data import MeshData
from octmesh.parallel.threads import map_threads, spans

_SPAN = 2**16


class Lattice:
    """`cells` has each node's leaf, in ascending order, and `indices` has its place in the dense arrays."""

    # What stands in place of a node's number.
    WALL, COARSER, FINER, OUTSIDE = -1, -2, -3, -4

    def __init__(
        self, mesh: MeshData, level: int | None = None, velocities: int | None = None, *, walls: Walls | None = None
    ) -> None:
        """By default take the finest level, and D3Q19 or D2Q9. Several levels may share one `mesh.walls()`."""
        forest, coarse = mesh.forest, mesh.forest.coarse
        mesh.require_unfitted("a lattice")
        if forest.comm.size > 1 or not coarse.is_cartesian:
            raise UsageError("a lattice needs a brick of trees, and the whole mesh in one process")
        counts = forest.cells_per_level
        levels = [level for level, count in enumerate(counts) if count]
        self.level = levels[-1] if level is None else int(one_of("level", str(level), list(map(str, levels))))
        known = ["9"] if forest.dimension == 2 else ["19", "27"]
        self._searched = max(19, int(one_of("number of velocities", str(velocities or known[0]), known)))
        self._mesh, self._walls = mesh, walls or (mesh.walls() if mesh.surface else None)
        self._axes = np.ptp(coarse.bounds, axis=0) > 0
        steps = LATTICE_VELOCITIES[: self._searched]
        self.velocities: Ints = steps[~steps[:, ~self._axes].any(axis=1)][:, self._axes]
        self.spacing: Floats = coarse.grid_scale * EDGE_LENGTHS[self.level]

        leaves = np.flatnonzero(forest.leaves.levels == self.level)
        low, high = coarse.bounds[:, self._axes]
        places = ((forest.centres(forest.leaves[leaves])[:, self._axes] - low) // self.spacing).astype(np.int64)
        self._whole = np.rint((high - low) / self.spacing).astype(np.int64)
        self._first = np.maximum(places.min(axis=0) - 1, 0)
        self.shape: tuple[int, ...] = tuple((np.minimum(places.max(axis=0) + 2, self._whole) - self._first).tolist())
        self.origin: Floats = low + (self._first + 0.5) * self.spacing
        is_node = self._walls.fluid_centres(leaves) if self._walls else np.ones(len(leaves), np.bool_)
        self.cells: Ints = leaves[is_node]
        self.indices: Ints = places[is_node] - self._first

    def __len__(self) -> int:
        return len(self.cells)

    def __repr__(self) -> str:
        return f"<Lattice of {len(self):,} nodes at level {self.level}, in {' x '.join(map(str, self.shape))} sites>"

    @cached_property
    def mask(self) -> Int32s:
        """For each site: its node's number, or `WALL` in the solid, or `COARSER` or `FINER` in other leaves."""
        require_memory(4 * int(np.prod(self.shape, dtype=float)), "a dense lattice", "use its table of neighbours")
        mask = np.empty(self.shape, np.int32)

        def fill(span: slice) -> None:
            mask.reshape(-1)[span] = self._at(np.column_stack(np.unravel_index(np.r_[span], self.shape)))

        map_threads(fill, spans(mask.size, _SPAN))
        return mask

    @cached_property
    def links(self) -> Table:
        """The steps that meet the wall, with the columns "node", "direction", "fraction" and "patch"."""
        if not self._walls:
            kinds = {"node": np.int64, "direction": np.uint8, "fraction": np.float64, "patch": np.int32}
            return {name: np.empty(0, kind) for name, kind in kinds.items()}
        table = self._walls.links(self.cells, self._searched)
        columns = {name: table[name] for name in ("direction", "fraction", "patch")}
        return {"node": np.searchsorted(self.cells, table["cell"])} | columns

    @cached_property
    def neighbours(self) -> Int32s:
        """For each node and velocity, what the step reaches. It is `WALL` for a link, and `OUTSIDE` beyond a side."""
        require_memory(4 * len(self) * len(self.velocities), "a table of neighbours", "use a coarser level")
        table = np.empty((len(self), len(self.velocities)), np.int32)
        # It is far quicker to look a site up than to search for it.
        mask = self.mask if np.prod(self.shape, dtype=float) < table.size else None

        def fill(span: slice) -> None:
            for column, step in zip(table[span].T, self.velocities, strict=True):
                sites = self.indices[span] + step
                is_known = ((sites >= 0) & (sites < self.shape)).all(axis=1) & (mask is not None)
                column[~is_known] = self._at(sites[~is_known])
                if mask is not None:
                    column[is_known] = mask[tuple(sites[is_known].T)]

        map_threads(fill, spans(len(self), _SPAN))
        table[self.links["node"], self.links["direction"]] = self.WALL
        return table

    def dense(self, values: str | ArrayLike, fill: float = 0) -> Array:
        """Spread a field, or a row for each leaf, over the sites. Those that are no nodes get `fill`."""
        fields = self._mesh.fields
        values = fields[one_of("field", values, fields)] if isinstance(values, str) else np.asarray(values)
        if values.shape[:1] != (len(self._mesh.forest),):
            raise UsageError(f"give a field's name, or a value or row for each of the {len(self._mesh.forest):,} cells")
        spread = np.full(self.mask.shape + values.shape[1:], fill, np.result_type(values, fill))
        spread[tuple(self.indices.T)] = values[self.cells]
        return spread

    @cached_property
    def _of_leaves(self) -> Int32s:
        """What a site in each leaf is, and last what one in none is."""
        levels = self._mesh.forest.leaves.levels
        codes = np.select([levels < self.level, levels > self.level], [self.COARSER, self.FINER], self.WALL)
        if self._walls:
            codes[self._walls.kinds == SOLID] = self.WALL
        codes[self.cells] = np.arange(len(self))
        return np.r_[codes, self.WALL].astype(np.int32)

    def _at(self, sites: Ints) -> Int32s:
        forest = self._mesh.forest
        points = np.tile(forest.coarse.bounds[0], (len(sites), 1))
        points[:, self._axes] = self.origin + sites * self.spacing
        wraps = np.array([axis in getattr(forest.coarse, "periodic", "") for axis in "xyz"])[self._axes]
        is_outside = (((sites < -self._first) | (sites >= self._whole - self._first)) & ~wraps).any(axis=1)
        return np.where(is_outside, np.int32(self.OUTSIDE), self._of_leaves[locate(forest, points).cells])


def lattices(mesh: MeshData, velocities: int | None = None) -> Iterator[Lattice]:
    """Yield that of each level that has leaves, from the coarsest on."""
    walls = None
    for level in np.flatnonzero(mesh.forest.cells_per_level).tolist():
        lattice = Lattice(mesh, level, velocities, walls=walls)
        walls = lattice._walls
        yield lattice

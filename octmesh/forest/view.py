"""What users can ask of any list of a forest's cells: a mesh's own, its ghosts, or those in a callback."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from octmesh.base.arrays import Array, Bools, Floats, Ints, Keys, Levels
from octmesh.base.caching import cached_property
from octmesh.base.errors import UsageError
from octmesh.coarse.mesh import MAP_DATA
from octmesh.coarse.volumes import scaled_volumes
from octmesh.forest.forest import Forest
from octmesh.keys.cells import Cells, Leaves
from octmesh.keys.family import last_digits
from octmesh.keys.geometry import edge_length

Selection: TypeAlias = slice | ArrayLike | None


class CellView:
    """Methods take `cells`, a slice, indices or a mask, and default to all of them. Arrays are read-only."""

    def __init__(self, forest: Forest, cells: Cells | Leaves) -> None:
        self.forest = forest
        self.listed = cells

    def __len__(self) -> int:
        return len(self.listed)

    @property
    def dimension(self) -> int:
        return self.forest.dimension

    @property
    def keys(self) -> Keys:
        """Shape (cells, words)."""
        return _read_only(self.listed.keys)

    @property
    def levels(self) -> Levels:
        return _read_only(self.listed.levels)

    @property
    def tree_ids(self) -> Ints:
        """The tree that each cell lies in."""
        return self.forest.coarse.tree_table.ids[self.listed[:].trees]

    @property
    def shapes(self) -> Array:
        """Each cell's, as an index into `octmesh.coarse.SHAPES`."""
        return self.forest.coarse.tree_table.shapes[self.listed[:].trees]

    @property
    def tree_data(self) -> dict[str, Array]:
        """The coarse mesh's, with a row for each cell."""
        trees = self.listed[:].trees
        return {name: values[trees] for name, values in self.forest.coarse.tree_data.items() if name != MAP_DATA}

    @property
    def child_ranks(self) -> Ints:
        """Each cell's place in its parent, in Morton order, and 0 for a root."""
        return last_digits(self.forest.morton_keys(self.listed), self.listed.levels, self.dimension)

    def centroids(self, cells: Selection = None) -> Floats:
        """Shape (cells, 3)."""
        return self.forest.centres(self.listed[self._selected(cells)])

    def vertices(self, cells: Selection = None) -> Floats:
        """Shape (cells, corners, 3). A cube's are in Z-order. A cell with fewer than others repeats its last."""
        return self.forest.corners(self.listed[self._selected(cells)])

    def edge_lengths(self, cells: Selection = None) -> Floats:
        """Shape (cells, dimension): the distance between opposite faces' centres, along each of the tree's axes."""
        if self.forest.coarse.is_cartesian:
            return edge_length(self.levels[self._selected(cells)])[:, None] * self.forest.coarse.grid_scale
        lower, upper = (self._points(cells, (1 + side * np.eye(self.dimension)) / 2) for side in (-1, 1))
        return np.linalg.norm(upper - lower, axis=2)

    def volumes(self, cells: Selection = None) -> Floats:
        """In 2D, areas. In a curved tree they are those of the curved cells."""
        if self.forest.coarse.is_cartesian:
            return self.edge_lengths(cells).prod(axis=1)
        chosen = self.listed[self._selected(cells)]
        return np.ldexp(scaled_volumes(self.forest.coarse, chosen), -self.dimension * chosen.levels.astype(np.int32))

    def _points(self, cells: Selection, local: Floats) -> Floats:
        return self.forest.points(self.listed[self._selected(cells)], local)

    def _selected(self, cells: Selection) -> slice | Array:
        if cells is None or isinstance(cells, slice):
            return cells or slice(None)
        which = np.atleast_1d(cells)
        if which.dtype.kind == "b" and which.shape == (len(self),):
            return which
        if which.shape == (0,):
            return which.astype(np.int64)
        if which.ndim == 1 and which.dtype.kind in "iu" and -len(self) <= int(which.min()) <= which.max() < len(self):
            return which.astype(np.int64)
        raise UsageError(f"cells must be a slice, indices below {len(self):,}, or a mask of that length")


class Batch(CellView):
    """The cells that a callback is asked about."""

    def __init__(self, forest: Forest, cells: Cells, fields: Callable[[], dict[str, Array]]) -> None:
        super().__init__(forest, cells)
        self._fields = fields

    @cached_property
    def fields(self) -> dict[str, Array]:
        return self._fields()


def checked_mask(flags: ArrayLike, count: int) -> Bools:
    mask = np.asarray(flags)
    if (mask.dtype != np.bool_ and mask.size) or mask.shape not in ((), (count,)):
        raise UsageError(f"flags must be a bool for each of {count:,} cells, not {mask.dtype} of shape {mask.shape}")
    return np.full(count, mask, np.bool_)


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view

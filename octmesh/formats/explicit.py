"""The explicit cells that viewers need: shared points, and each cell's corners in XDMF's order."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from octmesh.base.arrays import Array, offsets_from_counts
from octmesh.coarse.mesh import CoarseMesh
from octmesh.forest import vertices, welding
from octmesh.forest.forest import Forest
from octmesh.formats import xdmf
from octmesh.shapes.reference import CORNER_COUNTS, MIRRORED, types_of

POINTS, CELLS = "explicit/points", "explicit/cells"
Layout: TypeAlias = dict[str, tuple[tuple[int, ...], np.dtype[Any]]]
# write(dataset, first row, rows)
Write: TypeAlias = Callable[[str, int, Array], None]


def index_type(points: int) -> np.dtype[Any]:
    return np.dtype(np.int32 if points < 2**31 else np.int64)


def bytes_per_cell(coarse: CoarseMesh) -> int:
    """Of memory, while they are written."""
    return (vertices if coarse.has_corner_links else welding).BYTES_PER_CELL


class OfCubes:
    def __init__(self, forest: Forest, point_type: np.dtype[Any]) -> None:
        """Collective."""
        self._forest, self._vertices = forest, vertices.Vertices(forest)
        self.layout: Layout = {
            POINTS: ((self._vertices.count, 3), point_type),
            CELLS: ((forest.global_count, 2**forest.dimension), index_type(self._vertices.count)),
        }

    def write(self, span: slice, write: Write) -> None:
        cells = np.empty((span.stop - span.start, 2**self._forest.dimension), self.layout[CELLS][1])
        self._vertices.fill(span, xdmf.CORNER_ORDER[: cells.shape[1]], cells)
        write(CELLS, self._forest.first_index + span.start, cells)
        write(POINTS, self._vertices.first_of(span.start), self._vertices.points(span))


class OfAnyShapes:
    """With several shapes the cells are one list, in which each has its shape's code and then its corners."""

    def __init__(self, forest: Forest, point_type: np.dtype[Any]) -> None:
        """Collective."""
        coarse, comm, types = forest.coarse, forest.comm, types_of(forest.dimension)
        self._forest, self._welded, self._is_mixed = forest, welding.Welded(forest), len(coarse.shapes) > 1
        self._orders = np.zeros((len(types.shapes), self._welded.cells.shape[1]), np.int64)
        for order, shape, is_mirrored in zip(self._orders, types.shapes.tolist(), types.is_mirrored, strict=True):
            if shape in coarse.shapes:
                own = np.array(MIRRORED[shape]) if is_mirrored else np.arange(CORNER_COUNTS[shape])
                order[: len(own)] = own[xdmf.ORDERS[shape]]
        self._sizes = 1 + CORNER_COUNTS[coarse.trees.shapes]
        self._tree_starts = offsets_from_counts(self._sizes * np.diff(forest.leaves.tree_offsets))
        starts = offsets_from_counts(comm.allgather(int(self._tree_starts[-1])))
        self._tree_starts += starts[comm.rank]
        shape = (int(starts[-1]),) if self._is_mixed else (forest.global_count, self._orders.shape[1])
        self.layout: Layout = {POINTS: ((self._welded.count, 3), point_type), CELLS: (shape, self._welded.cells.dtype)}

    def write(self, span: slice, write: Write) -> None:
        forest, leaves = self._forest, self._forest.leaves[span]
        cells = np.take_along_axis(self._welded.cells[span], self._orders[forest.coarse.in_cubes(leaves)[1]], 1)
        if self._is_mixed:
            tree, cells = (
                leaves.trees[0],
                np.column_stack([xdmf.MIXED_CODES[forest.coarse.trees.shapes[leaves.trees]], cells]),
            )
            first = self._tree_starts[tree] + (span.start - forest.leaves.tree_offsets[tree]) * self._sizes[tree]
            write(CELLS, int(first), cells[np.arange(cells.shape[1]) < self._sizes[leaves.trees, None]])
        else:
            write(CELLS, forest.first_index + span.start, cells)
        if span.start == 0:
            write(POINTS, int(self._welded.offsets[forest.comm.rank]), self._welded.points)

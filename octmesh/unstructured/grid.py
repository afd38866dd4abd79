"""Another program's mesh, whether it is to be renumbered or to give trees. Cell types and node orders are meshio's.

Cells are numbered through all blocks in turn. A named set is a field of 0 and 1 whose name starts with SET, so that
whatever keeps fields keeps sets.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from octmesh.base.arrays import Array, Bytes, Ints, offsets_from_counts
from octmesh.base.caching import cached_property
from octmesh.shapes.catalogue import CellType, Shape, cell_type_named

SET = "set:"


class Block(NamedTuple):
    """Cells of one type."""

    type: str
    cells: Array  # [cell, node]. The corners come first.

    @property
    def cell_type(self) -> CellType:
        return cell_type_named(self.type, self.cells.shape[1])

    @property
    def shape(self) -> Shape:
        return self.cell_type.shape


class Bulk(NamedTuple):
    """The cells of the highest dimension. Tables are padded with −1."""

    numbers: Ints  # Among all cells.
    corners: Array  # [cell, corner]
    shapes: Bytes  # [cell]
    faces: Ints  # [shape, face, corner of that]

    def taken(self, which: Ints) -> "Bulk":
        return Bulk(self.numbers[which], self.corners.take(which, axis=0), self.shapes[which], self.faces)


@dataclass(eq=False, repr=False)
class Grid:
    points: Array
    blocks: list[Block]
    point_data: dict[str, Array] = field(default_factory=dict)
    cell_data: dict[str, Array] = field(default_factory=dict)
    # meshio's `field_data`, which has Gmsh's physical names, and its `gmsh_periodic`, whose rows end in pairs of nodes.
    names: dict[str, Any] = field(default_factory=dict)
    periodic: list[Any] = field(default_factory=list)
    # These two serve a coarse mesh: the file's number for each cell, and by name, faces as rows of four points, padded
    # with −1.
    element_numbers: Array | None = None
    boundaries: dict[str, Ints] = field(default_factory=dict)

    @property
    def cell_count(self) -> int:
        return sum(len(block.cells) for block in self.blocks)

    @property
    def offsets(self) -> Ints:
        return offsets_from_counts([len(block.cells) for block in self.blocks])

    @property
    def dimension(self) -> int:
        return max(block.shape.dimension for block in self.blocks)

    def numbered_blocks(self) -> Iterator[tuple[slice, Block]]:
        bounds = self.offsets.tolist()
        return zip(map(slice, bounds, bounds[1:]), self.blocks, strict=True)

    def by_type(self, cells: Ints) -> tuple[list[Block], Ints]:
        """Some ascending cells in one block for each type and size, and their numbers in that order."""
        groups: dict[tuple[str, int], list[tuple[Array, Ints]]] = {}
        shares = np.split(cells, np.searchsorted(cells, self.offsets[1:-1]))
        for (span, block), numbers in zip(self.numbered_blocks(), shares, strict=True):
            if len(numbers):
                rows = block.cells[:][numbers - span.start]
                groups.setdefault((block.type, rows.shape[1]), []).append((rows, numbers))
        blocks = [Block(name, np.concatenate([rows for rows, _ in members])) for (name, _), members in groups.items()]
        return blocks, np.concatenate([numbers for members in groups.values() for _, numbers in members])

    @cached_property
    def bulk(self) -> Bulk:
        dimension = self.dimension
        chosen = [(span, block) for span, block in self.numbered_blocks() if block.shape.dimension == dimension]
        shapes = list(dict.fromkeys(block.shape for _, block in chosen))
        faces = np.full((len(shapes), max(len(shape.faces) for shape in shapes), 4), -1)
        for table, shape in zip(faces, shapes, strict=True):
            for row, face in zip(table, shape.faces, strict=False):
                row[: len(face)] = face
        counts = [len(block.cells) for _, block in chosen]
        corners = np.full((sum(counts), max(shape.corners for shape in shapes)), -1, np.int32)
        for first, (_, block) in zip(offsets_from_counts(counts), chosen, strict=False):
            corners[first : first + len(block.cells), : block.shape.corners] = block.cells[:, : block.shape.corners]
        numbers = np.concatenate([np.arange(span.start, span.stop) for span, _ in chosen])
        by_block = np.array([shapes.index(block.shape) for _, block in chosen], np.uint8)
        return Bulk(numbers, corners, np.repeat(by_block, counts), faces)

    def in_space(self) -> Array:
        """The points as float64 with three coordinates."""
        points = np.ascontiguousarray(self.points[:], np.float64)
        return points if points.shape[1] == 3 else np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

"""An unstructured mesh. Cell types and the order of their nodes are meshio's.

Cells are numbered through all blocks in turn. A named set is a field of 0 and 1 whose name starts with SET, so that
whatever keeps fields keeps sets.
"""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from octmesh.base.arrays import Array, Bytes, Ints, offsets_from_counts
from octmesh.base.errors import OctmeshError

SET = "set:"
_TETRA = ((0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2))
_PYRAMID = ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4))
_WEDGE = ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5))
_HEXAHEDRON = ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7))
_SOLIDS = {"tetra": _TETRA, "pyramid": _PYRAMID, "wedge": _WEDGE, "hexahedron": _HEXAHEDRON}
_OTHERS = {"vertex": (0, 1), "line": (1, 2), "curve": (1, 2), "triangle": (2, 3), "quad": (2, 4), "polygon": (2, 0)}


class Kind(NamedTuple):
    dimension: int
    corners: int  # They are the first nodes.
    faces: tuple[tuple[int, ...], ...]  # Each goes round.


class Block(NamedTuple):
    type: str
    cells: Array  # [cell, node]

    @property
    def kind(self) -> Kind:
        name = self.type.lower().removeprefix("vtk_lagrange_").removeprefix("vtk_bezier_")
        name = re.sub(r"(?<=tetra)hedron|(?<=quad)rilateral|\d+$", "", name)
        if name in _SOLIDS:
            return Kind(3, max(map(max, _SOLIDS[name])) + 1, _SOLIDS[name])
        if name not in _OTHERS:
            raise OctmeshError(f"cells of type {self.type} cannot be used; export the mesh with standard cells")
        dimension, corners = _OTHERS[name][0], _OTHERS[name][1] or self.cells.shape[1]
        sides = (tuple((corner + step) % corners for step in range(dimension)) for corner in range(corners))
        return Kind(dimension, corners, tuple(sides) if dimension else ())


class Bulk(NamedTuple):
    """The cells of the highest dimension. Tables are padded with −1."""

    numbers: Ints  # Among all cells.
    corners: Array  # [cell, corner]
    kinds: Bytes  # [cell]
    faces: Ints  # [kind, face, corner of that]

    def taken(self, which: Ints) -> "Bulk":
        return Bulk(self.numbers[which], self.corners.take(which, axis=0), self.kinds[which], self.faces)


@dataclass(eq=False, repr=False)
class Grid:
    points: Array
    blocks: list[Block]
    point_data: dict[str, Array] = field(default_factory=dict)
    cell_data: dict[str, Array] = field(default_factory=dict)
    # meshio's `field_data`, which has Gmsh's physical names, and its `gmsh_periodic`, whose rows end in pairs of nodes.
    names: dict[str, Any] = field(default_factory=dict)
    periodic: list[Any] = field(default_factory=list)

    @property
    def offsets(self) -> Ints:
        return offsets_from_counts([len(block.cells) for block in self.blocks])

    @property
    def dimension(self) -> int:
        return max(block.kind.dimension for block in self.blocks)

    def numbered_blocks(self) -> Iterator[tuple[slice, Block]]:
        bounds = self.offsets.tolist()
        return zip(map(slice, bounds, bounds[1:]), self.blocks, strict=True)

    def by_type(self, cells: Ints) -> tuple[list[Block], Ints]:
        """Some ascending cells in one block for each type and size, and their numbers in that order."""
        groups: dict[tuple[str, int], list[tuple[Array, Ints]]] = {}
        shares = np.split(cells, np.searchsorted(cells, self.offsets[1:-1]))
        for (span, block), own in zip(self.numbered_blocks(), shares, strict=True):
            if len(own):
                rows = block.cells[:][own - span.start]
                groups.setdefault((block.type, rows.shape[1]), []).append((rows, own))
        blocks = [Block(name, np.concatenate([rows for rows, _ in found])) for (name, _), found in groups.items()]
        return blocks, np.concatenate([own for found in groups.values() for _, own in found])

    @functools.cached_property
    def bulk(self) -> Bulk:
        dimension = self.dimension
        chosen = [(span, block) for span, block in self.numbered_blocks() if block.kind.dimension == dimension]
        kinds = list(dict.fromkeys(block.kind for _, block in chosen))
        faces = np.full((len(kinds), max(len(kind.faces) for kind in kinds), 4), -1)
        for table, kind in zip(faces, kinds, strict=True):
            for row, face in zip(table, kind.faces, strict=False):
                row[: len(face)] = face
        counts = [len(block.cells) for _, block in chosen]
        corners = np.full((sum(counts), max(kind.corners for kind in kinds)), -1, np.int32)
        for first, (_, block) in zip(offsets_from_counts(counts), chosen, strict=False):
            corners[first : first + len(block.cells), : block.kind.corners] = block.cells[:, : block.kind.corners]
        numbers = np.concatenate([np.arange(span.start, span.stop) for span, _ in chosen])
        by_block = np.array([kinds.index(block.kind) for _, block in chosen], np.uint8)
        return Bulk(numbers, corners, np.repeat(by_block, counts), faces)

    def in_space(self) -> Array:
        """The points as float64 with three coordinates."""
        points = np.ascontiguousarray(self.points[:], np.float64)
        return points if points.shape[1] == 3 else np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

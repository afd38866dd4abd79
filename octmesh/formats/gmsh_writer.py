"""Writing binary MSH 4.1, a span of rows at a time.

The order stays ours: all nodes go on one entity, and each run of cells with equal tags is a block of its own.
"""

import itertools
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeAlias

import numpy as np

from octmesh.base.arrays import Array
from octmesh.formats.spill import in_spans
from octmesh.unstructured.grid import Block, Grid

TYPES = {"vertex": 15, "line": 1, "triangle": 2, "quad": 3, "tetra": 4, "hexahedron": 5, "wedge": 6, "pyramid": 7}
TAGS = ("gmsh:physical", "gmsh:geometrical")
# An entity: its dimension, and its geometrical and physical tags.
_Key: TypeAlias = tuple[int, int, int]


def write(path: Path, grid: Grid) -> None:
    groups = [(*np.ravel(value).tolist(), name) for name, value in grid.names.items() if np.size(value) == 2]
    runs, count = list(_runs(grid)), int(grid.offsets[-1])
    entities = _entities(dict.fromkeys(key for key, *_ in runs))
    with path.open("wb") as file:
        file.write(b"$MeshFormat\n4.1 1 8\n\1\0\0\0\n$EndMeshFormat\n")
        if groups:
            names = "".join(f"{int(dimension)} {int(tag)} {_quoted(name)}\n" for tag, dimension, name in groups)
            file.write(f"$PhysicalNames\n{len(groups)}\n{names}$EndPhysicalNames\n".encode())
        file.write(b"$Entities\n" + struct.pack("<4Q", *(sum(key[0] == n for key in entities) for n in range(4))))
        has_groups = any(physical for _, _, physical in entities)  # meshio needs a group on all entities, or on none.
        for (dimension, _, physical), tag in entities.items():
            file.write(struct.pack("<i", tag) + bytes(48 if dimension else 24))
            file.write(
                struct.pack(f"<Q{int(has_groups)}i", has_groups, *[physical] * has_groups) + bytes(8 * bool(dimension))
            )
        (dimension, *_), tag = list(entities.items())[-1]
        points = len(grid.points)
        file.write(b"\n$EndEntities\n$Nodes\n" + struct.pack("<4Q3iQ", 1, points, 1, points, dimension, tag, 0, points))
        for some in in_spans(range(1, points + 1)):
            file.write(np.arange(some.start, some.stop, dtype="<u8").data)
        for some in in_spans(grid.points):
            file.write(np.pad(some, ((0, 0), (0, 3 - some.shape[1]))).astype("<f8").tobytes())
        file.write(b"\n$EndNodes\n$Elements\n" + struct.pack("<4Q", len(runs), count, 1, count))
        for key, block, first, run in runs:
            file.write(struct.pack("<3iQ", key[0], entities[key], TYPES[block.type], len(run)))
            for some in in_spans(run):
                rows = np.column_stack([first + np.arange(some.start, some.stop), block.cells[some.start : some.stop]])
                file.write((rows + 1).astype("<u8").tobytes())
        file.write(b"\n$EndElements\n")
        for section, fields in (("NodeData", grid.point_data), ("ElementData", grid.cell_data)):
            for name, values in fields.items():
                if name not in TAGS:
                    width = int(np.prod(values.shape[1:]))
                    file.write(f"${section}\n1\n{_quoted(name)}\n1\n0\n3\n0\n{width}\n{len(values)}\n".encode())
                    _numbered(file, values, width)
                    file.write(f"\n$End{section}\n".encode())


def _runs(grid: Grid) -> Iterator[tuple[_Key, Block, int, range]]:
    """With each: its block, that block's first cell, and its rows there."""
    for span, block in grid.numbered_blocks():
        changes: list[tuple[int, list[int]]] = []
        last = np.full((1, 2), -(2**62))
        for some in in_spans(range(span.start, span.stop)):
            columns = (
                grid.cell_data[tag][some.start : some.stop] if tag in grid.cell_data else [0] * len(some)
                for tag in TAGS[::-1]
            )
            tags = np.column_stack(list(columns)).astype(np.int32)
            places = np.flatnonzero(np.diff(tags, axis=0, prepend=last).any(axis=1))
            changes += zip((places + some.start - span.start).tolist(), tags[places].tolist(), strict=True)
            last = tags[-1:]
        for (start, (entity, group)), stop in zip(
            changes, [*(start for start, _ in changes[1:]), len(block.cells)], strict=True
        ):
            yield (block.kind.dimension, max(entity or group, 1), group), block, span.start, range(start, stop)


def _entities(keys: Iterable[_Key]) -> dict[_Key, int]:
    """By dimension. Each keeps its geometrical tag, unless another physical group has taken that."""
    keys, tags, taken = sorted(keys), {}, set()
    fresh = itertools.count(max(0, *(geometrical for _, geometrical, _ in keys)) + 1)
    for key in keys:
        tags[key] = key[1] if key[:2] not in taken else next(fresh)
        taken.add(key[:2])
    return tags


def _quoted(name: str) -> str:
    return '"' + " ".join(name.replace('"', "'").splitlines()) + '"'


def _numbered(file: BinaryIO, values: Array, width: int) -> None:
    first = 1
    for some in in_spans(values):
        records, some = np.zeros(len(some), [("number", "<i4"), ("row", "<f8", (width,))]), some.reshape(len(some), -1)
        records["number"], records["row"][:, : some.shape[1]] = np.arange(first, first + len(some)), some
        file.write(records.tobytes())
        first += len(some)

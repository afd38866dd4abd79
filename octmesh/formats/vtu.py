"""Writing VTK's XML unstructured grid, a span of rows at a time, so that no array has to be in memory whole."""

import base64
import functools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO
from xml.sax.saxutils import quoteattr

import numpy as np

from octmesh.base.arrays import Array
from octmesh.formats.spill import in_spans
from octmesh.unstructured.grid import Grid

TYPES = {"vertex": 1, "line": 3, "triangle": 5, "polygon": 7, "quad": 9, "tetra": 10, "hexahedron": 12, "wedge": 13}
TYPES |= {"pyramid": 14, "line3": 21, "triangle6": 22, "quad8": 23, "tetra10": 24, "hexahedron20": 25, "quad9": 28}
TYPES |= {"hexahedron27": 29}
# meshio, like Gmsh, has a wedge's first triangle face inwards.
_WEDGE_ORDER = [0, 2, 1, 3, 5, 4]
_KINDS = {"i": "Int", "u": "UInt", "f": "Float"}


def write(path: Path, grid: Grid, *, as_text: bool) -> None:
    count, nodes = int(grid.offsets[-1]), sum(len(block.cells) * block.cells.shape[1] for block in grid.blocks)
    index_type = np.dtype(np.int32 if max(nodes, len(grid.points)) < 2**31 else np.int64)

    def ends() -> Iterator[Array]:
        before = 0
        for block in grid.blocks:
            for some in in_spans(range(1, len(block.cells) + 1)):
                yield before + block.cells.shape[1] * np.arange(some.start, some.stop)
            before += len(block.cells) * block.cells.shape[1]

    with path.open("wb") as file:
        array = functools.partial(_array, file, as_text)
        file.write(
            b'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
            b'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n<FieldData>\n'
        )
        for name, given in grid.names.items():
            if (values := np.atleast_1d(given)).dtype.kind in _KINDS:
                array(name, values.shape, values.dtype, [values])
        file.write(
            f'</FieldData>\n<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{count}">\n<Points>\n'.encode()
        )
        padded = (np.pad(some, ((0, 0), (0, 3 - some.shape[1]))) for some in in_spans(grid.points))
        array("Points", (len(grid.points), 3), grid.points.dtype, padded)
        file.write(b"</Points>\n<Cells>\n")
        cells = (
            some[:, _WEDGE_ORDER] if b.type == "wedge" else some for b in grid.blocks for some in in_spans(b.cells)
        )
        types = (np.full(len(some), TYPES[b.type]) for b in grid.blocks for some in in_spans(range(len(b.cells))))
        array("connectivity", (nodes,), index_type, cells)
        array("offsets", (count,), index_type, ends())
        array("types", (count,), np.dtype(np.uint8), types)
        file.write(b"</Cells>\n")
        for tag, fields in ((b"PointData", grid.point_data), (b"CellData", grid.cell_data)):
            file.write(b"<%s>\n" % tag)
            for name, values in fields.items():
                array(name, values.shape, values.dtype, in_spans(values))
            file.write(b"</%s>\n" % tag)
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _array(
    file: BinaryIO, as_text: bool, name: str, shape: tuple[int, ...], dtype: np.dtype[Any], pieces: Iterable[Array]
) -> None:
    stored, width = np.dtype(np.uint8 if dtype.kind == "b" else dtype).newbyteorder("<"), int(np.prod(shape[1:]))
    name = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in name)
    components = f' NumberOfTuples="{shape[0]}"' + f' NumberOfComponents="{width}"' * (len(shape) > 1)
    kind = f"{_KINDS[stored.kind]}{8 * stored.itemsize}"
    form = "ascii" if as_text else "binary"
    file.write(f'<DataArray type="{kind}" Name={quoteattr(name)}{components} format="{form}">'.encode())
    waiting = b"" if as_text else (shape[0] * width * stored.itemsize).to_bytes(8, "little")
    for piece in (piece.astype(stored, copy=False) for piece in pieces):
        if as_text:
            file.write(" ".join(map(repr, piece.ravel().tolist())).encode() + b"\n")
        else:
            waiting += piece.tobytes()
            whole = len(waiting) // 3 * 3
            file.write(base64.b64encode(waiting[:whole]))
            waiting = waiting[whole:]
    file.write(base64.b64encode(waiting) + b"</DataArray>\n")

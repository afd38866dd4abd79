"""Writing VTK's XML unstructured grid, a span of rows at a time, so that no array has to be in memory whole."""

import base64
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from octmesh.base.arrays import Array
from octmesh.base.text import printable
from octmesh.io.files.ownership import MARK
from octmesh.io.files.spill import in_spans
from octmesh.shapes.catalogue import MIRROR_ORDERS, PRISM, cell_type
from octmesh.unstructured.grid import Grid

_KINDS = {"i": "Int", "u": "UInt", "f": "Float"}


class Stream(NamedTuple):
    """An array that comes a piece at a time, once."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: Iterable[Array]

    @staticmethod
    def of(values: Any) -> "Stream":
        return Stream(values.shape, values.dtype, in_spans(values))


class Content(NamedTuple):
    """What an unstructured grid has. `ends` has where each cell's nodes stop in the `connectivity`."""

    points: Stream
    connectivity: Stream
    ends: Stream
    types: Stream
    point_data: dict[str, Stream]
    cell_data: dict[str, Stream]
    field_data: dict[str, Array]
    # If there are any: their lists of faces, and where each cell's list stops, or −1.
    polyhedra: tuple[Stream, ...] = ()


def content_of(grid: Grid) -> Content:
    count = grid.cell_count
    nodes = sum(len(block.cells) * block.cells.shape[1] for block in grid.blocks)
    index_type = np.dtype(np.int32 if max(nodes, len(grid.points)) < 2**31 else np.int64)

    def ends() -> Iterator[Array]:
        before = 0
        for block in grid.blocks:
            for some in in_spans(range(1, len(block.cells) + 1)):
                yield before + block.cells.shape[1] * np.arange(some.start, some.stop)
            before += len(block.cells) * block.cells.shape[1]

    padded = (np.pad(some, ((0, 0), (0, 3 - some.shape[1]))) for some in in_spans(grid.points))
    cells = (some for block in grid.blocks for some in in_spans(block.cells))
    types = (np.full(len(some), b.cell_type.vtk_code) for b in grid.blocks for some in in_spans(range(len(b.cells))))
    return Content(
        Stream((len(grid.points), 3), grid.points.dtype, padded),
        Stream((nodes,), index_type, cells),
        Stream((count,), index_type, ends()),
        Stream((count,), np.dtype(np.uint8), types),
        {name: Stream.of(values) for name, values in grid.point_data.items()},
        {name: Stream.of(values) for name, values in grid.cell_data.items()},
        {name: values for name, given in grid.names.items() if (values := np.atleast_1d(given)).dtype.kind in _KINDS},
    )


def turn_prisms_over(connectivity: Array, offsets: Array, types: Array) -> None:
    """In place, for VTK up to 9.6. `offsets` has where each cell's nodes start."""
    starts = offsets[np.flatnonzero(types == cell_type(PRISM, PRISM.corners).vtk_code), None]
    places = starts.astype(np.int64) + np.arange(PRISM.corners)
    connectivity[places] = connectivity[places[:, MIRROR_ORDERS[PRISM]]]


def write(path: Path, content: Content, *, as_text: bool) -> None:
    with path.open("wb") as file:

        def section(tag: str, arrays: dict[str, Stream]) -> None:
            file.write(f"<{tag}>\n".encode())
            for name, stream in arrays.items():
                _array(file, as_text, name, *stream)
            file.write(f"</{tag}>\n".encode())

        file.write(
            b'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
            b'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n'
        )
        section("FieldData", {name: Stream.of(values) for name, values in content.field_data.items()})
        points, cells = content.points.shape[0], content.types.shape[0]
        file.write(f'<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n'.encode())
        section("Points", {"Points": content.points})
        lists = {"connectivity": content.connectivity, "offsets": content.ends, "types": content.types}
        section("Cells", lists | dict(zip(("faces", "faceoffsets"), content.polyhedra, strict=False)))
        section("PointData", content.point_data)
        section("CellData", content.cell_data)
        file.write(f"</Piece>\n</UnstructuredGrid>\n<!-- {MARK} -->\n</VTKFile>\n".encode())


def _array(
    file: BinaryIO, as_text: bool, name: str, shape: tuple[int, ...], dtype: np.dtype[Any], pieces: Iterable[Array]
) -> None:
    stored = np.dtype(np.uint8 if dtype.kind == "b" else dtype).newbyteorder("<")
    width = int(np.prod(shape[1:]))
    name = printable(name)
    components = f' NumberOfTuples="{shape[0]}"'
    if len(shape) > 1:
        components += f' NumberOfComponents="{width}"'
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

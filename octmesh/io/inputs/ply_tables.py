"""The elements of a PLY file, text or binary, as tables whose columns are read on demand.

A row holds its element's properties in order, and a list is its length followed by its items. A *position* counts
words in text, and bytes in binary. Every row of a table that is returned lies within the file.
"""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Array, Bytes, Floats, Ints
from octmesh.base.jit.decorators import kernel, signed
from octmesh.io.files.streams import decoded
from octmesh.io.inputs.decimals import read_number

_END = re.compile(rb"[\r\n][ \t]*end_header[ \t]*(\r\n|\n|\r)", re.IGNORECASE)
_WORD = re.compile(rb"[^\0- ]+")
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_TYPES = {"char": "i1", "short": "i2", "int": "i4", "float": "f4", "double": "f8"}
_TYPES |= {"uchar": "u1", "ushort": "u2", "uint": "u4", "float32": "f4", "float64": "f8"}
_TYPES |= {f"{kind}{8 * size}": f"{kind[0]}{size}" for kind in ("int", "uint") for size in (1, 2, 4, 8)}


class PlyError(Exception):
    """Why a file does not hold what its header promises."""


class _Property(NamedTuple):
    name: str
    dtype: np.dtype
    length_dtype: np.dtype | None  # Only a list has one.


class _Element(NamedTuple):
    rows: int
    properties: list[_Property]


class Column(NamedTuple):
    """One property of an element. One that is no list counts as a list of one item."""

    lengths: Ints
    first_positions: Ints
    step: int
    values_at: Callable[[Ints], Array]

    def items(self) -> Array:
        """Those of all rows, end to end."""
        offsets = np.cumsum(self.lengths) - self.lengths
        positions = np.repeat(self.first_positions - self.step * offsets, self.lengths)
        return self.values_at(positions + self.step * np.arange(len(positions)))


class Contents(NamedTuple):
    tables: dict[str, dict[str, Column]]  # By element, then property.
    has_commas: bool


def read_tables(data: bytearray, wanted: Collection[str], whole_numbers: Collection[str]) -> Contents:
    """The `wanted` elements that have rows. Text gives int64 for properties in `whole_numbers`, and else float64."""
    if not (end := _END.search(data)):
        raise PlyError("its header has no end")
    form, elements = _header(decoded(data[: end.end()]), whole_numbers)
    rows = sum(element.rows for element in elements.values())
    if rows > len(data):
        raise PlyError(f"its header promises {rows:,} rows in {len(data):,} bytes")
    body = bytes(memoryview(data)[end.end() :])
    if form == "ascii":
        return Contents(_text_tables(body, elements, wanted), has_commas=b"," in body)
    return Contents(_binary_tables(body, elements, wanted, form == "binary_big_endian"), has_commas=False)


def _header(text: str, whole_numbers: Collection[str]) -> tuple[str, dict[str, _Element]]:
    lines = [line.split() for line in text.lower().split("\n")]
    form = next((words[1] for words in lines if len(words) > 1 and words[0] == "format"), "")
    if form not in _BYTE_ORDERS:
        raise PlyError(f"its header must give the format as one of {', '.join(_BYTE_ORDERS)}")

    def dtype_of(type_name: str, *, is_whole: bool) -> np.dtype:
        if form == "ascii":  # Text keeps all its digits, as in STL.
            return np.dtype(np.int64 if is_whole else np.float64)
        dtype = np.dtype(_BYTE_ORDERS[form] + _TYPES[type_name])
        if is_whole and dtype.kind == "f":
            raise ValueError
        return dtype

    elements: dict[str, _Element] = {}
    for number, words in enumerate(lines, 1):
        try:
            if words[:1] == ["element"]:
                if int(words[2]) < 0:
                    raise ValueError
                elements[words[1]] = _Element(int(words[2]), [])
            elif words[:1] == ["property"]:
                name = words[-1]
                dtype = dtype_of(words[-2], is_whole=name in whole_numbers)
                length_dtype = dtype_of(words[2], is_whole=True) if len(words) > 3 else None
                list(elements.values())[-1].properties.append(_Property(name, dtype, length_dtype))
        except (ValueError, LookupError):
            raise PlyError(f"line {number:,} of its header, {' '.join(words)[:60]!r}, is not valid") from None
    return form, {name: element for name, element in elements.items() if element.rows}


def _text_tables(body: bytes, elements: dict[str, _Element], wanted: Collection[str]) -> dict[str, dict[str, Column]]:
    text = np.frombuffer(body.rstrip(b"\x1a"), np.uint8)
    starts, firsts = np.empty((2, len(text) // 2 + 2), np.int64)  # Only the rows that get written take up memory.
    word_count, line_count = _find_words(text, starts, firsts)
    firsts[line_count] = word_count
    promised = sum(element.rows for element in elements.values())
    if line_count != promised:
        raise PlyError(f"its header promises {promised:,} rows, but it has {line_count:,}")
    tables = {}
    first = 0
    for name, element in elements.items():
        if name in wanted:
            tables[name] = _text_table(name, element.properties, text, starts, firsts[first : first + element.rows + 1])
        first += element.rows
    return tables


@kernel
def _find_words(text: Bytes, starts: Ints, firsts: Ints) -> tuple[int, int]:
    """Write where each word starts, and the first word of each line that has any. Return how many there are of each."""
    word_count = line_count = 0
    is_in_word = is_in_line = False
    for position, character in enumerate(text):
        if character <= 32:
            is_in_word = False
            is_in_line &= character != 10 and character != 13
        elif not is_in_word:
            starts[word_count], firsts[line_count] = position, word_count
            word_count, line_count = word_count + 1, line_count + (not is_in_line)
            is_in_word = is_in_line = True
    return word_count, line_count


@kernel
def _read_words(text: Bytes, starts: Ints, values: Floats) -> None:
    """Read the number at each start. One that is hard, or is none, gives NaN."""
    for index, start in enumerate(starts):
        value, end, _ = read_number(text, start)
        values[index] = value if end >= 0 else np.nan


def _text_table(name: str, properties: list[_Property], text: Bytes, starts: Ints, firsts: Ints) -> dict[str, Column]:
    """Take where the words start, and the first word of each row and of what follows."""
    widths, ends = np.diff(firsts), firsts[1:]

    def reader(dtype: np.dtype) -> Callable[[Ints], Array]:
        def values_at(positions: Ints) -> Array:
            values = np.empty(len(positions))
            _read_words(text, starts[positions], values)
            is_read = ~np.isnan(values) if dtype.kind == "f" else (values == np.rint(values)) & (abs(values) < 2**53)
            result = np.where(is_read, values, 0).astype(dtype)
            for index in np.flatnonzero(~is_read):
                word = next(_WORD.finditer(text.data, starts[positions[index]]))[0]
                try:
                    result[index] = (float if dtype.kind == "f" else int)(word.replace(b",", b"."))
                except (ValueError, OverflowError):
                    row = np.searchsorted(ends, positions[index], "right") + 1
                    kind = "number" if dtype.kind == "f" else "whole number"
                    raise PlyError(f"{name} {row:,} has {decoded(word[:40])!r}, which is no {kind}") from None
            return result

        return values_at

    def require_none(is_wrong: Array, amount: str) -> None:
        if is_wrong.any():
            row = is_wrong.argmax()
            raise PlyError(f"{name} {row + 1:,} has {widths[row]:,} numbers, {amount} than it should")

    table = {}
    positions = ends - widths
    for column in properties:
        require_none(positions >= ends, "fewer")
        lengths = np.ones(len(widths), np.int64)
        if column.length_dtype is not None:
            lengths = reader(column.length_dtype)(positions)
            positions = positions + 1
            require_none(lengths > ends - positions, "fewer")
            require_none(lengths < 0, "more")
        table[column.name] = Column(lengths, positions, 1, reader(column.dtype))
        positions = positions + lengths
    require_none(positions < ends, "more")
    return table


def _binary_tables(
    body: bytes, elements: dict[str, _Element], wanted: Collection[str], is_big_endian: bool
) -> dict[str, dict[str, Column]]:
    def reader(dtype: np.dtype) -> Callable[[Ints], Array]:
        # Rows are not aligned, so this view has a value at every byte.
        return lambda positions: np.ndarray(max(len(body) - dtype.itemsize + 1, 0), dtype, body, strides=1)[positions]

    tables: dict[str, dict[str, Column]] = {}
    end = 0
    for name, element in elements.items():
        item_bytes = np.array([column.dtype.itemsize for column in element.properties], np.int64)
        length_bytes = np.array([_length_bytes(column) for column in element.properties], np.int64)
        positions = np.empty(element.rows, np.int64)
        end = _find_rows(np.frombuffer(body, np.uint8), end, item_bytes, length_bytes, is_big_endian, positions)
        if end > len(body):
            raise PlyError(f"its {len(body):,} bytes of data end within the element {name[:40]!r}")
        if name not in wanted:
            continue
        tables[name] = {}
        ones = np.ones(element.rows, np.int64)
        for column in element.properties:
            lengths = ones
            if column.length_dtype is not None:
                lengths = reader(np.dtype(column.length_dtype.str.replace("i", "u")))(positions).astype(np.int64)
                positions = positions + column.length_dtype.itemsize
            tables[name][column.name] = Column(lengths, positions, column.dtype.itemsize, reader(column.dtype))
            positions = positions + lengths * column.dtype.itemsize
    if body[end:].strip(b"\r\n"):
        raise PlyError(f"its header promises {end:,} bytes of data, but it has {len(body):,}")
    return tables


def _length_bytes(column: _Property) -> int:
    return 0 if column.length_dtype is None else column.length_dtype.itemsize


@kernel
def _find_rows(
    body: Bytes, position: int, item_bytes: Ints, length_bytes: Ints, is_big_endian: bool, starts: Ints
) -> int:
    """Fills in where each row starts. Gives where the last ends, which is past the body if that is too short."""
    too_far = len(body) + 1
    for row in range(len(starts)):
        starts[row] = position
        for column in range(len(item_bytes)):
            size = length_bytes[column]
            if position + size > len(body):
                return too_far
            length = 0 if size else 1
            for byte in range(size):
                place = byte if is_big_endian else size - 1 - byte
                length = 256 * length + signed(body[position + place])
                if length > len(body):
                    return too_far
            position += size + length * item_bytes[column]
    return position

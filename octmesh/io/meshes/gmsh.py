"""The sections of Gmsh's MSH files, under the file's own numbers: versions 1, 2.2 and 4.0 to 4.2, as text or binary."""

import functools
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Array, Floats, Ints
from octmesh.io.files.streams import decoded
from octmesh.io.meshes.parsing import FormatError, numbers_in
from octmesh.shapes.catalogue import GMSH_TYPES, CellType

_SECTION = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\n|\r)")
_FIRST_SECTION = re.compile(rb"\$(MeshFormat|NOD)\b")
_NAME = re.compile(r'^[ \t]*(?:([0-3])[ \t]+)?(\d{1,18})[ \t]+"(.*)"', re.MULTILINE | re.ASCII)
_FIELD_SECTIONS = ("NodeData", "ElementData", "ElementNodeData")
_INT, _SIZE, _REAL = "<i4", "<u8", "<f8"
# So that a file whose elements keep changing type is not scanned to its end for each.
_LONGEST_RUN = 4096
_TOO_FEW = "it has fewer numbers than it declares"


class ElementRun(NamedTuple):
    """Elements of one type that follow one another."""

    cell_type: CellType
    numbers: Ints
    nodes: Ints  # [element, node], in Gmsh's order.
    entities: Ints
    groups: Ints  # [element, k]: its physical groups, or 0.


class PeriodicLink(NamedTuple):
    """Two entities, of which the first is an image of the second. Either array may be empty."""

    dimension: int
    entities: tuple[int, int]
    matrix: Floats  # The 16 numbers of the affine map from the original.
    nodes: Ints  # Rows (image, original).


class FieldStep(NamedTuple):
    """A field, at one time, on some nodes or elements."""

    section: str
    name: str
    step: int
    numbers: Ints
    values: Floats


@dataclass
class MshSections:
    version: str
    node_numbers: list[Ints] = field(default_factory=list)
    points: list[Floats] = field(default_factory=list)
    runs: list[ElementRun] = field(default_factory=list)
    links: list[PeriodicLink] = field(default_factory=list)
    fields: list[FieldStep] = field(default_factory=list)
    # By (dimension, tag): each physical group's name, and each entity's groups.
    group_names: dict[tuple[int, int], str] = field(default_factory=dict)
    entity_groups: dict[tuple[int, int], list[int]] = field(default_factory=dict)

    @property
    def repeats_elements(self) -> bool:
        """Before version 4, an element is listed once for each physical group that it is in."""
        return self.version < "4"


class _Numbers:
    """A section's numbers, read in turn. Text ignores the binary type that is asked for."""

    def __init__(self, data: bytes, is_binary: bool) -> None:
        self.is_binary = is_binary
        self._position = 0
        # Before 4.1, a word marks a periodic link's matrix, in place of a count.
        self._data = data if is_binary else numbers_in(data.replace(b"Affine", b"-1"))

    def take(self, count: int, kind: str | np.dtype[np.void]) -> Array:
        start = self._position
        self._position += count * np.dtype(kind).itemsize if self.is_binary else count
        if not start <= self._position <= len(self._data):
            raise FormatError(_TOO_FEW)
        return np.frombuffer(self._data[start : self._position], kind if self.is_binary else np.float64)

    def integers(self, count: int, kind: str) -> Ints:
        return self.take(count, kind).astype(np.int64)

    def integer(self, kind: str) -> int:
        return int(self.integers(1, kind)[0])

    def numbered_rows(self, count: int, width: int) -> tuple[Ints, Floats]:
        """Rows of reals, each after its number."""
        if self.is_binary:
            records = self.take(count, np.dtype([("number", _INT), ("row", _REAL, (width,))]))
            return records["number"].astype(np.int64), records["row"]
        records = self.take(count * (1 + width), _REAL).reshape(count, 1 + width)
        return records[:, 0].astype(np.int64), records[:, 1:]

    def line_of_count(self) -> int:
        """Binary 2.2 keeps its leading count as text."""
        if not isinstance(self._data, bytes):
            return self.integer(_SIZE)
        self._position = self._data.index(b"\n") + 1
        return int(self._data[: self._position])

    def remaining_integers(self) -> Ints:
        size = np.dtype(_INT).itemsize if self.is_binary else 1
        return self.integers((len(self._data) - self._position) // size, _INT)


def is_gmsh(data: bytes) -> bool:
    return "$MeshFormat" in (start := decoded(data[: 2**16])) or start.lstrip().startswith("$NOD")


def read_sections(data: bytes, *, with_fields: bool) -> MshSections:
    if not _FIRST_SECTION.search(data):  # An editor has saved the text in a wide encoding.
        data = decoded(data).encode()
    if not (first := _FIRST_SECTION.search(data)):
        raise FormatError("its text is damaged")
    position = first.start()
    version, is_binary = _format(data[position : position + 200])
    sections = MshSections(version)
    readers = _READERS[version]
    while header := _SECTION.search(data, position):
        name = header[1].decode()
        stop = data.find((b"$END" if version == "1" else b"$End") + header[1], header.end())
        if stop < 0:
            raise FormatError(f"it is truncated in ${name}")
        body = data[header.end() : stop]
        position = stop + len("$End")
        if name == "ParametricNodes":
            raise FormatError("its nodes are parametric, which needs version 4.1 or Mesh.SaveParametric = 0")
        try:
            if name == "PhysicalNames":
                sections.group_names = _group_names(decoded(body))
            elif name in _FIELD_SECTIONS and with_fields:
                sections.fields.append(_field_step(name, body, is_binary, version))
            elif name in readers:
                is_always_text = (version, name) == ("2.2", "Periodic")
                readers[name](_Numbers(body, is_binary and not is_always_text), sections)
        except FormatError as error:
            raise FormatError(f"in ${name}, {error.cause}", error.cure) from None
        except (ValueError, IndexError):
            raise FormatError(f"in ${name}, its numbers are malformed") from None
    return sections


def _format(start: bytes) -> tuple[str, bool]:
    """The version as `_READERS` has it, and whether the file is binary."""
    if start.startswith(b"$NOD"):
        return "1", False
    words = start.decode("latin-1").split()
    if len(words) < 4:
        raise FormatError("it is truncated in $MeshFormat")
    given, mode, size = words[1:4]
    version = "2.2" if given.startswith("2") else f"{given}.0"[:3]
    is_binary = mode != "0"
    if version not in _READERS or (is_binary and size != "8"):
        raise FormatError(f"it is MSH version {given}, and only 1, 2.2 and 4.0 to 4.2 can be read")
    if is_binary and b"\n\1\0\0\0" not in start:
        raise FormatError("its binary numbers are not little-endian")
    return version, is_binary


def _group_names(text: str) -> dict[tuple[int, int], str]:
    """Version 2.0 gives no dimension."""
    return {
        (dimension, int(tag)): name
        for given, tag, name in _NAME.findall(text)
        for dimension in ([int(given)] if given else range(4))
    }


def _cell_type(code: int) -> CellType:
    if code not in GMSH_TYPES:
        raise FormatError(f"elements have type {code}, which is not a standard one", "export it at a lower order")
    return GMSH_TYPES[code]


def _field_step(section: str, body: bytes, is_binary: bool, version: str) -> FieldStep:
    """Three counted lists of texts, reals and integers come first. Data at each element's nodes is left unread."""
    stream = io.BytesIO(body)

    def counted_lines() -> list[bytes]:
        return [stream.readline() for _ in range(min(int(stream.readline()), 99))]

    texts, _, integers = counted_lines(), counted_lines(), counted_lines()
    name = decoded(b"".join(texts[:1])).strip().strip('"')
    step, width, count = map(int, integers[:3])
    if section == "ElementNodeData":
        count = 0
    if not 0 < width < 2**20:
        raise FormatError("its rows have an impossible length")
    numbers = _Numbers(body[stream.tell() :], is_binary)
    if version != "4.2" or not count:
        return FieldStep(section, name, step, *numbers.numbered_rows(count, width))
    # As with nodes, each block has its numbers first, and then its rows.
    tags, rows = [np.empty(0, np.int64)], [np.empty(0)]
    for _ in range(numbers.integers(4, _SIZE)[0]):
        tags.append(numbers.integers(numbers.integer(_SIZE), _SIZE))
        rows.append(numbers.take(len(tags[-1]) * width, _REAL))
    return FieldStep(section, name, step, np.concatenate(tags), np.concatenate(rows).reshape(-1, width))


def _like_the_first(values: Ints, size: int, most: int, header: list[int]) -> Ints:
    """The leading records of that size, for as long as they agree in the columns of the `header`."""
    count = min(len(values) // size, max(most, 1), _LONGEST_RUN)
    if count == 0:
        raise FormatError(_TOO_FEW)
    records = values[: count * size].reshape(count, size)
    is_alike = (records[:, header] == records[0, header]).all(axis=1)
    return records if is_alike.all() else records[: is_alike.argmin()]


def _tagged_run(cell_type: CellType, numbers: Ints, tags: Ints, nodes: Ints) -> ElementRun:
    """The first tag is the physical group and the second the entity. Either may be missing."""
    tags = np.pad(tags, ((0, 0), (0, 2)))
    return ElementRun(cell_type, numbers, nodes, tags[:, 1], tags[:, :1])


def _elements_1(numbers: _Numbers, sections: MshSections) -> None:
    """A row has its number, type, physical group, entity and node count before the nodes."""
    remaining = numbers.line_of_count()
    values = numbers.remaining_integers()
    while remaining > 0:
        cell_type = _cell_type(int(values[1]))
        if values[4] != cell_type.nodes:
            raise FormatError(f"element {values[0]} has {values[4]} nodes, and its type has {cell_type.nodes}")
        rows = _like_the_first(values, 5 + cell_type.nodes, remaining, [1, 4])
        sections.runs.append(_tagged_run(cell_type, rows[:, 0], rows[:, 2:4], rows[:, 5:]))
        remaining -= len(rows)
        values = values[rows.size :]


def _nodes_2(numbers: _Numbers, sections: MshSections) -> None:
    node_numbers, points = numbers.numbered_rows(numbers.line_of_count(), 3)
    sections.node_numbers.append(node_numbers)
    sections.points.append(points)


def _elements_2(numbers: _Numbers, sections: MshSections) -> None:
    """Text has (number, type, tag count) before each element; binary has (type, count, tag count) before a batch."""
    remaining = numbers.line_of_count()
    values = numbers.remaining_integers()
    while remaining > 0:
        if numbers.is_binary:
            code, batch, tag_count = values[:3].tolist()
        else:
            _, code, tag_count = values[:3].tolist()
            batch = 1
        if batch < 1 or tag_count < 0:
            raise FormatError(_TOO_FEW)
        cell_type = _cell_type(code)
        width = 1 + tag_count + cell_type.nodes
        if numbers.is_binary:
            records = _like_the_first(values, 3 + batch * width, remaining // batch, [0, 1, 2])
            rows = records[:, 3:].reshape(-1, width)
        else:
            records = _like_the_first(values, 2 + width, remaining, [1, 2])
            rows = np.delete(records, [1, 2], axis=1)
        sections.runs.append(_tagged_run(cell_type, rows[:, 0], rows[:, 1 : 1 + tag_count], rows[:, 1 + tag_count :]))
        remaining -= len(rows)
        values = values[records.size :]


def _periodic_2(numbers: _Numbers, sections: MshSections) -> None:
    for _ in range(numbers.integer(_INT)):
        dimension, image, original = numbers.integers(3, _INT).tolist()
        matrix = np.empty(0)
        count = numbers.integer(_SIZE)
        if count < 0:
            matrix = numbers.take(16, _REAL)
            count = numbers.integer(_SIZE)
        nodes = numbers.integers(2 * count, _INT).reshape(-1, 2)
        sections.links.append(PeriodicLink(dimension, (image, original), matrix, nodes))


def _blocks_4(numbers: _Numbers, version: str) -> Iterator[tuple[int, int, int, int]]:
    """The head of each block of nodes or elements: its entity's dimension and tag, a code, and its count."""
    is_4_0 = version == "4.0"
    for _ in range(numbers.integers(2 if is_4_0 else 4, _SIZE)[0]):
        dimension, entity, code = numbers.integers(3, _INT).tolist()
        if is_4_0:
            dimension, entity = entity, dimension
        yield dimension, entity, code, numbers.integer(_SIZE)


def _nodes_4(numbers: _Numbers, sections: MshSections) -> None:
    for dimension, _, is_parametric, count in _blocks_4(numbers, sections.version):
        width = 3 + dimension if is_parametric else 3
        if sections.version == "4.0":
            node_numbers, rows = numbers.numbered_rows(count, width)
        else:
            node_numbers = numbers.integers(count, _SIZE)
            rows = numbers.take(count * width, _REAL).reshape(count, width)
        sections.node_numbers.append(node_numbers)
        sections.points.append(rows[:, [0, 1, 2]])


def _elements_4(numbers: _Numbers, sections: MshSections) -> None:
    kind = _INT if sections.version == "4.0" else _SIZE
    for dimension, entity, code, count in _blocks_4(numbers, sections.version):
        cell_type = _cell_type(code)
        records = numbers.integers(count * (1 + cell_type.nodes), kind).reshape(count, 1 + cell_type.nodes)
        tags = sections.entity_groups.get((dimension, entity)) or [0]
        groups = np.broadcast_to(tags, (count, len(tags)))
        entities = np.broadcast_to(entity, count)
        sections.runs.append(ElementRun(cell_type, records[:, 0], records[:, 1:], entities, groups))


def _entities_4(numbers: _Numbers, sections: MshSections, *, are_pieces: bool = False) -> None:
    """Partitioning cuts entities into pieces. A cut itself repeats the groups of what it cuts, but is not in them."""
    if are_pieces:
        _, ghost_count = numbers.integers(2, _SIZE).tolist()
        numbers.take(2 * ghost_count, _INT)
    for dimension, count in enumerate(numbers.integers(4, _SIZE).tolist()):
        box_size = 6 if dimension or sections.version == "4.0" else 3
        for _ in range(count):
            tag = numbers.integer(_INT)
            is_cut = False
            if are_pieces:
                parent_dimension, _ = numbers.integers(2, _INT).tolist()
                is_cut = parent_dimension != dimension
                numbers.take(numbers.integer(_SIZE), _INT)  # Its partitions.
            numbers.take(box_size, _REAL)
            groups = numbers.integers(numbers.integer(_SIZE), _INT)
            sections.entity_groups[dimension, tag] = [] if is_cut else np.abs(groups).tolist()
            if dimension:
                numbers.take(numbers.integer(_SIZE), _INT)  # The entities that bound it.
            if dimension and sections.version == "4.2":
                numbers.take(2 * numbers.integer(_SIZE), _INT)  # The dimensions and tags of those embedded in it.


def _periodic_4(numbers: _Numbers, sections: MshSections) -> None:
    for _ in range(numbers.integer(_SIZE)):
        dimension, image, original = numbers.integers(3, _INT).tolist()
        matrix = numbers.take(numbers.integer(_SIZE), _REAL)
        nodes = numbers.integers(2 * numbers.integer(_SIZE), _SIZE).reshape(-1, 2)
        sections.links.append(PeriodicLink(dimension, (image, original), matrix, nodes))


_Readers = dict[str, Callable[[_Numbers, MshSections], None]]
_READERS_4: _Readers = {
    "Entities": _entities_4,
    "PartitionedEntities": functools.partial(_entities_4, are_pieces=True),
    "Nodes": _nodes_4,
    "Elements": _elements_4,
}
_READERS: dict[str, _Readers] = {
    "1": {"NOD": _nodes_2, "ELM": _elements_1},
    "2.2": {"Nodes": _nodes_2, "Elements": _elements_2, "Periodic": _periodic_2},
    "4.0": _READERS_4 | {"Periodic": _periodic_2},
    **dict.fromkeys(("4.1", "4.2"), _READERS_4 | {"Periodic": _periodic_4}),
}

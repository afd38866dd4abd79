"""The nodes and elements of another program's mesh file, under the file's own numbers."""

from dataclasses import dataclass, field
from typing import NamedTuple

from octmesh.base.arrays import Floats, Ints


class Shape(NamedTuple):
    name: str
    dimension: int
    corners: int


POINT, LINE = Shape("point", 0, 1), Shape("line", 1, 2)
TRIANGLE, QUADRILATERAL = Shape("triangle", 2, 3), Shape("quadrilateral", 2, 4)
TETRAHEDRON, PYRAMID = Shape("tetrahedron", 3, 4), Shape("pyramid", 3, 5)
PRISM, HEXAHEDRON = Shape("prism", 3, 6), Shape("hexahedron", 3, 8)


class Block(NamedTuple):
    shape: Shape
    numbers: Ints
    nodes: Ints  # [element, node]. Corners come first, and go round each face.
    groups: Ints | None = None  # Gmsh's physical group of each, or 0.


class Period(NamedTuple):
    """Two boundaries of the same dimension, of which one is an image of the other. Either array may be empty."""

    dimension: int
    matrix: Floats  # The 16 numbers of the affine map from the original.
    nodes: Ints  # Rows (image, original).


@dataclass
class Elements:
    node_numbers: list[Ints] = field(default_factory=list)
    points: list[Floats] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    periods: list[Period] = field(default_factory=list)
    # Gmsh's: by (dimension, tag), each physical group's name and each entity's first group.
    group_names: dict[tuple[int, int], str] = field(default_factory=dict)
    entity_groups: dict[tuple[int, int], int] = field(default_factory=dict)
    # Abaqus's, by name: element numbers; and pairs of those and a side, counted from 1.
    sets: dict[str, list[Ints]] = field(default_factory=dict)
    surfaces: dict[str, list[tuple[Ints, int]]] = field(default_factory=dict)


class FormatError(Exception):
    """What is wrong with a file, without its name."""

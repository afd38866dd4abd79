"""The shapes and cell types of mesh files, with their names, node orders and codes in Gmsh, VTK and XDMF.

Corners come in two orders:

- A *tree's*, as in `reference`, where a cube's corners are in Z-order.
- A *file's*, as in Gmsh, Abaqus, meshio and VTK. Corners go round each face, and the first face of a right-handed solid
  runs anticlockwise as seen from inside. Nodes of higher order follow the corners, in meshio's order.

Up to version 9.6, VTK mirrors a prism of six nodes, and so does meshio in VTK's formats. No order suits all versions.
"""

import re
from typing import NamedTuple

import numpy as np

from octmesh.base.errors import OctmeshError
from octmesh.shapes import reference


class Shape(NamedTuple):
    """Its corners are in a file's order."""

    name: str
    dimension: int
    corners: int
    faces: tuple[tuple[int, ...], ...]  # Those of a solid run anticlockwise as seen from outside.


class CellType(NamedTuple):
    """A shape with a number of nodes. A format that lacks it has no code."""

    name: str  # As in meshio.
    shape: Shape
    nodes: int
    gmsh_code: int | None
    vtk_code: int | None

    @property
    def gmsh_order(self) -> list[int]:
        """For each node, its place in Gmsh's row."""
        return _GMSH_ORDERS.get(self.name, list(range(self.nodes)))


def _tree_shape(number: int, *faces: tuple[int, ...]) -> Shape:
    dimension, corners = int(reference.DIMENSIONS[number]), int(reference.CORNER_COUNTS[number])
    return Shape(reference.SHAPES[number], dimension, corners, faces)


def _sides(corners: int) -> tuple[tuple[int, int], ...]:
    return tuple((corner, (corner + 1) % corners) for corner in range(corners))


POINT = _tree_shape(0)
LINE = _tree_shape(reference.LINE, (0,), (1,))
TRIANGLE = _tree_shape(reference.TRIANGLE, *_sides(3))
QUADRILATERAL = _tree_shape(reference.QUADRILATERAL, *_sides(4))
TETRAHEDRON = _tree_shape(reference.TETRAHEDRON, (0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2))
PRISM = _tree_shape(reference.PRISM, (0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5))
HEXAHEDRON = _tree_shape(
    reference.HEXAHEDRON, (0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)
)
PYRAMID = Shape("pyramid", 3, 5, ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)))

# meshio adds the number of nodes to these, if there are more than the corners.
_MESHIO_NAMES = {
    POINT: "vertex",
    LINE: "line",
    TRIANGLE: "triangle",
    QUADRILATERAL: "quad",
    TETRAHEDRON: "tetra",
    PYRAMID: "pyramid",
    PRISM: "wedge",
    HEXAHEDRON: "hexahedron",
}
# By the number of nodes. Beyond third order, only the types with inner nodes are here.
_GMSH_CODES = {
    POINT: {1: 15},
    LINE: {2: 1, 3: 8, 4: 26, 5: 27, 6: 28, 7: 62, 8: 63, 9: 64, 10: 65, 11: 66},
    TRIANGLE: {3: 2, 6: 9, 9: 20, 10: 21, 15: 23, 21: 25, 28: 42, 36: 43, 45: 44, 55: 45, 66: 46},
    QUADRILATERAL: {4: 3, 8: 16, 9: 10, 12: 39, 16: 36, 25: 37, 36: 38, 49: 47, 64: 48, 81: 49, 100: 50, 121: 51},
    TETRAHEDRON: {4: 4, 10: 11, 16: 137, 20: 29, 35: 30, 56: 31, 84: 71, 120: 72, 165: 73, 220: 74, 286: 75},
    PYRAMID: {5: 7, 13: 19, 14: 14, 21: 125, 30: 118},
    PRISM: {6: 6, 15: 18, 18: 13, 24: 111, 40: 90, 75: 91, 126: 106, 196: 107, 288: 108, 405: 109, 550: 110},
    HEXAHEDRON: {8: 5, 20: 17, 27: 12, 32: 99, 64: 92, 125: 93, 216: 94, 343: 95, 512: 96, 729: 97, 1000: 98},
}
_VTK_CODES = {
    POINT: {1: 1},
    LINE: {2: 3, 3: 21, 4: 35},
    TRIANGLE: {3: 5, 6: 22, 7: 34},
    QUADRILATERAL: {4: 9, 6: 30, 8: 23, 9: 28},
    TETRAHEDRON: {4: 10, 10: 24},
    PYRAMID: {5: 14, 13: 27},
    PRISM: {6: 13, 12: 31, 15: 26, 18: 32},
    HEXAHEDRON: {8: 12, 20: 25, 24: 33, 27: 29},
}
# VTK's types with any number of nodes. It numbers those of Lagrange from 68, in this order.
_LAGRANGE_SHAPES = {
    "VTK_LAGRANGE_CURVE": LINE,
    "VTK_LAGRANGE_TRIANGLE": TRIANGLE,
    "VTK_LAGRANGE_QUADRILATERAL": QUADRILATERAL,
    "VTK_LAGRANGE_TETRAHEDRON": TETRAHEDRON,
    "VTK_LAGRANGE_HEXAHEDRON": HEXAHEDRON,
    "VTK_LAGRANGE_WEDGE": PRISM,
    "VTK_LAGRANGE_PYRAMID": PYRAMID,
}
_VTK_POLYGON, _VTK_FIRST_LAGRANGE = 7, 68
_HEXAHEDRON_EDGES = [8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
_GMSH_ORDERS = {
    "tetra10": [*range(8), 9, 8],
    "pyramid13": [*range(5), 5, 8, 10, 6, 7, 9, 11, 12],
    "wedge15": [*range(6), 6, 9, 7, 12, 14, 13, 8, 10, 11],
    "hexahedron20": [*range(8), *_HEXAHEDRON_EDGES],
    "hexahedron27": [*range(8), *_HEXAHEDRON_EDGES, 22, 23, 21, 24, 20, 25, 26],
}


def cell_type(shape: Shape, nodes: int) -> CellType:
    name = _MESHIO_NAMES[shape] if nodes == shape.corners else f"{_MESHIO_NAMES[shape]}{nodes}"
    return CellType(name, shape, nodes, _GMSH_CODES[shape].get(nodes), _VTK_CODES[shape].get(nodes))


def cell_type_named(name: str, nodes: int) -> CellType:
    """From meshio's name, for cells that have that many nodes."""
    if name == "polygon":
        return CellType(name, Shape(name, 2, nodes, _sides(nodes)), nodes, None, _VTK_POLYGON)
    if name in _LAGRANGE_SHAPES:
        code = _VTK_FIRST_LAGRANGE + list(_LAGRANGE_SHAPES).index(name)
        return CellType(name, _LAGRANGE_SHAPES[name], nodes, None, code)
    for shape, stem in _MESHIO_NAMES.items():
        if match := re.fullmatch(rf"{stem}(\d*)", name):
            return cell_type(shape, int(match[1] or shape.corners))
    raise OctmeshError(f"cells of type {name} cannot be used; export the mesh with standard cells")


GMSH_TYPES = {code: cell_type(shape, nodes) for shape, codes in _GMSH_CODES.items() for nodes, code in codes.items()}

# The order of a file's corners that turns a solid over.
MIRROR_ORDERS = {
    TETRAHEDRON: reference.MIRRORED[reference.TETRAHEDRON],
    PRISM: reference.MIRRORED[reference.PRISM],
    HEXAHEDRON: [0, 3, 2, 1, 4, 7, 6, 5],
}
# From a cube's corners in Z-order to a file's, and back. A square or a line takes the first few.
CUBE_ORDER = np.array([0, 1, 3, 2, 4, 5, 7, 6])

# The tables below go by a tree's shape number.
TREE_SHAPES = (POINT, LINE, QUADRILATERAL, HEXAHEDRON, TRIANGLE, TETRAHEDRON, PRISM)
VTK_CODES = np.array([_VTK_CODES[shape][shape.corners] for shape in TREE_SHAPES])
XDMF_NAMES = ("Polyvertex", "Polyline", "Quadrilateral", "Hexahedron", "Triangle", "Tetrahedron", "Wedge")
XDMF_CODES = np.array([1, 2, 5, 9, 4, 6, 8])  # Among mixed cells.
# From a tree's corners to a file's, and back.
FILE_ORDERS = [
    CUBE_ORDER[: shape.corners].tolist() if shape in (QUADRILATERAL, HEXAHEDRON) else list(range(shape.corners))
    for shape in TREE_SHAPES
]

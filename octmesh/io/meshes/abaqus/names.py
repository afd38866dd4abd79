"""The boundaries that an input file names: by surfaces, sets of face elements, node sets and HOHQMesh's comments."""

import enum
import re
from collections.abc import Iterator

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Bools, Ints
from octmesh.base.caching import cached_property
from octmesh.io.meshes.abaqus.elements import SHELL, SIDES
from octmesh.io.meshes.abaqus.model import Model, NamedSurface
from octmesh.io.meshes.boundaries import Claim, as_faces, face_cells, free_faces, resolved
from octmesh.io.meshes.parsing import FormatError
from octmesh.shapes.catalogue import HEXAHEDRON, QUADRILATERAL
from octmesh.unstructured.grid import Grid

# Gmsh puts each of its entities in a set, whatever physical groups there are.
_GMSH_ENTITY = re.compile(r"(Line|Surface)\d+")
_HOHQ_MARK = re.compile(r"^\*\*.*HOHQMesh boundary information.*", re.MULTILINE)
# HOHQMesh lists an element's faces as −x, +x, −y, +y, −z, +z. These are their places in SIDES.
_HOHQ_SIDES = {QUADRILATERAL: (3, 1, 0, 2), HEXAHEDRON: (5, 3, 2, 4, 0, 1)}
_HOHQ_UNNAMED = "---"


class _Rank(enum.IntEnum):
    ENTITY = 0
    NODE_SET = 1
    ELEMENT_SET = 2
    SURFACE = 3


def boundaries_of(model: Model, grid: Grid, text: str) -> dict[str, Ints]:
    """The `grid` has the model's nodes and elements, in their order."""
    finder = _FaceFinder(model, grid)
    return resolved([*finder.of_element_sets(), *finder.of_node_sets(), *finder.of_surfaces(), *_of_hohq(grid, text)])


class _FaceFinder:
    def __init__(self, model: Model, grid: Grid) -> None:
        self._model = model
        self._grid = grid
        self._node_labels = np.concatenate([nodes.labels for nodes in model.nodes])
        self._element_labels = np.concatenate([elements.labels for elements in model.elements])

    def of_element_sets(self) -> Iterator[Claim]:
        for members in self._model.element_sets.values():
            faces = face_cells(self._grid, np.flatnonzero(np.isin(self._element_labels, members.labels)))
            if len(faces):
                is_entity = members.is_implicit and _GMSH_ENTITY.fullmatch(members.name)
                yield Claim(self._model.title(members), faces, _Rank.ENTITY if is_entity else _Rank.ELEMENT_SET)

    def of_node_sets(self) -> Iterator[Claim]:
        """A set that stands for a region names no boundary, although it holds the region's faces."""
        bulk = self._grid.bulk
        for key, members in self._model.node_sets.items():
            namesake = self._model.element_sets.get(key)
            if members.is_internal or (namesake and np.isin(self._element_labels[bulk.numbers], namesake.labels).any()):
                continue
            is_member = self._has_node(members.labels)
            held_cells = bulk.corners[is_member[bulk.corners].all(axis=1)]
            has_inner_corner = not np.isin(held_cells[held_cells >= 0], self._free_faces[0]).all()
            if has_inner_corner or (members.is_implicit and len(held_cells)):
                continue
            yield Claim(self._model.title(members), self._free_faces_on(is_member), _Rank.NODE_SET, is_tentative=True)

    def of_surfaces(self) -> Iterator[Claim]:
        for surface in self._model.surfaces.values():
            title = self._model.title(surface)
            faces = as_faces(self._faces_of(surface))
            if len(faces):
                yield Claim(title, faces, _Rank.SURFACE)
            elif surface.sides or surface.nodes:
                progress.warn(f"the surface {title!r} has no face of an element, so it names no boundary")

    def _faces_of(self, surface: NamedSurface) -> Iterator[Ints]:
        if surface.nodes:
            yield self._free_faces_on(self._has_node(np.concatenate(surface.nodes)))
        dimension = self._grid.dimension
        for labels, side in surface.sides:
            is_member = np.isin(self._element_labels, labels)
            for (span, block), elements in zip(self._grid.numbered_blocks(), self._model.elements, strict=True):
                cells = block.cells[is_member[span]]
                if len(cells) == 0 or block.shape.dimension < dimension - 1:
                    continue
                if block.shape.dimension < dimension:
                    if not side.startswith("E"):  # The element is the face, unless its edges or ends are meant.
                        yield cells[:, : block.shape.corners]
                elif side[-1:].isdigit():
                    if int(side[-1]) > len(SIDES[block.shape]):
                        raise FormatError(f"the surface {surface.name!r} has {side}, which a {block.shape.name} lacks")
                    yield cells[:, SIDES[block.shape][int(side[-1]) - 1]]
                elif side == "EDGE" or (not side and not SHELL.match(elements.type_name)):
                    faces, owners = self._free_faces
                    yield faces[is_member[owners] & (span.start <= owners) & (owners < span.stop)]

    @cached_property
    def _free_faces(self) -> tuple[Ints, Ints]:
        return free_faces(self._grid)

    def _has_node(self, labels: Ints) -> Bools:
        """For each point, and a last True for the padding of rows."""
        return np.r_[np.isin(self._node_labels, labels), True]

    def _free_faces_on(self, is_member: Bools) -> Ints:
        faces, _ = self._free_faces
        return faces[is_member[faces].all(axis=1)]


def _of_hohq(grid: Grid, text: str) -> Iterator[Claim]:
    """Its comments have the degree; each element's corners, flags and curves; and then each element's names."""
    if not (mark := _HOHQ_MARK.search(text)):
        return
    comments = re.findall(r"^\*\*[ \t]*(\S.*)", text[mark.end() :], re.MULTILINE)
    block = grid.blocks[0]
    count = len(block.cells)
    sides = _HOHQ_SIDES.get(block.shape, ())
    rows = [comment.split() for comment in comments[-count:]]
    if len(comments) < 3 * count + 1 or any(len(row) != len(sides) for row in rows):
        raise FormatError("HOHQMesh's comments do not end with a line of names for each element")
    if len(comments) > 3 * count + 1:
        progress.warn("HOHQMesh's curved sides are left out, so trees are straight")
    names = np.array(rows)
    faces = block.cells[:, [SIDES[block.shape][side] for side in sides]]
    for name in np.unique(names[names != _HOHQ_UNNAMED]).tolist():
        yield Claim(name, as_faces([faces[names == name]]), _Rank.SURFACE)

"""A coarse mesh from a Gmsh or Abaqus file: a tree for each element of the highest dimension, in the file's order."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Bytes, Floats, Ints
from octmesh.base.errors import OctmeshError, UsageError
from octmesh.coarse.builtin import BUILT_IN
from octmesh.coarse.connectivity import Connectivity
from octmesh.coarse.hybrid import Hybrid
from octmesh.coarse.matching import orientations_of, turns_between
from octmesh.coarse.mesh import CoarseMesh
from octmesh.geometry.boxes import BoxTree
from octmesh.io.meshes.gmsh_writer import PHYSICAL
from octmesh.io.meshes.parsing import FormatError, contents_of
from octmesh.keys import rows
from octmesh.shapes.catalogue import FILE_ORDERS, MIRROR_ORDERS, TREE_SHAPES, cell_type
from octmesh.shapes.reference import CORNER_COUNTS, DIMENSIONS, SHAPES, face_nodes
from octmesh.unstructured.grid import Block, Grid
from octmesh.unstructured.handedness import are_left_handed, mirrored

_MEMORY_PER_BYTE = 10
_PERIODIC_SLACK = 1e-8  # Of the mesh's size, as in Gmsh.


def coarse_mesh_from(source: object) -> CoarseMesh:
    """A coarse mesh itself, the path of a file, or the name of a built-in one."""
    if isinstance(source, CoarseMesh):
        return source
    if not isinstance(source, str | os.PathLike):
        raise UsageError(f"a coarse mesh is an object from octmesh.coarse, a file or a built-in name, not {source!r}")
    if source in BUILT_IN and not Path(source).is_file():
        return BUILT_IN[str(source)]()
    name = os.fspath(source)
    if not os.path.exists(name):  # noqa: PTH110 (never raises)
        raise OctmeshError(f"cannot read {name}: no such file; check the path, or name one of {', '.join(BUILT_IN)}")
    from octmesh.io.meshes import gmsh, gmsh_grid
    from octmesh.io.meshes.abaqus import grid as abaqus

    data = contents_of(name, _MEMORY_PER_BYTE)
    is_gmsh = gmsh.is_gmsh(data)
    if not is_gmsh and not abaqus.is_abaqus(data):
        raise OctmeshError(f"{name} is neither a Gmsh nor an Abaqus mesh; export it as .msh or .inp")
    try:
        with np.errstate(all="ignore"):
            if is_gmsh:
                grid = gmsh_grid.parse(data, as_coarse_mesh=True)
            else:
                grid = abaqus.parse(data, Path(name), as_coarse_mesh=True)
            return _trees_of(_right_handed(_straight(grid, name), name))
    except FormatError as error:
        raise OctmeshError(f"cannot use {name}: {error}") from None
    except OctmeshError as error:
        raise type(error)(f"{name}: {error}") from None


def _straight(grid: Grid, name: str) -> Grid:
    """With only the cells' corners."""
    dimension = grid.dimension
    if any(block.shape.dimension == dimension and block.cells.shape[1] > block.shape.corners for block in grid.blocks):
        progress.warn(f"{name} has elements of higher order; only their corners are used, so trees are straight")
    blocks = [
        Block(cell_type(block.shape, block.shape.corners).name, block.cells[:, : block.shape.corners])
        for block in grid.blocks
    ]
    return dataclasses.replace(grid, blocks=blocks)


def _right_handed(grid: Grid, name: str) -> Grid:
    """Each shape is judged alone, since a program may have the other convention for just one."""
    for shape in MIRROR_ORDERS:
        if are_left_handed(grid, shape):
            progress.warn(f"every {shape.name} in {name} is left-handed, so their corners are taken in mirrored order")
            grid = mirrored(grid, shape)
    return grid


def _trees_of(grid: Grid) -> CoarseMesh:
    assert grid.element_numbers is not None
    dimension = grid.dimension
    if dimension < 1:
        raise FormatError("it has no elements, or no nodes")
    listed = [(span, block) for span, block in grid.numbered_blocks() if block.shape.dimension == dimension]
    for span, block in listed:
        if block.shape not in TREE_SHAPES:
            raise OctmeshError(
                f"element {grid.element_numbers[span.start]} is a {block.shape.name}, which no tree can be; "
                "join hexahedra to tetrahedra with prisms"
            )
    blocks = [block for _, block in listed]
    cells = np.concatenate([np.arange(span.start, span.stop) for span, _ in listed])
    shapes = np.concatenate([np.full(len(block.cells), TREE_SHAPES.index(block.shape), np.uint8) for block in blocks])
    corners = np.concatenate([_tree_corners(block) for block in blocks])
    # Elements on the same corners are one tree, as are a shell and the membrane that overlays it.
    distinct = np.sort(np.unique(corners, axis=0, return_index=True)[1])
    cells, shapes, corners = cells[distinct], shapes[distinct], corners[distinct]

    used = np.unique(corners)
    vertices = grid.in_space()[used]
    tree_vertices = np.searchsorted(used, corners)
    extras: dict[str, Any] = {
        "joins": _periodic_joins(grid, shapes, corners, used),
        "boundaries": {boundary: _among(used, faces) for boundary, faces in grid.boundaries.items()},
        "element_numbers": grid.element_numbers[cells],
    }
    if PHYSICAL in grid.cell_data and grid.cell_data[PHYSICAL][cells].any():
        extras["tree_data"] = {"group": grid.cell_data[PHYSICAL][cells].astype(np.int64)}
    are_cubes = (shapes == dimension).all()
    if dimension > 1 and are_cubes:
        return Connectivity(vertices, tree_vertices, **extras)
    starts = np.flatnonzero(np.diff(shapes, prepend=0))
    runs = zip(shapes[starts], np.split(tree_vertices, starts[1:]), strict=True)
    return Hybrid(vertices, [(SHAPES[shape], run[:, : CORNER_COUNTS[shape]]) for shape, run in runs], **extras)


def _tree_corners(block: Block) -> Ints:
    """In a tree's order, padded with the last."""
    order = FILE_ORDERS[TREE_SHAPES.index(block.shape)]
    return block.cells[:, np.pad(order, (0, 2**block.shape.dimension - len(order)), "edge")]


def _among(used: Ints, faces: Ints) -> Ints:
    """The faces that have only `used` points, with indices into those."""
    faces = faces[(np.isin(faces, used) | (faces < 0)).all(axis=1)]
    return np.where(faces < 0, -1, np.searchsorted(used, faces))


def _periodic_joins(grid: Grid, shapes: Bytes, corners: Ints, used: Ints) -> Ints:
    joins = [np.empty((0, 5), np.int64)]
    face_dimension = grid.dimension - 1
    for dimension, _, matrix, pairs in grid.periodic:
        if dimension == face_dimension:
            if len(pairs) == 0:  # Gmsh lists none for a transfinite surface.
                pairs = used[_images(grid.points[used], matrix)]
            joins.append(_joins(shapes, corners, pairs))
            if len(joins[-1]) == 0:
                raise FormatError("no faces match across one of its periodic boundaries")
    return np.concatenate(joins)


def _images(points: Floats, matrix: Floats | None) -> Ints:
    """Rows (image, original) of the points that an affine map takes to others."""
    if matrix is None or len(matrix) != 16 or not np.isfinite(points).all():
        return np.empty((0, 2), np.int64)
    affine = matrix.reshape(4, 4)[:3]
    slack = _PERIODIC_SLACK * np.ptp(points, axis=0).max()
    mapped = points @ affine[:, :3].T + affine[:, 3]
    originals, images = BoxTree(np.stack([points - slack, points + slack], axis=1)).touching(mapped, mapped)
    return np.stack([images, originals], axis=1)


def _joins(shapes: Bytes, corners: Ints, pairs: Ints) -> Ints:
    """Join each boundary face whose nodes are all images to the face of their originals."""
    images, originals = np.r_[[(-1, -1)], pairs[np.argsort(pairs[:, 0])]].T  # Padding maps to itself.
    faces_per_tree = 2 * DIMENSIONS[shapes[0]]
    faces = face_nodes(shapes, corners).reshape(-1, 4)
    _, firsts, counts = np.unique(np.sort(faces, axis=1), axis=0, return_index=True, return_counts=True)
    outer = firsts[(counts == 1) & (faces[firsts, 0] >= 0)]
    copies = outer[np.isin(faces[outer], images).all(axis=1)]
    candidates = outer[np.isin(faces[outer], originals).all(axis=1)]
    if len(copies) == 0 or len(candidates) == 0:
        return np.empty((0, 5), np.int64)
    mapped = originals[np.searchsorted(images, faces[copies])]
    known, wanted = np.sort(faces[candidates], axis=1), np.sort(mapped, axis=1)
    places = np.minimum(rows.count_below(known, wanted), len(known) - 1)
    is_matched = (known[places] == wanted).all(axis=1)
    partners = candidates[places[is_matched]]
    trees, sides = np.divmod(copies[is_matched], faces_per_tree)
    other_trees, other_sides = np.divmod(partners, faces_per_tree)
    turns = turns_between(mapped[is_matched], faces[partners])
    orientations = orientations_of(shapes[trees], sides, shapes[other_trees], other_sides, turns)
    return np.stack([trees, sides, other_trees, other_sides, orientations], axis=1)

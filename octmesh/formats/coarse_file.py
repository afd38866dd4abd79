"""A coarse mesh from a Gmsh or Abaqus file: a tree for each element of the highest dimension, in the file's order."""

import os
from pathlib import Path

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Floats, Ints
from octmesh.base.errors import OctmeshError, UsageError
from octmesh.coarse.builtin import BUILT_IN
from octmesh.coarse.connectivity import Connectivity
from octmesh.coarse.mesh import CoarseMesh
from octmesh.formats import abaqus, gmsh
from octmesh.formats.elements import HEXAHEDRON, QUADRILATERAL, Elements, FormatError
from octmesh.formats.streams import gathered, pieces_of, size_of
from octmesh.formats.xdmf import CORNER_ORDER
from octmesh.keys import rows
from octmesh.keys.boxes import BoxTree
from octmesh.shapes.cube import face_tables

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
    data = bytes(gathered(pieces_of(name), name, _MEMORY_PER_BYTE, size_of(name)))
    if not gmsh.is_gmsh(data) and not abaqus.is_abaqus(data):
        raise OctmeshError(f"{name} is neither a Gmsh nor an Abaqus mesh; export it as .msh or .inp")
    try:
        with np.errstate(invalid="ignore"):
            return _connectivity((gmsh if gmsh.is_gmsh(data) else abaqus).parse(data), name)
    except (FormatError, ValueError) as error:
        raise OctmeshError(f"cannot use {name}: {error}; export it again") from None
    except OctmeshError as error:
        raise type(error)(f"{name}: {error}") from None


def _connectivity(found: Elements, name: str) -> Connectivity:
    dimension = max((block.shape.dimension for block in found.blocks if len(block.numbers)), default=0)
    if dimension < 2 or not sum(map(len, found.node_numbers)):
        raise FormatError("it has no surface or volume elements, or no nodes")
    blocks = [block for block in found.blocks if block.shape.dimension == dimension and len(block.numbers)]
    for block in blocks:
        if block.shape not in (QUADRILATERAL, HEXAHEDRON):
            raise OctmeshError(
                f"element {block.numbers[0]} is a {block.shape.name}; mesh with quadrilaterals or hexahedra alone"
            )
    if any(block.nodes.shape[1] > block.shape.corners for block in blocks):
        progress.warn(f"{name} has elements of higher order; only their corners are used, so trees are straight")
    numbers = np.concatenate([block.numbers for block in blocks])
    corners = np.concatenate([block.nodes[:, CORNER_ORDER[: 2**dimension]] for block in blocks])
    # MSH 2.2 lists an element once for each physical group that it is in.
    firsts = np.sort(np.unique(corners, axis=0, return_index=True)[1])
    numbers, corners = numbers[firsts], corners[firsts]

    node_numbers = np.concatenate(found.node_numbers)
    order = np.argsort(node_numbers)
    if (repeated := np.diff(node_numbers[order]) == 0).any():
        raise FormatError(f"node {node_numbers[order[repeated.argmax()]]} is defined twice")
    indices = order[np.minimum(np.searchsorted(node_numbers[order], corners), len(order) - 1)]
    if (unknown := (node_numbers[indices] != corners).any(axis=1)).any():
        raise FormatError(f"element {numbers[unknown.argmax()]} has a node that is not defined")
    used, tree_vertices = np.unique(indices, return_inverse=True)
    points, joins = np.concatenate(found.points)[used], [np.empty((0, 5), np.int64)]
    for period in found.periods:
        if period.dimension == dimension - 1:
            pairs = period.nodes if len(period.nodes) else node_numbers[used][_images(points, period.matrix)]
            joins.append(_joins(corners, pairs, dimension))
            if len(joins[-1]) == 0:
                raise FormatError("no faces match across one of its periodic boundaries")
    return Connectivity(points, tree_vertices.reshape(corners.shape), np.concatenate(joins), names=numbers)


def _images(points: Floats, matrix: Floats) -> Ints:
    """Rows (image, original) of the points that an affine map takes to others. Gmsh lists none if transfinite."""
    if len(matrix) != 16 or not np.isfinite(points).all():
        return np.empty((0, 2), np.int64)
    affine, slack = matrix.reshape(4, 4)[:3], _PERIODIC_SLACK * np.ptp(points, axis=0).max()
    boxes = BoxTree(np.stack([points - slack, points + slack], axis=1))
    mapped = points @ affine[:, :3].T + affine[:, 3]
    return np.stack(boxes.touching(mapped, mapped)[::-1], axis=1)


def _joins(corners: Ints, images: Ints, dimension: int) -> Ints:
    """Join each boundary face whose nodes are all images to the face of their originals."""
    images = images[np.argsort(images[:, 0])]
    faces = corners[:, face_tables(dimension).corners].reshape(-1, 2 ** (dimension - 1))
    _, firsts, counts = np.unique(np.sort(faces, axis=1), axis=0, return_index=True, return_counts=True)
    outer = firsts[counts == 1]
    copies, candidates = (outer[np.isin(faces[outer], side).all(axis=1)] for side in images.T)
    if len(copies) == 0 or len(candidates) == 0:
        return np.empty((0, 5), np.int64)
    mapped = images[np.searchsorted(images[:, 0], faces[copies]), 1]
    known, wanted = np.sort(faces[candidates], axis=1), np.sort(mapped, axis=1)
    places = np.minimum(rows.count_below(known, wanted), len(known) - 1)
    matched = (known[places] == wanted).all(axis=1)
    mapped, copies, originals = mapped[matched], copies[matched], candidates[places[matched]]
    (trees, sides), (others, other_sides) = np.divmod(copies, 2 * dimension), np.divmod(originals, 2 * dimension)
    forwards, backwards = (faces[originals] == mapped[:, :1]), (mapped == faces[originals, :1])
    orientations = np.where(sides <= other_sides, forwards.argmax(axis=1), backwards.argmax(axis=1))
    return np.stack([trees, sides, others, other_sides, orientations], axis=1)

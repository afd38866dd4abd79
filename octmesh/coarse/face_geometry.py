"""The areas, normals and centroids of cells' faces, as integrals over their trees' tangents.

A face's *area vector* is the integral of its outward normal, so those of a solid or flat cell add up to zero. The area
is that vector's length, which on a warped or curved face is the area as projected along it, and the centroid is
weighted in the same way. In 2D a face is an edge, and its normal lies in the sheet. In 1D its area is 1.
"""

import functools
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Array, Bytes, Floats
from octmesh.coarse.mesh import CoarseMesh
from octmesh.coarse.volumes import SMOOTH_LEVEL, SPAN_POINTS, gauss_order, tensor_rule
from octmesh.keys.cells import Cells
from octmesh.keys.geometry import EDGE_LENGTHS, points_in_cells
from octmesh.parallel.threads import map_threads, spans
from octmesh.shapes.reference import CORNER_COUNTS, FACES, types_of

_TINY = np.finfo(float).tiny


class FaceGeometry(NamedTuple):
    scaled_areas: Floats  # Times 2^((dimension − 1) × level), which no level can make underflow.
    normals: Floats
    centroids: Floats


class _Rule(NamedTuple):
    """Gauss's rule on a face of a type of cell, in the unit cube."""

    points: Floats
    weights: Floats
    directions: Floats  # The edges that span the face, and then a way out through it.


def face_geometry(coarse: CoarseMesh, cells: Cells, faces: Array) -> FaceGeometry:
    """Of one face of each cell."""
    geometry = FaceGeometry(np.empty(len(cells)), np.empty((len(cells), 3)), np.empty((len(cells), 3)))
    measure = _of_boxes if coarse.is_cartesian else _integrated

    def of_span(span: slice) -> None:
        for column, values in zip(geometry, measure(coarse, cells[span], faces[span]), strict=True):
            column[span] = values

    map_threads(of_span, spans(len(cells)))
    return geometry


def face_middles(coarse: CoarseMesh, cells: Cells, faces: Array) -> Floats:
    """Where the trees put the mean of each face's corners. It is the centroid of a parallelogram or a triangle."""
    lows, types = _lows(coarse, cells)
    return coarse.place(cells.trees, lows + EDGE_LENGTHS[cells.levels, None] * _middles(coarse.dimension)[types, faces])


def box_face_areas(coarse: CoarseMesh) -> Floats:
    """Return the area of each face of a Cartesian mesh's tree."""
    return np.repeat([np.delete(coarse.grid_scale, axis).prod() for axis in range(coarse.dimension)], 2)


def _lows(coarse: CoarseMesh, cells: Cells) -> tuple[Floats, Bytes]:
    keys, types = coarse.in_cubes(cells)
    return points_in_cells(keys, cells.levels, np.zeros((1, coarse.dimension)))[:, 0], types


def _of_boxes(coarse: CoarseMesh, cells: Cells, faces: Array) -> FaceGeometry:
    normals = np.zeros((2 * coarse.dimension, 3))
    for axis, name in enumerate(coarse.axis_names[: coarse.dimension]):
        normals[2 * axis : 2 * axis + 2, "xyz".index(name)] = -1, 1
    return FaceGeometry(box_face_areas(coarse)[faces], normals.take(faces, axis=0), face_middles(coarse, cells, faces))


def _integrated(coarse: CoarseMesh, cells: Cells, faces: Array) -> FaceGeometry:
    dimension = coarse.dimension
    lows, types = _lows(coarse, cells)
    geometry = FaceGeometry(np.empty(len(cells)), np.empty((len(cells), 3)), np.empty((len(cells), 3)))
    counts = (len(types_of(dimension).shapes), 2 * dimension, SMOOTH_LEVEL + 1)
    rule_numbers = np.ravel_multi_index((types, faces, np.minimum(cells.levels, SMOOTH_LEVEL)), counts)
    for number in np.unique(rule_numbers):
        cell_type, face, level = map(int, np.unravel_index(number, counts))
        rule = _rule(dimension, cell_type, face, gauss_order(coarse, cell_type, level))
        alike = np.flatnonzero(rule_numbers == number)
        for span in spans(len(alike), SPAN_POINTS // len(rule.points)):
            chosen = alike[span]
            reference = lows[chosen, None] + EDGE_LENGTHS[cells.levels[chosen], None, None] * rule.points
            located = (np.repeat(cells.trees[chosen], len(rule.points)), reference.reshape(-1, dimension))
            directions = np.einsum("da,pax->dpx", rule.directions, coarse.tangents(*located))
            elements = _area_elements(directions).reshape(len(chosen), -1, 3) * rule.weights[:, None]
            vectors = elements.sum(axis=1)
            areas = np.maximum(np.linalg.norm(vectors, axis=1), _TINY)
            normals = vectors / areas[:, None]
            shares = np.einsum("fpx,fx->fp", elements, normals) / areas[:, None]
            points = coarse.place(*located).reshape(len(chosen), -1, 3)
            geometry.scaled_areas[chosen] = areas
            geometry.normals[chosen] = normals
            geometry.centroids[chosen] = points[:, 0] + np.einsum("fp,fpx->fx", shares, points - points[:, :1])
    return geometry


def _area_elements(directions: Floats) -> Floats:
    """The area vector at each point, from a rule's directions in space."""
    *edges, outward = directions
    if len(edges) == 2:
        vectors = np.cross(*edges)
        return vectors * np.sign(np.einsum("px,px->p", vectors, outward))[:, None]
    lengths = np.ones((len(outward), 1))
    if edges:
        lengths = np.linalg.norm(edges[0], axis=1, keepdims=True)
        outward = np.cross(np.cross(edges[0], outward), edges[0])
    return lengths * outward / np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), _TINY)


@functools.cache
def _middles(dimension: int) -> Floats:
    types = types_of(dimension)
    middles = np.zeros((len(types.shapes), 2 * dimension, dimension))
    for cell_type, shape in enumerate(types.shapes.tolist()):
        for face, corners in enumerate(FACES[shape]):
            middles[cell_type, face] = types.corners[cell_type, list(corners)].mean(axis=0)
    return middles


@functools.cache
def _rule(dimension: int, cell_type: int, face: int, order: int) -> _Rule:
    types = types_of(dimension)
    shape = int(types.shapes[cell_type])
    corners = types.corners[cell_type, list(FACES[shape][face])]
    edges = corners[1:dimension] - corners[0]
    outward = corners.mean(axis=0) - types.corners[cell_type, : CORNER_COUNTS[shape]].mean(axis=0)
    along_edges, weights = tensor_rule((order,) * (dimension - 1))
    if len(corners) == 3:  # A square with one side drawn together.
        remaining = 1 - along_edges[:, 0]
        along_edges[:, 1] *= remaining
        weights *= remaining
    return _Rule(corners[0] + along_edges @ edges, weights, np.vstack([edges, outward]))

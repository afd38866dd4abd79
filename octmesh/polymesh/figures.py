"""The figures of one face or cell, by the formulas of OpenFOAM's checkMesh, face tetrahedra included.

The two forks differ in the centre of a face that is *bent*: warped or concave. openfoam.com weights its triangles by
their areas, and openfoam.org by their *projected* areas.

Most faces are quadrilaterals. So helpers take the count of corners, and a call with a literal 4 unrolls their loops.
"""

from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Floats, Int32s
from octmesh.base.jit.decorators import helper, unsigned
from octmesh.geometry.vectors import Vector, cross, dot, length, minus, moved, scaled
from octmesh.polymesh.cell_faces import BOUNDARY, PERIODIC
from octmesh.polymesh.faces import FaceList
from octmesh.polymesh.incidence import Incidence

TINY = 1e-300
# A face is bent if its triangles' areas add up to this much more than its own.
_BENT = 1.002


class Polygon(NamedTuple):
    """Its corners are `count` entries from `first` on."""

    points: Floats
    entries: Int32s
    first: int
    count: int  # type: ignore[assignment]


class Figures(NamedTuple):
    # Of the angle between a face's normal and the line between its cells' centres.
    cosine: float
    skewness: float
    # The least face tetrahedron's volume, as a share of the upright pyramid that is as high as the centre is far.
    tetrahedron: float
    # The face's, as a share of the square on the way from its centre to its furthest vertex or to its owner's centre.
    area: float
    # Of the further cell, in an interpolation to the face.
    weight: float
    # Of a boundary face: the least cosine between an edge's normal and the way to its middle. Thin layers on the face
    # lean by no more than that against their neighbours.
    shape: float
    # The smaller of the two cells' volumes, as a share of the larger.
    volume_ratio: float


@helper
def polygon_of(vertices: Incidence, points: Floats, face: int) -> Polygon:
    first = vertices.offsets[unsigned(face)]
    return Polygon(points, vertices.entries, first, vertices.offsets[unsigned(face + 1)] - first)


@helper
def corner(polygon: Polygon, place: int) -> Vector:
    point = unsigned(polygon.entries[unsigned(polygon.first + place)])
    return polygon.points[point, 0], polygon.points[point, 1], polygon.points[point, 2]


@helper
def _as_quad(polygon: Polygon) -> Polygon:
    return Polygon(polygon.points, polygon.entries, polygon.first, 4)


@helper
def _geometry(polygon: Polygon, is_projected: bool) -> tuple[Vector, Vector, bool]:
    count = polygon.count
    last = corner(polygon, count - 1)
    mean = (0.0, 0.0, 0.0)
    for place in range(count - 1):
        mean = moved(mean, 1.0, minus(corner(polygon, place), last))
    mean = moved(last, 1 / count, mean)
    area, moment, weight = (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), 0.0
    start = minus(last, mean)
    for place in range(count):
        end = minus(corner(polygon, place), mean)
        piece = cross(start, end)
        size = length(piece)
        area = moved(area, 0.5, piece)
        moment = moved(moment, size, moved(start, 1.0, end))
        weight += size
        start = end
    is_bent = weight * weight > (2 * _BENT) ** 2 * dot(area, area)
    if is_projected:
        normal = scaled(area, 1 / (length(area) + TINY))
        moment, weight = (0.0, 0.0, 0.0), 0.0
        for place in range(count):
            end = minus(corner(polygon, place), mean)
            size = dot(cross(start, end), normal)
            moment = moved(moment, size, moved(start, 1.0, end))
            weight += size
            start = end
    return moved(mean, 1 / (3 * weight + TINY), moment), area, is_bent


@helper
def face_geometry(polygon: Polygon, is_projected: bool) -> tuple[Vector, Vector, bool]:
    """Return the centre, the area vector and whether it is bent, by a fan of triangles round the corners' mean."""
    if polygon.count == 4:
        return _geometry(_as_quad(polygon), is_projected)
    return _geometry(polygon, is_projected)


@helper
def cell_figures(
    faces: FaceList, of_cell: Incidence, points: Floats, cell: int, is_projected: bool, flat_axis: int
) -> tuple[Vector, float, float, bool]:
    """Return the centre, the aspect ratio, the volume and whether a face is bent. Inverted, it has no volume."""
    vertices = Incidence(faces.offsets, faces.vertices)
    first, stop = of_cell.offsets[unsigned(cell)], of_cell.offsets[unsigned(cell + 1)]
    if first == stop:
        return (0.0, 0.0, 0.0), np.inf, 0.0, False
    origin = corner(polygon_of(vertices, points, of_cell.entries[unsigned(first)]), 0)
    # The pyramids' apex is the mean of the faces' centres. Their sums are linear in it, so one pass serves.
    apex = moment = along_x = along_y = along_z = extent = (0.0, 0.0, 0.0)
    volume = reach = 0.0
    is_bent = False
    for place in range(first, stop):
        face = of_cell.entries[unsigned(place)]
        centre, area, is_face_bent = face_geometry(polygon_of(vertices, points, face), is_projected)
        is_bent |= is_face_bent
        centre = minus(centre, origin)
        area = scaled(area, 1.0 if faces.owners[unsigned(face)] == cell else -1.0)
        apex = moved(apex, 1.0, centre)
        reach = max(reach, dot(centre, centre))
        volume += dot(area, centre)
        moment = moved(moment, dot(area, centre), centre)
        along_x = moved(along_x, area[0], centre)
        along_y = moved(along_y, area[1], centre)
        along_z = moved(along_z, area[2], centre)
        extent = (extent[0] + abs(area[0]), extent[1] + abs(area[1]), extent[2] + abs(area[2]))
    apex = scaled(apex, 1 / (stop - first))
    moment = moved(moved(moved(moment, -apex[0], along_x), -apex[1], along_y), -apex[2], along_z)
    centre = moved(scaled(apex, 0.25), 0.75 / volume, moment)
    # Only with an inverted pyramid can the centre lie beyond all faces' centres.
    if not (volume > 0 and dot(centre, centre) <= reach):
        return moved(origin, 1.0, apex), np.inf, 0.0, False
    if flat_axis >= 0:
        ratio = extent[(flat_axis + 1) % 3] / extent[(flat_axis + 2) % 3]
        return moved(origin, 1.0, centre), max(ratio, 1 / ratio), volume / 3, is_bent
    ratio = max(extent[0], max(extent[1], extent[2])) / min(extent[0], min(extent[1], extent[2]))
    mean_side = (extent[0] + extent[1] + extent[2]) / 6
    # The cube root is slow, and seldom matters.
    if mean_side / ratio * np.sqrt(mean_side / ratio) > volume / 3:
        ratio = mean_side / np.cbrt(volume / 3) ** 2
    return moved(origin, 1.0, centre), ratio, volume / 3, is_bent


@helper
def least_tetrahedron(polygon: Polygon, base: int, apex: Vector, back: Vector, forth: Vector) -> tuple[float, int]:
    """Return the least product of two arms with a fan from `apex`, which is at `base` or at −1, and where it ends."""
    least, where = np.inf, 0
    previous = polygon.count - 1
    start = minus(corner(polygon, previous), apex)
    for place in range(polygon.count):
        end = minus(corner(polygon, place), apex)
        if base != place and base != previous:
            piece = cross(start, end)
            volume = min(dot(piece, back), dot(piece, forth))
            least, where = (volume, place) if volume < least else (least, where)
        start = end
        previous = place
    return least, where


@helper
def _figures(
    polygon: Polygon, neighbour: int, behind: Vector, ahead: Vector, is_projected: bool, enough: float
) -> Figures:
    centre, area, _ = _geometry(polygon, is_projected)
    size = length(area)
    if not size > 0:
        return Figures(1.0, 0.0, 0.0, 0.0, 0.5, 1.0, 1.0)
    outward = minus(centre, behind)
    back_weight = 0.5 / (size * length(outward) + TINY)
    near = dot(outward, area)
    cosine, weight = 1.0, 0.5
    if neighbour >= 0:
        onward = minus(ahead, centre)
        forth_weight = 0.5 / (size * length(onward) + TINY)
        step = minus(ahead, behind)
        reach = 0.2 * length(step)
        cosine = dot(step, area) / (length(step) * size + TINY)
        far = dot(onward, area)
        weight = min(near, far) / (abs(near) + abs(far) + TINY)
    else:
        # With a negative weight, the owner stands for the missing neighbour.
        ahead, forth_weight = behind, -back_weight
        step = scaled(area, near / (size * size))
        reach = 0.4 * length(step)
        if neighbour == PERIODIC:
            # If both cells lean less than the limit, so does the line between them.
            cosine = 2 * near * back_weight
            reach /= 2

    skew = moved(outward, -near / (dot(area, step) + TINY), step)
    offset = length(skew)
    extent, along = dot(outward, outward), 0.0
    for place in range(polygon.count):
        spoke = minus(corner(polygon, place), centre)
        along = max(along, abs(dot(skew, spoke)))
        extent = max(extent, dot(spoke, spoke))
    skewness = offset * offset / (max(reach * offset, along) + TINY)

    shape = 1.0
    if neighbour == BOUNDARY:
        start = minus(corner(polygon, polygon.count - 1), centre)
        for place in range(polygon.count):
            end = minus(corner(polygon, place), centre)
            spans = size * length(minus(end, start)) * length(moved(start, 1.0, end))
            shape = min(shape, 2 * dot(cross(start, end), area) / (spans + TINY))
            start = end

    # The fan from the centre must be sound, and so must that from some corner.
    back, forth = scaled(outward, back_weight), scaled(minus(ahead, centre), forth_weight)
    least, best = least_tetrahedron(polygon, -1, centre, back, forth)[0], -np.inf
    for base in range(polygon.count):
        apex = corner(polygon, base)
        back, forth = scaled(minus(apex, behind), back_weight), scaled(minus(ahead, apex), forth_weight)
        best = max(best, least_tetrahedron(polygon, base, apex, back, forth)[0])
        if best > enough:
            break
    return Figures(cosine, skewness, min(least, best), size / (extent + TINY), weight, shape, 1.0)


@helper
def face_figures(
    polygon: Polygon, neighbour: int, behind: Vector, ahead: Vector, is_projected: bool, enough: float
) -> Figures:
    """Measure a face between two centres, as if the cells' volumes were equal.

    A tetrahedron that is over `enough` may be given as smaller than it is.
    """
    if polygon.count == 4:
        return _figures(_as_quad(polygon), neighbour, behind, ahead, is_projected, enough)
    return _figures(polygon, neighbour, behind, ahead, is_projected, enough)

"""What the optimiser lowers, and its gradient.

The objective adds up s² + s⁴ over the shortfall s of each figure of each face, and goes on straight beyond the limit.
So it is zero in a good mesh, and the worst faces count most. Figures do not depend on a face's size, and so could never
turn one over. A *tangled* face, with an inverted tetrahedron, therefore counts only by its tetrahedra's lack of volume.

The gradient takes each centre to move as the mean of its points does, and leaves out what only normalises a figure.
"""

import math
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Floats, Int32s, Ints
from octmesh.base.jit.decorators import helper, kernel, rare_helper, unsigned
from octmesh.geometry.vectors import Vector, cross, dot, length, minus, moved, normalised, scaled, vector
from octmesh.polymesh.faces import FaceList
from octmesh.polymesh.figures import (
    TINY,
    Figures,
    Polygon,
    corner,
    face_figures,
    face_geometry,
    least_tetrahedron,
    polygon_of,
)
from octmesh.polymesh.incidence import Incidence
from octmesh.polymesh.quality import (
    FAULTY,
    PLAIN,
    VOLUME,
    Reading,
    Standard,
    Standards,
    as_walls_too,
    is_interface,
    kind_of,
    projected_centre,
    shortfall,
    with_volume_ratio,
    worst_shortfall,
)

# The mark of a face that misses its target. The aims lie a little beyond the targets, so that those are reached.
POOR = 21
# A little inside checkMesh's limits, so that no rounding matters.
_MOST_ANGLE, _MOST_SKEWNESS, _MOST_ASPECT_RATIO, _LEAST_WEIGHT = 69, 3.9, 950.0, 0.051
# In cubic cells: what the tetrahedra of a tangled face are brought to. Those of a cube have 1/24.
_SOUND_VOLUME = 0.02
# The cosine below which skewness has a pole near, and is left until the face has been turned.
_LEAST_COSINE_FOR_SKEWNESS = 0.25
# Sums are of whole numbers of this unit, so that their order does not matter.
_UNIT, _LARGEST = 2.0**-20, 2.0**30
_COSINE, _SKEWNESS, _TETRAHEDRON, _AREA, _WEIGHT, _SHAPE, _VOLUME_RATIO = range(len(Figures._fields))
_ZERO = 0.0, 0.0, 0.0
_CENTRE = -1


def standards(target: float) -> list[Standard]:
    """Give the standard of each kind of cell, for a target of non-orthogonality in degrees."""
    limit, cosine = (math.cos(math.radians(angle)) for angle in (_MOST_ANGLE, min(target, _MOST_ANGLE - 1)))
    aim = min(cosine + (cosine - limit) / 4, 0.999)
    # No weight, shape or volume ratio is a fault, unless a tetrahedron is inverted too.
    aims = Figures(aim, skewness=2.6, tetrahedron=0.04, area=0.02, weight=0.12, shape=0.68, volume_ratio=0.03)
    limits = Figures(limit, _MOST_SKEWNESS, tetrahedron=1e-3, area=1e-4, weight=-0.02, shape=-0.05, volume_ratio=-0.005)
    # A sliver on the wall would be one in each of its layers.
    wall = aims._replace(area=0.7, tetrahedron=0.13)
    # Thin layers have the weights and volumes that were asked for. In others, a sliver would stop a solver.
    thin_aims = Figures(aim, 3.0, 2e-3, 2e-11, -1.0, -1.0, -1.0)
    thin = thin_aims, Figures(limit, _MOST_SKEWNESS, 1e-5, 1e-11, -2.0, -2.0, -2.0)
    layer = (
        thin[0]._replace(weight=aims.weight, volume_ratio=aims.volume_ratio),
        thin[1]._replace(weight=_LEAST_WEIGHT, volume_ratio=limits.volume_ratio),
    )
    by_kind = (aims, limits), (wall, limits), layer, thin
    return [*(Standard(*pair, _MOST_ASPECT_RATIO) for pair in by_kind), Standard(*thin, np.inf)]


class Levers(NamedTuple):
    """By point: the handle that moves it, or −1; and its cells' size."""

    handles: Int32s
    sizes: Floats
    # The thickness of a 2D case, or 0.
    depth: float


class _Face(NamedTuple):
    """A face as one of its cells sees it."""

    polygon: Polygon
    neighbour: int
    kind: int
    is_owner: bool
    behind: Vector
    ahead: Vector
    centre: Vector
    area: Vector
    # [corner or last the cell's centre, the gradient and then the stiffness]
    pulls: Floats


class _Slope(NamedTuple):
    """A figure's derivatives: by the centres of the two cells and of the face, and by its area vector."""

    behind: Vector
    ahead: Vector
    centre: Vector
    area: Vector


@helper
def _weight(value: float) -> float:
    """Return the objective's slope at a shortfall, divided by that."""
    return 1 + 2 * value * value if value < 1 else 3 / value


@helper
def _pull(pulls: Floats, row: int, value: float, slope: Vector) -> None:
    """Add a shortfall's part. The *stiffness* is the square of its gradient, as in the method of Gauss and Newton."""
    weight = _weight(value)
    for axis in range(3):
        pulls[row, axis] += weight * value * slope[axis]
    pulls[row, 3] += weight * dot(slope, slope)


@rare_helper
def _add_figure(face: _Face, value: float, scale: float, slope: _Slope) -> None:
    polygon = face.polygon
    _pull(face.pulls, _CENTRE, value, scaled(slope.behind if face.is_owner else slope.ahead, scale))
    for place in range(polygon.count if face.is_owner else 0):
        across = minus(corner(polygon, (place + 1) % polygon.count), corner(polygon, (place - 1) % polygon.count))
        gradient = moved(scaled(slope.centre, 1 / polygon.count), 0.5, cross(across, slope.area))
        _pull(face.pulls, place, value, scaled(gradient, scale))


@rare_helper
def _add_triangle(face: _Face, value: float, base: int, last: int, arm: Vector, scale: float, side: int) -> None:
    """Add the product of an arm with a fan's triangle. The arm joins the fan's apex to the cell on a side, if not 0."""
    polygon = face.polygon
    first = (last - 1) % polygon.count
    apex = face.centre if base == _CENTRE else corner(polygon, base)
    start, end = minus(corner(polygon, first), apex), minus(corner(polygon, last), apex)
    of_start, of_end = scaled(cross(end, arm), scale), scaled(cross(arm, start), scale)
    of_cell = scaled(cross(start, end), side * scale)
    if side == (-1 if face.is_owner else 1):
        _pull(face.pulls, _CENTRE, value, of_cell)
    of_apex = moved(moved(scaled(of_cell, -1.0), -1.0, of_start), -1.0, of_end)
    for place in range(polygon.count if face.is_owner else 0):
        gradient = scaled(of_apex, 1 / polygon.count if base == _CENTRE else 1.0 * (place == base))
        _pull(
            face.pulls,
            place,
            value,
            moved(moved(gradient, 1.0 * (place == first), of_start), 1.0 * (place == last), of_end),
        )


@helper
def _add_tangle(face: _Face, sides: tuple[bool, bool], volume: float) -> bool:
    """Say whether a tetrahedron is inverted on one of those sides, and if so add what they all lack of a volume."""
    polygon = face.polygon
    arms = minus(face.centre, face.behind), minus(face.ahead, face.centre)
    if not (sides[0] or sides[1]):
        return False
    if least_tetrahedron(polygon, -1, face.centre, arms[0 if sides[0] else 1], arms[1 if sides[1] else 0])[0] > 0:
        return False
    for place in range(polygon.count):
        start = minus(corner(polygon, (place - 1) % polygon.count), face.centre)
        piece = cross(start, minus(corner(polygon, place), face.centre))
        for side in range(2):
            value = 1 - dot(piece, arms[side]) / (6 * volume)
            if sides[side] and value > 0:
                _add_triangle(face, value, _CENTRE, place, arms[side], -1 / (6 * volume), 2 * side - 1)
    return True


@helper
def _add_fans(face: _Face, standards: Standards, figures: Figures) -> None:
    """Add the tetrahedra and the shape."""
    polygon, kind, size = face.polygon, face.kind, length(face.area)
    arms = minus(face.centre, face.behind), minus(face.ahead, face.centre)
    weights = 0.5 / (size * length(arms[0]) + TINY), 0.5 / (size * length(arms[1]) + TINY)
    scale, least = standards.scales[kind, _TETRAHEDRON], np.inf
    for place in range(polygon.count):
        start = minus(corner(polygon, (place - 1) % polygon.count), face.centre)
        end = minus(corner(polygon, place), face.centre)
        for side in range(2 if face.neighbour >= 0 else 1):
            share = dot(cross(start, end), arms[side]) * weights[side]
            least = min(least, share)
            value = shortfall(standards, kind, share, _TETRAHEDRON)
            if value > 0:
                _add_triangle(face, value, _CENTRE, place, arms[side], scale * weights[side], 2 * side - 1)
        if figures.shape < 1:
            weight = 2 / (size * length(minus(end, start)) * length(moved(start, 1.0, end)) + TINY)
            value = shortfall(standards, kind, dot(cross(start, end), face.area) * weight, _SHAPE)
            if value > 0:
                _add_triangle(face, value, _CENTRE, place, face.area, standards.scales[kind, _SHAPE] * weight, 0)

    value = shortfall(standards, kind, figures.tetrahedron, _TETRAHEDRON)
    if value > 0 and figures.tetrahedron < least - 1e-9:  # Then no corner has a good fan, and the best is mended.
        best, choice = -np.inf, (0, 0, 0)
        for base in range(polygon.count):
            apex = corner(polygon, base)
            back = scaled(minus(apex, face.behind), weights[0])
            forth = scaled(minus(face.ahead, apex), weights[1]) if face.neighbour >= 0 else back
            behind, last = least_tetrahedron(polygon, base, apex, back, back)
            ahead, other_last = least_tetrahedron(polygon, base, apex, forth, forth)
            if min(behind, ahead) > best:
                best, choice = min(behind, ahead), (base, last, 0) if behind <= ahead else (base, other_last, 1)
        base, last, side = choice
        arm = minus(face.ahead, corner(polygon, base)) if side else minus(corner(polygon, base), face.behind)
        _add_triangle(face, value, base, last, arm, scale * weights[side], 2 * side - 1)


@helper
def _add_figures(face: _Face, standards: Standards, figures: Figures) -> None:
    """Add the non-orthogonality, the skewness, the area and the weight."""
    kind, size, normal = face.kind, length(face.area), normalised(face.area)
    scales, cosine = standards.scales[kind], figures.cosine
    outward = minus(face.centre, face.behind)
    is_internal = face.neighbour >= 0
    step = minus(face.ahead, face.behind) if is_internal else outward
    way, along = length(step), normalised(step)

    value = shortfall(standards, kind, cosine, _COSINE)
    if value > 0:
        of_step, of_area = (
            scaled(moved(normal, -cosine, along), 1 / way),
            scaled(moved(along, -cosine, normal), 1 / size),
        )
        slope = _Slope(scaled(of_step, -1.0), of_step, _ZERO if is_internal else of_step, of_area)
        _add_figure(face, value, scales[_COSINE], slope)

    value = shortfall(standards, kind, figures.skewness, _SKEWNESS)
    if value > 0 and cosine > _LEAST_COSINE_FOR_SKEWNESS:
        line = step if is_internal else normal
        share = dot(outward, normal) / dot(line, normal)
        skew = moved(outward, -share, line)
        of_centre = scaled(
            moved(skew, -dot(skew, line) / dot(normal, line), normal), figures.skewness / dot(skew, skew)
        )
        share *= is_internal
        # Unless the face's own extent counts, skewness goes by the way between the cells.
        of_way = figures.skewness / way * (is_internal and length(skew) < 0.201 * way * figures.skewness)
        behind, ahead = (
            moved(scaled(of_centre, share - 1), of_way, along),
            moved(scaled(of_centre, -share), -of_way, along),
        )
        _add_figure(face, value, scales[_SKEWNESS], _Slope(behind, ahead, of_centre, _ZERO))

    value = shortfall(standards, kind, figures.area, _AREA)
    if value > 0:
        _add_figure(face, value, scales[_AREA], _Slope(_ZERO, _ZERO, _ZERO, scaled(normal, figures.area / size)))

    value = shortfall(standards, kind, figures.weight, _WEIGHT)
    if value > 0:
        near, total = dot(outward, normal), dot(step, normal)
        of_near, of_far = (1 - figures.weight) / abs(total), -figures.weight / abs(total)
        of_near, of_far = (of_near, of_far) if 2 * near < total else (of_far, of_near)
        slope = _Slope(scaled(normal, -of_near), scaled(normal, of_far), scaled(normal, of_near - of_far), _ZERO)
        _add_figure(face, value, scales[_WEIGHT], slope)


@helper
def _swelling(standards: Standards, kind: int, own: float, other: float) -> tuple[float, float]:
    """Return the gradient and the stiffness of a face's volume ratio, by its own cell's volume."""
    ratio = min(own, other) / (max(own, other) + TINY)
    value = shortfall(standards, kind, ratio, _VOLUME_RATIO)
    if not (value > 0 and ratio > 0):
        return 0.0, 0.0
    slope = standards.scales[kind, _VOLUME_RATIO] * ratio / (own if own < other else -own)
    return _weight(value) * value * slope, _weight(value) * slope * slope


@rare_helper
def _add_swelling(polygon: Polygon, sense: float, gradient: float, stiffness: float, pull: Floats) -> None:
    """Add a face's part of that to the pull on each of its corners. A corner sweeps out its share of the face."""
    share = scaled(face_geometry(polygon, False)[1], sense / polygon.count)
    for axis in range(3):
        pull[axis] += gradient * share[axis]
    pull[3] += stiffness * dot(share, share)


@helper
def _add_row(levers: Levers, slots: Int32s, point: int, pull: Floats, row: Ints) -> int:
    """Write a pull for a point's handle, in units of its size. Return 1, or 0 if that does not move."""
    handle = levers.handles[unsigned(point)]
    if handle < 0 or slots[unsigned(handle)] < 0 or not 0 < pull[3] < np.inf:
        return 0
    size = levers.sizes[unsigned(point)]
    largest = max(max(abs(pull[0]), abs(pull[1])), max(abs(pull[2]), pull[3] * size))
    factor = min(size, _LARGEST / largest) / _UNIT
    row[0] = slots[unsigned(handle)]
    for axis in range(3):
        row[1 + axis] = int(factor * pull[axis])
    row[4] = int(factor * size * pull[3])
    return 1


@kernel
def differentiate(
    faces: FaceList,
    of_cell: Incidence,
    points: Floats,
    standards: Standards,
    reading: Reading,
    levers: Levers,
    slots: Int32s,
    cells: Ints,
    pulls: Floats,
    rows: Ints,
) -> tuple[int, int]:
    """Write rows of (slot, gradient, stiffness) for some cells while there is room. Return how many of each are done.

    `pulls` is scratch, with a row more than the largest face has corners.
    """
    count = 0
    for done, cell in enumerate(cells):
        listed = of_cell.entries[of_cell.offsets[cell] : of_cell.offsets[cell + 1]]
        uses = worst = 0
        for index in listed:
            uses += faces.offsets[index + 1] - faces.offsets[index]
            worst = max(worst, reading.marks[index])
        if worst == 0:
            continue
        if count + 2 * uses > len(rows):
            return done, count
        pulls[_CENTRE] = 0
        swelling = stiffness = 0.0
        for index in listed:
            if reading.marks[index] == 0:
                continue
            polygon = polygon_of(Incidence(faces.offsets, faces.vertices), points, index)
            owner, neighbour = faces.owners[index], faces.neighbours[index]
            other, kind = neighbour if neighbour >= 0 else owner, kind_of(standards, owner, neighbour)
            # A fault that openfoam.com does not see is openfoam.org's.
            for is_projected in (False, True):
                behind, ahead = vector(reading.cells[owner]), vector(reading.cells[other])
                if is_projected:
                    behind, ahead = projected_centre(reading.cells[owner]), projected_centre(reading.cells[other])
                figures = face_figures(
                    polygon, neighbour, behind, ahead, is_projected, standards.aims[kind, _TETRAHEDRON]
                )
                figures = with_volume_ratio(figures, reading.cells[owner], reading.cells[other])
                if is_interface(standards, owner, neighbour):
                    figures = as_walls_too(polygon, figures, behind, ahead, is_projected)
                if is_projected or reading.marks[index] < FAULTY or worst_shortfall(standards, kind, figures) >= 1:
                    break
            centre, area, _ = face_geometry(polygon, is_projected)
            face = _Face(polygon, neighbour, kind, owner == cell, behind, ahead, centre, area, pulls)
            pulls[: polygon.count] = 0
            sides = standards.kinds[owner] == PLAIN, neighbour >= 0 and standards.kinds[other] == PLAIN
            size = levers.sizes[faces.vertices[polygon.first]]
            volume = _SOUND_VOLUME * size * size * (levers.depth or size)
            if figures.tetrahedron > 0 or not _add_tangle(face, sides, volume):
                _add_figures(face, standards, figures)
                _add_fans(face, standards, figures)
                beyond = reading.cells[other if owner == cell else owner, VOLUME]
                added = _swelling(standards, kind, reading.cells[cell, VOLUME], beyond)
                swelling, stiffness = swelling + added[0], stiffness + added[1]
            for place in range(polygon.count if owner == cell else 0):
                count += _add_row(levers, slots, faces.vertices[polygon.first + place], pulls[place], rows[count])
        for index in listed:
            polygon = polygon_of(Incidence(faces.offsets, faces.vertices), points, index)
            for column in range(4):
                pulls[0, column] = pulls[_CENTRE, column] / uses
            if stiffness > 0:
                _add_swelling(polygon, 1.0 if faces.owners[index] == cell else -1.0, swelling, stiffness, pulls[0])
            for point in faces.vertices[faces.offsets[index] : faces.offsets[index + 1]]:
                count += _add_row(levers, slots, point, pulls[0], rows[count])
    return len(cells), count


@kernel
def add_rows(rows: Ints, sums: Ints) -> None:
    for row in rows:
        for column in range(4):
            sums[unsigned(row[0]), column] += row[1 + column]

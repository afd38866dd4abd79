"""Cutting triangles by the plane on which one coordinate is 0, and drawing the cuts out along that axis.

A segment runs so that the wall which is drawn out from it faces the same way as its triangle. Two triangles that share
an edge cut it at the very same point.
"""

import numpy as np

from octmesh.base.arrays import Floats, Ints
from octmesh.geometry.triangles import area_vectors
from octmesh.geometry.vectors import unit
from octmesh.surface.skin import SHEET, SIDE, Skin

# On the grid. What is nearer to the plane than this lies in it.
_IN_THE_PLANE = 2.0**-44
# On the grid: where walls end. The plane meets their diagonals clear of the round numbers that models are full of.
BOTTOM, TOP = -1.6180339887, 3.0


def clear_of_plane(triangles: Floats, axis: int) -> Floats:
    """With the vertices in the plane moved just below it, or just above it if no other vertex is there.

    So a prism has its full section at both of its ends.
    """
    moved = triangles.copy()
    heights = moved[:, :, axis]
    heights[np.abs(heights) < _IN_THE_PLANE] = -_IN_THE_PLANE if heights.max() >= _IN_THE_PLANE else _IN_THE_PLANE
    return moved


def segments_of(triangles: Floats, axis: int) -> tuple[Floats, Ints]:
    """[segment, end, axis], and the triangle that each lies in."""
    is_above = triangles[:, :, axis] > 0
    parents = np.flatnonzero(is_above.any(axis=1) & ~is_above.all(axis=1))
    starts = triangles[parents]
    ends = np.roll(starts, -1, axis=1)
    starts_above = is_above[parents]
    ends_above = np.roll(starts_above, -1, axis=1)
    falls = starts_above & ~ends_above
    rises = ends_above & ~starts_above
    crossings = [_crossings(ends[falls], starts[falls], axis), _crossings(starts[rises], ends[rises], axis)]
    return np.stack(crossings, axis=1), parents


def _crossings(below: Floats, above: Floats, axis: int) -> Floats:
    shares = below[:, axis] / (below[:, axis] - above[:, axis])
    # An end that was in the plane is the crossing, so that moving it changes no coordinate of the section.
    shares[below[:, axis] >= -_IN_THE_PLANE] = 0
    points = below + shares[:, None] * (above - below)
    points = np.where(above[:, [axis]] <= _IN_THE_PLANE, above, points)
    points[:, axis] = 0
    return points


def at_height(points: Floats, axis: int, height: float) -> Floats:
    return np.where(np.arange(3) == axis, height, points)


def extruded(segments: Floats, axis: int, stretch: float = 1.0) -> Floats:
    """Two triangles for each segment, one after the other."""
    corners = np.concatenate([at_height(segments, axis, stretch * height) for height in (BOTTOM, TOP)], axis=1)
    return corners[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3, 3)


def extruded_skin(skin: Skin, axis: int) -> Skin:
    """The prism on a skin's section, with caps at its ends."""
    segments, pieces = segments_of(skin.triangles, axis)
    has_length = (segments[:, 0] != segments[:, 1]).any(axis=1)
    segments = segments[has_length]
    pieces = pieces[has_length]

    is_closing = skin.roles[pieces] != SHEET
    outline = segments[is_closing]
    hub = outline.min(axis=(0, 1), initial=np.inf)
    fan = np.concatenate([outline, np.broadcast_to(hub, (len(outline), 1, 3))], axis=1)
    caps = np.concatenate([at_height(fan, axis, TOP), at_height(fan[:, ::-1], axis, BOTTOM)])
    cap_parents = np.tile(skin.parents[pieces[is_closing]], 2)

    pieces = pieces.repeat(2)
    return Skin(
        triangles=np.concatenate([extruded(segments, axis), caps]),
        normals=unit(np.concatenate([at_height(skin.normals[pieces], axis, 0), area_vectors(caps)])),
        roles=np.concatenate([skin.roles[pieces], np.full(len(caps), SIDE, np.uint8)]),
        patches=np.concatenate([skin.patches[pieces], np.full((len(caps), 2), -1)]),
        parents=np.concatenate([skin.parents[pieces], cap_parents]),
        is_whole=np.zeros(len(pieces) + len(caps), np.bool_),
        is_enclosing=skin.is_enclosing,
    )

"""Closing the holes whose rims lie in or beyond the domain's sides.

Their caps stay outside the domain, so a side is open wherever it has fluid, and no cap cuts through a corner.
Side 2a is the lower one across axis a, and 2a + 1 the upper.
"""

import numpy as np

from octmesh.base.arrays import Array, Bools, Floats, Ints
from octmesh.surface.holes import Caps

# Of a rim's size. It covers a file's rounding, and is far less than any cell that resolves the hole.
_NEAR = 2.0**-13


def with_side_caps(vertices: Floats, caps: Caps, box: Floats) -> Caps:
    """Replace the fans of such holes. `box` has the lowest corner and then the highest, and may be infinite."""
    count = len(caps.is_crack)
    rims = vertices[caps.corners[:, :2]]
    sizes = np.zeros(count)
    np.maximum.at(sizes, caps.holes, 2 * np.abs(rims[:, 0] - caps.points[caps.holes]).max(axis=1, initial=0))
    in_side = _are_beyond(rims, box, _NEAR * sizes[caps.holes, None, None])
    is_in_sides = ~caps.is_crack & (np.bincount(caps.holes, ~in_side.any(axis=1), count) == 0)
    if not is_in_sides.any():
        return caps

    # A hole in one side keeps its fan, whose middle moves out.
    is_whole_in = np.stack([np.bincount(caps.holes, ~column, count) == 0 for column in in_side.T], axis=1)
    is_whole_in &= is_in_sides[:, None]
    points = np.concatenate([vertices, _moved_beyond(caps.points, is_whole_in, box, sizes)])
    corners = caps.corners.copy()
    rows = np.arange(len(corners))
    for hole in np.flatnonzero(is_in_sides & ~is_whole_in.any(axis=1)):
        own = np.flatnonzero(caps.holes == hole)
        if closed := _fans_by_side(points, corners[own, :2], box, sizes[hole]):
            points, fans = closed
            is_other = caps.holes[rows] != hole
            rows = np.r_[rows[is_other], np.full(len(fans), own[0])]
            corners = np.concatenate([corners[is_other], fans])
        else:
            is_in_sides[hole] = False
    return caps._replace(
        points=points[len(vertices) :],
        corners=corners,
        triangles=points[corners],
        facets=caps.facets[rows],
        holes=caps.holes[rows],
        is_in_sides=is_in_sides,
    )


def with_end_caps(vertices: Floats, caps: Caps, axis: int) -> Caps:
    """Close a prism's two ends, which lie on either side of 0, by caps that count as those in sides do.

    A hole keeps the fan of its edges along the axis. So an open outline has six caps that vary winding numbers, however
    many its segments are.
    """
    count = len(caps.is_crack)
    points, is_left = [vertices, caps.points], np.ones(len(caps.holes), np.bool_)
    corners, rows, holes = caps.corners.copy(), [np.arange(len(is_left))], caps.holes.copy()
    bridges = []
    for end, sense in enumerate((-1, 1), 1):
        taken = np.flatnonzero((sense * vertices[caps.corners[:, :2], axis] > 0).all(axis=1))
        hubs = caps.points.copy()
        hubs[:, axis] = sense * (sense * vertices[:, axis]).max()
        points.append(hubs)
        is_left[taken] = False
        corners[taken, 2] += end * count
        holes[taken] += end * count
        # Where the end's rim stops, a spoke of its fan becomes an edge of the hole.
        ends, firsts, places = np.unique(caps.corners[taken, :2], return_index=True, return_inverse=True)
        excess = np.bincount(places.ravel(), np.tile((1, -1), len(taken))).astype(np.int64)
        loose = np.arange(len(ends)).repeat(np.abs(excess))
        rows.append(beside := taken[firsts[loose] // 2])
        spokes = np.column_stack([ends[loose], corners[beside, 2]])
        spokes = np.where(excess[loose, None] > 0, spokes, spokes[:, ::-1])
        bridges.append(np.column_stack([spokes, caps.corners[beside, 2]]))
    all_points, corners, parents = np.concatenate(points), np.concatenate([corners, *bridges]), np.concatenate(rows)
    holes = np.r_[holes, caps.holes[parents[len(holes) :]]]
    is_crack, is_gap, is_outline = (np.r_[flags, np.zeros(2 * count, np.bool_)] for flags in caps[5:8])
    is_in_sides = np.bincount(caps.holes[is_left], minlength=3 * count) == 0
    lists = all_points[len(vertices) :], corners, all_points[corners], caps.facets[parents], holes
    return Caps(*lists, is_crack & ~is_in_sides, is_gap, is_outline, is_in_sides)


def _are_beyond(edges: Floats, box: Floats, margins: Floats | float) -> Array:
    """Tell, by [edge, side], whether both ends of an edge lie in or beyond a side."""
    sides = np.stack([edges <= box[0] + margins, edges >= box[1] - margins], axis=-1)
    return np.reshape(sides.all(axis=1), (len(edges), 6))


def _moved_beyond(points: Floats, sides: Bools, box: Floats, distances: Floats) -> Floats:
    points = np.where(sides[:, ::2], np.minimum(points, box[0]) - distances[:, None], points)
    return np.where(sides[:, 1::2], np.maximum(points, box[1]) + distances[:, None], points)


def _fans_by_side(points: Floats, rim: Ints, box: Floats, size: float) -> tuple[Floats, Ints] | None:
    """Close a rim that runs over several sides, and give all points with the new triangles' corners.

    Each side's edges get a fan, whose own rim is left to the sides that come later. That fails if the rim runs right
    round the domain, where it is not clear which half is closed.
    """
    fans = []
    is_left = np.ones(6, np.bool_)
    while len(rim):
        in_side = _are_beyond(points[rim], box, _NEAR * size) & is_left
        if not in_side.any(axis=1).all():
            return None
        for side in np.flatnonzero(in_side.any(axis=0)):
            is_taken = in_side[:, side]
            vertices, places = np.unique(rim[is_taken], return_inverse=True)
            excess = np.bincount(places.ravel(), np.tile((1, -1), is_taken.sum())).astype(np.int64)
            goes_on = ~is_taken & np.isin(rim, vertices[excess != 0]).any(axis=1)
            sides = np.isin(np.arange(6), [side, *in_side[goes_on].argmax(axis=1)])
            if not (sides[::2] & sides[1::2]).any():
                break
        else:
            return None
        is_left[side] = False
        hub = len(points)
        middle = points[vertices].mean(axis=0, keepdims=True)
        points = np.concatenate([points, _moved_beyond(middle, sides[None], box, np.array([size]))])
        fans.append(np.column_stack([rim[is_taken], np.full(is_taken.sum(), hub)]))
        starts, ends = vertices.repeat(np.maximum(excess, 0)), vertices.repeat(np.maximum(-excess, 0))
        spokes = np.column_stack([starts, 0 * starts + hub]), np.column_stack([0 * ends + hub, ends])
        rim = np.concatenate([rim[~is_taken], *spokes])
    return points, np.concatenate(fans)

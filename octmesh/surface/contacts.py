"""Which triangles meet in more than a point or a shared edge, and along which segments.

A pair gets one verdict and one segment for both: the smaller triangle is cut by the plane of the larger. Tolerances
come from the pair alone. Two triangles also meet if they lie *flush*: on each other within the rounding of their files.
"""

from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Floats, Ints
from octmesh.base.jit.decorators import helper, kernel, unsigned
from octmesh.geometry.boxes import after
from octmesh.geometry.triangle_tree import TriangleTree, first_leaf, leaves_of, slabs_may_touch
from octmesh.geometry.triangles import normal_of
from octmesh.geometry.vectors import Vector, cross, dot, length, minus, moved, normalised, scaled, store, vector
from octmesh.keys import rows
from octmesh.parallel.threads import map_threads, spans

# Of a triangle's size. Within this, two are in one plane. A wider tolerance would have to move their vertices.
_COPLANAR = 2.0**-40
# Of a coordinate: what a few steps of rounding come to.
_ROUNDING = 2.0**-49
# A vertex of more triangles than this is the hub of a fan, all of whose boxes meet there.
_MOST_SPOKES = 32
# Two planes are each known to half a step at their own corners, and less well beyond those.
_FLUSH_STEPS = 2.0
# Of a triangle's size. However coarse a file's numbers are, a wider gap is meant.
_WIDEST_FLUSH = 2.0**-10
_PARALLEL = 0.999
# The edges of a triangle that lies flush, two that rest on the plane, and where it crosses.
MOST_CUTS = 6
_SPAN = 2**12


class Soup(NamedTuple):
    """Triangles with what the tests of pairs need, all by the leaves of their tree."""

    tree: TriangleTree
    corners: Ints
    normals: Floats  # Of length 1.
    areas: Floats  # 0 for one that is no wider than its tolerance, and so takes no part.
    tolerances: Floats
    reaches: Floats  # How far another triangle may be, and yet lie flush. The wider of a pair's two counts.


def soup_of(tree: TriangleTree, corners: Ints, resolution: float, slacks: Floats) -> Soup:
    """`slacks` says how far the rounding of its file may have moved each triangle along its normal."""
    count = len(corners)
    reaches = 2 * _FLUSH_STEPS * slacks[tree.order]
    soup = Soup(tree, corners[tree.order], np.empty((count, 3)), np.empty(count), np.empty(count), reaches)
    _measure(soup, resolution)
    return soup


def contacts_of(soup: Soup) -> Ints:
    """Rows of two leaves that meet, each pair both ways round, in ascending order."""
    hubs = _hubs(soup)
    reaches = _reaches_by_node(soup)

    def task(span: slice) -> Ints:
        pairs = np.empty((_SPAN, 2), np.int64)
        cuts = np.empty((MOST_CUTS, 2, 3))
        count = _find_pairs(soup, hubs, reaches, span.start, span.stop, cuts, pairs)
        if count > len(pairs):
            pairs = np.empty((count, 2), np.int64)
            _find_pairs(soup, hubs, reaches, span.start, span.stop, cuts, pairs)
        return pairs[:count]

    pairs = np.concatenate(map_threads(task, spans(len(soup.areas), _SPAN)))
    return rows.unique(np.concatenate([pairs, pairs[:, ::-1]])) if len(pairs) else pairs


def _reaches_by_node(soup: Soup) -> Floats:
    """For each node, the widest reach of its triangles."""
    count = len(soup.tree.boxes) // 2
    reaches = np.zeros(2 * count)
    reaches[count : count + len(soup.reaches)] = soup.reaches
    while count := count // 2:
        reaches[count : 2 * count] = np.maximum(*reaches[2 * count : 4 * count].reshape(-1, 2).T)
    return reaches


def _hubs(soup: Soup) -> Ints:
    """For each node, a hub that all its triangles share, or −1."""
    spokes = np.bincount(soup.corners.ravel())[soup.corners]
    count = len(soup.tree.boxes) // 2
    hubs = np.full(2 * count, -1)
    if spokes.max() > _MOST_SPOKES:
        busiest = np.take_along_axis(soup.corners, spokes.argmax(axis=1)[:, None], axis=1)[:, 0]
        hubs[count : count + len(busiest)] = np.where(spokes.max(axis=1) > _MOST_SPOKES, busiest, -1)
        while count := count // 2:
            left, right = hubs[2 * count : 4 * count].reshape(-1, 2).T
            hubs[count : 2 * count] = np.where(left == right, left, -1)
    return hubs


@kernel
def _measure(soup: Soup, resolution: float) -> None:
    for leaf in range(len(soup.areas)):
        box = soup.tree.boxes[first_leaf(soup.tree) + leaf]
        size = length(minus(vector(box[1]), vector(box[0])))
        farthest = max(length(vector(box[0])), length(vector(box[1])))
        soup.tolerances[leaf] = _COPLANAR * size + _ROUNDING * farthest + 4 * resolution
        normal = normal_of(soup.tree.triangles[leaf])
        store(normalised(normal), soup.normals[leaf])
        soup.areas[leaf] = length(normal) / 2 if length(normal) > size * soup.tolerances[leaf] else 0.0
        soup.reaches[leaf] = min(soup.reaches[leaf], _WIDEST_FLUSH * np.sqrt(soup.areas[leaf]))


@helper
def _by_size(soup: Soup, one: int, other: int) -> tuple[int, int]:
    """The larger, then the smaller."""
    if soup.areas[one] != soup.areas[other]:
        return (one, other) if soup.areas[one] > soup.areas[other] else (other, one)
    return (one, other) if soup.tree.order[one] < soup.tree.order[other] else (other, one)


@helper
def _heights(soup: Soup, larger: int, smaller: int) -> Vector:
    """Of the smaller's corners over the larger's plane."""
    origin, normal = vector(soup.tree.triangles[larger, 0]), vector(soup.normals[larger])
    corners = soup.tree.triangles[smaller]
    return (
        dot(minus(vector(corners[0]), origin), normal),
        dot(minus(vector(corners[1]), origin), normal),
        dot(minus(vector(corners[2]), origin), normal),
    )


@helper
def are_coplanar(soup: Soup, one: int, other: int) -> bool:
    larger, smaller = _by_size(soup, one, other)
    a, b, c = _heights(soup, larger, smaller)
    return max(abs(a), max(abs(b), abs(c))) <= max(soup.tolerances[one], soup.tolerances[other])


@helper
def are_flush(soup: Soup, one: int, other: int) -> bool:
    """Whether their planes agree within the rounding of their files."""
    if abs(dot(vector(soup.normals[one]), vector(soup.normals[other]))) < _PARALLEL:
        return False
    larger, smaller = _by_size(soup, one, other)
    a, b, c = _heights(soup, larger, smaller)
    return max(abs(a), max(abs(b), abs(c))) <= max(soup.reaches[one], soup.reaches[other])


@helper
def inward_of(soup: Soup, leaf: int, edge: int) -> Vector:
    """The unit vector in a triangle's plane that points in from an edge."""
    triangle = soup.tree.triangles[leaf]
    along = minus(vector(triangle[(edge + 1) % 3]), vector(triangle[edge]))
    return normalised(cross(vector(soup.normals[leaf]), along))


@helper
def _has_separating_edge(soup: Soup, leaf: int, other: int, tolerance: float) -> bool:
    corners = soup.tree.triangles[other]
    for edge in range(3):
        start, inward = vector(soup.tree.triangles[leaf, edge]), inward_of(soup, leaf, edge)
        deepest = -np.inf
        for corner in range(3):
            deepest = max(deepest, dot(minus(vector(corners[corner]), start), inward))
        if deepest <= tolerance:
            return True
    return False


@helper
def clip_segment(soup: Soup, leaf: int, start: Vector, end: Vector, tolerance: float, out: Floats) -> bool:
    """Write the part over a triangle, or within the tolerance of it. Says whether that is more than a point."""
    enters, leaves = 0.0, 1.0
    for edge in range(3):
        corner, inward = vector(soup.tree.triangles[leaf, edge]), inward_of(soup, leaf, edge)
        before, later = dot(minus(start, corner), inward), dot(minus(end, corner), inward)
        if min(before, later) >= -tolerance:
            continue
        if max(before, later) <= tolerance:
            return False
        if before < later:
            enters = max(enters, before / (before - later))
        else:
            leaves = min(leaves, before / (before - later))
    along = minus(end, start)
    store(moved(start, enters, along), out[0])
    store(moved(start, leaves, along), out[1])
    return (leaves - enters) * length(along) > tolerance


@helper
def cuts_between(soup: Soup, leaf: int, other: int, cuts: Floats) -> int:
    """Write the segments along which another triangle divides this one, and count them. Gives −1 if none meets."""
    tolerance = max(soup.tolerances[leaf], soup.tolerances[other])
    reach = max(tolerance, max(soup.reaches[leaf], soup.reaches[other]))
    larger, smaller = _by_size(soup, leaf, other)
    heights = _heights(soup, larger, smaller)
    lowest, highest = min(heights[0], min(heights[1], heights[2])), max(heights[0], max(heights[1], heights[2]))
    if lowest > reach or highest < -reach:
        return -1
    count = 0
    farthest = max(highest, -lowest)
    is_coplanar = farthest <= tolerance
    is_on = is_coplanar or (farthest <= reach and are_flush(soup, leaf, other))
    if is_on:
        margin = tolerance if is_coplanar else reach
        is_on = not _has_separating_edge(soup, larger, smaller, margin)
        is_on = is_on and not _has_separating_edge(soup, smaller, larger, margin)
    if is_on:
        corners = soup.tree.triangles[other]
        for edge in range(3):
            start, end = vector(corners[edge]), vector(corners[(edge + 1) % 3])
            count += clip_segment(soup, leaf, start, end, tolerance, cuts[count])

    shared = 0
    for corner in range(3):
        for theirs in range(3):
            shared += soup.corners[leaf, corner] == soup.corners[other, theirs]
    if is_coplanar or shared >= 2 or lowest > tolerance or highest < -tolerance:
        return count if is_on else -1
    corners = soup.tree.triangles[smaller]
    # An edge may rest on the plane. If the two are all but parallel, they may also cross somewhere else.
    for edge in range(3):
        if max(abs(heights[edge]), abs(heights[(edge + 1) % 3])) <= tolerance:
            start, end = vector(corners[edge]), vector(corners[(edge + 1) % 3])
            count += clip_segment(soup, larger, start, end, tolerance, cuts[count])
    rounding = tolerance / 256
    if lowest < -rounding and highest > rounding:
        ends = cuts[count]
        crossings = 0
        for edge in range(3):
            here, there = heights[edge], heights[(edge + 1) % 3]
            start, end = vector(corners[edge]), vector(corners[(edge + 1) % 3])
            if abs(here) <= rounding:
                store(start, ends[crossings])
                crossings += 1
            elif abs(there) > rounding and (here < 0) != (there < 0):
                store(moved(start, here / (here - there), minus(end, start)), ends[crossings])
                crossings += 1
        count += clip_segment(soup, larger, vector(ends[0]), vector(ends[1]), tolerance, ends)
    return count if count or is_on else -1


@helper
def _box_is_beside(box: Floats, slabs: Floats, margin: float) -> bool:
    """Whether an upright box lies outside a turned one."""
    middle = scaled(moved(vector(box[0]), 1.0, vector(box[1])), 0.5)
    half = minus(vector(box[1]), middle)
    for slab in slabs:
        along = dot(middle, vector(slab))
        reach = abs(slab[0]) * half[0] + abs(slab[1]) * half[1] + abs(slab[2]) * half[2] + margin
        if along - reach > slab[4] or along + reach < slab[3]:
            return True
    return False


@helper
def _may_meet(soup: Soup, hubs: Ints, reaches: Floats, leaf: int, node: int) -> bool:
    tree = soup.tree
    own_node = first_leaf(tree) + leaf
    own_box, box = tree.boxes[unsigned(own_node)], tree.boxes[unsigned(node)]
    # The other's tolerance may be the wider, and is no more than this.
    margin = soup.tolerances[leaf] + 2 * _COPLANAR * max(
        max(box[1, 0] - box[0, 0], box[1, 1] - box[0, 1]), box[1, 2] - box[0, 2]
    )
    margin += max(soup.reaches[leaf], reaches[unsigned(node)])
    overlaps = True
    for axis in range(3):
        overlaps &= (box[0, axis] <= own_box[1, axis] + margin) & (box[1, axis] >= own_box[0, axis] - margin)
    if not overlaps:
        return False
    if tree.slabs_of[own_node] >= 0 and _box_is_beside(box, tree.slabs[tree.slabs_of[own_node]], margin):
        return False
    triangle = tree.triangles[leaf]
    a, b, c = vector(triangle[0]), vector(triangle[1]), vector(triangle[2])
    hub = hubs[unsigned(node)]
    if hub >= 0 and hub == hubs[own_node]:
        # If two spokes meet beyond their hub, the far edge of one touches the other. Each looks for its own.
        if soup.corners[leaf, 0] == hub:
            a = b
        elif soup.corners[leaf, 1] == hub:
            b = c
        else:
            c = a
        for axis in range(3):
            if min(a[axis], min(b[axis], c[axis])) - margin > box[1, axis]:
                return False
            if max(a[axis], max(b[axis], c[axis])) + margin < box[0, axis]:
                return False
    return slabs_may_touch(tree, node, a, b, c, margin)


@kernel
def _find_pairs(soup: Soup, hubs: Ints, reaches: Floats, start: int, stop: int, cuts: Floats, pairs: Ints) -> int:
    """Write as many as there is room for, and say how many there are."""
    count = 0
    leaf_count = first_leaf(soup.tree)
    for leaf in range(start, stop):
        is_spoke = hubs[leaf_count + leaf] >= 0
        node = 1 if soup.areas[leaf] else 0
        while node:
            is_later = is_spoke or leaves_of(node, leaf_count)[1] > leaf + 1
            is_near = is_later and _may_meet(soup, hubs, reaches, leaf, node)
            other = node - leaf_count
            is_candidate = is_near and other >= 0 and other != leaf and soup.areas[unsigned(other)] > 0
            if is_candidate and cuts_between(soup, leaf, other, cuts) >= 0:
                if count < len(pairs):
                    pairs[count, 0], pairs[count, 1] = leaf, other
                count += 1
            node = 2 * node if is_near and other < 0 else after(node)
    return count

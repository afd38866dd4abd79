"""Splitting triangles into convex pieces along the segments where others meet them.

A piece is split along the whole line of a segment that enters it, and each half keeps the segments on its side. Pieces
of neighbouring triangles need not share their corners: the result is closed to rounding, which is all that is needed.

A triangle *covers* those of higher rank in its plane. Its edges cut first, and what lies under it is dropped at once.
So n faces on each other give about n² pieces, and not n³.
"""

from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Floats, Ints, offsets_from_counts
from octmesh.base.jit.decorators import helper, kernel
from octmesh.geometry.triangle_tree import triangle_tree
from octmesh.geometry.vectors import Vector, cross, dot, minus, moved, normalised, store, vector
from octmesh.parallel.threads import map_threads, spans
from octmesh.surface.contacts import MOST_CUTS, Soup, are_coplanar, contacts_of, cuts_between, inward_of, soup_of
from octmesh.surface.topology import welded

_SPAN = 2**9


class Polygons(NamedTuple):
    leaves: Ints  # [polygon]: the triangle that it is a piece of
    sizes: Ints  # [polygon]: its corners
    points: Floats  # Those of each polygon in turn, running as the triangle's do.

    def fans(self) -> tuple[Floats, Ints]:
        """Triangles that cover the polygons, and which each lies in."""
        polygons = np.repeat(np.arange(len(self.sizes)), self.sizes - 2)
        firsts = offsets_from_counts(self.sizes)[polygons]
        lasts = np.arange(len(polygons)) + 2 * polygons + 2
        return self.points[np.stack([firsts, lasts - 1, lasts], axis=1)], polygons


class _Scratch(NamedTuple):
    points: Floats
    segments: Floats
    covers: Ints  # [segment]: the covering leaf whose edge it is, or −1
    pending: Ints  # Rows (first point, stop, first segment, stop), in the order of their places.


def mutually_split(triangles: Floats, slack: float) -> tuple[Floats, Ints]:
    """Split triangles so that none cross, or lie partly on each other within a slack. Give the pieces' parents too."""
    resolution = float(np.spacing(np.abs(triangles).max()))
    soup = soup_of(triangle_tree(triangles), welded(triangles)[1], resolution, np.full(len(triangles), slack))
    contacts = contacts_of(soup)
    pieces = split(soup, contacts, np.zeros(len(triangles), np.int64))
    fans, polygons = pieces.fans()
    whole = np.setdiff1d(np.arange(len(triangles)), soup.tree.order[contacts[:, 0]])
    return np.concatenate([triangles[whole], fans]), np.r_[whole, soup.tree.order[pieces.leaves[polygons]]]


def split(soup: Soup, contacts: Ints, ranks: Ints) -> Polygons:
    """Split the triangles that have contacts, in their own order and not the tree's. `ranks` go by leaf."""
    given = soup.tree.order[contacts]
    order = np.lexsort(given.T[::-1])
    contacts = contacts[order]
    _, firsts = np.unique(given[order, 0], return_index=True)
    leaves = contacts[firsts, 0]
    offsets = np.r_[firsts, len(contacts)]
    others = contacts[:, 1].copy()

    def task(span: slice) -> Polygons:
        room = 64 + MOST_CUTS * int(offsets[span.stop] - offsets[span.start])
        while True:
            indices = np.empty(room, np.int64), np.empty((room, 4), np.int64)
            scratch = _Scratch(np.empty((4 * room, 3)), np.empty((room, 2, 3)), *indices)
            pieces = Polygons(np.empty(room, np.int64), np.empty(room, np.int64), np.empty((4 * room, 3)))
            count = _split(soup, ranks, leaves[span], offsets[span.start : span.stop + 1], others, scratch, pieces)
            if count >= 0:
                sizes = pieces.sizes[:count].copy()
                return Polygons(pieces.leaves[:count].copy(), sizes, pieces.points[: sizes.sum()].copy())
            room *= 4

    none = Polygons(leaves[:0], leaves[:0], np.empty((0, 3)))
    return Polygons._make(map(np.concatenate, zip(none, *map_threads(task, spans(len(leaves), _SPAN)), strict=True)))


@helper
def _height(point: Floats, origin: Vector, across: Vector, tolerance: float) -> float:
    height = dot(minus(vector(point), origin), across)
    return height if abs(height) > tolerance else 0.0


@helper
def _half_polygon(
    points: Floats, start: int, stop: int, origin: Vector, across: Vector, tolerance: float, top: int
) -> int:
    """Write the part on the positive side of a line from `top` on, and say where it stops."""
    for index in range(start, stop):
        following = index + 1 if index + 1 < stop else start
        here = _height(points[index], origin, across, tolerance)
        there = _height(points[following], origin, across, tolerance)
        if here >= 0:
            store(vector(points[index]), points[top])
            top += 1
        if here < 0 < there or there < 0 < here:
            along = minus(vector(points[following]), vector(points[index]))
            store(moved(vector(points[index]), here / (here - there), along), points[top])
            top += 1
    return top


@helper
def _half_segments(
    scratch: _Scratch, start: int, stop: int, origin: Vector, across: Vector, tolerance: float, top: int
) -> int:
    """Do the same for segments. Those on the line are used up."""
    segments = scratch.segments
    for index in range(start, stop):
        here = _height(segments[index, 0], origin, across, tolerance)
        there = _height(segments[index, 1], origin, across, tolerance)
        if max(here, there) > 0:
            first, second = vector(segments[index, 0]), vector(segments[index, 1])
            crossing = moved(first, here / (here - there), minus(second, first))
            store(first if here >= 0 else crossing, segments[top, 0])
            store(second if there >= 0 else crossing, segments[top, 1])
            scratch.covers[top] = scratch.covers[index]
            top += 1
    return top


@helper
def _divides(points: Floats, start: int, stop: int, origin: Vector, across: Vector, tolerance: float) -> bool:
    lowest = highest = 0.0
    for index in range(start, stop):
        height = _height(points[index], origin, across, tolerance)
        lowest, highest = min(lowest, height), max(highest, height)
    return lowest < 0 < highest


@helper
def _lies_under(soup: Soup, cover: int, points: Floats, start: int, stop: int, tolerance: float) -> bool:
    for edge in range(3):
        corner, inward = vector(soup.tree.triangles[cover, edge]), inward_of(soup, cover, edge)
        for index in range(start, stop):
            if _height(points[index], corner, inward, tolerance) < 0:
                return False
    return True


@helper
def _next_segment(covers: Ints, first: int, last: int) -> int:
    """Choose a cover's edge if there is one. Triangles are sorted by their coordinates, so the middle parts evenly."""
    middle = (first + last) // 2
    for step in range(last - first):
        index = middle + step if middle + step < last else last - 1 - step
        if covers[index] >= 0:
            return index
    return middle


@kernel
def _split(
    soup: Soup, ranks: Ints, leaves: Ints, offsets: Ints, others: Ints, scratch: _Scratch, pieces: Polygons
) -> int:
    """Says how many pieces there are, or −1 if any array is too small."""
    points, segments, covers, pending = scratch
    piece_count = point_count = 0
    for place in range(len(leaves)):
        leaf = leaves[place]
        normal, tolerance = vector(soup.normals[leaf]), soup.tolerances[leaf]
        for corner in range(3):
            store(vector(soup.tree.triangles[leaf, corner]), points[corner])
        segment_count, height = 0, 1
        for other in others[offsets[place] : offsets[place + 1]]:
            is_cover = ranks[other] < ranks[leaf] and are_coplanar(soup, leaf, other)
            if is_cover and _lies_under(soup, other, points, 0, 3, tolerance):
                height = 0
            for _ in range(cuts_between(soup, leaf, other, segments[segment_count:])):
                covers[segment_count] = other if is_cover else -1
                segment_count += 1
        pending[0, 0], pending[0, 1], pending[0, 2], pending[0, 3] = 0, 3, 0, segment_count
        while height:
            height -= 1
            start, stop, first, last = pending[height, 0], pending[height, 1], pending[height, 2], pending[height, 3]
            origin = across = (0.0, 0.0, 0.0)
            cover = -1
            while first < last:
                middle = _next_segment(covers, first, last)
                cover, covers[middle] = covers[middle], covers[first]
                origin = vector(segments[middle, 0])
                across = normalised(cross(normal, minus(vector(segments[middle, 1]), origin)))
                store(vector(segments[first, 0]), segments[middle, 0])
                store(vector(segments[first, 1]), segments[middle, 1])
                first += 1
                if _divides(points, start, stop, origin, across, tolerance):
                    break
                across = (0.0, 0.0, 0.0)
                if cover >= 0 and _lies_under(soup, cover, points, start, stop, tolerance):
                    first, stop = last, start

            if start == stop:
                continue
            if dot(across, across) == 0:
                if piece_count == len(pieces.sizes) or point_count + stop - start > len(pieces.points):
                    return -1
                pieces.leaves[piece_count], pieces.sizes[piece_count] = leaf, stop - start
                piece_count += 1
                for index in range(start, stop):
                    store(vector(points[index]), pieces.points[point_count])
                    point_count += 1
                continue
            if stop + 4 * (stop - start) > len(points) or last + 2 * (last - first) > len(segments):
                return -1
            point_top, segment_top = stop, last
            for _ in range(2):
                pending[height, 0], pending[height, 2] = point_top, segment_top
                point_top = _half_polygon(points, start, stop, origin, across, tolerance, point_top)
                segment_top = _half_segments(scratch, first, last, origin, across, tolerance, segment_top)
                pending[height, 1], pending[height, 3] = point_top, segment_top
                height += cover < 0 or not _lies_under(soup, cover, points, pending[height, 0], point_top, tolerance)
                across = (-across[0], -across[1], -across[2])
    return piece_count

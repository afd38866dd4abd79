"""The nearest point of some triangles, and where segments first meet them. Ties go to the triangle of lower rank.

No answer depends on what else is asked in the same call.
"""

from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Bools, Floats, Ints
from octmesh.base.caching import cached_property
from octmesh.base.jit.decorators import helper, kernel, signed, unsigned
from octmesh.geometry.boxes import after
from octmesh.geometry.triangle_tree import (
    TriangleTree,
    first_leaf,
    gather,
    next_leaf,
    slabs_may_touch,
    triangle_tree,
)
from octmesh.geometry.triangles import EDGE_SLACK, closest, hit, normal_of
from octmesh.geometry.vectors import Vector, cross, dot, length, minus, moved, normalised, store, vector
from octmesh.parallel.threads import map_threads, spans

# Rounding must not let a box hide a triangle that ties.
_SLACK = 1 + 1e-12
# The centres of a run of cells share one list of candidates. In its smallest cells, a run is no wider than this,
_WIDEST_RUN = 12.0
# and the list has the triangles within that of it.
_MARGIN = 8.0
_MOST_CANDIDATES = 128
# A triangle's bounds are a slab round it and a plane along each edge: each a unit normal and an offset. The slab has
# half its thickness too. The list holds a row of each number, so that a point is tested against several at once.
_THICKNESS, _BOUNDS = 16, 17


class Nearest(NamedTuple):
    """Where nothing is within reach, the distance is infinite and the triangle is −1."""

    distances: Floats
    points: Floats
    triangles: Ints
    is_within_edges: Bools


class TriangleBVH:
    """Triangles that can be searched. There may be none."""

    def __init__(self, triangles: Floats, ranks: Ints | None = None, tree: TriangleTree | None = None) -> None:
        self.is_empty = len(triangles) == 0
        self.tree = tree or triangle_tree(np.zeros((1, 3, 3)) if self.is_empty else triangles)
        self.ranks = self.tree.order if ranks is None or self.is_empty else ranks[self.tree.order]  # By leaf.

    def nearest(self, points: Floats, reach: Floats | float = np.inf, sizes: Floats | float = 0.0) -> Nearest:
        """If the points are the centres of cells along a curve, their `sizes` make it faster."""
        count = len(points)
        points = np.ascontiguousarray(points)
        squares = np.broadcast_to(reach, count) ** 2.0
        cell_sizes = np.broadcast_to(sizes, count).astype(np.float64)
        nearest = Nearest(squares, np.full((count, 3), np.nan), np.full(count, -1), np.zeros(count, np.bool_))
        if self.is_empty:
            return nearest._replace(distances=np.full(count, np.inf))

        bounds = self._bounds if np.ndim(sizes) or sizes else np.empty((0, _BOUNDS))

        def task(span: slice) -> None:
            scratch = np.empty(64, np.int64), np.empty(_MOST_CANDIDATES, np.int64)
            table = np.empty((_BOUNDS + 1) * _MOST_CANDIDATES)
            results = Nearest._make(values[span] for values in nearest)
            _nearest(self.tree, self.ranks, bounds, points[span], cell_sizes[span], *scratch, table, results)

        map_threads(task, spans(count, 2**14))
        return nearest

    @cached_property
    def _bounds(self) -> Floats:
        bounds = np.empty((len(self.tree.triangles), _BOUNDS))
        _find_bounds(self.tree.triangles, bounds)
        return bounds

    def first_hits(self, starts: Floats, steps: Floats, skipped: Ints | int = -1) -> tuple[Floats, Ints]:
        """How far along each step, from 0 to 1, its segment first meets a triangle, and which. Else inf and −1.

        Each segment passes through its triangle in `skipped`.
        """
        starts = np.ascontiguousarray(starts)
        steps = np.ascontiguousarray(steps)
        passed = np.broadcast_to(skipped, len(starts)).astype(np.int64)
        shares = np.full(len(starts), np.inf)
        triangles = np.full(len(starts), -1)

        def task(span: slice) -> None:
            _first_hits(self.tree, self.ranks, starts[span], steps[span], passed[span], shares[span], triangles[span])

        if not self.is_empty:
            map_threads(task, spans(len(starts), 2**14))
        return shares, triangles


@helper
def _beats(squared: float, leaf: int, least: float, best: int, ranks: Ints) -> bool:
    return squared < least or (squared == least and (best < 0 or ranks[unsigned(leaf)] < ranks[unsigned(best)]))


@helper
def _search_tree(
    tree: TriangleTree, ranks: Ints, point: Floats, least: float, guess: int, stack: Ints
) -> tuple[float, int]:
    """Return the squared distance and the leaf, if any is within `least`. A good guess rules most others out."""
    best = -1
    stack[0], stack[1], height = 1, first_leaf(tree) + guess, 2
    while height:
        leaf, height = next_leaf(tree, point, least * _SLACK, stack, height)
        if leaf >= 0:
            squared, _, _ = closest(tree.triangles[unsigned(leaf)], vector(point))
            if _beats(squared, leaf, least, best, ranks):
                least, best = squared, leaf
    return least, best


@kernel
def _find_bounds(triangles: Floats, bounds: Floats) -> None:
    """They hold a triangle however badly its normal is rounded."""
    for leaf in range(len(triangles)):
        triangle = triangles[leaf]
        a, b, c = vector(triangle[0]), vector(triangle[1]), vector(triangle[2])
        rounding = 2.0**-46 * (length(a) + length(b) + length(c))
        normal = normalised(normal_of(triangle))
        for plane in range(4):
            direction = normal
            if plane:
                direction = normalised(cross(minus(vector(triangle[plane % 3]), vector(triangle[plane - 1])), normal))
            store(direction, bounds[leaf, 4 * plane :])
            first, second, third = dot(a, direction), dot(b, direction), dot(c, direction)
            least, most = min(first, min(second, third)), max(first, max(second, third))
            bounds[leaf, 4 * plane + 3] = most + rounding if plane else (least + most) / 2
            if plane == 0:
                bounds[leaf, _THICKNESS] = (most - least) / 2 + rounding


@helper
def _run_from(points: Floats, sizes: Floats, start: int) -> tuple[int, Vector, Vector, float]:
    """Where it stops, the box round it, and its smallest cell."""
    low = high = vector(points[start])
    size = sizes[start]
    stop = start + 1
    while stop < len(points):
        x, y, z = vector(points[unsigned(stop)])
        lower = min(low[0], x), min(low[1], y), min(low[2], z)
        higher = max(high[0], x), max(high[1], y), max(high[2], z)
        smallest = min(size, sizes[unsigned(stop)])
        width, depth, height = minus(higher, lower)
        if max(width, max(depth, height)) > _WIDEST_RUN * smallest:
            break
        low, high, size = lower, higher, smallest
        stop += 1
    return stop, low, high, size


@helper
def _cell(table: Floats, row: int, candidate: int) -> float:
    return table[unsigned(row * _MOST_CANDIDATES) + unsigned(candidate)]


@helper
def _height(table: Floats, plane: int, candidate: int, point: Vector) -> float:
    normal = (
        _cell(table, 4 * plane, candidate),
        _cell(table, 4 * plane + 1, candidate),
        _cell(table, 4 * plane + 2, candidate),
    )
    return dot(point, normal) - _cell(table, 4 * plane + 3, candidate)


@helper
def _larger(one: float, other: float) -> float:
    return one if one > other else other


@helper
def _bound_candidates(table: Floats, count: int, point: Vector) -> int:
    """Write a least squared distance for each in the table's last row, and give the one for which that is least."""
    for candidate in range(count):
        over = _larger(abs(_height(table, 0, candidate, point)) - _cell(table, _THICKNESS, candidate), 0.0)
        beside = _larger(_height(table, 1, candidate, point), _height(table, 2, candidate, point))
        beside = _larger(beside, _larger(_height(table, 3, candidate, point), 0.0))
        table[unsigned(_BOUNDS * _MOST_CANDIDATES) + unsigned(candidate)] = over * over + beside * beside
    # Floats that are not negative are in the order of their bits, so their last ones can carry the index.
    least = 2**63 - 1
    for candidate in range(count):
        bits = signed(np.float64(_cell(table, _BOUNDS, candidate)).view(np.int64))  # type: ignore[arg-type]
        least = min(least, bits & -_MOST_CANDIDATES | candidate)
    return least & (_MOST_CANDIDATES - 1)


@helper
def _count_within(table: Floats, count: int, squared: float) -> int:
    within = 0
    for candidate in range(count):
        within += _cell(table, _BOUNDS, candidate) <= squared
    return within


@kernel
def _nearest(
    tree: TriangleTree,
    ranks: Ints,
    bounds: Floats,
    points: Floats,
    sizes: Floats,
    stack: Ints,
    leaves: Ints,
    table: Floats,
    results: Nearest,
) -> None:
    """The results' distances come in as each point's reach, squared."""
    guess = stop = count = 0
    margin = 0.0
    for index in range(len(points)):
        if index == stop:
            stop, low, high, size = _run_from(points, sizes, index)
            reach = 0.0
            for member in range(index, stop):
                reach = max(reach, results.distances[unsigned(member)])
            margin = min(_MARGIN * size, 1.001 * np.sqrt(reach))
            count = _MOST_CANDIDATES + 1
            if size > 0:
                count = gather(tree, moved(low, -margin, (1.0, 1.0, 1.0)), moved(high, margin, (1.0, 1.0, 1.0)), leaves)
            if count > _MOST_CANDIDATES:
                count, margin = 0, 0.0
            for candidate in range(count):
                for row in range(_BOUNDS):
                    table[unsigned(row * _MOST_CANDIDATES + candidate)] = bounds[unsigned(leaves[candidate]), row]

        point = vector(points[index])
        least, best = results.distances[index], -1
        foot, is_within_edges = point, False
        if count:
            likeliest = _bound_candidates(table, count, point)
            if _cell(table, _BOUNDS, likeliest) <= least * _SLACK:
                guess = leaves[unsigned(likeliest)]
                squared, foot, is_within_edges = closest(tree.triangles[unsigned(guess)], point)
                if squared <= least:
                    least, best = squared, guess
            for candidate in range(count if _count_within(table, count, least * _SLACK) > 1 else 0):
                leaf = leaves[unsigned(candidate)]
                if candidate != likeliest and _cell(table, _BOUNDS, candidate) <= least * _SLACK:
                    squared, other_foot, is_within = closest(tree.triangles[unsigned(leaf)], point)
                    if _beats(squared, leaf, least, best, ranks):
                        least, best, foot, is_within_edges = squared, leaf, other_foot, is_within
        if least * 1.001 >= margin * margin:  # Then a triangle that is not on the list may be nearer.
            least, best = _search_tree(tree, ranks, points[index], results.distances[index], guess, stack)
            _, foot, is_within_edges = closest(tree.triangles[unsigned(max(best, 0))], point)

        results.distances[index] = np.inf
        if best >= 0:
            store(foot, results.points[index])
            results.distances[index] = np.sqrt(least)
            results.triangles[index] = tree.order[unsigned(best)]
            results.is_within_edges[index] = is_within_edges
            guess = best


@kernel
def _first_hits(
    tree: TriangleTree, ranks: Ints, starts: Floats, steps: Floats, skipped: Ints, shares: Floats, triangles: Ints
) -> None:
    for index in range(len(starts)):
        start, step = vector(starts[index]), vector(steps[index])
        inverse = 1 / step[0], 1 / step[1], 1 / step[2]
        least, best = 1.0, -1
        node = 1
        while node:
            box = tree.boxes[unsigned(node)]
            enters, leaves = 0.0, least
            for axis in range(3):
                if abs(inverse[axis]) < np.inf:
                    near = int(step[axis] < 0)
                    enters = max(enters, (box[near, axis] - start[axis]) * inverse[axis])
                    leaves = min(leaves, (box[1 - near, axis] - start[axis]) * inverse[axis])
                elif not box[0, axis] <= start[axis] <= box[1, axis]:
                    leaves = -1.0
            is_met = enters <= leaves + EDGE_SLACK
            if is_met and tree.slabs_of[unsigned(node)] >= 0:
                first, last = moved(start, enters, step), moved(start, leaves, step)
                is_met = slabs_may_touch(tree, node, first, last, last, 4 * EDGE_SLACK * length(step))
            leaf = node - first_leaf(tree)
            if is_met and leaf >= 0 and tree.order[unsigned(leaf)] != skipped[index]:
                share, _ = hit(tree.triangles[unsigned(leaf)], start, step)
                if share >= 0 and _beats(share, leaf, least, best, ranks):
                    least, best = share, leaf
            node = 2 * node if is_met and leaf < 0 else after(node)
        if best >= 0:
            shares[index], triangles[index] = least, tree.order[unsigned(best)]

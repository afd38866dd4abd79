"""A box cut into equal trees with the same axes, numbered in Z-order as p4est numbers them.

The Morton curve takes them in that order. The Hilbert curve winds through them, from each into one beside it.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from octmesh.base.arrays import Array, Bools, Bytes, Floats, Int32s, Ints
from octmesh.base.caching import cached_property
from octmesh.base.choices import checked_counts, checked_domain, checked_periodic
from octmesh.base.jit.decorators import helper, kernel, unsigned
from octmesh.base.system.memory import require_memory
from octmesh.coarse.mesh import CoarseMesh, Links, Trees
from octmesh.keys import rows
from octmesh.keys.curves import Curve, morton
from octmesh.keys.geometry import encode
from octmesh.shapes.cube import cube_tables

_BYTES_PER_TREE = 700  # While the links are being made.


class Brick(CoarseMesh):
    """So many `trees` along each axis of `domain` (all lowest coordinates, then all highest).

    By default each tree is a unit cube. `periodic` names the axes that wrap, such as "xz".
    """

    is_cartesian = True
    trees: tuple[int, ...]

    def __init__(
        self, trees: Sequence[int] = (1, 1, 1), domain: Sequence[float] | None = None, periodic: str = ""
    ) -> None:
        self.dimension = 2 if np.shape(trees) == (2,) else 3
        self.trees = checked_counts(trees, self.dimension)
        whole = (0,) * self.dimension + self.trees
        self.domain = checked_domain(whole if domain is None else domain, self.dimension)
        self.periodic = checked_periodic(periodic, self.dimension)
        self._low, self._high = np.reshape(self.domain, (2, -1))
        self.tree_size: Floats = (self._high - self._low) / self.trees
        count = math.prod(self.trees)
        require_memory(count * _BYTES_PER_TREE, f"a brick of {count:,} trees", "use fewer <<trees>>")

        self.boundary_names = tuple(
            f"{axis}_{end}" for axis in self.axis_names[: self.dimension] for end in ("min", "max")
        )
        self._follow(morton(self.dimension))

    def _follow(self, curve: Curve) -> None:
        by_id = _z_order(self.trees)
        places = ids = np.arange(len(by_id))
        states, self.curve = np.zeros(len(ids), np.uint8), curve
        if curve.name == "hilbert":
            ids = _snake_order(by_id, self.trees)
            _enter_each(by_id[ids], states)
        self.tree_table = Trees(ids, places, np.full(len(ids), self.dimension, np.uint8), states)
        self.positions: Ints = by_id[ids]
        self.index_at = np.empty(self.trees, np.int32)
        self.index_at[tuple(self.positions.T)] = places
        for stale in ("links", "_by_id"):
            vars(self).pop(stale, None)

    def __repr__(self) -> str:
        return f"Brick({self.trees}, {self.domain}, periodic={self.periodic!r})"

    @property
    def definition(self) -> tuple[object, ...]:
        return self.trees, self.domain

    @property
    def wraps(self) -> Bools:
        """For each of its own axes."""
        return np.array([axis in self.periodic for axis in self.axis_names[: self.dimension]])

    @cached_property
    def links(self) -> Links:
        steps = cube_tables(self.dimension).steps
        wraps = self.wraps
        shape = (self.tree_count, len(steps))
        trees, linked, periodic = np.empty(shape, np.int32), np.empty(shape, bool), np.empty(shape, bool)
        for direction, step in enumerate(steps):
            reached = self.positions + step
            outside = (reached < 0) | (reached >= self.trees)
            trees[:, direction] = self.index_at[tuple((reached % self.trees).T)]
            linked[:, direction] = step.any() & ~(outside & ~wraps).any(axis=1)
            periodic[:, direction] = outside.any(axis=1)
        offsets = np.zeros(linked.size + 1, np.int32)
        np.cumsum(linked, dtype=np.int32, out=offsets[1:])
        return Links(offsets, trees[linked], np.zeros(offsets[-1], np.uint8), periodic[linked])

    @property
    def boundaries(self) -> Array:
        ends = np.stack([self.positions == 0, self.positions + 1 == self.trees], axis=2)
        ends[:, self.wraps] = False
        return np.where(ends.reshape(self.tree_count, -1), np.arange(2 * self.dimension, dtype=np.int32), np.int32(-1))

    @property
    def bounds(self) -> Floats:
        return np.pad([self._low, self._high], ((0, 0), (0, 3 - self.dimension)))

    @property
    def edge_range(self) -> tuple[float, float]:
        return float(self.tree_size.min()), float(self.tree_size.max())

    def place(self, trees: Int32s, reference: Floats) -> Floats:
        points = np.empty((len(trees), 3))
        _place(self.positions, self._low, self.tree_size, trees, reference, points)
        return points

    def unwrapped(self) -> Self:
        if not self.periodic:
            return self
        return type(self)(self.trees, self.domain).along(self.curve)

    def subdivided(self, counts: Sequence[int]) -> "Brick":
        """Return the brick in which each tree has become so many along each axis, along Morton's curve."""
        return Brick(np.multiply(self.trees, counts).tolist(), self.domain, self.periodic)

    @property
    def grid_scale(self) -> Floats:
        return self.tree_size

    def to_grid(self, points: Floats) -> Floats:
        """Coordinates in which tree (i, j, k) is the unit cube at (i, j, k), rounded as `locate` rounds them."""
        flat = np.ascontiguousarray(points, np.float64).reshape(-1, self.dimension)
        _to_grid(self._low, self._high, self.tree_size, np.array(self.trees), flat, grid := np.empty_like(flat))
        return grid.reshape(np.shape(points))

    def wrapped(self, points: Floats) -> Floats:
        points = points.copy()
        for axis in map("xyz".index, self.periodic):
            low, high = self.bounds[:, axis]
            along = points[:, axis]
            is_beyond = np.isfinite(along) & ((along < low) | (along > high))
            along[is_beyond] = np.minimum(low + (along[is_beyond] - low) % (high - low), high)
        return points

    def locate(self, points: Floats) -> tuple[Bools, Int32s, Floats]:
        """A point between trees goes to the upper one, and a point on the domain's top gets coordinate 1."""
        inside, trees = np.empty(len(points), np.bool_), np.empty(len(points), np.int32)
        reference = np.empty((len(points), self.dimension))
        grid = (self._low, self._high, self.tree_size, np.array(self.trees), self.index_at.ravel())
        count = _locate(*grid, points, inside, trees, reference)
        return inside, trees[:count], reference[:count]


def _z_order(counts: tuple[int, ...]) -> Ints:
    """The grid position of each tree id."""
    positions = np.indices(counts).reshape(len(counts), -1).T
    if len(positions) == 1:  # So `info` of most meshes needs no kernel.
        return positions.copy()
    level = (max(counts) - 1).bit_length()
    return positions[rows.argsort(encode(positions / 2**level, level).view(np.int64))]


def _snake_order(positions: Ints, counts: tuple[int, ...]) -> Ints:
    """Back and forth along the shortest axis, then the next, so that a run of trees is compact."""
    places = np.zeros(len(positions), np.int64)
    for axis in np.argsort(counts, kind="stable")[::-1]:
        places = places * counts[axis] + np.where(places % 2, counts[axis] - 1 - positions[:, axis], positions[:, axis])
    return np.argsort(places)


@kernel
def _enter_each(positions: Ints, states: Bytes) -> None:
    """Each tree's Hilbert state: it starts at the corner where the last one ended, and ends on the face to the next."""
    entry, dimension = 0, positions.shape[1]
    for tree in range(len(positions) - 1):
        for axis in range(dimension):
            step = positions[tree + 1, axis] - positions[tree, axis]
            if step:
                along = axis if (entry >> axis & 1) != (step > 0) else (axis + 1) % dimension
                states[tree] = entry * dimension + along
                entry ^= 1 << along ^ 1 << axis
    states[-1] = entry * dimension


@kernel
def _place(positions: Ints, low: Floats, size: Floats, trees: Int32s, reference: Floats, out: Floats) -> None:
    is_solid = len(low) == 3
    x, y, z = low[0], low[1], low[2] if is_solid else 0.0
    length, width, height = size[0], size[1], size[2] if is_solid else 0.0
    for point in range(len(trees)):
        tree, within = positions[unsigned(trees[point])], reference[point]
        out[point, 0], out[point, 1] = x + (tree[0] + within[0]) * length, y + (tree[1] + within[1]) * width
        out[point, 2] = z + (tree[2] + within[2]) * height if is_solid else 0.0


@helper
def _on_grid(low: Floats, high: Floats, size: Floats, counts: Ints, coordinate: float, axis: int) -> float:
    # The quotient at the top may round to either side of the tree count.
    return counts[axis] if coordinate == high[axis] else (coordinate - low[axis]) / size[axis]


@kernel
def _to_grid(low: Floats, high: Floats, size: Floats, counts: Ints, points: Floats, grid: Floats) -> None:
    for point in range(len(points)):
        for axis in range(len(low)):
            grid[point, axis] = _on_grid(low, high, size, counts, points[point, axis], axis)


@kernel
def _locate(
    low: Floats,
    high: Floats,
    size: Floats,
    counts: Ints,
    index_at: Int32s,
    points: Floats,
    inside: Bools,
    trees: Int32s,
    reference: Floats,
) -> int:
    inside_count = 0
    for point in range(len(points)):
        inside[point] = True
        position = 0
        for axis in range(len(low)):
            coordinate = points[point, axis]
            if not low[axis] <= coordinate <= high[axis]:
                inside[point] = False
                break
            along = _on_grid(low, high, size, counts, coordinate, axis)
            whole = min(int(along), counts[axis] - 1)
            reference[inside_count, axis] = min(along - whole, 1.0)
            position = position * counts[axis] + whole
        if inside[point]:
            trees[inside_count] = index_at[position]
            inside_count += 1
    return inside_count

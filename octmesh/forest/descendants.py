"""Cells within other cells, as the two halves of a field's rule get them.

Each class works out what a rule needs of the cells' geometry only when the rule asks. Both can also apply a function
of whole families, one level at a time. Such a function sees a family's members in Morton order, on any curve.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from octmesh.base.arrays import Array, Floats, Ints, Levels
from octmesh.base.caching import cached_property
from octmesh.coarse.mesh import CoarseMesh
from octmesh.coarse.volumes import scaled_volumes
from octmesh.forest.forest import Forest
from octmesh.keys.cells import Cells, Leaves
from octmesh.keys.family import ancestor, last_digits

# From parents and their values [parent, ...] to their children's [parent, child, ...], or the reverse.
FamilyFunction: TypeAlias = Callable[[Forest, Cells, Array], Array]
# From cells that do not overlap, the share of each that the fluid fills.
FractionsOf: TypeAlias = Callable[[Cells], Floats]
WHOLE = 1 - 1e-9  # A share that counts as all.


class Descendants:
    """Cells of which each is a leaf of a forest, or lies within one: its *source*."""

    def __init__(self, forest: Forest, cells: Cells | Leaves, sources: Ints) -> None:
        self.forest = forest
        self.cells = cells
        self.sources = sources
        self._fluid_shares: Floats | None = None

    @cached_property
    def finer(self) -> Ints:
        """The indices of those that are smaller than their sources, by source."""
        finer = np.flatnonzero(self.cells.levels > self.forest.leaves.levels[self.sources])
        return finer[np.argsort(self.sources[finer], kind="stable")]

    @cached_property
    def family_bounds(self) -> Ints:
        """The places in `finer` where a source's cells start, and the end."""
        return np.flatnonzero(np.diff(self.sources[self.finer], prepend=-1, append=-1))

    @cached_property
    def shares(self) -> Floats:
        """Each cell's share of its source's volume."""
        coarse, leaves = self.forest.coarse, self.forest.leaves
        shares = reference_shares(self.cells.levels, leaves.levels[self.sources], coarse.dimension)
        if not coarse.is_cartesian:
            sources, which = np.unique(self.sources[self.finer], return_inverse=True)
            source_volumes = scaled_volumes(coarse, leaves[sources])[which]
            shares[self.finer] *= scaled_volumes(coarse, self.cells[self.finer]) / source_volumes
        return shares

    def fluid_shares(self, fractions_of: FractionsOf) -> Floats:
        """Each cell's share of its source's fluid, or of its volume if it has none."""
        if self._fluid_shares is None:
            sources, which = np.unique(self.sources[self.finer], return_inverse=True)
            of_sources = fractions_of(self.forest.leaves[sources])
            is_cut = ((of_sources > 0) & (of_sources < 1))[which]
            cut, which = self.finer[is_cut], which[is_cut]
            shares = self.shares.copy()
            volumes = shares[cut] * fractions_of(self.cells[cut])
            # Fractions add up only to rounding, and the total has to stay.
            totals = np.where(
                np.bincount(which, shares[cut])[which] > WHOLE, np.bincount(which, volumes)[which], of_sources[which]
            )
            shares[cut[totals > 0]] = volumes[totals > 0] / totals[totals > 0]
            self._fluid_shares = shares
        return self._fluid_shares

    def by_families(self, split: FamilyFunction, values_of: Callable[[Ints], Array]) -> Array:
        """The values of the `finer` cells, of which there must be some, from values_of(their sources)."""
        forest = self.forest
        dimension = forest.dimension
        cells = self.cells[self.finer]
        morton_keys = forest.morton_keys(cells)
        sources, rows = np.unique(self.sources[self.finer], return_inverse=True)
        table = values_of(sources)
        levels = forest.leaves.levels[sources][rows]
        result = np.empty((len(cells), *table.shape[1:]), table.dtype)
        # Each pending cell has its ancestor at `levels` in a row of the table.
        pending = np.arange(len(cells))
        while len(pending):
            used, firsts, rows = np.unique(rows, return_index=True, return_inverse=True)
            parents = ancestors_of(cells[pending[firsts]], levels[firsts], dimension)
            table = split(forest, parents, table[used]).reshape(len(used) << dimension, *table.shape[1:])
            levels = levels + 1
            rows = (rows << dimension) + last_digits(morton_keys[pending], levels, dimension)
            is_done = levels == cells.levels[pending]
            result[pending[is_done]] = table[rows[is_done]]
            pending, rows, levels = pending[~is_done], rows[~is_done], levels[~is_done]
        return result


class Groups(ABC):
    """Groups of cells, each within a larger cell. Methods take a value or row for each member, and give one a group."""

    _fractions: Floats | None = None

    def fluid_mean(self, values: Array, fractions_of: FractionsOf) -> Array:
        """The mean over the members' fluid, or over the members if they have none."""
        if self._fractions is None:
            self._fractions = self._of_members(fractions_of)
        fractions = self._fractions
        means = self.mean(values)
        is_cut = (self.reduce(np.minimum, fractions) < 1) & (self.reduce(np.maximum, fractions) > 0)
        if is_cut.any():
            wet_values = values.copy()
            wet_values[fractions == 0] = 0  # The solid may hold NaN.
            means[is_cut] = scale_rows(
                self.mean(scale_rows(wet_values, fractions))[is_cut], 1 / self.mean(fractions)[is_cut]
            )
            if values.dtype.kind == "f":  # Rounding makes no new extreme, and so equal values stay exactly so.
                wet_values[fractions == 0] = np.nan
                lows, highs = (self.reduce(extreme, wet_values)[is_cut] for extreme in (np.fmin, np.fmax))
                means[is_cut] = np.clip(means[is_cut], lows, highs)
        return means

    @abstractmethod
    def _of_members(self, fractions_of: FractionsOf) -> Floats: ...

    @abstractmethod
    def first(self, values: Array) -> Array: ...

    @abstractmethod
    def reduce(self, operation: np.ufunc, values: Array) -> Array: ...

    @abstractmethod
    def mean(self, values: Array) -> Array:
        """The integral over the members, divided by the larger cell's volume."""

    @abstractmethod
    def by_families(self, merge: FamilyFunction, values: Array) -> Array: ...


class Families(Groups):
    """Families of a forest's leaves. `members` has a row of indices for each."""

    def __init__(self, forest: Forest, members: Ints) -> None:
        self.forest = forest
        self.members = members

    def _of_members(self, fractions_of: FractionsOf) -> Floats:
        fractions = np.ones(len(self.forest))
        fractions[self.members.ravel()] = fractions_of(self.forest.leaves[self.members.ravel()])
        return fractions

    def first(self, values: Array) -> Array:
        return values[self.members[:, 0]]

    def reduce(self, operation: np.ufunc, values: Array) -> Array:
        return operation.reduce(values[self.members], axis=1)

    def mean(self, values: Array) -> Array:
        if self.forest.coarse.is_cartesian:
            return values[self.members].mean(axis=1)
        integrals = scale_rows(values[self.members], self._volumes).sum(axis=1)
        return (integrals.T / self._volumes.sum(axis=1)).T

    def by_families(self, merge: FamilyFunction, values: Array) -> Array:
        if len(self.members) == 0:
            return values[:0]
        forest = self.forest
        children = forest.leaves[self.members.ravel()]
        places = last_digits(forest.morton_keys(children), children.levels, forest.dimension)
        members = np.take_along_axis(self.members, places.reshape(self.members.shape).argsort(axis=1), axis=1)
        return merge(forest, forest.leaves[members[:, 0]].parents(forest.dimension), values[members])

    @cached_property
    def _volumes(self) -> Floats:
        return scaled_volumes(self.forest.coarse, self.forest.leaves[self.members.ravel()]).reshape(self.members.shape)


def ancestors_of(cells: Cells, levels: Levels, dimension: int) -> Cells:
    return Cells(cells.trees, ancestor(cells.keys, levels, dimension=dimension), levels)


def morton_children(coarse: CoarseMesh, parents: Cells) -> Cells:
    """With keys along the curve, but each family in Morton order."""
    return coarse.along_curve(coarse.in_morton(parents).children(coarse.dimension))


def reference_shares(levels: Levels, ancestor_levels: Levels, dimension: int) -> Floats:
    """Cells' shares of their ancestors in the reference tree, where all children are equal."""
    return np.ldexp(1.0, dimension * (ancestor_levels - levels).astype(np.int32))


def scale_rows(values: Array, factors: Floats) -> Array:
    """The product, where `values` may have further axes after those of `factors`."""
    return values * factors.reshape(factors.shape + (1,) * (values.ndim - factors.ndim))


def as_columns(values: Array, axes: int = 1) -> Floats:
    """With all but the first `axes` as one axis of float64. A complex number makes two columns."""
    wide = np.ascontiguousarray(values, np.complex128 if values.dtype.kind == "c" else np.float64)
    return wide.reshape(*values.shape[:axes], int(np.prod(values.shape[axes:]))).view(np.float64)


def from_columns(columns: Floats, like: Array, axes: int = 1) -> Array:
    """The reverse, for columns of `like`. Whole numbers stay floats."""
    wide = np.ascontiguousarray(columns).view(np.complex128 if like.dtype.kind == "c" else np.float64)
    return wide.reshape(*columns.shape[:-1], *like.shape[axes:]).astype(np.result_type(like, 0.5), copy=False)

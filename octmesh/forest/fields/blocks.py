"""Fields with a value for each *sub-cell* of a leaf's block, indexed [leaf, i, j, k, ...].

The blocks of a cell's children are together its own block with every sub-cell split once, even where a count is odd.
So sub-cells come in families too, and any rule applies to them as it does to cells.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from octmesh.base.arrays import Array, Floats, Ints
from octmesh.base.caching import cached_property
from octmesh.base.jit.decorators import kernel, unsigned
from octmesh.coarse.volumes import sub_cell_volumes
from octmesh.forest.descendants import Descendants, Families, Groups, as_columns, from_columns, morton_children
from octmesh.forest.fields.halos import Halos
from octmesh.forest.fields.slopes import clipped, limiting_factor
from octmesh.forest.forest import Forest
from octmesh.keys.cells import Cells
from octmesh.parallel.threads import map_threads, spans
from octmesh.shapes.cube import corner_offsets

# What a sub-cell hands down, along the last axis of a state.
_VALUE, _LOW, _HIGH, _SLOPES = range(4)
_VALUES_AT_ONCE = 2**14


def has_blocks(shape: tuple[int, ...], block: tuple[int, ...]) -> bool:
    """Whether a field of this shape has a value or row for each sub-cell. `block` has a count for each axis."""
    return math.prod(block) > 1 and shape[1 : 1 + len(block)] == block


class _Layout:
    """The sub-cells of a family of blocks, numbered child by child."""

    def __init__(self, block: tuple[int, ...]) -> None:
        places = np.indices(block).reshape(len(block), -1).T
        halved = (corner_offsets(len(block))[:, None] * block + places).reshape(-1, len(block))
        # The parent's sub-cell of each.
        self.holders: Ints = np.asarray(np.ravel_multi_index(tuple(halved.T // 2), block), np.int64)
        self.members = np.argsort(self.holders, kind="stable").reshape(len(places), -1)  # The reverse.
        self.offsets = halved % 2 / 2 - 0.25  # From the holder's centre, in its size.
        # In a block with a halo, laid out flat: each sub-cell's place, and the steps along the axes and to all around.
        self.strides = np.array([math.prod(count + 2 for count in block[axis + 1 :]) for axis in range(len(block))])
        self.inner = (places + 1) @ self.strides
        self.around = (np.indices((3,) * len(block)).reshape(len(block), -1).T - 1) @ self.strides


_layout = functools.cache(_Layout)


class _SubCellFamilies(Families):
    def __init__(self, forest: Forest, parents: Cells, block: tuple[int, ...]) -> None:
        members = _layout(block).members
        super().__init__(
            forest, (np.arange(len(parents))[:, None, None] * members.size + members).reshape(-1, members.shape[1])
        )
        self._parents = parents
        self._block = block

    @cached_property
    def _volumes(self) -> Floats:
        coarse = self.forest.coarse
        if coarse.is_cartesian:
            return np.ones(self.members.shape)
        return sub_cell_volumes(coarse, morton_children(coarse, self._parents), self._block).ravel()[self.members]

    @cached_property
    def shares(self) -> Floats:
        """Each member's share of its family's volume."""
        return self._volumes / self._volumes.sum(axis=1, keepdims=True)


class _SubCellChildren(Descendants):
    def __init__(self, forest: Forest, parents: Cells, block: tuple[int, ...]) -> None:
        sources = np.arange(len(parents))[:, None] * math.prod(block) + _layout(block).holders
        super().__init__(forest, parents, sources.ravel())
        self._block = block

    @cached_property
    def shares(self) -> Floats:
        families = _SubCellFamilies(self.forest, self.cells[:], self._block)
        shares = np.empty(len(self.sources))
        shares[families.members] = families.shares
        return shares


def split_blocks(
    split: Callable[[Descendants, Array], Array], block: tuple[int, ...], forest: Forest, parents: Cells, values: Array
) -> Array:
    """A `FamilyFunction`, once it has the split of a rule for cells, and the block."""
    flat = values.reshape(len(parents) * math.prod(block), *values.shape[1 + len(block) :])
    return split(_SubCellChildren(forest, parents, block), flat).reshape(
        len(parents), 2 ** len(block), *values.shape[1:]
    )


def merge_blocks(
    merge: Callable[[Groups, Array], Array], block: tuple[int, ...], forest: Forest, parents: Cells, values: Array
) -> Array:
    """The reverse."""
    flat = values.reshape(math.prod(values.shape[: 2 + len(block)]), *values.shape[2 + len(block) :])
    return merge(_SubCellFamilies(forest, parents, block), flat).reshape(len(parents), *values.shape[2:])


class BlockSlopes:
    """The split of the rule "linear" for blocks.

    Slopes are the monotonised central differences along each axis. They are scaled down so that no new value leaves
    the range of the 3^d sub-cells around, as in AMReX's conservative interpolation.
    """

    def __init__(self, halos: Halos, leaves: Ints, block: tuple[int, ...], values: Array) -> None:
        """Collective. The halos are one sub-cell wide, and lie round the ascending `leaves` that may be split."""
        self._leaves = leaves
        self._block = block
        self._values = values
        self._smooth = as_columns(halos.fill(values), 1 + len(block))
        # An interpolated halo may overshoot, so it sets no bound.
        self._plain = as_columns(halos.fill(values, "mean"), 1 + len(block))

    def split(self, cells: Descendants) -> Array:
        result = self._values[cells.sources]
        bounds = cells.family_bounds

        def fill(span: slice) -> None:
            finer = cells.finer[bounds[span.start] : bounds[span.stop]]
            some = Descendants(cells.forest, cells.cells[finer], cells.sources[finer])
            columns = some.by_families(self._split_once, self._states)[..., _VALUE]
            blocks = columns.reshape(len(columns), *self._block, columns.shape[-1])
            result[finer] = from_columns(blocks, self._values, 1 + len(self._block))

        map_threads(fill, spans(max(len(bounds) - 1, 0), 1 + _VALUES_AT_ONCE // max(math.prod(result.shape[1:]), 1)))
        return result

    def _states(self, leaves: Ints) -> Floats:
        """Give what each sub-cell hands down, by [leaf, sub-cell, column]."""
        layout, columns = _layout(self._block), self._plain.shape[-1]
        states = np.empty((len(leaves), len(layout.inner), columns, _SLOPES + len(self._block)))
        smooth, plain = (halos.reshape(len(halos), -1, columns) for halos in (self._smooth, self._plain))
        rows = np.searchsorted(self._leaves, leaves)
        _find_states(smooth, plain, rows, layout.inner, layout.strides, layout.around, states)
        return states

    def _split_once(self, forest: Forest, parents: Cells, states: Floats) -> Floats:
        layout = _layout(self._block)
        offsets = layout.offsets[None, layout.members]
        if not forest.coarse.is_cartesian:  # From the centre of mass, which conserves the integral in a warped one too.
            shares = _SubCellFamilies(forest, parents, self._block).shares.reshape(-1, *layout.members.shape, 1)
            offsets = offsets - (shares * offsets).sum(axis=2, keepdims=True)
        children = np.empty((len(parents), layout.members.size, *states.shape[2:]))
        _split_states(states, layout.members, np.ascontiguousarray(offsets), children)
        return children.reshape(len(parents), -1, *states.shape[1:])


@kernel
def _find_states(
    smooth: Floats, plain: Floats, rows: Ints, inner: Ints, strides: Ints, around: Ints, states: Floats
) -> None:
    for leaf, row in enumerate(rows):
        for sub_cell, place in enumerate(inner):
            for column in range(plain.shape[2]):
                state, value = states[leaf, sub_cell, column], smooth[row, place, column]
                low = high = value
                for step in around:
                    other = plain[unsigned(row), unsigned(place + step), column]
                    low, high = other if other < low else low, other if other > high else high
                state[_VALUE], state[_LOW], state[_HIGH] = value, low, high
                for axis, stride in enumerate(strides):
                    left = value - smooth[row, place - stride, column]
                    right = smooth[row, place + stride, column] - value
                    steepest = min(2 * min(abs(left), abs(right)), abs(left + right) / 2)
                    is_monotonic = np.sign(left) == np.sign(right) and np.isfinite(steepest)
                    state[_SLOPES + axis] = np.sign(left) * steepest if is_monotonic else 0.0


@kernel
def _split_states(states: Floats, members: Ints, offsets: Floats, children: Floats) -> None:
    """`offsets` are by [parent, sub-cell, member, axis], and one parent's may serve all."""
    axes = offsets.shape[3]
    for parent in range(len(states)):
        for sub_cell, family in enumerate(members):
            ways = offsets[min(parent, len(offsets) - 1), sub_cell]
            for column in range(states.shape[2]):
                state, least, most = states[parent, sub_cell, column], np.inf, -np.inf
                for member, place in enumerate(family):
                    change = 0.0
                    for axis in range(axes):
                        change += ways[member, axis] * state[_SLOPES + axis]
                    children[parent, unsigned(place), column, _VALUE] = change
                    least, most = min(least, change), max(most, change)
                value, low, high = state[_VALUE], state[_LOW], state[_HIGH]
                factor = limiting_factor(value, low, high, least, most)
                for place in family:
                    child = children[parent, unsigned(place), column]
                    child[_VALUE] = clipped(value + factor * child[_VALUE], low, high)
                    child[_LOW], child[_HIGH] = low, high
                    for axis in range(axes):
                        child[_SLOPES + axis] = state[_SLOPES + axis] * factor / 2

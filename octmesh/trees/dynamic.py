"""The dynamic trees of Hasbestan and Senocak: leaves alone, in a hash map or a sorted map.

Each leaf maps to a user's value. No connectivity is stored: neighbours come from bit arithmetic and a look-up.
After every public call the leaves tile the brick and are 2:1 balanced across the tree's `balance`.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sortedcontainers import SortedList

from octmesh.base import progress
from octmesh.base.choices import ADJACENCIES, BALANCES, one_of, several, whole_number
from octmesh.base.errors import UsageError
from octmesh.base.limits import MAX_LEVEL
from octmesh.coarse.brick import Brick
from octmesh.coarse.mesh import CoarseMesh
from octmesh.keys.cells import Leaves
from octmesh.keys.geometry import encode
from octmesh.keys.layout import LEVELS_PER_WORD
from octmesh.shapes.cube import cube_tables, direction_number, directions
from octmesh.trees.codes import Codes, children, in_curve_order, parent
from octmesh.trees.request import Request

_STEP_PARENT: list[list[int]] = cube_tables(3).step_parent.tolist()
# The children of a neighbour that touch the cell from which one stepped to it.
_FACING = [[child for child in range(8) if _STEP_PARENT[child][26 - way] == 26 - way] for way in range(27)]
# Removing one key from a sorted list costs about as much as rebuilding it does for this many.
_BULK_SHARE = 100


class Octant(NamedTuple):
    """`key` has one octal digit for each level, the coarsest first: 0o105 is child 5 of child 0 of child 1."""

    tree: int
    key: int
    level: int


class DynamicTree(Mapping[Octant, Any]):
    """A mapping from the leaves of a brick to values. It starts as the roots, each with `value`."""

    _keeps_order: ClassVar[bool]

    def __init__(self, brick: CoarseMesh | None = None, *, balance: str = "face", value: Any = None) -> None:
        self.balance = one_of("balance", balance, BALANCES)
        self._codes = Codes(brick or Brick())
        self._ways: list[int] = directions(balance, 3).tolist()
        self._leaves = dict.fromkeys(self._codes.roots(), value)
        self._order = SortedList()
        self._code_mask = -1
        self._deepen(0)

    @classmethod
    def build(cls, request: Request) -> Leaves:
        """The backend: refine the tagged leaves level by level."""
        tree = cls(request.coarse, balance=request.balance)
        tree._deepen(request.depth)
        for level, tags in enumerate(tree._codes.tags_by_level(request)):
            tree._split(tree._balanced_lists({level: tags}), None)
            progress.advance((level + 1) / (request.depth + 1))
        return tree.leaves()

    def __len__(self) -> int:
        return len(self._leaves)

    def __iter__(self) -> Iterator[Octant]:
        return map(self._cell, self._leaf_codes())

    def __getitem__(self, leaf: Octant) -> Any:
        return self._leaves[self._leaf_key(leaf)]

    def __setitem__(self, leaf: Octant, value: Any) -> None:
        self._leaves[self._leaf_key(leaf)] = value

    def leaves(self) -> Leaves:
        """The leaves as sorted arrays."""
        return self._codes.to_leaves(self._leaf_codes(), len(self), self._depth, in_order=self._keeps_order)

    def find(self, cell: Octant) -> Octant | None:
        """The leaf that is or holds `cell`, or None if the cell is split."""
        tree, key, level = self._checked(cell)
        excess = max(level - self._depth, 0)
        holder = self._holder(self._codes.pack(tree, key >> 3 * excess, level - excess))
        return None if holder is None else self._cell(holder)

    def locate(self, point: Sequence[float]) -> Octant | None:
        """The leaf that holds a point, or None if the point is outside the domain."""
        _, trees, reference = self._codes.coarse.locate(np.array([several("a point", point, 3)], np.float64))
        if len(trees) == 0:
            return None
        key, level = 0, 0
        for word in encode(reference, self._depth)[0].tolist():
            key, level = key << 3 * int(LEVELS_PER_WORD[3]) | word, level + int(LEVELS_PER_WORD[3])
        depth = self._depth
        return self.find(Octant(int(trees[0]), key >> 3 * (level - depth), depth))

    def neighbours(self, leaf: Octant, across: str | Sequence[int] = "face") -> list[Octant]:
        """The leaves, of any level, that share at least a "face", an "edge" or a "corner" with a leaf.

        `across` may instead be one direction, such as (1, 0, 0). The result is in curve order.
        """
        if isinstance(across, str):
            ways = directions(one_of("adjacency", across, ADJACENCIES), 3).tolist()
        else:
            steps = [whole_number("a step", step, -1, 1) for step in several("a direction", across, 3)]
            if not any(steps):
                raise UsageError("a direction needs a step along at least one axis, such as (1, 0, 0)")
            ways = [int(direction_number(np.array(steps)))]
        code, touching = self._existing(leaf), set()
        for way in ways:
            if (beside := self._codes.neighbour(code, way)) is None:
                continue
            if (holder := self._holder(beside)) is not None:
                touching.add(holder)
                continue
            split = [beside]
            while split:
                family = children(split.pop())
                for child in (family[rank] for rank in _FACING[way]):
                    (touching.add if self._is_leaf(child) else split.append)(child)
        return [self._cell(code) for code in in_curve_order(touching)]

    def refine(
        self, leaves: Iterable[Octant], split: Callable[[Octant, Any], Sequence[Any]] | None = None
    ) -> list[Octant]:
        """Split the given leaves and those that balance then requires. Returns all that were split.

        Children get their parent's value, or the eight values of `split(parent, value)`.
        """
        leaves = [leaves] if isinstance(leaves, Octant) else list(leaves)
        deepest = max((self._codes.level(self._existing(leaf)) for leaf in leaves), default=-1)
        if deepest >= self._depth:
            # Re-keying a sorted map touches every leaf, so leave room for more levels.
            self._deepen(min(whole_number("the new level", deepest + 1, 0, MAX_LEVEL) * 2, MAX_LEVEL))
        queues = self._balanced_lists(self._codes.by_level(map(self._existing, leaves)))
        queued, values = list(itertools.chain.from_iterable(queues)), None
        if split:  # All callbacks run first, so that one that fails leaves the tree as it was.
            values = [several("split", split(self._cell(code), self._leaves[self._key(code)]), 8) for code in queued]
        self._split(queues, values)
        return [self._cell(code) for code in in_curve_order(queued)]

    def derefine(
        self, leaves: Iterable[Octant], merge: Callable[[Octant, list[Any]], Any] | None = None
    ) -> list[Octant]:
        """Replace the families of the given leaves by their parents. Returns the new leaves.

        A family stays if one of its members is split, or if merging it would break the balance. A parent gets
        its first child's value, or `merge(parent, values)`.
        """
        codes = [self._existing(leaf) for leaf in ([leaves] if isinstance(leaves, Octant) else leaves)]
        parents = {parent(code) for code in codes if self._codes.level(code) > 0}
        merged = []
        # Finest first: a merge can only ever clear the way for a coarser one.
        for code in sorted(parents, reverse=True):
            family = children(code)
            if all(map(self._is_leaf, family)) and not self._touches_finer(family):
                values = [self._leaves[self._key(child)] for child in family]
                self._leaves[self._key(code)] = merge(self._cell(code), values) if merge else values[0]
                for child in family:
                    del self._leaves[self._key(child)]
                self._reorder(list(map(self._key, family)), [self._key(code)])
                merged.append(code)
        return [self._cell(code) for code in in_curve_order(merged)]

    def _balanced_lists(self, tags: dict[int, set[int]]) -> list[list[int]]:
        """Algorithm 2: extend the leaves to refine by their coarser neighbours, until none is new. A list a level.

        Those neighbours are always one level up, so one pass from the finest level finds them all.
        """
        coarser: set[int] = set()
        queues, leaves = [], self._leaves
        for level in range(max(tags, default=-1), -1, -1):
            queue, coarser = sorted(tags.get(level, set()) | coarser), set()
            if queue and level and self.balance != "none":
                stride = self._strides[self._codes.length(level - 1)]
                beside = self._codes.off_branch(queue, level, self.balance)
                coarser = {code for code in beside if code * stride in leaves}
            queues += [queue] if queue else []
        return queues

    def _split(self, queues: list[list[int]], values: Iterable[Iterable[Any]] | None) -> None:
        """Replace leaves by their children. Iterators do the loops, several times faster than `for`."""
        flat, parents, families = itertools.chain.from_iterable, [], []
        for queue in queues:
            stride, step = self._strides[queue[0].bit_length()], self._strides[queue[0].bit_length() + 3]
            parents.append(map(stride.__mul__, queue))
            firsts = list(map((8 * step).__mul__, queue))
            families.append(map(range, firsts, map((8 * step).__add__, firsts), itertools.repeat(step)))
        removed, born = list(flat(parents)), list(flat(flat(families)))
        inherited = map(itertools.repeat, list(map(self._leaves.pop, removed)), itertools.repeat(8))
        self._leaves.update(zip(born, flat(values or inherited), strict=True))
        self._reorder(removed, born)

    def _reorder(self, removed: list[int], added: list[int]) -> None:
        """Keep the sorted keys in step. SortedDict would do it too, but removes keys only one at a time."""
        if not self._keeps_order:
            return
        if len(removed) * _BULK_SHARE > len(self._order):
            self._order = SortedList(
                itertools.chain(itertools.filterfalse(set(removed).__contains__, self._order), added)
            )
        else:
            for key in removed:
                self._order.remove(key)
            self._order.update(added)

    def _touches_finer(self, family: Iterable[int]) -> bool:
        besides = (self._codes.neighbour(child, way) for child in family for way in self._ways)
        return any(beside is not None and self._holder(beside) is None for beside in besides)

    def _holder(self, code: int) -> int | None:
        lineage = (code >> 3 * generations for generations in range(self._codes.level(code) + 1))
        return next(filter(self._is_leaf, lineage), None)

    def _is_leaf(self, code: int) -> bool:
        return code.bit_length() in self._strides and self._key(code) in self._leaves

    def _key(self, code: int) -> int:
        return code * self._strides[code.bit_length()]

    def _leaf_codes(self) -> Iterator[int]:
        return map(self._code_mask.__and__, self._order) if self._keeps_order else iter(self._leaves)

    def _deepen(self, depth: int) -> None:
        """Make room for leaves down to `depth`.

        A key in the container is a code times its level's stride. In a sorted one, that puts a left-aligned copy
        above the code: the copy gives Z-order, and the code below it gives a well-spread hash.
        """
        longest = self._codes.length(depth)
        lengths = map(self._codes.length, range(depth + 1))
        self._strides = {length: 1 + (self._keeps_order << 2 * longest - length) for length in lengths}
        self._depth = depth
        if self._keeps_order:
            self._leaves = {self._key(key & self._code_mask): value for key, value in self._leaves.items()}
            self._order, self._code_mask = SortedList(self._leaves), 2**longest - 1

    def _cell(self, code: int) -> Octant:
        return Octant(*self._codes.unpack(code))

    def _checked(self, cell: Octant) -> Octant:
        tree, key, level = several("a cell", cell, 3)
        level = whole_number("a cell's level", level, 0, MAX_LEVEL)
        tree = whole_number("a cell's tree", tree, 0, self._codes.coarse.tree_count - 1)
        return Octant(tree, whole_number(f"a key at level {level}", key, 0, 8**level - 1), level)

    def _leaf_key(self, leaf: Octant) -> int:
        try:
            return self._key(self._existing(leaf))
        except UsageError:
            raise KeyError(leaf) from None

    def _existing(self, leaf: Octant) -> int:
        leaf = self._checked(leaf)
        if not self._is_leaf(code := self._codes.pack(*leaf)):
            raise UsageError(f"{leaf} is not a leaf; use find or locate to get one")
        return code


class HashTree(DynamicTree):
    """The hashed linear octree: a dict. It iterates in no particular order."""

    _keeps_order = False


class SortedTree(DynamicTree):
    """The binarized octree: a map with sorted keys, in place of the paper's red-black tree. It iterates in Z-order."""

    _keeps_order = True

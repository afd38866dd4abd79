"""The one question that every backend answers."""

from dataclasses import dataclass

from octmesh.base.caching import cached_property
from octmesh.base.choices import BALANCES, one_of, whole_number
from octmesh.base.errors import UsageError
from octmesh.base.limits import MAX_LEVEL
from octmesh.coarse.mesh import CoarseMesh
from octmesh.keys.cells import Cells
from octmesh.keys.layout import word_count


@dataclass(frozen=True, eq=False)
class Request:
    """The coarsest forest on `coarse` in which the cells of `split` are split, no leaf is coarser than
    `min_level`, and leaves that meet across a `balance` differ by at most one level.

    `split` has Morton keys, in any order and with repeats. Ancestors need not be listed.
    """

    coarse: CoarseMesh
    split: Cells
    min_level: int = 0
    balance: str = "face"

    def __post_init__(self) -> None:
        one_of("balance", self.balance, BALANCES)
        whole_number("min_level", self.min_level, 0, MAX_LEVEL)
        given, coarse = self.split, self.coarse
        if self.balance in ("edge", "corner"):
            coarse.require_corner_links(f"{self.balance} balance")
        split = Cells.checked(given.trees, given.keys, given.levels, coarse.tree_count, coarse.dimension)
        if split.levels.max(initial=0) == MAX_LEVEL:
            raise UsageError(f"cells at level {MAX_LEVEL} cannot be split")
        object.__setattr__(self, "split", split)

    @cached_property
    def depth(self) -> int:
        """The level of the finest leaves."""
        return max(self.min_level, int(self.split.levels.max(initial=-1)) + 1)

    @property
    def leaf_bytes(self) -> int:
        """The size of one leaf in the sorted arrays."""
        return 8 * word_count(self.depth, self.coarse.dimension) + 2

"""The fluid's share of any cells, for fields that follow cut cells as those are split and merged.

Each rank works alone, so it may be asked in a callback. The shares are those that a build gives such cells.
"""

import numpy as np

from octmesh.base.arrays import Floats
from octmesh.forest.forest import Forest
from octmesh.immersed.immersion import Immersion
from octmesh.immersed.kinds import CUT, FLUID, SOLID, by_winding
from octmesh.immersed.walls import Walls
from octmesh.keys.cells import Cells, Leaves


class Wetness:
    def __init__(self, immersion: Immersion, walls: Walls) -> None:
        """Collective. Only the skin of `walls` is used."""
        self.immersion = immersion
        self._walls = walls
        if immersion.seeds:
            _ = walls.flooded

    def __call__(self, cells: Cells) -> Floats:
        """The cells do not overlap."""
        fractions = np.empty(len(cells))
        if len(cells) == 0:
            return fractions
        immersion = self.immersion
        order = cells.order()
        forest = Forest.from_leaves(immersion.coarse, Leaves.from_sorted(cells[order], immersion.coarse.tree_count))
        if immersion.seeds:
            is_fluid = self._walls.is_fluid(immersion.centres(forest.coarse.in_morton(forest.leaves[:])))
            kinds = np.where(immersion.cut_leaves(forest), CUT, np.where(is_fluid, FLUID, SOLID)).astype(np.uint8)
        else:
            kinds = by_winding(immersion, forest)
        fractions[order] = kinds == FLUID
        if len(cut := np.flatnonzero(kinds == CUT)):
            # The next call then finds the skin and its search ready.
            self._walls = self._walls.on(forest, kinds)
            fractions[order[cut]] = self._walls.cut_cells(cut, in_full=False)["volume_fraction"]
        return fractions

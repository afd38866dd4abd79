"""Same-level neighbours of cells across the faces, edges and corners of their trees.

These are the transforms of Burstedde, Wilcox and Ghattas (Algorithms 8, 10 and 12), all three in one: a cell that
leaves its tree wraps round, and the link's symmetry then turns each digit of its key.
"""

import functools

import numpy as np
from numpy.typing import ArrayLike

from octmesh.base.arrays import Ints, unrolled
from octmesh.base.choices import several
from octmesh.coarse.mesh import CoarseMesh
from octmesh.keys.cells import Cells
from octmesh.keys.curves import Automaton
from octmesh.keys.neighbours import neighbour, on_boundary
from octmesh.shapes.cube import cube_tables, direction_number


def neighbours_across_trees(coarse: CoarseMesh, cells: Cells, step: ArrayLike) -> tuple[Ints, Cells]:
    """The cells one step away, with Morton keys, and whose neighbour each is. A cell may have none, or many."""
    cube, links = cube_tables(coarse.dimension), coarse.links
    steps = np.array(several("a step", step, coarse.dimension))
    keys, outside = neighbour(cells.keys, cells.levels, steps)
    touched = on_boundary(cells.keys, cells.levels, dimension=coarse.dimension)
    exits = steps * touched[:, 2 * np.arange(len(steps)) + (steps > 0)]
    sides = (cells.trees * np.int64(len(cube.steps)) + direction_number(exits))[outside]
    entries, crossed = unrolled(links.offsets[sides], links.offsets[sides + 1])
    leaving, staying = np.flatnonzero(outside)[entries], np.flatnonzero(~outside)

    turned, _ = _turning(coarse.dimension)(keys[leaving], cells.levels[leaving], links.symmetries[crossed])
    images = Cells(links.trees[crossed], turned, cells.levels[leaving])
    return np.r_[staying, leaving], Cells.concatenate([Cells(cells.trees, keys, cells.levels)[staying], images])


@functools.cache
def _turning(dimension: int) -> Automaton:
    """A symmetry acts like a curve whose state never changes."""
    turned_child = cube_tables(dimension).turned_child.astype(np.uint8)
    return Automaton(turned_child, np.indices(turned_child.shape, np.uint8)[0])

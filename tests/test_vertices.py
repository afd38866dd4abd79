import numpy as np
import oracles
from hypothesis import given
from hypothesis import strategies as st

from octmesh.base.choices import BALANCES
from octmesh.forest.forest import Forest
from octmesh.forest.vertices import Vertices
from octmesh.keys.cells import Leaves
from octmesh.keys.curves import Curve, morton
from octmesh.parallel.threads import spans


def shuffled_curve(dimension, random):
    """Any table is a curve, if not a continuous one."""
    family = 2**dimension
    child = [random.sample(range(family), family) for _ in range(3)]
    states = [random.choices(range(3), k=family) for _ in range(3)]
    return Curve("shuffled", np.array(child, np.uint8), np.array(states, np.uint8))


@given(oracles.bricks(), st.sampled_from(BALANCES), st.booleans(), st.sampled_from([0, 0.3]), st.data())
def test_one_number_is_one_point(brick, balance, shuffle, dropped, data):
    dimension, random = brick.dimension, data.draw(st.randoms(use_true_random=True))
    split = data.draw(st.lists(oracles.cells(dimension, st.integers(0, 4) | st.just(23), brick.tree_count), max_size=3))
    cells = [cell for cell in oracles.balanced_leaves(brick, split, 0, balance) if random.random() >= dropped]
    curve = shuffled_curve(dimension, random) if shuffle else morton(dimension)
    keyed = Forest.from_leaves(brick, oracles.to_leaves([], brick), curve=curve).along_curve(
        oracles.to_arrays(cells, dimension)
    )
    order = keyed.order()
    leaves = Leaves.from_sorted(keyed[order], brick.tree_count)
    vertices = Vertices(Forest.from_leaves(brick, leaves, curve=curve))

    pieces = spans(len(cells), 37)
    numbers = [row for span in pieces for row in vertices.cells(span, np.arange(2**dimension)).tolist()]
    points = [point for span in pieces for point in vertices.points(span)[:, :dimension].tolist()]
    expected = [
        (np.array(cells[index].corners(), float) + brick.positions[cells[index].tree]).tolist() for index in order
    ]
    assert [[points[number] for number in row] for row in numbers] == expected
    assert vertices.count == len(points) == len({tuple(point) for corners in expected for point in corners})

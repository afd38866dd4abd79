"""With seeds, cut cells take their side from the fill."""

import numpy as np
import pytest
from support import bodies
from support.bodies import ball, box, tilted
from support.cut_cells import assert_sound, build, solid_volume, wall_area

import octmesh


def plate(height, reach):
    return box((-reach, -reach, height), (1 + reach, 1 + reach, 9))[8:10]


@pytest.mark.parametrize("reach", [0, 0.3])
@pytest.mark.parametrize("heights", [(0.27, 0.71), (0.25, 0.75)])
def test_two_bare_plates_make_a_channel(heights, reach):
    low, high = heights
    walls = np.concatenate([plate(low, reach), plate(high, reach), ball(0.5, 0.1)])
    mesh = build(walls, "distance,links_d3q19", seed=(0.1, 0.1, 0.5), min_level=4)
    assert 1 - solid_volume(mesh) == pytest.approx(high - low - bodies.volume(ball(0.5, 0.1)), rel=1e-12)
    assert wall_area(mesh) == pytest.approx(2 + bodies.area(ball(0.5, 0.1)), rel=1e-12)
    assert_sound(mesh)
    z = mesh.centroids()[:, 2]
    is_far = np.linalg.norm(mesh.centroids()[:, :2] - 0.5, axis=1) > 0.4
    np.testing.assert_allclose(mesh.fields["distance"][is_far], np.minimum(z - low, high - z)[is_far], atol=1e-12)
    starts = z[mesh.tables["links_d3q19"]["cell"]]
    assert low < starts.min() < starts.max() < high


@pytest.mark.parametrize("turn", [None, 3])
@pytest.mark.parametrize(
    ("seeds", "volume", "area"),
    [
        ([(0.02, 0.02, 0.02)], 0.5**3, 1.5),
        ([(0.5, 0.5, 0.5)], 1 - 0.3**3, 0.54),
        ([(0.02, 0.02, 0.02), (0.5, 0.5, 0.5)], 0.5**3 - 0.3**3, 1.5 + 0.54),
    ],
)
def test_a_cavity_is_fluid_only_if_it_has_a_seed(seeds, volume, area, turn):
    hollow = np.concatenate([box(0.25, 0.75), box(0.35, 0.65)[:, ::-1]])
    mesh = build(tilted(hollow, turn) if turn else hollow, seed=seeds, level=5)
    assert (solid_volume(mesh), wall_area(mesh)) == pytest.approx((volume, area), rel=1e-11)
    assert_sound(mesh)


def test_a_pocket_between_overlapping_bodies_is_solid():
    slabs = []
    for axis in range(3):
        for start in (0.27, 0.66):
            low, high = np.full(3, 0.25 + axis / 200), np.full(3, 0.75 - axis / 200)
            low[axis], high[axis] = start, start + 0.07
            slabs.append(box(low, high))
    cage = tilted(np.concatenate(slabs), 5)
    by_winding, seeded = build(cage, level=5), build(cage, level=5, seed=(0.02, 0.02, 0.02))
    assert solid_volume(seeded) - solid_volume(by_winding) == pytest.approx(0.32**3, rel=1e-10)
    assert wall_area(by_winding) - wall_area(seeded) == pytest.approx(6 * 0.32**2, rel=1e-10)
    assert_sound(seeded)


def test_the_fill_goes_on_through_a_wide_hole_and_wets_both_sides():
    cup = box(0.27, 0.73)[2:]
    mesh = build(cup, seed=(0.05, 0.05, 0.05))
    assert (solid_volume(mesh), wall_area(mesh)) == pytest.approx((0, 2 * bodies.area(cup)), abs=1e-12)


def test_the_fluid_goes_on_through_a_passage_that_holds_no_whole_cell():
    dumbbell = np.concatenate(
        [box(0.1, 0.4), box((0.3, 0.3, 0.3), (0.7, 0.31, 0.31)), box((0.6, 0.1, 0.1), (0.9, 0.4, 0.4))]
    )
    pieces = build(dumbbell, fluid="inside")
    assert 1 - solid_volume(pieces) == pytest.approx(2 * 0.3**3 + 0.2 * 1e-4)
    # The faces that the bodies bury are walls to a fill, so the seed's own box is all that it reaches.
    assert 1 - solid_volume(build(dumbbell, seed=(0.2, 0.2, 0.2))) == pytest.approx(0.3**3 - 0.1 * 1e-4)
    gate = box((-0.5, -0.5, 0.45), (0.99, 1.5, 0.55))
    for seed in ((0.5, 0.5, 0.1), (0.995, 0.5, 0.5)):
        assert solid_volume(build(gate, seed=seed)) == pytest.approx(0.099)
    with pytest.raises(octmesh.LeakError, match="narrower than the cells"):
        build(gate, seed=(0.5, 0.5, 0.1), outside=(0.5, 0.5, 0.9))


def test_the_fill_goes_on_through_a_periodic_side():
    mesh = build(box((-1, -1, 0.3), (2, 2, 0.7)), seed=(0.5, 0.5, 0.1), periodic="z")
    assert (solid_volume(mesh), wall_area(mesh)) == pytest.approx((0.4, 2), rel=1e-12)

"""How the work on a solid grows, by counts and not by times."""

import numpy as np
import pytest
from support.bodies import box

from octmesh.immersed.sectioning import extruded
from octmesh.surface import arrangement
from octmesh.surface.setting import Setting
from octmesh.surface.solid import Solid


def test_faces_on_each_other_give_about_the_square_of_their_number_of_pieces(monkeypatch):
    counts, split = [], arrangement.split
    monkeypatch.setattr(arrangement, "split", lambda *given: counts.append(split(*given)) or counts[-1])
    for count in (20, 80):
        lows = np.random.default_rng(0).uniform(0.2, 0.4, (count, 2))
        boxes = np.concatenate([box((*low, 0.4), (*low + 0.3, 0.6)) for low in lows])
        arrangement.arrange(Solid(boxes, np.zeros(len(boxes), np.int64)))
    assert len(counts[1].sizes) < 4**2.3 * len(counts[0].sizes)


@pytest.mark.parametrize("seed", range(3))
def test_an_open_outline_has_its_winding_numbers_in_the_plane_from_six_caps(seed):
    generator = np.random.default_rng(seed)
    angles = np.linspace(0, generator.uniform(4.5, 6), 200)
    outline = (1 + 0.2 * np.sin(5 * angles)) * np.exp(1j * angles)
    corners = np.column_stack([outline.real, outline.imag, 0 * angles])
    walls = extruded(np.stack([corners[:-1], corners[1:]], axis=1), 2, 100.0)
    solid = Solid(walls, np.zeros(len(walls), np.int64), Setting(closes_bent_sheets=True, prism_axis=2))
    assert np.count_nonzero(solid.is_cap & ~solid.is_side_cap) == 6

    points = generator.uniform(-1.5, 1.5, (2000, 3)) * (1, 1, 0)
    ways = outline - (points[:, :1] + 1j * points[:, 1:2])
    windings = np.angle(ways[:, 1:] / ways[:, :-1]).sum(axis=1) / (2 * np.pi)
    is_clear = np.abs(windings - 0.5) > 0.01
    np.testing.assert_array_equal(solid.sides(points).is_solid[is_clear], windings[is_clear] > 0.5)

"""New names for zones, disjoint zones, and face zones of whole patches."""

import numpy as np
import pytest
from support.bodies import box

import octmesh

BOXES = {"outer": (0.1, 0.6), "inner": (0.3, 0.5), "beside": (0.5, 0.9)}
ZONES = [{"shape": "box", "name": name, "low": [low] * 3, "high": [high] * 3} for name, (low, high) in BOXES.items()]


def zoned(**options):
    cube = {"domain": (0, 0, 0, 1, 1, 1), "level": 3, "min_level": 3}
    return octmesh.build(box(0.91, 0.99), **cube, fields="kind", zone=ZONES, **options).polymesh


def test_an_inner_zone_wins_and_otherwise_the_earlier():
    given, disjoint = zoned(), zoned(disjoint_zones=True)
    outer, inner, beside = (set(cells) for cells in given.cell_zones.values())
    assert outer & beside and inner < outer
    assert [set(cells) for cells in disjoint.cell_zones.values()] == [outer - inner, inner, beside - outer]
    faces = [np.concatenate([zone.faces for zone in mesh.face_zones.values()]) for mesh in (given, disjoint)]
    np.testing.assert_array_equal(np.unique(faces[0]), np.sort(faces[1]))


def test_zones_of_one_name_become_one_and_a_minus_sign_flips():
    given, named = zoned(), zoned(zone_names="*er=both,beside=none")
    assert named.cell_zones.keys() == named.face_zones.keys() == {"both"}
    np.testing.assert_array_equal(named.cell_zones["both"], given.cell_zones["outer"])
    flipped = zoned(zone_names="inner=-core").face_zones["core"]
    np.testing.assert_array_equal(flipped.is_flipped, ~given.face_zones["inner"].is_flipped)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"zone_names": "iner=core"}, "did you mean 'inner'"),
        ({"patch_zones": "x_min=fan", "patch_names": "x_m*=ends"}, "differ in their"),
    ],
)
def test_a_slip_is_refused(options, words):
    with pytest.raises(octmesh.UsageError, match=words):
        zoned(**options)

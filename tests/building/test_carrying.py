"""What becomes of the user's fields in the cells that a body covers and uncovers."""

import os

import numpy as np
import pytest
from support.bodies import ball, box
from support.motions import built

import octmesh
from octmesh.building.moving import leaks
from octmesh.surface.placement import Placement

SUMS = {"mass": "sum"}
BALL = {"ball": ball((0, 0, 0), 0.9, 6)}
SHIFT = {"ball": {"translate": (0.5, 0, 0)}}


def fluid_volumes(mesh):
    return mesh.volumes() * mesh.fields["volume_fraction"]


# The piston is 2.4 cells thick, which is enough only because it is not tilted.
@pytest.mark.parametrize("options", [{"keep": "fluid"}, {"curve": "hilbert"}, {"block": (2, 1, 1)}])
def test_no_mass_passes_a_piston_in_which_cells_are_merged(options, monkeypatch):
    monkeypatch.setattr(leaks, "_require_apart", lambda *_: None)
    bodies = {"piston": box((-0.3, -1, -1), (0.3, 1, 1))[:, ::-1], "pipe": box((-1.7, -1, -1), (1.7, 1, 1))}
    mesh = built(bodies, level=4, fields="volume_fraction", fluid="inside", **options)
    mesh.fields["mass"] = fluid_volumes(mesh)
    if "block" in options:
        mesh.fields["mass"] = np.multiply.outer(fluid_volumes(mesh), np.full((2, 1, 1), 0.5))
    for step in range(1, 7):
        mesh = octmesh.move(mesh, {"piston": {"translate": (0.15 * step, 0, 0)}}, time_step=1, field_rules=SUMS)
        is_wet = mesh.fields["volume_fraction"] > 0
        for side in (-1, 1):
            is_there = is_wet & (side * (mesh.centroids()[:, 0] - 0.15 * step) > 0)
            assert sum(mesh.allgather(mesh.fields["mass"][is_there].sum())) == pytest.approx(1.4 * 4)
            assert sum(mesh.allgather(mesh.fields["fluid_volume_change"][is_there].sum())) == pytest.approx(-0.6 * side)


@pytest.mark.parametrize("seed", range(int(os.environ.get("OCTMESH_EXAMPLES", 0)) or 6))
def test_nothing_passes_a_tilted_wall_that_is_three_cells_thick_in_steps_of_any_length(seed):
    generator = np.random.default_rng(seed)
    size = 4 / 2**5
    thickness = generator.uniform(3, 6) * size
    stride = generator.uniform(0.5, 4) * size
    options = [{"plane": "z=0.1"}, {"keep": "fluid"}, {"plane": "z=0.1", "keep": "fluid"}][seed % 3]
    rotate = (0, 0 if "plane" in options else generator.uniform(-40, 40), generator.uniform(0, 360))
    normal = Placement(rotate=rotate).as_matrix()[:3, 0]
    wall = {"wall": box((-thickness / 2, -5, -5), (thickness / 2, 5, 5))}

    def sides(step):
        return np.sign(mesh.centroids() @ normal - step * stride)

    mesh = built(wall, {"wall": {"rotate": rotate}}, level=5, fields="volume_fraction", **options)
    mesh.fields |= {"side": sides(0), "mass": fluid_volumes(mesh)[:, None] * (sides(0)[:, None] == (-1, 1))}
    for step in (1, 2):
        placement = {"rotate": rotate, "translate": step * stride * normal}
        mesh = octmesh.move(mesh, {"wall": placement}, field_rules=SUMS)
    is_wet = mesh.fields["volume_fraction"] > 0
    assert np.array_equal(mesh.fields["side"][is_wet], sides(2)[is_wet])
    assert not mesh.fields["mass"][sides(2)[:, None] != (-1, 1)].any()


@pytest.mark.parametrize("options", [{}, {"plane": "z=0.1"}, {"keep": "fluid"}, {"seed": [(-1.9, 0, 0), (1.9, 0, 0)]}])
@pytest.mark.parametrize(("thickness", "stride"), [(0.2, 0.1), (1, 1.1)])
def test_a_thin_body_is_refused_and_a_long_step_divided(thickness, stride, options):
    bodies = {"valve": box((-0.5, -2, -2), (thickness - 0.5, 2, 2))}
    mesh = built(bodies, level=4, fields="volume_fraction", **options)
    placement = {"valve": {"translate": (stride, 0, 0)}}
    octmesh.move(mesh, placement)  # Without fields nothing can pass.
    mesh.fields["side"] = np.sign(mesh.centroids()[:, 0] + 0.5 - thickness / 2)
    if thickness < 1:
        with pytest.raises(octmesh.OctmeshError, match="'side' differs on the two sides of 'valve'"):
            octmesh.move(mesh, placement)
        return
    moved = octmesh.move(mesh, placement)
    sides = np.sign(moved.centroids()[:, 0] + 0.5 - thickness / 2 - stride)
    is_mixed = (moved.fields["side"] != sides) & (moved.fields["volume_fraction"] > 0)
    assert not any(moved.allgather(bool(is_mixed.any())))


def test_a_thin_plate_that_slides_in_its_plane_is_not_warned_of():
    mesh = built({"plate": box((-1, -1, -0.05), (1, 1, 0.05))}, level=4, fields="volume_fraction")
    mesh.fields["dye"] = np.ones(len(mesh))
    moved = octmesh.move(mesh, {"plate": {"translate": (0.2, 0, 0)}})
    assert (moved.fields["dye"] == 1).all()


def test_mass_goes_to_uncovered_cells_if_no_other_is_wet():
    mesh = built(BALL, {"ball": {"translate": (-1.05, 0, 0)}}, level=4, fields="volume_fraction", fluid="inside")
    mesh.fields["mass"] = fluid_volumes(mesh)
    moved = octmesh.move(mesh, {"ball": {"translate": (1.05, 0.9, 0.9)}}, field_rules=SUMS)
    assert moved.fields["mass"][fluid_volumes(moved) > 0].sum() == pytest.approx(mesh.fields["mass"].sum())


def test_an_amount_in_the_solid_is_warned_of():
    mesh = built(BALL, level=4, fields="volume_fraction")
    mesh.fields["mass"] = mesh.volumes()
    with pytest.warns(octmesh.OctmeshWarning, match="'mass' is a sum but is not 0 in cells without fluid"):
        octmesh.move(mesh, SHIFT, field_rules=SUMS)


def test_an_infinite_field_stays_so():
    mesh = built(BALL, level=4, fields="volume_fraction", keep="fluid")
    mesh.fields["age"] = np.full(len(mesh), np.inf)
    assert (octmesh.move(mesh, SHIFT).fields["age"] == np.inf).all()


@pytest.mark.parametrize("step", [octmesh.immerse, lambda mesh: octmesh.move(mesh, SHIFT)])
def test_a_column_of_the_users_is_not_lost_silently(step):
    mesh = built(BALL, level=3, fields="cut_cells")
    mesh.tables["cut_cells"]["heat_flux"] = mesh.tables["cut_cells"]["wall_area"]
    with pytest.warns(octmesh.OctmeshWarning, match="without your column 'heat_flux'"):
        step(mesh)


def test_a_table_that_lacks_a_column_is_refused_with_a_cure():
    mesh = built(BALL, level=3, fields="cut_cells")
    del mesh.tables["cut_cells"]["wall_area"]
    with pytest.raises(octmesh.UsageError, match="lost its column 'wall_area'; call immerse"):
        octmesh.move(mesh, SHIFT)
    assert "wall_area" in octmesh.move(octmesh.immerse(mesh), SHIFT).tables["cut_cells"]


def test_a_time_step_that_would_add_nothing_is_refused():
    with pytest.raises(octmesh.UsageError, match="time_step needs wall data"):
        octmesh.move(built(BALL, level=3, fields="distance", keep="fluid"), SHIFT, time_step=1)


@pytest.mark.parametrize("block", [(1, 1, 1), (2, 2, 2)])
def test_no_slope_is_taken_from_the_solid(block):
    mesh = built(BALL, level=4, fields="volume_fraction", block=block)
    shape = (len(mesh), *block)
    is_wet = mesh.fields["volume_fraction"] > 0
    mesh.fields["u"] = np.where(is_wet[:, None, None, None], 1, np.random.default_rng(0).normal(0, 9, shape))
    mesh.fields["y"] = np.where(is_wet[:, None, None, None], mesh.block_points(centres=True)[..., 1], 99)
    rules = {"u": "linear", "y": "linear"}
    mesh = octmesh.move(mesh, {}, refine="patch name=ball level=5", field_rules=rules)
    is_wet = mesh.fields["volume_fraction"] > 0
    assert (mesh.fields["u"][is_wet] == 1).all()
    assert np.isfinite(mesh.fields["u"]).all()
    assert np.abs(mesh.fields["y"] - mesh.block_points(centres=True)[..., 1])[is_wet].max() < 0.07

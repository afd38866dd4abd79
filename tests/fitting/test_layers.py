"""Layers as a solver sees them, measured on the finished mesh."""

import numpy as np
import pytest
from support import bodies
from support.fitted import BALL, BLOCK, BOX, THICK, UNIT_CUBE, built, fitted, polygons, row_of

import octmesh
from octmesh.fitting import layers, optimiser
from octmesh.polymesh.quality import quality_fault

pytestmark = pytest.mark.filterwarnings("ignore::octmesh.OctmeshWarning")
BARE = {"layers": 0, "first_layer": None, "layers_on": None}


def climbed(mesh, count, patch="body"):
    """[cell, wall face]: the heights of the cells above the wall, each left by its most opposite face."""
    cells = mesh.polymesh
    internal = cells.internal_face_count
    sides = np.r_[cells.owners, cells.neighbours]
    faces = np.r_[: len(cells.owners), :internal]
    beyond = np.r_[cells.neighbours, np.full(len(cells.owners) - internal, -1), cells.owners[:internal]]
    normals = np.r_[cells.area_vectors, -cells.area_vectors[:internal]]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    of_cell = np.split(np.argsort(sides, kind="stable"), np.cumsum(np.bincount(sides)))
    heights = []
    for face in np.arange(len(cells.owners))[cells.faces_in(patch)]:
        cell, up, floor = cells.owners[face], -normals[face], cells.face_centres[face]
        heights.append([])
        for _ in range(count):
            heights[-1].append(2 * (cells.cell_centres[cell] - floor) @ up)
            top = of_cell[cell][np.argmax(normals[of_cell[cell]] @ up)]
            cell, up, floor = beyond[top], normals[top], cells.face_centres[faces[top]]
    return np.array(heights).T


def wall_points(mesh, patch="body"):
    return np.unique(np.concatenate(polygons(mesh, patch)), axis=0)


def test_a_stack_of_ten_cells_has_every_height_as_asked_and_meets_the_core():
    ball = bodies.ball((0.02, -0.01, 0), 0.6, 48)
    size, count, growth = 1 / 16, 36, 1.05
    first = 10 * size * (growth - 1) / (growth**count - 1)
    mesh = octmesh.build(
        bodies.surface(ball),
        cell_size=size,
        domain=(-8,) * 3 + (8,) * 3,
        layers=count,
        first_layer=first,
        layer_growth=growth,
    )
    heights = climbed(mesh, count + 1)
    np.testing.assert_allclose(heights[:count] / (first * growth ** np.arange(count))[:, None], 1, rtol=0.1)
    assert np.abs(np.log2(heights[-1] / heights[-2])).max() < 1.2
    row = row_of(mesh, "body")
    assert row["stack"] == pytest.approx([10 * size] * 3, rel=0.06)
    assert row["last_layer"] == pytest.approx(heights[-2].mean(), rel=0.03)
    assert row["step"] == pytest.approx(heights[-1].mean() / heights[-2].mean(), rel=0.1)
    assert row["layered"] == row["at_first_layer"] == 1


def test_layers_leave_a_smooth_wall_at_right_angles():
    cells = fitted("ball").polymesh
    wall = cells.faces_in("body")
    arms, vectors = cells.face_centres[wall] - cells.cell_centres[cells.owners[wall]], cells.area_vectors[wall]
    cosines = (arms * vectors).sum(axis=1) / np.linalg.norm(arms, axis=1) / np.linalg.norm(vectors, axis=1)
    assert np.degrees(np.arccos(np.median(cosines))) < 4


@pytest.mark.parametrize("name", ["thick", "thin", "sheet", "wedge", "wedge plane", "brush", "stripe"])
def test_layers_never_move_the_wall(name):
    patch = "layered" if name == "stripe" else "body"
    np.testing.assert_array_equal(wall_points(fitted(name), patch), wall_points(built(name, **BARE), patch))


def test_a_thick_stack_goes_round_edges_and_corners():
    row = row_of(fitted("thick"), "body")
    assert row["at_first_layer"] > 0.93
    assert row["stack"][1] == pytest.approx(THICK["first_layer"] * (1.2**10 - 1) / 0.2, rel=0.15)
    assert 0.8 < row["step"] < 2


def test_a_thick_stack_fills_a_corner():
    step = np.concatenate([bodies.box((-0.3, -0.3, -1), (0.3, 0, 1)), bodies.box((-0.3, -0.2, -1), (0, 0.3, 1))])
    options = {"plane": "z=0", "domain": (-2, -2, -1, 2, 2, 1), "cell_size": 1 / 64, "layers": 15, "first_layer": 6e-4}
    row = row_of(
        octmesh.build(bodies.surface(step @ np.array([[0.96, 0.28, 0], [-0.28, 0.96, 0], [0, 0, 1]])), **options),
        "body",
    )
    assert row["stack"][0] > 0.7 * 6e-4 * (1.2**15 - 1) / 0.2


@pytest.mark.parametrize("name", ["wedge", "wedge plane"])
def test_a_trailing_edge_keeps_its_place_and_its_layers(name):
    mesh = fitted(name)
    assert wall_points(mesh)[:, 0].max() == pytest.approx(0.75, abs=1e-9)
    row = row_of(mesh, "body")
    assert row["layered"] == 1
    assert row["at_first_layer"] > 0.97


def test_in_a_gap_the_growth_falls_and_the_first_height_stays():
    options = UNIT_CUBE | {"level": 6, "plane": "z=0.5", "fluid": "inside", "layers": 12, "first_layer": 0.001}
    heights = climbed(octmesh.build(bodies.surface(bodies.box((0.1, 0.45, 0), (0.9, 0.55, 1))), **options), 12)
    first, *_, last = np.median(heights, axis=1)
    assert first == pytest.approx(0.001, rel=0.01)
    assert 1.05 < (last / first) ** (1 / 11) < 1.17


def test_without_a_first_height_the_last_layer_is_half_a_cell_and_varies_smoothly():
    mesh = built("ball", first_layer=None, refine="box low=0,0,0 high=0.3,1,1 level=5")
    lasts = climbed(mesh, 3)[-1]
    assert (lasts.min(), lasts.max()) == pytest.approx((0.5 / 32, 0.5 / 16), rel=0.2)
    assert np.mean((lasts > 0.6 / 32) & (lasts < 0.9 / 32)) > 0.05


@pytest.mark.parametrize("given", [{"layers": "auto"}, {"layers": None}, {"layers": 0, "layers_on": "body=auto"}])
def test_auto_counts_up_to_half_a_cell(given):
    row = row_of(built("plane", first_layer=2e-4, **given), "body")
    assert row["layers"] == 25
    assert row["last_layer"] == pytest.approx(0.5 / 32, rel=0.15)


def test_y_plus_puts_the_first_centre_there_by_the_friction_of_a_flat_plate():
    flow = {"y_plus": 30, "speed": 10, "viscosity": 1.5e-5}
    row = row_of(built("plane", layers=None, first_layer=None, **flow), "body")
    friction_speed = 10 * np.sqrt(0.026 / (10 * 0.54 / 1.5e-5) ** (1 / 7) / 2)
    assert row["first_layer"][1] / 2 * friction_speed / 1.5e-5 == pytest.approx(30, rel=0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"layers": "auto"}, "give `first_layer` or `y_plus`"),
        ({"layers": "many"}, "whole number or auto"),
        ({"y_plus": 1}, "needs `speed` and `viscosity`"),
        ({"layers": 2, "speed": 1}, "needs `y_plus` and `viscosity`"),
        ({"y_plus": 1, "speed": 1, "viscosity": 1, "first_layer": 1}, "leave out either"),
        ({"first_layer": 0.01, "layer_growth": 1}, "give a count"),
        ({"max_non_orthogonality": 80}, "from 20 to 70"),
    ],
)
def test_layers_that_are_not_determined_are_refused(options, words):
    with pytest.raises(octmesh.UsageError, match=words):
        octmesh.build(BALL, level=3, **options)


def test_a_stack_for_y_plus_one_keeps_sharp_edges_and_its_first_height():
    mesh = built("block", level=5, refine=(), layers=25, first_layer=0.002 / 32)
    row = row_of(mesh, "body")
    assert row["on_surface"] > 0.995
    assert row["at_first_layer"] > 0.97
    assert row["area"] == pytest.approx(row["true_area"], rel=0.005)


def test_a_first_height_wins_over_the_limit_on_aspect_ratios(octmesh_command, tmp_path):
    mesh = octmesh.build(bodies.surface(BOX), **UNIT_CUBE, layers=8, first_layer=1e-5, output=tmp_path / "flat.h5")
    assert np.median(climbed(mesh, 1)) == pytest.approx(1e-5, rel=0.01)
    assert mesh.fitted.report["aspect_ratio"] > 5000
    assert octmesh.check(tmp_path / "flat.h5") == {}
    assert "checkMesh objects" in octmesh_command("info", tmp_path / "flat.h5").out


def test_heights_that_we_choose_stay_within_that_limit():
    report = octmesh.build(bodies.surface(BOX), **UNIT_CUBE, layers=40).fitted.report
    assert 200 < report["aspect_ratio"] < 1000
    assert report["patches"]["body"]["layered"] == 1


def test_patches_have_their_own_layers_and_meet_at_their_border():
    mesh = fitted("halves")
    left, right = row_of(mesh, "left"), row_of(mesh, "right")
    assert mesh.fitted.report["cells"] == len(mesh) + 5 * left["faces"] + 3 * right["faces"]
    assert (left["first_layer"][1], right["first_layer"][1]) == pytest.approx((0.005, 0.01), rel=0.15)
    for row in (left, right):
        assert row["area"] == pytest.approx(row["true_area"], rel=0.01)


def test_layers_slide_along_an_inlet():
    mesh = fitted("duct")
    corners = np.concatenate(polygons(mesh, "inlet"))
    np.testing.assert_allclose(corners[:, 0], 0.1, atol=1e-9)
    heights = corners[np.abs(corners[:, 1] - 0.5) < 0.1, 2] - 0.21
    np.testing.assert_allclose(np.unique(heights.round(3))[:4], [0, 0.006, 0.013, 0.022])
    assert row_of(mesh, "inlet")["area"] == pytest.approx(0.58 * 0.57, rel=1e-3)


def test_layers_slide_along_a_curved_patch():
    ball, rod = bodies.ball((0.4, 0.5, 0.5), 0.3, 48), bodies.box((0.5, 0.4, 0.41), (0.85, 0.6, 0.6))
    options = THICK | {"level": 6, "layers": 6, "layers_on": "rod"}
    mesh = octmesh.build(bodies.surface(ball=ball, rod=rod), **options)
    radii = np.linalg.norm(wall_points(mesh, "ball") - (0.4, 0.5, 0.5), axis=1)
    assert np.mean(np.abs(radii - 0.3) < 1e-3) > 0.995
    assert row_of(mesh, "rod")["layered"] > 0.95


def test_layers_slide_along_a_side_or_cover_it():
    on_side = np.concatenate(polygons(fitted("side"), "z_min"))
    assert not on_side[:, 2].any()
    assert np.isclose(on_side[:, 0], 0.3 - 0.01, atol=1e-3).any()
    assert row_of(fitted("ground"), "z_min")["first_layer"][1] == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("counts", ["body=auto,z_min=auto", "body=8,z_min=16", "body=14,z_min=5"])
def test_patches_with_different_counts_keep_their_layers_in_a_corner(counts):
    mesh = built("ground", level=6, layers_on=counts, first_layer=0.0005)
    assert row_of(mesh, "body")["layered"] > 0.98
    assert row_of(mesh, "body")["at_first_layer"] > 0.95


@pytest.mark.parametrize("name", ["sheet", "duct", "wedge", "stripe"])
def test_the_last_retreat_of_the_layers_is_the_mesh_without_them(name, monkeypatch):
    mend, failures = optimiser.Optimiser.mend, [True]

    def fail_once(self, freedom, sweeps):
        return not (isinstance(freedom, layers._CoreFreedom) and failures and failures.pop()) and mend(
            self, freedom, sweeps
        )

    monkeypatch.setattr(layers, "_RETREATS", (0.0,))
    monkeypatch.setattr(layers, "_IMPROVING_SWEEPS", 0)
    monkeypatch.setattr(optimiser.Optimiser, "faulty_points", lambda self, **_: np.arange(len(self.inspection.points)))
    monkeypatch.setattr(optimiser.Optimiser, "mend", fail_once)
    collapsed, bare = built(name).polymesh, built(name, **BARE).polymesh
    np.testing.assert_array_equal(collapsed.points, bare.points)
    np.testing.assert_equal(collapsed.faces, bare.faces)
    assert quality_fault(collapsed.whole_cells()) is None


def test_a_stubborn_fault_costs_no_layers_elsewhere(monkeypatch):
    def retreat_here_and_there(self):
        front = self._front
        here, there = front.ends[:, 0].argmin(), front.ends[:, 0].argmax()
        asked = front.heights.copy()
        for column in [here] * 4 + [there]:
            self._retreat(*[front.wrapper.points[[column]]] * 2)
        assert front.heights[here] == 0 and np.count_nonzero(front.heights == 0) > 4
        assert front.heights[there] == pytest.approx(0.4 * asked[there])
        raise StopIteration

    monkeypatch.setattr(layers.Layers, "valid_mesh", retreat_here_and_there)
    with pytest.raises(StopIteration):
        octmesh.build(BALL, **UNIT_CUBE | {"level": 5}, layers=3)


def test_a_far_change_leaves_the_wall_and_its_layers_alone():
    far = octmesh.build(bodies.surface(BLOCK), **THICK, refine="sphere centre=-0.5,-0.5,-0.5 radius=0.1 level=6")
    np.testing.assert_array_equal(wall_points(far), wall_points(fitted("thick")))
    np.testing.assert_allclose(np.sort(climbed(far, 3), axis=1), np.sort(climbed(fitted("thick"), 3), axis=1))

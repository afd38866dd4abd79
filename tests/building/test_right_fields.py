"""Fields stay right where cells are cut, where meshes differ in their holes, and where bodies move far."""

import pickle

import numpy as np
import pytest
from support import bodies

import octmesh

CUBE = (0, 0, 0, 1, 1, 1)
BALL = bodies.ball((0.51, 0.49, 0.5), 0.37)


def fluid_volumes(mesh):
    return mesh.volumes() * mesh.fields["volume_fraction"]


def near_middle(cells):
    return np.linalg.norm(cells.centroids() - 0.49, axis=1) < cells.edge_lengths()[:, 0]


def test_a_field_keeps_its_rule_through_every_step(tmp_path):
    mesh = octmesh.new("cube", 2)
    mesh.fields["mass"] = mesh.volumes()
    mesh = mesh.refined(near_middle, recursive=True, max_level=5, field_rules={"mass": "sum"})
    mesh.fields["mass"] = mesh.fields["mass"] * 2
    pickle.loads(pickle.dumps(mesh)).reordered("hilbert").partitioned().save(tmp_path / "a.h5")
    octmesh.partition(tmp_path / "a.h5", 2, tmp_path / "parts", split=True)
    octmesh.merge(tmp_path / "parts", tmp_path / "b.h5")
    mesh = octmesh.load(tmp_path / "b.h5").balanced()
    mesh = octmesh.transfer(mesh, octmesh.new(mesh.coarse, 3, curve="hilbert")).mesh.coarsened(True)
    assert mesh.field_rules == {"mass": "sum"}
    np.testing.assert_allclose(mesh.fields["mass"], 2 * mesh.volumes())
    assert mesh.refined(True, field_rules={"mass": "max"}).field_rules == {"mass": "max"}
    assert mesh.field_rules == {"mass": "sum"}


def test_a_function_is_kept_in_memory_and_asked_for_after_loading(tmp_path):
    mesh = octmesh.new("cube")
    mesh.fields["count"] = np.zeros(1)
    mesh = mesh.refined(True, field_rules={"count": lambda values, old, new: values + 1}).refined(True)
    assert set(mesh.fields["count"]) == {2}
    with pytest.raises(octmesh.OctmeshError, match="was a function"):
        octmesh.load(mesh.save(tmp_path / "a.h5")[0]).refined(True)


@pytest.mark.parametrize("where", [{"fluid": "inside"}, {"seed": [(0.5, 0.5, 0.5)]}, {"plane": "z=0.4"}])
@pytest.mark.parametrize("rule", ["mean", "linear"])
def test_cut_cells_are_adapted_by_their_fluid(where, rule, tmp_path):
    mesh = octmesh.build(BALL, level=4, domain=CUBE, fields="volume_fraction", **where)
    is_wet = mesh.fields["volume_fraction"] > 0
    heat = 1 + mesh.centroids()[:, 0] ** 2
    mesh.fields |= {"mass": fluid_volumes(mesh), "T": np.where(is_wet, 300.0, np.nan), "heat": heat * is_wet}
    mesh.field_rules = {"mass": "sum", "T": rule, "heat": rule}
    total = heat @ fluid_volumes(mesh)
    loaded = octmesh.load(mesh.save(tmp_path / "a.h5")[0])
    finer = loaded.refined(lambda cells: cells.centroids()[:, 0] < 0.3, recursive=True, max_level=6).balanced()
    other = octmesh.build(BALL, level=5, domain=CUBE, fields="volume_fraction", curve="hilbert", **where)
    coarser = mesh.coarsened(True).coarsened(True)
    moved = [octmesh.transfer(mesh, target).mesh for target in (other, coarser)]
    for adapted in map(octmesh.immerse, (finer, coarser, *moved)):
        np.testing.assert_allclose(adapted.fields["mass"], fluid_volumes(adapted), atol=1e-14)
        np.testing.assert_allclose(adapted.fields["T"][adapted.fields["volume_fraction"] > 0], 300)
        assert adapted.fields["heat"] @ fluid_volumes(adapted) == pytest.approx(total, rel=1e-12)


@pytest.mark.parametrize("levels", [(3, 5), (5, 3)])
@pytest.mark.parametrize("block", [(1, 1, 1), (2, 2, 2)])
def test_a_transfer_between_staircases_makes_no_zero_and_loses_no_mass(levels, block):
    options = {"domain": CUBE, "fluid": "inside", "keep": "centres", "block": block}
    source, target = (octmesh.build(BALL, level=level, **options) for level in levels)
    source.fields |= {
        "T": np.full((len(source), *block), 300.0),
        "id": np.full(len(source), 7),
        "x": source.centroids()[:, 0],
        "mass": source.volumes(),
    }
    result = octmesh.transfer(source, target, field_rules="mass=sum")
    fields = result.mesh.fields
    assert result.outside and set(fields["id"]) == {7}
    np.testing.assert_allclose(fields["T"], 300)
    np.testing.assert_allclose(fields["x"], target.centroids()[:, 0], atol=0.2)
    assert fields["mass"].sum() == pytest.approx(source.volumes().sum(), rel=1e-12)


@pytest.mark.parametrize("keep", ["all", "fluid", "centres"])
def test_a_transfer_to_a_body_in_another_place_stays_in_the_fluid(keep):
    source = octmesh.build(BALL, level=4, domain=CUBE, fields="volume_fraction")
    target = octmesh.build(np.add(BALL, (0.1, 0, 0)), level=4, domain=CUBE, fields="volume_fraction", keep=keep)
    source.fields |= {"mass": fluid_volumes(source), "T": 300.0 * (source.fields["volume_fraction"] > 0)}
    fields = octmesh.transfer(source, target, field_rules="mass=sum").mesh.fields
    is_wet = fields["volume_fraction"] > 0
    np.testing.assert_allclose(fields["T"][is_wet], 300)
    assert fields["mass"][is_wet].sum() == pytest.approx(source.fields["mass"].sum(), rel=1e-12)


def piston(thickness, **options):
    wall = bodies.box((0.61, -1, -1), (0.61 + thickness, 2, 2))
    mesh = octmesh.build(wall, level=5, domain=CUBE, fields="volume_fraction", **options)
    is_left = mesh.centroids()[:, 0] < 0.62
    mesh.fields |= {"mass": fluid_volumes(mesh) * is_left, "side": 1.0 * is_left}
    mesh.field_rules["mass"] = "sum"
    return mesh


@pytest.mark.parametrize("options", [{}, {"keep": "fluid"}, {"plane": "z=0.5", "min_level": 5}])
@pytest.mark.parametrize("way", [-0.4, 0.2])
def test_nothing_passes_a_piston_in_one_long_step(options, way):
    mesh = piston(0.12, **options)
    mesh.fields["all"] = fluid_volumes(mesh)
    moved = octmesh.move(mesh, {"surface": {"translate": (way, 0, 0)}}, time_step=1, field_rules={"all": "sum"})
    is_left, is_wet = moved.centroids()[:, 0] < 0.67 + way, moved.fields["volume_fraction"] > 0
    assert moved.fields["mass"][is_left & is_wet].sum() == pytest.approx(mesh.fields["mass"].sum(), rel=1e-12)
    np.testing.assert_array_equal(moved.fields["side"][is_wet], is_left[is_wet])
    np.testing.assert_allclose(
        moved.fields["all"], fluid_volumes(moved) - moved.fields["fluid_volume_change"], atol=1e-15
    )


@pytest.mark.parametrize("name", ["mass", "side"])
def test_a_jump_across_a_thin_piston_is_refused_with_a_size_that_will_do(name):
    placement = {"surface": {"translate": (-0.01, 0, 0)}}
    mesh = piston(0.01, plane="z=0.5")
    del mesh.fields["mass" if name == "side" else "side"]
    with pytest.raises(octmesh.OctmeshError, match=f"'{name}' differs on the two sides.* cells of 0.0026 on"):
        octmesh.move(mesh, placement)
    mesh.fields[name] = (1 + mesh.centroids()[:, 0]) * (fluid_volumes(mesh) if name == "mass" else 1)
    assert name in octmesh.move(mesh, placement).fields


def test_a_rolling_wheel_has_the_velocity_of_its_motion(tmp_path):
    spin, centre = np.radians(20) / 0.1, np.array([0.51, 0.49, 0.5])
    motion = {"name": "surface", "turn": 20, "axis": "y", "centre": centre.tolist(), "shift": [0.037 * spin, 0, 0]}
    options = {"level": 3, "domain": (0, 0, 0, 4, 2, 2), "scale": 2, "fields": "cut_cells"}
    octmesh.build(BALL, motion=[motion], steps=2, time_step=0.1, output=tmp_path / "a.h5", **options)
    cut = octmesh.load(tmp_path / "a-0002.h5").tables["cut_cells"]
    axle = 2 * np.add(centre, (0.074 * spin, 0, 0))
    expected = np.add((0.74 * spin, 0, 0), np.cross((0, spin, 0), cut["wall_centroid"] - axle))
    np.testing.assert_allclose(cut["wall_velocity"][cut["wall_area"] > 0], expected[cut["wall_area"] > 0], atol=1e-12)


def test_a_body_that_wraps_round_a_periodic_side_goes_the_short_way():
    mesh = octmesh.build(bodies.ball((0, 0.5, 0.5), 0.2), level=4, domain=CUBE, periodic="x", fields="cut_cells")
    mesh = octmesh.move(mesh, {"surface": {"translate": (0.98, 0, 0)}})
    cut = octmesh.move(mesh, {"surface": {"translate": (0.03, 0, 0)}}, time_step=0.1).tables["cut_cells"]
    velocities = cut["wall_velocity"][cut["wall_area"] > 0]
    np.testing.assert_allclose(velocities, np.broadcast_to((0.5, 0, 0), velocities.shape), atol=1e-12)


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_halos_have_no_new_extremes(width, seed):
    mesh = octmesh.new(octmesh.coarse.cube("xyz"), 1, block=(4, 4, 4))
    mesh = mesh.refined(mesh.centroids()[:, seed] < 0.5)
    points = mesh.block_points(centres=True)
    steps = 1.0 * (points[..., seed] > 0.625) + (points[..., seed] > 0.75)
    for values in (steps, -steps, np.random.default_rng(seed).random(steps.shape) ** 8):
        padded = mesh.halos(width).fill(values)
        assert (padded.min(), padded.max()) == pytest.approx((values.min(), values.max()), abs=1e-15)
    # Nor may a ramp undershoot where lower values lie elsewhere.
    steps[-1, -1, -1, -1] = -5
    padded = mesh.halos(width).fill(steps)
    assert not ((padded > -0.3) & (padded < 0))[mesh.levels == 2].any()

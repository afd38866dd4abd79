"""Cell kinds and wall data, against brute force and the surface's own volume and area."""

import itertools

import make_geometries
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import PIPE, TERRAIN, bodies
from support.bodies import ball, box, surface, tilted

import octmesh
from octmesh import LeakError, OctmeshError, OctmeshWarning
from octmesh.io.inputs.surface_file import read_surface_file

FLUID, CUT, SOLID = range(3)
UNIT = np.array((0, 0, 0, 1, 1, 1.0))
BALL = ball(0.47, 0.3)
CLOSED = {
    "ball": BALL,
    "tilted box": tilted(box(0.3, (0.6, 0.7, 0.75)), 1),
    "on cell faces": box(0.25, (0.5, 0.75, 0.625)),
    "on cell centres": box(9 / 32, 21 / 32),
    "through cell corners": 0.5 + make_geometries.revolved(np.r_[-0.25, 0.25], np.r_[0.25, 0.125], 4).round(9),
    "thinner than a cell": tilted(box((0.2, 0.2, 0.5), (0.8, 0.8, 0.5001)), 2),
    "smaller than a cell": ball(0.52, 0.004, 4),
    "with a cavity": np.concatenate([box(0.2, 0.8), ball(0.5, 0.2)[:, ::-1]]),
    "two bodies": np.concatenate([ball(0.25, 0.15), tilted(box(0.45, 0.7), 3) + 0.15]),
}


def build(triangles, fields, domain=UNIT, level=4, **options):
    return octmesh.build(surface(triangles), level=level, tag="surface", domain=domain, fields=fields, **options)


def solid_volume(mesh):
    return (1 - mesh.fields["volume_fraction"]) @ mesh.edge_lengths().prod(axis=1)


@pytest.mark.parametrize("name", CLOSED)
@pytest.mark.parametrize("change", ["none", "small", "large", "on a map", "inside out", "some flipped", "stretched"])
@pytest.mark.filterwarnings("ignore:cells are not cubes")
def test_volume_and_area_add_up_and_every_cut_cell_closes(name, change):
    scale = {"small": 2.0**-20, "large": 2.0**20, "on a map": 1024, "stretched": np.array((1, 2, 0.3))}.get(change, 1)
    origin = np.array((451000, 5412000, 300)) * (change == "on a map")
    triangles = given_triangles = CLOSED[name] * scale + origin
    if change == "inside out":
        given_triangles = triangles[:, ::-1]
    elif change == "some flipped":
        given_triangles = np.where((np.arange(len(triangles)) % 5 == 0)[:, None, None], triangles[:, ::-1], triangles)
    domain = (UNIT.reshape(2, 3) * scale + origin).ravel()
    mesh = build(given_triangles, "volume_fraction,cut_cells", domain, trees=(1, 1, 1))
    cut = mesh.tables["cut_cells"]
    assert np.array_equal(cut["cell"], np.flatnonzero(mesh.fields["kind"] == CUT))
    assert solid_volume(mesh) == pytest.approx(bodies.volume(triangles), rel=1e-9, abs=0)
    assert cut["wall_area"].sum() == pytest.approx(bodies.area(triangles), rel=1e-9, abs=0)

    lengths = mesh.edge_lengths(cut["cell"])
    faces = lengths.prod(axis=1, keepdims=True) / lengths
    through_faces = (cut["face_fractions"][:, 1::2] - cut["face_fractions"][:, ::2]) * faces
    np.testing.assert_allclose(
        (through_faces - cut["wall_normal"] * cut["wall_projected_area"][:, None]) / faces, 0, atol=1e-9
    )

    # First moments, of the solid and of the wall.
    local, volumes = triangles - origin, mesh.edge_lengths().prod(axis=1)
    centroids = mesh.centroids() - origin
    solid = volumes @ centroids
    centroids[cut["cell"]] = cut["fluid_centroid"] - origin
    solid -= (volumes * mesh.fields["volume_fraction"]) @ centroids
    np.testing.assert_allclose(
        solid, np.linalg.det(local) @ local.sum(axis=1) / 24, rtol=1e-6, atol=1e-12 * volumes.sum() * np.max(scale)
    )
    moment = sum(bodies.area(one[None]) * one.mean(axis=0) for one in local)
    np.testing.assert_allclose(cut["wall_area"] @ (cut["wall_centroid"] - origin), moment, rtol=1e-8)


@given(st.integers(0, 2**32))
def test_random_tetrahedra_on_a_coarse_lattice(seed):
    corners = np.random.default_rng(seed).integers(1, 16, (4, 3)) / 16
    triangles = corners[[(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)]]
    if bodies.volume(triangles) > 1e-9:
        mesh = build(triangles, "volume_fraction,cut_cells", level=3)
        assert solid_volume(mesh) == pytest.approx(bodies.volume(triangles), rel=1e-9)
        assert mesh.tables["cut_cells"]["wall_area"].sum() == pytest.approx(bodies.area(triangles), rel=1e-9)


def test_a_wall_on_a_cell_face_belongs_to_the_cell_on_its_fluid_side():
    for fluid, inner in (("outside", 0), ("inside", 1)):
        mesh = build(box(0.25, 0.75), "cut_cells", level=3, fluid=fluid)
        cut = mesh.tables["cut_cells"]
        is_within = (np.abs(mesh.centroids(cut["cell"]) - 0.5) < 0.25).all(axis=1)
        assert np.array_equal(cut["volume_fraction"], np.where(is_within, inner, 1 - inner))
        assert cut["wall_area"][cut["volume_fraction"] == 1].sum() == cut["wall_area"].sum() == 1.5
        assert (1 - cut["face_fractions"][cut["volume_fraction"] == 1]).sum() == 6 * 16


def test_nothing_depends_on_the_order_of_triangles_or_their_corners():
    generator, fields = np.random.default_rng(0), "patch,nearest,volume_fraction,cut_cells,links_d3q27"
    parts = {"b": CLOSED["on cell centres"][:5], "a": CLOSED["on cell centres"][5:], "c": ball(0.85, 0.1)}
    shuffled = {name: np.roll(generator.permutation(parts[name]), 1, axis=1) for name in sorted(parts)}
    first, second = (
        octmesh.build(surface(**named), level=4, tag="surface", domain=UNIT, fields=fields, threads=threads)
        for named, threads in ((parts, 1), (shuffled, 3))
    )
    np.testing.assert_equal((first.fields, first.tables), (second.fields, second.tables))


DIRTY = {
    "hole": BALL[BALL[:, :, 0].max(axis=1) < 0.65],
    "many holes": BALL[np.arange(len(BALL)) % 11 != 0],
    "tube": tilted(box(0.3, (0.5, 0.5, 0.9))[:8], 4),
    "sheet": tilted(box(0.3, 0.7)[:2], 5),
    "overlapping": np.concatenate([BALL, box(0.4, 0.9)]),
    "overlapping and open": np.concatenate([BALL[:100], tilted(box(0.35, 0.7)[2:], 6)]),
    "twice": np.concatenate([BALL, BALL]),
    "touching": np.concatenate([box(0.25, 0.5), box((0.5, 0.25, 0.25), (0.75, 0.5, 0.5))]),
    "collapsed": np.concatenate([BALL, BALL[:9, [0, 0, 1]]]),
}


@pytest.mark.parametrize("name", [*CLOSED, *DIRTY])
@pytest.mark.parametrize("tag", ["centroid", "surface"])
def test_uncut_cells_are_solid_where_the_winding_number_exceeds_a_half(name, tag):
    triangles = (CLOSED | DIRTY)[name]
    mesh = octmesh.build(surface(triangles), level=5, min_level=3, tag=tag, domain=UNIT, fields="kind")
    uncut = mesh.fields["kind"] != CUT
    windings = np.abs(bodies.winding_numbers(triangles, mesh.centroids(uncut)))
    is_clear = np.abs(windings - 0.5) > 1e-9
    assert np.array_equal((mesh.fields["kind"][uncut] == SOLID)[is_clear], windings[is_clear] > 0.5)


def test_fractions_say_that_they_cannot_be_exact_near_a_hole():
    with pytest.warns(OctmeshWarning, match="is open"):
        fractions = build(box(0.22, 0.71)[1:], "volume_fraction").fields["volume_fraction"]
    assert (fractions.min(), fractions.max()) == (0, 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_thin_plate_splits_the_fluid_and_a_thin_slot_does_not(seed):
    plate = tilted(box((0.2, 0.2, 0.51), (0.8, 0.8, 0.52)), seed)
    mesh = build(plate, "cut_cells", level=3, min_level=3)
    cut = mesh.tables["cut_cells"]
    flat = (mesh.vertices(cut["cell"]) - 0.5) @ np.linalg.inv(tilted(np.eye(3) + 0.5, seed) - 0.5) + 0.5
    away_from_rim = (np.abs(flat[:, :, :2] - 0.5) < 0.3).all(axis=(1, 2))
    on_both_sides = (flat[:, :, 2] < 0.51).any(axis=1) & (flat[:, :, 2] > 0.52).any(axis=1)
    assert on_both_sides[away_from_rim].any()
    assert np.array_equal(cut["is_split"][away_from_rim], on_both_sides[away_from_rim])
    with pytest.warns(OctmeshWarning, match="no cell is wholly fluid"):
        assert not build(plate, "cut_cells", level=3, fluid="inside").tables["cut_cells"]["is_split"].any()


@pytest.mark.parametrize("name", ["ball", "with a cavity", "on cell centres"])
def test_distances_nearest_points_and_patches(name):
    triangles = CLOSED[name]
    named = surface(odd=triangles[1::2], even=triangles[::2])
    mesh = octmesh.build(named, level=4, tag="surface", domain=UNIT, fields="nearest,patch")
    centres, distance = mesh.centroids(), mesh.fields["distance"]
    to_each = bodies.distances(named.triangles, centres)
    signs = np.where(bodies.winding_numbers(triangles, centres) > 0.5, -1, 1)
    np.testing.assert_allclose(distance, signs * to_each.min(axis=1), atol=1e-12)
    np.testing.assert_allclose(
        mesh.fields["nearest_point"] + distance[:, None] * mesh.fields["normal"], centres, atol=1e-12
    )
    np.testing.assert_allclose(np.linalg.norm(mesh.fields["normal"], axis=1), 1)
    even, odd = (to_each[:, named.patch_ids == patch].min(axis=1) for patch in (0, 1))
    is_cut, is_clear = mesh.fields["kind"] == CUT, (np.abs(even - odd) > 1e-12) | (name == "on cell centres")
    assert np.array_equal(mesh.fields["patch"][is_clear], np.where(is_cut, odd < even - 1e-12, -1)[is_clear])


@pytest.mark.parametrize("lattice", [19, 27])
def test_wall_links_into_a_box(lattice):
    low, high, name = np.array((0.27, 0.31, 0.233)), np.array((0.713, 0.69, 0.577)), f"links_d3q{lattice}"
    sides = {f"side_{face}": box(low, high)[2 * face :][:2] for face in range(6)}
    mesh = octmesh.build(surface(**sides), level=4, tag="surface", domain=UNIT, fields=name, keep="fluid")
    velocities = np.array([v for v in np.ndindex(3, 3, 3) if 0 < np.abs(np.subtract(v, 1)).sum() <= lattice // 9]) - 1
    centres, steps = mesh.centroids()[:, None], mesh.edge_lengths()[:, None] * velocities
    with np.errstate(divide="ignore"):
        enters, leaves = np.sort([(low - centres) / steps, (high - centres) / steps], axis=0)
    shares, axes = enters.max(axis=2), enters.argmax(axis=2)
    cells, ways = np.nonzero((shares >= 0) & (shares <= 1) & (shares <= leaves.min(axis=2)))
    patches = 2 * axes[cells, ways] + (velocities[ways, axes[cells, ways]] < 0)
    links = mesh.tables[name]
    found = np.column_stack([links["cell"], links["velocity"], links["patch"], links["fraction"]])
    expected = np.column_stack([cells, velocities[ways], patches, shares[cells, ways]])
    np.testing.assert_allclose(np.unique(found, axis=0), np.unique(expected, axis=0), atol=1e-12)
    assert len(np.unique(np.column_stack([links["direction"], links["velocity"]]), axis=0)) == lattice - 1
    assert np.array_equal(octmesh.LATTICE_VELOCITIES[links["direction"]], links["velocity"])


def test_the_lattice_velocities_keep_their_order():
    names = ["".join("0+-"[step] for step in velocity) for velocity in octmesh.LATTICE_VELOCITIES]
    assert " ".join([names[0], *names[1::2]]) == "000 +00 0+0 00+ ++0 +0+ +0- +-0 0++ 0+- +++ ++- +-+ +--"
    assert np.array_equal(octmesh.LATTICE_VELOCITIES[2::2], -octmesh.LATTICE_VELOCITIES[1::2])


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (0.1, 0), (0.7, 0.3), (1.3, -5.1)])
@pytest.mark.parametrize(("fluid", "count"), [("inside", 8**3), ("outside", 16**3 - 10**3)])
def test_links_close_the_lattice_where_the_wall_passes_through_centres(scale, shift, fluid, count):
    walls = box(2.5 / 16, 11.5 / 16) * scale + shift
    whole = build(walls, "links_d3q27,distance", UNIT * scale + shift, fluid=fluid, min_level=4)
    is_fluid, links = whole.fields["distance"] > 0, whole.tables["links_d3q27"]
    centres, sizes = whole.centroids(), whole.edge_lengths()
    ends = np.stack([whole.locate(centres + velocity * sizes).cells for velocity in octmesh.LATTICE_VELOCITIES], axis=1)
    assert is_fluid.sum() == count
    shut = np.nonzero(is_fluid[:, None] & ~is_fluid[ends] & (ends >= 0))
    assert np.array_equal(shut, (links["cell"], links["direction"]))
    np.testing.assert_allclose(links["fraction"], 1)


def test_internal_flow_is_the_complement():
    outside, inside = (build(BALL, "volume_fraction,distance", fluid=side) for side in ("outside", "inside"))
    assert np.array_equal(inside.fields["kind"], 2 - outside.fields["kind"])
    assert np.array_equal(inside.fields["distance"], -outside.fields["distance"])
    np.testing.assert_allclose(inside.fields["volume_fraction"], 1 - outside.fields["volume_fraction"], atol=1e-12)


@pytest.mark.parametrize("upside_down", [False, True])
def test_below_open_terrain_is_solid(upside_down):
    ground = read_surface_file(TERRAIN).triangles
    given_ground = ground[:, ::-1] if upside_down else ground
    mesh = build(given_ground, "volume_fraction,distance,cut_cells", (0, 0, 0, 2000, 2000, 1000), fluid="above")
    shadows = np.cross(ground[:, 1] - ground[:, 0], ground[:, 2] - ground[:, 0])[:, 2] / 2
    assert solid_volume(mesh) == pytest.approx(shadows @ ground[:, :, 2].mean(axis=1), rel=1e-9)
    assert (mesh.tables["cut_cells"]["wall_normal"][:, 2] > 0).all()
    cut = mesh.tables["cut_cells"]
    through_faces = (cut["face_fractions"][:, 1::2] - cut["face_fractions"][:, ::2]) * 62.5**2
    np.testing.assert_allclose(through_faces, cut["wall_normal"] * cut["wall_projected_area"][:, None], atol=1e-6)
    built_on = build(
        np.concatenate([given_ground, box((100, 100, -400), (600, 600, 700))]),
        "kind",
        (0, 0, -1000, 2000, 2000, 1000),
        5,
        fluid="above",
    )
    assert built_on.fields["kind"][built_on.locate([(300, 300, -100), (300, 300, 500)]).cells].tolist() == [SOLID] * 2
    heights = mesh.centroids()[:, 2]
    assert (mesh.fields["distance"][heights < 80] < 0).all()
    assert (mesh.fields["kind"][heights > 600] == FLUID).all()


@pytest.mark.parametrize("upside_down", [False, True])
def test_caps_carry_the_ground_on_to_the_sides(upside_down):
    x, y = np.meshgrid(*[np.linspace(0.4, 0.6, 3)] * 2, indexing="ij")
    ground = make_geometries.sheet(np.stack([x, y, np.pad([[0.7]], 1, constant_values=0.3)], axis=2))
    ground = ground[:, ::-1] if upside_down else ground
    options = {"fluid": "above", "caps": True, "refine": "patch name=apron level=2"}
    mesh = build(ground, "volume_fraction", (-1, 0, 0, 1, 1, 1), **options)
    assert mesh.surface.patches == {"apron": 16, "body": 8}
    assert solid_volume(mesh) == pytest.approx(2 * 0.3 + 0.4 * 0.1**2, rel=1e-9)
    below = build(ground, "volume_fraction", (-1, 0, 0, 1, 1, 1), **options | {"fluid": "below"})
    np.testing.assert_allclose(below.fields["volume_fraction"], 1 - mesh.fields["volume_fraction"], atol=1e-12)


@pytest.mark.parametrize("upside_down", [False, True])
def test_an_apron_spans_the_bays_of_an_outline(upside_down):
    x, y = np.meshgrid(*[np.linspace(0.1, 0.9, 6)] * 2, indexing="ij")
    square = make_geometries.sheet(np.stack([x, y, 0 * x + 0.3], axis=2))[:, :: 1 - 2 * upside_down]
    middles = square.mean(axis=1)
    mesh = build(
        square[(middles[:, :2].min(axis=1) < 0.26) | (middles[:, 0] > 0.74)], "cut_cells,volume_fraction", fluid="above"
    )
    assert (solid_volume(mesh), mesh.tables["cut_cells"]["wall_area"].sum()) == pytest.approx((0.3, 1))
    with pytest.raises(OctmeshError, match="several pieces"):
        build(square[np.abs(middles[:, 0] - 0.5) > 0.08], "kind", fluid="above")


def open_pipe():
    pipe = read_surface_file(PIPE)
    return pipe, surface(wall=pipe.triangles[pipe.patch_ids == pipe.patch_names.index("wall")])


def test_a_seed_fills_a_pipe_that_caps_close():
    (pipe, wall), options = open_pipe(), {"level": 6, "tag": "surface", "fields": "volume_fraction,patch"}
    mesh = octmesh.build(wall, caps=True, seed=(0.02, 0.003, 0), outside=(0.02, 0.06, 0), keep="fluid", **options)
    assert mesh.surface.patches == {"cap_1": 20, "cap_2": 20, "wall": 1280}
    assert set(mesh.fields["patch"].tolist()) == {-1, 0, 1, 2}
    fluid = mesh.fields["volume_fraction"] @ mesh.edge_lengths().prod(axis=1)
    assert fluid == pytest.approx(bodies.volume(pipe.triangles), rel=1e-8)
    assert mesh.checksum == octmesh.build(wall, caps=True, fluid="inside", keep="fluid", **options).checksum


@pytest.mark.parametrize("lean", [-1e-6, 1e-6])
def test_caps_are_numbered_along_the_pipe(lean):
    duct = box(0, (1, 1, 9))[:8]
    duct[..., 0] += lean * duct[..., 2]
    capped = octmesh.build(surface(duct), level=0, tag="surface", caps=True).surface
    assert [capped.triangles[capped.patch_ids == number, :, 2].mean() for number in (1, 2)] == [0, 9]


def test_a_seed_fills_a_duct_that_the_domain_closes():
    duct = box((0, 0.3, 0.3), (1, 0.6, 0.7))[4:]
    mesh = build(duct, "volume_fraction,cut_cells", seed=(0.001, 0.4, 0.4), outside=(0.5, 0.9, 0.9))
    cut = mesh.tables["cut_cells"]
    assert 1 - solid_volume(mesh) == pytest.approx(0.12)
    np.testing.assert_allclose(cut["face_fractions"][:, :2].T, [cut["volume_fraction"]] * 2, atol=1e-12)


def test_pieces_that_meet_as_well_as_float32_lets_them_are_one_pipe():
    duct = box((0.1, 0.3, 0.3), (0.5, 0.6, 0.7))[4:]
    pieces = np.concatenate([duct, duct + np.array((0.4 + 3e-8, -2e-8, 1e-8))])
    mesh = build(pieces, "volume_fraction", caps=True, seed=(0.2, 0.45, 0.5))
    assert mesh.surface.patch_names == ("body", "cap_1", "cap_2")
    assert 1 - solid_volume(mesh) == pytest.approx(0.8 * 0.12, rel=1e-6)


def test_a_seam_between_pieces_of_different_fineness_gets_no_cap():
    def tube(low, high, points):
        return make_geometries.revolved(np.r_[low, high], np.r_[0.3, 0.3], points)[: 2 * points] + np.array(
            (0.5, 0.5, 0)
        )

    mesh = build(np.concatenate([tube(0.1, 0.47, 32), tube(0.47, 0.9, 64)]), "kind", caps=True, seed=(0.5, 0.5, 0.25))
    assert mesh.surface.patch_names == ("body", "cap_1", "cap_2")
    assert mesh.fields["kind"][mesh.locate([(0.5, 0.5, 0.75), (0.02, 0.02, 0.5)]).cells].tolist() == [FLUID, SOLID]


def test_a_leak_is_an_error_with_its_path(tmp_path, peer):
    _, wall = open_pipe()
    options = {"level": 6, "tag": "surface", "seed": (0.02, 0.003, 0)}
    with pytest.raises(LeakError, match=r"a-leak\.vtk") as leak:
        octmesh.build(wall, outside=(0.02, 0.06, 0), output=tmp_path / "a.h5", **options)
    reader = peer("vtkmodules.vtkIOLegacy").vtkPolyDataReader()
    reader.SetFileName(str(tmp_path / "a-leak.vtk"))
    reader.Update()
    assert reader.GetOutput().GetCell(0).GetNumberOfPoints() == len(leak.value.path)
    assert [path.name for path in tmp_path.iterdir()] == ["a-leak.vtk"]

    mesh = octmesh.build(wall, **options)
    faces, cells = mesh.faces(), mesh.locate(leak.value.path).cells
    assert cells[[0, -1]].tolist() == mesh.locate([options["seed"], (0.02, 0.06, 0)]).cells.tolist()
    assert (mesh.fields["kind"][cells] == FLUID).all()
    assert set(itertools.pairwise(cells)) <= set(zip(faces.cells, faces.neighbours, strict=True))
    with pytest.raises(OctmeshError, match="on the surface"):
        octmesh.build(wall, **options | {"seed": wall.triangles[0, 0]})


def test_a_fluid_only_mesh_saves_checks_and_is_weighted_by_kind(octmesh_command):
    flags = (
        "--level 6 --tag surface --fluid inside --keep fluid --parts 3 --weights cut=5 --fields cut_cells,faces,nodes"
    )
    report = octmesh_command.json("build", PIPE, *flags.split())
    mesh = octmesh.load("pipe.h5")
    kinds = mesh.fields["kind"]
    assert report["cells_by_kind"] == {"fluid": (kinds == FLUID).sum(), "cut": (kinds == CUT).sum(), "solid": 0}
    loads = np.bincount(mesh.fields["part"], np.where(kinds == CUT, 5, 1))
    assert np.ptp(loads) <= 10
    assert report["parts"]["imbalance"] == pytest.approx(loads.max() / loads.mean())
    assert np.array_equal(mesh.tables["cut_cells"]["cell"], np.flatnonzero(kinds == CUT))
    assert np.array_equal(mesh.tables["faces"]["neighbour"], mesh.faces().neighbours)
    assert (kinds[mesh.tables["faces"]["cell"][mesh.tables["faces"]["neighbour"] < 0]] == CUT).all()
    assert octmesh_command.json("check", "pipe.h5")["ok"]
    fewer = mesh.without(mesh.centroids()[:, 0] < 0.03)
    assert np.array_equal(fewer.tables["cut_cells"]["cell"], np.flatnonzero(fewer.fields["kind"] == CUT))
    assert (mesh.refined(True).fields, mesh.refined(True).tables) == ({}, {})

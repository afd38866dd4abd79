import json
from pathlib import Path

import numpy as np
import pytest
from support import PIPE, ROOT, TURBINE, binary_stl, bodies, saved
from support.bodies import ball, box, surface

import octmesh
from octmesh import OctmeshError, TooLargeError, UsageError
from octmesh.io.inputs.points import read_points
from octmesh.io.inputs.surface_file import read_surface_file

UNIT = (0, 0, 0, 1, 1, 1)
BOX = box(0.27, 0.71)
POINTS = np.random.default_rng(0).uniform(0, 1, (20000, 3))


def build(rules, triangles=BOX, level=1, **options):
    named = triangles if hasattr(triangles, "patches") else surface(triangles)
    return octmesh.build(
        named, **{"level": level, "tag": "surface", "domain": UNIT, "balance": "none"} | options, refine=rules
    )


def levels_at(mesh, points):
    return mesh.levels[mesh.locate(points).cells]


def from_cylinder(points):
    along = (points[:, 0] + points[:, 1] - 0.4) / 2**0.5
    across = np.hypot((points[:, 0] - points[:, 1]) / 2**0.5, points[:, 2] - 0.5)
    return np.hypot(np.maximum(across - 0.1, 0), np.maximum(np.abs(along - 0.18**0.5) - 0.18**0.5, 0))


@pytest.mark.parametrize(
    ("rule", "outside_by"),
    [
        (
            "box low=0.1,0.2,0.3 high=0.5,0.9,0.4",
            lambda p: np.linalg.norm(p - p.clip((0.1, 0.2, 0.3), (0.5, 0.9, 0.4)), axis=1),
        ),
        ("sphere centre=0.9,0.5,0.4 radius=0.2", lambda p: np.linalg.norm(p - (0.9, 0.5, 0.4), axis=1) - 0.2),
        ("cylinder start=0.2,0.2,0.5 end=0.8,0.8,0.5 radius=0.1", from_cylinder),
        ("distance within=0.08", lambda p: bodies.distances(BOX, p).min(axis=1) - 0.08),
    ],
    ids=lambda value: value.split()[0] if isinstance(value, str) else "",
)
def test_a_region_is_fine_and_nothing_far_from_it_is(rule, outside_by):
    levels, beyond = levels_at(build(f"{rule} cell-size=0.02"), POINTS), outside_by(POINTS)
    assert (levels[beyond <= 0] == 6).all()
    assert (levels[beyond > 3**0.5 / 32] < 6).all()
    assert (beyond <= 0).sum() > 100


@pytest.mark.parametrize(
    ("options", "is_inside"),
    [({}, False), ({"fluid": "inside"}, True), ({"seed": (0.5, 0.5, 0.5)}, True), ({"seed": (0, 0, 0)}, False)],
)
@pytest.mark.filterwarnings("error")  # Nothing of the surface is left bare, whatever the tag.
def test_the_fluid_is_fine_and_the_deep_solid_is_not(options, is_inside):
    levels = levels_at(build("fluid", level=5, tag="centroid", **options), POINTS)
    in_fluid = (bodies.winding_numbers(BOX, POINTS) > 0.5) == is_inside
    assert (levels[in_fluid] == 5).all()
    assert levels[~in_fluid & (bodies.distances(BOX, POINTS).min(axis=1) > 3**0.5 / 16)].max() < 5


def test_a_fluid_too_large_to_fill_is_refused_at_once():
    with pytest.raises(TooLargeError, match="would fit"):
        octmesh.build(PIPE, level=16, refine="fluid", fluid="inside")


def test_a_box_on_cell_faces_refines_nothing_outside_it():
    mesh = build({"rule": "box", "low": (0, 0, 0.5), "high": (0.5, 0.25, 1), "level": 4})
    assert mesh.cells_per_level[4] == 8 * 4 * 8


def test_each_patch_or_file_has_its_own_level(tmp_path):
    files = [
        saved(tmp_path / f"{name}.stl", binary_stl(ball(at, 0.1))) for name, at in (("a", 0.2), ("b", 0.5), ("c", 0.8))
    ]
    rules = ["patch name=a level=3", {"rule": "patch", "name": "c.stl", "cell_size": 1 / 128}]
    for tag in ("surface", "centroid"):
        mesh = octmesh.build(files, level=5, tag=tag, domain=UNIT, balance="none", refine=rules)
        assert [set(levels_at(mesh, read_surface_file(file).centroids()).tolist()) for file in files] == [{3}, {5}, {7}]
    with pytest.raises(UsageError, match=r"did you mean .c\.stl"):
        octmesh.build(files, level=5, refine="patch name=cc.stl level=3")


def test_sharp_edges_are_refined_and_flat_or_gentle_ones_are_not():
    mesh = build("edges level=6", np.concatenate([BOX, ball(0.12, 0.1, 12)]), level=2)
    along = np.linspace(0.27, 0.71, 50)
    assert (levels_at(mesh, np.column_stack([along, 0 * along + 0.71, 0 * along + 0.27])) == 6).all()
    assert (levels_at(mesh, [(0.5, 0.5, 0.71), (0.12, 0.12, 0.02), (0.22, 0.12, 0.12)]) < 5).all()


def test_curvature_gives_cells_that_span_the_angle():
    small, large = ball(0.15, 0.05, 24), ball(0.6, 0.2, 24)
    mesh = build("curvature angle=14 level=9", np.concatenate([small, large, box(0.9, 0.95)]))
    # 14 degrees are 1/82 of the domain on the one and 1/20 on the other.
    middles = [triangles.mean(axis=1)[:2000] for triangles in (small, large)]
    assert [np.median(levels_at(mesh, points)) for points in middles] == [7, 5]
    assert levels_at(mesh, [(0.95, 0.95, 0.95)]) < 4


@pytest.mark.parametrize("thin", ["gap", "plate"])
def test_narrow_places_get_cells_across(thin):
    left, right = box(0.1, (0.49, 0.9, 0.9)), box((0.52, 0.4, 0.4), (0.9, 0.8, 0.8))
    mesh = build(
        "gaps cells=3 level=9",
        np.concatenate([left, right]) if thin == "gap" else box((0.49, 0.4, 0.4), (0.52, 0.8, 0.8)),
        3,
    )
    between = POINTS * (0.03, 0.38, 0.38) + (0.49, 0.41, 0.41)
    assert set(levels_at(mesh, between).tolist()) == {7}
    assert (levels_at(mesh, [(0.1, 0.1, 0.1), (0.49, 0.15, 0.15), (0.9, 0.8, 0.8)]) <= 4).all()


def test_a_point_on_lines_of_the_grid_has_fine_cells_all_round():
    points = {"rule": "points", "points": [(0.5, 0.25, 0.3)], "level": 6}
    mesh = octmesh.build(box(0.9, 0.95), level=2, domain=(0, 0, 0, 1, 1, 1), tag="surface", refine=[points])
    around = [(0.5 + x, 0.25 + y, 0.3) for x in (-1e-9, 1e-9) for y in (-1e-9, 1e-9)]
    assert mesh.levels[mesh.locate(around).cells].tolist() == [6] * 4
    assert np.count_nonzero(mesh.levels == 6) == 4 * 8


def test_ground_for_ubc_has_its_active_cells(tmp_path):
    octmesh.build(ROOT / "geometries/terrain.stl", level=3, fluid="below", format="ubc", output=tmp_path / "a.h5")
    assert 0 < np.loadtxt(tmp_path / "a-active.mod").mean() < 1


def test_points_from_arrays_and_files_and_a_callback_combine(tmp_path):
    path = saved(tmp_path / "a.csv", b"x,y,z\n0.9,0.9,0.9\n")
    rules = [
        {"rule": "points", "points": [(0.1, 0.1, 0.1)], "level": 30},
        f"points file='{path}' level=7",
        {"rule": "callback", "function": lambda cells: cells.vertices()[:, 0, 1] == 0, "level": 3},
    ]
    mesh = build(rules)
    assert levels_at(mesh, [(0.1, 0.1, 0.1), (0.9, 0.9, 0.9), (0.9, 0.01, 0.9), (0.1, 0.9, 0.1)]).tolist() == [
        30,
        7,
        3,
        1,
    ]
    assert json.dumps(mesh.options)


@pytest.mark.parametrize("buffer", [1, 2, 3])
def test_each_level_is_so_many_cells_thick(buffer):
    mesh = build("points points=0.02,0.4,0.6 level=7", level=0, buffer=buffer, periodic="x")
    centres, halves = mesh.centroids(), mesh.edge_lengths() / 2
    apart = np.abs(centres[:, None] - centres)
    apart[:, :, 0] = np.minimum(apart[:, :, 0], 1 - apart[:, :, 0])
    gaps = (apart - halves[:, None] - halves).max(axis=2)
    fine, coarse = np.nonzero(mesh.levels[:, None] >= mesh.levels + 2)
    assert (gaps[fine, coarse] / (4 * halves[fine, 0])).min() == buffer


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("spere radius=1", "did you mean 'sphere'"),
        ("sphere centre=0,0,0 radios=1", "did you mean 'radius'"),
        ("sphere radius=1", "needs centre"),
        ("sphere centre=0,0 radius=1", "takes 3 numbers"),
        ("sphere centre=0,0,0 radius=-1", "must be positive"),
        ("edges level=3 cell_size=1", "either level or cell_size"),
        ("patch name=body", "either level or cell_size"),
        ("edges 30", "key=value"),
        ("box low=1,1,1 high=0,0,0", "swap them"),
        ({"level": 3}, "needs a key 'rule'"),
        (lambda cells: cells.levels, "flags must be a bool"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_rule_is_refused(rule, cause):
    with pytest.raises(UsageError, match=cause):
        build(rule)


@pytest.mark.parametrize(
    "text",
    [
        "1.5 2 -3\n4 5e-1 6\n",
        "X (m)\tY (m)\tZ (m)\n1.5\t2\t-3\n4\t0.5\t6\n",
        "id,Easting,Northing,Elevation (m)\nA,1.5,2,-3\nB,4,0.5,6\n",
        "Northing Easting RL\n2 1.5 -3\n0.5 4 6\n",
        "id,x,y,z,\nA,1.5,2,-3,\nB,4,0.5,6,\n",
        "\ufeffSurvey 2\r\n\r\nx,y,z\r\n1.5, 2, -3\r\n,,\r\n4,.5,6",
        "X [m];Y [m];Z [m]\n1,5;2;-3\n4;0,5;6\n",
        "1,5\t2\t-3\n# none\n4\t5D-1\t6\n",
        '"id","z","y","x"\n"1","-3","2","1.5"\n"2","6","0.5","4"\n',
    ],
)
def test_point_files_as_people_save_them(tmp_path, text):
    assert read_points(saved(tmp_path / "a.txt", text.encode())).tolist() == [[1.5, 2, -3], [4, 0.5, 6]]


@pytest.mark.parametrize(
    "text",
    [
        "1 2 3\n4 5\n",
        "1 2 3\n4 5 6 7\n",
        "1 2 3\n4 nan 6\n",
        "x\n1,5,2,5,3,5\n",
        "x,y,z\nn/a,1,2\n",
        "x,y,z\n#DIV/0!,1,2\n",
        "\nnan,1,2\n",
        "\nid,x,y\n1,2,3",
    ],
)
def test_a_point_file_that_is_unclear_names_its_line(tmp_path, text):
    with pytest.raises(OctmeshError, match=r"a\.txt, line 2"):
        read_points(saved(tmp_path / "a.txt", text.encode()))


CASE = """
level = 5
tag = "surface"
min-level = 2
domain = [0, 0, 0, 4, 4, 4]
fields = ["kind"]

[[surface]]
file = "block.stl"
scale = [2, 1, 1]
rotate = [0, 0, 90]
translate = [3, 1, 1]

[[refine]]
rule = "patch"
name = "block"
level = 4
"""


def test_a_case_file_is_the_flags_by_the_same_names(octmesh_command):
    Path("in").mkdir()
    saved("in/block.stl", binary_stl(box(0, 1)))
    saved("placed.stl", binary_stl(box((2, 1, 1), (3, 3, 2))))
    saved("in/case.toml", CASE.encode("utf-8-sig"))
    report = octmesh_command.json("build", "in/case.toml")
    flags = "--level 4 --tag surface --min-level 2 --domain 0 0 0 4 4 4 --fields kind"
    expected = octmesh_command.json("build", "placed.stl", *flags.split())
    assert [report[key] for key in ("checksum", "cells_by_kind", "bounds")] == [
        expected[key] for key in ("checksum", "cells_by_kind", "bounds")
    ]
    assert report["files"] == ["case.h5", "case.xmf"]
    assert octmesh.build("in/case.toml").checksum == report["checksum"]
    assert octmesh_command.json("build", "in/case.toml", "--min-level", 4)["cells"] == 8**4
    for old, new, cause in (
        ("tag", "tags", "did you mean 'tag'"),
        ("rotate", "rotation", "did you mean 'rotate'"),
        ('"block"', '"blok"', "did you mean 'block'"),
    ):
        saved("in/case.toml", CASE.replace(old, new).encode())
        assert cause in octmesh_command.refusal("build", "in/case.toml", code=2)
    saved("in/case.toml", CASE.replace("5", "5,500").encode())
    assert "line 2" in octmesh_command.refusal("build", "in/case.toml")


@pytest.mark.parametrize("options", [{}, {"refine": "sphere centre=0,0,80 radius=30", "level": 9}], ids=str)
def test_max_cells_picks_the_finest_mesh_under_it(options):
    mesh = octmesh.build(TURBINE, max_cells=100_000, **options)
    level = int(mesh.levels.max())
    same, finer = (
        octmesh.build(TURBINE, dry_run=True, **options | {"level": level + more, "tag": "surface"}) for more in (0, 1)
    )
    assert len(mesh) == same.cells <= 100_000 < finer.cells


@pytest.mark.parametrize(
    "options", [{"level": 24, "tag": "surface"}, {"level": 15, "refine": "sphere centre=0,0,0 radius=0.02"}], ids=str
)
def test_a_request_that_cannot_fit_names_the_level_that_would(options, monkeypatch):
    monkeypatch.setattr("octmesh.building.budget.available_memory", lambda: 10**8)
    with pytest.raises(TooLargeError, match=r"needs about .* of memory.* level (\d+) would fit") as refusal:
        octmesh.build(PIPE, **options)
    level = int(str(refusal.value).partition("; level ")[2].split()[0])
    monkeypatch.undo()
    cells = octmesh.build(PIPE, dry_run=True, **options | {"level": level}).cells
    assert 10**6 < cells < 1.2 * 10**7

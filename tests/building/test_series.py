"""Moving meshes and files: a case file's series, meshes that were saved, and what is refused."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from support import ROOT
from support.motions import DOMAIN, POST, ROTOR, assert_same, built

import octmesh
from octmesh import UsageError
from octmesh.io.inputs import stl
from octmesh.surface import arrangement, solid

PAIR = {"rotor": ROTOR, "post": POST}
TURN = {"rotor": {"rotate": (0, 0, 20)}}
OPTIONS = {"level": 4, "tag": "surface", "domain": DOMAIN, "fields": "cut_cells,volume_fraction", "keep": "fluid"}
CASE = """
level = 4
tag = "surface"
domain = [-2, -2, -2, 2, 2, 2]
fields = ["cut_cells", "volume_fraction"]
keep = "fluid"
{settings}

[[surface]]
file = "rotor.stl"
translate = [0.25, 0, 0]

[[surface]]
file = "post.stl"

[[motion]]
{motion}
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, triangles in PAIR.items():
        stl.write(Path(f"{name}.stl"), [(name, triangles)], as_text=True)


def case(settings="steps = 2\ntime_step = 0.5", motion='name = "rotor"\nturn = 90\ncentre = [0.25, 0, 0]'):
    Path("case.toml").write_text(CASE.format(settings=settings, motion=motion))
    return "case.toml"


def test_vtk_plays_the_series_of_a_case_file(octmesh_command, peer):
    report = json.loads(octmesh_command("build", case(), "--json").out)
    assert report["files"] == ["case.h5", "case.xmf", "case-series.xmf"]
    assert report["series"]["files"] == ["case.h5", "case-0001.h5", "case-0002.h5"]
    reader = peer("vtkmodules.vtkIOXdmf2").vtkXdmfReader()
    as_numpy = peer("vtkmodules.util.numpy_support").vtk_to_numpy
    times = peer("vtkmodules.vtkCommonExecutionModel").vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    reader.SetFileName("case-series.xmf")
    reader.UpdateInformation()
    assert reader.GetOutputInformation(0).Get(times) == (0, 0.5, 1) == tuple(report["series"]["times"])
    for step, file in enumerate(report["series"]["files"]):
        rotor = {"file": "rotor.stl", "rotate": (0, 0, 90 * step), "translate": (0.25, 0, 0)}
        expected = octmesh.build([rotor, "post.stl"], **OPTIONS)
        assert report["series"]["checksums"][step] == expected.checksum
        reader.UpdateTimeStep(step / 2)
        data = reader.GetOutputDataObject(0).GetCellData()
        assert np.allclose(as_numpy(data.GetArray("volume_fraction")), expected.fields["volume_fraction"], atol=1e-13)
        assert as_numpy(data.GetArray("fluid_volume_change")).any() == (step > 0)
        assert octmesh.load(file).tables["cut_cells"]["wall_velocity"].any() == (step > 0)
    assert "2 steps" in octmesh_command("build", "case.toml").out


def test_a_body_follows_a_path_or_a_screw():
    octmesh.build(case("", 'name = "post"\npath = [{translate = [0, -1, 0]}, {scale = 0.5}]'), output="a.h5")
    assert np.array_equal(octmesh.load("a-0002.h5").surface.triangles[len(ROTOR) :], POST / 2)
    octmesh.build(case("steps = 2", 'name = "post"\nturn = 60\naxis = [1, 1, 1]\nshift = [-0.5, 0, 0]'), output="a.h5")
    assert np.allclose(octmesh.load("a-0002.h5").surface.triangles[len(ROTOR) :], POST[:, :, [2, 0, 1]] - (1, 0, 0))


@pytest.mark.parametrize(
    ("settings", "motion", "words"),
    [
        ("", 'name = "rotor"\nturn = 5', "number of steps"),
        ("", 'name = "rotor"\nturn = 5\nsteps = 3', "above the first table"),
        ("steps = 2", 'name = "roter"\nturn = 5', "rotor"),
        ("steps = 2", 'name = "rotor"', "either a turn"),
        ("steps = 2", 'name = "rotor"\naxis = "x"', "no turn"),
        ("steps = 2", 'name = "rotor"\nturn = 5\naxis = [0, 0, 0]', "no direction"),
        ("steps = 2\ntime_step = 1", 'name = "rotor"\nturn = -270', "half a turn or more"),
        ("steps = 2", 'name = "rotor"\npath = [{}]', "one for each"),
        ("steps = 2", 'name = "rotor"\nturn = 5\n[[motion]]\nname = "rotor"\nturn = 1', "several motions"),
        ('steps = 2\nformat = "vtu"', 'name = "rotor"\nturn = 5', "not exported"),
    ],
)
def test_a_faulty_series_is_refused_before_any_file_is_written(settings, motion, words):
    with pytest.raises(UsageError, match=words):
        octmesh.build(case(settings, motion), output="a.h5")
    assert not list(Path().glob("a*"))


def test_a_saved_mesh_moves_with_its_zones_from_the_bodies_as_they_were_read():
    matrix = np.eye(4)
    matrix[:3, 3] = 0.1, 0.2, 0.3
    options = OPTIONS | {"scale": 0.9, "refine": "inside file=post.stl level=3", "fields": "nearest,cut_cells"}
    zone = {"file": "rotor.stl", "name": "disc", "scale": 1.9}
    first = octmesh.build([{"file": "rotor.stl", "matrix": matrix}, "post.stl"], zone=zone, **options)
    loaded = octmesh.load(first.save("a.h5")[0])
    assert np.array_equal(loaded.surface.sources[0].placement.matrix, matrix)
    expected = octmesh.build([{"file": "rotor.stl", **TURN["rotor"]}, "post.stl"], zone=zone | {"scale": 2}, **options)
    for mesh in (loaded, pickle.loads(pickle.dumps(first)), first.reordered("hilbert").reordered("morton")):
        moved = octmesh.move(mesh, TURN | {"disc": {"scale": 2}})
        assert_same(moved, expected)
        assert moved.options == expected.options


def test_a_saved_mesh_asks_for_the_rules_that_it_could_not_keep():
    def rule(cells):
        return cells.centroids()[:, 0] < -1

    loaded = octmesh.load(built(PAIR, level=4, refine=rule).save("a.h5")[0])
    with pytest.raises(UsageError, match="refine="):
        octmesh.move(loaded, TURN)
    assert_same(octmesh.move(loaded, TURN, refine=rule), built(PAIR, TURN, level=4, refine=rule))


@pytest.mark.parametrize(
    "options", [{"level": 4}, {"cell_size": 0.2, "fit_domain": True}, {"level": 5, "plane": "z=0"}]
)
def test_the_domain_stays_and_the_options_say_so(options):
    mesh = built(PAIR, padding=0.3, fields="volume_fraction", **options)
    moved = octmesh.move(mesh, {"rotor": {"translate": (-0.3, 0, 0)}})
    assert moved.domain == mesh.domain
    assert_same(moved, built(PAIR, {"rotor": {"translate": (-0.3, 0, 0)}}, **moved.options))


@pytest.mark.filterwarnings("ignore::octmesh.OctmeshWarning")
@pytest.mark.parametrize(("trees", "fields"), [("sheared", "nearest,patch,region"), ("shell", ())])
def test_bodies_move_in_trees_that_are_no_brick(trees, fields):
    corners = np.array([[x + 0.3 * z, y, z] for z in (-2, 2) for y in (-2, 2) for x in (-2, 2)])
    coarse = octmesh.coarse.Connectivity(corners, [list(range(8))]) if trees == "sheared" else trees
    options = {"coarse_mesh": coarse, "level": 3, "fields": fields, "tag": "surface" if fields else "centroid"}
    mesh = built(PAIR, **options)
    for placements in (TURN, {"rotor": {"scale": 0.8}}):
        mesh = octmesh.move(mesh, placements)
        assert_same(mesh, built(PAIR, placements, **options))


@pytest.mark.parametrize(
    ("bodies", "fluid"),
    [
        (PAIR, "outside"),
        (PAIR | {"shaft": ROTOR[:, :, [1, 2, 0]] / 3 + 0.01}, "outside"),
        ({"rotor": ROTOR[:, ::-1], "housing": 4 * (POST - np.array([1.3, 1.2, 0]))}, "inside"),
    ],
    ids=["beside it", "beside its shaft", "round it"],
)
def test_bodies_at_rest_are_prepared_once(bodies, fluid, monkeypatch):
    options = {"level": 4, "fluid": fluid, "fields": "nearest,cut_cells,links_d3q19", "refine": "edges level=5"}
    mesh = octmesh.move(built(bodies, **options), {name: {"translate": (0.01, 0, 0)} for name in bodies})
    for degrees in (10, 20):
        mesh = octmesh.move(mesh, {"rotor": {"rotate": (0, 0, degrees)}})
    sizes = []

    def spy(module, name, size_of):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: sizes.append(size_of(*given)) or real(*given))

    spy(solid, "topology_of", lambda triangles, _: len(triangles))
    spy(arrangement, "soup_of", lambda _, corners, *__: len(corners))
    spy(octmesh.geometry.triangle_tree.BoxTree, "around", len)
    octmesh.move(mesh, {"rotor": {"rotate": (0, 0, 25)}}, time_step=1)
    assert len(ROTOR) <= max(sizes) < len(POST)


@pytest.mark.parametrize(
    ("placements", "options", "words"),
    [
        ({"roter": {}}, {}, "rotor"),
        ({"rotor": (0, 0, 5)}, {}, "name and placement"),
        ({"rotor": {"turn": 5}}, {}, "key of a placement"),
        ({"rotor": {"matrix": np.eye(3)}}, {}, "4 rows"),
        ({"rotor": {"matrix": np.ones((4, 4))}}, {}, "last row"),
        ({"rotor": {"matrix": np.diag([1, 0, 1, 1])}}, {}, "flattens"),
        ({"rotor": {"matrix": np.eye(4), "scale": 2}}, {}, "by itself"),
        ({"rotor": {"rotate": (0, 0, 180)}}, {"time_step": 1}, "half a turn"),
        (TURN, {"time_step": 0}, "positive"),
        (TURN, {"cells": "mine"}, "finer"),
        (TURN, {"field_rules": {"mass": "sum"}}, "mass"),
    ],
)
def test_a_faulty_move_is_refused(placements, options, words):
    with pytest.raises(UsageError, match=words):
        octmesh.move(built(PAIR, level=3, fields="cut_cells"), placements, **options)


def test_meshes_that_cannot_move_are_refused():
    with pytest.raises(UsageError, match="immerse"):
        octmesh.move(octmesh.new("cube"), TURN)
    with pytest.raises(UsageError, match="no surface"):
        octmesh.immerse(octmesh.new("cube"))
    mesh = built(PAIR, level=3, fields="distance")
    mesh.fields["distance"] = np.zeros(len(mesh))
    for call in (lambda: octmesh.move(mesh, TURN), lambda: octmesh.immerse(mesh)):
        with pytest.raises(UsageError, match="yours of that name"):
            call()
    old = octmesh.load(ROOT / "tests" / "saved" / "immersed-1.h5")
    with pytest.raises(UsageError, match="too old"):
        octmesh.move(octmesh.immerse(old), {})

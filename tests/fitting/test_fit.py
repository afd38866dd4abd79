import re

import meshio
import numpy as np
import pytest
from random_fits import check_mesh_faults, failures
from support import PIPE, TERRAIN, bodies
from support.fitted import (
    BALL,
    BLOCK,
    CASES,
    UNIT_CUBE,
    assert_same_cells,
    built,
    fitted,
    polygons,
    row_of,
)

import octmesh
from octmesh.building.fitted import stage
from octmesh.fitting.polishing import Polishing
from octmesh.parallel.communicator import SERIAL
from octmesh.polymesh.quality import SHIFT, inspected, quality_fault


@pytest.mark.parametrize("name", CASES)
def test_openfoam_passes_the_mesh_and_measures_it_as_we_do(name, foam, tmp_path):
    mesh = fitted(name)
    octmesh.export(mesh, tmp_path, format="openfoam")
    said = foam("checkMesh", tmp_path, "-constant", "-allTopology", "-allGeometry")
    assert check_mesh_faults(said) == []
    report = mesh.fitted.report
    assert int(re.search(r"\bcells:\s+(\d+)", said)[1]) == report["cells"]
    assert report["on_surface"] > (0.6 if name == "brush" else 0.9)
    if mesh.periodic:
        assert "AMI" not in (tmp_path / "constant/polyMesh/boundary").read_text()
        return
    for key, words in (("non_orthogonality", "non-orthogonality Max:"), ("skewness", "Max skewness =")):
        assert float(re.search(words + r" (\S+)", said)[1]) == pytest.approx(report[key], rel=1e-3)


def projected_cells(whole):
    """With openfoam.org's formulas: the cells' centres, and the least of their face tetrahedra."""
    offsets, entries = whole.faces.polygons
    fans = []
    for corners in np.split(whole.points[entries], offsets[1:-1]):
        mean, following = corners.mean(axis=0), np.roll(corners, -1, axis=0)
        pieces = np.cross(corners - mean, following - mean)
        centre = np.average((corners + following + mean) / 3, axis=0, weights=pieces @ pieces.sum(axis=0))
        fans.append((centre, np.cross(corners - centre, following - centre)))
    least, middles = np.inf, []
    offsets, entries = whole.faces_of_cell
    for cell, faces in enumerate(np.split(entries, offsets[1:-1])):
        centres = np.array([fans[face][0] for face in faces])
        outward = [fans[face][1] * (1 if whole.faces.owners[face] == cell else -1) for face in faces]
        apex = centres.mean(axis=0)
        volumes = [pieces.sum(axis=0) @ (centre - apex) for pieces, centre in zip(outward, centres, strict=True)]
        middle = np.average(0.75 * centres + 0.25 * apex, axis=0, weights=volumes)
        middles.append(middle)
        least = min(
            least, *((pieces @ (centre - middle)).min() for pieces, centre in zip(outward, centres, strict=True))
        )
    return np.array(middles), least


@pytest.mark.parametrize("name", ["block", "sheet", "brush"])
def test_the_formulas_of_openfoam_org_find_no_fault_either(name):
    whole = fitted(name).polymesh.whole_cells()
    centres, least = projected_cells(whole)
    rows = inspected(whole).reading.cells
    errors = rows[:, :3] + rows[:, SHIFT:] - centres
    is_bent = rows[:, SHIFT:].any(axis=1)
    assert np.abs(errors[is_bent]).max() < 1e-12
    assert np.abs(errors).max() < 1e-3 / 16
    assert least > 0


@pytest.mark.parametrize("name", ["ball", "block", "plane"])
def test_meshio_reads_the_cells_with_their_data(name, peer, tmp_path):
    mesh = fitted(name)
    read = meshio.read(octmesh.export(mesh, tmp_path / "a.vtu").files[0])
    means = [read.points[np.unique(np.concatenate(cell))].mean(axis=0) for block in read.cells for cell in block.data]
    order = np.argsort(np.concatenate(read.cell_data["cell"]))
    grid = mesh.to_pyvista()
    np.testing.assert_allclose(np.array(means)[order], [cell.points.mean(axis=0) for cell in grid.cell], atol=1e-12)
    np.testing.assert_array_equal(np.concatenate(read.cell_data["level"])[order], grid["level"])


def test_random_surfaces_pass(foam, tmp_path):
    assert list(failures(range(4), tmp_path)) == []


@pytest.mark.parametrize("name", CASES)
def test_the_last_retreat_is_valid(name, monkeypatch):
    def retreat_everywhere(self):
        self._optimiser._faults = np.arange(len(self._optimiser.inspection.faces.owners))
        self._retreat(1.0)
        assert self._optimiser.mend(self, 0)
        return self._assembly.mesh, self._optimiser.inspection

    monkeypatch.setattr(Polishing, "valid_mesh", retreat_everywhere)
    # A build refuses such a wall.
    monkeypatch.setattr(stage, "_LEAST_ON_SURFACE", 0)
    monkeypatch.setattr(stage, "_require_openings", lambda *_: None)
    mesh = built(name, layers=0, first_layer=None, layers_on=None)
    assert mesh.fitted.report["on_surface"] < 0.7
    assert quality_fault(mesh.fitted.whole_cells()) is None


def test_a_smooth_wall_lies_on_the_surface_and_has_its_first_height():
    mesh = fitted("ball")
    assert bodies.distances(BALL, np.concatenate(polygons(mesh, "body"))[::7]).min(axis=1).max() < 1e-12
    row = row_of(mesh, "body")
    assert row["true_area"] == pytest.approx(bodies.area(BALL))
    assert row["area"] == pytest.approx(row["true_area"], rel=0.01)
    assert row["first_layer"] == pytest.approx([0.008] * 3, rel=0.15)
    assert mesh.fitted.report["cells"] == len(mesh) + 4 * row["faces"]


def test_corners_are_kept_across_a_change_of_level():
    points = np.concatenate(polygons(fitted("block"), "body"))
    gaps = np.linalg.norm(np.unique(BLOCK.reshape(-1, 3), axis=0)[:, None] - points, axis=2).min(axis=1)
    assert np.median(gaps) < 0.1 / 16
    assert row_of(fitted("block"), "body")["area"] == pytest.approx(bodies.area(BLOCK), rel=0.02)


def test_both_sides_of_a_sheet_are_wall():
    assert row_of(fitted("sheet"), "body")["area"] == pytest.approx(2 * 0.6**2, rel=0.05)


def test_threads_and_the_order_of_triangles_change_no_bit():
    shuffled = bodies.surface(np.random.default_rng(0).permutation(BLOCK))
    options = UNIT_CUBE | CASES["block"][1]
    mesh = octmesh.build(shuffled, wall="fitted", threads=3, comm=SERIAL, **options)
    assert_same_cells(mesh, fitted("block"))


def test_a_closed_gap_that_parts_nothing_is_reported(tmp_path):
    shell = np.concatenate([bodies.box((0.2,) * 3, (0.8,) * 3), bodies.box((0.4,) * 3, (0.6,) * 3)[:, ::-1]])
    lid = bodies.box((0.2, 0.2, 0.83), (0.8, 0.8, 0.87))
    options = {"domain": (-0.5,) * 3 + (1.5,) * 3, "level": 5, "wall": "fitted", "output": tmp_path / "m.h5"}
    with pytest.warns(Warning, match="gaps cells=4|left the surface") as caught:
        report = octmesh.build(bodies.surface(shell, lid), **options).fitted.report
    assert (report["pockets"], report["components"]) == (0, 1)
    assert any("closed gaps" in str(warning.message) for warning in caught)
    assert 0.4 < report["unreached_area"] < 2 * 0.36
    assert any(z > 0.79 for _, _, z in report["unreached_places"])
    assert (tmp_path / "m-unfitted.vtk").read_text().startswith("# vtk")
    built("ball", output=tmp_path / "m.h5")
    assert not (tmp_path / "m-unfitted.vtk").exists()


def test_the_rule_in_the_warning_opens_a_tilted_gap():
    slabs = [bodies.box((0.3, 0.3, low), (0.7, 0.7, low + 0.15)) for low in (0.3, 0.55)]
    surface = bodies.tilted(np.concatenate(slabs), 3)
    with pytest.warns(Warning, match="gap") as caught:
        octmesh.build(surface, wall="fitted", **UNIT_CUBE)
    rule = re.search('open the gaps with refine="(.*?)"', str(caught[0].message))[1]
    assert octmesh.build(surface, wall="fitted", refine=rule, **UNIT_CUBE).fitted.report["unreached_area"] == 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("surface", "options"),
    [
        (TERRAIN, {"fluid": "above", "caps": True, "level": 4}),
        (PIPE, {"fluid": "inside", "caps": True, "level": 6, "padding": 0.05, "curve": "hilbert"}),
        (BALL, UNIT_CUBE | {"seed": (0.5, 0.5, 0.5)}),
    ],
    ids=["terrain", "capped pipe", "seed"],
)
def test_the_fluid_may_be_given_in_any_way(surface, options, foam, tmp_path):
    mesh = octmesh.build(surface, wall="fitted", layers=2, export=tmp_path, format="openfoam", **options)
    assert check_mesh_faults(foam("checkMesh", tmp_path, "-constant", "-allTopology", "-allGeometry")) == []
    rows = mesh.fitted.report["patches"].values()
    assert sum(row["area"] for row in rows) == pytest.approx(sum(row["true_area"] for row in rows), rel=0.04)
    assert mesh.fitted.report["on_surface"] > 0.9
    assert mesh.fitted.report["components"] == 1


@pytest.mark.parametrize("cells", [2, 2.5, 3])
def test_a_passage_of_two_to_three_cells_stays_whole(cells):
    inner = 0.35 - cells / 32
    shell = np.concatenate([bodies.ball((0.5,) * 3, 0.35, 48), bodies.ball((0.5,) * 3, inner, 48)[:, ::-1]])
    mesh = octmesh.build(shell, **UNIT_CUBE | {"level": 5}, fluid="inside", layers=2)
    assert mesh.levels.max() == 5
    assert mesh.fitted.report["on_surface"] == 1
    assert mesh.polymesh.volumes.sum() == pytest.approx(4 / 3 * np.pi * (0.35**3 - inner**3), rel=0.015)


def test_a_field_named_cell_leaves_the_numbers_of_the_cells_in_a_vtu(tmp_path):
    mesh = built("ball")
    mesh.polymesh.fields["cell"] = np.zeros(mesh.cell_count)
    data = meshio.read(octmesh.export(mesh, tmp_path / "a.vtu").files[0]).cell_data
    assert not np.concatenate(data["cell"]).any()
    assert np.sort(np.concatenate(data["cell_"])).tolist() == list(range(mesh.cell_count))


@pytest.mark.parametrize("name", ["ball", "plane"])
def test_a_plot_shows_the_quality_of_the_cells(name):
    figure = octmesh.plot(fitted(name), field="non_orthogonality")
    worst = fitted(name).fitted.report["non_orthogonality"]
    (bar,) = figure.axes[0].child_axes
    assert 0.6 * worst < bar.get_ylim()[1] < 1.001 * worst

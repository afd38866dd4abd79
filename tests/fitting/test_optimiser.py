"""The optimiser, and the steps that prepare a wall for it."""

import numpy as np
import pytest
from support.fitted import BLOCK, UNIT_CUBE, built, fitted

import octmesh
from octmesh.fitting import objective, optimiser, polishing
from octmesh.polymesh.quality import FAULTY, Inspection

pytestmark = pytest.mark.filterwarnings("ignore::octmesh.OctmeshWarning")


def shaken_cube(seed, amount):
    whole = octmesh.new(octmesh.Brick((1, 1, 1)), level=2).polymesh.whole_cells()
    shifts = amount / 4 * np.random.default_rng(seed).uniform(-1, 1, whole.points.shape)
    inspection = Inspection(whole._replace(points=whole.points + shifts), objective.standards(25))
    inspection.measure_all()
    return inspection


def gradient_of(inspection):
    count = len(inspection.points)
    numbers = np.arange(count, dtype=np.int32)
    levers, rows = objective.Levers(numbers, np.full(count, 0.25), 0.0), np.empty((10**4, 5), np.int64)
    mesh = inspection.faces, inspection.faces_of_cell, inspection.points, inspection.standards, inspection.reading
    _, written = objective.differentiate(*mesh, levers, numbers, np.arange(64), np.empty((5, 4)), rows)
    sums = np.zeros((count, 4), np.int64)
    objective.add_rows(rows[:written], sums)
    return sums[:, :3] / 2**20 / 0.25


def total_shortfall(inspection):
    """The objective, as far as it comes from non-orthogonality, by plain formulas."""
    faces = np.flatnonzero(inspection.faces.neighbours >= 0)
    inspection.measure_all()
    steps = inspection.centres[inspection.faces.neighbours[faces]] - inspection.centres[inspection.faces.owners[faces]]
    vectors = inspection.geometry(faces)[1]
    cosines = (steps * vectors).sum(axis=1) / np.linalg.norm(steps, axis=1) / np.linalg.norm(vectors, axis=1)
    aims, limits, _ = objective.standards(25)[0]
    values = np.maximum((aims.cosine - cosines) / (aims.cosine - limits.cosine), 0)
    return (values**2 + values**4).sum() / 2


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_is_near_that_by_differences(seed):
    inspection = shaken_cube(seed, 0.3)
    inspection.standards.aims[:, 1:] = np.where(inspection.standards.scales[:, 1:] > 0, 99, -99)
    found, expected = gradient_of(inspection), np.zeros_like(inspection.points)
    before = total_shortfall(inspection)
    for place in np.ndindex(expected.shape):
        inspection.points[place] += 1e-8
        expected[place] = (total_shortfall(inspection) - before) / 1e-8
        inspection.points[place] -= 1e-8
    assert np.linalg.norm(found - expected) < 0.35 * np.linalg.norm(expected)


def volume_shortfall(inspection, aim):
    """The objective, as far as it comes from volume ratios, by plain formulas."""
    owners, neighbours = inspection.faces[:2]
    centres, vectors = inspection.geometry(np.arange(len(owners)))
    cones, is_internal = (centres * vectors).sum(axis=1) / 3, neighbours >= 0
    volumes = np.bincount(owners, cones) - np.bincount(neighbours[is_internal], cones[is_internal])
    pairs = np.sort([volumes[owners[is_internal]], volumes[neighbours[is_internal]]], axis=0)
    values = np.maximum(1 - pairs[0] / pairs[1] / aim, 0)
    return (values**2 + values**4).sum() / 2


@pytest.mark.parametrize("seed", range(3))
def test_so_is_the_gradient_of_volume_ratios(seed):
    inspection = shaken_cube(seed, 0.15)
    inspection.standards.aims[:] = np.where(inspection.standards.scales > 0, 99, -99)
    inspection.standards.aims[:, -1], inspection.standards.scales[:, -1] = 0.9, -1 / 0.9
    inspection.measure_all()
    found, expected = gradient_of(inspection), np.zeros_like(inspection.points)
    before = volume_shortfall(inspection, 0.9)
    for place in np.ndindex(expected.shape):
        inspection.points[place] += 1e-8
        expected[place] = (volume_shortfall(inspection, 0.9) - before) / 1e-8
        inspection.points[place] -= 1e-8
    assert np.linalg.norm(found - expected) < 0.15 * np.linalg.norm(expected)


@pytest.mark.parametrize("seed", range(3))
def test_plain_descent_untangles_a_mesh(seed):
    inspection = shaken_cube(seed, 0.8)
    assert len(inspection.faces_marked(FAULTY)) > 30
    for _ in range(150):
        gradient = gradient_of(inspection)
        inspection.points -= 0.005 * gradient / np.maximum(np.linalg.norm(gradient, axis=1, keepdims=True), 1)
        inspection.measure_all()
    assert len(inspection.faces_marked(FAULTY)) == 0


@pytest.mark.parametrize("target", [None, 47])
def test_a_plain_wall_reaches_the_target(target):
    report = octmesh.build(BLOCK, **UNIT_CUBE | {"level": 5}, wall="fitted", max_non_orthogonality=target).fitted.report
    assert report["non_orthogonality"] < (target or 55) + 0.5
    assert report["histograms"]["weight"]["counts"][0] == 0
    assert report["on_surface"] == 1


def test_the_histograms_count_the_faces():
    cells = fitted("thick").polymesh
    internal = slice(cells.internal_face_count)
    steps = cells.cell_centres[cells.neighbours] - cells.cell_centres[cells.owners[internal]]
    vectors = cells.area_vectors[internal]
    cosines = (steps * vectors).sum(axis=1) / np.linalg.norm(steps, axis=1) / np.linalg.norm(vectors, axis=1)
    histograms = cells.report["histograms"]
    expected, _ = np.histogram(np.degrees(np.arccos(np.minimum(cosines, 1))), histograms["non_orthogonality"]["edges"])
    np.testing.assert_allclose(histograms["non_orthogonality"]["counts"], expected, atol=8)
    assert sum(histograms["skewness"]["counts"]) == len(cells.owners)
    assert sum(histograms["weight"]["counts"]) == cells.internal_face_count


@pytest.mark.parametrize("name", ["block", "sheet", "halves", "brush"])
def test_the_optimiser_leaves_nothing_to_the_retreat(name, monkeypatch):
    monkeypatch.setattr(polishing.Polishing, "_retreat", lambda *_: pytest.fail("it retreated"))
    assert built(name).fitted.report["non_orthogonality"] < 70


def test_untangling_spares_the_optimiser_most_faults_of_a_crumpled_wall(monkeypatch):
    counts = []
    improve = optimiser.Optimiser.improve
    monkeypatch.setattr(
        optimiser.Optimiser, "improve", lambda self, *given: (counts.append(len(self._faults)), improve(self, *given))
    )
    built("brush")
    with_it, counts[:] = counts[0], []
    monkeypatch.setattr(polishing, "untangled", lambda _, ends: ends)
    built("brush")
    assert with_it < counts[0] / 2

"""The quality of a `PolyMesh`, held against checkMesh's limits.

Each figure of a face has an *aim* and a *limit*. Its *shortfall* is 0 at the aim and 1 at the limit. A face's *mark* is
its largest shortfall in per cent, plus 1. A face at a limit is *faulty*, and so are those of a cell that is too flat.

A rank has all faces of its cells, in the order of the whole mesh, so no figure depends on the ranks or the threads.
Figures are by the formulas of openfoam.com, and marks are the worse of both forks'.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Array, Bytes, Floats, Int32s, Ints
from octmesh.base.jit.decorators import helper, kernel, rare_helper, unsigned
from octmesh.geometry.vectors import Vector, minus, moved, store, vector
from octmesh.parallel.threads import map_threads, spans
from octmesh.polymesh.cell_faces import BOUNDARY, WholeCells
from octmesh.polymesh.faces import NO_CELLS, FaceList
from octmesh.polymesh.figures import TINY, Figures, Polygon, cell_figures, face_figures, face_geometry, polygon_of
from octmesh.polymesh.incidence import Incidence, Sieve

FAULTY = 101
_MOST_ASPECT_RATIO = 1000.0
# The kinds of cells. A face is held to the standard of the later of its two, and the boundary counts as one.
PLAIN, WALL, LAYER, THIN_LAYER, FLAT_LAYER, UNJUDGED = range(6)
# The grades to a unit: of one minus the cosine, of skewness, and of weight.
GRADES = (2**15 - 1, 2**12, 2**16)
# The columns of a cell's row: its centre's first, and that of the way from there to openfoam.org's centre.
CENTRE, ASPECT_RATIO, VOLUME, SHIFT, CELL_COLUMNS = 0, 3, 4, 5, 8
_SPAN = 2**12
_NO_FIGURES = np.empty((0, 4))


class Standard(NamedTuple):
    aims: Figures
    limits: Figures
    aspect_ratio: float


def _check_mesh(aspect_ratio: float) -> list[Standard]:
    # The other figures go by the face's own size, so without the area's they would pass one that is only rounding.
    limits = Figures(math.cos(math.radians(70)), 4.0, 0.0, 1e-12, -2.0, -2.0, -2.0)
    return [Standard(Figures(0.5, 3.0, 1e-6, 2e-12, -1.0, -1.0, -1.0), limits, aspect_ratio)] * (WALL + 1)


class Reading(NamedTuple):
    # [cell, column]
    cells: Floats
    marks: Bytes
    # [face, non-orthogonality or skewness or weight]. That is enough for histograms, and to find the worst faces again.
    grades: Array


class Standards(NamedTuple):
    # [kind, figure]
    aims: Floats
    # One over the way from each aim to its limit.
    scales: Floats
    aspect_ratios: Floats
    # By cell, with the ghosts.
    kinds: Bytes
    # The same, or none. A face between two labels must also do as a wall of each, since the mesh may be cut there.
    labels: Int32s

    @staticmethod
    def of(by_kind: list[Standard], flat_axis: int, kinds: Bytes, labels: Int32s = NO_CELLS) -> "Standards":
        aims, limits, ratios = (np.array(column) for column in zip(*by_kind, strict=True))
        if flat_axis >= 0:  # The thickness of a 2D case has nothing to do with its cells.
            for bounds in (aims, limits):
                bounds[:, Figures._fields.index("area")] *= 1e-8
        return Standards(aims, 1 / (limits - aims), ratios, kinds, labels)


class Inspection:
    """The marks of a mesh whose points may move. Faces and points have the numbers of its `WholeCells`."""

    def __init__(
        self, whole: WholeCells, by_kind: list[Standard], kinds: Bytes | None = None, labels: Int32s | None = None
    ) -> None:
        """Take the kind and the label of each owned cell, if they differ. This is collective."""
        self.whole = whole
        self.faces, self.faces_of_cell, _, self.cell_map, self.point_map, self.points, self._flat_axis = whole
        kinds = np.zeros(len(self.cell_map), np.uint8) if kinds is None else self.cell_map.with_ghosts(kinds)
        labels = NO_CELLS if labels is None else self.cell_map.with_ghosts(labels)
        self.standards = Standards.of(by_kind, whole.flat_axis, kinds, labels)
        count = len(self.faces.owners)
        self.reading = Reading(
            np.zeros((len(self.cell_map), CELL_COLUMNS)), np.zeros(count, np.uint8), np.zeros((count, 3), np.uint16)
        )
        self.centres = self.reading.cells[:, CENTRE:ASPECT_RATIO]
        self._sieve = Sieve(max(count, len(self.cell_map)))

    def measure_all(self) -> None:
        """Find every cell's centre, and every face's mark. This is collective."""
        pieces = spans(self.cell_map.owned_count, _SPAN)
        map_threads(lambda span: self._measure_cells(np.arange(span.start, span.stop)), pieces)
        self.cell_map.scatter_forward(self.reading.cells)
        pieces = spans(len(self.faces.owners), 4 * _SPAN)
        map_threads(lambda span: self._measure_faces(np.arange(span.start, span.stop)), pieces)

    def faces_marked(self, least: int, among: Ints | None = None) -> Ints:
        """List the faces with at least that mark."""
        marks = self.reading.marks
        return np.flatnonzero(marks >= least) if among is None else among[marks[among] >= least]

    def cells_beside(self, faces: Ints) -> Ints:
        """List once each owned cell of those faces."""
        cells = np.concatenate([self.faces.owners[faces], self.faces.neighbours[faces]])
        return self._sieve.distinct(cells[(cells >= 0) & (cells < self.cell_map.owned_count)])

    def worst_figures(self) -> tuple[float, float, float]:
        """Return the worst non-orthogonality, skewness and aspect ratio, as last measured. This is collective."""
        reading = self.reading
        leaning, skewed = (np.flatnonzero(grades == grades.max(initial=0)) for grades in reading.grades.T[:2])
        figures = (
            -self._measure_faces(leaning)[0],
            self._measure_faces(skewed)[1],
            reading.cells[:, ASPECT_RATIO].max(initial=1),
        )
        cosine, skewness, aspect_ratio = np.max(self.cell_map.comm.allgather(figures), axis=0).tolist()
        angle = math.degrees(math.acos(min(max(-cosine, -1), 1)))
        return angle, skewness, aspect_ratio

    def measure(self, cells: Ints) -> Ints:
        """Measure again some distinct owned cells, and return the faces that this changes. This is collective."""
        owned = self.cell_map.owned_count
        _in_spans(self._measure_cells, cells)
        old_ghosts = self.reading.cells[owned:].copy()
        self.cell_map.scatter_forward(self.reading.cells)
        ghosts = owned + np.flatnonzero((old_ghosts != self.reading.cells[owned:]).any(axis=1))
        faces = self._sieve.distinct(self.faces_of_cell.take(np.concatenate([cells, ghosts])).entries)
        _in_spans(self._measure_faces, faces)
        return faces

    def geometry(self, faces: Ints) -> tuple[Floats, Floats]:
        """Return those faces' centres and area vectors."""
        centres, vectors = np.empty((2, len(faces), 3))
        polygons = self.faces.polygons
        map_threads(
            lambda span: _geometry(polygons, self.points, faces[span], centres[span], vectors[span]),
            spans(len(faces), 4 * _SPAN),
        )
        return centres, vectors

    def _measure_cells(self, cells: Ints) -> None:
        _measure_cells(self.faces, self.faces_of_cell, self.points, self._flat_axis, cells, self.reading.cells)

    def _measure_faces(self, faces: Ints) -> tuple[float, float]:
        """Return their least cosine and their most skewness."""
        return measure_faces(self.faces, self.points, self.standards, faces, self.reading, _NO_FIGURES)


def _in_spans(work: Callable[[Ints], object], listed: Ints) -> None:
    map_threads(lambda span: work(listed[span]), spans(len(listed), _SPAN))


def inspected(whole: WholeCells, aspect_ratio: float = _MOST_ASPECT_RATIO) -> Inspection:
    """Measure a mesh against checkMesh's limits. This is collective."""
    inspection = Inspection(whole, _check_mesh(aspect_ratio))
    inspection.measure_all()
    return inspection


def quality_fault(whole: WholeCells, aspect_ratio: float = 1.0) -> str | None:
    """Say what checkMesh would object to, but for an `aspect_ratio` that was asked for. This is collective."""
    inspection = inspected(whole, max(1.001 * aspect_ratio, _MOST_ASPECT_RATIO))
    angle, skewness, aspect_ratio = inspection.worst_figures()
    cells = inspection.cells_beside(inspection.faces_marked(FAULTY))
    if not (count := int(whole.cell_map.comm.total(len(cells)))):
        return None
    return (
        f"{count:,} cells are inverted or too distorted: non-orthogonality is up to {angle:.1f}°, "
        f"skewness {skewness:.3g} and aspect ratio {aspect_ratio:.3g}"
    )


@kernel
def _geometry(vertices: Incidence, points: Floats, faces: Ints, centres: Floats, vectors: Floats) -> None:
    for index, face in enumerate(faces):
        centre, area, _ = face_geometry(polygon_of(vertices, points, face), False)
        store(centre, centres[index])
        store(area, vectors[index])


@rare_helper
def _projected_centre(faces: FaceList, of_cell: Incidence, points: Floats, cell: int) -> Vector:
    return cell_figures(faces, of_cell, points, cell, True, -1)[0]


@kernel
def _measure_cells(
    faces: FaceList, of_cell: Incidence, points: Floats, flat_axis: int, cells: Ints, rows: Floats
) -> None:
    for cell in cells:
        row = rows[unsigned(cell)]
        centre, row[ASPECT_RATIO], row[VOLUME], is_bent = cell_figures(faces, of_cell, points, cell, False, flat_axis)
        store(centre, row)
        store(
            minus(_projected_centre(faces, of_cell, points, cell), centre) if is_bent else (0.0, 0.0, 0.0), row[SHIFT:]
        )


@helper
def is_interface(standards: Standards, owner: int, neighbour: int) -> bool:
    labels = standards.labels
    return len(labels) > 0 and neighbour >= 0 and labels[unsigned(owner)] != labels[unsigned(neighbour)]


@helper
def kind_of(standards: Standards, owner: int, neighbour: int) -> int:
    kind = max(standards.kinds[unsigned(owner)], standards.kinds[unsigned(neighbour)] if neighbour >= 0 else WALL)
    return max(kind, WALL) if is_interface(standards, owner, neighbour) else kind


@rare_helper
def as_walls_too(polygon: Polygon, figures: Figures, behind: Vector, ahead: Vector, is_projected: bool) -> Figures:
    """Give an internal face the skewness and the shape that it would have as a wall, where those are worse."""
    skewness, shape = figures.skewness, figures.shape
    for centre in (behind, ahead):
        as_wall = face_figures(polygon, BOUNDARY, centre, centre, is_projected, -np.inf)
        skewness, shape = max(skewness, as_wall.skewness), as_wall.shape
    return Figures(
        figures.cosine, skewness, figures.tetrahedron, figures.area, figures.weight, shape, figures.volume_ratio
    )


@helper
def with_volume_ratio(figures: Figures, behind: Floats, ahead: Floats) -> Figures:
    """Add that to a face's figures, given its cells' rows."""
    one, other = behind[VOLUME], ahead[VOLUME]
    cosine, skewness, tetrahedron, area, weight, shape, _ = figures
    return Figures(cosine, skewness, tetrahedron, area, weight, shape, min(one, other) / (max(one, other) + TINY))


@helper
def shortfall(standards: Standards, kind: int, value: float, index: int) -> float:
    """Return how far one of a face's figures is from its aim towards its limit."""
    return (value - standards.aims[unsigned(kind), index]) * standards.scales[unsigned(kind), index]


@helper
def worst_shortfall(standards: Standards, kind: int, figures: Figures) -> float:
    worst = 0.0
    for index, value in enumerate(figures):
        value = shortfall(standards, kind, value, index)
        worst = max(worst, value) if value < 2.5 else 2.5  # So one that is no number is a fault too.
    return worst


@helper
def projected_centre(row: Floats) -> Vector:
    return moved(vector(row), 1.0, vector(row[SHIFT:]))


@rare_helper
def projected_figures(polygon: Polygon, neighbour: int, behind: Floats, ahead: Floats, enough: float) -> Figures:
    """Measure a face as openfoam.org does, given its cells' rows."""
    return face_figures(polygon, neighbour, projected_centre(behind), projected_centre(ahead), True, enough)


@kernel
def measure_faces(
    faces: FaceList, points: Floats, standards: Standards, listed: Ints, reading: Reading, kept: Floats
) -> tuple[float, float]:
    """Mark and grade the listed faces. `kept` gets their cosine, skewness, weight and volume ratio, if not empty."""
    vertices = Incidence(faces.offsets, faces.vertices)
    least_cosine, most_skewness = 1.0, 0.0
    for index in listed:
        face = unsigned(index)
        owner, neighbour = faces.owners[face], faces.neighbours[face]
        behind, ahead = reading.cells[unsigned(owner)], reading.cells[unsigned(neighbour if neighbour >= 0 else owner)]
        kind = kind_of(standards, owner, neighbour)
        if kind == UNJUDGED:
            continue
        polygon, enough = polygon_of(vertices, points, index), standards.aims[unsigned(kind), 2]
        figures = face_figures(polygon, neighbour, vector(behind), vector(ahead), False, enough)
        figures = with_volume_ratio(figures, behind, ahead)
        worst = worst_shortfall(standards, kind, figures)
        if is_interface(standards, owner, neighbour):
            worst = worst_shortfall(
                standards, kind, as_walls_too(polygon, figures, vector(behind), vector(ahead), False)
            )
        if not max(behind[ASPECT_RATIO], ahead[ASPECT_RATIO]) < standards.aspect_ratios[unsigned(kind)]:
            worst = max(worst, 1.0)
        # The other fork matters only at the limits, since the targets are ours.
        if worst < 1 and (vector(behind[SHIFT:]) != (0.0, 0.0, 0.0) or vector(ahead[SHIFT:]) != (0.0, 0.0, 0.0)):
            other = worst_shortfall(standards, kind, projected_figures(polygon, neighbour, behind, ahead, enough))
            worst = other if other >= 1 else worst
        reading.marks[face] = int(100 * worst) + 1 if worst > 0 else 0
        least_cosine = min(least_cosine, figures.cosine)
        most_skewness = max(most_skewness, figures.skewness)
        reading.grades[face, 0] = int(GRADES[0] * (1 - figures.cosine))
        reading.grades[face, 1] = int(GRADES[1] * min(figures.skewness, 15.0))
        reading.grades[face, 2] = int(GRADES[2] * max(figures.weight, 0.0))
        if len(kept):
            kept[face, 0], kept[face, 1], kept[face, 2] = figures.cosine, figures.skewness, figures.weight
            kept[face, 3] = figures.volume_ratio
    return least_cosine, most_skewness

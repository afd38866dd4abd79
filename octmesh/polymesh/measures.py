"""The geometry and the quality of a `PolyMesh`'s cells and faces, for its users. They are as OpenFOAM finds them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Array, Bytes, Floats, Ints
from octmesh.parallel.threads import over_spans
from octmesh.polymesh.cell_faces import WholeCells
from octmesh.polymesh.quality import ASPECT_RATIO, CELL_COLUMNS, VOLUME, Inspection, Reading, inspected, measure_faces


class PeriodicSides(NamedTuple):
    # This rank's faces on each of two opposite sides, and the step from the lower to the upper.
    lower: Ints
    upper: Ints
    separation: Floats


class Measures(NamedTuple):
    """These are of the cells and faces that a rank owns."""

    cell_centres: Floats
    volumes: Floats
    cell_types: Bytes
    face_centres: Floats
    area_vectors: Floats
    # For each cell, its aspect ratio, and the worst non-orthogonality, skewness, weight and volume ratio of its faces.
    quality: dict[str, Array]


def measures_of(whole: WholeCells, periodic: Sequence[PeriodicSides]) -> Measures:
    """Find the geometry and the quality of the owned cells and faces. This is collective."""
    inspection = inspected(whole)
    count = whole.cell_map.owned_count
    centres, vectors = inspection.geometry(np.arange(len(whole.faces.owners)))
    volumes = inspection.reading.cells[:count, VOLUME].copy()
    of_faces = centres[whole.first_owned :], vectors[whole.first_owned :]
    return Measures(
        inspection.centres[:count].copy(), volumes, whole.cell_types(), *of_faces, _cell_quality(inspection, periodic)
    )


def _cell_quality(inspection: Inspection, periodic: Sequence[PeriodicSides]) -> dict[str, Array]:
    """Give each owned cell the worst figures of its faces. This is collective."""
    reading = inspection.reading
    count = inspection.cell_map.owned_count
    figures = np.zeros((len(inspection.faces.owners), 4))
    mesh = inspection.faces, inspection.points, inspection.standards
    over_spans(lambda start, stop: measure_faces(*mesh, np.arange(start, stop), reading, figures), len(figures))
    for sides in periodic:
        figures[np.r_[sides.lower, sides.upper]] = _figures_across(inspection, sides)
    offsets = inspection.faces_of_cell.offsets[: count + 1]
    cosines, skewness, weights, ratios = (
        column[inspection.faces_of_cell.entries[: offsets[-1]]] for column in figures.T
    )
    return {
        "non_orthogonality": np.degrees(np.arccos(np.minimum.reduceat(cosines, offsets[:-1]).clip(-1, 1))),
        "skewness": np.maximum.reduceat(skewness, offsets[:-1]),
        "weight": np.minimum.reduceat(weights, offsets[:-1]),
        "volume_ratio": np.minimum.reduceat(ratios, offsets[:-1]),
        "aspect_ratio": reading.cells[:count, ASPECT_RATIO].copy(),
    }


def _figures_across(inspection: Inspection, sides: PeriodicSides) -> Floats:
    """Measure periodic faces with the cells opposite, where marks only bound their figures. This is collective."""
    rows = inspection.reading.cells
    boxes, beyond = [], []
    for side, sign in ((sides.lower, 1), (sides.upper, -1)):
        offsets, vertices = inspection.faces.polygons.take(side)
        corners = inspection.points[vertices][:, sides.separation == 0]
        boxes.append(np.hstack([bound.reduceat(corners, offsets[:-1]) for bound in (np.minimum, np.maximum)]))
        beyond.append(rows[inspection.faces.owners[side]] + np.r_[sign * sides.separation, np.zeros(CELL_COLUMNS - 3)])
    # Opposite faces have the same box within the sides, to the bit.
    gathered = [np.concatenate(inspection.cell_map.comm.allgather(part)) for part in (*boxes, *beyond)]
    _, ranks = np.unique(np.concatenate([*gathered[:2], *boxes]), axis=0, return_inverse=True)
    lower, upper, *own = np.split(ranks, np.cumsum([len(gathered[0]), len(gathered[1]), len(boxes[0])]))
    faces = inspection.faces.take(np.r_[sides.lower, sides.upper])
    cells = np.concatenate(
        [rows[faces.owners], gathered[3][np.argsort(upper)[own[0]]], gathered[2][np.argsort(lower)[own[1]]]]
    )
    listed = np.arange(len(faces.owners))
    faces = faces._replace(owners=listed.astype(np.int32), neighbours=(listed + len(listed)).astype(np.int32))
    reading = Reading(cells, np.empty(len(listed), np.uint8), np.empty((len(listed), 3), np.uint16))
    figures = np.empty((len(listed), 4))
    measure_faces(
        faces,
        inspection.points,
        inspection.standards._replace(kinds=np.zeros(len(cells), np.uint8)),
        listed,
        reading,
        figures,
    )
    return figures

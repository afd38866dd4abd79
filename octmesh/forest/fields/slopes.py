"""The split of the rule "linear": a cell's value, plus a limited slope times the offset from its centre.

The slope is the least-squares fit to the face neighbours. One factor scales it down so that no new value leaves the
range of the cell and those neighbours (Barth and Jespersen). That range can be too narrow for linear data, as beside
coarser cells or in simplices, so where the fit is close it takes in the neighbours' neighbours too, and where it
is exact, the whole field.
"""

from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Array, Floats, Int32s, Ints, offsets_from_counts, unrolled
from octmesh.base.jit.decorators import helper, kernel, unsigned
from octmesh.coarse.face_geometry import face_geometry, face_middles
from octmesh.forest.descendants import WHOLE, Descendants, as_columns, from_columns
from octmesh.forest.neighbours.faces import Faces, shared_faces
from octmesh.geometry.vectors import Vector, dot, minus, moved, normalised, scaled, store, vector
from octmesh.parallel.threads import map_threads, over_spans, spans

_CLOSE_FIT = 0.1  # The largest residual, as a share of the largest difference to a neighbour.
_EXACT_FIT = 1e-4  # Which allows for float32.
_APART = 1e-4  # Two sides of a face that lie further apart than this share of the step across it are periodic images.
_SINGULAR, _REGULAR = 1e-10, 1e-3
_SPAN = 2**13


class _Stencils(NamedTuple):
    """Parent p has the neighbours from firsts[p] up to firsts[p + 1]. One that it lacks is negative."""

    parents: Ints
    firsts: Ints
    neighbours: Int32s
    steps: Floats
    # Of each parent's normal matrix.
    inverses: Floats


class _Field(NamedTuple):
    # [local cell, column]: the value, and the range of that and its face neighbours'.
    values: Floats
    lows: Floats
    highs: Floats
    # [column]
    lowest: Floats
    highest: Floats


class _Children(NamedTuple):
    """Parent p has those from bounds[p] up to bounds[p + 1]."""

    bounds: Ints
    centres: Floats
    shares: Floats
    parent_centres: Floats


class Slopes:
    """A field with what its slopes need from other ranks."""

    def __init__(self, faces: Faces, values: Array) -> None:
        """Collective."""
        self._faces = faces
        self._values = values
        self._offsets = faces.offsets[:: 2 * faces.ghosts.dimension]
        # A cell stands in for a neighbour that it lacks.
        self._neighbours = np.where(faces.neighbours >= 0, faces.neighbours, faces.cells)
        columns = as_columns(values)
        self._columns = self._with_ghosts(columns)
        forest = faces.ghosts.forest
        self._centres = self._with_ghosts(forest.centres(forest.leaves[:]))
        lows, highs = np.empty((2, *columns.shape))
        over_spans(
            lambda start, stop: _bound(self._offsets, self._neighbours, self._columns, start, stop, lows, highs),
            len(columns),
        )
        self._lows, self._highs = self._with_ghosts(lows), self._with_ghosts(highs)
        extremes = np.fmin.reduce(columns, initial=np.inf), np.fmax.reduce(columns, initial=-np.inf)
        of_ranks = np.array(forest.comm.allgather(extremes))
        self._lowest = of_ranks[:, 0].min(axis=0)
        self._highest = of_ranks[:, 1].max(axis=0)

    def split(self, cells: Descendants) -> Array:
        result = self._values[cells.sources]
        bounds = cells.family_bounds

        def fill(span: slice) -> None:
            finer = cells.finer[bounds[span.start] : bounds[span.stop]]
            result[finer] = self._of_families(cells, finer, bounds[span.start : span.stop + 1] - bounds[span.start])

        map_threads(fill, spans(max(len(bounds) - 1, 0), _SPAN))
        return result

    def _of_families(self, cells: Descendants, finer: Ints, bounds: Ints) -> Array:
        """Give the values of some finer cells, of which those from one bound to the next have one parent."""
        forest, starts = cells.forest, bounds[:-1]
        parents = cells.sources[finer[starts]]
        centres = self._centres.take(parents, axis=0)
        which, entries = unrolled(self._offsets[parents], self._offsets[parents + 1])
        steps = self._steps(entries, centres.take(which, axis=0))
        firsts = offsets_from_counts(self._offsets[parents + 1] - self._offsets[parents])
        matrices = np.zeros((len(parents), 3, 3))
        _add_directions(firsts, steps, matrices)
        stencils = _Stencils(parents, firsts, self._faces.neighbours[entries], steps, _inverses(matrices))
        field = _Field(self._columns, self._lows, self._highs, self._lowest, self._highest)
        # Fewer neighbours fit any data.
        fewest = self._faces.ghosts.dimension + 1
        children = _Children(bounds, forest.centres(cells.cells[finer]), cells.shares[finer], centres)
        limited = np.empty((len(finer), self._columns.shape[1]))
        _split(stencils, field, fewest, children, limited)
        return from_columns(limited, self._values)

    def _with_ghosts(self, columns: Floats) -> Floats:
        return np.concatenate([columns, self._faces.ghosts.exchange(columns)])

    def _steps(self, entries: Ints, centres: Floats) -> Floats:
        """From the centres of some entries' cells to those of their neighbours, or of their periodic images, or 0."""
        faces = self._faces
        forest = faces.ghosts.forest
        coarse = forest.coarse
        neighbours = self._neighbours[entries]
        other_centres = self._centres.take(neighbours, axis=0)
        steps = other_centres - centres
        if coarse.is_cartesian and not coarse.periodic:
            return steps
        linked = np.flatnonzero(faces.neighbours[entries] >= 0)
        entries, centres, other_centres = entries[linked], centres[linked], other_centres[linked]
        others = faces.ghosts.after_leaves(neighbours[linked])
        sides = (forest.leaves[faces.cells[entries]], faces.faces[entries]), (others, faces.neighbour_faces[entries])
        near, far = shared_faces(coarse, *sides), shared_faces(coarse, *sides[::-1])
        near_middles, far_middles = face_middles(coarse, *near), face_middles(coarse, *far)
        inward = near_middles - centres
        apart = np.flatnonzero(np.abs(near_middles - far_middles).max(axis=1) > _APART * np.abs(inward).max(axis=1))
        beyond = (other_centres - far_middles)[apart]
        near_normals, far_normals = (
            face_geometry(coarse, cells[apart], numbers[apart]).normals for cells, numbers in (near, far)
        )
        # Where the join turns as well as shifts, the image is taken to lie straight across the face.
        is_turned = np.abs(near_normals + far_normals).max(axis=1, keepdims=True) > _APART
        across = -(beyond * far_normals).sum(axis=1, keepdims=True) * near_normals
        steps[linked[apart]] = inward[apart] + np.where(is_turned, across, beyond)
        return steps


def _inverses(matrices: Floats) -> Floats:
    """Give the pseudo-inverses of symmetric matrices, most of which are far from singular."""
    inverses = np.cross(matrices[:, [1, 2, 0]], matrices[:, [2, 0, 1]])
    determinants = np.einsum("nx,nx->n", matrices[:, 0], inverses[:, 0])
    inverses /= np.maximum(determinants, _REGULAR)[:, None, None]
    doubtful = np.flatnonzero(~(determinants > _REGULAR))
    inverses[doubtful] = np.linalg.pinv(matrices[doubtful], _SINGULAR, hermitian=True)
    return inverses


@helper
def limiting_factor(value: float, low: float, high: float, least: float, most: float) -> float:
    """Return what to scale changes by, from `least` to `most`, so that the value stays in its range."""
    upward = (high - value) / most if most > 0 else 1.0
    downward = (low - value) / least if least < 0 else 1.0
    return np.fmin(np.fmin(upward, downward), 1.0)


@helper
def clipped(value: float, low: float, high: float) -> float:
    """Keep a value within a range. One that is no number stays so."""
    return low if value < low else high if value > high else value


@kernel
def _bound(
    offsets: Ints, neighbours: Int32s, values: Floats, start: int, stop: int, lows: Floats, highs: Floats
) -> None:
    for cell in range(start, stop):
        for column in range(values.shape[1]):
            low = high = values[cell, column]
            for neighbour in neighbours[offsets[cell] : offsets[cell + 1]]:
                value = values[unsigned(neighbour), column]
                low, high = np.fmin(low, value), np.fmax(high, value)
            lows[cell, column], highs[cell, column] = low, high


@kernel
def _add_directions(firsts: Ints, steps: Floats, matrices: Floats) -> None:
    for parent, matrix in enumerate(matrices):
        for entry in range(firsts[parent], firsts[parent + 1]):
            direction = normalised(vector(steps[entry]))
            for row in range(3):
                store(moved(vector(matrix[row]), direction[row], direction), matrix[row])


@helper
def _fit(stencils: _Stencils, field: _Field, fewest: int, index: int, column: int) -> tuple[Vector, float, float]:
    """Return a parent's gradient, and the least and the most that its children may get."""
    parent, entries = stencils.parents[index], range(stencils.firsts[index], stencils.firsts[index + 1])
    value, low, high = field.values[parent, column], field.lows[parent, column], field.highs[parent, column]
    right_side = (0.0, 0.0, 0.0)
    for entry in entries:
        neighbour, step = stencils.neighbours[entry], vector(stencils.steps[entry])
        if neighbour >= 0 and dot(step, step) > 0:
            right_side = moved(right_side, (field.values[neighbour, column] - value) / dot(step, step), step)
    inverse = stencils.inverses[index]
    gradient = (
        dot(vector(inverse[0]), right_side),
        dot(vector(inverse[1]), right_side),
        dot(vector(inverse[2]), right_side),
    )
    if not np.isfinite(gradient[0] + gradient[1] + gradient[2]):
        return (0.0, 0.0, 0.0), low, high

    count, residual, largest, wide_low, wide_high = 0, 0.0, 0.0, low, high
    for entry in entries:
        neighbour = stencils.neighbours[entry]
        if neighbour >= 0:
            difference = field.values[neighbour, column] - value
            residual = max(residual, abs(dot(vector(stencils.steps[entry]), gradient) - difference))
            count, largest = count + 1, max(largest, abs(difference))
            wide_low = np.fmin(wide_low, field.lows[neighbour, column])
            wide_high = np.fmax(wide_high, field.highs[neighbour, column])
    if count >= fewest and residual < _EXACT_FIT * largest:
        return gradient, field.lowest[column], field.highest[column]
    if count >= fewest and residual < _CLOSE_FIT * largest:
        return gradient, wide_low, wide_high
    return gradient, low, high


@kernel
def _split(stencils: _Stencils, field: _Field, fewest: int, children: _Children, limited: Floats) -> None:
    for index, parent in enumerate(stencils.parents):
        members, centre = (
            range(children.bounds[index], children.bounds[index + 1]),
            vector(children.parent_centres[index]),
        )
        # A warped cell's centre is not its centre of mass. Offsets from the latter conserve the integral.
        moment, covered = (0.0, 0.0, 0.0), 0.0
        for child in members:
            moment = moved(moment, children.shares[child], minus(vector(children.centres[child]), centre))
            covered += children.shares[child]
        shift = scaled(moment, 1 / covered if covered > WHOLE else 0.0)
        for column in range(limited.shape[1]):
            gradient, low, high = _fit(stencils, field, fewest, index, column)
            value, least, most = field.values[parent, column], np.inf, -np.inf
            for child in members:
                change = dot(minus(minus(vector(children.centres[child]), centre), shift), gradient)
                limited[child, column], least, most = change, min(least, change), max(most, change)
            factor = limiting_factor(value, low, high, least, most)
            for child in members:
                limited[child, column] = clipped(value + factor * limited[child, column], low, high)

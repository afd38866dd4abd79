"""The leaves across each face of each leaf, at any balance."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from octmesh.base.arrays import Array, Floats, Int32s, Ints, Levels, unrolled
from octmesh.base.caching import cached_property
from octmesh.base.errors import UsageError
from octmesh.base.jit.decorators import kernel, unsigned
from octmesh.base.system.memory import require_memory
from octmesh.coarse.crossing import face_neighbours
from octmesh.coarse.face_geometry import FaceGeometry, box_face_areas, face_geometry
from octmesh.coarse.mesh import CoarseMesh
from octmesh.forest.neighbours.contacts import BOUNDARY, HOLE
from octmesh.forest.neighbours.face_entries import FaceFinder
from octmesh.forest.neighbours.ghost import Ghosts
from octmesh.keys.cells import Cells
from octmesh.parallel.threads import map_threads, over_spans, spans

_GEOMETRY_BYTES = 64


@dataclass(frozen=True, eq=False, repr=False)
class Faces:
    """Face f of cell c has entries from offsets[c × 2d + f] up to the next offset, at least one if it exists.

    A cube's faces are −x, +x, −y, +y, −z, +z in its tree. All arrays but `offsets` have a value for each entry.
    """

    BOUNDARY = BOUNDARY
    HOLE = HOLE

    ghosts: Ghosts
    offsets: Ints
    cells: Int32s
    faces: Array
    # A local cell, len(mesh) + a ghost's index, BOUNDARY, or HOLE where some or all of the face is on dropped cells.
    neighbours: Int32s
    # The next four are 0, 0, 0 and −1 without a neighbour.
    neighbour_faces: Array
    orientations: Array
    level_steps: Array  # The neighbour's level less the cell's: a face hangs where this is not 0.
    # Where levels differ by one: the face corner of the coarser cell at which the finer lies, or 3 for the
    # middle of a triangle. Otherwise −1.
    subfaces: Array
    boundaries: Int32s  # At the BOUNDARY, an index into the coarse mesh's `boundary_names`. Otherwise −1.

    def areas(self) -> Floats:
        """Return each entry's area: what the two cells share, or what lies on holes."""
        forest = self.ghosts.forest
        # Boxes need no geometry, unless a hole shares a face with finer cells.
        is_plain = forest.coarse.is_cartesian and not len(self._partial_holes[0])
        of_boxes = box_face_areas(forest.coarse) if is_plain else np.empty(0)
        areas = np.empty(len(self.cells)) if is_plain else self._geometry.scaled_areas.copy()
        entries = self.cells, self.faces, self.level_steps, forest.leaves.levels, forest.dimension
        over_spans(lambda start, stop: _scale_areas(*entries, of_boxes, start, stop, areas), len(areas))
        return areas

    def normals(self) -> Floats:
        """Return each entry's unit normal, which points out of the cell."""
        return self._geometry.normals.copy()

    def centroids(self) -> Floats:
        """Return each entry's centroid. At a periodic join, it is on the cell's own side."""
        return self._geometry.centroids.copy()

    def neighbour_values(self, values: ArrayLike) -> Array:
        """Give each entry its neighbour's value or row, or else its own cell's. This is collective."""
        of_ghosts = self.ghosts.exchange(values)
        return np.concatenate([np.asarray(values), of_ghosts]).take(self._beyond, axis=0)

    def cell_sums(self, values: ArrayLike) -> Array:
        """Add up a value or row over each cell's entries. No partition changes the bits."""
        values = np.asarray(values)
        if values.shape[:1] != self.cells.shape:
            raise UsageError(f"give a value or row for each of this rank's {len(self.cells):,} face entries")
        return np.add.reduceat(values, self.offsets[: -1 : 2 * self.ghosts.dimension])

    @cached_property
    def _geometry(self) -> FaceGeometry:
        forest = self.ghosts.forest
        require_memory(len(self.cells) * _GEOMETRY_BYTES, "the geometry of faces", "use more nodes")
        geometry = FaceGeometry(np.empty(len(self.cells)), *np.empty((2, len(self.cells), 3)))

        def of_span(span: slice) -> None:
            near = forest.leaves[self.cells[span]], self.faces[span]
            far = self.ghosts.after_leaves(beyond[span]), self.neighbour_faces[span]
            measured = face_geometry(forest.coarse, *shared_faces(forest.coarse, near, far))
            for column, values in zip(geometry, measured, strict=True):
                column[span] = values

        beyond = self._beyond
        map_threads(of_span, spans(len(self.cells)))
        self._trim_holes(geometry)
        return geometry

    @cached_property
    def _beyond(self) -> Int32s:
        """A cell stands in for a neighbour that it lacks."""
        return np.where(self.neighbours >= 0, self.neighbours, self.cells)

    @cached_property
    def _partial_holes(self) -> tuple[Ints, Ints]:
        """The entries for holes that follow finer neighbours on the same face, and the first of those."""
        holes = np.flatnonzero(self.neighbours == HOLE)
        firsts = self.offsets[self.cells[holes] * np.int64(2 * self.ghosts.dimension) + self.faces[holes]]
        return holes[firsts < holes], firsts[firsts < holes]

    def _trim_holes(self, geometry: FaceGeometry) -> None:
        """Take the finer neighbours' parts out of the entry for a hole."""
        dimension = self.ghosts.dimension
        holes, firsts = self._partial_holes
        which, parts = unrolled(firsts, holes)
        starts = np.flatnonzero(np.diff(which, prepend=-1))
        areas, normals, centroids = geometry
        part_areas = np.ldexp(areas[parts], (1 - dimension) * self.level_steps[parts].astype(np.int32))[:, None]
        vectors = areas[holes, None] * normals[holes] - np.add.reduceat(part_areas * normals[parts], starts)
        moments = np.add.reduceat(part_areas * (centroids[parts] - centroids[holes[which]]), starts)
        remaining = np.linalg.norm(vectors, axis=1)
        # What is left of a face may be lost in rounding. It then keeps the whole face's normal and centroid.
        is_resolved = remaining > 1e-12 * areas[holes]
        normals[holes[is_resolved]] = vectors[is_resolved] / remaining[is_resolved, None]
        centroids[holes[is_resolved]] -= moments[is_resolved] / remaining[is_resolved, None]
        areas[holes] = remaining


@kernel
def _scale_areas(
    cells: Int32s,
    faces: Array,
    steps: Array,
    levels: Levels,
    dimension: int,
    of_boxes: Floats,
    start: int,
    stop: int,
    areas: Floats,
) -> None:
    """Take the scaled areas, or else those of a box's faces, down to each entry's level."""
    factor, last = 1.0, 0
    for entry in range(start, stop):
        level = levels[unsigned(cells[entry])] + max(steps[entry], 0)
        if level != last:
            factor, last = 0.5 ** ((dimension - 1) * level), level
        areas[entry] = factor * (of_boxes[unsigned(faces[entry])] if len(of_boxes) else areas[entry])


def shared_faces(coarse: CoarseMesh, near: tuple[Cells, Array], far: tuple[Cells, Array]) -> tuple[Cells, Array]:
    """Return what pairs of cells share through those faces, as a face of a cell on the near side."""
    (cells, faces), (others, other_faces) = near, far
    finer = np.flatnonzero(others.levels > cells.levels)
    images, image_faces = face_neighbours(coarse, coarse.in_morton(others[finer]), other_faces[finer])
    order = np.arange(len(cells))
    order[finer] = len(cells) + np.arange(len(finer))
    return Cells.concatenate([cells, coarse.along_curve(images)])[order], np.r_[faces, image_faces][order]


def faces_of(ghosts: Ghosts) -> Faces:
    offsets, entries = FaceFinder.round(ghosts).whole(np.int32, 2 * ghosts.dimension * len(ghosts.forest) + 1)
    return Faces(ghosts, offsets, *entries)

"""One rank's share of a polyhedral mesh for finite volumes, in the terms of OpenFOAM. Nothing in it depends on where it
came from. On one rank the share is the whole mesh.

The whole mesh is the same for any number of ranks:

- Each face is listed once, as a polygon with every vertex on its edges. Its normal points out of its owner.
- Internal faces come first, with owner < neighbour, sorted by that pair. Boundary faces follow, patch by patch, and
  within a patch by owner. The two sides of a baffle are two boundary faces on the same points.
- Every point is in some face.

A share:

- A rank owns a range of the cells and a range of the points, as `cell_map` and `point_map` say. Either may be empty.
  All arrays hold *local* numbers, which count the owned ones and then the ghosts (see `IndexMap`).
- A rank has the faces whose owner is its cell, and no others. So a neighbour may be a ghost, of a later rank, and a
  cell's faces towards earlier ranks are on those. The shares, in the order of the ranks, give the internal faces in
  order, and each patch's too.
- `points` has the ghosts' coordinates too, with the same bits as their owners'. A rank may own a point, or have a
  ghost, that is in none of its faces.
- `patches`, the names of zones and fields, and the `report` are the same on every rank. Counts are the share's own.
- Internal faces, which are the bulk, come in chunks on demand. All else, every count included, is at hand.

Only a mesh's fields change. A transform gives a new mesh with `dataclasses.replace`, and may wrap the chunks. It must
number new cells and points in a way that does not depend on the ranks.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from octmesh.base.arrays import Array, Bools, Bytes, Floats, Int32s, Ints, Levels, offsets_from_counts
from octmesh.base.caching import cached_property
from octmesh.base.choices import one_of
from octmesh.base.reporting import MeshReport
from octmesh.parallel.communicator import Communicator
from octmesh.parallel.index_map import IndexMap
from octmesh.parallel.threads import spans, stream_threads
from octmesh.polymesh.cell_faces import BOUNDARY, PERIODIC, WholeCells
from octmesh.polymesh.faces import FaceList
from octmesh.polymesh.incidence import Incidence
from octmesh.polymesh.measures import Measures, PeriodicSides, measures_of

PatchType: TypeAlias = Literal["wall", "patch", "periodic", "symmetry", "symmetryPlane", "empty", "sliding", "coupled"]
# What a cell zone may be besides: a region of either kind, or a part that slides against the rest.
Role: TypeAlias = Literal["fluid", "solid", "sliding"]


class Patch(NamedTuple):
    # As the user gave it. Two patches may have one name.
    name: str
    type: PatchType
    # If it is periodic or sliding, the index of the opposite patch; and if periodic, the step to that.
    partner: int = -1
    separation: tuple[float, ...] = ()
    groups: tuple[str, ...] = ()
    # If it is coupled: the region beyond, and the name of that one's patch.
    beyond: tuple[str, ...] = ()
    # The face zone that all its faces are in, if any, and whether they are flipped there.
    zone: str = ""
    is_flipped: bool = False


class FaceZone(NamedTuple):
    # Internal ones, in ascending order.
    faces: Int32s
    # Whether each face's normal points against the zone's.
    is_flipped: Bools


class RefinementLevels(NamedTuple):
    """What a solver needs to go on refining hexahedra."""

    cells: Levels
    # The coarsest level that has each point as a corner, for the ghosts too.
    points: Levels
    root_edge: float


@dataclass(frozen=True, eq=False, repr=False)
class PolyMesh:
    """Points, faces and cells for finite volumes. Under MPI, geometry and quality are collective the first time."""

    cell_map: IndexMap
    point_map: IndexMap
    points: Floats
    # For each owned cell, this rank's leaf that it is or stands on. They ascend.
    leaves: Int32s
    internal_face_count: int
    # Each gives the next internal faces. It may be called on any thread, and more than once.
    internal_chunks: Sequence[Callable[[], FaceList]]
    boundary_faces: FaceList
    # Patch p has the boundary faces from patch_offsets[p] up to patch_offsets[p + 1], which may be none.
    patches: Sequence[Patch]
    patch_offsets: Ints
    # The axis across a 2D case, or −1.
    flat_axis: int = -1
    # Owned cells, in ascending order.
    cell_zones: Mapping[str, Int32s] = field(default_factory=dict)
    face_zones: Mapping[str, FaceZone] = field(default_factory=dict)
    roles: Mapping[str, Role] = field(default_factory=dict)
    # A row for each owned cell.
    fields: MutableMapping[str, Array] = field(default_factory=dict)
    # For each owned cell, its part in a decomposed case.
    parts: Array | None = None
    levels: RefinementLevels | None = None
    report: MeshReport = field(default_factory=MeshReport)

    @staticmethod
    def from_faces(
        points: Floats,
        leaves: Int32s,
        internal: Sequence[FaceList],
        boundary: FaceList,
        patch_of_face: Array,
        patches: Sequence[Patch],
        comm: Communicator,
        **more: Any,
    ) -> "PolyMesh":
        """Make one from the owned points, and the owned cells' faces in global numbers. This is collective.

        The lists of internal faces must be in order already.
        """
        cell_map, point_map = IndexMap.of(len(leaves), comm), IndexMap.of(len(points), comm)
        boundary = boundary.take(np.lexsort((boundary.owners, patch_of_face)))
        if comm.size > 1:
            for some in (*internal, boundary):
                cell_map, point_map = cell_map.including(some.neighbours), point_map.including(some.vertices)
            *internal, boundary = (some.to_local(cell_map, point_map) for some in (*internal, boundary))
        chunks = [chunk for some in internal for chunk in chunks_of(some, 0, len(some.owners))]
        faces = sum(len(some.owners) for some in internal), chunks, boundary
        offsets = offsets_from_counts(np.bincount(patch_of_face, minlength=len(patches)))
        return PolyMesh(cell_map, point_map, point_map.with_ghosts(points), leaves, *faces, patches, offsets, **more)

    def __len__(self) -> int:
        return len(self.leaves)

    def __bool__(self) -> bool:
        """An empty share must take the same way through a program as the other ranks' do."""
        return True

    def __repr__(self) -> str:
        shared = f", {len(self):,} of them on rank {self.comm.rank}" if self.comm.size > 1 else ""
        return f"<PolyMesh of {self.global_count:,} cells{shared}>"

    @property
    def comm(self) -> Communicator:
        return self.cell_map.comm

    @property
    def global_count(self) -> int:
        return self.cell_map.global_count

    @cached_property
    def faces(self) -> FaceList:
        """All faces at once, the internal ones first. Writers stream them from `face_chunks` instead."""
        return FaceList.joined(list(self.face_chunks()))

    @property
    def owners(self) -> Int32s:
        return self.faces.owners

    @property
    def neighbours(self) -> Int32s:
        return self.faces.neighbours

    @property
    def face_centres(self) -> Floats:
        return self._measures.face_centres

    @property
    def area_vectors(self) -> Floats:
        return self._measures.area_vectors

    @property
    def cell_centres(self) -> Floats:
        return self._measures.cell_centres

    @property
    def volumes(self) -> Floats:
        return self._measures.volumes

    @property
    def cell_types(self) -> Bytes:
        return self._measures.cell_types

    @property
    def quality(self) -> dict[str, Array]:
        return self._measures.quality

    @cached_property
    def _measures(self) -> Measures:
        whole = self.whole_cells()
        bounds = whole.first_owned + self.internal_face_count + self.patch_offsets
        faces = [np.arange(start, stop) for start, stop in itertools.pairwise(bounds)]
        periodic = [
            PeriodicSides(faces[index], faces[patch.partner], np.array(patch.separation))
            for index, patch in enumerate(self.patches)
            if patch.type == "periodic" and patch.partner > index
        ]
        return measures_of(whole, periodic)

    @property
    def groups(self) -> list[str]:
        """The groups that any patch is in."""
        return list(dict.fromkeys(group for patch in self.patches for group in patch.groups))

    @property
    def patch_of_face(self) -> Int32s:
        """The patch of each boundary face."""
        return np.arange(len(self.patches), dtype=np.int32).repeat(np.diff(self.patch_offsets))

    def faces_in(self, patch: str) -> slice:
        """Return the range of `faces` that the patch of this name has."""
        names = [each.name for each in self.patches]
        index = names.index(one_of("patch", patch, names))
        return slice(*(self.internal_face_count + self.patch_offsets[index : index + 2]).tolist())

    def face_chunks(self) -> Iterator[FaceList]:
        yield from self.internal_faces()
        yield self.boundary_faces

    def internal_faces(self, *, in_global_numbers: bool = False) -> Iterator[FaceList]:
        if in_global_numbers:
            return stream_threads(lambda chunk: self.in_global_numbers(chunk()), self.internal_chunks)
        return stream_threads(lambda chunk: chunk(), self.internal_chunks)

    def face_cells(self) -> tuple[Int32s, Int32s]:
        """Return the owners and the neighbours of the internal faces, without holding their vertices."""
        owners, neighbours = np.empty((2, self.internal_face_count), np.int32)
        first = 0
        for faces in self.internal_faces():
            owners[first : first + len(faces.owners)] = faces.owners
            neighbours[first : first + len(faces.owners)] = faces.neighbours
            first += len(faces.owners)
        return owners, neighbours

    def in_global_numbers(self, faces: FaceList) -> FaceList:
        return faces.to_global(self.cell_map, self.point_map)

    def from_leaves(self, values: Array) -> Array:
        """Give each cell its leaf's row. If cells and leaves are as many, they are the same, and nothing is copied."""
        return values if len(values) == len(self) else values.take(self.leaves, axis=0)

    def whole_cells(self) -> WholeCells:
        """List all faces of each owned cell, with those that earlier ranks own. This is collective."""
        cell_map, point_map = self.cell_map, self.point_map
        lists = list(self.face_chunks())
        if self.comm.size > 1:
            lists = [self.in_global_numbers(faces) for faces in lists]
            shared = FaceList.joined([faces.take(np.flatnonzero(~cell_map.owns(faces.neighbours))) for faces in lists])
            arrived, _ = shared.routed(cell_map.owners_of(shared.neighbours), self.comm)
            cell_map, point_map = cell_map.including(arrived.owners), point_map.including(arrived.vertices)
            lists = [faces.to_local(cell_map, point_map) for faces in (arrived, *lists)]
        beyond = np.array([PERIODIC if patch.type == "periodic" else BOUNDARY for patch in self.patches], np.int32)
        lists[-1] = lists[-1]._replace(neighbours=beyond[self.patch_of_face])
        # In this order, the temporary arrays do not add up.
        cells = np.concatenate([np.stack(faces[:2], axis=1).reshape(-1) for faces in lists])
        faces_of_cell = Incidence(np.arange(0, len(cells) + 1, 2), cells).transposed(len(cell_map))
        del cells
        faces = FaceList.joined(lists)
        first_owned = len(faces.owners) - self.internal_face_count - len(self.boundary_faces.owners)
        points = point_map.with_ghosts(self.points)
        return WholeCells(faces, faces_of_cell, first_owned, cell_map, point_map, points, self.flat_axis)


def chunks_of(faces: FaceList, start: int, stop: int) -> list[Callable[[], FaceList]]:
    """Serve a range of faces that are in memory as `internal_chunks`."""
    return [functools.partial(faces.between, start + span.start, start + span.stop) for span in spans(stop - start)]

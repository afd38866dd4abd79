"""The leaves across each face of each leaf, at any balance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from octmesh.base.arrays import Array, Int32s, Ints, offsets_from_counts
from octmesh.base.memory import require_memory
from octmesh.forest.contacts import BOUNDARY, HOLE, Contacts, contacts_of, target_hierarchy
from octmesh.forest.ghost import Ghosts, with_ghosts
from octmesh.forest.view import CellView
from octmesh.parallel.threads import map_threads, spans
from octmesh.shapes.cube import cube_tables, face_tables

Result = TypeVar("Result")
_BYTES_PER_FACE = 50


@dataclass(frozen=True, eq=False, repr=False)
class Faces:
    """Face f of cell c has the entries from offsets[c × 2d + f] up to the next offset, at least one.

    Faces are −x, +x, −y, +y, −z, +z in the cell's tree. All arrays but `offsets` have a value for each entry.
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
    # Where levels differ by one: the face corner of the coarser cell at which the finer lies. Otherwise −1.
    subfaces: Array


def map_face_contacts(ghosts: Ghosts, work: Callable[[slice, Contacts], Result]) -> list[Result]:
    """`work` on threads for spans of leaves. Targets are numbered as in `Faces.neighbours`."""
    forest, (around, before) = ghosts.forest, with_ghosts(ghosts)
    targets = target_hierarchy(forest, around)

    def of_span(span: slice) -> Result:
        contacts = contacts_of(forest, targets, "face", span, complete=True)
        if before:
            found = contacts.targets
            is_own, is_early = (before <= found) & (found < before + len(forest)), (found >= 0) & (found < before)
            found += is_early * np.int32(len(forest)) - is_own * np.int32(before)
        return work(span, contacts)

    return map_threads(of_span, spans(len(forest), 2**14), report=True)


def faces_of(ghosts: Ghosts) -> Faces:
    forest = ghosts.forest
    cube, tables, count = cube_tables(forest.dimension), face_tables(forest.dimension), 2 * forest.dimension
    require_memory(len(forest) * count * _BYTES_PER_FACE, "listing face neighbours", "use more nodes")
    levels = np.concatenate([forest.leaves.levels, ghosts.levels])
    ranks = np.concatenate([CellView(forest, forest.leaves).child_ranks, ghosts.child_ranks]).astype(np.uint8)
    turned_back = np.argsort(cube.turned_child, axis=1)

    def describe(span: slice, contacts: Contacts) -> tuple[Array, ...]:
        cells, others, ways, symmetries = contacts
        faces, exists = tables.face_of_direction[ways], others >= 0
        present = np.where(exists, others, cells)
        steps, facing = levels[present] - levels[cells], tables.facing[faces, symmetries]
        on_theirs = tables.face_corner[facing, cube.turned_child[symmetries, cube.step_child[ranks[cells], ways]]]
        on_ours = tables.face_corner[faces ^ 1, turned_back[symmetries, ranks[present]]]
        subfaces = np.select([steps == -1, steps == 1], [on_theirs, on_ours], -1)
        small = (faces, facing * exists, tables.orientation[faces, symmetries] * exists, subfaces)
        own, theirs, orientations, corners = (values.astype(np.int8) for values in small)
        sizes = np.bincount((cells - span.start) * count + faces)
        return sizes, cells.copy(), own, others.copy(), theirs, orientations, steps, corners

    none = Contacts(*np.empty((4, 0), np.int32))
    pieces = map_face_contacts(ghosts, describe) or [describe(slice(0, 0), none)]
    sizes, *columns = map(np.concatenate, zip(*pieces, strict=True))
    return Faces(ghosts, offsets_from_counts(sizes), *columns)

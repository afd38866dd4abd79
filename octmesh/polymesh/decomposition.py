"""A mesh cut into *parts* for a parallel solver, each a whole mesh by itself. No part depends on the number of ranks.

A part keeps the order of its cells, points and faces, and has every patch, if need be without faces. A face between
two parts is in both, in *interfaces* that follow the patches and list their faces in the same order.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Array, Ints, offsets_from_counts
from octmesh.parallel.index_map import IndexMap
from octmesh.polymesh.boundary import NO_CELL, Boundary
from octmesh.polymesh.faces import FaceList
from octmesh.polymesh.mesh import FaceZone, Patch, PolyMesh, RefinementLevels, chunks_of

# Of memory, for each cell.
BYTES_PER_CELL = 450
INTERNAL = -1


class ProcessorBoundary(NamedTuple):
    other_part: int
    # The periodic patch that its faces come from, or INTERNAL.
    patch: int


class Part(NamedTuple):
    number: int
    # Its patches are plain, and the last stand for the interfaces.
    mesh: PolyMesh
    interfaces: list[ProcessorBoundary]
    # A row for each cell, and then one for the cell beyond each face of the interfaces.
    fields: dict[str, Array]
    # The numbers in the whole mesh. Those of faces count from 1, and are negative where a face is turned over.
    cells: Array
    points: Array
    faces: Array


class _Copies(NamedTuple):
    """What goes with each copy of a face, besides its cells and vertices."""

    parts: Array
    other_parts: Array
    patches: Array
    numbers: Array


def decomposed(mesh: PolyMesh, boundary: Boundary, part_of_cell: Array, count: int) -> Iterator[Part]:
    """Yield the parts that fall to this rank. This is collective to the end."""
    comm = mesh.comm
    rank_of_part = np.arange(count) * comm.size // count
    part_of_cell = mesh.cell_map.with_ghosts(part_of_cell.astype(np.int32))
    face_map = IndexMap.of(mesh.internal_face_count, comm)
    faces, copies = _copies(mesh, boundary, part_of_cell, face_map)
    faces, arrived = faces.routed(rank_of_part[copies.parts], comm, *copies)
    copies = _Copies(*arrived)
    faces_in = _finder(copies.parts)

    def sent(parts: Array, *rows: Array) -> Callable[[int], list[Array]]:
        _, (parts, *arrived_rows) = comm.route(rank_of_part[parts], parts, *rows)
        rows_in = _finder(parts)
        return lambda part: [column[rows_in(part)] for column in arrived_rows]

    owned = np.arange(len(mesh), dtype=np.int32)
    cells_in = sent(part_of_cell[owned], mesh.cell_map.to_global(owned))
    zoned_cells = np.concatenate([owned[:0], *mesh.cell_zones.values()])
    cell_zones = np.arange(len(mesh.cell_zones)).repeat([len(cells) for cells in mesh.cell_zones.values()])
    zoned_cells_in = sent(part_of_cell[zoned_cells], cell_zones, mesh.cell_map.to_global(zoned_cells))
    zoned_faces_in = sent(*_zoned_faces(mesh, part_of_cell, face_map))

    # Every rank takes part in each round's fetching, even if it has no part left.
    own_parts = np.flatnonzero(rank_of_part == comm.rank).tolist()
    for number in (own_parts + [count] * count)[: -(-count // comm.size)]:
        chosen = faces_in(number)
        (cells,) = cells_in(number)
        part = _part(mesh, number, cells, faces.take(chosen), _Copies(*(column[chosen] for column in copies)))
        if number < count:
            yield _with_zones(part, mesh, zoned_cells_in(number), zoned_faces_in(number))


def _finder(keys: Array) -> Callable[[int], Ints]:
    """Return a function from a key to the rows that have it, in order."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    return lambda key: order[slice(*np.searchsorted(ordered, np.array([key, key + 1], keys.dtype)))]


def _copies(mesh: PolyMesh, boundary: Boundary, part_of_cell: Array, face_map: IndexMap) -> tuple[FaceList, _Copies]:
    """Copy each face for its owner's part, and turned over for another that its neighbour is in. This is collective."""
    face_lists: list[FaceList] = []
    copy_lists = []
    first = face_map.first + 1
    for faces in mesh.internal_faces():
        parts, other_parts = part_of_cell.take(faces.owners), part_of_cell.take(faces.neighbours)
        numbers = np.arange(first, first + len(parts), dtype=np.int32)
        patches = np.full(len(parts), INTERNAL, np.int32)
        cut = np.flatnonzero(parts != other_parts)
        face_lists += map(mesh.in_global_numbers, (faces, faces.take(cut).turned_over()))
        copy_lists.append(_Copies(parts, other_parts, patches, numbers))
        copy_lists.append(_Copies(other_parts[cut], parts[cut], patches[cut], -numbers[cut]))
        first += len(parts)

    owners = boundary.faces.owners
    others = np.where(boundary.opposite_cells == NO_CELL, owners, boundary.opposite_cells)
    places = boundary.first + np.arange(len(owners))
    patches = (np.searchsorted(boundary.patch_offsets, places, "right") - 1).astype(np.int32)
    numbers = (face_map.global_count + 1 + places).astype(np.int32)
    parts, other_parts = (mesh.cell_map.fetch(part_of_cell, cells) for cells in (owners, others))
    face_lists.append(boundary.faces._replace(neighbours=others))
    copy_lists.append(_Copies(parts, other_parts, patches, numbers))
    copies = _Copies(*map(np.concatenate, zip(*copy_lists, strict=True)))
    del copy_lists  # The faces need the room.
    return FaceList.joined(face_lists), copies


def _zoned_faces(mesh: PolyMesh, part_of_cell: Array, face_map: IndexMap) -> tuple[Array, ...]:
    """Return the part, zone, global number and flip of each copy of a face that is in a zone."""
    zones = mesh.face_zones.values()
    faces = np.concatenate([np.empty(0, np.int32), *(zone.faces for zone in zones)])
    is_flipped = np.concatenate([np.empty(0, np.bool_), *(zone.is_flipped for zone in zones)])
    labels = np.arange(len(zones)).repeat([len(zone.faces) for zone in zones])
    owners, neighbours = mesh.face_cells() if zones else (faces, faces)
    parts, other_parts = part_of_cell[owners[faces]], part_of_cell[neighbours[faces]]
    cut = np.flatnonzero(parts != other_parts)
    both = np.r_[: len(faces), cut]
    return np.r_[parts, other_parts[cut]], labels[both], face_map.first + faces[both], is_flipped[both]


def _part(whole: PolyMesh, number: int, cells: Array, faces: FaceList, copies: _Copies) -> Part:
    """Make a mesh of a part's cells and faces, and fetch its points and fields. This is collective."""
    patch_count = len(whole.patches)
    is_cut = copies.other_parts != number
    # Two parts must list the interfaces between them in one order, so both go by the patch on the lower one's side.
    partners = np.array([patch.partner for patch in whole.patches] + [INTERNAL])
    lower_patches = np.where(copies.other_parts > number, copies.patches, partners[copies.patches])[is_cut]
    # As decomposePar has them, the first patch of each pair comes before the second of any.
    places = np.where(partners[lower_patches] < lower_patches, patch_count + lower_patches, lower_patches)
    keys = copies.other_parts[is_cut].astype(np.int64) * (2 * patch_count + 1) + places + 1
    _, firsts, interface_of_face = np.unique(keys, return_index=True, return_inverse=True)
    ends = copies.other_parts[is_cut][firsts].tolist(), copies.patches[is_cut][firsts].tolist()
    interfaces = list(map(ProcessorBoundary, *ends))
    patch_of_face = copies.patches.copy()
    patch_of_face[is_cut] = patch_count + interface_of_face
    order = np.lexsort((np.abs(copies.numbers), patch_of_face))
    faces = faces.take(order)
    internal_count, *counts = np.bincount(patch_of_face + 1, minlength=1 + patch_count + len(interfaces)).tolist()

    points = np.unique(faces.vertices)
    local_faces = FaceList(
        owners=np.searchsorted(cells, faces.owners).astype(np.int32),
        neighbours=np.searchsorted(cells, faces.neighbours[:internal_count]).astype(np.int32),
        offsets=faces.offsets,
        vertices=np.searchsorted(points, faces.vertices).astype(np.int32),
    )
    patches = [Patch(one.name, "patch", zone=one.zone, is_flipped=one.is_flipped) for one in whole.patches]
    levels = None
    if whole.levels:
        cell_levels = whole.cell_map.fetch(whole.levels.cells, cells)
        levels = RefinementLevels(
            cell_levels, whole.point_map.fetch(whole.levels.points, points), whole.levels.root_edge
        )
    mesh = PolyMesh(
        cell_map=IndexMap.of(len(cells)),
        point_map=IndexMap.of(len(points)),
        points=whole.point_map.fetch(whole.points, points),
        leaves=np.arange(len(cells), dtype=np.int32),
        internal_face_count=internal_count,
        internal_chunks=chunks_of(local_faces, 0, internal_count),
        boundary_faces=local_faces.between(internal_count, len(order)),
        patches=patches + [Patch("interface", "patch")] * len(interfaces),
        patch_offsets=offsets_from_counts(counts),
        levels=levels,
    )
    sources = np.r_[cells, faces.neighbours[is_cut[order]]]
    part_fields = {name: whole.cell_map.fetch(values, sources) for name, values in whole.fields.items()}
    return Part(number, mesh, interfaces, part_fields, cells, points, copies.numbers[order])


def _with_zones(part: Part, whole: PolyMesh, zoned_cells: list[Array], zoned_faces: list[Array]) -> Part:
    """A part has every zone, if need be without members."""
    labels, cells = zoned_cells
    members = _finder(labels)
    cells = np.searchsorted(part.cells, cells).astype(np.int32)
    cell_zones = {name: cells[members(label)] for label, name in enumerate(whole.cell_zones)}

    labels, numbers, is_flipped = zoned_faces
    by_number = np.argsort(np.abs(part.faces)) if len(numbers) else numbers
    faces = by_number[np.searchsorted(np.abs(part.faces[by_number]), numbers + 1)].astype(np.int32)
    order = np.argsort(faces)
    faces = faces[order]
    is_flipped = is_flipped[order] ^ (part.faces[faces] < 0)
    members = _finder(labels[order])
    face_zones = {
        name: FaceZone(faces[members(label)], is_flipped[members(label)]) for label, name in enumerate(whole.face_zones)
    }
    return part._replace(mesh=dataclasses.replace(part.mesh, cell_zones=cell_zones, face_zones=face_zones))

"""A `PolyMesh` as the files of OpenFOAM's folder `polyMesh`. All ranks write their shares into the same files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from octmesh.base.arrays import Array, Ints
from octmesh.base.errors import TooLargeError
from octmesh.io.exports import foam_files
from octmesh.io.exports.foam_files import BOOL, LABEL, MOST_LABELS, SCALAR, List, opened, write_labels, write_list
from octmesh.io.files.shared import share_of_rows
from octmesh.parallel.communicator import Communicator
from octmesh.polymesh.boundary import Boundary
from octmesh.polymesh.faces import FaceList
from octmesh.polymesh.mesh import PolyMesh
from octmesh.polymesh.spelling import foam_words

# By name, each patch's entries in the file `boundary`, without its range of faces.
FoamPatches: TypeAlias = dict[str, dict[str, Any]]


def foam_patches(mesh: PolyMesh) -> FoamPatches:
    """The patches' names must be different words."""
    groups = dict(zip(mesh.groups, foam_words(mesh.groups), strict=True))
    patches: FoamPatches = {}
    for patch in mesh.patches:
        settings = patches[patch.name] = {"type": patch.type}
        if patch.groups:
            settings["inGroups"] = f"{len(patch.groups)}({' '.join(groups[group] for group in patch.groups)})"
        if patch.type == "periodic":
            settings["type"] = "cyclic"
            settings["neighbourPatch"] = mesh.patches[patch.partner].name
            settings["transform"] = "translational"
            settings["separationVector"] = f"({' '.join(map(repr, patch.separation))})"
            # The other fork reads this one first, and means the way from the partner to the patch.
            settings["separation"] = f"({' '.join(repr(0.0 - length) for length in patch.separation)})"
        if patch.type == "sliding":
            settings |= {"type": "cyclicAMI", "neighbourPatch": mesh.patches[patch.partner].name}
            settings["transform"] = "noOrdering"
        if patch.type == "coupled":
            settings |= {"type": "mappedWall", "sampleMode": "nearestPatchFace"}
            settings["sampleRegion"], settings["samplePatch"] = patch.beyond
    return patches


def write_mesh_folder(folder: Path, mesh: PolyMesh, boundary: Boundary, patches: FoamPatches) -> None:
    """Write the points, faces, patches, zones and levels. This is collective."""
    comm = mesh.comm
    point_count = mesh.point_map.owned_count
    folder.mkdir(parents=True, exist_ok=True)
    with opened(folder / "points", "vectorField", comm) as file:
        write_list(file, SCALAR, point_count, [mesh.points[:point_count]], width=3)
    first_face, internal_count = share_of_rows(mesh.internal_face_count, comm)
    _write_faces(folder, mesh, boundary, first_face, internal_count)
    _write_boundary(folder / "boundary", patches, (internal_count + boundary.patch_offsets).tolist(), comm)
    if mesh.cell_zones:
        cell_lists = {name: {"cellLabels": mesh.cell_map.to_global(cells)} for name, cells in mesh.cell_zones.items()}
        _write_zones(folder / "cellZones", "cellZone", cell_lists, comm)
    if face_lists := _face_zones(mesh, first_face, internal_count + boundary.patch_offsets):
        _write_zones(folder / "faceZones", "faceZone", face_lists, comm)
    if mesh.levels:
        write_labels(folder / "cellLevel", mesh.levels.cells, comm)
        write_labels(folder / "pointLevel", mesh.levels.points[:point_count], comm)
        edge = {"dimensions": "[0 1 0 0 0 0 0]", "value": repr(mesh.levels.root_edge)}
        foam_files.write_dictionary(folder / "level0Edge", edge, comm, "uniformDimensionedScalarField")


def _face_zones(mesh: PolyMesh, first_face: int, starts: Ints) -> dict[str, dict[str, Array]]:
    """List this rank's members of each. The last rank has those of whole patches, which begin at `starts`."""
    zones = {name: [(first_face + zone.faces, zone.is_flipped)] for name, zone in mesh.face_zones.items()}
    is_last = mesh.comm.rank + 1 == mesh.comm.size
    for patch, start, stop in zip(mesh.patches, starts, starts[1:], strict=False):
        if patch.zone:
            faces = np.arange(start, stop if is_last else start)
            zones.setdefault(patch.zone, []).append((faces, np.full(len(faces), patch.is_flipped)))
    keys = "faceLabels", "flipMap"
    return {
        name: dict(zip(keys, map(np.concatenate, zip(*parts, strict=True)), strict=True))
        for name, parts in zones.items()
    }


def _write_faces(folder: Path, mesh: PolyMesh, boundary: Boundary, first_face: int, internal_count: int) -> None:
    comm = mesh.comm
    face_count = internal_count + int(boundary.patch_offsets[-1])
    # Only later ranks need to know how many vertices a rank's faces have, so a serial export finds them once.
    counted = mesh.internal_faces() if comm.rank + 1 < comm.size else ()
    first_vertex, _ = share_of_rows(sum(len(faces.vertices) for faces in counted), comm)
    with (
        opened(folder / "owner", "labelList", comm) as owner_file,
        opened(folder / "neighbour", "labelList", comm) as neighbour_file,
        opened(folder / "faces", "faceCompactList", comm) as face_file,
    ):
        owners = List(owner_file, LABEL).closed(face_count)
        neighbours = List(neighbour_file, LABEL).closed(internal_count)
        offsets = List(face_file, LABEL).closed(face_count + 1)
        vertices = List(face_file, LABEL)
        if comm.rank == 0:
            offsets.at(0).write(np.zeros(1))

        def write(faces: FaceList, face: int, vertex: int) -> None:
            if vertex + len(faces.vertices) > MOST_LABELS:
                raise TooLargeError("OpenFOAM's 32-bit labels cannot list this mesh's faces; build a coarser mesh")
            owners.at(face).write(faces.owners)
            neighbours.at(face).write(faces.neighbours)
            offsets.at(face + 1).write(faces.offsets[1:] + vertex)
            vertices.at(vertex).write(faces.vertices)

        for faces in mesh.internal_faces(in_global_numbers=True):
            write(faces, first_face, first_vertex)
            first_face += len(faces.owners)
            first_vertex += len(faces.vertices)
        internal_vertices = comm.allgather(first_vertex)[-1]
        before, boundary_vertices = share_of_rows(len(boundary.faces.vertices), comm)
        write(boundary.faces, internal_count + boundary.first, internal_vertices + before)
        vertices.closed(internal_vertices + boundary_vertices)


def _write_boundary(path: Path, patches: FoamPatches, starts: Sequence[int], comm: Communicator) -> None:
    ranges = {
        name: settings | {"nFaces": starts[index + 1] - starts[index], "startFace": starts[index]}
        for index, (name, settings) in enumerate(patches.items())
    }
    with opened(path, "polyBoundaryMesh", comm, is_binary=False) as file:
        file.append(f"{len(ranges)}\n(\n{foam_files.entries(ranges, '    ')})\n".encode())
    foam_files.seal_shared(path, comm)


def _write_zones(path: Path, zone_type: str, zones: Mapping[str, Mapping[str, Array]], comm: Communicator) -> None:
    # The forks and their versions expect different classes, and all take this one in place of any.
    with opened(path, "dictionary", comm) as file:
        file.append(f"{len(zones)}\n(\n".encode())
        for name, lists in zip(foam_words(zones), zones.values(), strict=True):
            file.append(f"{name}\n{{\ntype {zone_type};\n".encode())
            for key, values in lists.items():
                item, dtype = ("bool", BOOL) if values.dtype == np.bool_ else ("label", LABEL)
                file.append(f"{key} List<{item}>\n".encode())
                write_list(file, dtype, len(values), [values])
                file.append(b";\n")
            file.append(b"}\n")
        file.append(b")\n")

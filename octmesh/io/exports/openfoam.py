"""An OpenFOAM case: the polyMesh, the fields at time 0, and the least that `system` needs.

In an existing case, only what an earlier export wrote is replaced.
"""

import dataclasses
import functools
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Array
from octmesh.base.errors import UsageError
from octmesh.base.system.memory import require_memory
from octmesh.base.wording import some_text
from octmesh.io.exports import foam_processors, foam_system
from octmesh.io.exports.common import Exported, exported_cells, parts_of
from octmesh.io.exports.foam_fields import UsersText, field_name, outdated_texts, users_text, write_field
from octmesh.io.exports.foam_files import write_dictionary, write_labels
from octmesh.io.exports.foam_leftovers import leftovers
from octmesh.io.exports.foam_mesh import foam_patches, write_mesh_folder
from octmesh.io.exports.foam_ownership import MESH, old_mesh_files, settled
from octmesh.io.files.publish import require_disk, updating_folder, writing
from octmesh.io.files.shared import published
from octmesh.polymesh import decomposition
from octmesh.polymesh.boundary import listed_boundary
from octmesh.polymesh.cutting import region_meshes
from octmesh.polymesh.mesh import PolyMesh
from octmesh.polymesh.spelling import Spelling, foam_words

SPELLING = Spelling(foam_words, "OpenFOAM needs plain and different names that it does not reserve")
_LEAST_FILE_BYTES_PER_CELL = 100


class _Export(NamedTuple):
    """What all the regions of one export share."""

    # The user's case, and the folder in which its new files are staged.
    case: Path
    staged: Path
    part_count: int
    is_decomposed: bool
    # The files that keep the user's text, and those of them that get no new values.
    extended: list[Path]
    restored: list[Path]


def write_polymesh(mesh: PolyMesh, path: Path, *, decomposed: bool = False, split_regions: bool = False) -> Exported:
    """Write a case, or update one. This is collective."""
    comm = mesh.comm
    parts = mesh.parts if decomposed else parts_of(mesh.fields, comm)
    if decomposed and parts is None:
        raise UsageError(
            "<<decomposed>> writes a folder for each part, and this mesh has no parts; build it with <<parts>>, "
            "divide it with octmesh partition, or export it under mpiexec"
        )
    if split_regions and not {"fluid", "solid"} & set(mesh.roles.values()):
        raise UsageError(
            "<<split_regions>> needs a mesh with regions; build it with <<fields region>>, and in a vessel with "
            "<<wall fitted>> too"
        )
    in_regions = (len(mesh.cell_zones[name]) for name, role in mesh.roles.items() if role in ("fluid", "solid"))
    if split_regions and comm.total(sum(in_regions)) < mesh.global_count:
        raise UsageError(
            "some cells are in no region, since zones were left out or made disjoint; "
            "leave out <<split_regions>>, and run splitMeshRegions -cellZones"
        )
    part_count = 0 if parts is None else max(comm.allgather(int(parts.max(initial=0)))) + 1
    given_names = list(mesh.fields)
    fields = {field_name(name, mesh.fields): values for name, values in mesh.fields.items()}
    mesh = dataclasses.replace(mesh, fields=fields, parts=parts)
    # An existing case may be on another disk than the folder above it.
    destination = path / "constant" if path.is_dir() else path
    copies = 2 if decomposed else 1
    require_disk(destination, copies * mesh.global_count * _LEAST_FILE_BYTES_PER_CELL, "free some space")

    extended: list[Path] = []
    stage = functools.partial(updating_folder, path, functools.partial(settled, path, extended=extended))
    with published(stage, comm) as (staged, files), writing(path):
        export = _Export(path, staged, part_count, decomposed, extended, [])
        roles, patch_faces = {}, Counter[str]()
        for region, share in region_meshes(_with_plain_zones(mesh)) if split_regions else [("", mesh)]:
            _write_region(export, region, share)
            roles[region] = share.roles.get(region, "fluid")
            patch_faces.update(exported_cells(share, [], ()).patch_faces)
        dictionaries = foam_system.for_regions(roles) if split_regions else foam_system.for_one_mesh()
        for name, settings in dictionaries.items():
            (staged / name).parent.mkdir(exist_ok=True)
            write_dictionary(staged / name, settings, comm)
        if part_count and split_regions:  # A solver counts its processors before it knows of regions.
            write_dictionary(staged / "system/decomposeParDict", _by_hand(part_count), comm)
        (staged / "case.foam").touch()  # ParaView opens a case by such a file.
    files = comm.broadcast(files)

    for names in (mesh.groups, mesh.cell_zones, mesh.face_zones):
        SPELLING.announced(names)
    SPELLING._replace(rule="OpenFOAM reserves some names of fields").warn_of(given_names, fields)
    # What the user's own text lists is as it was, and may not fit.
    _warn_of_leftovers(export, mesh, {*files} - {path / name for name in export.restored})
    return exported_cells(mesh, files, fields)._replace(patch_faces=dict(patch_faces))


def _with_plain_zones(mesh: PolyMesh) -> PolyMesh:
    """Spell the cell zones, since regions give their names to folders and patches."""
    names = dict(zip(mesh.cell_zones, foam_words(mesh.cell_zones), strict=True))
    zones = {names[name]: cells for name, cells in mesh.cell_zones.items()}
    return dataclasses.replace(mesh, cell_zones=zones, roles={names[name]: role for name, role in mesh.roles.items()})


def _write_region(export: _Export, region: str, mesh: PolyMesh) -> None:
    """Write a mesh with its fields. The only one of a case has the region "". This is collective."""
    comm, case, staged, start = mesh.comm, export.case, export.staged, Path("0", region)
    users = comm.broadcast({} if comm.rank else _users_texts(case, start, mesh.fields, export.is_decomposed))
    restored = comm.broadcast({} if comm.rank else outdated_texts(case / start, mesh.fields, mesh.global_count))
    export.extended.extend(start / name for name in (*users, *restored))
    export.restored.extend(start / name for name in restored)
    boundary, patches = listed_boundary(mesh), foam_patches(mesh)
    write_mesh_folder(staged / "constant" / region / "polyMesh", mesh, boundary, patches)
    for folder in (staged / "system" / region, staged / start):
        folder.mkdir(parents=True, exist_ok=True)
    for name, values in mesh.fields.items():
        write_field(staged / start / name, mesh, values, patches, {}, users.get(name))
    for name in () if comm.rank else restored:
        (staged / start / name).write_bytes(restored[name])
    if mesh.parts is None:
        return
    write_labels(staged / "constant" / region / "cellDecomposition", mesh.parts, comm)
    write_dictionary(staged / "system" / region / "decomposeParDict", _by_hand(export.part_count), comm)
    if export.is_decomposed:
        require_memory(len(mesh) * decomposition.BYTES_PER_CELL, "decomposing", "use more nodes")
        uniform_fields = foam_processors.uniform_fields(case, start, mesh.fields, restored)
        for part in decomposition.decomposed(mesh, boundary, mesh.parts, export.part_count):
            foam_processors.write_processor(staged, region, part, patches, uniform_fields, users)


def require_replaceable(case: Path) -> None:
    with writing(case):
        old_mesh_files(case, MESH)


def _users_texts(case: Path, start: Path, fields: Mapping[str, Array], is_decomposed: bool) -> dict[str, UsersText]:
    texts = {
        name: users_text(case, start / name, values, is_decomposed=is_decomposed) for name, values in fields.items()
    }
    return {name: text for name, text in texts.items() if text}


def _by_hand(part_count: int) -> dict[str, Any]:
    return {"numberOfSubdomains": part_count, "method": "manual", "manualCoeffs": {"dataFile": '"cellDecomposition"'}}


def _warn_of_leftovers(export: _Export, mesh: PolyMesh, written: set[Path]) -> None:
    comm, processor_cells = mesh.comm, []
    faces = int(comm.total(mesh.internal_face_count))
    counts = {"vol": mesh.global_count, "surface": faces, "point": mesh.point_map.global_count}
    if export.is_decomposed and mesh.parts is not None:
        processor_cells = comm.total(np.bincount(mesh.parts.astype(np.int64), minlength=export.part_count)).tolist()
    stale = None if comm.rank else leftovers(export.case, counts, export.part_count, processor_cells, written)
    if stale := comm.broadcast(stale):
        progress.warn(f"the case still has {some_text(stale)}, which may be for another mesh; if so, remove that")

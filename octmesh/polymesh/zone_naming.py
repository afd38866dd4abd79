"""The names that the user gives to zones, and zones made disjoint. A name stands for a cell zone and a face zone."""

import dataclasses
import fnmatch
import glob
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from octmesh.base.arrays import Bools, Int32s
from octmesh.base.choices import one_of
from octmesh.parallel.communicator import Communicator
from octmesh.polymesh.mesh import FaceZone, PolyMesh

NO_ZONE = "none"


def with_zone_names(mesh: PolyMesh, pairs: Sequence[tuple[str, str]]) -> PolyMesh:
    """Apply pairs (pattern, name). Zones that get one name become one, and a minus sign flips a face zone."""
    new_names = _new_names({*mesh.cell_zones, *mesh.face_zones}, pairs)
    cell_zones: dict[str, Int32s] = {}
    for old, cells in mesh.cell_zones.items():
        name = new_names[old].removeprefix("-")
        cell_zones[name] = np.union1d(cell_zones[name], cells) if name in cell_zones else cells
    face_zones: dict[str, FaceZone] = {}
    for old, (faces, is_flipped) in mesh.face_zones.items():
        name = new_names[old].removeprefix("-")
        earlier = face_zones.get(name, FaceZone(faces[:0], is_flipped[:0]))
        faces, firsts = np.unique(np.r_[earlier.faces, faces], return_index=True)
        face_zones[name] = FaceZone(faces, np.r_[earlier.is_flipped, is_flipped ^ (name != new_names[old])][firsts])
    cell_zones.pop(NO_ZONE, None)
    face_zones.pop(NO_ZONE, None)
    roles = {new_names[old].removeprefix("-"): role for old, role in mesh.roles.items()}
    roles.pop(NO_ZONE, None)
    return dataclasses.replace(mesh, cell_zones=cell_zones, face_zones=face_zones, roles=roles)


def with_disjoint_zones(mesh: PolyMesh) -> PolyMesh:
    """Leave each cell and each face in one zone. This is collective.

    A zone that lies within another wins over that, and any zone over a region. Otherwise the earlier one wins.
    """
    regions = [name for name, role in mesh.roles.items() if role in ("fluid", "solid")]
    has_cell = _won(mesh.cell_zones, regions, len(mesh), mesh.comm)
    members = {name: zone.faces for name, zone in mesh.face_zones.items()}
    has_face = _won(members, (), mesh.internal_face_count, mesh.comm)
    return dataclasses.replace(
        mesh,
        cell_zones={name: cells[has_cell[name]] for name, cells in mesh.cell_zones.items()},
        face_zones={
            name: FaceZone._make(rows[has_face[name]] for rows in zone) for name, zone in mesh.face_zones.items()
        },
    )


def _new_names(names: Collection[str], pairs: Sequence[tuple[str, str]]) -> dict[str, str]:
    """Give each zone the name of the last pattern that matches it. Its own name counts above all patterns."""
    new_names = {name: name for name in names}
    for pattern, new_name in sorted(pairs, key=lambda pair: pair[0] in names):
        if pattern in names or pattern == glob.escape(pattern):
            new_names[one_of("zone", pattern, sorted(names))] = new_name
        else:
            new_names |= {name: new_name for name in names if fnmatch.fnmatchcase(name, pattern)}
    return new_names


def _won(zones: Mapping[str, Int32s], last: Collection[str], count: int, comm: Communicator) -> dict[str, Bools]:
    """Tell which of its members each zone keeps, out of `count` cells or faces. This is collective."""
    depths = np.zeros(len(zones), np.int64)
    for members in zones.values():
        is_member = np.zeros(count, np.bool_)
        is_member[members] = True
        depths += comm.total(np.array([np.count_nonzero(~is_member[other]) for other in zones.values()])) == 0
    depth_of = dict(zip(zones, depths.tolist(), strict=True))
    is_taken, is_kept = np.zeros(count, np.bool_), {}
    for name in sorted(zones, key=lambda name: (name in last, -depth_of[name])):
        is_kept[name] = ~is_taken[zones[name]]
        is_taken[zones[name]] = True
    return is_kept

"""The surface in a mesh file: its triangles and patches, and the sources that they came from."""

import json
from collections.abc import Sequence
from typing import get_args

import h5py
import numpy as np

from octmesh.base.choices import one_of, whole_number
from octmesh.io.native.datasets import array_of, member_of, require, texts_of
from octmesh.io.native.mesh_versions import sources_in_version_1
from octmesh.io.native.slabs import fixed_text, store
from octmesh.surface.placement import Placement
from octmesh.surface.surface import Role, Source, Surface

_DETAILS = ("name", "role", "original", "is_sheet")


def write_surface(group: h5py.Group, surface: Surface) -> None:
    sources = surface.sources
    details = [
        json.dumps({key: getattr(source, key) for key in _DETAILS} | source.placement._asdict()) for source in sources
    ]
    group.attrs["bounds"] = surface.bounds
    store(
        group,
        triangles=surface.triangles,
        patch_ids=surface.patch_ids,
        patch_names=fixed_text(list(surface.patch_names)),
        source_triangles=np.array([source.size for source in sources], np.int64),
        source_names=fixed_text([source.file for source in sources]),
        source_details=fixed_text(details),
    )
    as_read = {str(number): source.as_read for number, source in enumerate(sources) if source.as_read is not None}
    store(group.create_group("as_read"), **as_read)


def write_zones(file: h5py.File, zones: Sequence[Surface]) -> None:
    for number, zone in enumerate(zones):
        write_surface(file.create_group(f"zones/{number}"), zone)


def read_zones(file: h5py.File) -> tuple[Surface, ...]:
    if file.get("zones", getlink=True) is None:
        return ()
    group = member_of(file, "zones")
    return tuple(read_surface_group(member_of(group, str(number))) for number in range(len(group)))


def read_surface_group(group: h5py.Group) -> Surface:
    triangles = array_of(group, "triangles", np.float64, (None, 3, 3))
    ids = array_of(group, "patch_ids", np.int32, (len(triangles),))
    names = texts_of(group, "patch_names")
    files = texts_of(group, "source_names")
    sizes = array_of(group, "source_triangles", np.int64, (len(files),)).tolist()
    require(len(triangles) and np.isfinite(triangles).all(), "the surface is empty or not finite")
    require(ids.min() >= 0 and ids.max() < len(names), "a triangle's patch has no name")
    require(min(sizes) >= 0 and sum(sizes) == len(triangles), "the sources do not add up to the triangles")
    if "source_details" not in group:
        return Surface(triangles, ids, names, sources_in_version_1(files, sizes))
    rows = zip(files, sizes, texts_of(group, "source_details"), strict=True)
    return Surface(triangles, ids, names, tuple(_source(group, number, *row) for number, row in enumerate(rows)))


def _source(group: h5py.Group, number: int, file: str, size: int, text: str) -> Source:
    details = json.loads(text)
    one_of("role", details["role"], get_args(Role))
    placement = Placement.checked({key: details[key] for key in Placement._fields if details.get(key)})
    as_read = None
    if str(number) in (unplaced := member_of(group, "as_read")):
        as_read = array_of(unplaced, str(number), np.float64, (size, 3, 3))
        require(np.isfinite(as_read).all(), "a source is not finite")
    original = whole_number("a source's original", details["original"], -1, number - 1)
    is_sheet = bool(details.get("is_sheet"))  # Version 2 had none.
    return Source(file, size, str(details["name"]), details["role"], original, placement, as_read, is_sheet)

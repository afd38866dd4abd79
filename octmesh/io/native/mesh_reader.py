"""Reading a mesh file, which is never trusted.

Types, shapes, offsets and level ranges are verified here, so that no kernel can be led outside an array. Whether
the cells tile the domain is left to `forest.validity`. Data is only ever read from the file itself, and
for a part from its folder's surface file.
"""

import bisect
import contextlib
import json
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast, get_args

import h5py
import numpy as np

from octmesh.base.arrays import Array, Ints
from octmesh.base.choices import BALANCES, checked_block, one_of, whole_number
from octmesh.base.errors import OctmeshError, UsageError, reason
from octmesh.base.limits import MAX_LEVEL
from octmesh.base.reporting import MeshReport
from octmesh.base.system import forks
from octmesh.coarse.mesh import CoarseMesh
from octmesh.forest.fields.tables import Table, checked_table
from octmesh.forest.forest import Forest
from octmesh.io.native import xdmf
from octmesh.io.native.coarse_reader import read_coarse
from octmesh.io.native.datasets import array_of, member_of, plain_dataset, require, rows_in, rows_of, text_of
from octmesh.io.native.fitted_group import fitted_fields, read_fitted, read_fitted_report
from octmesh.io.native.mesh_file import (
    ATTRIBUTES,
    BUILT,
    BUILT_TABLES,
    FORMAT_NAME,
    FORMAT_VERSION,
    GROUPS,
    RULE,
    SHARED_SURFACE,
    SUFFIXES,
    SURFACE_FILE,
    XDMF_SUFFIXES,
    mesh_path,
)
from octmesh.io.native.mesh_versions import built_in_version_1
from octmesh.io.native.slabs import SUM, bit_sum
from octmesh.io.native.surface_group import read_surface_group, read_zones
from octmesh.keys.cells import Leaves
from octmesh.keys.layout import word_count
from octmesh.mesh_data import MeshData, Scope
from octmesh.parallel.communicator import SERIAL, Communicator
from octmesh.parallel.markers import share_of
from octmesh.surface.surface import Surface

_SUMMED_BYTES = 2**22


class Header(NamedTuple):
    """What a file says of its mesh, read without touching the cells."""

    path: Path
    format_version: int
    coarse: CoarseMesh
    balance: str
    block: tuple[int, ...]
    options: dict[str, Any]
    cells_per_level: list[int]
    checksum: str
    fields: list[str]
    tables: list[str]
    has_explicit_cells: bool
    fitted_report: MeshReport | None
    fitted_fields: list[str]
    # Of a part whose surface is in its folder.
    shared_surface: str


def is_octree(source: object) -> bool:
    """Whether a path stands for a mesh file of ours, sound or not, rather than for another program's."""
    if not isinstance(source, str | os.PathLike):
        return False
    if Path(source).suffix.lower() not in XDMF_SUFFIXES:
        return _resolved(source).suffix.lower() in ("", *SUFFIXES)
    with contextlib.suppress(OSError), _opened_to_read(_resolved(source)) as file:
        return "format_version" in file.attrs
    return False


def read_header(path: str | os.PathLike[str]) -> tuple[Header, Surface | None]:
    with _opened(path) as file:
        return _header(file, _resolved(path), None), _surfaces(file, _resolved(path))[0]


def read_mesh(
    path: str | os.PathLike[str], comm: Communicator, *, with_surface: bool = True
) -> tuple[Header, MeshData]:
    """Read an equal share of the cells on each rank. This is collective."""
    with _opened(path) as file:
        header = _header(file, _resolved(path), comm)
        surface, zones = _surfaces(file, header.path) if with_surface else (None, ())
        coarse = header.coarse
        leaves, places, count = _leaves(member_of(file, "forest"), coarse, comm)
        holes, hole_places, _ = _leaves(member_of(file, "holes"), coarse, comm)
        require(leaves.keys.shape[1] == holes.keys.shape[1], "holes and cells have keys of different widths")
        group = member_of(file, "fields")
        fields = {name: _field(group, name, count, comm) for name in header.fields}
        built = _built(file)
        rules = {name: text_of(group[name].attrs[RULE]) for name in header.fields if RULE in group[name].attrs}
        tables = {name: _table(member_of(member_of(file, "tables"), name), count, comm) for name in header.tables}
        fitted = read_fitted(file, count, coarse, surface, comm)
    if not coarse.has_corner_links and header.balance in ("edge", "corner"):
        raise OctmeshError(f"{header.path} is damaged: it claims a balance that its trees cannot have; restore it")
    forest = Forest.from_leaves(coarse, leaves, holes, comm, (places, hole_places))
    data = MeshData(forest, surface, header.balance, header.block, header.options, fields, tables, fitted, built, zones)
    data.field_rules.update(rules)
    return header, data


def users_data(path: Path, known_fields: Collection[str], known_tables: Collection[str]) -> list[str]:
    """Name the fields, tables, groups and attributes in a mesh file that no build made, except the known ones."""
    with _opened(path) as file:
        known_fields = [*_built(file), *known_fields]
        names = [f"field {name}" for name in (*file["fields"], *fitted_fields(file)) if name not in known_fields]
        names += [f"table {name}" for name in file.get("tables", ()) if name not in (*BUILT_TABLES, *known_tables)]
        names += [f"attribute {name}" for name in file.attrs if name not in ATTRIBUTES]
        return names + [f"/{name}" for name in file if name not in GROUPS]


def data_fault(path: str | os.PathLike[str], comm: Communicator, skipped: Collection[str] = ()) -> str | None:
    """Collective. The first dataset whose bits do not have the sum that it records, outside the `skipped` groups."""
    with _opened(path) as file:
        return _data_fault(file, comm, skipped)


def _data_fault(file: h5py.File, comm: Communicator, skipped: Collection[str]) -> str | None:
    names: list[str] = []
    file.visit(names.append)  # This follows no link but hard ones.
    recorded = {}
    sums = []
    for name in (name for name in names if name.split("/")[0] not in skipped):
        if isinstance(member := file[name], h5py.Dataset) and (expected := member.attrs.get(SUM)) is not None:
            sums.append(_sum_of_share(plain_dataset(member), comm))
            recorded[name] = int(expected)
    for (name, expected), actual in zip(recorded.items(), comm.total(sums) % 2**32, strict=True):
        if actual != expected:
            return f"/{name} has changed since it was saved (if on purpose, delete its attribute {SUM})"
    return None


def _sum_of_share(dataset: h5py.Dataset, comm: Communicator) -> int:
    """The bit sum of this rank's rows of a dataset, read a few megabytes at a time."""
    share = share_of(len(dataset), comm)
    step = _SUMMED_BYTES * len(dataset) // max(dataset.nbytes, 1) + 1
    spans = (slice(start, min(start + step, share.stop)) for start in range(share.start, share.stop, step))
    return sum(bit_sum(rows_in(dataset, span)) for span in spans) % 2**32


def _resolved(given: str | os.PathLike[str]) -> Path:
    """The file that `save` would write under this name, or that an XDMF file of this name reads."""
    written = mesh_path(given)
    path = Path(given)
    if path.suffix.lower() in XDMF_SUFFIXES:
        return path.parent / Path(xdmf.source_of(path) or written).name
    return written if os.path.isfile(written) and not os.path.isfile(path) else path  # noqa: PTH113 (never raises)


@contextlib.contextmanager
def _opened_to_read(path: Path) -> Iterator[h5py.File]:
    """Python does the reading, so HDF5 takes no lock, and does not mind how the caller may have the same file open."""
    with forks.postponed(), path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield file


@contextlib.contextmanager
def _opened(given: str | os.PathLike[str]) -> Iterator[h5py.File]:
    path = _resolved(given)
    try:
        path.open("rb").close()
    except OSError as error:
        cure = "name a mesh file in it" if isinstance(error, IsADirectoryError) else "check the path"
        raise OctmeshError(f"cannot read {path}: {reason(error)}; {cure}") from None
    foreign = OctmeshError(f"{path} is not an octmesh file; give an .h5 file that `octmesh build` wrote")
    try:
        if not h5py.is_hdf5(path):
            raise foreign
        with _opened_to_read(path) as file:
            if "format" not in file.attrs or text_of(file.attrs["format"]) != FORMAT_NAME:
                raise foreign
            if (version := whole_number("format_version", file.attrs["format_version"], 1, 2**31)) > FORMAT_VERSION:
                raise OctmeshError(
                    f"{path} has format version {version}, and this octmesh reads up to {FORMAT_VERSION}; "
                    "upgrade octmesh"
                )
            yield file
    # h5py turns HDF5's complaints into any of these, and a wrong value in a sound file gives UsageError.
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, UsageError) as error:
        cause = " ".join(str(error.args[-1] if error.args else error).split())
        raise OctmeshError(f"{path} is damaged: {cause}; restore it or build it again") from None


def _header(file: h5py.File, path: Path, comm: Communicator | None) -> Header:
    forest = member_of(file, "forest")
    coarse = read_coarse(member_of(file, "coarse"), text_of(forest.attrs["curve"]), comm)
    options = json.loads(text_of(file.attrs["options"]))
    require(isinstance(options, dict), "the options are not a JSON object")
    cells_per_level = array_of(forest, "cells_per_level", np.int64, (None,))
    require(1 <= len(cells_per_level) <= MAX_LEVEL + 1, "the list of cells by level has an impossible length")
    return Header(
        path=path,
        format_version=int(file.attrs["format_version"]),
        coarse=coarse,
        balance=one_of("balance", text_of(forest.attrs["balance"]), BALANCES),
        block=checked_block(np.asarray(file.attrs["block"]).tolist()),
        options=options,
        cells_per_level=cells_per_level.tolist(),
        checksum=text_of(forest.attrs["checksum"]),
        fields=list(member_of(file, "fields")),
        tables=list(member_of(file, "tables")),
        has_explicit_cells="explicit" in file,
        fitted_report=read_fitted_report(file),
        fitted_fields=list(fitted_fields(file)),
        shared_surface=text_of(file.attrs.get(SHARED_SURFACE, "")),
    )


def _leaves(group: h5py.Group, coarse: CoarseMesh, comm: Communicator) -> tuple[Leaves, Ints, int]:
    """This rank's share, the places of its trees, and the count of all. Of the trees' offsets it reads only its own."""
    count = len(member_of(group, "levels", h5py.Dataset))
    share = share_of(count, comm)
    trees = coarse.global_tree_count
    stored = member_of(group, "tree_offsets", h5py.Dataset)
    array_of(group, "tree_offsets", np.int64, (trees + 1,), slice(0, 0))
    fault = f"{group.name}/tree_offsets does not ascend from 0 to the {count:,} cells"
    require(stored[0] == 0 and stored[trees] == count, fault)
    first = min(bisect.bisect_right(stored, share.start) - 1, trees) if comm.rank else 0
    last = bisect.bisect_left(stored, share.stop, first) if comm.rank < comm.size - 1 else trees
    offsets = array_of(group, "tree_offsets", np.int64, None, slice(first, min(last, trees) + 1))
    require((offsets[1:] >= offsets[:-1]).all() and offsets[0] <= share.start <= share.stop <= offsets[-1], fault)
    levels = array_of(group, "levels", np.int16, (count,), share)
    keys = array_of(group, "keys", np.uint64, (count, None), share)
    deepest = int(levels.max(initial=0))
    require(levels.min(initial=0) >= 0 and deepest <= MAX_LEVEL, f"{group.name}/levels has impossible values")
    widths = range(word_count(deepest, coarse.dimension), word_count(MAX_LEVEL, coarse.dimension) + 1)
    require(keys.shape[1] in widths, f"{group.name}/keys has the wrong width for level {deepest}")
    leaves = Leaves(np.clip(offsets, share.start, share.stop) - share.start, keys, levels)
    return leaves, first + np.arange(len(offsets) - 1), count


def _field(fields: h5py.Group, name: str, count: int, comm: Communicator) -> Array:
    """This rank's share. A row may have any shape, such as a block's."""
    row_shape = member_of(fields, name, h5py.Dataset).shape[1:]
    values = array_of(fields, name, None, (count, *row_shape), share_of(count, comm))
    require(values.dtype.kind in "iuf", f"field {name!r} does not hold numbers")
    return values


def _built(file: h5py.File) -> dict[str, Scope]:
    fields = {**fitted_fields(file), **member_of(file, "fields")}
    if file.attrs["format_version"] == 1:
        return built_in_version_1(json.loads(text_of(file.attrs["options"])), fields)
    scopes = {name: text_of(dataset.attrs[BUILT]) for name, dataset in fields.items() if BUILT in dataset.attrs}
    if file.attrs["format_version"] == 2:  # Only a build could give fitted cells a field.
        scopes |= {name: "cell" for name in fitted_fields(file) if name not in file["fields"]}
    return {name: cast(Scope, one_of("scope of a field", scope, get_args(Scope))) for name, scope in scopes.items()}


def _table(group: h5py.Group, cell_count: int, comm: Communicator) -> Table:
    """The rows of this rank's share of the cells."""
    cells = member_of(group, "cell", h5py.Dataset)
    share = share_of(cell_count, comm)
    array_of(group, "cell", np.int64, (None,), slice(0, 0))
    start = bisect.bisect_left(cells, share.start) if comm.rank else 0
    stop = bisect.bisect_left(cells, share.stop, start) if comm.rank < comm.size - 1 else len(cells)
    table = {name: rows_of(group, name, len(cells), slice(start, stop)) for name in group}
    return checked_table(group.name, table | {"cell": table["cell"] - share.start}, share.stop - share.start)


def _surfaces(file: h5py.File, path: Path) -> tuple[Surface | None, tuple[Surface, ...]]:
    """Read the surface and the zones."""
    if file.get("surface", getlink=True) is not None:
        return read_surface_group(member_of(file, "surface")), read_zones(file)
    if SHARED_SURFACE not in file.attrs:
        return None, read_zones(file)
    beside = path.resolve().with_name(SURFACE_FILE)
    if not beside.is_file():
        raise OctmeshError(f"{path} is a part, whose surface is in the file {SURFACE_FILE}; copy that beside it")
    with _opened(beside) as shared:
        if shared.attrs[SHARED_SURFACE] != file.attrs[SHARED_SURFACE]:
            raise OctmeshError(f"{beside} is of another mesh than {path.name}; copy that of the part's own folder")
        require(not (fault := _data_fault(shared, SERIAL, ())), fault or "")
        return read_surface_group(member_of(shared, "surface")), read_zones(shared)

"""Reading a mesh file, which is never trusted.

Types, shapes, offsets and level ranges are verified here, so that no kernel can be led outside an array. Whether
the cells tile the domain is left to `forest.validity`. Data is only ever read from the file itself.
"""

import bisect
import contextlib
import json
import math
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import DTypeLike

from octmesh.base.arrays import Array
from octmesh.base.choices import BALANCES, checked_block, checked_counts, one_of, whole_number
from octmesh.base.errors import OctmeshError, UsageError, reason
from octmesh.base.limits import MAX_LEVEL
from octmesh.base.memory import require_memory
from octmesh.coarse.brick import Brick
from octmesh.coarse.connectivity import Connectivity
from octmesh.coarse.mesh import CoarseMesh
from octmesh.forest.forest import Forest
from octmesh.forest.tables import Table, checked_table
from octmesh.formats import xdmf
from octmesh.formats.mesh_file import FORMAT_NAME, FORMAT_VERSION, SUFFIXES, XDMF_SUFFIXES, MeshData, mesh_path
from octmesh.formats.slabs import SUM, bit_sum
from octmesh.keys.cells import Leaves
from octmesh.keys.layout import word_count
from octmesh.parallel.communicator import Communicator
from octmesh.parallel.markers import share_of
from octmesh.surface.surface import Surface

_BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
_SUMMED_BYTES = 2**22
_MOST_PACKING = 1100  # Of gzip.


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


def is_octree(source: object) -> bool:
    """Whether a path stands for a mesh file of ours, sound or not, rather than for another program's."""
    if not isinstance(source, str | os.PathLike) or Path(source).suffix.lower() not in XDMF_SUFFIXES:
        return isinstance(source, str | os.PathLike) and _resolved(source).suffix.lower() in ("", *SUFFIXES)
    with contextlib.suppress(OSError), h5py.File(_resolved(source), locking=False) as file:
        return "format_version" in file.attrs
    return False


def read_header(path: str | os.PathLike[str]) -> tuple[Header, Surface | None]:
    with _opened(path) as file:
        return _header(file), _surface(file)


def read_mesh(path: str | os.PathLike[str], comm: Communicator) -> tuple[Header, MeshData]:
    """Collective. Each rank reads an equal share of the cells."""
    with _opened(path) as file:
        header, surface = _header(file), _surface(file)
        coarse = header.coarse
        (leaves, count), (holes, _) = (_leaves(_member(file, name), coarse, comm) for name in ("forest", "holes"))
        _require(leaves.keys.shape[1] == holes.keys.shape[1], "holes and cells have keys of different widths")
        group, fields = _member(file, "fields"), {}
        for name in header.fields:
            row = _member(group, name, h5py.Dataset).shape[1:2]
            fields[name] = _array(group, name, None, (count, *row), share_of(count, comm))
            _require(fields[name].dtype.kind in "iuf", f"field {name!r} does not hold numbers")
        tables = {name: _table(_member(_member(file, "tables"), name), count, comm) for name in header.tables}
    forest = Forest.from_leaves(coarse, leaves, holes, comm)
    return header, MeshData(forest, surface, header.balance, header.block, header.options, fields, tables)


def data_fault(path: str | os.PathLike[str], comm: Communicator, skipped: Collection[str] = ()) -> str | None:
    """Collective. The first dataset whose bits do not have the sum that it records, outside the `skipped` groups."""
    with _opened(path) as file:
        names: list[str] = []
        file.visit(names.append)  # This follows no link but hard ones.
        recorded, sums = {}, []
        for name in names:
            folder, _, last = name.rpartition("/")
            if isinstance(file[name], h5py.Dataset) and SUM in file[name].attrs and name.split("/")[0] not in skipped:
                dataset = _member(file[folder or "/"], last, h5py.Dataset)
                share, rows = share_of(len(dataset), comm), _SUMMED_BYTES * len(dataset) // max(dataset.nbytes, 1) + 1
                parts = (slice(start, min(start + rows, share.stop)) for start in range(share.start, share.stop, rows))
                sums.append(sum(bit_sum(_array(dataset.parent, last, None, None, part)) for part in parts) % 2**32)
                recorded[name] = int(dataset.attrs[SUM])
    for (name, wanted), found in zip(recorded.items(), comm.total(sums) % 2**32, strict=True):
        if found != wanted:
            return f"/{name} has changed since it was saved (if on purpose, delete its attribute {SUM})"
    return None


def _resolved(given: str | os.PathLike[str]) -> Path:
    """The file that `save` would write under this name, or that an XDMF file of this name reads."""
    written, path = mesh_path(given), Path(given)
    if path.suffix.lower() in XDMF_SUFFIXES:
        return path.parent / Path(xdmf.source_of(path) or written).name
    return written if os.path.isfile(written) and not os.path.isfile(path) else path  # noqa: PTH113 (never raises)


@contextlib.contextmanager
def _opened(given: str | os.PathLike[str]) -> Iterator[h5py.File]:
    path = _resolved(given)
    try:
        path.open("rb").close()
    except OSError as error:
        raise OctmeshError(f"cannot read {path}: {reason(error)}; check the path") from None
    foreign = OctmeshError(f"{path} is not an octmesh file; give an .h5 file that `octmesh build` wrote")
    try:
        if not h5py.is_hdf5(path):
            raise foreign
        with h5py.File(path, "r", locking=False) as file:
            if "format" not in file.attrs or _text(file.attrs["format"]) != FORMAT_NAME:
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


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def _text(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _member(group: h5py.Group, name: str, kind: type = h5py.Group) -> Any:
    """Nothing that leads to another file, or that would have HDF5 load a plug-in, gets past here."""
    is_plain = isinstance(name, str) and "/" not in name and isinstance(group.get(name, getlink=True), h5py.HardLink)
    _require(is_plain and isinstance(member := group[name], kind), f"{group.name.rstrip('/')}/{name} is missing")
    if kind is h5py.Dataset:
        _require(not member.is_virtual and not member.external, f"{member.name} points into another file")
        properties = member.id.get_create_plist()
        filters = {properties.get_filter(index)[0] for index in range(properties.get_nfilters())}
        _require(filters <= _BUILT_IN_FILTERS, f"{member.name} is packed with a plug-in, and only gzip can be read")
        _require(member.shape and member.dtype.kind in "iufS", f"{member.name} is not an array of plain values")
        _require(member.id.get_storage_size() * _MOST_PACKING >= member.nbytes, f"{member.name} was never written")
    return member


def _array(
    group: h5py.Group,
    name: str,
    dtype: DTypeLike | None,
    shape: tuple[int | None, ...] | None,
    rows: slice | None = None,
) -> Array:
    """A dataset, or some of its rows. None stands for any type, any shape, or any length of one axis."""
    dataset = _member(group, name, h5py.Dataset)
    if shape is not None:
        fits = dataset.ndim == len(shape) and all(
            wanted in (None, found) for wanted, found in zip(shape, dataset.shape, strict=True)
        )
        _require(fits, f"{dataset.name} has shape {dataset.shape}")
    native = dataset.dtype.newbyteorder("=")
    _require(dtype is None or native == dtype, f"{dataset.name} has type {dataset.dtype}")
    size = dataset.nbytes if rows is None else dataset.nbytes // max(len(dataset), 1) * (rows.stop - rows.start)
    require_memory(size, f"loading {dataset.file.filename}", "use a machine with more, or more nodes")
    return np.asarray(dataset[rows or ()], native)


def _header(file: h5py.File) -> Header:
    forest = _member(file, "forest")
    coarse = _coarse(_member(file, "coarse"), _text(forest.attrs["curve"]))
    options = json.loads(_text(file.attrs["options"]))
    _require(isinstance(options, dict), "the options are not a JSON object")
    cells_per_level = _array(forest, "cells_per_level", np.int64, (None,))
    _require(1 <= len(cells_per_level) <= MAX_LEVEL + 1, "the list of cells by level has an impossible length")
    return Header(
        path=Path(file.filename),
        format_version=int(file.attrs["format_version"]),
        coarse=coarse,
        balance=one_of("balance", _text(forest.attrs["balance"]), BALANCES),
        block=checked_block(np.asarray(file.attrs["block"]).tolist()),
        options=options,
        cells_per_level=cells_per_level.tolist(),
        checksum=_text(forest.attrs["checksum"]),
        fields=list(_member(file, "fields")),
        tables=list(_member(file, "tables")),
        has_explicit_cells="explicit" in file,
    )


def _coarse(group: h5py.Group, curve: str) -> CoarseMesh:
    kind = one_of("kind of coarse mesh", _text(group.attrs["kind"]), ("brick", "connectivity"))
    ids = _array(group, "tree_ids", np.int64, (None,))
    coarse: CoarseMesh
    if kind == "brick":
        counts, domain, wraps = (np.asarray(group.attrs[name]).tolist() for name in ("trees", "domain", "periodic"))
        _require(
            math.prod(checked_counts(counts, len(counts))) == len(ids), "the brick and the list of trees differ in size"
        )
        periodic = "".join(axis for axis, wrap in zip("xyz", wraps, strict=False) if wrap)
        coarse = brick = Brick(counts, domain, periodic).along(curve)
        positions = _array(group, "tree_positions", np.int32, None)
        _require(np.array_equal(positions, brick.positions), "the trees are not where their ids put them")
    else:
        vertices, joins = _array(group, "vertices", np.float64, (None, 3)), _array(group, "joins", np.int64, (None, 5))
        tree_vertices = _array(group, "tree_vertices", np.int64, (len(ids), None))
        coarse = Connectivity(vertices, tree_vertices, joins, curved=_text(group.attrs["curved"]) or None).along(curve)
    states = _array(group, "start_states", np.uint8, None)
    in_order = np.array_equal(ids, coarse.trees.ids) and np.array_equal(states, coarse.trees.start_states)
    _require(in_order, "the trees are not in the curve's order")
    return coarse


def _leaves(group: h5py.Group, coarse: CoarseMesh, comm: Communicator) -> tuple[Leaves, int]:
    """This rank's share, and the count of all."""
    offsets = _array(group, "tree_offsets", np.int64, (coarse.tree_count + 1,))
    count = len(_member(group, "levels", h5py.Dataset))
    ascending = offsets[0] == 0 and offsets[-1] == count and (offsets[1:] >= offsets[:-1]).all()
    _require(ascending, f"{group.name}/tree_offsets does not ascend from 0 to the {count:,} cells")
    share = share_of(count, comm)
    levels = _array(group, "levels", np.int16, (count,), share)
    keys = _array(group, "keys", np.uint64, (count, None), share)
    deepest = int(levels.max(initial=0))
    _require(levels.min(initial=0) >= 0 and deepest <= MAX_LEVEL, f"{group.name}/levels has impossible values")
    widths = range(word_count(deepest, coarse.dimension), word_count(MAX_LEVEL, coarse.dimension) + 1)
    _require(keys.shape[1] in widths, f"{group.name}/keys has the wrong width for level {deepest}")
    return Leaves(np.clip(offsets, share.start, share.stop) - share.start, keys, levels), count


def _table(group: h5py.Group, cell_count: int, comm: Communicator) -> Table:
    """The rows of this rank's share of the cells."""
    cells, share = _member(group, "cell", h5py.Dataset), share_of(cell_count, comm)
    _array(group, "cell", np.int64, (None,), slice(0, 0))
    start = bisect.bisect_left(cells, share.start) if comm.rank else 0
    stop = bisect.bisect_left(cells, share.stop, start) if comm.rank < comm.size - 1 else len(cells)
    shapes = {name: (len(cells), *_member(group, name, h5py.Dataset).shape[1:2]) for name in group}
    table = {name: _array(group, name, None, shape, slice(start, stop)) for name, shape in shapes.items()}
    return checked_table(group.name, table | {"cell": table["cell"] - share.start}, share.stop - share.start)


def _surface(file: h5py.File) -> Surface | None:
    if file.get("surface", getlink=True) is None:
        return None
    group = _member(file, "surface")
    triangles = _array(group, "triangles", np.float64, (None, 3, 3))
    ids = _array(group, "patch_ids", np.int32, (len(triangles),))
    names, sources = (tuple(map(_text, _array(group, key, None, (None,)))) for key in ("patch_names", "source_names"))
    counts = _array(group, "source_triangles", np.int64, (len(sources),)).tolist()
    _require(len(triangles) and np.isfinite(triangles).all(), "the surface is empty or not finite")
    _require(ids.min() >= 0 and ids.max() < len(names), "a triangle's patch has no name")
    return Surface(triangles, ids, names, tuple(zip(sources, counts, strict=True)))

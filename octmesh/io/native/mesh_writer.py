"""Writing a mesh: the compact form always, and on request explicit cells with an XDMF file for viewers.

Sizes are known and checked against the disk before any byte is written, and large arrays are streamed in spans.
"""

import contextlib
import dataclasses
import json
import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import h5py
import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Array, Ints, index_type, offsets_from_counts
from octmesh.base.choices import checked_block, one_of
from octmesh.base.storable import storable, storable_name
from octmesh.base.system.memory import require_memory
from octmesh.base.version import VERSION
from octmesh.base.wording import size_text
from octmesh.coarse.brick import Brick
from octmesh.coarse.connectivity import Connectivity
from octmesh.coarse.hybrid import Hybrid
from octmesh.coarse.mesh import CoarseMesh
from octmesh.coarse.section import Section
from octmesh.forest.fields.rules import FIELD_RULES, FORGOTTEN, chosen_rules, rule_names
from octmesh.forest.numbering.choice import bytes_per_cell
from octmesh.forest.precision import narrowest_point_type
from octmesh.io.files import xdmf_limits
from octmesh.io.files.disk import Disk
from octmesh.io.files.publish import replacing_several, require_disk, require_writable, writing
from octmesh.io.files.spill import Spilled
from octmesh.io.native import xdmf
from octmesh.io.native.explicit import (
    CELLS,
    POINTS,
    Explicit,
    Layout,
    Write,
)
from octmesh.io.native.fitted_group import fitted_datasets, fitted_description
from octmesh.io.native.mesh_file import (
    BUILT,
    FORMAT_NAME,
    FORMAT_VERSION,
    RULE,
    SHARED_SURFACE,
    SURFACE_FILE,
    XDMF_SUFFIX,
    viewer_path,
)
from octmesh.io.native.outputs import viewers_files
from octmesh.io.native.slabs import SUM, Slab, SlabWriter, fixed_text, opened_to_write, reserve, store
from octmesh.io.native.surface_group import write_surface, write_zones
from octmesh.keys.cells import Leaves
from octmesh.mesh_data import MeshData, Scope
from octmesh.parallel.threads import SPAN_CELLS, map_threads, spans
from octmesh.shapes.reference import CORNER_COUNTS, SHAPES

Rows = TypeVar("Rows", bound=Array | Spilled)
_MANY_CELLS = 5_000_000
_COMPACT_SPAN = 2**20
_METADATA_BYTES = 2**16
_TRIANGLE_BYTES = 76
_TREE_BYTES = 128
_BRICK_TREE_BYTES = 37
# In tenths, for each cell of a graded mesh. A uniform one has about two thirds as many.
_TYPICAL_VERTEX_TENTHS = {
    "line": 10,
    "quadrilateral": 13,
    "hexahedron": 16,
    "triangle": 7,
    "tetrahedron": 4,
    "prism": 9,
}


def estimated_size(coarse: CoarseMesh, cells: int, data: int, triangles: int, point_type: np.dtype[Any] | None) -> int:
    """About how large the HDF5 file will be, before there are vertices to count. `data` is for leaves and fields."""
    tree_bytes = _BRICK_TREE_BYTES if isinstance(coarse, Brick) else _TREE_BYTES
    size = data + triangles * _TRIANGLE_BYTES + coarse.global_tree_count * tree_bytes + _METADATA_BYTES
    if point_type is None:
        return size
    corners = sum(int(CORNER_COUNTS[shape]) for shape in coarse.shapes)
    tenths = sum(_TYPICAL_VERTEX_TENTHS[SHAPES[shape]] for shape in coarse.shapes)
    cells_per_shape = cells // len(coarse.shapes)
    return size + _explicit_size(cells_per_shape * corners, cells_per_shape * tenths // 10, point_type)


def write_mesh(
    mesh: MeshData,
    checksum: str,
    path: Path,
    *,
    with_xdmf: bool,
    write_viewer: Callable[[Path], object] | None = None,
    shared_surface: str = "",
) -> list[Path]:
    """Collective. Write and publish the files, and list them. The first rank lays the file out, and all fill it.

    `write_viewer` writes the file that stands in for XDMF, to the path that it is given. A part has the
    name of its folder's `shared_surface` in place of its surface and zones.
    """
    mesh = dataclasses.replace(mesh, surface=None, zones=()) if shared_surface else mesh
    forest = mesh.forest
    comm = forest.comm
    by_leaf: dict[str, Array] = _leaf_datasets(forest.leaves.keys, forest.leaves.levels, storable(mesh.fields))
    path = comm.broadcast(path)
    sidecar = path.with_suffix(XDMF_SUFFIX)
    if comm.rank == 0:
        require_writable(path)
        if with_xdmf:
            require_writable(sidecar)
        if write_viewer:
            require_writable(viewer_path(path))

    ragged = _ragged_datasets(mesh)
    comm.require_same([(name, values.dtype.name, values.shape[1:]) for name, values in ragged.items()], "tables")
    lengths = np.array(comm.allgather([len(values) for values in ragged.values()]))
    row_offsets = dict(zip(ragged, map(offsets_from_counts, lengths.T), strict=True))
    whole = {"forest/cells_per_level": np.array(forest.cells_per_level)} | fitted_description(mesh)

    compact_size = int(comm.total(sum(values.nbytes for values in (by_leaf | ragged).values())))
    compact_size += _TRIANGLE_BYTES * sum(map(len, [mesh.surface or (), *mesh.zones]))
    compact_size += _TREE_BYTES * forest.coarse.global_tree_count + _METADATA_BYTES
    require_disk(path, compact_size, "free some space, write elsewhere, or use a coarser mesh")
    explicit = _plan_explicit(mesh, path, compact_size) if with_xdmf else None

    layout = {name: ((forest.global_count, *values.shape[1:]), values.dtype) for name, values in by_leaf.items()}
    layout |= {name: ((int(row_offsets[name][-1]), *values.shape[1:]), values.dtype) for name, values in ragged.items()}
    if explicit:
        layout |= explicit.layout
    with _filling(mesh, mesh.built, checksum, path, whole, layout, shared_surface) as (write, new_file):

        def write_span(span: slice) -> None:
            first = forest.first_index + span.start
            for name, values in by_leaf.items():
                write(name, first, values[span])
            if explicit:
                explicit.write(span, write)

        map_threads(write_span, spans(len(forest), SPAN_CELLS if explicit else _COMPACT_SPAN), report=True)
        for name, values in ragged.items():
            write(name, int(row_offsets[name][comm.rank]), values)
        if write_viewer:
            write_viewer(viewer_path(new_file))
    return [path] + [sidecar] * bool(explicit) + [viewer_path(path)] * bool(write_viewer)


def write_shared_surface(mesh: MeshData, folder: Path) -> str:
    """Write the surface and the zones once for all parts in a folder, and return their name. None gives no name."""
    if mesh.surface is None:
        return ""
    name = f"{zlib.crc32(np.ascontiguousarray(mesh.surface.triangles).data):08x}"
    with writing(folder / SURFACE_FILE), opened_to_write(folder / SURFACE_FILE, "w") as file:
        _set(file, format=FORMAT_NAME, format_version=FORMAT_VERSION, **{SHARED_SURFACE: name})
        write_surface(file.create_group("surface"), mesh.surface)
        write_zones(file, mesh.zones)
    return name


class SpilledCells(NamedTuple):
    """The cells of a mesh that is too large for memory, with their data."""

    tree_offsets: Ints
    cells_per_level: Ints
    keys: Spilled
    levels: Spilled
    fields: dict[str, Spilled]
    built: dict[str, Scope]
    tables: dict[str, dict[str, Spilled]]


def write_spilled_mesh(frame: MeshData, cells: SpilledCells, checksum: str, path: Path) -> None:
    """In one process, write the compact mesh a span at a time. `frame` has all else, the holes too, and no leaves."""
    holes = frame.forest.holes
    datasets: dict[str, Array | Spilled] = {
        **_leaf_datasets(cells.keys, cells.levels, cells.fields),
        **_table_datasets(cells.tables),
        **_hole_datasets(holes),
        **_tree_datasets(frame.forest.coarse),
    }
    layout: Layout = {name: (values.shape, values.dtype) for name, values in datasets.items()}
    whole = {
        "forest/cells_per_level": cells.cells_per_level,
        "forest/tree_offsets": cells.tree_offsets,
        "holes/tree_offsets": holes.tree_offsets,
    }
    frame = dataclasses.replace(frame, tables={name: {} for name in cells.tables})
    with _filling(frame, cells.built, checksum, path, whole, layout) as (write, _):
        for name, values in datasets.items():
            for span in spans(len(values)):
                write(name, span.start, values[span])


def _leaf_datasets(keys: Rows, levels: Rows, fields: Mapping[str, Rows]) -> dict[str, Rows]:
    return {"forest/keys": keys, "forest/levels": levels} | {f"fields/{name}": rows for name, rows in fields.items()}


def _hole_datasets(holes: Leaves) -> dict[str, Array]:
    return {"holes/keys": holes.keys, "holes/levels": holes.levels}


def _table_datasets(tables: Mapping[str, Mapping[str, Rows]]) -> dict[str, Rows]:
    return {f"tables/{name}/{column}": rows for name, table in tables.items() for column, rows in table.items()}


def _tree_datasets(coarse: CoarseMesh) -> dict[str, Array]:
    """Those with a row for each tree that may be too large for one rank, or that only some meshes have."""
    columns = {f"tree_data/{name}": values for name, values in storable(coarse.tree_data, "tree data").items()}
    if isinstance(coarse, Hybrid):
        columns |= {name: values for name, values in coarse.columns.items() if name != "ids" and "/" not in name}
    elif isinstance(coarse, Connectivity) and coarse.boundary_names:
        columns["boundaries"] = coarse.boundaries
    return {f"coarse/{name}": values for name, values in columns.items()}


def _ragged_datasets(mesh: MeshData) -> dict[str, Array]:
    """Collective. This rank's rows of the datasets that do not have one for each leaf."""
    forest = mesh.forest
    comm = forest.comm
    tables = {
        storable_name(name, "a table"): storable(table | {"cell": table["cell"] + forest.first_index}, "a column")
        for name, table in mesh.tables.items()
    }
    datasets = _hole_datasets(forest.holes) | _table_datasets(tables) | fitted_datasets(mesh)

    # Each rank writes the rows of the trees that start in its range. A tree that a marker lies within starts before it.
    markers = forest.markers[comm.rank : comm.rank + 2]
    trees = slice(*np.where(markers[:, 1:].any(axis=1), markers[:, 0] + 1, markers[:, 0]))
    hole_offsets = offsets_from_counts(comm.allgather(len(forest.holes)))
    for group, cells, offsets in (
        ("forest", forest.leaves, forest.rank_offsets),
        ("holes", forest.holes, hole_offsets),
    ):
        tree_offsets = offsets[comm.rank] + cells.tree_offsets[trees]
        if comm.rank == comm.size - 1:
            tree_offsets = np.append(tree_offsets, offsets[-1])
        datasets[f"{group}/tree_offsets"] = tree_offsets
    return datasets | {name: values[trees] for name, values in _tree_datasets(forest.coarse).items()}


@contextlib.contextmanager
def _filling(
    mesh: MeshData,
    built: Mapping[str, Scope],
    checksum: str,
    path: Path,
    whole: dict[str, Array],
    layout: Layout,
    shared_surface: str = "",
) -> Iterator[tuple[Write, Path]]:
    """Collective. Lay a file out, give write(dataset, first row, rows) and its path, and publish it at the end.

    `mesh` gives all but the datasets. Those in `whole` are stored at once, and those in `layout` are left to `write`.
    """
    comm = mesh.forest.comm
    with contextlib.ExitStack() as stack:
        slabs: dict[str, Slab] = {}
        new_file = path if comm.rank else stack.enter_context(replacing_several(path, belonging=viewers_files))[0]
        if comm.rank == 0:
            with opened_to_write(new_file, "w") as file:
                _write_description(file, mesh, checksum)
                if shared_surface:
                    _set(file, **{SHARED_SURFACE: shared_surface})
                store(file, **whole)
                slabs = {name: reserve(file, name, *form) for name, form in layout.items()}
                for name, scope in built.items():
                    _set(file["fields" if name in file["fields"] else "fitted/fields"][name], **{BUILT: scope})
                for name, rule in rule_names(chosen_rules(file["fields"], mesh.field_rules, None)).items():
                    _set(file["fields"][name], **{RULE: one_of("field rule", rule, (*FIELD_RULES, FORGOTTEN))})
        shared_file, slabs = comm.broadcast((new_file.absolute(), slabs))
        with writing(path), Disk(shared_file, is_shared=comm.size > 1) as disk:
            writer = SlabWriter(disk)
            yield (lambda name, first, rows: writer.write(slabs[name], first, rows)), shared_file
        # After this, every rank has written its part, or all know that one could not.
        sums = comm.total([writer.sums[slab.name] % 2**32 for slab in slabs.values()]).astype(np.uint32)

        if comm.rank == 0:
            with opened_to_write(new_file, "r+") as file:
                for name, total in zip(slabs, sums, strict=True):
                    file[name].attrs.modify(SUM, total)
            if CELLS in layout:
                shown = {"level": slabs["forest/levels"]} | {name: slabs[f"fields/{name}"] for name in mesh.fields}
                sidecar = new_file.with_suffix(XDMF_SUFFIX)
                xdmf.write(sidecar, path.name, mesh.forest.coarse.shapes, slabs[POINTS], slabs[CELLS], shown)


def _explicit_size(corners: int, points: int, point_type: np.dtype[Any]) -> int:
    return corners * index_type(points).itemsize + 3 * points * point_type.itemsize


def _plan_explicit(mesh: MeshData, path: Path, compact: int) -> Explicit | None:
    forest = mesh.forest
    finest = len(forest.cells_per_level) - 1
    point_type = narrowest_point_type(forest.coarse, finest)
    if point_type is None:
        progress.warn(
            f"float64 cannot place the corners of level-{finest} cells in this domain, so only the compact mesh "
            "is written, as by build <<xdmf false>>"
        )
        return None
    xdmf_limits.warn_unless_followable(path)
    for name, values in mesh.fields.items():
        if values.dtype == np.uint64 and any(forest.comm.allgather(xdmf_limits.is_clamped(values))):
            xdmf_limits.warn_of_clamping(name)
    cure = f"the compact mesh alone, as build <<xdmf false>> writes it, takes {size_text(compact)}"
    corners = forest.global_count * int(CORNER_COUNTS[list(forest.coarse.shapes)].min())
    # Cubes have at least as many vertices as cells, which is enough to refuse on before numbering them.
    fewest_points = forest.global_count if forest.coarse.has_corner_links else 0
    require_disk(path, compact + _explicit_size(corners, fewest_points, point_type), cure)
    require_memory(len(forest) * bytes_per_cell(forest.coarse), "numbering the vertices for XDMF", cure)
    explicit = Explicit(forest, point_type)
    size = compact + sum(math.prod(shape) * dtype.itemsize for shape, dtype in explicit.layout.values())
    require_disk(path, size, cure)
    if forest.global_count > _MANY_CELLS:
        progress.notice(f"writing {size_text(size)} with explicit cells for XDMF; {cure}")
    return explicit


def _write_description(file: h5py.File, mesh: MeshData, checksum: str) -> None:
    """Everything but the arrays that have rows from every rank."""
    forest = mesh.forest
    _set(file, format=FORMAT_NAME, format_version=FORMAT_VERSION, octmesh_version=VERSION)
    _set(file, block=checked_block(mesh.block), options=json.dumps(mesh.options))
    _write_coarse(file.create_group("coarse"), forest.coarse)
    _set(file.create_group("forest"), curve=forest.coarse.curve.name, balance=mesh.balance, checksum=checksum)
    file.create_group("fields", track_order=True)
    tables = file.create_group("tables", track_order=True)
    for name in mesh.tables:
        tables.create_group(name, track_order=True)
    if mesh.surface is not None:
        write_surface(file.create_group("surface"), mesh.surface)
    write_zones(file, mesh.zones)


def _write_coarse(group: h5py.Group, coarse: CoarseMesh) -> None:
    _set(group, dimension=coarse.dimension, domain=coarse.domain)
    if coarse.boundary_names:
        store(group, boundary_names=fixed_text(list(coarse.boundary_names)))
    if isinstance(coarse, Hybrid):
        _set(
            group,
            kind="hybrid",
            occurring=coarse.shapes,
            edge_range=coarse.edge_range,
            partitioned=int(coarse.is_partitioned),
        )
        return
    store(group, tree_ids=coarse.tree_table.ids, start_states=coarse.tree_table.start_states)
    if isinstance(coarse, Brick):
        _set(group, kind="brick", trees=coarse.trees, periodic=coarse.wraps.astype(np.uint8))
        if isinstance(coarse, Section):
            _set(
                group, plane_axis=coarse.plane.axis, plane_position=coarse.plane.position, plane_span=coarse.plane.span
            )
        store(group, tree_positions=coarse.positions.astype(np.int32))
    else:
        assert isinstance(coarse, Connectivity)
        _set(group, kind="connectivity", curved=coarse.curved or "")
        store(group, vertices=coarse.vertices, tree_vertices=coarse.tree_vertices, joins=coarse.joins)


def _set(target: h5py.HLObject, **attributes: object) -> None:
    for name, value in attributes.items():
        target.attrs[name] = fixed_text([value]).reshape(()) if isinstance(value, str) else value

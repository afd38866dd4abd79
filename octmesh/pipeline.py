"""One build from start to end: surface → cells to split → backend → forest → files."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, cast, overload

from octmesh.base import progress
from octmesh.base.errors import UsageError
from octmesh.base.limits import MAX_LEVEL
from octmesh.base.memory import available_memory
from octmesh.base.wording import size_text
from octmesh.coarse.brick import Brick
from octmesh.coarse.fit import cube_around, fit_brick
from octmesh.coarse.mesh import CoarseMesh
from octmesh.forest import vertices
from octmesh.forest.forest import Forest
from octmesh.forest.partition import repartition
from octmesh.forest.quality import PartQuality
from octmesh.formats import xdmf
from octmesh.formats.coarse_file import coarse_mesh_from
from octmesh.formats.mesh_file import SUFFIXES, XDMF_SUFFIX, mesh_path
from octmesh.formats.mesh_writer import estimated_size
from octmesh.formats.publish import require_writable
from octmesh.formats.stl import read_stl, stem_of
from octmesh.immersed.centroids import cells_holding_centroids
from octmesh.keys.cells import Cells, Leaves
from octmesh.mesh import Mesh
from octmesh.options import DEFAULT_PADDING, Options
from octmesh.parallel.communicator import SERIAL, Communicator, communicator
from octmesh.parallel.markers import equal_offsets
from octmesh.parallel.threads import use_threads
from octmesh.surface.surface import Surface
from octmesh.trees import linear
from octmesh.trees.backends import BACKENDS
from octmesh.trees.request import Request
from octmesh.trees.sizing import cells_per_level

Source: TypeAlias = str | os.PathLike[str] | Surface
# Python, numpy, h5py and numba with its kernels.
_IDLE_BYTES = 200 * 10**6


@dataclass(frozen=True)
class MeshSize:
    """What a dry run finds. The counts are exact; the sizes, in bytes, are estimates. Memory is for one rank."""

    cells: int
    cells_per_level: list[int]
    estimated_memory: int
    estimated_file_size: int


class Outcome(NamedTuple):
    surface: Surface
    coarse: CoarseMesh
    level: int
    result: Mesh | MeshSize
    files: list[Path]
    quality: PartQuality | None = None
    independent_nodes: int | None = None


@overload
def build(surface: Source | Sequence[Source], *, dry_run: Literal[True], **options: Any) -> MeshSize: ...
@overload
def build(surface: Source | Sequence[Source], *, dry_run: Literal[False] = False, **options: Any) -> Mesh: ...
def build(surface: Source | Sequence[Source], **options: Any) -> Mesh | MeshSize:
    """Mesh one STL file or several, as in `build("bunny.stl", level=10)`.

    The options are the flags of `octmesh build`: level or cell_size, min_level, tag, balance, backend, domain,
    padding, trees, periodic, coarse_mesh, block, parts, fields and threads. Files are written only if `output` is
    given, and `xdmf=False` leaves out the explicit cells. With `dry_run=True` the result is the mesh's size.

    Under MPI this is collective over `comm`, by default all ranks, and each gets an equal share of the cells.
    """
    sources = list(surface) if isinstance(surface, list | tuple) else [surface]
    with communicator(options.get("comm")).together():
        return run(sources, Options.from_names(options)).result


def run(sources: Sequence[Any], options: Options, *, measure_parts: bool = False) -> Outcome:
    """Collective."""
    if not sources or not all(isinstance(source, str | os.PathLike | Surface) for source in sources):
        raise UsageError("the surface must be the path of an STL file, or a list of such paths")
    comm = communicator(options.comm)
    with use_threads(options.threads):
        with progress.stage("read"):
            output = comm.broadcast(None if comm.rank else _output_of_build(sources, options))
            surface = Surface.join([part if isinstance(part, Surface) else read_stl(part) for part in sources])
            given = None if options.coarse_mesh is None else coarse_mesh_from(options.coarse_mesh)
            comm.total(0)  # No rank's wait for a slower reader should count as time for the tree.
        with progress.stage("tree"):
            coarse = given or _brick_for(surface, options)
            level = _finest_level(options, coarse)
            # Only the linear backend builds on many ranks. Anything else happens on the first.
            workers = comm if options.backend == "linear" and not options.dry_run else SERIAL
            is_working = workers is comm or comm.rank == 0
            split = cells_holding_centroids(surface, coarse, level, workers) if is_working else Cells.empty()
            request = Request(coarse, split, options.min_level, options.balance)
        if options.dry_run:
            with progress.stage("count"):
                size = comm.broadcast(_size(request, surface, options, comm.size) if is_working else None)
                return Outcome(surface, coarse, level, cast(MeshSize, size), [])
        forest = _grown(request, options.backend, comm)
        mesh = Mesh(forest, surface, options.balance, tuple(options.block), options.recorded())
        quality = independent_nodes = None
        if "nodes" in options.fields:
            with progress.stage("nodes"):
                nodes = mesh.nodes()
                mesh.fields |= {"nodes": nodes.global_cells(), "hanging": nodes.hanging_masks}
                independent_nodes = nodes.global_count
        if options.parts:
            with progress.stage("parts"):
                mesh = mesh.with_parts(options.parts)
                quality = mesh.part_quality(options.parts) if measure_parts else None
        files = []
        if output is not None:
            with progress.stage("write"):
                files = mesh.save(output, xdmf=options.xdmf)
        return Outcome(surface, coarse, level, mesh, files, quality, independent_nodes)


def _brick_for(surface: Surface, options: Options) -> Brick:
    padding = DEFAULT_PADDING if options.padding is None else options.padding
    return fit_brick(options.domain or cube_around(surface.bounds, padding), options.trees, options.periodic)


def _grown(request: Request, backend: str, comm: Communicator) -> Forest:
    coarse = request.coarse
    if backend == "linear":
        with progress.stage("tree"):
            return Forest.from_leaves(coarse, linear.build(request, comm), comm=comm)
    if comm.rank == 0:
        with progress.stage("count"):
            cells_per_level(request, BACKENDS[backend].bytes_per_cell(request))
    with progress.stage("tree"):
        leaves = Leaves.empty(coarse.tree_count) if comm.rank else BACKENDS[backend].build(request)
        forest = Forest.from_leaves(coarse, leaves, comm=comm)
        return repartition(forest, equal_offsets(forest.global_count, comm.size))[0]


def checked_output(given: str | os.PathLike[str], stem: str, inputs: Sequence[Any], with_xdmf: bool) -> Path:
    """The HDF5 file to write, once it is known to be writable. A folder gets a file named `stem`."""
    output = Path(given)
    if os.path.isdir(output) or os.fspath(given).endswith(("/", os.sep)):  # noqa: PTH112 (never raises)
        output /= stem + SUFFIXES[0]
    output = mesh_path(output)
    for target in (output, output.with_suffix(XDMF_SUFFIX))[: 1 + with_xdmf]:
        require_writable(target)
        if any(os.path.realpath(target) == os.path.realpath(path) for path in inputs):
            raise UsageError(f"the output {target} is also an input; choose another name with -o")
    return output


def _output_of_build(sources: Sequence[Source], options: Options) -> Path | None:
    if options.output is None or options.dry_run:
        return None
    paths = [path for path in (*sources, options.coarse_mesh) if isinstance(path, str | os.PathLike)]
    return checked_output(options.output, stem_of(paths[0]) if paths else "mesh", paths, options.xdmf)


def _finest_level(options: Options, coarse: CoarseMesh) -> int:
    if options.level is not None:
        return options.level
    assert options.cell_size is not None
    # A size that the domain's rounding alone exceeds, such as 0.1 in 0.1 to 0.9, counts as met.
    longest = coarse.edge_range[1] * (1 - 1e-12)
    level = next((n for n in range(MAX_LEVEL + 1) if math.ldexp(longest, -n) <= options.cell_size), None)
    if level is None:
        raise UsageError(f"--cell-size {options.cell_size:g} needs more than {MAX_LEVEL} levels; raise it")
    if options.min_level > level:
        raise UsageError(
            f"--min-level {options.min_level} is finer than level {level}, which --cell-size "
            f"{options.cell_size:g} gives; lower it"
        )
    return level


def _size(request: Request, surface: Surface, options: Options, ranks: int) -> MeshSize:
    counts = cells_per_level(request)
    cells = sum(counts)
    point_type = xdmf.point_type(request.coarse, request.depth) if options.xdmf else None
    writing = request.leaf_bytes + (0 if point_type is None else vertices.BYTES_PER_CELL)
    # With nodes, their table and their numbering.
    node_bytes = ("nodes" in options.fields) * (4 * 2**request.coarse.dimension + 1)
    writing = max(writing, bool(node_bytes) * (request.leaf_bytes + vertices.BYTES_PER_CELL)) + node_bytes
    building = 0 if options.backend == "linear" else cells * BACKENDS[options.backend].bytes_per_cell(request)
    needed = max(building, cells * writing // ranks)
    if needed > (available := available_memory()):
        progress.warn(f"this mesh needs {size_text(needed)} of memory, but {size_text(available)} is available")
    file_size = estimated_size(cells, request.leaf_bytes + node_bytes, len(surface), point_type)
    return MeshSize(cells, counts, needed + _IDLE_BYTES + 2 * surface.triangles.nbytes, file_size)

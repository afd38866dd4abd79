"""One build from start to end: surface → cells to split → backend → forest → files."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, overload

from octmesh.base import progress
from octmesh.base.errors import UsageError
from octmesh.base.limits import MAX_LEVEL
from octmesh.base.memory import available_memory
from octmesh.base.wording import size_text
from octmesh.coarse.brick import Brick
from octmesh.coarse.fit import cube_around, fit_brick
from octmesh.forest import vertices
from octmesh.forest.forest import Forest
from octmesh.formats import xdmf
from octmesh.formats.mesh_file import SUFFIXES, XDMF_SUFFIX
from octmesh.formats.mesh_writer import estimated_size, mesh_path
from octmesh.formats.publish import require_writable
from octmesh.formats.stl import read_stl, stem_of
from octmesh.immersed.centroids import cells_holding_centroids
from octmesh.mesh import Mesh
from octmesh.options import DEFAULT_PADDING, Options
from octmesh.parallel.threads import use_threads
from octmesh.surface.surface import Surface
from octmesh.trees.backends import BACKENDS
from octmesh.trees.request import Request
from octmesh.trees.sizing import cells_per_level

Source: TypeAlias = str | os.PathLike[str] | Surface
# Python, numpy, h5py and numba with its kernels.
_IDLE_BYTES = 200 * 10**6


@dataclass(frozen=True)
class MeshSize:
    """What a dry run finds. The counts are exact; the sizes, in bytes, are estimates."""

    cells: int
    cells_per_level: list[int]
    estimated_memory: int
    estimated_file_size: int


class Outcome(NamedTuple):
    surface: Surface
    brick: Brick
    level: int
    result: Mesh | MeshSize
    files: list[Path]


@overload
def build(surface: Source | Sequence[Source], *, dry_run: Literal[True], **options: Any) -> MeshSize: ...
@overload
def build(surface: Source | Sequence[Source], *, dry_run: Literal[False] = False, **options: Any) -> Mesh: ...
def build(surface: Source | Sequence[Source], **options: Any) -> Mesh | MeshSize:
    """Mesh one STL file or several, as in `build("bunny.stl", level=10)`.

    The options are the flags of `octmesh build`: level or cell_size, min_level, tag, balance, backend, domain,
    padding, trees, periodic, block and threads. Files are written only if `output` is given, and `xdmf=False`
    leaves out the explicit cells. With `dry_run=True` the result is the mesh's size.
    """
    sources = list(surface) if isinstance(surface, list | tuple) else [surface]
    return run(sources, Options.from_names(options)).result


def run(sources: Sequence[Any], options: Options) -> Outcome:
    if not sources or not all(isinstance(source, str | os.PathLike | Surface) for source in sources):
        raise UsageError("the surface must be the path of an STL file, or a list of such paths")
    with use_threads(options.threads):
        with progress.stage("read"):
            output = None if options.dry_run else _checked_output(sources, options)
            surface = Surface.join([part if isinstance(part, Surface) else read_stl(part) for part in sources])
        with progress.stage("tree"):
            padding = DEFAULT_PADDING if options.padding is None else options.padding
            brick = fit_brick(options.domain or cube_around(surface.bounds, padding), options.trees, options.periodic)
            level = _finest_level(options, brick)
            request = Request(brick, cells_holding_centroids(surface, brick, level), options.min_level, options.balance)
        backend = BACKENDS[options.backend]
        if options.dry_run:
            with progress.stage("count"):
                return Outcome(surface, brick, level, _size(request, surface, options), [])
        if not backend.counts_first:
            with progress.stage("count"):
                cells_per_level(request, backend.bytes_per_cell(request))
        with progress.stage("tree"):
            forest = Forest.from_leaves(brick, backend.build(request))
        mesh = Mesh(forest, surface, options.balance, tuple(options.block), options.recorded())
        if output is None:
            return Outcome(surface, brick, level, mesh, [])
        with progress.stage("write"):
            return Outcome(surface, brick, level, mesh, mesh.save(output, xdmf=options.xdmf))


def _checked_output(sources: Sequence[Source], options: Options) -> Path | None:
    if options.output is None:
        return None
    paths = [Path(source) for source in sources if not isinstance(source, Surface)]
    output = Path(options.output)
    if os.path.isdir(output) or os.fspath(options.output).endswith(("/", os.sep)):  # noqa: PTH112 (never raises)
        output /= (stem_of(paths[0]) if paths else "mesh") + SUFFIXES[0]
    output = mesh_path(output)
    for target in (output, output.with_suffix(XDMF_SUFFIX)) if options.xdmf else (output,):
        require_writable(target)
        if any(os.path.realpath(target) == os.path.realpath(path) for path in paths):
            raise UsageError(f"the output {target} is also an input; choose another name with -o")
    return output


def _finest_level(options: Options, brick: Brick) -> int:
    if options.level is not None:
        return options.level
    assert options.cell_size is not None
    # A size that the domain's rounding alone exceeds, such as 0.1 in 0.1 to 0.9, counts as met.
    longest = float(brick.tree_size.max()) * (1 - 1e-12)
    level = next((n for n in range(MAX_LEVEL + 1) if math.ldexp(longest, -n) <= options.cell_size), None)
    if level is None:
        raise UsageError(f"--cell-size {options.cell_size:g} needs more than {MAX_LEVEL} levels; raise it")
    if options.min_level > level:
        raise UsageError(
            f"--min-level {options.min_level} is finer than level {level}, which --cell-size "
            f"{options.cell_size:g} gives; lower it"
        )
    return level


def _size(request: Request, surface: Surface, options: Options) -> MeshSize:
    counts = cells_per_level(request)
    cells = sum(counts)
    point_type = xdmf.point_type(request.coarse, request.depth) if options.xdmf else None
    writing = request.leaf_bytes + (0 if point_type is None else vertices.BYTES_PER_CELL)
    needed = cells * max(BACKENDS[options.backend].bytes_per_cell(request), writing)
    if needed > (available := available_memory()):
        progress.warn(f"this mesh needs {size_text(needed)} of memory, but {size_text(available)} is available")
    file_size = estimated_size(cells, request.leaf_bytes, len(surface), point_type)
    return MeshSize(cells, counts, needed + _IDLE_BYTES + 2 * surface.triangles.nbytes, file_size)

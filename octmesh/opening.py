"""Getting a mesh without a surface: a uniform one, or a saved one. All of this is collective."""

import os

from octmesh.base.choices import whole_number
from octmesh.base.errors import OctmeshError, UsageError
from octmesh.base.limits import MAX_LEVEL
from octmesh.coarse.hybrid import Hybrid
from octmesh.coarse.mesh import CoarseMesh
from octmesh.coarse.spreading import on_first_rank
from octmesh.forest.adapt import uniform
from octmesh.forest.balance import balance_fault
from octmesh.forest.validity import TILING_CHECKS, tiling_faults
from octmesh.formats.coarse_file import coarse_mesh_from
from octmesh.formats.mesh_reader import Header, data_fault, read_mesh
from octmesh.mesh import Mesh
from octmesh.parallel.communicator import communicator

CHECKS = (*TILING_CHECKS, "balanced", "checksum", "data")
# The other checks cover these, and say more.
_CELL_GROUPS = ("forest", "holes")


def new(
    coarse_mesh: CoarseMesh | str | os.PathLike[str],
    level: int = 0,
    *,
    min_per_rank: int = 0,
    curve: str = "morton",
    partition_trees: bool = False,
    comm: object = None,
) -> Mesh:
    """Every tree refined to `level`, or further if that is needed to give each rank `min_per_rank` cells.

    `coarse_mesh` comes from `octmesh.coarse`, or is a Gmsh or Abaqus file, or a built-in name such as "shell".
    With `partition_trees`, only the first rank reads it, and each keeps its cells' trees and their neighbours.
    """
    ranks = communicator(comm)
    with ranks.together():
        if partition_trees and not getattr(coarse_mesh, "is_partitioned", False):
            coarse_mesh = on_first_rank(None if ranks.rank else coarse_mesh_from(coarse_mesh), ranks)
        coarse, level = coarse_mesh_from(coarse_mesh).along(curve), whole_number("level", level, 0, MAX_LEVEL)
        if isinstance(coarse, Hybrid) and coarse.is_partitioned and coarse.comm is not ranks:
            raise UsageError("the coarse mesh is partitioned over other ranks; give the same comm")
        wanted = ranks.size * whole_number("min_per_rank", min_per_rank, 0, 2**62)
        while coarse.global_tree_count << coarse.dimension * level < wanted:
            level += 1
        ranks.require_same((coarse.global_tree_count, coarse.domain, level, curve), "trees, domain and level")
        return Mesh(uniform(coarse, level, ranks), balance="corner" if coarse.has_corner_links else "face")


def load(path: str | os.PathLike[str], *, comm: object = None) -> Mesh:
    """Read a saved mesh in equal shares, and verify that its cells tile the domain and that it is unchanged."""
    ranks = communicator(comm)
    with ranks.together():
        header, data = read_mesh(path, ranks)
        mesh = Mesh(**vars(data))
        fault = next(filter(None, tiling_faults(mesh.forest).values()), None) or _checksum_fault(header, mesh)
        if fault := fault or data_fault(path, ranks, skipped=(*_CELL_GROUPS, "explicit")):
            raise OctmeshError(f"{os.fspath(path)} is damaged: {fault}; restore it or build it again")
        return mesh


def check(path: str | os.PathLike[str], *, comm: object = None) -> dict[str, str]:
    """The faults of a saved mesh: a sentence for each check that fails, so none for a sound one."""
    return faults_in(run_checks(path, comm))


def faults_in(results: dict[str, str | None]) -> dict[str, str]:
    return {name: fault for name, fault in results.items() if fault}


def run_checks(path: str | os.PathLike[str], comm: object = None) -> dict[str, str | None]:
    """None for each of CHECKS that passes. One that an earlier fault makes meaningless is left out."""
    ranks = communicator(comm)
    with ranks.together():
        header, data = read_mesh(path, ranks)
        mesh = Mesh(**vars(data))
        faults = tiling_faults(mesh.forest)
        if not any(faults.values()):
            faults["balanced"] = balance_fault(mesh.forest, mesh.balance)
        return faults | {"checksum": _checksum_fault(header, mesh), "data": data_fault(path, ranks, _CELL_GROUPS)}


def _checksum_fault(header: Header, mesh: Mesh) -> str | None:
    if mesh.checksum != header.checksum:
        return f"the cells have checksum {mesh.checksum}, but the file records {header.checksum!r}"
    if mesh.cells_per_level != header.cells_per_level:
        return "the cells by level differ from those that the file records"
    return None

"""Opening a saved mesh, and finding its faults.

`load` gives only a mesh whose cells tile the domain and whose data are unchanged. `check` also tests the balance and a
fitted wall's quality, and reports faults where `load` raises. All are collective.
"""

import dataclasses
import os

from octmesh.base.errors import OctmeshError
from octmesh.forest.balance import balance_fault
from octmesh.forest.validity import TILING_CHECKS, tiling_faults
from octmesh.io.native.mesh_reader import Header, data_fault, read_mesh
from octmesh.mesh import Mesh
from octmesh.parallel.communicator import Communicator
from octmesh.parallel.world import communicator
from octmesh.polymesh.quality import quality_fault

CHECKS = (*TILING_CHECKS, "balanced", "checksum", "data")
# The other checks cover these, and say more.
_CELL_GROUPS = ("forest", "holes")


def load(path: str | os.PathLike[str], *, comm: object = None) -> Mesh:
    """Read a saved mesh in equal shares, and verify that its cells tile the domain and that it is unchanged."""
    return loaded(path, communicator(comm))


def loaded(path: str | os.PathLike[str], comm: Communicator, *, with_surface: bool = True) -> Mesh:
    """Do as `load` does, but perhaps leave the surface and the zones unread."""
    with comm.together():
        header, mesh = read_unverified(path, comm, with_surface=with_surface)
        fault = next(filter(None, tiling_faults(mesh.forest).values()), None) or _checksum_fault(header, mesh)
        skipped = *_CELL_GROUPS, "explicit", *(() if with_surface else ("surface", "zones"))
        if fault := fault or data_fault(path, comm, skipped):
            raise OctmeshError(f"{os.fspath(path)} is damaged: {fault}; restore it or build it again")
        return mesh


def check(path: str | os.PathLike[str], *, comm: object = None) -> dict[str, str]:
    """Return the faults of a saved mesh, with a sentence for each check that fails."""
    return faults_in(run_checks(path, comm))


def faults_in(results: dict[str, str | None]) -> dict[str, str]:
    return {name: fault for name, fault in results.items() if fault}


def run_checks(path: str | os.PathLike[str], comm: object = None) -> dict[str, str | None]:
    """Give each check's fault, or None. One that an earlier fault makes meaningless is left out."""
    ranks = communicator(comm)
    with ranks.together():
        header, mesh = read_unverified(path, ranks)
        faults = tiling_faults(mesh.forest)
        if not any(faults.values()):
            faults["balanced"] = balance_fault(mesh.forest, mesh.balance)
        faults |= {"checksum": _checksum_fault(header, mesh), "data": data_fault(path, ranks, _CELL_GROUPS)}
        if mesh.fitted:
            faults["quality"] = quality_fault(mesh.fitted.whole_cells(), mesh.fitted.report["aspect_ratio"])
        return faults


def read_unverified(
    path: str | os.PathLike[str], comm: Communicator, *, with_surface: bool = True
) -> tuple[Header, Mesh]:
    header, data = read_mesh(path, comm, with_surface=with_surface)
    return header, Mesh(**{field.name: getattr(data, field.name) for field in dataclasses.fields(data)})


def _checksum_fault(header: Header, mesh: Mesh) -> str | None:
    if mesh.checksum != header.checksum:
        return f"the cells have checksum {mesh.checksum}, but the file records {header.checksum!r}"
    if mesh.cells_per_level != header.cells_per_level:
        return "the cells by level differ from those that the file records"
    return None

"""What `info` and `check` have to say, and what all commands share, as JSON. The keys are promised to users."""

import contextlib
import os
from pathlib import Path

import numpy as np

from octmesh.base.reporting import MeshReport, Report
from octmesh.base.system.memory import peak_memory
from octmesh.coarse.mesh import CoarseMesh
from octmesh.coarse.section import Section
from octmesh.io.native.mesh_file import XDMF_SUFFIX, mesh_path, viewer_path
from octmesh.io.native.mesh_reader import read_header
from octmesh.io.native.xdmf import source_of
from octmesh.keys.geometry import edge_length
from octmesh.parallel.world import communicator
from octmesh.shapes.reference import SHAPES
from octmesh.surface.surface import Surface


def info_report(path: str) -> Report:
    header, surface = read_header(path)
    level = None if header.options.get("max_cells") else header.options.get("level")
    report = surface_keys(surface) if surface else {}
    report |= cells_keys(header.coarse, header.cells_per_level, level if type(level) is int and level < 2**16 else 0)
    report |= {"balance": header.balance, "block": list(header.block), "checksum": header.checksum}
    report |= {"fields": header.fields + header.fitted_fields, "tables": header.tables, "options": header.options}
    report |= fitted_keys(header.fitted_report)
    files = [header.path]
    if header.has_explicit_cells and source_of(sidecar := header.path.with_suffix(XDMF_SUFFIX)) == header.path.name:
        files.append(sidecar)
    if header.fitted_report and viewer_path(header.path).is_file():
        files.append(viewer_path(header.path))
    return report | {"format_version": header.format_version, "files": files}


def check_report(path: str) -> Report:
    from octmesh.loading import CHECKS, faults_in, run_checks  # `info` needs none of the algorithms.

    faults = faults_in(results := run_checks(path))
    return {
        "ok": not faults,
        "checks": {name: name not in faults if name in results else None for name in (*CHECKS, *results)},
        "faults": faults,
        "files": [mesh_path(path)],
    }


def fitted_keys(fitted: MeshReport | None) -> Report:
    """The mesh's cells are then the fitted ones, and the leaves are its core."""
    return {"cells": fitted["cells"], "fitted": fitted} if fitted else {}


def surface_keys(surface: Surface) -> Report:
    return {"triangles": len(surface), "patches": surface.patches, "bounds": surface.bounds.tolist()}


def cells_keys(coarse: CoarseMesh, cells_per_level: list[int], level: int) -> Report:
    """`cells_per_level` runs to the level asked for, even if nothing in the domain was refined that far."""
    sizes = coarse.grid_scale if coarse.is_cartesian else np.array(coarse.edge_range)
    report: Report = {}
    if isinstance(coarse, Section):
        report["plane"] = coarse.plane._asdict() | {"axis": "xyz"[coarse.plane.axis]}
    return report | {
        "dimension": coarse.dimension,
        "curve": coarse.curve.name,
        "domain": list(coarse.domain),
        "trees": list(coarse.trees) if coarse.trees else None,
        "tree_count": coarse.global_tree_count,
        "shapes": [SHAPES[shape] for shape in coarse.shapes],
        "boundary_names": list(coarse.boundary_names),
        "periodic": coarse.periodic,
        "cells": sum(cells_per_level),
        "cells_per_level": cells_per_level + [0] * (level + 1 - len(cells_per_level)),
        "finest_cell": (edge_length(len(cells_per_level) - 1) * sizes).tolist(),
    }


def with_costs(report: Report) -> Report:
    """Collective. With its `files` as text, their size, and the ranks and memory that the work took."""
    files, size, comm = [os.fspath(path) for path in report.get("files", ())], 0, communicator()
    for path in files:
        with contextlib.suppress(OSError):  # Another run may have replaced it already.
            size += Path(path).stat().st_size
    memory = max(comm.allgather(peak_memory()))
    return report | {"ranks": comm.size, "peak_memory": memory, "files": files, "file_size": size}

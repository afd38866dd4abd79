"""What each command has to say, as plain JSON values. The keys here are promised to users' programs."""

import contextlib
import os
from pathlib import Path
from typing import Any, TypeAlias

from octmesh.base.memory import peak_memory
from octmesh.coarse.brick import Brick
from octmesh.formats import xdmf
from octmesh.formats.mesh_file import XDMF_SUFFIX
from octmesh.formats.mesh_reader import read_header
from octmesh.keys.geometry import edge_length
from octmesh.mesh import CHECKS, check
from octmesh.options import Options
from octmesh.pipeline import MeshSize, Outcome
from octmesh.surface.surface import Surface

Report: TypeAlias = dict[str, Any]


def build_report(outcome: Outcome, options: Options) -> Report:
    result = outcome.result
    report = _surface(outcome.surface) | _cells(outcome.brick, result.cells_per_level, outcome.level)
    report |= {"balance": options.balance, "backend": options.backend, "block": list(options.block)}
    if isinstance(result, MeshSize):
        report |= {
            "estimated_memory": result.estimated_memory,
            "estimated_file_size": result.estimated_file_size,
        }
    else:
        report["checksum"] = result.checksum
    return report | {"peak_memory": peak_memory()} | _files(outcome.files)


def info_report(path: str) -> Report:
    header, surface = read_header(path)
    level = header.options.get("level")
    report = _surface(surface) if surface else {}
    report |= _cells(header.coarse, header.cells_per_level, level if type(level) is int and level < 2**16 else 0)
    report |= {"balance": header.balance, "block": list(header.block), "checksum": header.checksum}
    report |= {"curve": header.curve, "fields": header.fields, "options": header.options}
    files = [header.path]
    if header.has_explicit_cells and xdmf.describes(sidecar := header.path.with_suffix(XDMF_SUFFIX), header.path.name):
        files.append(sidecar)
    return report | {"format_version": header.format_version} | _files(files)


def check_report(path: str) -> Report:
    faults = check(path)
    return {
        "ok": not any(faults.values()),
        "checks": {name: faults[name] is None if name in faults else None for name in CHECKS},
        "faults": {name: fault for name, fault in faults.items() if fault},
        "files": [path],
    }


def _surface(surface: Surface) -> Report:
    return {"triangles": len(surface), "patches": surface.patches, "bounds": surface.bounds.tolist()}


def _cells(brick: Brick, cells_per_level: list[int], level: int) -> Report:
    """`cells_per_level` runs to the level asked for, even if nothing in the domain was refined that far."""
    return {
        "domain": list(brick.domain),
        "trees": list(brick.counts),
        "periodic": brick.periodic,
        "cells": sum(cells_per_level),
        "cells_per_level": cells_per_level + [0] * (level + 1 - len(cells_per_level)),
        "finest_cell": (edge_length(len(cells_per_level) - 1) * brick.tree_size).tolist(),
    }


def _files(paths: list[Path]) -> Report:
    size = 0
    for path in paths:
        with contextlib.suppress(OSError):  # Another run may have replaced it already.
            size += path.stat().st_size
    return {"files": [os.fspath(path) for path in paths], "file_size": size}

"""What `build` and `inspect` have to say. The keys are promised to users."""

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Floats
from octmesh.base.front_end import spelled
from octmesh.base.limits import MAX_LEVEL
from octmesh.base.reporting import Report
from octmesh.building.pipeline import Outcome
from octmesh.building.sizes import MeshSize
from octmesh.building.sources import job_from, shared_surface
from octmesh.io.files.publish import replacing, require_writable
from octmesh.io.inputs import stl
from octmesh.io.inputs.points import write_lines
from octmesh.parallel.world import communicator
from octmesh.spec.records import DEFAULT_PADDING
from octmesh.surface.diagnosis import Diagnosis, diagnosis
from octmesh.surface.skin import SHEET, Skin
from octmesh.surface.surface import Surface
from octmesh.workflows.reports import cells_keys, fitted_keys, surface_keys


def build_report(outcome: Outcome) -> Report:
    spec = outcome.spec
    result = outcome.result
    report = surface_keys(outcome.surface) | cells_keys(outcome.coarse, result.cells_per_level, outcome.level)
    report |= {"balance": spec.sizing.balance, "backend": spec.running.backend, "block": list(spec.data.block)}
    if isinstance(result, MeshSize):
        report |= {
            "estimated_memory": result.estimated_memory,
            "estimated_file_size": result.estimated_file_size,
        }
        if result.estimated_fitted_cells:
            report["estimated_fitted_cells"] = result.estimated_fitted_cells
    else:
        report["checksum"] = result.checksum
        if outcome.quality or result.ranks > 1:
            on_ranks = {"cells": result.allgather(len(result.fitted or result))}
            report["parts"] = dataclasses.asdict(outcome.quality) if outcome.quality else on_ranks
        report |= dict(outcome.facts) | fitted_keys(result.fitted.report if result.fitted else None)
        report |= {"fields": list(result.stored_fields), "tables": list(result.tables)}
    if outcome.exported:
        export = {name: value for name, value in outcome.exported._asdict().items() if value is not None}
        report["export"] = export | {"files": list(map(os.fspath, outcome.exported.files))}
    return report | {"files": outcome.files}


def inspect_report(surfaces: Sequence[str], edges: str | None, skin: str | None = None) -> Report:
    outputs = {
        suffix: Path(name if name.lower().endswith(suffix) else name + suffix)
        for suffix, name in ((".vtk", edges), (".stl", skin))
        if name is not None
    }
    job = job_from(list(surfaces), {"level": MAX_LEVEL})
    for suffix, path in outputs.items():
        require_writable(path, job.inputs, has_mark=suffix != ".stl")
    with progress.stage("read"):
        surface = shared_surface(job.sources, communicator()).scaled(job.spec.domain.scale)
    with progress.stage("inspect"):
        findings, walls = diagnosis(surface)
    bad_edges = findings.open_edges, findings.non_manifold_edges
    if communicator().rank == 0:
        if edges is not None:
            write_lines(outputs[".vtk"], np.concatenate(bad_edges), np.repeat((0, 1), list(map(len, bad_edges))))
        if skin is not None:
            with replacing(outputs[".stl"], has_mark=False) as path:
                stl.write(path, _solids_of(walls, surface.patch_names), as_text=True)
    report = findings._asdict() | {"open_edges": len(bad_edges[0]), "non_manifold_edges": len(bad_edges[1])}
    del report["repairs"]
    report["skin"] = findings.repairs._asdict()
    return (
        surface_keys(surface)
        | report
        | {"advice": list(map(spelled, _advice(surface, findings))), "files": list(outputs.values())}
    )


def _solids_of(skin: Skin, patch_names: Sequence[str]) -> list[tuple[str, Floats]]:
    """One for each patch, and one for the caps. A sheet has a triangle for each side."""
    is_sheet = skin.roles == SHEET
    triangles = np.concatenate([skin.triangles, skin.triangles[is_sheet, ::-1]])
    patches = np.r_[skin.patches[:, 0], skin.patches[is_sheet, 1]]
    order = np.argsort(patches, kind="stable")
    numbers, starts = np.unique(patches[order], return_index=True)
    names = [patch_names[number] if number >= 0 else "caps" for number in numbers]
    return list(zip(names, np.split(triangles[order], starts[1:]), strict=False))


def _advice(surface: Surface, findings: Diagnosis) -> list[str]:
    side, (_, median, largest) = (
        (1 + 2 * DEFAULT_PADDING) * np.ptp(surface.bounds, axis=0).max(),
        findings.triangle_sizes,
    )
    if median == 0:
        return ["most triangles are single points; export the surface again"]

    def level(size: float) -> int:
        return max(0, math.floor(math.log2(side / size)))

    advice = [
        f"in the default domain, cells are as small as the median triangle at about level {level(median)}",
        f"beyond level {level(largest)} centroid tagging leaves large triangles bare; use <<tag surface>> there",
    ]
    if findings.float32_resolution > median / 100:
        advice.append(
            f"float32 steps are {findings.float32_resolution:g} here; export from a nearer origin, or as text"
        )
    if findings.holes:
        advice.append(
            "give <<fluid inside>> for flow through the holes, <<caps true>> for a solid, <<fluid above>> for terrain"
        )
    if findings.repairs.sheets:
        advice.append("a sheet encloses nothing; if it is terrain, give <<fluid above>> or <<fluid below>>")
    return advice

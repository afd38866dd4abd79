"""What each of these commands has to say, as plain JSON values. The keys here are promised to users' programs."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from octmesh.base.choices import pairs_in
from octmesh.formats.publish import replacing, require_not_input, require_writable
from octmesh.parallel.communicator import communicator
from octmesh.reports import Report, effort_report, files_report
from octmesh.workflows.dividing import partition
from octmesh.workflows.exporting import export
from octmesh.workflows.merging import Merged, merge
from octmesh.workflows.remeshing import remesh
from octmesh.workflows.renumbering import renumber
from octmesh.workflows.targets import require_one_process
from octmesh.workflows.transferring import transfer


def partition_report(mesh: str, **options: Any) -> Report:
    found = partition(mesh, **options)
    report = {"cells": sum(found.quality.cells), "parts": dataclasses.asdict(found.quality)}
    return report | ({"checksum": found.mesh.checksum} if found.mesh is not None else {}) | _ending(found.files)


def renumber_report(mesh: str, output: str, permutations: str | None, **options: Any) -> Report:
    require_one_process("renumber")
    extra = [] if permutations is None else [Path(permutations.removesuffix(".npz") + ".npz")]
    for path in extra:
        require_not_input(path, [mesh], "--permutations")
        require_writable(path)
    found = renumber(mesh, output, **options)
    for path in extra:
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.savez(file, point_order=found.point_order, cell_order=found.cell_order)
    report = {"points": len(found.point_order), "cells": len(found.cell_order)}
    return report | {"before": found.before._asdict(), "after": found.after._asdict()} | _ending(found.files + extra)


def merge_report(merged: Merged) -> Report:
    return {name: value for name, value in merged._asdict().items() if value is not None} | _ending(merged.files)


def transfer_report(rules: str, **options: Any) -> Report:
    found = transfer(rules=pairs_in("--rules", rules, "mass=sum,flag=max"), **options)
    return {"fields": found.fields, "outside": found.outside} | _ending(found.files)


def export_report(**options: Any) -> Report:
    found = export(**options)
    return {name: value for name, value in found._asdict().items() if value is not None} | _ending(found.files)


def _ending(files: list[Path]) -> Report:
    return effort_report(communicator()) | files_report(files)


REPORTS: dict[str, Callable[..., Report]] = {
    "export": export_report,
    "merge": lambda **options: merge_report(merge(**options)),
    "partition": partition_report,
    "remesh": lambda **options: merge_report(remesh(**options)),
    "renumber": renumber_report,
    "transfer": transfer_report,
}

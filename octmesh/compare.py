"""Racing the backends on one job, each in a process of its own, so that peaks of memory do not mix.

A backend that cannot fit, or that the system kills, is a row of the result and not an error.
"""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

from octmesh.base import progress
from octmesh.base.errors import TooLargeError, UsageError
from octmesh.base.memory import peak_memory
from octmesh.mesh import Mesh
from octmesh.options import Options
from octmesh.parallel import launch
from octmesh.pipeline import run
from octmesh.processes import CrashError, Worker
from octmesh.reports import Report
from octmesh.sources import Job, job_from, read_surface
from octmesh.surface.surface import Surface


def compare_report(job: Job, backends: Sequence[str]) -> Report:
    if launch.detect():
        raise UsageError("compare times one process at a time; run it without an MPI launcher")
    rows = []
    surface = read_surface(job.sources)
    for backend in backends:
        with progress.stage(backend):
            row = _in_own_process(surface, dataclasses.replace(job.options, backend=backend))
        for warning in row.pop("warnings", ()):
            progress.warn(warning)
        rows.append({"backend": backend} | row)
    digests = [row.pop("digest", None) for row in rows]
    finished = [digest for digest in digests if digest]
    for row, digest in zip(rows, digests, strict=True):
        row["agrees"] = digest == finished[0] if digest else None
    return {"backends": rows, "agree": len(set(finished)) == 1 if finished else None}


def _in_own_process(surface: Surface, options: Options) -> Report:
    """Bad input is bad for every backend alike, and so is raised."""
    try:
        with Worker() as worker:
            return worker.call(_measure, surface, options.recorded() | {"threads": options.threads})
    except TooLargeError as error:
        return {"status": "too_large", "reason": str(error)}
    except CrashError as error:
        return {"status": "failed", "reason": str(error)}


def _measure(surface: Surface, options: dict[str, Any]) -> Report:
    with progress.recording() as journal:
        mesh = run(job_from(surface, options)).result
    assert isinstance(mesh, Mesh)
    row = {"status": "ok", "cells": len(mesh), "seconds": journal.seconds, "peak_memory": peak_memory()}
    # The checksum has only 32 bits and leaves out the trees.
    digest, leaves = hashlib.sha256(), mesh.forest.leaves
    for array in (leaves.tree_offsets, leaves.keys, leaves.levels):
        digest.update(array.data)
    return row | {"checksum": mesh.checksum, "digest": digest.hexdigest(), "warnings": journal.warnings}

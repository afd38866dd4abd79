"""Racing the backends on one job, each in a process of its own, so that peaks of memory do not mix.

Run as a module, this is that process: the job comes pickled on standard input and the result leaves on standard
output, as JSON. A backend that cannot fit, or that the system kills, is a row of the result and not an error.
"""

import dataclasses
import hashlib
import json
import pickle
import signal
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from octmesh.base import progress
from octmesh.base.errors import OctmeshError, TooLargeError, UsageError
from octmesh.base.memory import peak_memory
from octmesh.mesh import Mesh
from octmesh.options import Options
from octmesh.parallel import launch
from octmesh.pipeline import run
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
    job = surface, options.recorded() | {"threads": options.threads}
    # -P keeps files in the user's folder from shadowing modules.
    command = [sys.executable, "-P", "-m", "octmesh.compare"]
    done = subprocess.run(command, input=pickle.dumps(job), capture_output=True)
    if done.returncode == -getattr(signal, "SIGKILL", 9):
        return {"status": "too_large", "reason": "the system killed it, most likely for lack of memory"}
    if done.returncode:
        last_words = done.stderr.decode(errors="replace").strip().splitlines()[-1:] or [f"exit code {done.returncode}"]
        return {"status": "failed", "reason": last_words[0]}
    row: Report = json.loads(done.stdout)
    # Bad input is bad for every backend alike.
    if "error" in row:
        raise (UsageError if row["usage"] else OctmeshError)(row["error"])
    return row


def _measure(surface: Surface, options: dict[str, Any]) -> Report:
    try:
        with progress.recording(progress.Silent()) as journal:
            mesh = run(job_from(surface, options)).result
    except (TooLargeError, MemoryError) as error:
        return {"status": "too_large", "reason": str(error) or "it ran out of memory"}
    except OctmeshError as error:
        return {"error": str(error), "usage": isinstance(error, UsageError)}
    assert isinstance(mesh, Mesh)
    row = {"status": "ok", "cells": len(mesh), "seconds": journal.seconds, "peak_memory": peak_memory()}
    # The checksum has only 32 bits and leaves out the trees.
    digest, leaves = hashlib.sha256(), mesh.forest.leaves
    for array in (leaves.tree_offsets, leaves.keys, leaves.levels):
        digest.update(array.data)
    return row | {"checksum": mesh.checksum, "digest": digest.hexdigest(), "warnings": journal.warnings}


if __name__ == "__main__":
    json.dump(_measure(*pickle.load(sys.stdin.buffer)), sys.stdout)

"""Running a batch. Each build has a thread here that sees it through, while a worker process does its work.

Every build ends as a row of the result, whatever becomes of it or of its worker.
"""

import contextlib
import contextvars
import os
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from octmesh.base import progress
from octmesh.base.choices import whole_number
from octmesh.base.errors import OctmeshError, TooLargeError, UsageError
from octmesh.base.limits import MAX_THREADS
from octmesh.base.reporting import Report
from octmesh.base.system.memory import available_memory
from octmesh.base.wording import shared_texts, size_text
from octmesh.building.pipeline import run
from octmesh.building.sizes import IDLE_BYTES
from octmesh.building.sources import Job
from octmesh.io.files.publish import require_writable_folder, writing
from octmesh.io.files.streams import size_of
from octmesh.io.native.mesh_file import SUFFIXES, XDMF_SUFFIXES
from octmesh.parallel import launch
from octmesh.parallel.threads import thread_count
from octmesh.workflows.batching import records
from octmesh.workflows.batching.planning import Task, planned, with_options
from octmesh.workflows.batching.pool import Pool
from octmesh.workflows.reports import with_costs
from octmesh.workflows.surface_reports import build_report

# To count cells, for each byte of input: the triangles, their tags and the sweep.
_COUNTING_BYTES_PER_BYTE = 10


def batch(
    inputs: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    output: str | os.PathLike[str] = ".",
    sweep: Mapping[str, Iterable[Any]] | None = None,
    jobs: int | None = None,
    force: bool = False,
    dry_run: bool = False,
    **options: Any,
) -> list[Report]:
    """Build a mesh for each surface or case file, and each combination of the values in `sweep`, in a folder.

    The other options are those of `build`. Meshes that are up to date are left alone, unless `force` is set. The
    result has a dict for each mesh, in which `status` tells how it went: a build that fails raises nothing.
    """
    if launch.detect():
        raise UsageError(
            "batch starts processes of its own; run it without an MPI launcher, "
            f"or set {launch.SWITCH}=0 and give each process its own inputs"
        )
    if not isinstance(output, str | os.PathLike):
        raise UsageError(f"output must be the path of a folder, not {output!r}")
    if (folder := Path(output)).suffix.lower() in (*SUFFIXES, *XDMF_SUFFIXES) and not folder.is_dir():
        raise UsageError(f"a batch names its meshes itself; give <<output>> a folder, not {folder}")
    jobs = None if jobs is None else whole_number("<<jobs>>", jobs, 1, MAX_THREADS)
    tasks = planned(inputs, folder, {} if sweep is None else sweep, options)
    if not dry_run:
        _make_folder(folder)
        if options.get("export") is not None:
            _make_folder(Path(options["export"]))
    cores = thread_count()
    most_threads = max((task.job.spec.running.threads or 1 for task in tasks if isinstance(task.job, Job)), default=1)
    jobs = min(jobs or max(1, cores // most_threads), len(tasks))
    rows: dict[str, Report] = {}
    threads = ThreadPoolExecutor(jobs, "octmesh-batch")
    try:
        with Pool(available_memory()) as pool, progress.stage("batch"):
            work = _Work(pool, cores, dry_run)
            recalled = [None] * len(tasks) if force else list(threads.map(work.recalled, tasks))
            rows |= {row["name"]: row for row in recalled if row}
            due = [task for task in tasks if task.name not in rows]
            work.at_a_time = min(jobs, sum(isinstance(task.job, Job) for task in due))
            futures = [threads.submit(contextvars.copy_context().run, work.done, task) for task in due]
            for count, future in enumerate(as_completed(futures), 1):
                row = future.result()
                rows[row["name"]] = row
                progress.notice(f"{count:,} of {len(due):,}: {row['name']}: {row['status'].replace('_', ' ')}")
                progress.advance(count / len(due))
    finally:
        threads.shutdown(cancel_futures=True)
    _repeat_warnings(ordered := [rows[task.name] for task in tasks])
    return ordered


def batch_report(rows: list[Report]) -> Report:
    report: Report = {"builds": rows, "files": [path for row in rows for path in row["files"]]}
    if failed := [row for row in rows if "reason" in row]:
        first = shared_texts([(row["name"], row["reason"]) for row in failed])[0]
        report["error"] = f"{len(failed):,} of {len(rows):,} builds failed; {first}"
    return report


def _make_folder(folder: Path) -> None:
    """And find out before the work whether it can be written."""
    if folder.is_file():
        raise OctmeshError(f"cannot write into {folder}: it is a file; give <<output>> a folder")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    require_writable_folder(folder)


def _repeat_warnings(rows: list[Report]) -> None:
    for warning in shared_texts((row["name"], warning) for row in rows for warning in row["warnings"]):
        progress.warn(warning)


@dataclass
class _Work:
    pool: Pool
    cores: int
    dry_run: bool
    at_a_time: int = 1
    recipes: records.Recipes = field(default_factory=records.Recipes)

    def recalled(self, task: Task) -> Report | None:
        report = records.recalled(task.job, self.recipes.digest(task.job)) if isinstance(task.job, Job) else None
        return _row(task, "up_to_date", report) if report else None

    def done(self, task: Task) -> Report:
        try:
            if not isinstance(task.job, Job):
                raise task.job
            if self.dry_run:
                return _row(task, "would_build", self._counted(task.job))
            return _row(task, "built", self._built(task.job))
        except OctmeshError as error:
            return _row(task, "too_large" if isinstance(error, TooLargeError) else "failed", {"reason": str(error)})

    def _counted(self, job: Job) -> Report:
        need = IDLE_BYTES + _COUNTING_BYTES_PER_BYTE * sum(map(size_of, job.inputs))
        report = self._report(with_options(job, dry_run=True), need)
        if report["estimated_memory"] > self.pool.memory:
            raise TooLargeError(
                f"the mesh has {report['cells']:,} cells and needs about {size_text(report['estimated_memory'])} of "
                f"memory, but {size_text(self.pool.memory)} is available; ask for a coarser mesh"
            )
        return report

    def _built(self, job: Job) -> Report:
        recipe, need = self.recipes.digest(job), self.pool.memory
        # A build that has the machine to itself needs no count first: it refuses by itself what cannot fit.
        if self.at_a_time > 1:
            counted = self._counted(job)
            need = max(counted["estimated_memory"], counted["peak_memory"])
        report = self._report(job, need)
        try:
            if self.recipes.digest(job) != recipe:
                raise OctmeshError("an input changed during the build")
            records.keep(job, recipe, report)
        except OctmeshError as error:
            report["warnings"].append(f"the next batch will build this mesh again: {error}")
        return report

    def _report(self, job: Job, need: int) -> Report:
        # One that keeps others waiting for memory gets their cores.
        share = max(1, self.cores // self.at_a_time, min(self.cores, self.cores * need // max(self.pool.memory, 1)))
        return self.pool.call(need, _build, with_options(job, threads=job.spec.running.threads or share))


def _row(task: Task, status: str, report: Report) -> Report:
    row = {"name": task.name, "input": task.input, "sweep": task.swept, "status": status}
    return row | {"files": [], "warnings": []} | report


def _build(job: Job) -> Report:
    """In a worker."""
    # So that the peak of memory is this build's. Other systems than Linux give the worker's.
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    start = time.perf_counter()
    with progress.recording(progress.Silent()) as journal:
        report = with_costs(build_report(run(job, measure_parts=True)))
    seconds = journal.seconds | {"total": time.perf_counter() - start}
    return report | {"threads": job.spec.running.threads, "seconds": seconds, "warnings": journal.warnings}

"""The tables of `benchmark.py` on whole commands."""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import click
import numpy as np
import snappy_peer
from benching import HEADING, SINGLE, Bench, Report, Row, Runs, against, best_time, command, job, same_mesh

from octmesh.base.wording import size_text
from octmesh.io.inputs import stl

_WRITTEN_AT_ONCE = 2**21


def tree(bench: Bench) -> Iterator[Row]:
    yield HEADING
    request = bench.request(bench.level, "face")
    peer, on_two = (bench.repeated(partial(bench.p4est.build, request, ranks)) for ranks in (1, 2))
    yield f"p4est, refine and balance, {peer.cells:,} cells, one core", peer.time_text(), peer.memory_text
    yield "p4est on two ranks", same_mesh(on_two, peer).time_text(), ""
    threaded = bench.octmesh("--no-xdmf")
    title, verdict, memory = against(peer, "Tree, all threads", threaded)
    yield title, f"{verdict}; {on_two.best() / threaded.best():.3g} against two ranks", memory
    yield against(peer, "Tree, one thread", bench.octmesh(*SINGLE))
    shallow, deep = (Runs([job(1, "tree", bench.surface, bench.level + more)]) for more in (0, 7))
    ratio = (deep.best() / deep.cells) / (shallow.best() / shallow.cells)
    title = f"Tree at level {bench.level + 7}, {deep.cells:,} cells, one thread"
    yield title, f"{deep.time_text()}: {ratio:.2f} times the time a cell", deep.memory_text
    yield against(peer, "Whole command, `--no-xdmf`", threaded, "wall")
    yield against(peer, "Whole command with XDMF", whole := bench.octmesh(), "wall")
    size = whole.reports[0]["file_size"]
    bench.mesh.unlink()
    bare = bench.repeated(lambda: _written(bench.mesh, size))
    ratio = whole.best("wall") / bare.best("wall")
    yield (
        f"Only writing its {size_text(size)}",
        f"{bare.time_text('wall')}: the command takes {ratio:.2f} times that",
        "",
    )


def _written(path: Path, size: int) -> Report:
    piece, start = np.random.default_rng(0).bytes(_WRITTEN_AT_ONCE), time.perf_counter()
    with path.open("wb") as file:
        for _ in range(size // len(piece)):
            file.write(piece)
    wall = time.perf_counter() - start
    path.unlink()
    return {"seconds": {"wall": wall}}


def openfoam(bench: Bench) -> Iterator[Row]:
    """Both get the surface with its holes capped, through which snappyHexMesh would keep the inside too."""
    level, closed, case = max(bench.level - 6, 4), bench.folder / "closed.stl", bench.folder / "case"
    stl.write(closed, [("body", bench.closed_triangles())], as_text=False)
    flags = ("--level", level, "--min-level", snappy_peer.BACKGROUND_LEVEL, "--padding", 0.5, "--no-xdmf")
    domain: list[float] = []

    def ours(keep: str, is_one_command: bool) -> Report:
        shutil.rmtree(case, ignore_errors=True)
        export_flags = ("--format", "openfoam", "--export", case) if is_one_command else ()
        report = command("build", closed, *flags, "--keep", keep, "-o", bench.mesh, *export_flags)
        domain[:] = report["domain"]
        if not is_one_command:
            exported = command("export", bench.mesh, "--format", "openfoam", "-o", case)
            report["seconds"]["wall"] += exported["seconds"]["wall"]
        return report

    runs = {}
    for keep, is_one_command in itertools.product(("centres", "fluid"), (True, False)):
        title = f"`build --keep {keep}" + (" --format openfoam`" if is_one_command else "`, and then `export`")
        runs[title] = bench.repeated(partial(ours, keep, is_one_command))
        if "Mesh OK." not in snappy_peer.run("checkMesh", case, "-allTopology"):
            raise click.ClickException("checkMesh finds fault with the exported case")
    peer = Runs([snappy_peer.castellate(closed, case, domain, level)])
    yield f"From STL to a fluid-only case, level {level}", "Cells", "Best time (first run)", "Ratio of first runs"
    yield "snappyHexMesh, castellation alone, one core", f"{peer.cells:,}", peer.time_text("wall"), ""
    for title, kept in runs.items():
        ratio = peer.best("wall") / kept.reports[0]["seconds"]["wall"]  # The peer is too slow to repeat.
        yield title, f"{kept.cells:,}", kept.time_text("wall"), f"{ratio:.3g}"


def _in_cube(share: float) -> tuple[object, ...]:
    """Flags for a cube about the surface, of that share of its longest extent."""
    return "--tag", "surface", "--no-xdmf", "--padding", (share - 1) / 2


def growth(bench: Bench) -> Iterator[Row]:
    yield "`--tag surface`", "Cells", "Tree", "A cell", "Tree and file", "A cell"
    for level in range(max(bench.level - 6, 1), bench.level - 2):
        runs = bench.octmesh(*_in_cube(2.5), level=level)
        both = min(report["seconds"]["tree"] + report["seconds"]["write"] for report in runs.reports)
        times = (
            text for took in (runs.best(), both) for text in (f"{took:.3g} s", f"{1e9 * took / runs.cells:.1f} ns")
        )
        yield f"Level {level}", f"{runs.cells:,}", *times


def billion(bench: Bench) -> Iterator[Row]:
    """For the bunny, the cube's side is 0.25."""
    yield HEADING
    built = bench.octmesh(*_in_cube(1.6057), level=max(bench.level - 2, 1), repeats=1)
    title = f"Level {max(bench.level - 2, 1)}, `--tag surface --no-xdmf`, {built.cells:,} cells"
    yield title, f"{built.time_text('wall')}, of which the tree {built.time_text()}", built.memory_text
    checked = Runs([command("check", bench.mesh) | {"cells": built.cells}])
    yield "`check`, which passes", checked.time_text("wall"), checked.memory_text
    bench.mesh.unlink()


def start(bench: Bench) -> Iterator[Row]:
    yield "Whole process", "Best time", "Ratio"
    bare, _ = best_time(lambda: subprocess.check_call([sys.executable, "-c", "import h5py, numpy"]), 2 * bench.repeats)
    ours = bench.octmesh(level=5, repeats=2 * bench.repeats)
    yield "Python with numpy and h5py", f"{bare:.3g} s", ""
    yield f"A build of {ours.cells:,} cells, with XDMF", f"{ours.best('wall'):.3g} s", f"{ours.best('wall') / bare:.2f}"
    took = bench.repeated(partial(command, "info", bench.mesh), 2 * bench.repeats).best("wall")
    yield "`info`", f"{took:.3g} s", f"{took / bare:.2f}"
    yield from _first_runs(bench)


def _first_runs(bench: Bench) -> Iterator[Row]:
    """Time commands on an empty kernel cache."""
    level, case = min(bench.level, 10), bench.folder / "case"
    build = ("build", bench.surface, "-o", bench.mesh)
    jobs: dict[str, tuple[object, ...]] = {
        f"The first `build --level {level}`": (*build, "--level", level),
        "The first fitted OpenFOAM case, with layers": (
            *build,
            "--level",
            6,
            "--layers",
            3,
            "--export",
            case,
            "--format",
            "openfoam",
        ),
        "`octmesh compile`": ("compile",),
    }
    for title, words in jobs.items():
        with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
            yield title, f"{command(*words)['seconds']['wall']:.3g} s", ""
    shutil.rmtree(case)


def viewing(bench: Bench) -> Iterator[Row]:
    yield "Whole command", "Cells", "Time", "Peak memory", "File"
    for flags, level, words in (
        (("--no-xdmf",), bench.level, ("plot", "mesh.png")),
        (_in_cube(2.5), max(bench.level - 3, 1), ("export", "mesh.vtkhdf")),
    ):
        cells = bench.octmesh(*flags, level=level, repeats=1).cells
        runs = bench.repeated(partial(command, words[0], bench.mesh, "-o", bench.folder / words[1]), 2)
        size = runs.reports[0]["file_size"]
        yield f"`{words[0]} -o {words[1]}`", f"{cells:,}", runs.time_text("wall"), size_text(runs.peak), size_text(size)

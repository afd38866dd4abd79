"""Time octmesh beside p4est on any STL file, and print the table of docs/performance.md.

Every measurement is a process of its own. Each is repeated back to back, and the table gives the best run and,
in brackets, the first: on a virtual machine, memory that has lain idle is much slower to touch.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click
from p4est_peer import DEEPEST_LEVEL, MissingPeerError, P4est

from octmesh import OctmeshError
from octmesh.base.wording import size_text
from octmesh.coarse.fit import cube_around, fit_brick
from octmesh.formats.stl import read_stl
from octmesh.immersed.centroids import cells_holding_centroids
from octmesh.options import DEFAULT_PADDING
from octmesh.trees.request import Request

Report = dict[str, Any]
Row = tuple[str, str, str]


class Runs(NamedTuple):
    reports: list[Report]

    def best(self, stage: str = "tree") -> float:
        return min(report["seconds"][stage] for report in self.reports)

    def time_text(self, stage: str = "tree") -> str:
        return f"{self.best(stage):.3g} s ({self.reports[0]['seconds'][stage]:.3g} s)"

    @property
    def cells(self) -> int:
        return self.reports[0]["cells"]

    @property
    def memory_text(self) -> str:
        peak = max(report["peak_memory"] for report in self.reports)
        return f"{size_text(peak)}, {peak / self.cells:.0f} bytes a cell"


class Bench(NamedTuple):
    surface: Path
    level: int
    repeats: int
    folder: Path
    p4est: P4est

    def repeated(self, measure: Callable[[], Report], repeats: int | None = None) -> Runs:
        return Runs([measure() for _ in range(repeats or self.repeats)])

    def octmesh(self, *flags: object, level: int | None = None, repeats: int | None = None) -> Runs:
        """`seconds["wall"]` is the whole process, as a shell would time it."""
        command = [sys.executable, "-m", "octmesh", "build", self.surface, "--level", level or self.level, *flags]

        def measure() -> Report:
            for earlier in self.folder.glob("mesh.*"):
                earlier.unlink()
            start = time.perf_counter()
            output = subprocess.check_output([*map(str, command), "-o", str(self.folder / "mesh.h5"), "--json", "-q"])
            report = json.loads(output)
            report["seconds"]["wall"] = time.perf_counter() - start
            return report

        return self.repeated(measure, repeats)

    def request(self, level: int, balance: str) -> Request:
        surface = read_stl(self.surface)
        brick = fit_brick(cube_around(surface.bounds, DEFAULT_PADDING), None, "")
        return Request(brick, cells_holding_centroids(surface, brick, level), 0, balance)


def same_mesh(ours: Runs, theirs: Runs) -> Runs:
    if len({(report["cells"], report["checksum"]) for report in ours.reports + theirs.reports}) > 1:
        raise click.ClickException("octmesh and its peer made different meshes")
    return ours


def tree_rows(bench: Bench, containers: bool) -> Iterator[Row]:
    request = bench.request(bench.level, "face")
    peer = bench.repeated(lambda: bench.p4est.build(request))
    yield f"p4est, refine and balance, {peer.cells:,} cells", peer.time_text(), peer.memory_text

    def against_peer(title: str, runs: Runs, stage: str = "tree") -> Row:
        ratio = peer.best() / same_mesh(runs, peer).best(stage)
        verdict = f"{ratio:.3g} times faster" if ratio > 1 else f"{1 / ratio:.3g} times slower"
        return title, f"{runs.time_text(stage)}: {verdict}", runs.memory_text

    single = bench.octmesh("--threads", 1, "--no-xdmf")
    yield against_peer("`linear` tree, one thread", single)
    yield against_peer("`linear` tree, all threads", threaded := bench.octmesh("--no-xdmf"))
    yield against_peer("Whole command, `--no-xdmf`", threaded, "wall")
    yield against_peer("Whole command with XDMF", bench.octmesh(), "wall")
    deep = bench.octmesh("--threads", 1, "--no-xdmf", level=bench.level + 7)
    ratio = (deep.best() / deep.cells) / (single.best() / single.cells)
    title = f"`linear` tree, one thread, level {bench.level + 7}, {deep.cells:,} cells"
    yield title, f"{deep.time_text()}: {ratio:.2f} times the time a cell", deep.memory_text
    for backend in ("hash", "sorted") if containers else ():
        yield against_peer(f"`{backend}` tree", bench.octmesh("--backend", backend, "--no-xdmf", repeats=2))


@click.command(help=__doc__)
@click.argument("surface", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--level", type=click.IntRange(1, DEEPEST_LEVEL[3]), default=16, show_default=True)
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True)
@click.option("--containers/--no-containers", default=True, help="Also time the slow hash and sorted backends.")
def main(surface: Path, level: int, repeats: int, containers: bool) -> None:
    # Beside the caller's files, because the system's temporary folder may be held in memory.
    with tempfile.TemporaryDirectory(prefix="benchmark-", dir=".") as name:
        try:
            bench = Bench(surface, level, repeats, Path(name), P4est(Path(name).resolve()))
            bench.octmesh(level=2, repeats=1)  # Fills the kernel cache.
            print(f"| {surface.name}, level {level} | Best time (first run) | Peak memory |\n|---|---|---|")
            for row in tree_rows(bench, containers):
                print(f"| {' | '.join(row)} |", flush=True)
        except (MissingPeerError, OctmeshError, subprocess.CalledProcessError) as error:
            raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()

"""The table of `benchmark.py` that times every feature through Python on one thread, and sorts them by how far each is
from its *floor*: the work that it cannot do without.
"""

import functools
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from benching import Bench, Row

import octmesh
from octmesh.base import progress
from octmesh.io.exports.formats import FORMATS
from octmesh.parallel.threads import use_threads

Job = tuple[str, Callable[[], object]]

_OF_TREES: dict[str, dict[str, Any]] = {
    **{f"--refine {rule}": {"refine": rule} for rule in ("edges", "curvature", "gaps", "fluid")},
    **{f"--fields {name}": {"fields": name} for name in ("kind", "nodes", "faces")},
    "--buffer 2": {"buffer": 2},
    "--curve hilbert --parts 8 --connected": {"curve": "hilbert", "parts": 8, "connected": True},
}
_WALL_DATA = ("nearest", "region", "cut_cells", "merge_map", "links_d3q27")
_OF_KINDS: dict[str, dict[str, Any]] = {
    **{f"--fields {name}": {"fields": name} for name in _WALL_DATA},
    "--keep centres": {"keep": "centres", "caps": True},
    "--wall fitted": {"wall": "fitted", "caps": True},
    "--layers 3": {"layers": 3, "caps": True},
}


def features(bench: Bench) -> Iterator[Row]:
    rows = []
    with use_threads(1), progress.recording(progress.Silent()):
        for (title, work), (floor_title, floor) in _pairs(bench):
            took = _seconds(work)
            rows.append((took / _seconds(floor), title, took, floor_title))
    yield "Feature", "Time", "Floor", "Multiple"
    for multiple, title, took, floor_title in sorted(rows, reverse=True):
        yield title, f"{took:.3g} s", floor_title, f"{multiple:.3g}"


@functools.cache
def _seconds(work: Callable[[], object]) -> float:
    """Give the better of two runs, since the first loads kernels."""
    times = []
    for _ in range(2):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def _pairs(bench: Bench) -> Iterator[tuple[Job, Job]]:
    """Yield each feature with its floor."""
    surface, level = octmesh.read_surface(bench.surface), max(bench.level - 8, 3)
    built: Callable[..., Any] = functools.partial(octmesh.build, surface, level=level, tag="surface", padding=0.5)
    for floor, table in ((("the bare tree", built), _OF_TREES), (("kinds", lambda: built(fields="kind")), _OF_KINDS)):
        for title, options in table.items():
            yield (f"`{title}`", functools.partial(built, **options)), floor

    mesh, fitted = built(fields="kind", balance="corner"), built(layers=3, caps=True)
    for name, format in FORMATS.items():
        source, folder = fitted if format.is_finite_volume else mesh, bench.folder / "exports"

        def export(source: octmesh.Mesh = source, folder: Path = folder, name: str = name) -> list[Path]:
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            return octmesh.export(source, f"{folder}/", format=name).files

        data = bytes(sum(path.stat().st_size for path in export()))
        copy = functools.partial((bench.folder / "bytes").write_bytes, data)
        yield (f"Export as `{name}`", export), ("writing its bytes", copy)

    mesh.fields["u"] = np.sin(mesh.centroids() @ (1, 2, 3) / np.ptp(surface.bounds))
    is_split = mesh.levels == level - 1
    linear = functools.partial(mesh.refined, is_split, field_rules={"u": "linear"})
    yield ('The rule `"linear"`', linear), ('the rule `"mean"`', lambda: mesh.refined(is_split))

    def split_and_merge() -> None:
        shutil.rmtree(bench.folder / "parts", ignore_errors=True)
        octmesh.partition(mesh, 32, bench.folder / "parts", split=True, xdmf=False)
        octmesh.merge(bench.folder / "parts", bench.folder / "merged.h5")

    saving = "saving and loading", lambda: octmesh.load(mesh.save(bench.mesh, xdmf=False)[0])
    yield ("Splitting into 32 parts, and merging", split_and_merge), saving
    yield ("`plot`", lambda: octmesh.plot(mesh, bench.folder / "mesh.png")), saving

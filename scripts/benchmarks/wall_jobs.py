"""The tables on wall data and on the skin. Run as a script, it measures one thing and prints one JSON object."""

import dataclasses
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from benching import SINGLE, Bench, Row, best_time, job
from p4est_peer import MissingPeerError

import octmesh
from octmesh.base.arrays import Floats
from octmesh.base.wording import size_text
from octmesh.io.inputs import stl
from octmesh.surface.arrangement import arrange
from octmesh.surface.skin import skin_of
from octmesh.surface.solid import Solid

# Each field, and the stages that it takes beyond kinds.
_FIELDS = {
    "kind": ("kinds",),
    "distance": ("skin", "distances"),
    "volume_fraction,cut_cells": ("skin", "fractions"),
    "links_d3q19": ("skin", "links"),
    "faces": ("faces",),
}
_REPEATS = 2
_AMREX = """
import json, os, sys
import amrex.space3d as amr
cells, domain = int(sys.argv[2]), json.loads(sys.argv[3])
amr.initialize(["amrex.verbose=0", "eb2.geom_type=stl", "eb2.stl_file=" + sys.argv[1], "eb2.cover_multiple_cuts=1"])
box = amr.Box(amr.IntVect(0), amr.IntVect(cells - 1))
geometry = amr.Geometry(box, amr.RealBox(domain[:3], domain[3:]), 0, [0, 0, 0])
amr.EB2_Build(geometry, 0, 0)
boxes = amr.BoxArray(box)
boxes.max_size(32)
ghosts = amr.Vector_int([1, 1, 1])
factory = amr.makeEBFabFactory(geometry, boxes, amr.DistributionMapping(boxes), ghosts, amr.EBSupport.full)
print(factory.getVolFrac().sum(0) / cells**3, flush=True)
os._exit(0)
"""


def walls(bench: Bench) -> Iterator[Row]:
    level = max(bench.level - 5, 1)
    yield f"Level {level}, `--tag surface`", "Time", "Peak memory"
    for fields, stages in _FIELDS.items():
        _build(bench, 2, fields)
        reports = [_build(bench, level, fields) for _ in range(_REPEATS)]
        took = min(sum(report["seconds"].get(stage, 0) for stage in stages) for report in reports)
        yield f"`{fields}`", f"{took:.3g} s", size_text(reports[0]["peak"])


def _build(bench: Bench, level: int, fields: str) -> dict[str, Any]:
    program = """
import json, sys, octmesh
from octmesh.base.system import memory
from octmesh.base import progress
with progress.recording(progress.Silent()) as journal:
    octmesh.build(sys.argv[1], level=int(sys.argv[2]), tag="surface", fields=sys.argv[3])
print(json.dumps({"seconds": journal.seconds, "peak": memory.peak_memory()}))
"""
    words = [sys.executable, "-P", "-c", program, str(bench.surface), str(level), fields]
    return json.loads(subprocess.check_output(words))


def cut_cells(bench: Bench) -> Iterator[Row]:
    """Set whole commands beside AMReX's embedded boundaries, at the same cell size and on one core."""
    if not (prefix := os.environ.get("OCTMESH_AMREX")):
        raise MissingPeerError("set OCTMESH_AMREX to a folder that has conda-forge's pyamrex")
    level, closed = max(bench.level - 8, 5), bench.folder / "closed.stl"
    stl.write(closed, [("body", bench.closed_triangles())], as_text=False)
    fields = "volume_fraction,cut_cells,face_centroids"
    ours = dataclasses.replace(bench, surface=closed).octmesh(
        *SINGLE, "--padding", 0.1, "--fields", fields, level=level
    )
    domain = ours.reports[0]["domain"]
    words = [f"{prefix}/bin/python", "-c", _AMREX, str(closed), str(2**level), json.dumps(domain)]
    took, said = best_time(lambda: subprocess.check_output(words, env=os.environ | {"OMP_NUM_THREADS": "1"}), 1)
    theirs = (1 - float(said.split()[-1])) * (domain[3] - domain[0]) ** 3
    yield f"Cut cells at level {level}", "octmesh", "AMReX", "Ratio", "The solid's volumes differ by"
    difference = f"{abs(theirs / ours.reports[0]['solid_volume'] - 1):.2%}"
    yield bench.surface.name, ours.time_text("wall"), f"{took:.3g} s", f"{took / ours.best('wall'):.3g}", difference


def skin(bench: Bench) -> Iterator[Row]:
    yield "Surface", "Triangles", "Skin", "Against"
    union = job(1, "union", bench.surface, script="wall_jobs.py")
    peer = f"libigl's exact union, {union['peer']:.3g} s: {union['peer'] / union['seconds']:.3g} times faster"
    yield bench.surface.name, f"{union['triangles']:,}", f"{union['seconds']:.3g} s", peer
    fewest = 40_000 if bench.level >= 8 else 1_000
    for shape in ("cans", "fan", "soup"):
        small, large = (job(1, shape, count, script="wall_jobs.py") for count in (fewest, 10 * fewest))
        growth = f"a tenth as many: {large['seconds'] / small['seconds']:.3g} times as long"
        yield shape, f"{large['triangles']:,}", f"{large['seconds']:.3g} s", growth


def _timed_skin(triangles: Floats) -> dict[str, float]:
    def work() -> None:
        solid = Solid(triangles, np.zeros(len(triangles), np.int64))
        skin_of(solid, arrange(solid), is_enclosing=False)

    return {"triangles": len(triangles), "seconds": best_time(work, 3)[0]}


def _union(path: str) -> dict[str, float]:
    from igl.copyleft import cgal

    triangles = octmesh.read_surface(path).triangles
    # libigl takes only a closed surface, so it gets ours as it is once repaired and capped, which is not in its time.
    solid = Solid(triangles, np.zeros(len(triangles), np.int64))
    oriented = np.where(solid.weights[:, None, None] < 0, solid.triangles[:, ::-1], solid.triangles)
    closed = oriented.repeat(np.abs(solid.weights), axis=0)
    vertices, corners = np.unique(closed.reshape(-1, 3), axis=0, return_inverse=True)
    start = time.perf_counter()
    cgal.mesh_boolean(vertices, corners.reshape(-1, 3), np.empty((0, 3)), np.empty((0, 3), np.int64), "union")
    return {"peer": time.perf_counter() - start} | _timed_skin(triangles)


def _can(sides: int) -> Floats:
    """A tilted cylinder of long, thin triangles, with a fan at each end."""
    angles = 2 * np.pi * np.arange(sides) / sides
    near = np.column_stack([np.zeros(sides), np.cos(angles), np.sin(angles)])
    far, step = np.roll(near, -1, axis=0), np.array((1.0, 0, 0))
    parts = [(0 * near, far, near), (0 * near + step, near + step, far + step)]
    parts += [(near, far, far + step), (near, far + step, near + step)]
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    return np.concatenate([np.stack(corners, axis=1) for corners in parts]) @ turn


def _shape(name: str, count: int) -> Floats:
    """Cans that overlap, one fine can, or that with every corner a little out of place."""
    generator = np.random.default_rng(0)
    if name == "cans":
        bodies = count // 40
        return (generator.uniform(0, 2.5 * bodies ** (1 / 3), (bodies, 1, 1, 3)) + _can(10)).reshape(-1, 3, 3)
    can = _can(count // 4)
    return can if name == "fan" else can + generator.uniform(-1e-7, 1e-7, can.shape)


if __name__ == "__main__":
    name, given = sys.argv[1:]
    print(json.dumps(_union(given) if name == "union" else _timed_skin(_shape(name, int(given)))))

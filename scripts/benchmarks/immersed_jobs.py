"""The measurements of `benchmark.py` against discretize and libigl (the extra [bench]), all on one thread.

Each prints one JSON object. They run after a small build, so that loading kernels does not count.
"""

import json
import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from benching import best_time

import octmesh
from octmesh.base import progress
from octmesh.base.arrays import Bools, Floats, Ints
from octmesh.forest.view import Batch
from octmesh.parallel.threads import use_threads

Result = TypeVar("Result")
VOXEL_LEVEL = 8
REPEATS = 3


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    return best_time(work, REPEATS)


def built(path: str, **options: Any) -> tuple[dict[str, float], octmesh.Mesh]:
    """Each stage's best time."""
    runs = []
    for _ in range(REPEATS):
        with progress.recording() as journal:
            mesh = octmesh.build(path, **options)
        runs.append(journal.seconds)
    return {stage: min(run[stage] for run in runs) for stage in runs[0]}, mesh


def _indexed(triangles: Floats) -> tuple[Floats, Ints]:
    vertices, corners = np.unique(triangles.reshape(-1, 3), axis=0, return_inverse=True)
    return vertices, corners.reshape(-1, 3)


def peers(path: str, level: int) -> dict[str, Any]:
    os.environ["IGL_NUM_THREADS"] = "1"
    import discretize
    import igl

    seconds, mesh = built(path, level=level, tag="surface", fields="distance")
    assert mesh.surface is not None
    triangles, side = mesh.surface.triangles, mesh.domain[3] - mesh.domain[0]
    widths = [np.full(2**level, side / 2**level)] * 3

    def refined() -> Any:
        tree = discretize.TreeMesh(widths, mesh.domain[:3], diagonal_balance=False)
        tree.refine_triangle(triangles, level)
        return tree

    # Once each, and both are kept, so that freeing one is not timed.
    seconds["discretize"], theirs = best_time(refined, 1)
    seconds["tree_mesh"], _ours = best_time(mesh.to_discretize, 1)
    seconds["tree_mesh"] += seconds["tree"]

    given = _indexed(triangles)
    # Distances are to the wall, which leaves out what a surface buries where it folds or crosses itself.
    wall = _indexed(mesh.walls().search.triangles + mesh.domain[:3])
    centres, kinds = mesh.centroids(), mesh.fields["kind"]
    seconds["winding"], windings = timed(lambda: igl.fast_winding_number(*given, centres))
    seconds["igl_distances"], (squares, *_) = timed(lambda: igl.point_mesh_squared_distance(centres, *wall))
    return {
        "cells": len(mesh),
        "their_cells": theirs.n_cells,
        "seconds": seconds,
        "other_kinds": int(np.count_nonzero((kinds != 1) & ((kinds == 2) != (np.abs(windings) > 0.5)))),
        "distance_error": float(np.abs(np.sqrt(squares) - np.abs(mesh.fields["distance"])).max() / side),
    }


def voxels(path: str, level: int) -> dict[str, Any]:
    """Figure 11 of Hasbestan and Senocak: each cell looks its triangles up in voxels, and tests their centroids."""
    seconds, mesh = built(path, level=level)
    surface, brick = mesh.surface, mesh.coarse
    assert surface is not None and isinstance(brick, octmesh.Brick)
    octmesh.VoxelIndex(surface, brick, 2).near([(0, 0, 0)])
    seconds["index"], index = timed(lambda: octmesh.VoxelIndex(surface, brick, VOXEL_LEVEL, max_triangles=16))
    centroids = surface.centroids()

    def holds_a_centroid(cells: Batch) -> Bools:
        lows, highs = cells.vertices()[:, [0, 7]].transpose(1, 0, 2)
        offsets, triangles = index.near(lows, highs)
        which, points = np.repeat(np.arange(len(cells)), np.diff(offsets)), centroids[triangles]
        return (
            np.bincount(which[((lows[which] <= points) & (points < highs[which])).all(axis=1)], minlength=len(cells))
            > 0
        )

    seconds["search"], searched = timed(
        lambda: octmesh.new(brick).refined(holds_a_centroid, recursive=True, max_level=level).balanced("face")
    )
    return {"cells": len(mesh), "cells_by_voxels": len(searched), "seconds": seconds}


if __name__ == "__main__":
    with use_threads(1), progress.recording(progress.Silent()):
        print(json.dumps({"peers": peers, "voxels": voxels}[sys.argv[1]](sys.argv[2], int(sys.argv[3]))))

"""Steady flow round a sphere at Re 100, on a fitted wall with layers. By symmetry, a quarter of it is enough.

    python sphere.py [cells across the sphere]

OpenFOAM's environment must be loaded. The diameter and the speed are 1.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
from steady_flow import solved_drag

import octmesh

# In an unbounded stream: Johnson and Patel, J. Fluid Mech. 378 (1999).
KNOWN_DRAG = 1.09
CASE = Path("sphere")


def sphere(rings=64):
    polar, azimuth = np.meshgrid(np.linspace(0, np.pi, rings + 1), np.arange(2 * rings) * np.pi / rings, indexing="ij")
    radii = np.sin(polar).round(15)
    points = np.stack([np.cos(polar), radii * np.cos(azimuth), radii * np.sin(azimuth)], axis=2) / 2
    turned = np.roll(points, -1, axis=1)
    halves = [(points[:-1], points[1:], turned[1:]), (points[:-1], turned[1:], turned[:-1])]
    return np.concatenate([np.stack(corners, axis=2).reshape(-1, 3, 3) for corners in halves])


cells_across = int(sys.argv[1]) if sys.argv[1:] else 32
shutil.copytree(Path(__file__).with_name("cylinder_flow"), CASE, dirs_exist_ok=True)
shutil.copytree(Path(__file__).with_name("sphere_flow"), CASE, dirs_exist_ok=True)
octmesh.build(
    sphere(),
    domain=(-16, 0, 0, 32, 16, 16),
    cell_size=1 / cells_across,
    refine={"rule": "box", "low": (-0.75, 0, 0), "high": (2, 0.75, 0.75), "cell_size": 2 / cells_across},
    buffer=4,
    wall="fitted",
    layers=3,
    output="sphere.h5",
    format="openfoam",
    export=CASE,
    patch_names={"x_min": "inlet", "x_max": "outlet", "[yz]_m*": "sides", "surface": "sphere"},
)
cells, force = solved_drag("sphere.h5", CASE)
drag = 4 * force / (np.pi / 8)
print(f"{cells} cells, drag coefficient {drag:.4f}, {drag / KNOWN_DRAG - 1:+.1%} from {KNOWN_DRAG:.2f}")

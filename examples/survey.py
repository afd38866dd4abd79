"""A mesh for a gravity survey in hilly country, in map coordinates, written for the UBC-GIF codes and SimPEG.

    python survey.py

A buried ball of ore tests it: the cells' pull at each station must be that of one point mass.
"""

from pathlib import Path

import numpy as np

import octmesh

TERRAIN = Path(__file__).resolve().parents[1] / "geometries" / "terrain.stl"
CORNER = np.array([512_000, 5_403_000, 0])  # The terrain's south-west corner: easting, northing and height in metres.
ORE, ORE_RADIUS, ORE_CONTRAST = CORNER + np.array([900, 1000, -100]), 150, 800  # kg/m³ more than the rock.
G, MILLIGAL = 6.674e-11, 1e-5

terrain = octmesh.read_surface({"file": TERRAIN, "translate": CORNER})
# A station stands 1 m above every fourth of the terrain's 49 × 49 points. For a file of them, give the rule "file".
stations = np.unique(terrain.triangles.reshape(-1, 3), axis=0).reshape(49, 49, 3)[4:-1:4, 4:-1:4].reshape(-1, 3)
stations[:, 2] += 1

low = CORNER + np.array([-1560, -1560, -4120])
ground = octmesh.build(
    terrain,
    domain=[*low, *(low + 5120)],  # 512 cells of 10 m, which leaves wide padding round the survey.
    fluid="below",
    keep="centres",  # Those below ground. The export fills the air in again, and marks it as not active.
    cell_size=40,
    refine=[
        {"rule": "patch", "name": "apron", "cell_size": 160},
        {"rule": "points", "points": stations, "cell_size": 10},
        {"rule": "sphere", "centre": ORE, "radius": ORE_RADIUS, "cell_size": 10},
    ],
    balance="corner",
)

is_ore = np.linalg.norm(ground.centroids() - ORE, axis=1) < ORE_RADIUS
ground.fields = {"density": is_ore * ORE_CONTRAST / 1000}  # In g/cm³, as the UBC-GIF codes have it.
octmesh.export(ground, "survey.msh", format="ubc")
np.savetxt("stations.txt", stations, "%.2f")


def gravity(centres, masses):
    """The downward pull of point masses at each station."""
    offsets = stations[:, None] - centres
    return G / MILLIGAL * (offsets[..., 2] / np.linalg.norm(offsets, axis=2) ** 3) @ masses


anomaly = gravity(ground.centroids(is_ore), ORE_CONTRAST * ground.volumes(is_ore))
exact = gravity([ORE], [ORE_CONTRAST * 4 / 3 * np.pi * ORE_RADIUS**3])
print(f"{len(ground)} cells below ground, and {len(stations)} stations")
print(f"the anomaly peaks at {anomaly.max():.3f} mGal, within {np.abs(anomaly / exact - 1).max():.2%} of a sphere's")

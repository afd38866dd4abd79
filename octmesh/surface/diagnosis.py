"""What a user should know of a surface before meshing it."""

import math
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Floats
from octmesh.geometry.triangles import areas_of, cone_volumes
from octmesh.graphs.components import UnionFind
from octmesh.surface.arrangement import arrange
from octmesh.surface.repairs import Repairs, repairs_of
from octmesh.surface.skin import SHEET, Skin, skin_of
from octmesh.surface.solid import Solid
from octmesh.surface.surface import Surface
from octmesh.surface.topology import Topology


class Diagnosis(NamedTuple):
    area: float
    volume: float  # Of the united solid, with its holes capped.
    bodies: int
    holes: int
    seams: int  # Where pieces meet without sharing vertices, whether or not that could be sewn.
    open_edges: Floats  # [edge, end, axis]
    non_manifold_edges: Floats
    flipped_triangles: int
    collapsed_triangles: int
    triangle_sizes: tuple[float, float, float]  # The least, the median and the most of their longest edges.
    float32_resolution: float
    repairs: Repairs


def diagnosis(surface: Surface) -> tuple[Diagnosis, Skin]:
    """The skin is in the user's units."""
    triangles = surface.triangles
    farthest = np.abs(surface.bounds).max()
    # A power of two changes no digit, and keeps products within range.
    scale = 2.0 ** np.frexp(farthest)[1]
    solid = Solid(triangles / scale, surface.patch_ids.astype(np.int64), surface.setting(scale))
    topology = solid.topology
    pieces = arrange(solid)
    skin = skin_of(solid, pieces, is_enclosing=False)
    closed = skin.triangles[skin.roles != SHEET]
    # From one of its own corners, or map coordinates would swamp the volume.
    volume = cone_volumes(closed, closed[len(closed) // 2 :][:1, 0]).sum() * scale**3
    has_area = areas_of(triangles / scale) > 0
    sizes = np.linalg.norm(triangles - np.roll(triangles, 1, axis=1), axis=2).max(axis=1)
    caps = solid.caps
    findings = Diagnosis(
        area=float(surface.areas.sum()),
        volume=float(volume),
        bodies=len(np.unique(topology.components)),
        holes=int((~caps.is_gap & ~caps.is_crack).sum()),
        seams=int((caps.is_gap & ~caps.is_crack).sum()) + _sewn_seams(topology),
        open_edges=topology.vertices[topology.boundary_edges()[0]] * scale,
        non_manifold_edges=topology.vertices[topology.non_manifold_edges] * scale,
        flipped_triangles=topology.flipped_count,
        collapsed_triangles=int((~has_area).sum()),
        triangle_sizes=(float(sizes.min()), float(np.median(sizes)), float(sizes.max())),
        float32_resolution=math.ldexp(1, math.frexp(farthest)[1] - 24),
        repairs=repairs_of(solid, pieces, skin, np.full(3, scale)),
    )
    return findings, skin._replace(triangles=skin.triangles * scale)


def _sewn_seams(topology: Topology) -> int:
    """The connected sets of facets that sewing has changed."""
    corners = topology.corners[topology.is_sewn]
    seams = UnionFind(len(topology.vertices))
    seams.join(corners.ravel(), np.roll(corners, 1, axis=1).ravel())
    return len(np.unique(seams.roots()[corners]))

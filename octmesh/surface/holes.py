"""Closing what sewing has left open: with a cap on each hole, or with a skirt round open ground."""

from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Bools, Floats, Ints
from octmesh.geometry.triangles import area_vectors, areas_of
from octmesh.geometry.vectors import lengths
from octmesh.graphs.components import UnionFind
from octmesh.surface.sewing import HAIRLINE
from octmesh.surface.topology import Topology


class Caps(NamedTuple):
    """Triangles that close a surface. Their corners index its vertices followed by `points`."""

    points: Floats
    corners: Ints
    triangles: Floats
    facets: Ints  # [triangle]: the facet on whose edge it stands
    holes: Ints  # [triangle]
    is_crack: Bools  # [hole]: it is no wider than a hairline
    is_gap: Bools  # [hole]: it is mostly a gap between two rims, too wide to sew
    is_outline: Bools  # [hole]: it is the outline of ground, and has a skirt in place of a fan
    is_in_sides: Bools  # [hole]: its rim lies in or beyond the domain's sides, and its cap outside them

    @property
    def is_hole(self) -> Bools:
        """For each hole, whether it is an opening in the surface within the domain."""
        return ~(self.is_crack | self.is_gap | self.is_outline | self.is_in_sides)


def hole_caps(topology: Topology, weights: Ints | None = None) -> Caps:
    """A fan about each hole's middle. The rims on either side of a gap share one, and so nearly cancel.

    Holes are numbered along the axis on which their middles spread most, which rounding in the file does not upset.
    """
    vertices = topology.vertices
    rim, facets = topology.boundary_edges(weights)
    starts, ends = rim.T
    on_rim = np.zeros(len(vertices), np.bool_)
    on_rim[starts] = True
    misses = topology.near_misses[on_rim[topology.near_misses].all(axis=1)]
    is_beside_gap = np.zeros(len(vertices), np.bool_)
    is_beside_gap[misses] = True

    loops = UnionFind(len(vertices))
    loops.join(starts, ends)
    loop_of = loops.roots().copy()
    edge_lengths = lengths(vertices[ends] - vertices[starts])
    along_gap = np.where(is_beside_gap[rim].all(axis=1), edge_lengths, -edge_lengths)
    is_gap = np.bincount(loop_of[starts], along_gap, len(vertices)) > 0
    loops.join(*misses[is_gap[loop_of[misses]].all(axis=1)].T)

    roots, holes, sizes = np.unique(loops.roots()[starts], return_inverse=True, return_counts=True)
    middles = np.stack([np.bincount(holes, along) / sizes for along in vertices[starts].T], axis=1)
    order = np.argsort(middles[:, np.ptp(middles, axis=0).argmax()], kind="stable") if len(middles) else holes
    holes, middles = np.argsort(order)[holes], middles[order]
    triangles = np.stack([vertices[ends], vertices[starts], middles[holes]], axis=1)

    hairlines = np.zeros(len(middles))
    if len(rim):
        areas = np.bincount(topology.components, areas_of(topology.triangles))
        np.maximum.at(hairlines, holes, HAIRLINE * np.sqrt(areas[topology.components[facets]]))
    widths = 2 * np.bincount(holes, areas_of(triangles)) / np.bincount(holes, edge_lengths)
    corners = np.stack([ends, starts, len(vertices) + holes], axis=1)
    return Caps(
        middles,
        corners,
        triangles,
        facets,
        holes,
        widths <= hairlines / 4,
        is_gap[roots[order]],
        *np.zeros((2, len(middles)), np.bool_),
    )


def with_skirts(topology: Topology, caps: Caps, is_ground: Bools, floor: float) -> Caps:
    """With walls from the outlines of ground straight down to a floor, in place of their fans.

    `is_ground` is by facet, and those face up. The floor itself is left out, as nothing is asked below it.
    """
    count = len(caps.is_crack)
    shadows = area_vectors(caps.triangles)[:, 2]
    is_outline = np.bincount(caps.holes, shadows * is_ground[caps.facets], count) < 0
    chosen = is_outline[caps.holes]
    rim = caps.corners[chosen, :2]
    tops, local = np.unique(rim, return_inverse=True)
    points = np.concatenate([caps.points, np.column_stack([topology.vertices[tops, :2], np.full(len(tops), floor)])])
    ends, starts = rim.T
    low_ends, low_starts = len(topology.vertices) + count + local.reshape(-1, 2).T
    skirts = np.stack([ends, starts, low_starts], 1), np.stack([ends, low_starts, low_ends], 1)
    corners = np.concatenate([caps.corners[~chosen], *skirts])
    rows = np.r_[np.flatnonzero(~chosen), np.tile(np.flatnonzero(chosen), 2)]
    triangles = np.concatenate([topology.vertices, points])[corners]
    is_crack = caps.is_crack & ~is_outline
    facets, holes = caps.facets[rows], caps.holes[rows]
    return Caps(points, corners, triangles, facets, holes, is_crack, caps.is_gap, is_outline, caps.is_in_sides)

"""A 2D body that is given as filled triangles in the mesh's plane becomes the prism on them."""

import dataclasses

import numpy as np

from octmesh.base.arrays import Floats, Ints
from octmesh.geometry.triangles import area_vectors
from octmesh.surface.edges import Edges
from octmesh.surface.placement import Placement
from octmesh.surface.surface import Surface
from octmesh.surface.topology import welded

# Of a file's size or its distance from the origin, which is what float32 may leave of a flat shape.
_FLAT = 2.0**-22


def with_prisms(surface: Surface, axis: int, position: float, scale: float) -> Surface:
    """Draw out each source that lies in the plane across an axis. `scale` is that of the whole surface."""
    runs = np.split(surface.triangles, surface.source_offsets[1:-1])
    patches = np.split(surface.patch_ids, surface.source_offsets[1:-1])
    sources = list(surface.sources)
    for number, (source, run) in enumerate(zip(surface.sources, runs, strict=True)):
        size = np.ptp(run, axis=(0, 1)).max()
        if np.abs(run[:, :, axis] - position).max() > _FLAT * max(size, abs(position)):
            continue
        prism, parents = _prism(run, axis, position + np.array([-size, size]) / 2)
        if len(prism):
            runs[number], patches[number] = prism, patches[number][parents]
            as_read = None
            if source.as_read is not None:
                undoing = np.linalg.inv(source.placement.as_matrix())
                as_read = Placement(matrix=tuple(map(tuple, undoing))).applied(prism / scale)
            sources[number] = source._replace(size=len(prism), as_read=as_read)
    if tuple(map(id, sources)) == tuple(map(id, surface.sources)):
        return surface
    return dataclasses.replace(
        surface, triangles=np.concatenate(runs), patch_ids=np.concatenate(patches), sources=tuple(sources)
    )


def _prism(flat: Floats, axis: int, ends: Floats) -> tuple[Floats, Ints]:
    """Give its triangles, and the flat one that each comes from. Those may face either way, and may repeat."""
    vertices, corners = welded(np.where(np.arange(3) == axis, 0, flat))
    facing = area_vectors(vertices[corners])[:, axis]
    corners = np.where(facing[:, None] < 0, corners[:, ::-1], corners)
    kept = np.unique(np.sort(corners, axis=1), axis=0, return_index=True)[1]
    kept = kept[facing[kept] != 0]
    if len(kept) == 0:
        return flat[:0], kept
    edges = Edges(corners[kept], len(vertices))
    excess = edges.excess(np.ones(len(kept), np.int64))
    outline = np.flatnonzero(excess)
    rim = np.where(excess[outline, None] > 0, edges.ends(outline), edges.ends(outline)[:, ::-1])
    points = np.concatenate([np.where(np.arange(3) == axis, end, vertices) for end in ends])
    sides = np.concatenate([rim, rim + len(vertices)], axis=1)[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3)
    triangles = points[np.concatenate([corners[kept, ::-1], corners[kept] + len(vertices), sides])]
    return triangles, np.r_[kept, kept, kept[edges.first_triangles(outline)].repeat(2)]

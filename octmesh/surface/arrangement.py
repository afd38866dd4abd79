"""A solid's triangles, split so that no two cross, with the winding number on either side of each piece.

Where triangles lie on each other, only the first has a piece, in an order that does not depend on the input's. A
triangle that meets no other stays whole, and shares one ray with all such triangles that it is connected to.

Triangles that lie flush stay where they are, so volumes stay exact. Their pieces are also judged as if they were in one
plane, which shows the films that rounding has left between them.
"""

from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Bools, Floats, Ints, offsets_from_counts
from octmesh.base.jit.decorators import helper, kernel, unsigned
from octmesh.geometry import exact
from octmesh.geometry.boxes import after
from octmesh.geometry.triangle_tree import first_leaf, may_touch_box, triangle_tree
from octmesh.geometry.triangles import areas_of
from octmesh.geometry.vectors import dot, main_axis, vector
from octmesh.graphs.components import UnionFind
from octmesh.parallel.threads import map_threads, spans
from octmesh.surface.contacts import Soup, are_coplanar, are_flush, contacts_of, soup_of
from octmesh.surface.solid import Solid, is_enclosed
from octmesh.surface.splitting import split
from octmesh.surface.winding import moved_side, shadow_sign

# The corners of a box's triangles, as bits of x, y and z, with normals that point out.
_QUADS = np.array([(0, 4, 6, 2), (1, 3, 7, 5), (0, 1, 5, 4), (2, 6, 7, 3), (0, 2, 3, 1), (4, 5, 7, 6)])
_BOX = _QUADS[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
_NO_PATCH = 2**62
_SPAN = 2**11


class Arrangement(NamedTuple):
    triangles: Floats
    normals: Floats  # Those of their parents, which slivers could not give.
    tolerances: Floats
    parents: Ints  # [triangle]: the solid's triangle that it lies in. Those of a box come after them.
    is_whole: Bools  # [triangle]: its parent meets no other
    is_cap: Bools
    is_side: Bools  # [triangle]: it is a cap that the domain's sides stand for
    is_solid: Bools  # [triangle, front or back]
    has_film: Bools  # [triangle, front or back]: a solid's face lies flush on that side
    is_solid_beyond: Bools  # [triangle, front or back]: beyond any film
    patches: Ints  # [triangle, front or back]
    contacts: Ints  # Rows of two of the solid's triangles that meet.


class _Verdicts(NamedTuple):
    windings: Ints  # [point, front or back]
    beyond: Ints  # [point, front or back]: past the triangles that lie flush
    patches: Ints  # [point, front or back]: by precedence
    is_first: Bools


def box_triangles(box: Floats) -> Floats:
    """Two for each side, in the order −x, +x, −y, +y, −z, +z."""
    return np.where(np.arange(8)[:, None] >> np.arange(3) & 1, box[1], box[0])[_BOX]


def arrange(solid: Solid, box: Floats | None = None) -> Arrangement:
    """With a `box`, given by its lowest and highest corner, the triangles are also split by its sides, as caps."""
    tree, corners, weights, is_cap, patches = solid.tree, solid.corners, solid.weights, solid.is_cap, solid.patches
    is_side, slacks = solid.is_side_cap | solid.is_skirt, solid.slacks
    if box is not None:
        is_side, slacks = np.r_[is_side, np.ones(len(_BOX), np.bool_)], np.r_[slacks, np.zeros(len(_BOX))]
        tree = triangle_tree(np.concatenate([solid.triangles, box_triangles(box)]))
        corners = np.concatenate([corners, len(solid.vertices) + _BOX])
        weights = np.r_[weights, np.zeros(len(_BOX), np.int64)]
        is_cap = np.r_[is_cap, np.ones(len(_BOX), np.bool_)]
        patches = np.concatenate([patches, np.zeros((len(_BOX), 2), np.int64)])
    order = tree.order
    leaf_of = np.empty_like(order)
    leaf_of[order] = np.arange(len(order))
    soup = soup_of(tree, corners, solid.resolution, slacks)
    contacts = contacts_of(soup)
    # Real triangles go before caps, a solid's before a sheet's, and then they go by patch.
    patches = np.where(patches < 0, _NO_PATCH, solid.precedence[patches])
    ranks = np.empty_like(order)
    ranks[np.lexsort((patches.min(axis=1), weights == 0, is_cap))] = np.arange(len(order))
    pieces = split(soup, contacts, ranks[order])

    is_whole = np.ones(len(order), np.bool_)
    is_whole[order[contacts[:, 0]]] = False
    areas = soup.areas[leaf_of]
    whole = np.flatnonzero(is_whole & (areas > 0))
    leaders, region_of = np.unique(_largest_of_regions(solid, is_whole, areas)[whole], return_inverse=True)
    centres = tree.triangles[leaf_of[leaders]].mean(axis=1)
    if len(pieces.sizes):
        sums = np.add.reduceat(pieces.points, offsets_from_counts(pieces.sizes)[:-1])
        centres = np.concatenate([centres, sums / pieces.sizes[:, None]])

    real_patches = np.where(is_cap[:, None], _NO_PATCH, patches)
    verdicts = _verdicts(
        soup, weights[order], ranks[order], real_patches[order], centres, np.r_[leaf_of[leaders], pieces.leaves]
    )

    fans, polygons = pieces.fans()
    is_kept = verdicts.is_first[len(leaders) + polygons] & (areas_of(fans) > 0)
    polygons = polygons[is_kept]
    parents = np.r_[whole, order[pieces.leaves[polygons]]]
    side_patches = np.concatenate([real_patches[whole], verdicts.patches[len(leaders) + polygons]])
    side_patches = np.where(side_patches == _NO_PATCH, side_patches[:, ::-1], side_patches)
    judged = np.r_[region_of, len(leaders) + polygons]
    windings, beyond = verdicts.windings[judged], verdicts.beyond[judged]
    beyond[: len(whole)] = windings[: len(whole)]
    return Arrangement(
        np.concatenate([tree.triangles[leaf_of[whole]], fans[is_kept]]),
        soup.normals[leaf_of[parents]],
        soup.tolerances[leaf_of[parents]],
        parents,
        is_whole[parents],
        is_cap[parents],
        is_side[parents],
        is_enclosed(windings + solid.around),
        beyond != windings,
        is_enclosed(beyond + solid.around),
        np.r_[np.argsort(solid.precedence), -1][np.minimum(side_patches, len(solid.precedence))],
        order[contacts],
    )


def _largest_of_regions(solid: Solid, is_whole: Bools, areas: Floats) -> Ints:
    """For each whole triangle, the largest that has the same winding numbers beside it."""
    topology = solid.topology
    one, other = topology.edges.pairs()
    agree = topology.edges.senses[one] != topology.edges.senses[other]
    one, other = one // 3, other // 3
    # A triangle without area may lie along a contact, and so joins nothing.
    joins = is_whole & (areas > 0)
    is_joined = agree & joins[one] & joins[other] & (solid.weights[one] == solid.weights[other])
    regions = UnionFind(len(areas))
    regions.join(one[is_joined], other[is_joined])
    roots = regions.roots()
    most = np.zeros(len(areas))
    np.maximum.at(most, roots, areas)
    largest = np.flatnonzero(areas == most[roots])
    leaders = np.zeros(len(areas), np.int64)
    np.maximum.at(leaders, roots[largest], largest)
    return leaders[roots]


def _verdicts(soup: Soup, weights: Ints, ranks: Ints, patches: Ints, points: Floats, leaves: Ints) -> _Verdicts:
    count = len(points)
    slack = 4 * soup.tolerances.max() + 2 * soup.reaches.max()
    verdicts = _Verdicts._make([*np.empty((3, count, 2), np.int64), np.empty(count, np.bool_)])

    def task(span: slice) -> None:
        share = _Verdicts._make(values[span] for values in verdicts)
        _judge(soup, weights, ranks, patches, points[span], leaves[span], slack, np.empty(exact.SCRATCH), share)

    map_threads(task, spans(count, _SPAN))
    return verdicts


@helper
def _ray_box(point: Floats, axis: int, slack: float) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
    """A ray along an axis. It starts a little early, to find the triangles in the point's own plane."""
    x, y, z = vector(point)
    if axis == 0:
        return (x - slack, y, z), (np.inf, y, z)
    if axis == 1:
        return (x, y - slack, z), (x, np.inf, z)
    return (x, y, z - slack), (x, y, np.inf)


@kernel
def _judge(
    soup: Soup,
    weights: Ints,
    ranks: Ints,
    patches: Ints,
    points: Floats,
    leaves: Ints,
    slack: float,
    scratch: Floats,
    out: _Verdicts,
) -> None:
    """One ray from each point, which lies on a triangle. Those in the same plane that cover it count together."""
    tree = soup.tree
    for index in range(len(points)):
        point, leaf = points[index], leaves[index]
        normal = vector(soup.normals[leaf])
        axis = main_axis(normal)
        own_facing = 1 if normal[axis] > 0 else -1
        ahead, step = 0, own_facing * weights[leaf]
        flush_ahead = flush_behind = 0
        is_first = True
        drawn_patch = _NO_PATCH
        front_patch, back_patch = patches[leaf, 0], patches[leaf, 1]
        low, high = _ray_box(point, axis, slack)
        node = 1
        while node:
            is_met = may_touch_box(tree, node, low, high)
            other = node - first_leaf(tree)
            node = 2 * node if is_met and other < 0 else after(node)
            if not is_met or other < 0 or other == leaf:
                continue
            triangle = tree.triangles[unsigned(other)]
            facing = shadow_sign(triangle, point, axis, scratch)
            if not facing:
                continue
            is_coplanar = soup.areas[other] > 0 and are_coplanar(soup, leaf, other)
            is_flush = soup.areas[other] > 0 and not is_coplanar and are_flush(soup, leaf, other)
            if is_coplanar:
                step += facing * weights[other]
            elif moved_side(triangle, point, scratch) * facing < 0:
                ahead += facing * weights[other]
                flush_ahead += facing * weights[other] * is_flush
            else:
                flush_behind += facing * weights[other] * is_flush
            if is_coplanar or is_flush:
                # A sheet bounds nothing, so it can give way to a face that is only nearly in its plane.
                is_first &= ranks[leaf] < ranks[other] or (is_flush and weights[leaf] != 0)
                side = int(dot(normal, vector(soup.normals[other])) < 0)
                front_patch = min(front_patch, patches[other, side])
                back_patch = min(back_patch, patches[other, 1 - side])
                if weights[other] == 0:
                    drawn_patch = min(drawn_patch, min(patches[other, 0], patches[other, 1]))
        if step and drawn_patch != _NO_PATCH:  # A sheet that is drawn on a solid counts whichever way it faces.
            front_patch = back_patch = min(drawn_patch, min(front_patch, back_patch))
        upper = 0 if own_facing > 0 else 1
        out.windings[index, upper], out.windings[index, 1 - upper] = ahead, ahead + step
        out.beyond[index, upper], out.beyond[index, 1 - upper] = ahead - flush_ahead, ahead + step + flush_behind
        out.patches[index, 0], out.patches[index, 1] = front_patch, back_patch
        out.is_first[index] = is_first

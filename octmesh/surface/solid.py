"""The solid that a surface bounds: where its generalised winding number exceeds ½ in magnitude.

Before that is taken, repeats are dropped, seams are sewn, sheets get the weight 0, and shells that are inside out are
turned, unless they are cavities. With their caps, the weighted triangles are closed.

In a vessel, "solid" is what the surface encloses, and so is the fluid. An obstacle in it weighs so much that it shows
in the winding number wherever it lies, and takes that space out.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Array, Bools, Floats, Ints
from octmesh.base.caching import cached_property
from octmesh.base.errors import OctmeshError
from octmesh.geometry.triangle_tree import TriangleTree, triangle_tree
from octmesh.geometry.triangles import area_vectors, areas_of, cone_volumes
from octmesh.geometry.vectors import dots, lengths, unit
from octmesh.graphs.components import UnionFind
from octmesh.surface.holes import hole_caps, with_skirts
from octmesh.surface.obstacles import obstacle_signs
from octmesh.surface.setting import Setting
from octmesh.surface.sheets import boxes_of, single_sheets, spread_over
from octmesh.surface.side_caps import with_end_caps, with_side_caps
from octmesh.surface.topology import Topology, topology_of
from octmesh.surface.winding import CapTree, are_clear_of_caps, cap_tree, winding_numbers

_NUDGE = 2.0**-22
_SAMPLES = 64
_OFF_CENTRE = np.array([0.2763, 0.3319, 0.3918])
_OBSTACLE = -(2**24)


def is_enclosed(windings: Array) -> Bools:
    return (np.abs(windings) > 0.5) & (windings > _OBSTACLE / 2)


class Containment(NamedTuple):
    is_solid: Bools
    is_sure: Bools  # That holds for all points within the radius that no triangle separates from this one.


class Interior(ABC):
    """What kinds and wall data need of a solid. Its triangles are its facets, and after them those that close it."""

    triangles: Floats
    facet_count: int
    weights: Ints
    is_cap: Bools
    # Of the caps, those that lie outside the domain. They count in full, as real triangles do.
    is_side_cap: Bools
    is_ground: bool
    tree: TriangleTree

    @property
    @abstractmethod
    def sewn_triangles(self) -> Floats: ...

    @property
    @abstractmethod
    def free_edges(self) -> tuple[Floats, Ints]:
        """The two ends of each edge of just one facet, and that facet."""

    @property
    @abstractmethod
    def turned_sources(self) -> Ints:
        """Those of the given triangles that count as turned over."""

    def sides(self, points: Floats, radii: Floats | float = 0.0, *, capped: bool = False) -> Containment:
        """With `capped`, and always for ground, the solid is all that the caps close in."""
        capped = capped or self.is_ground
        windings, is_sure = winding_numbers(self.tree, self._leaf_weights, self._cap_tree, points, radii, capped=capped)
        return Containment(is_enclosed(windings), is_sure)

    def is_clear_of_caps(self, points: Floats, radii: Floats) -> Bools:
        """Whether, within each radius, the solid ends at real triangles and nowhere else."""
        if not self.is_cap.any():
            return np.ones(len(points), np.bool_)
        is_clear = are_clear_of_caps(self._cap_tree, points, radii, capped=self.is_ground)
        if self.is_side_cap.any():
            is_clear &= are_clear_of_caps(self._side_cap_tree, points, radii, capped=True)
        return is_clear

    @cached_property
    def _cap_tree(self) -> CapTree:
        is_inner = self.is_cap & ~self.is_side_cap
        caps = self.triangles[is_inner]
        return cap_tree(np.where(self.weights[is_inner, None, None] < 0, caps[:, [1, 0, 2]], caps))

    @cached_property
    def _side_cap_tree(self) -> CapTree:
        return cap_tree(self.triangles[self.is_side_cap])

    @cached_property
    def _leaf_weights(self) -> Ints:
        return self.weights[self.tree.order]


class Solid(Interior):
    """Its triangles are the facets of `topology`, and after them the caps.

    `within` is another solid that it does not meet: its shells are then turned, and its skin is found, as if the two
    were one.
    """

    def __init__(
        self, triangles: Floats, patches: Ints, setting: Setting | None = None, within: "Solid | None" = None
    ) -> None:
        setting = setting or Setting()
        self.precedence = np.arange(patches.max() + 1) if setting.precedence is None else setting.precedence
        self.topology = topology = topology_of(triangles, self.precedence[patches])
        self.facet_count = len(topology.corners)
        if self.facet_count == 0:
            raise OctmeshError("every triangle of the surface is collapsed; export it again")
        self.is_ground = setting.floor is not None
        self.resolution = setting.resolution
        self._is_given_sheet = np.zeros(self.facet_count, np.bool_)
        if setting.is_sheet is not None:
            self._is_given_sheet[:] = (setting.is_sheet[topology.sources] | (topology.sources < 0)).all(axis=1)
        weights = np.where(self._is_given_sheet, 0, topology.weights)
        weights[single_sheets(topology._replace(weights=weights), setting)] = 0
        if setting.floor is not None:
            weights, is_ground = _facing_up(topology, weights)
            self.caps = with_skirts(topology, hole_caps(topology, weights), is_ground, setting.floor)
        else:
            self.caps = hole_caps(topology, weights)
            if setting.box is not None:
                self.caps = with_side_caps(topology.vertices, self.caps, setting.box)
            if setting.prism_axis is not None:
                self.caps = with_end_caps(topology.vertices, self.caps, setting.prism_axis)

        self.vertices = np.concatenate([topology.vertices, self.caps.points])
        self.corners = np.concatenate([topology.corners, self.caps.corners])
        self.triangles = self.vertices[self.corners]
        # A crack's cap is as good as wall.
        self.is_cap = self.of_holes(~self.caps.is_crack)
        self.is_side_cap = self.of_holes(self.caps.is_in_sides)
        facet_patches = np.where(topology.sources < 0, -1, patches[topology.sources])
        # [triangle, front or back]: the patch of the given triangles that face that way, or −1.
        self.patches = np.concatenate([facet_patches, facet_patches[self.caps.facets]])
        # [triangle]: how far the file's rounding may have moved it along its normal.
        self.slacks = np.zeros(len(self.triangles))
        if setting.rounding is not None and setting.rounding.any():
            normals = np.abs(unit(area_vectors(self.triangles[: self.facet_count])))
            self.slacks[: self.facet_count] = dots(normals, setting.rounding.take(topology.main_sources, axis=0))
        self.tree = triangle_tree(self.triangles)
        self.weights = np.r_[weights, np.ones(len(self.caps.corners), np.int64)]
        self._given_weights = self.weights
        # The winding number of `within` at the first facet.
        self.around = given_around = 0
        if within is not None:
            self.around = int(within.windings(self.samples[:1])[0])
            given_around = int(within.windings(self.samples[:1], as_given=True)[0])
        self.weights = self._turned_weights = self.weights * self._turns(given_around)
        if setting.is_vessel:
            self.weights = self._with_obstacles()
        elif setting.fills_cavities and setting.box is not None:
            self.weights = self._with_cavities_filled(setting.box)

    @cached_property
    def samples(self) -> Floats:
        """A point on each component, at no special place."""
        firsts = np.flatnonzero(self.topology.components == np.arange(self.facet_count))
        return _OFF_CENTRE @ self.triangles[firsts]

    @property
    def hole_count(self) -> int:
        """Those that had to be capped within the domain."""
        return int(np.count_nonzero(~self.caps.is_crack & ~self.caps.is_outline & ~self.caps.is_in_sides))

    @property
    def sources(self) -> Ints:
        """For each triangle, the given one that it is, or on whose edge it stands."""
        return self.topology.main_sources[np.r_[: self.facet_count, self.caps.facets]]

    @property
    def is_obstacle(self) -> Bools:
        """For each triangle."""
        return np.abs(self.weights) >= -_OBSTACLE

    @property
    def is_skirt(self) -> Bools:
        """For each triangle."""
        return self.of_holes(self.caps.is_outline)

    @cached_property
    def is_sheet(self) -> Bools:
        """For each triangle. Where doubled ones have no free edge, they are two shells that touch."""
        topology = self.topology
        is_free = np.zeros(self.facet_count, np.bool_)
        is_free[topology.components[topology.edges.first_triangles(topology.edges.counts == 1)]] = True
        is_loose = is_free[topology.components] | (topology.sources < 0).any(axis=1) | self._is_given_sheet
        return (self.weights == 0) & np.r_[is_loose, np.zeros(len(self.caps.corners), np.bool_)]

    @property
    def sewn_triangles(self) -> Floats:
        return self.triangles[: self.facet_count][self.topology.is_sewn]

    @property
    def free_edges(self) -> tuple[Floats, Ints]:
        edges = self.topology.edges
        free = np.flatnonzero(edges.counts == 1)
        return self.vertices[edges.ends(free)], edges.first_triangles(free)

    @property
    def turned_sources(self) -> Ints:
        weights = self._turned_weights[: self.facet_count]
        sources = np.r_[self.topology.sources[weights < 0, 0], self.topology.sources[weights > 0, 1]]
        return sources[sources >= 0]

    def is_in_vessel(self, points: Floats) -> Bools:
        """Tell which points the capped surface encloses, were there no obstacles."""
        return self.windings(points) % _OBSTACLE != 0

    def windings(self, points: Floats, *, as_given: bool = False) -> Ints:
        """With the caps; and `as_given`, before any shell was turned."""
        return self._windings(self._given_weights[self.tree.order] if as_given else self._leaf_weights, points)

    @cached_property
    def shells(self) -> Ints:
        """For each triangle, the lowest of its *shell*: a set that is closed by itself, with its caps.

        Two closed components are two shells, even if they share an edge.
        """
        topology = self.topology
        edges = topology.edges
        on_border = np.repeat(edges.counts != 2, edges.counts)
        half_edges = edges.half_edges[on_border]
        components = topology.components[half_edges // 3]
        border = np.repeat(np.arange(len(edges.counts)), edges.counts)[on_border]
        _, pairs = np.unique(border * self.facet_count + components, return_inverse=True)
        excess = np.bincount(pairs, edges.senses[half_edges] * self._given_weights[half_edges // 3])
        return self._closed_shells(np.isin(topology.components, components[excess[pairs] != 0]))

    def of_holes(self, holds: Bools) -> Bools:
        """For each triangle, whether it caps a hole for which that holds."""
        return np.r_[np.zeros(self.facet_count, np.bool_), holds[self.caps.holes]]

    def _windings(self, leaf_weights: Ints, points: Floats) -> Ints:
        windings, _ = winding_numbers(self.tree, leaf_weights, cap_tree(self.triangles[:0]), points, 0.0, capped=True)
        return windings.astype(np.int64)

    def _with_obstacles(self) -> Ints:
        weights = self.weights

        def windings(points: Floats) -> Ints:
            return self._windings(weights[self.tree.order], points) + self.around

        patches = self.patches.max(axis=1)
        signs = obstacle_signs(self.triangles, weights, self.shells, patches, windings, is_held=self.around > 0)
        return weights * np.where(signs, signs * _OBSTACLE, 1)

    def _with_cavities_filled(self, box: Floats) -> Ints:
        shells = self.shells
        volumes = np.bincount(shells, self.weights * cone_volumes(self.triangles, self.triangles[shells, 0]))
        volumes[shells[self.is_skirt]] = 0
        if (volumes >= 0).all():
            return self.weights
        low, high = boxes_of(self.triangles, shells)
        is_sealed = (volumes < 0) & ((low > box[0]) & (high < box[1])).all(axis=1)
        return np.where(is_sealed[shells], -self.weights, self.weights)

    def _turns(self, around: int) -> Ints:
        """For each triangle, −1 if it is in a shell that is inside out, or in a cavity of one."""
        shells = self._closed_shells(np.ones(self.facet_count, np.bool_))
        volumes = np.bincount(shells, self.weights * cone_volumes(self.triangles, self.triangles[shells, 0]))
        signs = np.sign(volumes).astype(np.int64)
        signs[shells[self.is_skirt]] = 0  # Ground faces up already.
        if (signs >= 0).all() and not around:
            return np.ones(len(shells), np.int64)

        areas = areas_of(self.triangles) * (self.weights != 0)

        def windings_beside(samples: Ints) -> Ints:
            """Give those outside and inside of their shells, and the shells' signs."""
            own_signs = signs[shells[samples]]
            senses = own_signs * np.sign(self.weights[samples]) * _NUDGE * np.sqrt(areas[samples])
            nudges = senses[:, None] * unit(area_vectors(self.triangles[samples]))
            centres = self.triangles[samples].mean(axis=1)
            beside = (around + self.windings(points, as_given=True) for points in (centres + nudges, centres - nudges))
            return np.stack([*beside, own_signs])

        def for_any(holds: Bools) -> Bools:
            return np.bincount(shells[samples], holds, len(signs)) > 0

        # Any one triangle may show that a shell is no cavity. If a few do not, all are asked.
        samples = spread_over(shells, areas, np.flatnonzero(signs), _SAMPLES)
        outside, inside, own_signs = found = windings_beside(samples)
        is_doubtful = (signs < 0) & ~for_any((outside == 0) & (inside < 0))
        rest = np.flatnonzero(is_doubtful[shells] & (areas > 0))
        samples = np.r_[samples, rest]
        outside, inside, own_signs = np.hstack([found, windings_beside(rest)])

        # One that cancels another all over is the back of a two-sided shell.
        is_exposed = for_any((outside == 0) & (inside * own_signs > 0)) | ~for_any((outside != 0) | (inside != 0))
        is_turned = (signs != 0) & np.where(is_exposed, signs < 0, ~for_any(outside >= 0))
        turns = np.where(is_turned, -1, 1)
        return turns[shells]

    def _closed_shells(self, may_join: Bools) -> Ints:
        """For each triangle, the lowest of a set that is closed by itself. Some facets may join others at rims."""
        topology = self.topology
        count = len(self.triangles)
        groups = UnionFind(count + len(self.vertices))
        groups.join(np.arange(self.facet_count), topology.components)
        may_join = may_join & (self._given_weights[: self.facet_count] != 0)
        facets, corners = np.nonzero((topology.neighbours < 0) & may_join[:, None])
        groups.join(facets, count + topology.corners[facets, corners])
        groups.join(facets, count + topology.corners[facets, (corners + 1) % 3])
        groups.join(np.repeat(np.arange(self.facet_count, count), 3), count + self.caps.corners.ravel())
        return groups.roots()[:count]


def _facing_up(topology: Topology, weights: Ints) -> tuple[Ints, Bools]:
    """The weights with all ground facing up, so that what stands on it does not cancel it; and which facets are ground.

    An open surface is ground if most of its shadow faces one way. Any other is a shell with holes.
    """
    components = topology.components
    vectors = area_vectors(topology.triangles)
    widest = np.bincount(components, np.abs(vectors[:, 2])).argmax()
    if weights[widest] == 0:  # Then the ground itself is two-sided.
        is_free = np.bincount(components, (topology.neighbours < 0).any(axis=1)) > 0
        is_level = np.abs(np.bincount(components, vectors[:, 2])) > np.bincount(components, lengths(vectors)) / 2
        weights = np.where((weights == 0) & (is_free & is_level)[components], 1, weights)
    surfaces = UnionFind(len(components))
    surfaces.join(np.arange(len(components)), components)
    edges = topology.edges
    is_shut = np.repeat((edges.counts > 2) & (edges.excess(weights) == 0), edges.counts)
    leaders = np.repeat(edges.half_edges[edges.firsts], edges.counts)
    surfaces.join(edges.half_edges[is_shut] // 3, leaders[is_shut] // 3)
    roots = surfaces.roots()
    is_open = np.zeros(len(roots), np.bool_)
    is_open[roots[topology.boundary_edges(weights)[1]]] = True
    shadows = weights * vectors[:, 2]
    upward = np.bincount(roots, shadows, len(roots))
    is_ground = is_open & (np.abs(upward) > np.bincount(roots, np.abs(shadows), len(roots)) / 2)
    return np.where((is_ground & (upward < 0))[roots], -weights, weights), is_ground[roots]

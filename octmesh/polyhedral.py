"""The `PolyMesh` of any mesh, fitted or not, with the patches, zones and fields that the user has asked for."""

import dataclasses
import math

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Array
from octmesh.base.system.memory import require_memory
from octmesh.base.wording import patch_flag, some_text
from octmesh.castellation.castellation import BYTES_PER_TILE, castellated
from octmesh.castellation.matching import with_matching_sides
from octmesh.castellation.patches import patches_of
from octmesh.castellation.wall import Wall
from octmesh.castellation.wall_areas import wall_areas
from octmesh.forest.precision import point_type
from octmesh.geometry.triangles import areas_of, cone_volumes
from octmesh.mesh_data import MeshData
from octmesh.polymesh.cell_fields import CellFields
from octmesh.polymesh.cutting import and_sliding, with_sliding_patches
from octmesh.polymesh.mesh import PolyMesh, Role
from octmesh.polymesh.naming import Naming, require_flat_symmetry_planes, require_thin_where_empty
from octmesh.polymesh.patterns import PatchFinder
from octmesh.polymesh.spelling import Spelling
from octmesh.polymesh.zone_naming import with_disjoint_zones, with_zone_names
from octmesh.polymesh.zones import Zoning, with_zones
from octmesh.spec.records import Patches
from octmesh.surface.bodies import Body, bodies_of
from octmesh.surface.surface import Surface

# A body with less volume than this, for a unit of area, has none but for rounding.
_FLAT = 1e-7


def polymesh_of(mesh: MeshData, renaming: Patches = Patches(), spelling: Spelling | None = None) -> PolyMesh:
    """Make the polyhedra, or take the fitted ones. This is collective.

    An export's `renaming` follows the build's, and its format has a `spelling`.
    """
    # Names need no faces, so a slip is refused before the work starts.
    patches = and_sliding(patches_of(mesh.forest.coarse, mesh.surface), mesh.asked_patches.sliding)
    finder = PatchFinder(patches, mesh.surface)
    spelling = spelling or Spelling(list, "")
    finder.also_known_as(spelling.spell(patch.name for patch in patches))
    asked = mesh.asked_patches.then(renaming)
    naming = Naming.of(patches, finder, asked)
    given = [patch.name for patch in naming.patches]
    spelt = spelling.spell(given)
    naming = naming._replace(patches=[one._replace(name=name) for one, name in zip(naming.patches, spelt, strict=True)])

    polymesh = naming.applied_to(with_sliding_patches(_with_zones(mesh.fitted or _staircase(mesh), mesh)))
    polymesh = with_zone_names(polymesh, asked.zone_names)
    if asked.has_disjoint_zones:
        polymesh = with_disjoint_zones(polymesh)
    require_thin_where_empty(polymesh)
    require_flat_symmetry_planes(polymesh)
    used = [patch.name for patch in polymesh.patches]
    spelling.warn_of([given[spelt.index(name)] for name in used], used)
    return dataclasses.replace(polymesh, fields=cell_fields(mesh, polymesh, mesh.fields))


def cell_fields(mesh: MeshData, polymesh: PolyMesh, of_leaves: dict[str, Array]) -> CellFields:
    """Show some fields of the mesh's leaves, and its fitted cells' own, with a row for each cell of the polymesh."""
    own = mesh.fitted.fields if mesh.fitted else None
    return CellFields(polymesh, len(mesh.forest), of_leaves, own, mesh.field_rules)


def _staircase(mesh: MeshData) -> PolyMesh:
    forest = mesh.forest
    point_type(forest)  # It refuses cells that float64 cannot place.
    require_memory((len(forest) + len(forest.holes)) * BYTES_PER_TILE, "a polyhedral mesh", "build a coarser mesh")
    wall = Wall.of(mesh)
    polymesh = with_matching_sides(castellated(forest, mesh.surface, wall))
    if pocket_cells := polymesh.report["pocket_cells"]:
        progress.notice(f"left out {pocket_cells:,} cells, which thin walls cut off from the fluid")
    if wall:
        polymesh.report["patches"] = wall_areas(polymesh, wall)
    return polymesh


def _with_zones(polymesh: PolyMesh, mesh: MeshData) -> PolyMesh:
    """Add the zones that go by the leaves' centres. This is collective."""
    if "volumes" in polymesh.report:  # Its zones are fitted, unlike those in a file of format version 2.
        return polymesh
    roles: dict[str, Role] = {}
    if mesh.surface and "region" in mesh.built:
        bodies = bodies_of(mesh.surface)
        polymesh = with_zones(polymesh, [Zoning(mesh.fields["region"], ["fluid", *(body.name for body in bodies)])])
        if not mesh.fluid.seeds and mesh.fluid.side != "inside":  # What lies round a vessel is no region.
            roles = {name: "fluid" if name == "fluid" else "solid" for name in polymesh.cell_zones}
        if not mesh.fluid.has_wall:
            _warn_of_bodies_without_cells(mesh, mesh.surface, bodies)
    zonings = [Zoning(is_held.view(np.uint8), [None, name]) for name, is_held in mesh.zone_cells().items()]
    return with_zones(dataclasses.replace(polymesh, roles=roles), zonings)


def _warn_of_bodies_without_cells(mesh: MeshData, surface: Surface, bodies: list[Body]) -> None:
    forest = mesh.forest
    counts = forest.comm.total(np.bincount(mesh.fields["region"], minlength=len(bodies) + 1))
    lost = [bodies[index] for index in np.flatnonzero(counts[1 : len(bodies) + 1] == 0)]
    if not lost:
        return
    triangles = surface.triangles[lost[0].triangles]
    volume = abs(cone_volumes(triangles, triangles.mean(axis=(0, 1))).sum())
    area = areas_of(triangles).sum()
    cure = "close what is only a sheet"
    if volume > _FLAT * area**1.5:
        # Volume over area is half of a plate's thickness, and a quarter of a wire's.
        level = max(math.ceil(math.log2(forest.coarse.edge_range[1] * area / volume)), len(forest.cells_per_level))
        flag = patch_flag(lost[0].name, level)
        cure = f"if {lost[0].name} is closed, in the domain and in no later body, build with {flag}"
    progress.warn(f"no cell has its centre in {some_text([body.name for body in lost])}, so that is no zone; {cure}")

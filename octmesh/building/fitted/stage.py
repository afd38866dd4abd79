"""From the leaves to a fitted mesh: the core and its checks, the fit, and the checks of the result."""

import dataclasses
from pathlib import Path

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Floats
from octmesh.base.errors import OctmeshError
from octmesh.base.reporting import FluidReport, MeshReport
from octmesh.base.system.memory import require_memory
from octmesh.base.wording import patch_flag, place_text
from octmesh.building.checks.connection import NO_FLUID, Regions, Verdict
from octmesh.building.checks.mending import Checks
from octmesh.building.fitted.division import Division
from octmesh.building.fitted.facets import domain_sides, facets_of, on_grid, unsealed
from octmesh.building.fitted.layout import Layout
from octmesh.building.fitted.members import members_report, warn_of_members, with_members
from octmesh.building.fitted.planning import planned_stacks
from octmesh.building.fitted.warning import warn_of_wall
from octmesh.building.sizes import FITTING_BYTES
from octmesh.castellation.castellation import castellated
from octmesh.castellation.periodic import unwrapped
from octmesh.fitting.core import CLEARANCE, Core, are_clear
from octmesh.fitting.fit import fit
from octmesh.fitting.labels import ONE_FLUID
from octmesh.fitting.repair import absorb, repair
from octmesh.fitting.stacks import Stacks
from octmesh.fitting.target import Target
from octmesh.forest.forest import Forest
from octmesh.immersed.walls import Walls
from octmesh.io.inputs.points import write_lines
from octmesh.io.native.mesh_file import marks_file
from octmesh.keys.geometry import EDGE_LENGTHS
from octmesh.mesh import Mesh
from octmesh.parallel.communicator import joined
from octmesh.polymesh.mesh import Patch, PolyMesh
from octmesh.spec.records import DEFAULT_TARGET
from octmesh.spec.spec import Spec

_FACES_PER_CELL_AT_WALL = 1.4
_OPENING_ERROR = 0.05
# Of the wall: more than lies in the wedges round wheels on a floor.
_CLOSED_CLEARANCE = 0.03
_LEAST_ON_SURFACE = 0.5


def with_fitted_wall(
    mesh: Mesh, checks: Checks, layout: Layout, spec: Spec, output: Path | None
) -> tuple[Mesh, FluidReport]:
    """Fit the wall, and give the report on the fluid too. This is collective.

    The leaves that are left are the core. `output` is the mesh's file, if there is to be one.
    """
    comm = mesh.forest.comm
    walls, patches, division = checks.walls, checks.patches, layout.division
    stacks = planned_stacks(walls.immersion, spec)
    with progress.stage("core"):
        sides = domain_sides(walls, patches)
        facets = division.facets if division else facets_of(walls.skin, walls, sides)[0]
        target = Target(facets, sides, stacks.counts > 0)
        if target.bvh.is_empty:
            raise OctmeshError("no part of the surface has fluid beside it; check <<fluid>>, <<seed>> and the domain")
        mesh = _clear_of_wall(mesh, walls, division, target, stacks)
        if not mesh.global_count:
            checks.verdict(Regions(mesh.forest, np.empty(0, np.int32), 0))
            raise OctmeshError("no cell is clear of the wall; refine the mesh, or check <<fluid>> and the domain")
        require_memory(len(mesh) * FITTING_BYTES, "fitting the wall", "build a coarser mesh, or on more nodes")
        centres, sizes = _centres_and_sizes(mesh.forest)
        labels = division.labels if division else ONE_FLUID
        core = Core(_lattice(mesh.forest, patches), sides, centres, sizes, labels, mesh.fields.pop("label"))
        del centres
        verdict = _repaired(core, target, checks, mesh.forest, division)
        if layout.axes:
            core = layout.axes.sliced(core, mesh.forest, layout.cap)
        if len(verdict.sealed):
            target = Target(unsealed(facets, walls, verdict.sealed), sides, stacks.counts > 0)
        del facets
    angle = spec.wall.max_non_orthogonality or DEFAULT_TARGET
    cells, of_leaves, extents, marks, wall_distance = fit(core, sizes, target, stacks, angle)
    is_kept = of_leaves < labels.void
    if division:
        cells = with_members(cells, division, layout.members, of_leaves[is_kept])
        cells.report.update(members_report(cells, layout.members, extents, division.extents))
    fluid: FluidReport = verdict.report | {"wall_distance": wall_distance}
    cells.report.update(
        {"components": fluid["region_count"], "pockets": verdict.pockets, "pocket_cells": verdict.pocket_cells}
    )
    if spec.sizing.max_cells and cells.report["cells"] > spec.sizing.max_cells:
        return dataclasses.replace(mesh, fitted=cells), fluid  # The build starts again, a level lower.
    _require_openings(checks, cells.report, list(fluid["openings"]))
    if cells.report["on_surface"] < _LEAST_ON_SURFACE:
        checks.refine_patches(np.ones(len(walls.immersion.surface.patch_names), np.bool_))
        raise OctmeshError("most of the wall cannot follow the surface; make the cells smaller")
    surface_area = target.areas(len(patches))[sides.first_wall :].sum()
    if (unreached := cells.report["unreached_area"]) > _CLOSED_CLEARANCE * surface_area:
        checks.refine_clearances(marks.unreached.mean(axis=1), _CLOSED_CLEARANCE * surface_area / unreached)
    (strays,) = joined(comm.exchange({0: (marks.strays,)}), [marks.strays])
    lines = None if output is None else marks_file(output)
    has_marks = cells.report["on_surface"] < 1 or len(marks.unreached) > 0
    if lines and comm.rank == 0:
        if has_marks:
            segments = np.concatenate([strays[np.lexsort(strays[:, 0].T)], marks.unreached])
            write_lines(lines, segments, np.repeat((0, 1), (len(strays), len(marks.unreached))))
        else:
            lines.unlink(missing_ok=True)  # An earlier build's would show faults that this one does not have.
    if division:
        warn_of_members(cells.report, len(mesh.cells_per_level))
    warn_of_wall(cells.report, walls.immersion.surface.patch_names, surface_area, len(mesh.cells_per_level), lines)
    return dataclasses.replace(mesh.without(~is_kept), fitted=cells), fluid


def _require_openings(checks: Checks, report: MeshReport, openings: list[str]) -> None:
    """Ask for finer cells on an opening that has the wrong area, and refuse one that has no faces even so."""
    names = checks.walls.immersion.surface.patch_names
    rows = {name: report["patches"][name] for name in openings if name in report["patches"]}
    shares = {name: row["area"] / row["true_area"] for name, row in rows.items()}
    wrong = [name for name, share in shares.items() if abs(share - 1) > _OPENING_ERROR]
    checks.refine_patches(np.array([name in wrong for name in names]))
    for name in wrong:
        cure = patch_flag(name, len(checks.walls.forest.cells_per_level))
        place = place_text(checks.centre_of(names.index(name)))
        if not shares[name]:
            raise OctmeshError(f"the opening {name}, at {place}, gets no face; check that it is wetted, or add {cure}")
        progress.warn(f"the opening {name}, at {place}, has {shares[name]:.0%} of its area; for all of it, add {cure}")


def _centres_and_sizes(forest: Forest) -> tuple[Floats, Floats]:
    return forest.centres(forest.leaves[:]), forest.coarse.edge_range[1] * EDGE_LENGTHS[forest.leaves.levels]


def _clear_of_wall(mesh: Mesh, walls: Walls, division: Division | None, target: Target, stacks: Stacks) -> Mesh:
    """Keep the leaves whose centres are far enough from the void, with the field "label". This is collective."""
    centres, sizes = _centres_and_sizes(mesh.forest)
    if division:
        labels = division.labels_at(on_grid(centres, walls.immersion))
        is_clear = labels < division.labels.void
    else:
        labels, is_clear = np.zeros(len(mesh), np.int32), walls.fluid_centres(np.arange(len(mesh)))
    is_clear[is_clear] = are_clear(target.walls, centres[is_clear], sizes[is_clear])
    mesh = dataclasses.replace(mesh, fields={"label": labels}).without(~is_clear)
    return mesh.partitioned(weights=_expected_cells(mesh.forest, target, stacks)) if mesh.ranks > 1 else mesh


def _lattice(forest: Forest, patches: list[Patch]) -> PolyMesh:
    """Give the leaves' faces. Those of the staircase get their patches once they are on the wall."""
    mesh = castellated(unwrapped(forest))
    offsets = np.pad(mesh.patch_offsets, (0, len(patches) - len(mesh.patches)), "edge")
    return dataclasses.replace(mesh, patches=patches, patch_offsets=offsets)


def _repaired(core: Core, target: Target, checks: Checks, forest: Forest, division: Division | None) -> Verdict:
    """Repair the core, and leave in it only the fluid that was meant. This is collective."""
    is_judged = division.filling.is_chamber[core.labels.regions] if division else np.ones(1, np.bool_)
    pockets = np.zeros(2, np.int64)
    while True:
        repair(core, target.bvh)
        count, components = core.components(is_judged)
        if not count and not is_judged.all():
            return NO_FLUID
        verdict = checks.verdict(Regions(forest, components, count))
        pockets += verdict.pockets, verdict.pocket_cells
        absorb(core, ~np.r_[verdict.is_kept, True][components])
        # Only where solids take the place of pockets can there be more to repair.
        if verdict.is_kept.all() or not core.labels.is_solid.any():
            return verdict._replace(pockets=int(pockets[0]), pocket_cells=int(pockets[1]))


def _expected_cells(forest: Forest, target: Target, stacks: Stacks) -> Floats:
    """Estimate the cells of each leaf of the core, with the stacks that will stand on it."""
    centres, sizes = _centres_and_sizes(forest)
    triangles = target.bvh.nearest(centres, (CLEARANCE + 1) * sizes).triangles
    counts = stacks.counted(sizes.min(initial=np.inf)).counts[target.facets.patches[triangles, 0]]
    return np.where(triangles >= 0, 1 + _FACES_PER_CELL_AT_WALL * (counts + 1), 1)

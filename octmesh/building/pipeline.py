"""One build from start to end: files → surface → cells to split → forest → kinds → fields → files.

This only puts the stages in order, and times them. The fitter and series are imported only where they are needed.
"""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, cast, overload

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Array
from octmesh.base.errors import LeakError, UsageError
from octmesh.base.limits import MAX_LEVEL
from octmesh.base.reporting import Findings
from octmesh.building import stages
from octmesh.building.checks.ducts import require_no_duct, require_no_vessel
from octmesh.building.checks.mending import Checks, TooCoarse
from octmesh.building.checks.resolution import MOST_EXTRA_LEVELS
from octmesh.building.fields.computing import with_fields
from octmesh.building.fitted.layout import Layout, layout_of
from octmesh.building.fitted.planning import planned_stacks
from octmesh.building.moving.memo import Memo
from octmesh.building.patch_types import typed_patches, with_caps_typed
from octmesh.building.refinement import Refinement, rule_levels
from octmesh.building.sizes import MeshSize, mesh_size, require_room_for_fields, require_sensible_parts
from octmesh.building.skin_report import describe_skin
from octmesh.building.sources import Job, job_from
from octmesh.coarse.mesh import CoarseMesh
from octmesh.forest.forest import Forest
from octmesh.graphs.quality import PartQuality
from octmesh.immersed.immersion import Immersion
from octmesh.io.exports.common import Exported
from octmesh.io.exports.dispatch import Target, export_to, target_of
from octmesh.io.exports.formats import FORMATS
from octmesh.io.files.publish import require_writable
from octmesh.io.files.streams import stem_of
from octmesh.io.inputs.points import write_lines
from octmesh.io.native.mesh_file import marks_file, viewer_path
from octmesh.io.native.outputs import checked_output, require_nothing_lost
from octmesh.keys.cells import Cells
from octmesh.mesh import Mesh
from octmesh.parallel.communicator import Communicator
from octmesh.parallel.compilers import expecting
from octmesh.parallel.threads import use_threads
from octmesh.parallel.world import communicator
from octmesh.spec.spec import Spec
from octmesh.surface.surface import Surface

Source: TypeAlias = str | os.PathLike[str] | Surface | dict[str, Any] | Array


class Outcome(NamedTuple):
    spec: Spec  # As they were applied.
    surface: Surface
    coarse: CoarseMesh
    level: int
    result: Mesh | MeshSize
    files: list[Path]
    facts: Findings
    quality: PartQuality | None = None
    exported: Exported | None = None


@overload
def build(surface: Source | Sequence[Source], *, dry_run: Literal[True], **options: Any) -> MeshSize: ...
@overload
def build(surface: Source | Sequence[Source], *, dry_run: Literal[False] = False, **options: Any) -> Mesh: ...
def build(surface: Source | Sequence[Source], **options: Any) -> Mesh | MeshSize:
    """Mesh one STL file or several, or a case file, as in `build("bunny.stl", level=10)`.

    The options are the flags of `octmesh build`, with _ for -. Files are written only if `output` is given, and
    `xdmf=False` leaves out the explicit cells. With `dry_run=True` the result is the mesh's size.
    `export` and `format` write a solver's case too, with the options of `octmesh.export`.
    `motion`, `steps` and `time_step` write a series, as in a case file. The result is then its first mesh.

    Under MPI this is collective over `comm`, by default all ranks, and each gets a share of the cells.
    """
    with communicator(options.get("comm")).together():
        return run(job_from(surface, options)).result


def run(job: Job, *, measure_parts: bool = False) -> Outcome:
    """Build the mesh, and write what the job asks for. This is collective."""
    comm = communicator(job.spec.running.comm)
    spec = _with_parts_settled(job.spec, comm.size)
    with use_threads(spec.running.threads), expecting(_features_of(job)):
        with progress.stage("read"):
            comm.require_same(spec.recorded(), "options")
            output = comm.broadcast(None if comm.rank else _output_of(job))
            target = comm.broadcast(None if comm.rank else _export_target(job, output))
            inputs = stages.read(job, comm)
            sliding = tuple(zone.sources[0].name for zone in inputs.zones[len(spec.surfaces.zones) :])
            spec = dataclasses.replace(spec, patches=dataclasses.replace(spec.patches, sliding=sliding))
            if job.series:
                from octmesh.building.moving.series import require_series

                require_series(job.series, job, [inputs.surface, *inputs.zones], output, comm.rank)
            comm.total(0)  # No rank's wait for a slower reader should count as time for the tree.
        if not spec.sizing.tag:
            is_straight = inputs.coarse is not None and inputs.coarse.dimension == 3 and not inputs.coarse.curved
            spec = spec.changed(tag="surface" if is_straight else "centroid")
        with progress.stage("tree"):
            immersion = stages.immerse(inputs, spec)
            spec = with_caps_typed(spec, immersion)
            if not job.series:  # A body may well move in from outside.
                stages.require_surface_in_domain(immersion)
            typed_patches(immersion.coarse, immersion.surface, spec.patches)
            if spec.wall.is_fitted:
                planned_stacks(immersion, spec)
            if spec.needs_skin:
                require_no_duct(immersion)
            if spec.has_faces_on_wall and not job.has_side:
                require_no_vessel(immersion.surface)
            zones = stages.place_zones(inputs.zones, immersion.coarse, spec)
            level = stages.surface_level(immersion.coarse, spec)
            layout = layout_of(immersion, zones, rule_levels(inputs.rules, immersion.coarse, level), spec, level)
            refinement = stages.refinement_for(immersion, inputs.rules, spec, layout)
        surface = immersion.surface
        if spec.output.dry_run:
            with progress.stage("tree"):
                request, level = stages.tag(refinement, spec, comm)
            with progress.stage("count"):
                size = comm.broadcast(None if comm.rank else mesh_size(request, immersion, spec, comm.size))
            return Outcome(spec, surface, immersion.coarse, level, cast(MeshSize, size), [], {})

        # An export of a staircase needs the skin again.
        memo = Memo(inputs.rules, immersion=immersion if spec.fluid.keep == "centres" else None)
        recorded = spec.recorded()
        block = spec.data.block
        if spec.domain.plane:  # A section's trees have the two axes within it.
            block = *np.delete(block, spec.domain.plane[0]).tolist(), 1

        def mesh_of(forest: Forest) -> Mesh:
            return Mesh(forest, surface, spec.sizing.balance, block, recorded, zones=zones, memo=memo)

        try:
            mesh, facts, level = _mended(refinement, layout, mesh_of, spec, output, comm)
        except LeakError as leak:
            if output is None or comm.rank or leak.path is None:
                raise
            trail = output.with_name(f"{output.stem}-leak.vtk")
            write_lines(trail, leak.path[None])
            raise LeakError(f"{leak}. Its path is in {trail}", leak.path) from None

        if zones:
            with progress.stage("zones"):
                facts["zones"] = stages.count_zones(mesh, may_be_empty=job.series is not None)
        quality = None
        if spec.parts.count:
            with progress.stage("parts"):
                weights = stages.weigh(mesh, spec) if spec.parts.weights else None
                mesh = mesh.with_parts(spec.parts.count, weights=weights, connected=spec.parts.connected)
                if measure_parts:
                    quality = mesh.part_quality(spec.parts.count, weights=weights)
        files: list[Path] = []
        if job.series and output is not None:
            from octmesh.building.moving.series import write_series

            files, facts["series"] = write_series(job.series, mesh, spec, output)
        elif output is not None:
            with progress.stage("write"):
                # ParaView opens every export of a fitted mesh, so that needs no second file for it.
                files = mesh.save(output, xdmf=spec.output.xdmf and not (mesh.fitted and job.export))
            if mesh.fitted and comm.broadcast(marks_file(output).exists()):
                files.append(marks_file(output))
        exported = None
        if job.export and target:
            with progress.stage("export"):
                exported = export_to(target, mesh, job.export.fields)
        return Outcome(spec, surface, immersion.coarse, level, mesh, files, facts, quality, exported)


def _features_of(job: Job) -> list[str]:
    """List the job's features as the kernel list names them, in the order of their stages."""
    spec = job.spec
    features = [f"tag {spec.sizing.tag}"]
    if spec.output.dry_run:
        return features
    if spec.needs_kinds:
        features.append("kinds")
    if spec.needs_skin:
        features.append("skin")
    if spec.wall.is_fitted:
        return [*features, "fitted"]  # Its fields and files need few of the kernels that an octree's do.
    features += [f"field {name}" for name in spec.data.fields]
    if spec.output.path is not None and spec.output.xdmf:
        features.append("xdmf")
    if job.export:
        features.append(f"export {job.export.format}")
    return features


def _mended(
    refinement: Refinement,
    layout: Layout,
    mesh_of: Callable[[Forest], Mesh],
    spec: Spec,
    output: Path | None,
    comm: Communicator,
) -> tuple[Mesh, Findings, int]:
    """Make the cells and their data, again with finer cells where a check asks for them, and give the level too."""
    immersion = refinement.immersion
    mending: list[Cells] = []
    cap = MAX_LEVEL

    def grown() -> Mesh:
        nonlocal cap
        with progress.stage("tree"):
            request, cap = stages.tag(refinement, spec, comm, mending, cap)
        forest = stages.grow(request, spec.running.backend, comm)
        while layout.axes:
            count, lines = forest.global_count, comm.allgather(layout.axes.cells_in_line(forest, cap))
            request = dataclasses.replace(request, split=Cells.concatenate([request.split, *lines]))
            forest = stages.grow(refinement.matched(request), spec.running.backend, comm)
            if forest.global_count == count:
                break
        del request
        require_sensible_parts(spec.parts.count or 1, forest.global_count)
        require_room_for_fields(forest, immersion, spec)
        return mesh_of(forest)

    while True:
        try:
            attempts_left = MOST_EXTRA_LEVELS - len(mending)
            mesh, facts = _annotated(grown(), immersion, layout._replace(cap=cap), spec, output, attempts_left)
        except TooCoarse as fault:
            mending.append(fault.cells)
            continue
        count = mesh.cell_count
        if count <= (spec.sizing.max_cells or count):
            if mending:
                progress.notice(
                    f"refined narrow places by up to {len(mending)} of {MOST_EXTRA_LEVELS} levels, to keep them open"
                )
            return mesh, facts, cap
        if cap <= spec.sizing.min_level:
            raise UsageError(f"the coarsest mesh of this flow has {count:,} cells; raise <<max_cells>>")
        cap -= 1
        mending.clear()


def _annotated(
    mesh: Mesh, immersion: Immersion, layout: Layout, spec: Spec, output: Path | None, attempts_left: int
) -> tuple[Mesh, Findings]:
    """Find the kinds, drop the cells that are not kept, and compute the fields."""
    if not spec.needs_kinds:
        return with_fields(spec.data.fields, mesh, None)
    with progress.stage("kinds"):
        walls = stages.classify(immersion, mesh.forest, spec)
        mesh = mesh.with_built_fields({"kind": walls.kinds}, "cell")
    facts = Findings()
    if spec.needs_skin:
        with progress.stage("skin"):
            facts["skin"] = describe_skin(immersion, walls, spec)
    if spec.wall.is_fitted:
        from octmesh.building.fitted.stage import with_fitted_wall

        mesh, facts["fluid"] = with_fitted_wall(mesh, Checks(walls, spec, attempts_left), layout, spec, output)
        del walls
        return with_fields(spec.data.fields, mesh, None)[0], facts
    with progress.stage("kinds"):
        if spec.fluid.keep != "all":
            mesh, report = stages.checked_fluid(mesh, walls, spec, attempts_left)
            facts |= report
        facts["cells_by_kind"] = stages.count_kinds(mesh)
    if mesh.ranks > 1 and (spec.parts.weights or spec.fluid.keep != "all"):
        mesh = mesh.partitioned(weights=stages.weigh(mesh, spec))
    walls = walls.on(mesh.forest, mesh.fields["kind"])
    mesh, totals = with_fields([name for name in spec.data.fields if name not in mesh.fields], mesh, walls)
    return mesh, facts | totals


def _with_parts_settled(spec: Spec, ranks: int) -> Spec:
    if not spec.parts.connected or spec.parts.count:
        return spec
    if ranks == 1:
        raise UsageError("<<connected>> needs parts; say how many, as in <<parts 8>>")
    return spec.changed(parts=ranks)


def _output_of(job: Job) -> Path | None:
    if job.spec.output.path is None or job.spec.output.dry_run:
        return None
    output = checked_output(job.spec.output.path, _stem_of(job), job.inputs, job.spec.output.xdmf)
    require_nothing_lost(output)
    if job.spec.wall.is_fitted:
        require_writable(marks_file(output))
        if job.spec.output.xdmf and not job.export:
            require_writable(viewer_path(output))
    return output


def _export_target(job: Job, mesh_file: Path | None) -> Target | None:
    step = job.export
    if step is None or job.spec.output.dry_run:
        return None
    named_after = mesh_file or Path(_stem_of(job) + ".h5")
    beside = named_after.with_name(named_after.stem + FORMATS[step.format].suffixes[0])
    return target_of(step.output or beside, step.format, named_after.stem, job.inputs, step.options)


def _stem_of(job: Job) -> str:
    return stem_of(job.inputs[0]) if job.inputs else "mesh"

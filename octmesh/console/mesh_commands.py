"""The commands that start from a saved mesh. As in `cli`, heavy modules are imported only once one runs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import click

import octmesh
from octmesh.base import progress
from octmesh.base.choices import CURVES, ORDERS
from octmesh.base.reporting import Report
from octmesh.console import summaries
from octmesh.console.completion import PATH, Words
from octmesh.console.flags import (
    ascii_flag,
    choice,
    connected_flag,
    export_flags,
    flags_of,
    mesh_argument,
    option,
    report_flags,
    suffix_flag,
)
from octmesh.console.running import run, start_clock
from octmesh.io.exports.formats import FORMATS
from octmesh.parallel.launch import require_one_process
from octmesh.spec.records import Patches
from octmesh.spec.setting import Flag


@click.command()
@mesh_argument
@report_flags
def info(mesh: str, as_json: bool, quiet: bool) -> None:
    """Describe a saved mesh without loading its cells.

    \b
    Example:
      octmesh info bunny.h5 --json
    """

    def work() -> Report:
        from octmesh.workflows import reports

        start_clock()
        return reports.info_report(mesh)

    run(work, summaries.mesh_summary, as_json, quiet)


@click.command()
@mesh_argument
@click.option(
    "--field",
    type=Words(("level", "part", "kind", "patch", "distance", "non_orthogonality", "skewness")),
    default="level",
    show_default=True,
    metavar="NAME",
    help="Colour by level, part, zone, a field, non_orthogonality, skewness, aspect_ratio, weight or volume_ratio.",
)
@click.option("--limits", type=float, nargs=2, metavar="LOW HIGH", help="The ends of the colour bar.")
@choice("--axis", ("x", "y", "z"), None, "The plane lies across it.  [default: the one that shows most]")
@click.option("--position", type=float, metavar="P", help="Along that axis.  [default: through the centre]")
@click.option("--zoom", metavar="FACTOR|surface|wall", help="1 shows the whole domain.  [default: surface]")
@click.option("--centre", type=float, nargs=3, metavar="X Y Z", help="The point to slice through and zoom in on.")
@click.option("--box", type=float, nargs=6, metavar="X0 Y0 Z0 X1 Y1 Z1", help="Instead of --zoom: what to show.")
@click.option("--size", type=int, default=1000, show_default=True, metavar="N", help="Pixels along the longer side.")
@click.option("-o", "--output", default=".", type=PATH, help="PNG or SVG.  [default: STEM.png]")
@report_flags
def plot(as_json: bool, quiet: bool, **flags: Any) -> None:
    """Draw a slice through a saved mesh, with its cells and the surface's outline.

    \b
    Examples:
      octmesh plot bunny.h5
      octmesh plot bunny.h5 --field part --axis x --zoom 1 -o parts.svg
      octmesh plot bunny.h5 --zoom 40 --centre -0.06 0.16 0
    """

    def work() -> Report:
        from octmesh.pictures.plotting import plot_report

        start_clock()
        return plot_report(**flags)

    run(work, summaries.plot_summary, as_json, quiet)


@click.command()
@mesh_argument
@choice("--format", list(FORMATS), None, "What to write.  [default: as the output's suffix says]")
@option("fields", Flag("A,B", "The fields to export.  [default: all that the format can hold]"))
@flags_of(Patches)
@export_flags
@click.option("-o", "--output", default=".", type=PATH, help="A file, or OpenFOAM's case.  [default: after MESH]")
@report_flags
def export(**flags: Any) -> None:
    """Write a saved mesh in the format of a solver or viewer.

    \b
    Examples:
      octmesh export bunny.h5 -o bunny.vtkhdf
      octmesh export car.h5 --format openfoam --patch-types z_min=wall -o case
      octmesh export car.h5 -o car.cgns --patch-names x_min=inlet,x_max=outlet
      octmesh export survey.h5 --format ubc
    """
    _workflow("export", _attributes, summaries.export_summary, **flags)


@click.command()
@mesh_argument
@report_flags
def check(mesh: str, as_json: bool, quiet: bool) -> None:
    """Verify a saved mesh: order, overlaps, gaps, balance and checksum.

    \b
    Example:
      octmesh check bunny.h5 --quiet && echo sound
    """

    def work() -> Report:
        from octmesh.workflows import reports

        start_clock()
        with progress.stage("check"):
            report = reports.check_report(mesh)
        if not report["ok"]:
            fault = next(iter(report["faults"].values()))
            report["error"] = f"{mesh} is damaged: {fault}; restore it or build it again"
        return report

    run(work, summaries.check_summary, as_json, quiet)


@click.command()
@mesh_argument
@click.option("--parts", type=int, metavar="P", help="How many.  [default: the ranks]")
@click.option("--weights", metavar="FIELD", help="Give parts equal sums of this field, not equal counts.")
@click.option("--keep-families", is_flag=True, help="Never cut through a family of sibling leaves.")
@choice("--curve", CURVES, None, "The curve to cut along.  [default: an octree's own; otherwise hilbert]")
@connected_flag
@click.option("--split", is_flag=True, help="Write a folder with a self-contained file for each part.")
@suffix_flag
@ascii_flag
@click.option("-o", "--output", default=".", type=PATH, help="The copy, or the folder.  [default: STEM-Pparts]")
@click.option("--xdmf/--no-xdmf", default=None, help="Add explicit cells for viewers.  [default: as in MESH]")
@click.option("--dry-run", is_flag=True, help="Measure the parts, and write nothing.")
@report_flags
def partition(output: str, dry_run: bool, **flags: Any) -> None:
    """Divide an octree or an unstructured mesh into parts, and write a copy with a part field, or a file for each.

    \b
    Examples:
      octmesh partition bunny.h5 --parts 64 --curve hilbert
      octmesh partition bunny.h5 --parts 1000 --dry-run --json
      octmesh partition wing.msh --parts 8 --connected --split
    """
    _workflow("partition", _partition_report, summaries.partition_summary, output=None if dry_run else output, **flags)


@click.command()
@click.argument("folder", type=PATH)
@click.option("-o", "--output", default=".", type=PATH, help="The merged mesh.  [default: FOLDER-merged]")
@click.option("--xdmf", is_flag=True, help="Add an octree's explicit cells, for which it is loaded whole.")
@ascii_flag
@report_flags
def merge(**flags: Any) -> None:
    """Join the parts that partition --split wrote, even if a tool has changed them inside.

    \b
    Example:
      octmesh merge wing-8parts -o wing-new.msh
    """
    _workflow("merge", _attributes, summaries.merge_summary, **flags)


@click.command()
@mesh_argument
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED, metavar="-- COMMAND...")
@click.option("--parts", type=int, required=True, metavar="P", help="How many.")
@click.option("--rounds", type=int, default=2, show_default=True, metavar="N", help="Each has other interfaces.")
@click.option("--jobs", type=int, metavar="N", help="Commands at a time.  [default: one for each core]")
@suffix_flag
@ascii_flag
@click.option("--keep-work", is_flag=True, help="Keep every round's parts and logs, in OUTPUT-work.")
@click.option("-o", "--output", required=True, type=PATH, help="The new mesh.")
@report_flags
def remesh(**flags: Any) -> None:
    """Split a mesh, run your command on every part, merge, and repeat with other interfaces.

    In COMMAND, {input} and {output} stand for a part's file and its result, and {part} and {round} for numbers.

    \b
    Example:
      octmesh remesh wing.mesh --parts 8 --suffix .mesh -o new.mesh -- mmg3d -nosurf {input} {output}
    """
    _workflow("remesh", _attributes, summaries.merge_summary, **flags)


@click.command()
@mesh_argument
@choice("--curve", CURVES, "hilbert", "The order of the points.")
@choice("--order", ORDERS, "ball", "Cells follow the balls of the points, or the curve.")
@click.option("--permutations", metavar="FILE.npz", help="Save the old number of each new point and cell.")
@ascii_flag
@click.option("-o", "--output", required=True, type=PATH, help="The renumbered mesh.")
@report_flags
def renumber(**flags: Any) -> None:
    """Renumber an unstructured mesh or an STL file, so that what is near in space is near in memory.

    \b
    Example:
      octmesh renumber wing.msh -o wing-sorted.msh
    """
    _workflow("renumber", _renumber_report, summaries.renumber_summary, **flags)


@click.command()
@click.argument("source", type=PATH)
@click.argument("target", type=PATH)
@option("fields", Flag("A,B", "The fields to carry.  [default: all but tags and wall data]"))
@option("field_rules", Flag("FIELD=RULE,...", "For octrees: mean, linear, sum, min, max, first or nodes."))
@ascii_flag
@click.option("-o", "--output", required=True, type=PATH, help="TARGET with the fields.")
@report_flags
def transfer(**flags: Any) -> None:
    """Carry fields from one mesh to another, or to each part in a folder.

    \b
    Examples:
      octmesh transfer coarse.h5 fine.h5 --field-rules mass=sum -o start.h5
      octmesh transfer old.vtu new-8parts -o solved-8parts
    """
    _workflow("transfer", _attributes, summaries.transfer_summary, **flags)


COMMANDS = (info, plot, export, check, partition, merge, remesh, renumber, transfer)


def _workflow(
    name: str,
    report_of: Callable[[Any], Report],
    summary: Callable[[Report], list[str]],
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> None:
    """Call the public function of that name, whose arguments are the flags."""

    def work() -> Report:
        if name == "renumber":  # In Python, each rank may renumber a mesh of its own.
            require_one_process(name)
        function = getattr(octmesh, name)
        start_clock()
        return report_of(function(**flags))

    run(work, summary, as_json, quiet)


def _attributes(result: Any) -> Report:
    return {name: value for name, value in result._asdict().items() if value is not None and name != "mesh"}


def _partition_report(outcome: Any) -> Report:
    report = {"cells": sum(outcome.parts.cells), "parts": dataclasses.asdict(outcome.parts), "files": outcome.files}
    return report | ({} if outcome.mesh is None else {"checksum": outcome.mesh.checksum})


def _renumber_report(outcome: Any) -> Report:
    report = {"points": len(outcome.point_permutation), "cells": len(outcome.cell_permutation), "files": outcome.files}
    return report | {"before": outcome.before._asdict(), "after": outcome.after._asdict()}

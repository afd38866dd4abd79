"""The `octmesh` command. Each command only names its flags, gets a report and has it printed.

Heavy modules are imported inside the commands, so that `--help` comes at once.
"""

import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from octmesh import summaries, terminal
from octmesh.base import interrupts, progress
from octmesh.base.choices import BACKENDS, CURVES, FORMATS, ORDERS, PATCH_TYPES, one_of
from octmesh.base.errors import UsageError
from octmesh.base.version import VERSION
from octmesh.completion import PATH, Commands, Words
from octmesh.flags import (
    ascii_flag,
    batch_flags,
    build_flags,
    choice,
    connected_flag,
    format_flag,
    mesh_argument,
    mesh_flags,
    report_flags,
    surfaces_argument,
)
from octmesh.running import fail, run, seconds, start_clock
from octmesh.summaries import Report
from octmesh.sweeps import parsed_sweeps

if TYPE_CHECKING:
    from octmesh.sources import Job


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(VERSION, message="octmesh %(version)s")
def cli() -> None:
    """Fast, exact, 2:1 balanced octree meshes around STL surfaces.

    \b
    Examples:
      octmesh inspect bunny.stl
      octmesh build bunny.stl --level 10
      octmesh info bunny.h5
      octmesh plot bunny.h5
      octmesh export bunny.h5 --format vtkhdf
      octmesh check bunny.h5
      octmesh partition bunny.h5 --parts 8
      octmesh batch cad/*.stl --sweep level=8,9,10 -o meshes
      octmesh compare bunny.stl --level 9
      octmesh renumber wing.msh wing-sorted.msh
    """


@cli.command()
@mesh_flags
@build_flags
@report_flags
def build(surfaces: tuple[str, ...], as_json: bool, quiet: bool, **flags: Any) -> None:
    """Mesh STL, OBJ or PLY surfaces (- is standard input), or a TOML case file, and write HDF5 and XDMF files.

    \b
    Examples:
      octmesh build bunny.stl --level 10
      octmesh build hull.stl rudder.stl.gz --cell-size 0.01 -o ship.h5
      octmesh build hill.stl --level 7 --domain 0 0 0 2000 2000 1000 --periodic xy
      octmesh build car.stl --level 9 --tag surface --refine 'edges level=11' --fields cut_cells --keep fluid
      octmesh build case.toml --dry-run
      mpiexec -n 8 octmesh build bunny.stl --level 16 --fields nodes
    """

    def work(journal: progress.Journal) -> Report:
        from octmesh import pipeline, reports

        job = _job(surfaces, flags)
        job.options.output = job.options.output or "."
        start_clock()
        report = reports.build_report(pipeline.run(job, measure_parts=True), job.options)
        return report | seconds(journal, "read", "tree", "write")

    run(work, summaries.mesh_summary, as_json, quiet)


@cli.command()
@mesh_flags
@batch_flags
@report_flags
def batch(
    surfaces: tuple[str, ...], sweep: tuple[str, ...], as_csv: bool, as_json: bool, quiet: bool, **flags: Any
) -> None:
    """Build a mesh for each surface or case file, and each swept value, on several processes.

    One failure does not stop the rest, and a rerun skips what is up to date.

    \b
    Examples:
      octmesh batch cad/*.stl --level 9 -o meshes
      octmesh batch hull.stl --sweep level=8,9,10 --sweep balance=face,corner --csv > study.csv
      octmesh batch cases/*.toml --sweep 'trees=1 1 1,2 2 2' --dry-run
    """

    def work(journal: progress.Journal) -> Report:
        if as_csv and as_json:
            raise UsageError("give only one of --csv and --json")
        sweeps = parsed_sweeps(sweep, click.get_current_context().command)
        from octmesh.batching import runner

        start_clock()
        return runner.batch_report(runner.batch(surfaces, sweep=sweeps, **_typed(flags))) | seconds(journal)

    run(work, summaries.batch_csv if as_csv else summaries.batch_summary, as_json, quiet, is_data=as_csv)


@cli.command()
@surfaces_argument
@click.option("--edges", metavar="FILE.vtk", help="Write the open and non-manifold edges, to look at.")
@report_flags
def inspect(surfaces: tuple[str, ...], edges: str | None, as_json: bool, quiet: bool) -> None:
    """Describe surfaces and their faults, and advise on meshing them.

    \b
    Example:
      octmesh inspect hull.stl --edges faults.vtk
    """
    from octmesh import reports

    run(lambda _: reports.inspect_report(surfaces, edges), summaries.inspect_summary, as_json, quiet)


@cli.command()
@mesh_argument
@report_flags
def info(mesh: str, as_json: bool, quiet: bool) -> None:
    """Describe a saved mesh without loading its cells.

    \b
    Example:
      octmesh info bunny.h5 --json
    """
    from octmesh import reports

    run(lambda _: reports.info_report(mesh), summaries.mesh_summary, as_json, quiet)


@cli.command()
@mesh_argument
@click.option(
    "--field",
    type=Words(("level", "part", "kind", "patch", "distance")),
    default="level",
    show_default=True,
    metavar="NAME",
    help="Colour by level, part or any field.",
)
@click.option("--limits", type=float, nargs=2, metavar="LOW HIGH", help="The ends of the colour bar.")
@choice("--axis", ("x", "y", "z"), None, "The plane lies across it.  [default: the one that shows most]")
@click.option("--position", type=float, metavar="P", help="Along that axis.  [default: through the centre]")
@click.option("--zoom", metavar="FACTOR|surface", help="1 shows the whole domain.  [default: surface]")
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

    def work(journal: progress.Journal) -> Report:
        from octmesh.pictures.plotting import plot_report

        start_clock()
        return plot_report(**flags) | seconds(journal)

    run(work, summaries.plot_summary, as_json, quiet)


@cli.command()
@mesh_argument
@choice("--format", FORMATS, None, "[default: as the output's suffix says]")
@click.option("--fields", metavar="A,B", help="[default: all that the format can hold]")
@click.option("--sub-cells", is_flag=True, help="vtu: write each leaf as the block that build's --block gave it.")
@click.option("--patch-types", metavar="PATCH=TYPE,...", help=f"openfoam: any of {', '.join(PATCH_TYPES)}.")
@click.option("--p4est-version", metavar="X.Y", help="p4est: the version that is to load it.  [default: 2.2]")
@click.option("-o", "--output", default=".", type=PATH, help="A file, or OpenFOAM's case.  [default: after MESH]")
@report_flags
def export(**flags: Any) -> None:
    """Write a saved mesh in the format of a solver or viewer.

    \b
    Examples:
      octmesh export bunny.h5 -o bunny.vtkhdf
      octmesh export car.h5 --format openfoam --patch-types z_min=wall -o case
      octmesh export survey.h5 --format ubc
    """
    _workflow("export", summaries.export_summary, **flags)


@cli.command()
@mesh_argument
@report_flags
def check(mesh: str, as_json: bool, quiet: bool) -> None:
    """Verify a saved mesh: order, overlaps, gaps, balance and checksum.

    \b
    Example:
      octmesh check bunny.h5 --quiet && echo sound
    """
    from octmesh import reports

    def work(_: progress.Journal) -> Report:
        with progress.stage("check"):
            report = reports.check_report(mesh)
        if not report["ok"]:
            fault = next(iter(report["faults"].values()))
            report["error"] = f"{mesh} is damaged: {fault}; restore it or build it again"
        return report

    run(work, summaries.check_summary, as_json, quiet)


@cli.command()
@mesh_argument
@click.option("--parts", type=int, metavar="P", help="How many.  [default: the ranks]")
@click.option("--weights", metavar="FIELD", help="Give parts equal sums of this field, not equal counts.")
@click.option("--keep-families", is_flag=True, help="Never cut through a family of sibling leaves.")
@choice("--curve", CURVES, None, "[default: an octree's own; otherwise hilbert]")
@connected_flag
@click.option("--split", is_flag=True, help="Write a folder with a self-contained file for each part.")
@format_flag
@ascii_flag
@click.option("-o", "--output", default=".", type=PATH, help="[default: MESH's stem-Pparts]")
@click.option("--xdmf/--no-xdmf", default=None, help="[default: as MESH was written]")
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
    _workflow("partition", summaries.partition_summary, output=None if dry_run else output, **flags)


@cli.command()
@click.argument("folder", type=PATH)
@click.option("-o", "--output", default=".", type=PATH, help="[default: FOLDER-merged]")
@click.option("--xdmf", is_flag=True, help="Add an octree's explicit cells, for which it is loaded whole.")
@ascii_flag
@report_flags
def merge(**flags: Any) -> None:
    """Join the parts that partition --split wrote, even if a tool has changed them inside.

    \b
    Example:
      octmesh merge wing-8parts -o wing-new.msh
    """
    _workflow("merge", summaries.merge_summary, **flags)


@cli.command()
@mesh_argument
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED, metavar="-- COMMAND...")
@click.option("--parts", type=int, required=True, metavar="P", help="How many.")
@click.option("--rounds", type=int, default=2, show_default=True, metavar="N", help="Each has other interfaces.")
@click.option("--jobs", type=int, metavar="N", help="Commands at a time.  [default: one for each core]")
@format_flag
@ascii_flag
@click.option("--keep-work", is_flag=True, help="Keep every round's parts and logs, in OUTPUT-work.")
@click.option("-o", "--output", required=True, type=PATH, help="The new mesh.")
@report_flags
def remesh(**flags: Any) -> None:
    """Split a mesh, run your command on every part, merge, and repeat with other interfaces.

    In COMMAND, {input} and {output} stand for a part's file and its result, and {part} and {round} for numbers.

    \b
    Example:
      octmesh remesh wing.mesh --parts 8 --format mesh -o new.mesh -- mmg3d -nosurf {input} {output}
    """
    _workflow("remesh", summaries.merge_summary, **flags)


@cli.command()
@mesh_argument
@click.argument("output", type=PATH)
@choice("--curve", CURVES, "hilbert", "The order of the points.")
@choice("--order", ORDERS, "ball", "Cells follow the balls of the points, or the curve.")
@click.option("--permutations", metavar="FILE.npz", help="Save the old number of each new point and cell.")
@ascii_flag
@report_flags
def renumber(**flags: Any) -> None:
    """Renumber an unstructured mesh or an STL file, so that what is near in space is near in memory.

    \b
    Example:
      octmesh renumber wing.msh wing-sorted.msh
    """
    _workflow("renumber", summaries.renumber_summary, **flags)


@cli.command()
@click.argument("source", type=PATH)
@click.argument("target", type=PATH)
@click.option("--fields", metavar="A,B", help="[default: all but tags and wall data]")
@click.option("--rules", default="", metavar="FIELD=RULE,...", help="For octrees: mean, sum, min, max or first.")
@ascii_flag
@click.option("-o", "--output", required=True, type=PATH, help="TARGET with the fields.")
@report_flags
def transfer(**flags: Any) -> None:
    """Carry fields from one mesh to another, or to each part in a folder.

    \b
    Examples:
      octmesh transfer coarse.h5 fine.h5 --rules mass=sum -o start.h5
      octmesh transfer old.vtu new-8parts -o solved-8parts
    """
    _workflow("transfer", summaries.transfer_summary, **flags)


@cli.command()
@mesh_flags
@click.option(
    "--backends",
    type=Words(BACKENDS, several=True),
    default=",".join(BACKENDS),
    show_default=True,
    metavar="A,B",
    help="Which to run.",
)
@click.option("--levels", metavar="L-M", help="Instead of --level: a range such as 8-12, or a list such as 10,12,14.")
@click.option("--plot", type=click.Path(readable=False), metavar="PICTURE", help="Chart time and memory: PNG or SVG.")
@report_flags
def compare(
    surfaces: tuple[str, ...],
    backends: str,
    levels: str | None,
    plot: str | None,
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> None:
    """Compare the backends' time, memory and leaves, each in its own process.

    \b
    Examples:
      octmesh compare bunny.stl --level 10
      octmesh compare bunny.stl --level 14 --backends linear,hash --json
      octmesh compare bunny.stl --levels 8-12 --plot backends.png
    """

    def work(_: progress.Journal) -> Report:
        names = [one_of("backend", name.strip(), BACKENDS) for name in backends.split(",")]
        if levels is not None and (flags["level"], flags["cell_size"]) != (None, None):
            raise UsageError("give only one of --levels, --level and --cell-size")
        from octmesh.compare import compare_report, levels_from

        series = [] if levels is None else levels_from(levels)
        job = _job(surfaces, flags, **({"level": series[0]} if series else {}))
        report = compare_report(job, list(dict.fromkeys(names)), series, plot)
        if report["agree"] is False or any(row["status"] == "failed" for row in report["backends"]):
            report["error"] = "a backend failed or gave other leaves, which is a bug in octmesh; please report it"
        elif report["agree"] is None:
            report["error"] = "no backend fits in memory; lower --level"
        return report

    run(work, summaries.compare_summary, as_json, quiet)


def _workflow(name: str, summary: Callable[[Report], list[str]], as_json: bool, quiet: bool, **flags: Any) -> None:
    def work(journal: progress.Journal) -> Report:
        from octmesh.workflows.reporting import REPORTS

        start_clock()
        return REPORTS[name](**flags) | seconds(journal)

    run(work, summary, as_json, quiet)


def _job(surfaces: Sequence[str], flags: dict[str, Any], **implied: Any) -> "Job":
    from octmesh.sources import job_from

    return job_from(list(surfaces), _typed(flags) | implied)


def _typed(flags: dict[str, Any]) -> dict[str, Any]:
    """Only the flags that were typed count, so that the others leave a case file's values alone."""
    source_of = click.get_current_context().get_parameter_source
    return {name: value for name, value in flags.items() if source_of(name) != click.core.ParameterSource.DEFAULT}


def main() -> None:
    as_json = "--json" in sys.argv
    terminal.reset()
    # Compiling calls back into Python, which would print an interrupt there as an ignored error.
    usual_hook = sys.unraisablehook
    sys.unraisablehook = lambda lost: None if lost.exc_type is KeyboardInterrupt else usual_hook(lost)
    try:
        with interrupts.answered(lambda: terminal.print_failure("interrupted", as_json)):
            cli(prog_name="octmesh", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        context = getattr(error, "ctx", None)
        hint = f"see '{context.command_path if context else 'octmesh'} --help'"
        fail(f"{' '.join(error.format_message().split())} ({hint})", error.exit_code, as_json)
    except (click.Abort, KeyboardInterrupt):
        fail("interrupted", interrupts.EXIT_CODE, as_json)
    finally:
        sys.unraisablehook = usual_hook

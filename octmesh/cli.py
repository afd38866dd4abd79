"""The `octmesh` command, and its subcommands that start from surfaces. `console.mesh_commands` has the others.

Each only names its flags, gets a report and has it printed.
Heavy modules are imported inside the commands, so that `--help` comes at once.
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from octmesh.base.choices import BACKENDS, one_of
from octmesh.base.errors import UsageError
from octmesh.base.reporting import Report
from octmesh.base.system import interrupts
from octmesh.base.version import VERSION
from octmesh.console import mesh_commands, summaries, tabulations, terminal
from octmesh.console.compile_command import compile_command
from octmesh.console.completion import Words
from octmesh.console.flags import (
    batch_flags,
    build_flags,
    report_flags,
    surfaces_argument,
    tree_flags,
)
from octmesh.console.help_pages import GroupedFlags, WholeSummaries
from octmesh.console.running import fail, run, start_clock, typed_flags
from octmesh.console.sweeps import parsed_sweeps

if TYPE_CHECKING:
    from octmesh.building.sources import Job


@click.group(cls=WholeSummaries, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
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
      octmesh renumber wing.msh -o wing-sorted.msh
    """


for command in (*mesh_commands.COMMANDS, compile_command):
    cli.add_command(command)


@cli.command(cls=GroupedFlags)
@build_flags
@click.option("--as-toml", is_flag=True, help="Only print an OpenFOAM case's job, as a case file for its folder.")
# As snappyHexMesh takes it. It would otherwise be read as -o verwrite.
@click.option("-overwrite", is_flag=True, hidden=True, expose_value=False)
@report_flags
def build(surfaces: tuple[str, ...], as_toml: bool, as_json: bool, quiet: bool, **flags: Any) -> None:
    """Build a mesh round surfaces, and save or export it.

    SURFACE is an STL, OBJ, PLY or STEP file, - for standard input, a TOML case file,
    or the folder of a snappyHexMesh case.
    The mesh is saved as HDF5, with an XDMF file for viewers.

    \b
    Examples:
      octmesh build bunny.stl --level 10
      octmesh build hull.stl rudder.stl.gz --cell-size 0.01 -o ship.h5
      octmesh build hill.stl --level 7 --domain 0 0 0 2000 2000 1000 --periodic xy
      octmesh build car.stl --level 9 --refine "edges level=11" --fields cut_cells --keep fluid
      octmesh build car.stl --cell-size 0.02 --layers 3 --format openfoam --export case
      octmesh build case.toml --dry-run
      octmesh build motorBike --decomposed
      mpiexec -n 8 octmesh build bunny.stl --level 16 --fields nodes
    """

    def work() -> Report:
        from octmesh.building import pipeline
        from octmesh.workflows import surface_reports

        job = _job(surfaces, flags)
        job = job._replace(spec=job.spec.changed(output=job.spec.output.path or ("." if job.is_saved else None)))
        start_clock()
        return surface_reports.build_report(pipeline.run(job, measure_parts=True))

    def translate() -> Report:
        from octmesh.building.sources import case_text

        if len(surfaces) != 1 or not Path(surfaces[0]).is_dir():
            raise UsageError("--as-toml takes the folder of one OpenFOAM case")
        return {"toml": case_text(surfaces[0]), "files": []}

    if as_toml:
        return run(translate, lambda report: report["toml"].splitlines(), as_json, quiet, is_data=True)
    return run(work, summaries.mesh_summary, as_json, quiet, stages=("read", "tree", "write"))


@cli.command(cls=GroupedFlags)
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
      octmesh batch cases/*.toml --sweep "trees=1 1 1,2 2 2" --dry-run
    """

    def work() -> Report:
        if as_csv and as_json:
            raise UsageError("give only one of --csv and --json")
        sweeps = parsed_sweeps(sweep, click.get_current_context().command)
        from octmesh.workflows.batching import runner

        start_clock()
        return runner.batch_report(runner.batch(surfaces, sweep=sweeps, **_typed(flags)))

    run(work, tabulations.batch_csv if as_csv else tabulations.batch_summary, as_json, quiet, is_data=as_csv)


@cli.command()
@surfaces_argument
@click.option("--edges", metavar="FILE.vtk", help="Write the open and non-manifold edges, to look at.")
@click.option("--skin", metavar="FILE.stl", help="Write the surface of the united solid, as the wall data see it.")
@report_flags
def inspect(surfaces: tuple[str, ...], edges: str | None, skin: str | None, as_json: bool, quiet: bool) -> None:
    """Describe surfaces and their faults, and advise on meshing them.

    \b
    Example:
      octmesh inspect hull.stl --edges faults.vtk
    """

    def work() -> Report:
        from octmesh.workflows import surface_reports

        start_clock()
        return surface_reports.inspect_report(surfaces, edges, skin)

    run(work, summaries.inspect_summary, as_json, quiet)


@cli.command(cls=GroupedFlags)
@tree_flags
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

    def work() -> Report:
        names = [one_of("backend", name.strip(), BACKENDS) for name in backends.split(",")]
        if levels is not None and (flags["level"], flags["cell_size"]) != (None, None):
            raise UsageError("give only one of --levels, --level and --cell-size")
        from octmesh.workflows.compare import compare_report, levels_from

        series = [] if levels is None else levels_from(levels)
        job = _job(surfaces, flags, **({"level": series[0]} if series else {}))
        start_clock()
        report = compare_report(job, list(dict.fromkeys(names)), series, plot)
        if report["agree"] is False or any(row["status"] == "failed" for row in report["backends"]):
            report["error"] = "a backend failed or gave other leaves, which is a bug in octmesh; please report it"
        elif report["agree"] is None:
            report["error"] = f"no backend fits in memory; for {names[0]}, {report['backends'][0]['reason']}"
        return report

    run(work, tabulations.compare_summary, as_json, quiet)


def _job(surfaces: Sequence[str], flags: dict[str, Any], **implied: Any) -> "Job":
    from octmesh.building.sources import job_from

    return job_from(list(surfaces), _typed(flags) | implied)


def _typed(flags: dict[str, Any]) -> dict[str, Any]:
    return {key: flags[key] for key in typed_flags() if key in flags}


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

"""The `octmesh` command. Each command only names its flags, gets a report and has it printed.

Heavy modules are imported inside the commands, so that `--help` comes at once.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import click

from octmesh import summaries, terminal
from octmesh.base import interrupts, progress
from octmesh.base.choices import BACKENDS, BALANCES, FIELDS, FLUIDS, KEEPS, TAGS, one_of
from octmesh.base.errors import OctmeshError, UsageError, reason
from octmesh.base.version import VERSION
from octmesh.options import DEFAULT_PADDING, Options
from octmesh.parallel import launch
from octmesh.rules import RULES
from octmesh.summaries import Report

if TYPE_CHECKING:
    from octmesh.sources import Job

Command = TypeVar("Command", bound=Callable[..., Any])
# Some launchers kill every rank as soon as one fails, so the others leave the first this long to say why.
_FIRST_RANK_SECONDS = 1.5
_STARTED = time.perf_counter()


def _stacked(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _choice(flag: str, choices: Sequence[str], default: str, text: str) -> Callable[[Any], Any]:
    return click.option(flag, metavar="|".join(choices), default=default, show_default=True, help=text)


_surfaces_argument = click.argument(
    "surfaces", metavar="SURFACE...", nargs=-1, required=True, type=click.Path(readable=False)
)
_mesh_flags = _stacked(
    _surfaces_argument,
    click.option("--level", type=int, metavar="L", help="The finest level. A tree's root is level 0."),
    click.option("--cell-size", type=float, metavar="H", help="Instead of --level: no fine cell is larger."),
    click.option("--min-level", type=int, default=0, metavar="M", help="The coarsest level.  [default: 0]"),
    click.option("--max-cells", type=int, metavar="N", help="Stop at the finest level that gives no more cells."),
    _choice("--tag", TAGS, Options.tag, "Refine the cells that hold a triangle's centroid, or all that touch one."),
    click.option(
        "--refine",
        multiple=True,
        metavar="RULE",
        help=f"Such as 'edges level=9'. Repeatable. One of: {', '.join(list(RULES)[:-1])}.",
    ),
    click.option("--buffer", type=int, metavar="N", help="Keep so many cells of each level round the next finer."),
    click.option(
        "--balance",
        metavar="|".join(BALANCES),
        help="Across what neighbours differ by one level at most.  [default: face; corner with nodes]",
    ),
    click.option(
        "--domain",
        type=float,
        nargs=6,
        metavar="X0 Y0 Z0 X1 Y1 Z1",
        help="The box to mesh.  [default: a cube around the surface]",
    ),
    click.option(
        "--padding",
        type=float,
        metavar="P",
        help=f"The default cube's margin, as a share of the surface's longest extent.  [default: {DEFAULT_PADDING}]",
    ),
    click.option(
        "--trees",
        type=int,
        nargs=3,
        metavar="NX NY NZ",
        help="Trees along each axis.  [default: a few cubic ones]",
    ),
    click.option("--periodic", default="", metavar="AXES", help="The axes that wrap round, such as xz."),
    click.option("--threads", type=int, metavar="N", help="Worker threads.  [default: one for each core]"),
)
_report_flags = _stacked(
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of the summary."),
    click.option("-q", "--quiet", is_flag=True, help="Print no summary and no progress, only warnings and errors."),
)
_mesh_argument = click.argument("mesh", type=click.Path(readable=False))


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(VERSION, message="octmesh %(version)s")
def cli() -> None:
    """Fast, exact, 2:1 balanced octree meshes around STL surfaces.

    \b
    Examples:
      octmesh inspect bunny.stl
      octmesh build bunny.stl --level 10
      octmesh info bunny.h5
      octmesh check bunny.h5
      octmesh partition bunny.h5 --parts 8
      octmesh compare bunny.stl --level 9
    """


@cli.command()
@_mesh_flags
@_choice("--backend", BACKENDS, Options.backend, "All give the same leaves; linear is the fast one.")
@click.option("--coarse-mesh", metavar="FILE", help="Trees from a Gmsh or Abaqus file, or built in: sphere, shell.")
@click.option("--parts", type=int, metavar="P", help="Label so many parts, and measure them.  [default: the ranks]")
@click.option("--fields", default="", metavar="A,B", help=f"Extra data: {', '.join(FIELDS)}.")
@_choice("--fluid", FLUIDS, Options.fluid, "Where the fluid is: outside or inside the surface, or above open terrain.")
@click.option("--seed", type=float, nargs=3, multiple=True, metavar="X Y Z", help="Fluid is what this point reaches.")
@click.option("--outside", type=float, nargs=3, multiple=True, metavar="X Y Z", help="Fail if the fluid reaches it.")
@click.option("--caps", is_flag=True, help="Close the surface's holes, such as pipe ends, with patches cap_1 and on.")
@_choice("--keep", KEEPS, Options.keep, "With fluid, drop the solid cells.")
@click.option("--weights", metavar="KIND=W,...", help="What each kind of cell weighs in a part, such as cut=4,solid=0.")
@click.option(
    "--block",
    type=int,
    nargs=3,
    default=Options.block,
    metavar="NX NY NZ",
    help="A Cartesian grid in each leaf.",
)
@click.option(
    "-o",
    "--output",
    default=".",
    type=click.Path(readable=False),
    help="The HDF5 file.  [default: SURFACE's stem.h5]",
)
@click.option("--xdmf/--no-xdmf", default=True, help="--no-xdmf writes the compact mesh alone, a sixth of the size.")
@click.option("--dry-run", is_flag=True, help="Count the cells, estimate memory and disk, and write nothing.")
@_report_flags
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
        progress.add_seconds("startup", time.perf_counter() - _STARTED)
        report = reports.build_report(pipeline.run(job, measure_parts=True), job.options)
        return report | _seconds(journal, "read", "tree", "write")

    _report(work, summaries.mesh_summary, as_json, quiet)


@cli.command()
@_surfaces_argument
@click.option("--edges", metavar="FILE.vtk", help="Write the open and non-manifold edges, to look at.")
@_report_flags
def inspect(surfaces: tuple[str, ...], edges: str | None, as_json: bool, quiet: bool) -> None:
    """Describe surfaces and their faults, and advise on meshing them.

    \b
    Example:
      octmesh inspect hull.stl --edges faults.vtk
    """
    from octmesh import reports

    _report(lambda _: reports.inspect_report(surfaces, edges), summaries.inspect_summary, as_json, quiet)


@cli.command()
@_mesh_argument
@_report_flags
def info(mesh: str, as_json: bool, quiet: bool) -> None:
    """Describe a saved mesh without loading its cells.

    \b
    Example:
      octmesh info bunny.h5 --json
    """
    from octmesh import reports

    _report(lambda _: reports.info_report(mesh), summaries.mesh_summary, as_json, quiet)


@cli.command()
@_mesh_argument
@_report_flags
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

    _report(work, summaries.check_summary, as_json, quiet)


@cli.command()
@_mesh_argument
@click.option("--parts", type=int, metavar="P", help="How many.  [default: the ranks]")
@click.option("--weights", metavar="FIELD", help="Give parts equal sums of this field, not equal counts.")
@click.option("--keep-families", is_flag=True, help="Never cut through a family of sibling leaves.")
@click.option("-o", "--output", default=".", type=click.Path(readable=False), help="[default: MESH's stem-Pparts.h5]")
@click.option("--xdmf/--no-xdmf", default=None, help="[default: as MESH was written]")
@click.option("--dry-run", is_flag=True, help="Measure the parts, and write nothing.")
@_report_flags
def partition(mesh: str, output: str, dry_run: bool, as_json: bool, quiet: bool, **flags: Any) -> None:
    """Divide a saved mesh into parts, measure them, and write a copy with a part field.

    \b
    Examples:
      octmesh partition bunny.h5 --parts 64
      octmesh partition bunny.h5 --parts 1000 --dry-run --json
    """

    def work(journal: progress.Journal) -> Report:
        from octmesh import reports

        progress.add_seconds("startup", time.perf_counter() - _STARTED)
        return reports.partition_report(mesh, output=None if dry_run else output, **flags) | _seconds(journal)

    _report(work, summaries.partition_summary, as_json, quiet)


@cli.command()
@_mesh_flags
@click.option("--backends", default=",".join(BACKENDS), show_default=True, metavar="A,B", help="Which to run.")
@_report_flags
def compare(surfaces: tuple[str, ...], backends: str, as_json: bool, quiet: bool, **flags: Any) -> None:
    """Compare the backends' time, memory and leaves, each in its own process.

    \b
    Examples:
      octmesh compare bunny.stl --level 10
      octmesh compare bunny.stl --level 14 --backends linear,hash --json
    """

    def work(_: progress.Journal) -> Report:
        names = [one_of("backend", name.strip(), BACKENDS) for name in backends.split(",")]
        from octmesh.compare import compare_report

        report = compare_report(_job(surfaces, flags), names)
        if report["agree"] is False or any(row["status"] == "failed" for row in report["backends"]):
            report["error"] = "a backend failed or gave other leaves, which is a bug in octmesh; please report it"
        elif report["agree"] is None:
            report["error"] = "no backend fits in memory; lower --level"
        return report

    _report(work, summaries.compare_summary, as_json, quiet)


def _job(surfaces: Sequence[str], flags: dict[str, Any]) -> "Job":
    """Only the flags that were typed count, so that the others leave a case file's values alone."""
    from octmesh.sources import job_from

    source_of = click.get_current_context().get_parameter_source
    typed = {name: value for name, value in flags.items() if source_of(name) != click.core.ParameterSource.DEFAULT}
    return job_from(list(surfaces), typed)


def _seconds(journal: progress.Journal, *always: str) -> Report:
    stages = dict.fromkeys(("startup", *always), 0.0) | journal.seconds
    return {"seconds": stages | {"total": time.perf_counter() - _STARTED}}


@contextlib.contextmanager
def _on_all_ranks() -> Iterator[None]:
    """Under a launcher, make sure that the ranks are on one job, and that they fail together."""
    if launch.detect() is None:
        yield
        return
    from octmesh.parallel.communicator import communicator

    with (comm := communicator()).together():
        if comm.broadcast(sys.argv[1:]) != sys.argv[1:]:
            raise UsageError(
                f"the ranks were given different arguments; set {launch.SWITCH}=0 to let each process work alone"
            )
        yield


def _report(
    work: Callable[[progress.Journal], Report],
    summary: Callable[[Report], list[str]],
    as_json: bool,
    quiet: bool,
) -> None:
    """Run a command and print its report. One with an "error" is printed too, and then exits with 1."""
    with progress.recording(terminal.Terminal(quiet=quiet)) as journal:
        try:
            with _on_all_ranks():
                report = work(journal)
        except OctmeshError as error:
            _fail(str(error), 2 if isinstance(error, UsageError) else 1, as_json, journal.warnings)
        except MemoryError:
            _fail("ran out of memory; lower --level, or use --no-xdmf", 1, as_json, journal.warnings)
        except KeyboardInterrupt:
            _fail("interrupted", interrupts.EXIT_CODE, as_json, journal.warnings)
    try:
        if as_json:
            terminal.print_json({"files": []} | report | {"warnings": journal.warnings})
        elif not quiet:
            terminal.print_lines(summary(report))
    except OSError as error:
        terminal.close_output()
        _fail(f"the work is done, but its report cannot be printed: {reason(error)}", 1, as_json=False)
    if "error" in report:
        _fail(report["error"], 1, as_json=False)


def _fail(message: str, code: int, as_json: bool, warnings: Sequence[str] = ()) -> NoReturn:
    terminal.print_failure(message, as_json, warnings)
    if not launch.is_first_rank():
        time.sleep(_FIRST_RANK_SECONDS)
    sys.exit(code)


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
        _fail(f"{' '.join(error.format_message().split())} ({hint})", error.exit_code, as_json)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted", interrupts.EXIT_CODE, as_json)
    finally:
        sys.unraisablehook = usual_hook

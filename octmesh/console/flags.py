"""The flags of `build`, and those that several commands share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import click

from octmesh.base.choices import BACKENDS, BALANCES, CURVES, FLUIDS, KEEPS, TAGS
from octmesh.building.fields import FIELDS
from octmesh.building.layers import DEFAULT_GROWTH, WALLS
from octmesh.building.options import Options
from octmesh.building.rules import FLAG_RULES
from octmesh.console.completion import PATH, Words
from octmesh.io.exports.formats import FORMATS, formats_by_option

Command = TypeVar("Command", bound=Callable[..., Any])


def _stacked(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def choice(flag: str, choices: Sequence[str], default: str | None, text: str) -> Callable[[Any], Any]:
    return click.option(flag, metavar="|".join(choices), default=default, show_default=True, help=text)


def format_flags(command: Command) -> Command:
    """The flags that the export formats declare."""
    for option, formats in reversed(formats_by_option().items()):
        flag = "--" + option.name.replace("_", "-")
        text = f"{', '.join(formats)}: {option.help}"
        if option.metavar and option.metavar.endswith(",..."):
            decorator = list_option(flag, option.metavar, text)
        else:
            decorator = click.option(flag, is_flag=option.metavar is None, metavar=option.metavar, help=text)
        command = decorator(command)
    return command


def list_option(flag: str, metavar: str, text: str, words: Words | None = None) -> Callable[[Any], Any]:
    """A flag that takes a list with commas. If it comes again, it adds to the list."""
    return click.option(flag, type=words, metavar=metavar, multiple=True, callback=_joined, help=text)


def _joined(context: click.Context, flag: click.Parameter, lists: Sequence[str]) -> str | None:
    return ",".join(lists) if lists else None


surfaces_argument = click.argument("surfaces", metavar="SURFACE...", nargs=-1, required=True, type=PATH)
mesh_flags = _stacked(
    # A build may have only sheets.
    click.argument("surfaces", metavar="SURFACE...", nargs=-1, type=PATH),
    click.option("--level", type=int, metavar="L", help="The level at the surface. A tree's root is level 0."),
    click.option(
        "--cell-size", type=float, metavar="H", help="Instead of --level: the largest cell size at the surface."
    ),
    click.option(
        "--fit-domain", is_flag=True, help="Let the domain grow, so that cells are true cubes, and exactly --cell-size."
    ),
    click.option("--min-level", type=int, default=0, metavar="M", help="The coarsest level.  [default: 0]"),
    click.option("--max-cells", type=int, metavar="N", help="Stop at the finest level that gives at most N cells."),
    choice(
        "--tag",
        TAGS,
        None,
        "Refine the cells that hold a triangle's centroid, or all that touch one.  "
        "[default: centroid for a bare --level, and otherwise surface]",
    ),
    click.option(
        "--refine",
        type=Words(FLAG_RULES),
        multiple=True,
        metavar="RULE",
        help=f'Refine further, as in "edges level=9". Repeatable. One of: {", ".join(FLAG_RULES)}.',
    ),
    click.option("--buffer", type=int, metavar="N", help="Keep N cells of each level round the next finer one."),
    choice(
        "--balance",
        BALANCES,
        None,
        "Which neighbours differ by one level at most.  [default: face; corner with nodes or a fitted wall]",
    ),
    click.option(
        "--domain",
        type=float,
        nargs=6,
        metavar="X0 Y0 Z0 X1 Y1 Z1",
        help="The box to mesh.  [default: a cube round the surface, with a far field for a wall; or terrain's outline]",
    ),
    click.option(
        "--padding",
        type=float,
        metavar="P",
        help="Instead of --domain: a cube with this margin, as a share of the surface's longest extent.",
    ),
    click.option(
        "--trees",
        type=int,
        nargs=3,
        metavar="NX NY NZ",
        help="Trees along each axis.  [default: a few that are nearly cubes]",
    ),
    click.option("--periodic", default="", metavar="AXES", help="The axes that wrap round, such as xz."),
    click.option(
        "--match-periodic", is_flag=True, help="Make periodic sides match even without a wall or a solver's format."
    ),
    click.option("--repeat-surface", is_flag=True, help="Repeat even the parts that span a period, or lie outside it."),
    click.option(
        "--scale", type=float, metavar="S", help="Scale all surfaces about the origin: 0.001 for millimetres."
    ),
    click.option("--plane", metavar="AXIS=P", help="Mesh the section by a plane, such as z=0.4, with a quadtree."),
    click.option("--threads", type=int, metavar="N", help="Worker threads.  [default: one for each core]"),
)
report_flags = _stacked(
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of the summary."),
    click.option("-q", "--quiet", is_flag=True, help="Print no summary and no progress, only warnings and errors."),
)
mesh_argument = click.argument("mesh", type=PATH)


connected_flag = click.option("--connected", is_flag=True, help="Trade cells until each part is one piece.")
ascii_flag = click.option("--ascii", is_flag=True, help="Write an unstructured mesh as text, not binary.")
suffix_flag = click.option(
    "--suffix", metavar=".EXT", help="The format of an unstructured mesh's parts.  [default: .vtu, if it fits]"
)
content_flags = _stacked(
    choice("--backend", BACKENDS, Options.backend, "All give the same leaves; linear is the fast one."),
    click.option("--coarse-mesh", metavar="FILE", help="Trees from a Gmsh or Abaqus file, or built in: sphere, shell."),
    click.option("--parts", type=int, metavar="P", help="Label P parts, and measure them.  [default: the ranks]"),
    choice("--curve", CURVES, Options.curve, "The order of the cells. Consecutive Hilbert cells share a face."),
    connected_flag,
    list_option("--fields", "A,B", f"Extra data: {', '.join(FIELDS)}.", Words(FIELDS, several=True)),
    choice(
        "--fluid",
        FLUIDS,
        None,
        "Where the fluid is: outside or inside the surface, or above or below terrain.  [default: outside]",
    ),
    click.option(
        "--seed", type=float, nargs=3, multiple=True, metavar="X Y Z", help="The fluid is what this point reaches."
    ),
    click.option(
        "--outside", type=float, nargs=3, multiple=True, metavar="X Y Z", help="Fail if the fluid leaks to this point."
    ),
    click.option(
        "--caps",
        is_flag=True,
        help="Close the surface's holes with patches cap_1 and on, as --fluid inside does unasked.",
    ),
    click.option(
        "--sheet", type=PATH, multiple=True, metavar="FILE", help="A surface that is a wall on both sides. Repeatable."
    ),
    choice("--keep", KEEPS, None, "Drop the solid cells; with centres, the cut cells whose centre is solid too."),
    click.option(
        "--zone", type=PATH, multiple=True, metavar="FILE", help="A closed surface round a cell zone. Repeatable."
    ),
    choice(
        "--wall",
        WALLS,
        None,
        "With fitted, the fluid is a polyhedral mesh whose wall is the surface.  "
        "[default: fitted with layers or a solver's format]",
    ),
    click.option("--layers", type=int, metavar="N", help="Prism layers on a fitted wall."),
    click.option(
        "--first-layer", type=float, metavar="H", help="The first layer's height.  [default: all fill one cell]"
    ),
    click.option(
        "--layer-growth",
        type=float,
        metavar="R",
        help=f"Each layer's height over the last.  [default: {DEFAULT_GROWTH}]",
    ),
    list_option(
        "--layers-on",
        "PATTERN[=N:H:R],...",
        "The patches and sides that get layers, each with its own count, first height and growth if you like.  "
        "[default: all walls]",
    ),
    list_option("--weights", "KIND=W,...", "What each kind of cell weighs in a part, such as cut=4,solid=0."),
    click.option(
        "--block",
        type=int,
        nargs=3,
        default=Options.block,
        metavar="NX NY NZ",
        help="A Cartesian grid in each leaf.",
    ),
    click.option(
        "--xdmf/--no-xdmf", default=True, help="--no-xdmf writes the compact mesh alone, a sixth of the size."
    ),
    click.option("--dry-run", is_flag=True, help="Count the cells, estimate memory and disk, and write nothing."),
)
_export_flags = _stacked(
    choice("--format", list(FORMATS), None, "Also export the mesh, in this format."),
    list_option("--export-fields", "A,B", "The fields to export.  [default: all that the format can hold]"),
    format_flags,
)
build_flags = _stacked(
    content_flags,
    click.option("-o", "--output", default=".", type=PATH, help="The HDF5 file.  [default: SURFACE's stem.h5]"),
    click.option("--export", type=PATH, help="Also export the mesh, to this file or case.  [default: beside the mesh]"),
    _export_flags,
)
batch_flags = _stacked(
    content_flags,
    click.option("-o", "--output", default=".", type=PATH, metavar="FOLDER", help="For the meshes.  [default: .]"),
    click.option("--export", type=PATH, metavar="FOLDER", help="For the exports.  [default: beside the meshes]"),
    _export_flags,
    click.option(
        "--sweep",
        multiple=True,
        metavar="OPTION=A,B",
        help="Build with each value. Repeatable. Put ; between values that have commas.",
    ),
    click.option("--jobs", type=int, metavar="N", help="Builds at a time, memory allowing.  [default: the cores]"),
    click.option("--force", is_flag=True, help="Build even what is up to date."),
    click.option("--csv", "as_csv", is_flag=True, help="Print CSV instead of the table."),
)

"""The records of a request. Each option is one setting here, from which come its flag, its key and its keyword.

A record that exists has valid values, which agree with each other. What involves several records is left to
`building.settling`, which alone makes a `Spec`.
"""

import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, Literal, NamedTuple, Self

from octmesh.base import choices
from octmesh.base.choices import positive_number
from octmesh.base.errors import UsageError
from octmesh.base.limits import MAX_BUFFER, MAX_LEVEL, MAX_PARTS, MAX_THREADS
from octmesh.spec import values
from octmesh.spec.setting import Flag, Record, as_given, choice, setting, switch, whole
from octmesh.spec.tables import FIELDS, FLAG_RULES, OF_LEAVES

DEFAULT_PADDING = 0.5
DEFAULT_GROWTH = 1.2
DEFAULT_LAST = 0.5
DEFAULT_TARGET = 55
Points = tuple[tuple[float, ...], ...]
Pairs = tuple[tuple[str, str], ...]


@dataclass(frozen=True, kw_only=True)
class Sizing(Record):
    title = "Cell sizes"

    level: int | None = setting(whole(0, MAX_LEVEL), None, Flag("L", "The level at the surface. A root's is 0.", int))
    cell_size: float | None = setting(
        positive_number, None, Flag("H", "Instead of --level: the largest cell size at the surface.", float)
    )
    min_level: int = setting(whole(0, MAX_LEVEL), 0, Flag("M", "The coarsest level.  [default: 0]", int))
    max_cells: int | None = setting(
        whole(1, 2**62), None, Flag("N", "Stop at the finest level that gives at most N cells.", int)
    )
    tag: str = choice(
        choices.TAGS,
        "",
        "Refine the cells that hold a triangle's centroid, or all that touch one.  "
        "[default: centroid for a bare --level, and otherwise surface]",
    )
    # Each is a `building.rules.rule.Rule`, once settled.
    rules: tuple[Any, ...] = setting(
        values.one_or_several,
        (),
        Flag(
            "RULE",
            f'Refine further, as in "edges level=9". One of: {", ".join(FLAG_RULES)}.',
            repeats=True,
            words=FLAG_RULES,
        ),
        key="refine",
        recorded=lambda rules: [rule.settings() for rule in rules],
    )
    buffer: int = setting(whole(0, MAX_BUFFER), 0, Flag("N", "Keep N cells of each level round the next finer.", int))
    cells_across: float = setting(
        positive_number, 2.0, Flag("N", "Refine a thin region or zone until N cells fit across.  [default: 2]", float)
    )
    balance: str = choice(
        choices.BALANCES,
        "",
        "Which neighbours differ by one level at most.  [default: face; corner with nodes or a fitted wall]",
    )

    def __post_init__(self) -> None:
        if self.level is not None and self.cell_size is not None:
            raise UsageError("give only one of <<level>> and <<cell_size>>")
        if self.level is not None and self.min_level > self.level:
            raise UsageError(f"<<min_level {self.min_level}>> is finer than <<level {self.level}>>; lower it")

    @property
    def is_given(self) -> bool:
        return (self.level, self.cell_size, self.max_cells) != (None, None, None)


@dataclass(frozen=True, kw_only=True)
class Domain(Record):
    title = "Domain"

    box: tuple[float, ...] | None = setting(
        lambda _, box: choices.checked_domain(box, 3),
        None,
        Flag(
            "X0 Y0 Z0 X1 Y1 Z1",
            "The box to mesh.  [default: a cube round the surface, with a far field for a wall; or terrain's outline]",
            float,
        ),
        key="domain",
    )
    padding: float | None = setting(
        values.padding,
        None,
        Flag("P", "Instead of --domain: a cube with this margin, as a share of the surface's longest extent.", float),
    )
    may_grow: bool = switch("Let the domain grow, so that cells are cubes, and exactly --cell-size.", key="fit_domain")
    trees: tuple[int, ...] | None = setting(
        lambda _, counts: choices.checked_counts(counts, 3),
        None,
        Flag("NX NY NZ", "Trees along each axis.  [default: a few that are nearly cubes]", int),
    )
    periodic: str = setting(
        lambda _, axes: choices.checked_periodic(axes, 3), "", Flag("AXES", "The axes that wrap round, such as xz.")
    )
    match_periodic: bool = switch("Make periodic sides match even without a wall or a solver's format.")
    repeat_surface: bool = switch("Repeat even the parts that span a period, or lie outside it.")
    scale: float = setting(
        positive_number, 1.0, Flag("S", "Scale all surfaces about the origin: 0.001 for millimetres.", float)
    )
    # The axis across it, and its position on that.
    plane: tuple[int, float] | None = setting(
        values.plane,
        None,
        Flag("AXIS=P", "Mesh the section by a plane, such as z=0.4, with a quadtree."),
        recorded=values.plane_text,
    )
    coarse_mesh: object = setting(
        as_given,
        None,
        Flag("FILE", "Trees from a Gmsh or Abaqus file, or built in: sphere, shell."),
        # The mesh keeps the coarse mesh itself, so one that has no name needs no record.
        recorded=lambda given: os.fspath(given) if isinstance(given, str | os.PathLike) else None,
    )

    def __post_init__(self) -> None:
        for key in ("domain", "padding", "trees", "periodic", "fit_domain", "plane"):
            if self.coarse_mesh is not None and str(self.recorded()[key]) not in ("None", "False", ""):
                raise UsageError(f"<<{key}>> shapes a brick; leave out either it or <<coarse_mesh>>")
        if self.box is not None and self.padding is not None:
            raise UsageError("<<padding>> shapes the default domain only; leave out either it or <<domain>>")
        if self.repeat_surface and not self.periodic:
            raise UsageError("<<repeat_surface>> wraps bodies round periodic sides; give <<periodic>> too")
        if self.match_periodic and not self.periodic:
            raise UsageError("<<match_periodic>> makes periodic sides match; give <<periodic>> too")
        if self.plane is None:
            return
        axis, position = self.plane
        name, plane = "xyz"[axis], f"the plane {values.plane_text(self.plane)}"
        if name in self.periodic:
            raise UsageError(f"a mesh in {plane} has no sides along {name}; take it out of <<periodic>>")
        if self.box is not None and not self.box[axis] <= position <= self.box[3 + axis]:
            raise UsageError(f"{plane} misses the domain; move it, or widen <<domain>> along {name}")


@dataclass(frozen=True, kw_only=True)
class Fluid(Record):
    title = "Fluid and solid"

    side: str = choice(
        choices.FLUIDS,
        "outside",
        "Where the fluid is: outside or inside the surface, or above or below terrain.",
        key="fluid",
    )
    seeds: Points = setting(
        values.points, (), Flag("X Y Z", "The fluid is what this point reaches.", float, repeats=True), key="seed"
    )
    outside: Points = setting(
        values.points, (), Flag("X Y Z", "Fail if the fluid leaks to this point.", float, repeats=True)
    )
    has_caps: bool = switch("Close all holes with patches cap_1 and on, as --fluid inside does unasked.", key="caps")
    keep: str = choice(choices.KEEPS, "all", "Drop solid cells; with centres, the cut cells whose centre is solid too.")
    regions: tuple[values.FluidRegion, ...] = setting(
        values.fluid_regions,
        (),
        Flag("NAME[=X,Y,Z]", "Mesh regions. This body is a fluid, or this names the fluid at a point.", repeats=True),
        key="fluid_region",
        recorded=lambda regions: [region.text for region in regions],
    )
    # Whether only the fluid is meshed, by dropping cells or by fitting.
    has_wall: bool = False
    # Whether a fitted mesh has the bodies too.
    has_bodies: bool = False

    def __post_init__(self) -> None:
        if self.seeds and self.side == "below":
            raise UsageError("a seed says on which side the fluid is; for terrain, give <<fluid above>> with it")
        if self.outside and not self.seeds:
            raise UsageError("<<outside>> tests a flood fill; give <<seed>> too")
        if self.seeds and self.side == "inside":
            raise UsageError("a seed says by itself where the fluid is; leave out <<fluid inside>>")

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        fluid = super().read(given)
        is_fitted = Wall.read(given).is_fitted
        has_bodies = is_fitted and "region" in Data.read(given).fields
        return replace(fluid, has_wall=fluid.keep != "all" or is_fitted, has_bodies=has_bodies)

    @property
    def is_ground(self) -> bool:
        return self.side in ("above", "below")

    @property
    def is_open_air(self) -> bool:
        """Whether the mesh is to have only the fluid that reaches the domain's sides."""
        return self.has_wall and not (self.seeds or self.has_bodies) and self.side in ("outside", "above")


@dataclass(frozen=True, kw_only=True)
class Surfaces(Record):
    """Those beside the bodies. Each is anything that `read_surface` takes."""

    title = Fluid.title

    sheets: tuple[Any, ...] = setting(
        values.one_or_several, (), Flag("FILE", "A surface that is a wall on both sides.", repeats=True), key="sheet"
    )
    zones: tuple[Any, ...] = setting(
        values.one_or_several,
        (),
        Flag("FILE", "A closed surface round a cell zone; or, in a fitted mesh, a sheet as a face zone.", repeats=True),
        key="zone",
    )
    sliding: tuple[Any, ...] = setting(
        values.one_or_several, (), Flag("FILE", "A zone that slides against the rest, as a rotor's.", repeats=True)
    )

    @property
    def all_zones(self) -> tuple[Any, ...]:
        return self.zones + self.sliding


class Layers(NamedTuple):
    count: int | Literal["auto"]  # type: ignore[assignment]
    first: float | None
    growth: float
    last: float


@dataclass(frozen=True, kw_only=True)
class Wall(Record):
    title = "Fitted wall"

    form: str = choice(
        choices.WALLS,
        "",
        "With fitted, the fluid is a polyhedral mesh whose wall is the surface.  "
        "[default: fitted with layers or a solver's format]",
        key="wall",
    )
    layers: int | Literal["auto"] = setting(
        values.layer_count, 0, Flag("N", "Prism layers on a fitted wall, or auto to go on until one is half a cell.")
    )
    first_layer: float | None = setting(
        positive_number, None, Flag("H", "The first layer's height.  [default: the last is half a cell]", float)
    )
    layer_growth: float | None = setting(
        values.layer_growth, None, Flag("R", f"Each layer's height over the last.  [default: {DEFAULT_GROWTH}]", float)
    )
    last_layer: float | None = setting(
        positive_number,
        None,
        Flag("S", f"Without a first height: the last layer's, in cells.  [default: {DEFAULT_LAST}]", float),
    )
    layers_on: tuple[values.LayerRule, ...] = setting(
        values.layer_rules,
        (),
        Flag(
            "PATTERN[=N:H:R],...",
            "The patches and sides that get layers, each with its own count, first height and growth if you like.  "
            "[default: all walls]",
        ),
        recorded=lambda rules: [rule.text for rule in rules],
    )

    y_plus: float | None = setting(
        positive_number, None, Flag("Y", "Instead of --first-layer: the y+ of the first cell's centre.", float)
    )
    speed: float | None = setting(positive_number, None, Flag("U", "The flow's speed, for --y-plus.", float))
    viscosity: float | None = setting(
        positive_number, None, Flag("NU", "The kinematic viscosity, for --y-plus.", float)
    )
    max_non_orthogonality: float | None = setting(
        values.angle_target, None, Flag("A", f"The optimiser's target, in degrees.  [default: {DEFAULT_TARGET}]", float)
    )

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        """Any setting for layers implies a fitted wall."""
        wall = super().read(given)
        asked = [key for key, value in wall.recorded().items() if value and key != "wall"]
        if asked and wall.form == "staircase":
            raise UsageError(f"<<{asked[0]}>> is for a fitted wall; leave out either it or <<wall staircase>>")
        if (wall.first_layer or wall.y_plus) and given.get("layers") is None:
            wall = replace(wall, layers="auto")
        wall._require_heights()
        if asked or wall.is_fitted:
            return replace(wall, form="fitted", layer_growth=wall.default_layers.growth)
        return replace(wall, form="staircase")

    def _require_heights(self) -> None:
        flow = {"y_plus": self.y_plus, "speed": self.speed, "viscosity": self.viscosity}
        if any(flow.values()) and not all(flow.values()):
            missing = " and ".join(f"<<{key}>>" for key, value in flow.items() if not value)
            raise UsageError(f"<<{next(filter(flow.get, flow))}>> needs {missing}, to find the first layer's height")
        if self.y_plus and self.first_layer:
            raise UsageError("<<y_plus>> sets the first layer's height; leave out either it or <<first_layer>>")
        stacks = list(self.layers_by_pattern.values()) or [self.default_layers]
        if not any(layers.count for layers in stacks) and (self.first_layer or self.y_plus or self.layers_on):
            key = "layers_on" if self.layers_on else "y_plus" if self.y_plus else "first_layer"
            if self.layers:
                raise UsageError("<<layers_on>> gives no patch any layers; name those that are to get some")
            raise UsageError(f"<<{key}>> needs a count of layers; give one, as in <<layers 3>>")
        for layers in stacks:
            if layers.count == "auto" and not (layers.first or self.y_plus):
                raise UsageError("<<layers auto>> counts up from the first layer; give <<first_layer>> or <<y_plus>>")
            if layers.count == "auto" and layers.growth == 1:
                raise UsageError(
                    "layers that do not grow never reach the cells' size; give a count, as in <<layers 5>>"
                )

    @property
    def is_fitted(self) -> bool:
        return self.form == "fitted"

    @property
    def default_layers(self) -> Layers:
        return Layers(
            self.layers, self.first_layer, self.layer_growth or DEFAULT_GROWTH, self.last_layer or DEFAULT_LAST
        )

    @property
    def layers_by_pattern(self) -> dict[str, Layers]:
        defaults = self.default_layers
        return {
            rule.pattern: Layers._make(
                usual if own is None else own for own, usual in zip_longest(rule.values, defaults)
            )
            for rule in self.layers_on
        }


@dataclass(frozen=True, kw_only=True)
class Patches(Record):
    """Pairs (pattern, value). Where several match a patch, the last counts."""

    title = "Patches and zones"

    names: Pairs = setting(
        functools.partial(values.patch_pairs, "x_min=inlet,y_m*=sides"),
        (),
        Flag("PATTERN=NAME,...", "New names. Patches that get one name become one."),
        key="patch_names",
    )
    types: Pairs = setting(
        functools.partial(values.patch_pairs, "inlet=patch,z_min=wall"),
        (),
        Flag("PATTERN=TYPE,...", f"Any of {', '.join(choices.PATCH_TYPES)}."),
        key="patch_types",
    )
    groups: Pairs = setting(
        functools.partial(values.patch_pairs, "wheel*=wheels", has_lists=True),
        (),
        Flag("PATTERN=GROUP,...", "Groups that patches are in."),
        key="patch_groups",
    )
    zones: Pairs = setting(
        functools.partial(values.patch_pairs, "screen=fan,screen_slave=-fan"),
        (),
        Flag("PATTERN=ZONE,...", "OpenFOAM's face zones that patches are in. A minus sign flips the faces."),
        key="patch_zones",
    )
    zone_names: Pairs = setting(
        functools.partial(values.patch_pairs, "fluid=none,*_to_rod=skin"),
        (),
        Flag("PATTERN=NAME,...", "New names for zones. none leaves one out, and a minus sign flips its faces."),
    )
    has_disjoint_zones: bool = switch("Put each cell and face in one zone at most.", key="disjoint_zones")
    # The zones that slide, each of which has two patches.
    sliding: tuple[str, ...] = ()

    def then(self, later: "Patches") -> "Patches":
        pairs = {
            name: getattr(self, name) + getattr(later, name)
            for name in ("names", "types", "groups", "zones", "zone_names")
        }
        return replace(self, **pairs, has_disjoint_zones=self.has_disjoint_zones or later.has_disjoint_zones)


@dataclass(frozen=True, kw_only=True)
class Data(Record):
    title = "Data in the cells"

    fields: tuple[str, ...] = setting(
        values.field_names,
        (),
        Flag(
            "A,B",
            f"Extra data: {', '.join(OF_LEAVES)}. With block_ before it, wall data are for each sub-cell.",
            words=FIELDS,
        ),
    )
    block: tuple[int, ...] = setting(
        lambda _, block: choices.checked_block(block), (1, 1, 1), Flag("NX NY NZ", "A grid in each leaf.", int)
    )
    merge_below: float = setting(
        values.share, 0.5, Flag("F", "The share of fluid under which merge_map merges a cell.  [default: 0.5]", float)
    )
    # Those of the fields that need the cells' kinds, once settled.
    wall_fields: tuple[str, ...] = ()

    @property
    def has_links(self) -> bool:
        return any("links_" in name for name in self.fields)


@dataclass(frozen=True, kw_only=True)
class Parts(Record):
    title = "Parts"

    count: int | None = setting(
        whole(1, MAX_PARTS), None, Flag("P", "Label P parts, and measure them.  [default: the ranks]", int), key="parts"
    )
    weights: dict[str, float] | None = setting(
        values.weights, None, Flag("KIND=W,...", "What each kind of cell weighs in a part, such as cut=4,solid=0.")
    )
    curve: str = choice(choices.CURVES, "morton", "The order of the cells. Consecutive Hilbert cells share a face.")
    connected: bool = switch("Trade cells until each part is one piece.")


@dataclass(frozen=True, kw_only=True)
class Output(Record):
    title = "Output"

    # Each command has its own flag for it.
    path: str | os.PathLike[str] | None = setting(values.path, None, key="output")
    xdmf: bool = switch("--no-xdmf writes the compact mesh alone, a sixth of the size.", default=True)
    dry_run: bool = switch("Count the cells, estimate memory and disk, and write nothing.")


@dataclass(frozen=True, kw_only=True)
class Running(Record):
    title = "Running"

    threads: int | None = setting(whole(1, MAX_THREADS), None, Flag("N", "Threads.  [default: one for each core]", int))
    backend: str = choice(choices.BACKENDS, "linear", "All give the same leaves; linear is the fast one.")
    comm: object = setting(as_given, None)

"""The options of a build: one set of names, defaults and checks behind the flags and the Python API.

Options that exist are valid and in canonical form. Whatever can be refused without reading a surface is refused
here. An empty word is one that was not given, and is settled by what the other options ask for. This module stays
light, because `--help` imports it.
"""

import dataclasses
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from octmesh.base.choices import (
    BACKENDS,
    BALANCES,
    CURVES,
    FLUIDS,
    KEEPS,
    KINDS,
    PATCH_OPTIONS,
    TAGS,
    checked_block,
    checked_counts,
    checked_domain,
    checked_periodic,
    checked_point,
    finite_number,
    one_of,
    pairs_in,
    patch_pairs,
    positive_number,
    whole_number,
)
from octmesh.base.errors import UsageError
from octmesh.base.limits import MAX_BUFFER, MAX_LEVEL, MAX_PARTS, MAX_THREADS
from octmesh.base.text import names_in
from octmesh.building.fields import FIELDS, field_named
from octmesh.building.layers import settle_wall

if TYPE_CHECKING:
    from octmesh.immersed.fluid import Fluid

DEFAULT_PADDING = 0.5
# These say how a run goes and where it ends up, not which mesh it makes.
_RUN_OPTIONS = ("threads", "output", "xdmf", "dry_run", "comm")


@dataclass(kw_only=True)
class Options:
    level: int | None = None
    cell_size: float | None = None
    fit_domain: bool = False
    max_cells: int | None = None
    min_level: int = 0
    tag: str = ""
    refine: Any = ()
    buffer: int = 0
    balance: str = ""
    backend: str = "linear"
    domain: Sequence[float] | None = None
    padding: float | None = None
    trees: Sequence[int] | None = None
    periodic: str = ""
    match_periodic: bool = False
    repeat_surface: bool = False
    scale: float = 1.0
    coarse_mesh: object = None
    plane: str | None = None
    zone: Any = ()
    sheet: Any = ()
    block: Sequence[int] = (1, 1, 1)
    curve: str = "morton"
    parts: int | None = None
    connected: bool = False
    fields: str | Sequence[str] = ()
    fluid: str = ""
    seed: Sequence[Any] = ()
    outside: Sequence[Any] = ()
    caps: bool = False
    keep: str = ""
    wall: str = ""
    layers: int = 0
    first_layer: float | None = None
    layer_growth: float | None = None
    layers_on: str | Sequence[str] = ()
    patch_names: Any = ()
    patch_types: Any = ()
    patch_groups: Any = ()
    weights: Any = None
    comm: object = None
    threads: int | None = None
    output: str | os.PathLike[str] | None = None
    xdmf: bool = True
    dry_run: bool = False

    def __post_init__(self) -> None:
        self._check_resolution()
        self._check_domain()
        is_about_fluid = bool(self.fluid or self.keep)
        has_layers = self.layers or self.layers_on or self.first_layer is not None or self.layer_growth is not None
        self.wall = self.wall or ("fitted" if has_layers else "staircase")
        self._check_fields()
        self.zone, self.sheet = _surfaces(self.zone), _surfaces(self.sheet)
        self._check_fluid()
        self._settle_tag(is_about_fluid)
        for name in PATCH_OPTIONS:
            setattr(self, name, patch_pairs(name, getattr(self, name)))
        self._check_plane()
        self._check_rules()
        self.buffer = whole_number("--buffer", self.buffer, 0, MAX_BUFFER)
        for name in ("caps", "fit_domain", "match_periodic", "repeat_surface", "connected", "xdmf", "dry_run"):
            if getattr(self, name) not in (True, False):
                raise UsageError(f"{name} must be true or false, not {getattr(self, name)!r}")
        one_of("--curve", self.curve, CURVES)
        one_of("--backend", self.backend, BACKENDS)
        self.block = checked_block(self.block)
        settle_wall(self)
        self.match_periodic |= bool(self.periodic) and self.has_faces_on_wall
        if self.parts is not None:
            self.parts = whole_number("--parts", self.parts, 1, MAX_PARTS)
        if self.threads is not None:
            self.threads = whole_number("--threads", self.threads, 1, MAX_THREADS)
        if not isinstance(self.output, str | os.PathLike | None):
            raise UsageError(f"output must be a path, not {self.output!r}")

    @staticmethod
    def names() -> list[str]:
        return [option.name for option in dataclasses.fields(Options)]

    @staticmethod
    def from_names(given: Mapping[str, Any]) -> "Options":
        names = Options.names()
        return Options(**{one_of("option", name, names): value for name, value in given.items()})

    @property
    def needs_kinds(self) -> bool:
        asks = (self.seed, self.weights, self.keep != "all", self.fluid != "outside", self.is_fitted)
        return any(asks) or any(field_named(name).needs_kinds for name in self.fields)

    @property
    def needs_skin(self) -> bool:
        needs_wall = self.keep != "all" or self.is_fitted
        return needs_wall or any(field_named(name).needs_kinds for name in self.fields if name != "kind")

    @property
    def is_fitted(self) -> bool:
        return self.wall == "fitted"

    @property
    def has_faces_on_wall(self) -> bool:
        """Whether the mesh is for a finite-volume solver, with a fitted wall or a staircase."""
        return self.is_fitted or self.keep == "centres"

    @property
    def has_links(self) -> bool:
        return any(name.startswith("links_") for name in self.fields)

    @property
    def fluid_place(self) -> "Fluid":
        from octmesh.immersed.fluid import Fluid

        return Fluid.of(vars(self))

    @property
    def is_ground(self) -> bool:
        return self.fluid in ("above", "below")

    @property
    def plane_place(self) -> tuple[int, float] | None:
        """The axis across the plane, and the plane's position on it."""
        return None if self.plane is None else _plane_place(self.plane)

    @property
    def grid_block(self) -> tuple[int, ...]:
        """The block along the trees' own axes, which in a plane are the two within it."""
        if self.plane_place is None:
            return tuple(self.block)
        return *(count for axis, count in enumerate(self.block) if axis != self.plane_place[0]), 1

    def recorded(self) -> dict[str, Any]:
        """The options that made the mesh, as JSON values that `build` takes back."""
        values = {name: value for name, value in vars(self).items() if name not in _RUN_OPTIONS}
        # The mesh keeps the coarse mesh itself, so one that has no name needs no record.
        values["coarse_mesh"] = os.fspath(self.coarse_mesh) if isinstance(self.coarse_mesh, str | os.PathLike) else None
        values["refine"] = [rule.settings() for rule in self.refine]
        # Nor can a function or an array be recorded, but that there was one.
        return json.loads(json.dumps(values, default=lambda value: f"<{type(value).__name__}>"))

    def _check_resolution(self) -> None:
        if self.level is not None and self.cell_size is not None:
            raise UsageError("give only one of --level and --cell-size")
        if self.max_cells is not None:
            self.max_cells = whole_number("--max-cells", self.max_cells, 1, 2**62)
        elif self.level is None and self.cell_size is None:
            raise UsageError("give --level or --cell-size, as in --level 8, or --max-cells")
        self.min_level = whole_number("--min-level", self.min_level, 0, MAX_LEVEL)
        if self.level is not None:
            self.level = whole_number("--level", self.level, 0, MAX_LEVEL)
            if self.min_level > self.level:
                raise UsageError(f"--min-level {self.min_level} is finer than --level {self.level}; lower it")
        elif self.cell_size is not None:
            self.cell_size = positive_number("--cell-size", self.cell_size)

    def _settle_tag(self, is_about_fluid: bool) -> None:
        """A bare level tags centroids, as the paper does. Anything that speaks of the wall needs all of it."""
        if self.tag:
            one_of("--tag", self.tag, TAGS)
        elif self.needs_kinds or self.zone or is_about_fluid:
            self.tag = "surface"
        elif self.cell_size is None and self.max_cells is None:
            self.tag = "centroid"
        elif self.coarse_mesh is None:  # Otherwise it depends on whether the trees are straight.
            self.tag = "surface"

    def _check_fluid(self) -> None:
        self.fluid = one_of("--fluid", self.fluid or "outside", FLUIDS)
        self.keep = one_of("--keep", self.keep or "all", KEEPS)
        self.seed, self.outside = _points("--seed", self.seed), _points("--outside", self.outside)
        if self.seed and self.fluid == "below":
            raise UsageError("a seed says on which side the fluid is; for terrain, give --fluid above with it")
        if self.outside and not self.seed:
            raise UsageError("--outside tests a flood fill; give --seed too")
        if self.seed and self.fluid == "inside":
            raise UsageError("a seed says by itself where the fluid is; leave out --fluid inside")
        if isinstance(self.weights, str):
            try:
                pairs = pairs_in("--weights", self.weights, "cut=4,solid=0")
                self.weights = {kind: float(weight) for kind, weight in pairs.items()}
            except ValueError:
                raise UsageError(f"--weights takes pairs such as cut=4,solid=0, not {self.weights!r}") from None
        if self.weights is not None:
            if not isinstance(self.weights, Mapping):
                raise UsageError(f"weights must map kinds to numbers, as in {{'cut': 4}}, not {self.weights!r}")
            self.weights = {
                one_of("kind", kind, KINDS): finite_number("a weight", w) for kind, w in self.weights.items()
            }
            if min(self.weights.values(), default=0) < 0:
                raise UsageError("--weights cannot be negative")

    def _check_fields(self) -> None:
        names = names_in(self.fields)
        if not isinstance(names, Iterable):
            raise UsageError(f"fields must be names, such as {FIELDS[0]!r}, not {names!r}")
        self.fields = tuple(dict.fromkeys(one_of("field", name, FIELDS) for name in names))
        needing_corners = [name for name in self.fields if field_named(name).needs_corner_balance]
        default = "corner" if needing_corners or self.is_fitted else "face"
        self.balance = one_of("--balance", self.balance or default, BALANCES)
        if needing_corners and self.balance != "corner":
            raise UsageError(f"--fields {needing_corners[0]} needs corner balance; leave out --balance {self.balance}")

    def _check_plane(self) -> None:
        dimension = 3 if self.plane is None else 2
        for name in self.fields:
            if dimension not in field_named(name).dimensions:
                cure = "give --plane too" if self.plane is None else "with --plane, ask for links_d2q9"
                raise UsageError(f"the field {name} is not for a {dimension}D mesh; {cure}")
        if self.plane is None:
            return
        axis, position = _plane_place(self.plane)
        name = "xyz"[axis]
        self.plane = f"{name}={position!r}"
        self.tag = "surface"  # The triangles' centroids do not lie in the plane.
        if self.coarse_mesh is not None:
            raise UsageError("--plane makes a brick of its own; leave out either it or --coarse-mesh")
        if self.backend != "linear":
            raise UsageError(f"--backend {self.backend} builds only octrees; leave it out with --plane")
        if name in self.periodic:
            raise UsageError(f"a mesh in the plane {self.plane} has no sides along {name}; take it out of --periodic")
        if self.domain is not None and not self.domain[axis] <= position <= self.domain[3 + axis]:
            raise UsageError(f"the plane {self.plane} misses the domain; move it, or widen --domain along {name}")
        self.seed = tuple((*point[:axis], position, *point[axis + 1 :]) for point in self.seed)

    def _check_rules(self) -> None:
        from octmesh.building.rules.parsing import checked_rules  # Rules bring numba, which `--help` does without.

        self.refine = checked_rules(self.refine)

    def _check_domain(self) -> None:
        if self.coarse_mesh is not None:
            for name in ("domain", "padding", "trees", "periodic"):
                if getattr(self, name) is not None and str(getattr(self, name)):
                    raise UsageError(f"--{name} shapes a brick; leave out either it or --coarse-mesh")
        elif self.domain is not None:
            self.domain = checked_domain(self.domain, 3)
            if self.padding is not None:
                raise UsageError("--padding shapes the default domain only; leave out either it or --domain")
        elif self.padding is not None:
            self.padding = finite_number("--padding", self.padding)
            if self.padding < 0:
                raise UsageError("--padding cannot be negative; give --domain to cut into the surface")
        if self.trees is not None:
            self.trees = checked_counts(self.trees, 3)
        self.periodic = checked_periodic(self.periodic, 3)
        if self.repeat_surface is True and not self.periodic:
            raise UsageError("--repeat-surface wraps bodies round periodic sides; give --periodic too")
        if self.match_periodic is True and not self.periodic:
            raise UsageError("--match-periodic makes periodic sides match; give --periodic too")
        if self.fit_domain is True and self.cell_size is None and self.trees is not None:
            raise UsageError("without --cell-size, --fit-domain chooses the trees; leave out either it or --trees")
        if self.fit_domain is True and self.coarse_mesh is not None:
            raise UsageError("--fit-domain shapes a brick; leave out either it or --coarse-mesh")
        self.scale = positive_number("--scale", self.scale)


# What a batch takes or varies. It settles the others itself.
SWEEPABLE = tuple(name for name in Options.names() if name not in ("output", "dry_run", "comm"))


def setting_text(value: object) -> str:
    """An option's value, much as it would be typed."""
    if isinstance(value, Mapping):
        return " ".join(f"{key}={setting_text(inner)}" for key, inner in value.items())
    if isinstance(value, list | tuple):
        return " ".join(map(setting_text, value))
    if isinstance(value, bool | float):
        return str(value).lower().removesuffix(".0")
    return "default" if value is None else str(value)


def _plane_place(given: object) -> tuple[int, float]:
    name, _, position = str(given).lower().partition("=")
    try:
        return ("x", "y", "z").index(name.strip()), finite_number("--plane", float(position))
    except ValueError:
        raise UsageError(f"--plane takes an axis and a position on it, such as z=0.4, not {given!r}") from None


def _surfaces(given: object) -> tuple[Any, ...]:
    """One surface, or any number of them."""
    surfaces = given if isinstance(given, list | tuple) else [given]
    return tuple(os.fspath(surface) if isinstance(surface, os.PathLike) else surface for surface in surfaces)


def _points(flag: str, given: object) -> tuple[tuple[float, ...], ...]:
    """One point, or any number of them."""
    points = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    is_one = len(points) > 0 and not isinstance(points[0], Iterable)
    return tuple(checked_point(flag, point) for point in ([points] if is_one else points))

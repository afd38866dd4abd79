"""The options of a fitted wall. This module stays light, because `--help` imports it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from octmesh.base.choices import one_of, positive_number, whole_number
from octmesh.base.errors import UsageError
from octmesh.base.text import names_in

if TYPE_CHECKING:
    from octmesh.building.options import Options

WALLS = ("staircase", "fitted")
FITTED_FIELDS = ("patch", "distance", "nearest")
DEFAULT_GROWTH = 1.2
_MOST_LAYERS = 60


class Layers(NamedTuple):
    count: int  # type: ignore[assignment]
    first: float | None
    growth: float


def settle_wall(options: "Options") -> None:
    """Check the options of the wall, and set those that a fitted one implies."""
    if one_of("--wall", options.wall, WALLS) != "fitted":
        for name in ("layers", "first_layer", "layer_growth", "layers_on"):
            if getattr(options, name):
                raise UsageError(
                    f"--{name.replace('_', '-')} is for a fitted wall; leave out either it or --wall staircase"
                )
        options.layers_on = ()
        return
    refused = {
        "--keep": options.keep != "all",
        "--coarse-mesh": options.coarse_mesh is not None,
        "--block": max(options.block) > 1,
        "--weights": options.weights is not None,
        f"--balance {options.balance}": options.balance != "corner",
    }
    for flag, is_given in refused.items():
        if is_given:
            raise UsageError(f"{flag} does not go with --wall fitted; leave it out")
    for name in options.fields:
        if name not in FITTED_FIELDS:
            raise UsageError(
                f"--fields {name} does not go with --wall fitted, whose cells are polyhedra that are all fluid; "
                f"choose from {', '.join(FITTED_FIELDS)}"
            )
    options.tag = "surface"
    options.layers, options.first_layer, options.layer_growth = _checked(
        options.layers, options.first_layer, DEFAULT_GROWTH if options.layer_growth is None else options.layer_growth
    )
    entries = names_in(options.layers_on)
    if not isinstance(entries, Iterable) or not all(isinstance(entry, str) for entry in entries):
        raise UsageError(f"--layers-on takes patterns such as wing,z_min=2, not {options.layers_on!r}")
    options.layers_on = tuple(entries)
    counts = [layers.count for _, layers in layers_by_pattern(options)]
    if not options.layers and not any(counts) and (options.first_layer or counts):
        flag = "--layers-on" if counts else "--first-layer"
        raise UsageError(f"{flag} needs a count of layers; give one, as in --layers 3")


def default_layers(options: "Options") -> Layers:
    return Layers(options.layers, options.first_layer, options.layer_growth or DEFAULT_GROWTH)


def layers_by_pattern(options: "Options") -> list[tuple[str, Layers]]:
    """An entry is PATTERN, or PATTERN=COUNT:FIRST:GROWTH with the last one or two left out at will."""
    defaults = default_layers(options)
    pairs = []
    for entry in options.layers_on:
        pattern, _, text = entry.partition("=")
        words = text.split(":") if text else []
        try:
            given = [convert(word) for convert, word in zip((int, float, float)[: len(words)], words, strict=True)]
        except ValueError:
            raise UsageError(f"--layers-on takes PATTERN or PATTERN=COUNT:FIRST:GROWTH, not {entry!r}") from None
        pairs.append((pattern.strip(), _checked(*given, *defaults[len(given) :])))
    return pairs


def _checked(*values: object) -> Layers:
    count, first, growth = values
    layers = Layers(
        whole_number("--layers", count, 0, _MOST_LAYERS),
        None if first is None else positive_number("--first-layer", first),
        positive_number("--layer-growth", growth),
    )
    if not 1 <= layers.growth <= 4:
        raise UsageError(f"--layer-growth is a ratio of heights from 1 to 4, such as 1.2, not {layers.growth:g}")
    return layers

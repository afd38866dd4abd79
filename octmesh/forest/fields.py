"""How cell data follows when leaves are split or merged."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from octmesh.base.arrays import Array, Ints
from octmesh.base.choices import one_of
from octmesh.base.errors import UsageError
from octmesh.forest.forest import Forest
from octmesh.forest.search import holders

Fields: TypeAlias = dict[str, Array]

# Each takes the values of whole families, shape (families, members, ...). All but "sum" copy to children.
_MERGES: dict[str, Callable[[Array], Array]] = {
    "mean": lambda values: values.mean(axis=1),
    "sum": lambda values: values.sum(axis=1),
    "min": lambda values: values.min(axis=1),
    "max": lambda values: values.max(axis=1),
    "first": lambda values: values[:, 0],
}


def checked_fields(given: Mapping[str, object], forest: Forest) -> Fields:
    """Collective. The fields as arrays with a number or a row for each leaf, of one type and order on all ranks."""
    fields = {name: np.asarray(values) for name, values in given.items()}
    for name, values in fields.items():
        if values.dtype.kind not in "biufc" or values.shape[:1] != (len(forest),):
            raise UsageError(
                f"field {name!r} is {values.dtype} of shape {values.shape}; it needs a number or a row of numbers for "
                f"each of the {len(forest):,} cells"
            )
    forest.comm.require_same({name: (values.dtype.name, values.shape[1:]) for name, values in fields.items()}, "fields")
    return {name: fields[name] for name in forest.comm.broadcast(list(fields))}


def checked_field_rules(fields: Fields, given: Mapping[str, str] | None) -> dict[str, str]:
    """A rule for every field: by default the mean for floats, and the first child's value for the rest."""
    rules = {name: "mean" if values.dtype.kind in "fc" else "first" for name, values in fields.items()}
    if not isinstance(given, Mapping | None):
        raise UsageError(f"field_rules maps fields to rules, as in {{'mass': 'sum'}}; not {given!r}")
    for name, rule in (given or {}).items():
        rules[one_of("field", name, fields)] = one_of("field rule", rule, _MERGES)
        if rule in ("mean", "sum") and fields[name].dtype.kind not in "fc":
            raise UsageError(f"the rule {rule!r} divides, so field {name!r} must hold floats, not {fields[name].dtype}")
    return rules


def inherited(values: Array, rule: str, generations: Array, dimension: int) -> Array:
    """From the values of some cells' ancestors, so many levels up, the cells' own."""
    if rule != "sum":
        return values
    shares = np.ldexp(1.0, -dimension * generations.astype(np.int32))
    return (values.T * shares).T.astype(values.dtype, order="C")


def passed_down(fields: Fields, rules: Mapping[str, str], old: Forest, new: Forest) -> Fields:
    """The fields on a refinement of a forest, with the same partition."""
    if not fields:
        return {}
    sources = holders(old.leaves, new.leaves, old.dimension)
    generations = new.leaves.levels - old.leaves.levels[sources]
    return {
        name: inherited(values[sources], rules[name], generations, old.dimension) for name, values in fields.items()
    }


def merged(values: Array, rule: str, members: Ints) -> Array:
    return _MERGES[rule](values[members])

"""The options and rules that made a mesh, taken back from its record."""

from typing import Any

from octmesh.base.errors import OctmeshError, UsageError
from octmesh.building.moving.memo import Memo
from octmesh.building.options import Options
from octmesh.building.rules.parsing import checked_rules
from octmesh.building.rules.rule import Rule
from octmesh.coarse.section import Section
from octmesh.mesh_data import MeshData

# The mesh itself has what these gave.
_SETTLED = ("refine", "zone", "sheet", "coarse_mesh", "domain", "padding", "trees", "fit_domain", "backend")


def is_built(mesh: MeshData) -> bool:
    """Whether its options say which cells a surface should have."""
    return any(mesh.options.get(name) is not None for name in ("level", "cell_size", "max_cells"))


def options_of(mesh: MeshData, **changes: Any) -> Options:
    """Without the rules, and without the domain."""
    coarse = mesh.forest.coarse
    known = {name: mesh.options[name] for name in Options.names() if name in mesh.options and name not in _SETTLED}
    if not is_built(mesh):
        known |= {"level": 0, "periodic": coarse.periodic}
    if isinstance(coarse, Section):
        known["plane"] = f"{'xyz'[coarse.plane.axis]}={coarse.plane.position!r}"
    return Options.from_names(known | changes)


def rules_of(mesh: MeshData, memo: Memo, given: object, scale: float) -> list[Rule]:
    """Loaded: those that are given, or else the build's."""
    if given is not None:
        return [rule.loaded(scale) for rule in checked_rules(given)]
    if memo.rules is not None:
        return list(memo.rules)
    try:
        return [rule.loaded(scale) for rule in checked_rules(mesh.options.get("refine", ()))]
    except (OctmeshError, OSError) as error:
        raise UsageError(
            f"a saved mesh does not keep the functions, arrays and files of its rules, and one is missing ({error}); "
            "give move the build's rules again, as refine=[...]"
        ) from None


def with_fixed_domain(mesh: MeshData) -> dict[str, Any]:
    """Its options, with the domain spelled out where the surface had decided it."""
    coarse = mesh.forest.coarse
    is_given = mesh.options.get("domain") is not None or mesh.options.get("coarse_mesh") is not None
    if is_given or not is_built(mesh) or not coarse.is_cartesian or coarse.trees is None:
        return dict(mesh.options)
    corners = coarse.bounds.copy()
    trees = list(coarse.trees)
    if isinstance(coarse, Section):
        corners[:, coarse.plane.axis] = coarse.plane.span
        trees.insert(coarse.plane.axis, 1)
    return mesh.options | {"domain": corners.ravel().tolist(), "trees": trees, "padding": None, "fit_domain": False}

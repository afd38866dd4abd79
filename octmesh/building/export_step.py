"""The export that may end a build. Its settings are `export`'s own, under the names that a build has for them.

The options of the formats come from their records. This module is light enough for `--help` to import.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from octmesh.base.choices import checked_domain, one_of
from octmesh.base.errors import UsageError
from octmesh.io.exports.formats import FORMATS, format_flags, format_of
from octmesh.spec import values

# The options for patches are the build's own, and the mesh keeps them for every export.
FORMAT_KEYS = tuple(format_flags())
EXPORT_KEYS = ("export", "format", "export_fields", *FORMAT_KEYS)


class ExportStep(NamedTuple):
    output: str | None  # By default beside the mesh, and named after it.
    format: str
    fields: Any
    options: dict[str, Any]

    def implied(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Give the options of the build that the format calls for, where the user has not chosen."""
        format = FORMATS[self.format]
        implied: dict[str, Any] = {"balance": format.balance} if format.balance else {}
        if format.has_binary_trees and given.get("domain") is not None and not given.get("fit_domain"):
            from octmesh.coarse.fit import powers_of_two

            domain = checked_domain(given["domain"], 3)
            implied["trees"] = powers_of_two([high - low for low, high in zip(domain, domain[3:], strict=False)])
        if format.name == "ubc" and given.get("fluid") == "below" and not given.get("fields"):
            implied["keep"] = "centres"  # So the model "active" has the ground.
        if format.is_lattice:
            implied |= {"keep": "fluid", "fit_domain": given.get("trees") is None or None}
        if format.is_finite_volume and given.get("periodic"):
            implied["match_periodic"] = True
        if format.is_finite_volume and not (given.get("keep") or given.get("fields")):
            # A fitted wall cannot have these.
            is_staircase = given.get("coarse_mesh") is not None or given.get("weights") is not None
            is_staircase |= given.get("balance") not in (None, "corner") or given.get("block") is not None
            wall = given.get("wall") or ("staircase" if is_staircase else "fitted")
            implied |= {"keep": "centres"} if wall == "staircase" else {"wall": wall}
        implied = {name: value for name, value in implied.items() if given.get(name) is None}
        if self.options.get("split_regions"):
            implied = {name: value for name, value in implied.items() if name != "keep"}
            implied["fields"] = (*values.field_names("<<fields>>", given.get("fields") or ()), "region")
            implied["wall"] = given.get("wall") or "fitted"
        return implied


def export_step_from(settings: Mapping[str, Any]) -> ExportStep | None:
    """Read the export that a build's options ask for, if any."""
    given = {key: settings[key] for key in EXPORT_KEYS if settings.get(key) is not None and settings[key] is not False}
    output = given.pop("export", None)
    name = given.pop("format", None)
    if output is None and name is None:
        if given:
            raise UsageError(f"<<{next(iter(given))}>> is for an export; give <<format>> or <<export>> too")
        return None
    if output is not None:
        output = os.fspath(values.path("<<export>>", output))
        if name is None and (format := format_of(Path(output))):
            name = format.name
    if name is None:
        raise UsageError(f"say which format to export, with <<format>>: {' or '.join(FORMATS)}")
    fields = given.pop("export_fields", None)
    return ExportStep(output, one_of("format", name, FORMATS), fields, given)

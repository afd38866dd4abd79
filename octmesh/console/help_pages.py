"""How `--help` is laid out: whole summaries of the commands, and the flags of a build by purpose."""

import sys

import click

from octmesh.console.completion import Commands
from octmesh.io.exports.formats import formats_by_option

# Each heading's flags, in the order in which they are shown.
GROUPS = {
    "Cell sizes": "level cell-size fit-domain min-level max-cells tag refine buffer balance",
    "Domain": "domain padding trees periodic match-periodic repeat-surface scale plane coarse-mesh",
    "Fluid and solid": "fluid seed outside caps sheet keep zone",
    "Fitted wall": "wall layers first-layer layer-growth layers-on",
    "Data in the cells": "fields block",
    "Parts": "parts weights curve connected",
    "Output": "output xdmf dry-run",
    "Export": "format export export-fields " + " ".join(one.name.replace("_", "-") for one in formats_by_option()),
    "Running": "threads backend json quiet help",
}


class WholeSummaries(Commands):
    """Click would cut each command's first sentence off at the end of the line. Here it wraps."""

    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        cmd.short_help = cmd.get_short_help_str(limit=sys.maxsize)
        super().add_command(cmd, name)


class GroupedFlags(click.Command):
    """A command with the flags of a build. Those in no group are the command's own, and come first."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [flag for flag in self.get_params(ctx) if isinstance(flag, click.Option)]
        records = {max(flag.opts, key=len).removeprefix("--"): flag.get_help_record(ctx) for flag in flags}
        sections = {
            title: [records.pop(name) for name in names.split() if name in records] for title, names in GROUPS.items()
        }
        for title, rows in {"Options": list(records.values()), **sections}.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl([row for row in rows if row])

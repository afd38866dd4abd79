"""What the shell offers for a flag's value. Click does the rest, and nothing here is slow to import.

These types only suggest. A value is checked where Python's is too, so that both get the same message.
"""

from collections.abc import Collection

import click
from click.shell_completion import CompletionItem, FishComplete, add_completion_class


class Words(click.types.StringParamType):
    """One of these words or, if `several`, a list of them with commas."""

    def __init__(self, words: Collection[str], *, several: bool = False) -> None:
        self._words, self._several = words, several

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> list[CompletionItem]:
        *chosen, start = incomplete.split(",") if self._several else [incomplete]
        offered = (word for word in self._words if word.startswith(start) and word not in chosen)
        return [CompletionItem(",".join([*chosen, word])) for word in offered]


PATH = click.Path(readable=False)


class Commands(click.Group):
    """A flag of plain text completes what its help shows: the words of a|b|c, or paths for FILE and its like."""

    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        for flag in cmd.params:
            if flag.type is click.STRING and flag.metavar:
                if "|" in flag.metavar:
                    flag.type = Words([word for word in flag.metavar.split("|") if not word.isupper()])
                elif flag.metavar.startswith(("FILE", "FOLDER", "PATH", "PICTURE")):
                    flag.type = PATH
        super().add_command(cmd, name)


@add_completion_class
class _Fish(FishComplete):
    """Click's own script cuts an offer short at its first comma."""

    source_template = FishComplete.source_template.replace('string split ","', 'string split --max 1 ","')

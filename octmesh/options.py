"""The options of a build: one set of names, defaults and checks behind the flags and the Python API.

Options that exist are valid and in canonical form. Whatever can be refused without reading a surface is refused
here. This module stays light, because `--help` imports it.
"""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from octmesh.base.choices import (
    BACKENDS,
    BALANCES,
    TAGS,
    checked_counts,
    checked_domain,
    checked_periodic,
    finite_number,
    one_of,
    several,
    whole_number,
)
from octmesh.base.errors import UsageError
from octmesh.base.limits import MAX_BLOCK, MAX_LEVEL, MAX_THREADS

DEFAULT_PADDING = 0.5
# These say how a run goes and where it ends up, not which mesh it makes.
_RUN_OPTIONS = ("threads", "output", "xdmf", "dry_run")


@dataclass(kw_only=True)
class Options:
    level: int | None = None
    cell_size: float | None = None
    min_level: int = 0
    tag: str = "centroid"
    balance: str = "face"
    backend: str = "linear"
    domain: Sequence[float] | None = None
    padding: float | None = None
    trees: Sequence[int] | None = None
    periodic: str = ""
    block: Sequence[int] = (1, 1, 1)
    threads: int | None = None
    output: str | os.PathLike[str] | None = None
    xdmf: bool = True
    dry_run: bool = False

    def __post_init__(self) -> None:
        self._check_resolution()
        self._check_domain()
        one_of("--tag", self.tag, TAGS)
        one_of("--balance", self.balance, BALANCES)
        one_of("--backend", self.backend, BACKENDS)
        self.block = tuple(whole_number("--block", n, 1, MAX_BLOCK) for n in several("--block", self.block, 3))
        if self.threads is not None:
            self.threads = whole_number("--threads", self.threads, 1, MAX_THREADS)
        if not isinstance(self.output, str | os.PathLike | None):
            raise UsageError(f"output must be a path, not {self.output!r}")

    @staticmethod
    def from_names(given: Mapping[str, Any]) -> "Options":
        known = [option.name for option in dataclasses.fields(Options)]
        return Options(**{one_of("option", name, known): value for name, value in given.items()})

    def recorded(self) -> dict[str, Any]:
        """The options that made the mesh, as JSON values that `build` takes back."""
        values = {name: value for name, value in vars(self).items() if name not in _RUN_OPTIONS}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}

    def _check_resolution(self) -> None:
        if (self.level is None) == (self.cell_size is None):
            which = "give either" if self.level is None else "give only one of"
            raise UsageError(f"{which} --level {'or' if self.level is None else 'and'} --cell-size, as in --level 8")
        self.min_level = whole_number("--min-level", self.min_level, 0, MAX_LEVEL)
        if self.level is not None:
            self.level = whole_number("--level", self.level, 0, MAX_LEVEL)
            if self.min_level > self.level:
                raise UsageError(f"--min-level {self.min_level} is finer than --level {self.level}; lower it")
        else:
            self.cell_size = finite_number("--cell-size", self.cell_size)
            if self.cell_size <= 0:
                raise UsageError(f"--cell-size must be positive, not {self.cell_size:g}")

    def _check_domain(self) -> None:
        if self.domain is not None:
            self.domain = checked_domain(self.domain, 3)
            if self.padding is not None:
                raise UsageError("--padding shapes the default domain only; leave out either it or --domain")
        else:
            self.padding = finite_number("--padding", DEFAULT_PADDING if self.padding is None else self.padding)
            if self.padding < 0:
                raise UsageError("--padding cannot be negative; give --domain to cut into the surface")
        if self.trees is not None:
            self.trees = checked_counts(self.trees, 3)
        self.periodic = checked_periodic(self.periodic, 3)

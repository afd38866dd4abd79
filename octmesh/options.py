"""The options of a build: one set of names, defaults and checks behind the flags and the Python API.

Options that exist are valid and in canonical form. Whatever can be refused without reading a surface is refused
here. This module stays light, because `--help` imports it.
"""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from octmesh.base.choices import (
    BACKENDS,
    BALANCES,
    FIELDS,
    TAGS,
    checked_block,
    checked_counts,
    checked_domain,
    checked_periodic,
    finite_number,
    one_of,
    whole_number,
)
from octmesh.base.errors import UsageError
from octmesh.base.limits import MAX_LEVEL, MAX_PARTS, MAX_THREADS

DEFAULT_PADDING = 0.5
# These say how a run goes and where it ends up, not which mesh it makes.
_RUN_OPTIONS = ("threads", "output", "xdmf", "dry_run", "comm")


@dataclass(kw_only=True)
class Options:
    level: int | None = None
    cell_size: float | None = None
    min_level: int = 0
    tag: str = "centroid"
    balance: str = ""  # By default "face", or "corner" if there are to be nodes.
    backend: str = "linear"
    domain: Sequence[float] | None = None
    padding: float | None = None
    trees: Sequence[int] | None = None
    periodic: str = ""
    coarse_mesh: object = None
    block: Sequence[int] = (1, 1, 1)
    parts: int | None = None
    fields: str | Sequence[str] = ()
    comm: object = None
    threads: int | None = None
    output: str | os.PathLike[str] | None = None
    xdmf: bool = True
    dry_run: bool = False

    def __post_init__(self) -> None:
        self._check_resolution()
        self._check_domain()
        one_of("--tag", self.tag, TAGS)
        self._check_fields()
        one_of("--backend", self.backend, BACKENDS)
        self.block = checked_block(self.block)
        if self.parts is not None:
            self.parts = whole_number("--parts", self.parts, 1, MAX_PARTS)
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
        # The mesh keeps the coarse mesh itself, so one that has no name needs no record.
        values["coarse_mesh"] = os.fspath(self.coarse_mesh) if isinstance(self.coarse_mesh, str | os.PathLike) else None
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

    def _check_fields(self) -> None:
        names = self.fields.replace(",", " ").split() if isinstance(self.fields, str) else self.fields
        if not isinstance(names, Iterable):
            raise UsageError(f"fields must be names, such as {FIELDS[0]!r}, not {names!r}")
        self.fields = tuple(dict.fromkeys(one_of("field", name, FIELDS) for name in names))
        self.balance = one_of("--balance", self.balance or ("corner" if "nodes" in self.fields else "face"), BALANCES)
        if "nodes" in self.fields and self.balance != "corner":
            raise UsageError(f"--fields nodes needs corner balance; leave out --balance {self.balance}")

    def _check_domain(self) -> None:
        if self.coarse_mesh is not None:
            for name in ("domain", "padding", "trees", "periodic"):
                if getattr(self, name) is not None and str(getattr(self, name)):
                    raise UsageError(f"--{name} shapes a brick; leave out either it or --coarse-mesh")
        elif self.domain is not None:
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

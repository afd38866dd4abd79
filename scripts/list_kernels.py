"""Bring `octmesh/base/jit/kernel_list.txt` up to date: `python scripts/list_kernels.py [--anew]`.

The list gets every signature that the cache holds for the present source, so run the tests of a new or changed kernel
first. Entries that no longer compile are dropped, and with --anew so are all that the cache lacks. One small build for
each feature then shows which kernels it needs, and in which order.
"""

import importlib
import inspect
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import octmesh
from octmesh.base import progress
from octmesh.base.jit import kernel_list, kernels, numba_internals, signatures
from octmesh.base.jit.declared import declared
from octmesh.base.jit.kernel_list import Entry
from octmesh.building.fields import field_named
from octmesh.io.exports.formats import FORMATS
from octmesh.parallel.compilers import store_all
from octmesh.spec.tables import FIELDS

PACKAGE = Path(octmesh.__file__).parent
SURFACE = Path(__file__).resolve().parents[1] / "geometries" / "turbine.stl"
_SMALL_BUILD: dict[str, Any] = {"level": 6, "xdmf": False, "threads": 2}
_HEADING = "# Written by scripts/list_kernels.py."


class Feature(NamedTuple):
    """A build with these options uses the feature, and besides it only those that it is `on_top_of`."""

    options: dict[str, Any]
    on_top_of: tuple[str, ...] = ()


def features() -> Iterator[tuple[str, Feature]]:
    """By the names that `building.pipeline` gives them."""
    yield "tag centroid", Feature({})
    yield "tag surface", Feature({"tag": "surface"})
    yield "kinds", Feature({"tag": "surface", "fluid": "inside"}, ("tag surface",))
    yield "skin", Feature({"tag": "surface", "keep": "fluid"}, ("tag surface", "kinds"))
    yield "fitted", Feature({"wall": "fitted", "layers": 2}, ("tag surface", "kinds", "skin"))
    for name in FIELDS:
        if name != "kind" and 3 in field_named(name).dimensions:
            below = ("tag surface", "kinds", "skin") if field_named(name).needs_kinds else ("tag surface",)
            yield f"field {name}", Feature({"tag": "surface", "fields": name}, below)
    yield "xdmf", Feature({"xdmf": True}, ("tag centroid",))
    for name in FORMATS:
        if FORMATS[name].is_finite_volume or FORMATS[name].is_lattice:
            yield f"export {name}", Feature({"format": name, "keep": "centres"}, ("tag surface", "kinds", "skin"))
        else:
            yield f"export {name}", Feature({"format": name}, ("tag centroid",))


def all_kernels() -> dict[str, kernels.Kernel]:
    for path in PACKAGE.rglob("*.py"):
        if re.search(r"^@\w*kernel$", path.read_text(encoding="utf-8"), re.MULTILINE):
            importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
    return {name: kernels.named(name) for name in list(declared) if name.startswith("octmesh.")}


def cached_entries() -> set[Entry]:
    return {Entry(name, text) for name, kernel in all_kernels().items() for text in kernel.cache.signatures()}


def fits(entry: Entry) -> bool:
    """As far as can be told without compiling it."""
    try:
        signature = signatures.from_text(entry.signature)
        return len(signature) == len(inspect.signature(kernels.named(entry.kernel).dispatcher.py_func).parameters)
    except (ImportError, AttributeError, KeyError, ValueError):
        return False


def still_valid(uncached: set[Entry], new: set[Entry]) -> set[Entry]:
    """Only those of a kernel with a new signature are put to the test of compiling."""
    fitting = set(filter(fits, uncached))
    changed_kernels = {entry.kernel for entry in new}
    doubtful = sorted(entry for entry in fitting if entry.kernel in changed_kernels)
    return fitting - {entry for entry, stored in store_all(doubtful).items() if stored.fault}


def used_by(options: dict[str, Any]) -> list[Entry]:
    kernel_list.PATH = Path(os.devnull)  # A kernel that was compiled ahead would not be seen to be used.
    with tempfile.TemporaryDirectory() as folder, progress.recording(progress.Silent()):
        octmesh.build(SURFACE, output=Path(folder, "mesh.h5"), **(_SMALL_BUILD | options))
    return list(kernels.used)


def main() -> None:
    if sys.argv[1:] not in ([], ["--anew"]):
        sys.exit("usage: python scripts/list_kernels.py [--anew]")
    if not numba_internals.IS_KNOWN:
        sys.exit("this reads the kernel cache, so it needs a numba whose internals octmesh knows")
    earlier = set(kernel_list.entries_of())
    sections: dict[str, list[Entry]] = {}
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh_process:
        for name, feature in features():
            below = {entry for other in feature.on_top_of for entry in sections[other]}
            used = fresh_process.submit(used_by, feature.options).result()
            sections[name] = [entry for entry in used if entry not in below]
    cached = cached_entries()
    kept = set() if "--anew" in sys.argv else still_valid(earlier - cached, cached - earlier)
    sections["other"] = sorted((cached | kept).difference(*sections.values()))
    blocks = ["\n".join([f"[{name}]", *map(str, entries)]) for name, entries in sections.items() if entries]
    kernel_list.PATH.write_text("\n\n".join([_HEADING, *blocks]) + "\n", encoding="utf-8")

    listed = set(kernel_list.entries_of())
    print(f"{len(listed)} entries: {len(listed - earlier)} added, {len(earlier - listed)} dropped")
    if unused := sorted(all_kernels().keys() - {entry.kernel for entry in listed}):
        sys.exit(f"nothing has called {', '.join(unused)}; run their tests, and then this again")


if __name__ == "__main__":
    main()

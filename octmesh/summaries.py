"""Reports as short text for people."""

from collections.abc import Iterator, Sequence
from typing import Any

from octmesh.base.wording import count_text, numbers_text, product_text, size_text

Report = dict[str, Any]
_LEVELS_A_LINE = 5
_PATCHES_SHOWN = 6
_CHECK_TITLES = {
    "keys": "well-formed keys",
    "sorted": "sorted",
    "no_overlap": "no overlap",
    "no_gap": "no gap",
    "balanced": "balanced",
    "checksum": "checksum",
}


def mesh_summary(report: Report) -> list[str]:
    """For `build`, its dry run, and `info`."""
    return _aligned(list(_mesh_rows(report)))


def check_summary(report: Report) -> list[str]:
    verdicts = {True: "ok", None: "not checked, because of a fault above"}
    rows = [
        (_CHECK_TITLES[name], verdicts.get(passed) or f"FAILED: {report['faults'][name]}")
        for name, passed in report["checks"].items()
    ]
    return _aligned(rows)


def compare_summary(report: Report) -> list[str]:
    rows = [("backend", "cells", "tree time", "peak memory", "leaves")]
    notes = []
    for row in report["backends"]:
        if row["status"] == "ok":
            figures = (f"{row['cells']:,}", f"{row['seconds']['tree']:.3f} s", size_text(row["peak_memory"]))
            rows.append((row["backend"], *figures, "same" if row["agrees"] else "DIFFERENT"))
        else:
            rows.append((row["backend"], "-", "-", "-", "will not fit" if row["status"] == "too_large" else "failed"))
            notes.append(f"{row['backend']}: {row['reason']}")
    return _aligned(rows, right=(1, 2, 3)) + notes


def _mesh_rows(report: Report) -> Iterator[tuple[str, str]]:
    if "triangles" in report:
        names = list(report["patches"])
        shown = ", ".join(names[:_PATCHES_SHOWN]) + (", ..." if len(names) > _PATCHES_SHOWN else "")
        yield (
            "surface",
            f"{report['triangles']:,} triangles in {_counted(len(names), 'patch', 'patches')}: {shown}",
        )
    periodic = f", periodic in {report['periodic']}" if report["periodic"] else ""
    yield "domain", numbers_text(report["domain"])
    yield "trees", product_text(report["trees"]) + periodic
    balance = "not balanced" if report["balance"] == "none" else f"2:1 {report['balance']} balance"
    checksum = f", checksum {report['checksum']}" if "checksum" in report else ""
    yield "cells", f"{count_text(report['cells'])}, {balance}{checksum}"
    yield from _level_rows(report["cells_per_level"])
    finest = report["finest_cell"]
    yield (
        "finest cell",
        f"{finest[0]:.6g}" if len({f"{edge:.6g}" for edge in finest}) == 1 else product_text(finest),
    )
    if max(report["block"]) > 1:
        yield "block", f"{product_text(report['block'])} grid cells in each"
    if report.get("fields"):
        yield "fields", ", ".join(report["fields"])
    if "seconds" in report:
        stages = ", ".join(f"{name} {time:.2f}" for name, time in report["seconds"].items() if name != "total")
        yield "time", f"{report['seconds']['total']:.2f} s: {stages}"
    if "estimated_memory" in report:
        memory, file = size_text(report["estimated_memory"]), size_text(report["estimated_file_size"])
        yield "estimate", f"about {memory} of memory and {file} on disk; this dry run wrote nothing"
        return
    if "peak_memory" in report:
        yield "peak memory", size_text(report["peak_memory"])
    yield "files", f"{', '.join(report['files'])} ({size_text(report['file_size'])})"
    if len(report["files"]) > 1:
        yield (
            "look inside",
            f"open {report['files'][1]} in ParaView. From outside the mesh is a plain box, so add a",
        )
        yield "", "Slice with 'Crinkle slice' on, colour it by level, and show 'Surface With Edges'"
    else:
        yield (
            "look inside",
            "viewers need the XDMF file, which --no-xdmf leaves out; in Python, use octmesh.load",
        )


def _level_rows(cells_per_level: list[int]) -> Iterator[tuple[str, str]]:
    counts = [(str(level), count_text(count)) for level, count in enumerate(cells_per_level) if count]
    widths = [max(map(len, column)) for column in zip(*counts, strict=True)]
    entries = [f"{level:>{widths[0]}}: {count:<{widths[1]}}" for level, count in counts]
    for first in range(0, len(entries), _LEVELS_A_LINE):
        yield "" if first else "by level", "  ".join(entries[first : first + _LEVELS_A_LINE])


def _counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def _aligned(rows: Sequence[Sequence[str]], right: Sequence[int] = ()) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            text.rjust(width) if column in right else text.ljust(width)
            for column, (text, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]

"""The reports of `compare` and `batch` as tables, with a row for each build."""

import csv
import io
import os
from collections import Counter
from pathlib import Path

from octmesh.base.reporting import Report
from octmesh.base.wording import count_text, shared_texts, size_text
from octmesh.console.terminal import aligned
from octmesh.spec.values import setting_text

_CSV_COLUMNS = (
    *("status", "triangles", "cells", "checksum", "solid_volume", "seconds", "peak_memory", "file_size"),
    *("estimated_memory", "estimated_file_size", "file", "reason", "warnings"),
)
_COSTS = ("tree time", "times the fastest", "added memory")
_UNFINISHED = {"too_large": "will not fit", "failed": "failed", "skipped": "-"}


def compare_summary(report: Report) -> list[str]:
    rows = report["backends"]
    is_series = len({row["level"] for row in rows}) > 1
    notes = [
        row["backend"] + f" at level {row['level']}" * is_series + f": {row['reason']}"
        for row in rows
        if row["status"] in ("too_large", "failed")
    ]
    files = [f"picture: {path}" for path in report.get("files", ())]
    return (_series_table if is_series else _race_table)(rows) + notes + files


def _race_table(rows: list[Report]) -> list[str]:
    table: list[tuple[str, ...]] = [("backend", "cells", *_COSTS, "leaves")]
    for row in rows:
        if row["status"] == "ok":
            table.append((row["backend"], f"{row['cells']:,}", *_costs(row), "same" if row["agrees"] else "DIFFERENT"))
        else:
            table.append((row["backend"], "-", "-", "-", "-", _UNFINISHED[row["status"]]))
    return aligned(table, right=(1, 2, 3, 4))


def _series_table(rows: list[Report]) -> list[str]:
    """A column for each level."""
    levels = list(dict.fromkeys(row["level"] for row in rows))
    finished = [[row for row in rows if row["level"] == level and row["status"] == "ok"] for level in levels]
    table = [
        ["level", "", *map(str, levels)],
        ["cells", "", *(f"{runs[0]['cells']:,}" if runs else "-" for runs in finished)],
        [
            "leaves",
            "",
            *(("DIFFERENT", "same")[all(row["agrees"] for row in runs)] if runs else "-" for runs in finished),
        ],
    ]
    for cost, title in enumerate(_COSTS):
        for number, backend in enumerate(dict.fromkeys(row["backend"] for row in rows)):
            texts = [_UNFINISHED.get(row["status"]) or _costs(row)[cost] for row in rows if row["backend"] == backend]
            table.append(["" if number else title, backend, *texts])
    return aligned(table, right=range(2, 2 + len(levels)))


def _costs(row: Report) -> tuple[str, str, str]:
    return f"{row['seconds']['tree']:.3f} s", f"{row['time_ratio']:.1f}", size_text(row["added_memory"])


def batch_summary(report: Report) -> list[str]:
    builds, rows = report["builds"], [["mesh", "status", "cells", "time", "memory", "disk"]]
    for build in builds:
        figures = ["-"] * 4
        if "estimated_memory" in build:
            sizes = (f"about {size_text(build[key])}" for key in ("estimated_memory", "estimated_file_size"))
            figures = [count_text(build["cells"]), "-", *sizes]
        elif "cells" in build:
            sizes = (size_text(build[key]) for key in ("peak_memory", "file_size"))
            figures = [count_text(build["cells"]), f"{build['seconds']['total']:.2f} s", *sizes]
        rows.append([build["name"], build["status"].replace("_", " "), *figures])
    # The command's error gives the first.
    reasons = shared_texts((build["name"], build["reason"]) for build in builds if "reason" in build)[1:]
    totals = ", ".join(f"{count:,} {status}" for status, count in Counter(row[1] for row in rows[1:]).items())
    folder = f"; the files are in {Path(report['files'][0]).parent}{os.sep}" if report["files"] else ""
    return [*aligned(rows, right=(2, 3, 4, 5)), *reasons, f"{totals}, in {report['seconds']['total']:.2f} s{folder}"]


def batch_csv(report: Report) -> list[str]:
    swept = list(report["builds"][0]["sweep"])
    rows = [["name", "input", *swept, *_CSV_COLUMNS]]
    for build in report["builds"]:
        cells = build | {"file": "".join(build["files"][:1]), "warnings": "; ".join(build["warnings"])}
        cells["seconds"] = round(build["seconds"]["total"], 3) if "checksum" in build else ""
        if "estimated_memory" in build:
            cells["peak_memory"] = cells["file_size"] = ""
        values = [
            build["name"],
            build["input"],
            *build["sweep"].values(),
            *(cells.get(key, "") for key in _CSV_COLUMNS),
        ]
        rows.append(list(map(_csv_cell, values)))
    return list(map(_csv_line, rows))


def _csv_cell(value: object) -> str:
    """A spreadsheet would run text that starts as a formula does, unless an apostrophe comes first."""
    text = setting_text(value)
    return f"'{text}" if not isinstance(value, int | float) and text.lstrip().startswith(tuple("=+-@")) else text


def _csv_line(cells: list[str]) -> str:
    csv.writer(line := io.StringIO(), lineterminator="\r\n").writerow(cells)
    return line.getvalue().removesuffix("\r\n")

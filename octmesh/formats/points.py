"""Lists of points as text: reading x y z rows as people save them, and writing lines for viewers."""

import math
import os
import re
from pathlib import Path

import numpy as np

from octmesh.base.arrays import Floats, Ints
from octmesh.base.errors import OctmeshError
from octmesh.formats.publish import replacing
from octmesh.formats.streams import read_text

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
# A spreadsheet's errors start with # too, and must not make a row vanish.
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?).*")
_UNIT = re.compile(r"\([^()]*\)|\[[^][]*\]")
_MEMORY_PER_BYTE = 20


def read_points(path: str | os.PathLike[str]) -> Floats:
    """Three numbers a line. With more, a header must say which are x, y and z. Titles and # comments are skipped."""
    name = os.fspath(path)
    text = _COMMENT.sub("", read_text(path, _MEMORY_PER_BYTE))
    columns, width, points = [0, 1, 2], 3, []
    has_begun = False
    for number, line in enumerate(text.split("\n"), 1):
        words = _words(line if has_begun else _UNIT.sub("", line))
        if not has_begun and {"x", "y"} <= set(names := [re.split(r"[^a-z]", word)[0] for word in words]):
            if any(names.count(axis) != 1 for axis in "xyz"):
                raise OctmeshError(f"{name}, line {number:,}: the header must name x, y and z once each")
            columns, width, has_begun = [names.index(axis) for axis in "xyz"], len(words), True
        # A title may hold numbers, but a line that is mostly numbers is a point.
        elif words and (has_begun or 2 * sum(bool(_NUMBER.fullmatch(word)) for word in words) > len(words)):
            has_begun = True
            try:
                points.append([float(words[column].replace(",", ".").replace("d", "e")) for column in columns])
                if not max(columns) < len(words) <= width or not math.isfinite(sum(points[-1])):
                    raise ValueError
            except (ValueError, IndexError):
                raise OctmeshError(
                    f"{name}, line {number:,}: expected finite x, y and z, but found {line.strip()[:60]!r}; give "
                    "those alone, or name them in a header"
                ) from None
    if not points:
        raise OctmeshError(f"{name} has no points; give x, y and z on each line")
    return np.array(points)


def _words(line: str) -> list[str]:
    """Commas separate numbers unless something else does."""
    line = line.lower().replace('"', "").strip().rstrip(",; \t")
    by_commas = "," in line and not re.search(r"\d\s+[-+.\d]", line)
    return [word.strip() for word in line.split(";" if ";" in line else "," if by_commas else None)]


def write_lines(path: Path, lines: Floats, kinds: Ints | None = None) -> None:
    """Polylines [line, point, axis], with a number "kind" for each, in VTK's legacy format."""
    count, length = lines.shape[:2]
    text = ["# vtk DataFile Version 3.0", "lines", "ASCII", "DATASET POLYDATA", f"POINTS {count * length} double"]
    text += [" ".join(map(repr, point)) for point in lines.reshape(-1, 3).tolist()]
    text.append(f"LINES {count} {count * (length + 1)}")
    text += [" ".join(map(str, [length, *range(line * length, (line + 1) * length)])) for line in range(count)]
    if kinds is not None and count:
        text += [f"CELL_DATA {count}", "SCALARS kind int", "LOOKUP_TABLE default", *map(str, kinds.tolist())]
    with replacing(path) as temporary:
        temporary.write_text("\n".join(text) + "\n")

"""Lists of points as text: reading x y z rows as people save them, and writing a path for viewers."""

import codecs
import os
import re
from pathlib import Path

import numpy as np

from octmesh.base.arrays import Floats
from octmesh.base.errors import OctmeshError, reason
from octmesh.formats.publish import staged

_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+]?\d+)?"
_FIRST_ROW = re.compile(rf'^[ \t"]*{_NUMBER}[ \t"]*[,; \t][ \t"]*{_NUMBER}.*', re.MULTILINE)


def decoded(data: bytes) -> str:
    """Text in UTF-8, UTF-16 or Latin-1, with any line ends."""
    try:
        text = data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_points(path: str | os.PathLike[str]) -> Floats:
    """Three numbers a line. With more, a header must say which are x, y and z. Titles and # comments are skipped."""
    name = os.fspath(path)
    try:
        text = re.sub(r"#.*", "", decoded(Path(path).read_bytes()))
    except OSError as error:
        raise OctmeshError(f"cannot read {name}: {reason(error)}; check the path") from None
    if (first := _FIRST_ROW.search(text)) is None:
        raise OctmeshError(f"{name} has no points; give x, y and z on each line")
    # Commas separate numbers unless something else does.
    separator = ";" if ";" in first[0] else "," if re.fullmatch(r"[^\s,]+(\s*,\s*[^\s,]*)+", first[0].strip()) else None
    titles = text[: first.start()].strip().rpartition("\n")[2].lower().replace('"', "").split(separator)
    initials = [re.split(r"[^a-z]", title.strip())[0] for title in titles]
    is_named = all(initials.count(axis) == 1 for axis in "xyz")
    columns, lines = (
        [initials.index(axis) for axis in "xyz"] if is_named else [0, 1, 2],
        text[first.start() :].split("\n"),
    )
    width, points = len(initials) if is_named else 3, []
    for number, line in enumerate(lines, 1 + text.count("\n", 0, first.start())):
        if words := [word for word in line.replace('"', "").split(separator) if word.strip()]:
            try:
                if len(words) != width:
                    raise ValueError
                points.append([float(words[column].lower().replace(",", ".").replace("d", "e")) for column in columns])
                if not np.isfinite(sum(points[-1])):
                    raise ValueError
            except ValueError:
                raise OctmeshError(
                    f"{name}, line {number:,}: expected {width} finite numbers, but found {line.strip()[:60]!r}; give "
                    "x, y and z alone, or name them in a header"
                ) from None
    return np.array(points)


def write_path(path: Path, points: Floats) -> None:
    """A line through the points, in VTK's legacy format."""
    lines = ["# vtk DataFile Version 3.0", "path", "ASCII", "DATASET POLYDATA", f"POINTS {len(points)} double"]
    lines += [" ".join(map(repr, point)) for point in points.tolist()]
    lines += [f"LINES 1 {len(points) + 1}", " ".join(map(str, [len(points), *range(len(points))])), ""]
    with staged(path) as temporary:
        temporary.write_text("\n".join(lines))
        temporary.replace(path)

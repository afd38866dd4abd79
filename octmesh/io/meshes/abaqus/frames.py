"""The ways in which keywords move nodes. Angles are in degrees, and turn by the right-hand rule."""

from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Floats
from octmesh.io.meshes.abaqus.keywords import Keyword, unsupported
from octmesh.io.meshes.parsing import FormatError

_Z = np.array([0.0, 0.0, 1.0])


class LocalSystem(NamedTuple):
    origin: Floats
    axes: Floats  # A row for each.

    def to_global(self, points: Floats) -> Floats:
        return self.origin + points @ self.axes


def system_of(keyword: Keyword) -> LocalSystem | None:
    """*SYSTEM gives the origin, a point on the x axis, and one in the xy plane. Without the last, z stays z."""
    lines = keyword.numbers(goes_by_lines=True)
    if not lines.values.any():
        return None
    table = lines.table(6)
    origin, on_x = table[0].reshape(2, 3)
    if table[1:].any():
        return LocalSystem(origin, _axes(on_x - origin, table[1, :3] - origin))
    if lines.counts[0] > 3:
        x_axis = (on_x - origin) * (1, 1, 0)
        return LocalSystem(origin, _axes(x_axis, np.cross(_Z, x_axis)))
    return LocalSystem(origin, np.eye(3))


def cartesian(points: Floats, system: str) -> Floats:
    """From R, which is Cartesian; C, (r, θ, z); or S, (r, θ, φ), with φ counted from the equator."""
    if system == "R":
        return points
    if system not in ("C", "S"):
        raise unsupported(f"SYSTEM={system}")
    radii, azimuths, heights = points.T
    if system == "S":
        cosines, sines = _cos_and_sin(heights)
        heights = radii * sines
        radii = radii * cosines
    cosines, sines = _cos_and_sin(azimuths)
    return np.stack([radii * cosines, radii * sines, heights], axis=1)


def placed(points: Floats, keyword: Keyword, turns: int = 1) -> Floats:
    """*INSTANCE and *NCOPY give a shift, and then a rotation as two points of its axis and an angle."""
    lines = keyword.numbers(goes_by_lines=True)
    for row, count in zip(lines.table(7), lines.counts, strict=True):
        if count <= 3:
            points = points + row[:3]
        elif row[6] != 0:
            points = _rotated(points, row[:3], row[3:6] - row[:3], turns * row[6])
    return points


def mapped(points: Floats, keyword: Keyword) -> Floats:
    """*NMAP has points a and b on its first line. What follows goes by its type."""
    if (keyword.get("DEFINITION") or "").upper() == "NODES":
        raise unsupported("DEFINITION=NODES")
    kind = keyword.required("TYPE").upper()
    lines = keyword.numbers(goes_by_lines=True)
    first, second, third = np.pad(lines.table(6), ((0, 3), (0, 0)))[:3]
    a, b = first.reshape(2, 3)
    c, d = second.reshape(2, 3)
    if kind == "TRANSLATION":
        return points + second[0] * _unit(b - a)
    if kind == "ROTATION":
        return _rotated(points, c, b - a, third[0])
    if kind == "SCALE":
        # The factors follow the point, after any lines that are left blank.
        return a + (points - a) * _factors(next((row for row in (third, second) if row.any()), b))
    local = points * _factors(third)
    if kind == "RECTANGULAR" and not (b.any() or c.any()):
        return a + local
    if kind == "RECTANGULAR":
        if len(lines.counts) < 2:
            raise FormatError("it needs either point a alone, or points a, b and c")
        return LocalSystem(a, _axes(b - a, c - a)).to_global(local)
    if kind == "DIAMOND":
        return LocalSystem(a, np.array([_unit(end - a) for end in (b, c, d)])).to_global(local)
    if kind in ("CYLINDRICAL", "SPHERICAL"):
        pole, x_axis, y_axis = _axes(b - a, c - a)
        return LocalSystem(a, np.array([x_axis, y_axis, pole])).to_global(cartesian(local, kind[0]))
    raise unsupported(f"TYPE={kind}")


def _factors(row: Floats) -> Floats:
    return np.where(row[:3] == 0, 1, row[:3])


def _unit(vector: Floats) -> Floats:
    length = np.linalg.norm(vector)
    if length == 0:
        raise FormatError("its points coincide or lie on one line, and give no axes")
    return vector / length


def _axes(along_first: Floats, towards_second: Floats) -> Floats:
    first = _unit(along_first)
    third = _unit(np.cross(first, towards_second))
    return np.array([first, np.cross(third, first), third])


def _cos_and_sin(degrees: Floats) -> tuple[Floats, Floats]:
    """Exact at right angles, so that a turned mesh stays in its plane."""
    is_right = degrees % 90 == 0
    cosines, sines = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.where(is_right, np.rint(cosines), cosines), np.where(is_right, np.rint(sines), sines)


def _rotated(points: Floats, centre: Floats, direction: Floats, degrees: float) -> Floats:
    axis = _unit(direction)
    cosine, sine = _cos_and_sin(np.array(degrees))
    offsets = points - centre
    along = np.outer(offsets @ axis, axis)
    return centre + along + cosine * (offsets - along) + sine * np.cross(axis, offsets)

"""The motion and steps that a case file or `build` may give."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from octmesh.base.arrays import Floats
from octmesh.base.choices import checked_point, finite_number, one_of, positive_number, whole_number
from octmesh.base.errors import UsageError
from octmesh.surface.placement import Placement

SERIES_KEYS = ("motion", "steps", "time_step")
_STEADY_KEYS = ("turn", "axis", "centre", "shift")
MOST_STEPS = 10**6


class Motion(NamedTuple):
    """In each step a body turns by so many degrees about an axis, and is shifted with it. Or else it follows a path."""

    name: str
    turn: float
    axis: tuple[float, ...]
    centre: tuple[float, ...]
    shift: tuple[float, ...]
    path: tuple[Placement, ...]

    def at(self, step: int, start: Placement) -> Placement:
        """Steps count from 1."""
        if self.path:
            return self.path[step - 1]
        # The turn about z, which is exact at right angles.
        (cosine, _), (sine, _) = Placement(rotate=(0, 0, step * self.turn)).as_matrix()[:2, :2]
        axis = np.array(self.axis) / math.hypot(*self.axis)
        along = np.outer(axis, axis)
        motion = np.eye(4)
        motion[:3, :3] = along + cosine * (np.eye(3) - along) + sine * np.cross(np.eye(3), axis)
        motion[:3, 3] = self.centre - motion[:3, :3] @ self.centre + step * np.array(self.shift)
        return Placement.checked({"matrix": motion @ start.as_matrix()})

    def rate_at(self, step: int, scale: float) -> Floats:
        """Give the 3 × 4 matrix of the way in a step's time at (x, y, z, 1): the axle's, and the turn round it."""
        spin = np.cross(np.eye(3), math.radians(self.turn) * np.array(self.axis) / math.hypot(*self.axis))
        shift = np.array(self.shift)
        return np.column_stack([spin, scale * (shift - spin @ (self.centre + step * shift))])


class Series(NamedTuple):
    motions: tuple[Motion, ...]
    steps: int
    time_step: float | None


def series_from(settings: Mapping[str, Any]) -> Series | None:
    """From any settings of a build. None if they ask for no series."""
    given = {key: settings[key] for key in SERIES_KEYS if settings.get(key) is not None}
    if not given:
        return None
    tables = given.get("motion", [])
    motions = tuple(map(_motion, tables if isinstance(tables, list | tuple) else [tables]))
    if not motions:
        raise UsageError(
            'a series needs a motion; add a table [[motion]], with lines such as name = "rotor" and turn = 5'
        )
    paths = {motion.name: len(motion.path) for motion in motions if motion.path}
    if "steps" not in given and not paths:
        raise UsageError("a motion needs a number of steps; add a line such as steps = 36, above the first table")
    steps = whole_number("steps", given.get("steps", max(paths.values(), default=0)), 1, MOST_STEPS)
    for name, count in paths.items():
        if count != steps:
            raise UsageError(f"the path of {name!r} has {count:,} placements; give one for each of the {steps:,} steps")
    names = [motion.name for motion in motions]
    if repeats := [name for name in names if names.count(name) > 1]:
        raise UsageError(f"the body {repeats[0]!r} has several motions; give its turn and shift in one table")
    time_step = positive_number("time_step", given["time_step"]) if "time_step" in given else None
    return Series(motions, steps, time_step)


def _motion(given: object) -> Motion:
    if not isinstance(given, Mapping) or not isinstance(given.get("name"), str):
        raise UsageError(f"a motion is a table with the name of a body, and a turn, a shift or a path; not {given!r}")
    name = given["name"]
    for key in given:
        if key in SERIES_KEYS:
            raise UsageError(f"{key} holds for all motions; put it above the first table")
        one_of("key of a motion,", key, ("name", *_STEADY_KEYS, "path"))
    if ("path" in given) == any(key in given for key in _STEADY_KEYS):
        raise UsageError(f"the motion of {name!r} takes either a turn and a shift, or a path")
    if "turn" not in given and ("axis" in given or "centre" in given):
        raise UsageError(
            f"the motion of {name!r} has an axis but no turn; give the degrees of each step, as in turn = 5"
        )
    axis = given.get("axis", "z")
    if isinstance(axis, str):
        axis = np.eye(3)["xyz".index(one_of("axis", axis.lower(), ("x", "y", "z")))]
    if not any(axis := checked_point("axis", axis)):
        raise UsageError(f"the axis of {name!r} has no direction; give x, y, z or a vector that is not zero")
    centre, shift = (checked_point(key, given.get(key, (0, 0, 0))) for key in ("centre", "shift"))
    path = _path(name, given["path"]) if "path" in given else ()
    return Motion(name, finite_number("turn", given.get("turn", 0)), axis, centre, shift, path)


def _path(name: str, given: object) -> tuple[Placement, ...]:
    if not isinstance(given, list | tuple) or not given or not all(isinstance(one, Mapping) for one in given):
        raise UsageError(f"the path of {name!r} must list placements, as in [{{translate = [1, 0, 0]}}]; not {given!r}")
    for placement in given:
        for key in placement:
            one_of("key of a placement,", key, Placement._fields)
    return tuple(map(Placement.checked, given))

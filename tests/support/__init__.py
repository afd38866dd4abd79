"""Inputs that tests make for themselves, and a way to run the command line."""

import json
import os
import struct
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from octmesh import cli

ROOT = Path(__file__).resolve().parents[2]
TURBINE, TERRAIN, PIPE = (str(ROOT / "geometries" / f"{name}.stl") for name in ("turbine", "terrain", "pipe"))


def missing(reason):
    """A real peer that is absent fails the run in CI, and skips the test elsewhere."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def random_triangles(count, seed=0, size=0.05):
    """Small triangles in the unit cube, with coordinates that float32 holds exactly."""
    generator = np.random.default_rng(seed)
    corners = generator.uniform(size, 1 - size, (count, 1, 3)) + generator.uniform(-size, size, (count, 3, 3))
    return corners.astype(np.float32).astype(np.float64)


def binary_stl(triangles, header=b"binary"):
    records = (struct.pack("<12fH", 0, 0, 0, *np.ravel(triangle), 0) for triangle in triangles)
    return header.ljust(80) + struct.pack("<I", len(triangles)) + b"".join(records)


def text_stl(triangles, name="part", number=repr):
    lines = [f"solid {name}"]
    for triangle in np.asarray(triangles).tolist():
        corners = [f"   vertex {' '.join(map(number, corner))}" for corner in triangle]
        lines += [" facet normal 0 0 1", "  outer loop", *corners, "  endloop", " endfacet"]
    return "\n".join([*lines, f"endsolid {name}", ""]).encode()


def saved(path, data):
    Path(path).write_bytes(data)
    return str(path)


class Result(NamedTuple):
    code: int
    out: str
    err: str


class Command:
    def __init__(self, monkeypatch, capsys):
        self._monkeypatch, self._capsys = monkeypatch, capsys

    def __call__(self, *arguments):
        self._monkeypatch.setattr(sys, "argv", ["octmesh", *map(str, arguments)])
        try:
            cli.main()
            code = 0
        except SystemExit as stop:
            code = stop.code
        out, err = self._capsys.readouterr()
        said = [line for line in err.splitlines(keepends=True) if not line.startswith("note: compiling")]
        return Result(code, out, "".join(said))

    def json(self, *arguments):
        result = self(*arguments, "--json")
        assert result.code == 0, result.err
        return json.loads(result.out)

    def refusal(self, *arguments, code=1):
        """The one line with which the command is refused."""
        result = self(*arguments)
        assert (result.code, result.out) == (code, "")
        (line,) = (line for line in result.err.splitlines() if not line.startswith(("warning: ", "note: ")))
        assert line.startswith("error: ")
        return line

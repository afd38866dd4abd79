"""A failure while staging names the path that the user gave, and no other."""

import errno
import os
from pathlib import Path

import pytest

import octmesh
from octmesh.base.errors import OctmeshError
from octmesh.io.files.publish import updating_folder
from octmesh.workflows.gathering import spills_beside

VESSEL = Path(__file__).parents[3] / "geometries" / "vessel.stl"


def refuse(path, *_, **__):
    raise OSError(errno.EACCES, os.strerror(errno.EACCES), path)


def update(case):
    with updating_folder(case, lambda names: (names, [])) as (folder, _):
        (folder / "mesh").mkdir()
        (folder / "mesh" / "points").write_text("")


def gather(path):
    with spills_beside(path, 2):
        pass


def batch(folder):
    octmesh.batch(VESSEL, output=folder, level=1)


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize(
    ("work", "step"), [(update, "touch"), (update, "mkdir"), (update, "replace"), (gather, "touch"), (batch, "touch")]
)
def test_only_the_output_is_named(work, step, exists, tmp_path, monkeypatch):
    output = tmp_path / "case"
    if exists:
        output.mkdir()
    monkeypatch.setattr(Path, step, refuse)
    with pytest.raises(OctmeshError) as failure:
        work(output)
    assert str(failure.value).startswith(f"cannot write {output}: permission denied;")

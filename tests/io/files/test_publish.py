"""Messages name the paths that the user gave, and never the hidden ones under which results are written."""

import errno
from pathlib import Path

import pytest

import octmesh
from octmesh.base import progress
from octmesh.io.files import publish


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["parts", "my .parts v1.2", ".hidden", "long" * 30])
@pytest.mark.parametrize("parent", [Path(), Path("a .b")], ids=str)
def test_a_failure_inside_a_new_folder_names_the_final_path(parent, name):
    parent.mkdir(exist_ok=True)
    target = parent / name
    with pytest.raises(octmesh.OctmeshError) as caught, publish.new_folder(target) as folder:  # noqa: SIM117
        with publish.replacing(folder / "0.vtu"):
            raise OSError(errno.ENOSPC, "No space left on device")
    assert str(caught.value).startswith(f"cannot write {target / '0.vtu'}: no space left")
    assert list(parent.iterdir()) == []


@pytest.mark.parametrize("exists", [True, False])
def test_a_case_that_does_not_fit_names_the_final_path(exists):
    if exists:
        Path("case").mkdir()
    updating = publish.updating_folder(Path("case"), lambda names: (names, []))
    with pytest.raises(octmesh.TooLargeError) as caught, updating as (folder, _):
        publish.require_disk(folder / "points", 2**70, "free some")
    assert str(caught.value).startswith(f"{Path('case', 'points')} needs")


def test_warnings_name_the_final_path():
    with progress.recording(progress.Silent()) as journal:
        with publish.replacing_several(Path("a.vtu")) as (temporary, _):
            temporary.touch()
            progress.warn(f"the file {temporary} is empty")
        with publish.replacing(Path("b.vtu")) as temporary:
            progress.warn(f"the file {str(temporary)!r} is empty")
    assert journal.warnings == ["the file a.vtu is empty", "the file 'b.vtu' is empty"]

"""A result of several files is the old one or the new one, whatever comes between two renames."""

import errno
import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from support import bodies
from support.exports import ragged

import octmesh
from octmesh.io.files import publish

posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs signals and fork")
BOX = bodies.box((0.3, 0.3, 0.3), (0.6, 0.6, 0.6))


def case(new):
    mesh = octmesh.new("cube", 1 + new).with_parts(2)
    mesh.fields["T"] = np.full(len(mesh), 1.0 + new)
    octmesh.export(mesh, "case", format="openfoam", decomposed=True)


def series(new):
    motion = {"name": "surface", "shift": (0.01 * (1 + new), 0, 0)}
    options = {"level": 2 + new, "tag": "surface", "domain": (0, 0, 0, 1, 1, 1)}
    octmesh.build(BOX, motion=[motion], steps=3 - new, output="a.h5", **options)


def one_mesh(new):
    octmesh.new("cube", 1 + new).save("a.h5")


def model(new):
    octmesh.export(ragged(octmesh.Brick((1, 1, 1)), balance="corner", depth=2 + new), "a.ubc")


def contents(*, hidden=False):
    files = (path for path in Path().rglob("*") if path.is_file())
    return {str(path): path.read_bytes() for path in files if hidden or not any(p[0] == "." for p in path.parts)}


def at_rename(number, fault, monkeypatch):
    """Only the renames that change what the user sees count."""
    count = itertools.count()
    replace = os.replace

    def faulty(source, target):
        is_seen = any(".part" not in str(path) and ".old" not in str(path) for path in (source, target))
        if is_seen and "kernels" not in str(target) and next(count) == number:
            fault()
        replace(source, target)

    monkeypatch.setattr(os, "replace", faulty)
    return count


def full_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.fixture(params=[case, series, one_mesh, model])
def job(request, tmp_path, monkeypatch):
    """A function that writes the new result, the old files and the new ones, and what puts the old ones back."""
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    request.param(0)
    old = contents()
    with monkeypatch.context() as patch:
        renames = at_rename(-1, None, patch)
        request.param(1)

    def restore():
        for path in Path().iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        for name, data in old.items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_bytes(data)

    count = next(renames)
    assert count >= 2 and contents() != old
    return lambda: request.param(1), old, contents(), restore, count


def test_a_full_disk_at_any_rename_leaves_the_old_result(job, monkeypatch):
    write, old, _, restore, count = job
    for number in range(count):
        restore()
        with monkeypatch.context() as patch, pytest.raises(octmesh.OctmeshError, match=r"[Nn]o space"):
            at_rename(number, full_disk, patch)
            write()
        assert contents(hidden=True) == old


@posix
def test_a_signal_at_any_rename_waits_for_the_new_result(job, monkeypatch):
    write, _, new, restore, count = job
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        for number in range(count):
            restore()
            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
                at_rename(number, lambda: signal.raise_signal(signal.SIGTERM), patch)
                write()
            assert contents(hidden=True) == new
    finally:
        signal.signal(signal.SIGTERM, earlier)


@posix
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_at_any_rename_mixes_nothing_and_the_next_run_puts_the_old_files_back(job, monkeypatch):
    write, old, new, restore, count = job
    for number in range(count):
        restore()
        if not (child := os.fork()):
            try:
                at_rename(number, lambda: os.kill(os.getpid(), signal.SIGKILL), monkeypatch)
                write()
            finally:
                os._exit(0)
        assert os.waitpid(child, 0)[1] == signal.SIGKILL
        assert contents().items() <= old.items() or contents().items() <= new.items()
        assert "a.h5" in contents() or "a.h5" not in old
        publish.require_writable_folder(Path("case" if Path("case").exists() else "."))
        assert contents() == old


def test_a_shorter_series_takes_the_older_ones_steps_with_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    series(0)
    octmesh.new("cube").save("a-2024.h5", xdmf=False)
    series(1)
    assert sorted(map(str, Path().glob("*.h5"))) == ["a-0001.h5", "a-0002.h5", "a-2024.h5", "a.h5"]
    assert not Path("a-0003.xmf").exists()
    one_mesh(0)
    assert not Path("a-series.xmf").exists()


@pytest.mark.parametrize("write", [case, series, one_mesh, lambda _: octmesh.export(octmesh.new("cube"), "a.vtu")])
def test_only_files_that_replace_older_ones_wait_for_the_disk(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    synced = {}
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.setdefault(os.fstat(descriptor).st_ino, contents()))
    write(0)
    assert not synced
    old = {name: Path(name).stat().st_ino for name in contents()}
    before = contents()
    write(1)
    inodes = {Path(name).stat().st_ino for name in contents()} - set(old.values())
    assert inodes and all(synced[inode] == before for inode in inodes)


def test_a_mesh_that_windows_holds_open_keeps_its_xdmf_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    one_mesh(0)
    old, replace = contents(), os.replace

    def refusing(source, target):
        if "a.h5" in (str(source), str(target)):
            raise PermissionError(errno.EACCES, "it is in use")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    with pytest.raises(octmesh.OctmeshError, match=r"cannot write a\.h5"):
        one_mesh(1)
    assert contents(hidden=True) == old


def test_an_empty_folder_is_filled_where_nothing_is_renamed_onto_one(tmp_path, monkeypatch):
    replace = os.replace

    def as_on_windows(source, target):
        assert not Path(target).is_dir()
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    (tmp_path / "parts").mkdir()
    octmesh.partition(octmesh.new("cube", 1), 2, tmp_path / "parts", split=True)
    assert (tmp_path / "parts" / "parts.json").exists()

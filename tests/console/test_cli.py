import json
import os
import re
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
import pytest
from support import PIPE, TERRAIN, TURBINE, binary_stl, random_triangles, saved, text_stl

import octmesh
from octmesh.base.choices import BACKENDS
from octmesh.cli import cli
from octmesh.console.summaries import mesh_summary
from octmesh.workflows import compare


def test_build_reports_what_info_finds(octmesh_command):
    built = octmesh_command.json("build", PIPE, "--level", 5, "--block", 2, 3, 4, "--periodic", "zx")
    assert built["files"] == ["pipe.h5", "pipe.xmf"]
    assert built["patches"] == {"wall": 1280, "inlet": 20, "outlet": 20}
    assert (built["cells"], built["periodic"], built["block"]) == (sum(built["cells_per_level"]), "xz", [2, 3, 4])
    assert set(built["seconds"]) == {"startup", "read", "tree", "write", "total"}
    info = octmesh_command.json("info", "pipe.h5")
    shared = (built.keys() & info.keys()) - {"seconds", "peak_memory"}
    assert shared >= {"domain", "trees", "cells", "cells_per_level", "checksum", "files", "warnings"}
    assert {key: info[key] for key in shared} == {key: built[key] for key in shared}


def test_the_summary_says_how_to_look_inside_and_quiet_says_nothing(octmesh_command):
    shown = octmesh_command("build", TURBINE, "--level", 5).out
    for title in ("by level", "finest cell", "time", "peak memory", "turbine.xmf", "only its boundary"):
        assert title in shown
    assert octmesh_command("build", TURBINE, "--level", 5, "--tag", "surface", "--quiet") == (0, "", "")


def test_a_dry_run_writes_nothing_even_for_a_mesh_that_cannot_fit(octmesh_command):
    report = octmesh_command.json("build", PIPE, "--level", 14, "--min-level", 14, "--dry-run")
    assert (report["cells"], report["files"], os.listdir()) == (8**14, [], [])  # noqa: PTH208
    assert "of memory" in report["warnings"][-1]


@pytest.mark.parametrize(
    ("data", "flags", "code", "cause"),
    [
        (None, "--level 3", 1, "no such file"),
        (b"", "--level 3", 1, "is empty"),
        (binary_stl(random_triangles(3))[:-9], "--level 3", 1, "truncated"),
        (binary_stl([np.full((3, 3), np.nan)]), "--level 3", 1, "not finite"),
        (binary_stl([np.ones((3, 3))]), "--level 3", 1, "single point"),
        (..., "--level 3 --domain 0 0 0 1 0 1", 2, "flat along y"),
        (..., "--level 3 --domain 0 0 1 1 1 0", 2, "inverted along z"),
        (..., "--level 3 --domain 0 0 0 1 1 nan", 2, "finite"),
        (..., "--level 14 --min-level 14", 1, "of memory"),
        (..., "--level 900 --min-level 900", 1, "of memory"),
        (..., "--level 12 --min-level 12 --backend hash", 1, "use the linear backend"),
        (..., "", 2, "--level or --cell-size"),
        (..., "--level 3 --cell-size 1", 2, "only one of"),
        (..., "--level 3 --min-level 4", 2, "finer than"),
        (..., "--level three", 2, "--level"),
        (..., "--level 3 --balance faces", 2, "did you mean 'face'"),
        (..., "--level 3 --periodic w", 2, "--periodic"),
        (..., "--level 3 --trees 0 1 1", 2, "--trees"),
        (..., "--level 3 --threads 0", 2, "--threads"),
        (..., "--level 3 -o nowhere/a.h5", 1, "no folder"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_gets_one_line_and_leaves_an_earlier_output(octmesh_command, data, flags, code, cause):
    octmesh_command.json("build", PIPE, "--level", 2, "-o", "a.h5")
    if data is not None:
        saved("a.stl", binary_stl(random_triangles(3)) if data is ... else data)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in octmesh_command.refusal("build", "a.stl", *flags.split(), code=code)
    assert cause in json.loads(octmesh_command("build", "a.stl", *flags.split(), "--json").out)["error"]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_input_is_never_overwritten(octmesh_command):
    saved("a.h5", binary_stl(random_triangles(3)))
    assert "also an input" in octmesh_command.refusal("build", "a.h5", "--level", 2, code=2)


def test_names_cannot_steer_the_terminal(octmesh_command):
    saved("a.stl", text_stl(random_triangles(3), "\x1b[2J[bold]é"))
    assert "\\x1b[2J[bold]é" in octmesh_command("build", "a.stl", "--level", 2).out


def test_compare_runs_every_backend(octmesh_command):
    report = octmesh_command.json("compare", PIPE, "--level", 6, "--balance", "corner")
    assert report["agree"] is True
    assert [row["backend"] for row in report["backends"]] == list(BACKENDS)
    assert {row["checksum"] for row in report["backends"]} == {octmesh.build(PIPE, level=6, balance="corner").checksum}
    assert all(row["peak_memory"] > 0 and row["seconds"]["tree"] > 0 for row in report["backends"])


@pytest.mark.parametrize("row", [{"digest": "other"}, {"status": "failed", "reason": "it broke", "digest": None}])
def test_compare_fails_if_a_backend_differs_or_breaks(octmesh_command, monkeypatch, row):
    sound = {"status": "ok", "cells": 8, "seconds": {"tree": 1.0}, "added_memory": 1, "digest": "same"}
    monkeypatch.setattr(
        compare, "_in_own_process", lambda _, job: sound | (row if job.running.backend == "hash" else {})
    )
    result = octmesh_command("compare", PIPE, "--level", 1)
    assert result.code == 1
    assert [line.endswith("same") for line in result.out.splitlines()[1:5]] == [True, False, True, True]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
def test_compare_reports_a_backend_that_will_not_fit_and_goes_on():
    command = f"ulimit -v 4000000; octmesh compare '{PIPE}' --level 8 --min-level 8 --backends graph,linear --threads 1"
    done = subprocess.run(["sh", "-c", command], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    graph, linear = done.stdout.splitlines()[1:3]
    assert "will not fit" in graph
    assert "16,777,216" in linear


def test_the_help_cuts_off_no_summary(octmesh_command):
    shown = " ".join(octmesh_command("--help").out.split())
    for name, command in cli.commands.items():
        assert f"{name} {command.help.splitlines()[0].partition('. ')[0]}" in shown


@pytest.mark.parametrize(
    ("name", "ungrouped"), [("build", ["--as-toml"]), ("compare", ["--backends", "--levels", "--plot"])]
)
def test_the_help_shows_each_flag_of_a_build_once_under_its_purpose(octmesh_command, name, ungrouped):
    sections = re.findall(r"^(\w[\w ]+):\n((?:  .*\n)+)", octmesh_command(name, "--help").out, re.MULTILINE)
    groups = {title: re.findall(r"^  (?:-\w, )?(--[\w-]+)", rows, re.MULTILINE) for title, rows in sections}
    flags = [flag.opts[-1] for flag in cli.commands[name].params if isinstance(flag, click.Option) and not flag.hidden]
    assert sorted(flag for group in groups.values() for flag in group) == sorted([*flags, "--help"])
    assert groups["Options"] == [*ungrouped, "--help"]
    assert groups["Cell sizes"][:2] == ["--level", "--cell-size"]


def test_a_repeated_list_adds_up(octmesh_command):
    flags = ["--fields", "patch", "--fields", "distance", "--weights", "cut=4", "--weights", "solid=0"]
    assert set(octmesh_command.json("build", PIPE, "--level", 3, *flags)["fields"]) == {"kind", "patch", "distance"}
    assert octmesh_command.json("info", "pipe.h5")["options"]["weights"] == {"cut": 4, "solid": 0}
    exported = octmesh_command.json("export", "pipe.h5", "-o", "a.vtu", "--fields", "kind", "--fields", "patch")
    assert {"kind", "patch", "distance"} & set(exported["fields"]) == {"kind", "patch"}


def test_a_summary_rounds_a_box_by_its_size_and_the_json_does_not(octmesh_command):
    domain = [512000.123456789, 5403000.987654321, -1e-9, 512010.123456789, 5403010.987654321, 10]
    path = saved("a.stl", text_stl(random_triangles(3) + domain[:3]))
    flags = ["build", path, "--level", 1, "--trees", 1, 1, 1, "--domain", *domain, "--dry-run"]
    assert " 512000.1235 5403000.9877 0 512010.1235 5403010.9877 10\n" in octmesh_command(*flags).out
    assert octmesh_command.json(*flags)["domain"] == domain
    assert " 0 -0.01 -0.01 to 0.09 0.08 0.01\n" in octmesh_command("inspect", PIPE).out


def test_a_wall_that_has_left_the_surface_anywhere_is_not_shown_as_100_percent(octmesh_command):
    report = octmesh_command.json("build", PIPE, "--level", 4, "--wall", "fitted", "--fluid", "outside")
    for share, text in ((0.99985, "99.9%"), (1 - 1e-15, "100%")):
        report["fitted"]["on_surface"] = share
        assert f"; {text} on the surface" in next(row for row in mesh_summary(report) if row.startswith("fitted wall"))


def test_inspect_says_how_to_mesh_terrain(octmesh_command):
    assert "--fluid above" in octmesh_command("inspect", TERRAIN).out
    assert "--fluid above" not in octmesh_command("inspect", PIPE).out


def test_help_and_version_import_nothing_heavy():
    for arguments in (["--help"], ["build", "--help"], ["--version"]):
        command = [sys.executable, "-X", "importtime", "-m", "octmesh", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert ("Examples:" if "--help" in arguments else octmesh.__version__) in done.stdout
        assert not {"numba", "numpy", "h5py"} & set(done.stderr.split())


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_long_stage_shows_progress_on_a_terminal():
    import pty

    program = (
        "import time\nfrom octmesh.console import terminal\nfrom octmesh.base import progress\n"
        "with progress.recording(terminal.Terminal(quiet=False)), progress.stage('tree'):\n"
        "    progress.advance(0.25)\n    progress.compiled(3, 7)\n    input()"
    )
    screen, child_end = pty.openpty()
    settings = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        [sys.executable, "-c", program], stdin=subprocess.PIPE, stderr=child_end, env=settings
    ) as run:
        os.close(child_end)
        shown = b""
        while b"25%" not in shown or b"compiling kernels, 3 of 7" not in shown:
            shown += os.read(screen, 4096)
        run.communicate(b"\n")
    os.close(screen)
    assert b"tree" in shown
    assert run.returncode == 0


def test_parts_without_mpi(octmesh_command):
    built = octmesh_command.json("build", PIPE, "--level", 2, "--min-level", 2, "--parts", 4)
    assert built["parts"] == {
        "cells": [16] * 4,
        "imbalance": 1,
        "cut_faces": 32,
        "cut_faces_per_part": [16] * 4,
        "ghosts": [16] * 4,
        "neighbours": [2] * 4,
        "components": [1] * 4,
    }
    mesh = octmesh.load("pipe.h5")
    assert mesh.fields["part"].tolist() == np.repeat(range(4), 16).tolist()
    mesh.fields["cost"] = np.where(mesh.fields["part"] == 0, 3, 1)
    mesh.save("pipe.h5", xdmf=False)
    report = octmesh_command.json("partition", "pipe.h5", "--parts", 2, "--weights", "cost")
    assert (report["parts"]["cells"], report["parts"]["imbalance"]) == ([16, 48], 1)
    assert report["files"] == ["pipe-2parts.h5"]
    assert "cut faces" in octmesh_command("partition", "pipe.h5", "--parts", 99, "--dry-run").out
    assert "also an input" in octmesh_command.refusal("partition", "pipe.h5", "--parts", 2, "-o", "pipe.h5", code=2)
    assert "did you mean 'cost'" in octmesh_command.refusal(
        "partition", "pipe.h5", "--parts", 2, "--weights", "cots", code=2
    )


def test_a_default_name_is_one_that_xdmf_readers_can_follow(octmesh_command, peer):
    saved("rév 2:月.stl", binary_stl(random_triangles(3)))
    report = octmesh_command.json("build", "rév 2:月.stl", "--level", 1)
    assert (report["files"], list(report["patches"])) == (["rev 2_u6708.h5", "rev 2_u6708.xmf"], ["rév 2:月"])
    assert "cannot follow" in report["warnings"][0]
    assert len(peer("meshio").read(report["files"][1]).cells[0]) == 8
    assert "cannot follow" in octmesh_command("build", "rév 2:月.stl", "--level", 1, "-o", "é.h5").err


def test_an_interrupt_during_the_first_imports_is_answered_as_any_other():
    program = (
        "import runpy, signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "sys.addaudithook(lambda event, of: event == 'import' and of[0] == 'click' and signal.raise_signal(2))\n"
        "runpy.run_module('octmesh', run_name='__main__')"
    )
    done = subprocess.run([sys.executable, "-c", program, "info", "a.h5", "--json"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "error: interrupted\n")
    assert json.loads(done.stdout) == {"error": "interrupted", "files": [], "warnings": []}


def test_transfer_serves_the_rules_linear_and_nodes(octmesh_command):
    source, target = (octmesh.new(octmesh.coarse.cube(), level) for level in (2, 3))
    corners = [
        mesh.centroids()[:, :1] + np.tile([-0.5, 0.5], 4) / 2.0 ** mesh.levels[:, None] for mesh in (source, target)
    ]
    source.fields |= {"ramp": source.centroids()[:, 0], "element": corners[0]}
    source.save("source.h5")
    target.save("target.h5")
    command = "transfer", "source.h5", "target.h5", "-o", "moved.h5", "--field-rules"
    octmesh_command.json(*command, "ramp=linear,element=nodes")
    moved = octmesh.load("moved.h5").fields
    x = target.centroids()[:, 0]
    is_inner = np.abs(x - 0.5) < 0.25
    np.testing.assert_allclose(moved["ramp"][is_inner], x[is_inner])
    np.testing.assert_allclose(moved["element"], corners[1], atol=1e-14)
    assert "needs a value at each node" in octmesh_command.refusal(*command, "ramp=nodes", code=2)

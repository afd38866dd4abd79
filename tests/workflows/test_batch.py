import csv
import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import PIPE, binary_stl, random_triangles, saved
from support.workers import Local, posix, until

import octmesh
from octmesh.cli import cli
from octmesh.console.sweeps import parsed_sweeps
from octmesh.io.files.xdmf_limits import readers_can_follow
from octmesh.parallel.processes import Worker
from octmesh.spec.spec import SWEEPABLE
from octmesh.workflows.batching import pool, records, runner
from octmesh.workflows.batching.naming import names_for


@pytest.fixture
def command(octmesh_command, monkeypatch):
    monkeypatch.setattr(pool, "Worker", Local)
    for seed, name in enumerate(("a.stl", "b.stl")):
        surface(name, seed)
    return octmesh_command


def surface(name, seed=0):
    Path(name).parent.mkdir(exist_ok=True)
    return saved(name, binary_stl(random_triangles(20, seed)))


def statuses(command, *arguments):
    return [build["status"] for build in json.loads(command("batch", *arguments, "--json").out)["builds"]]


def test_a_sweep_gives_the_meshes_of_single_builds_on_two_processes(octmesh_command, monkeypatch):
    started = []
    monkeypatch.setattr(pool, "Worker", lambda: started.append(Worker()) or started[-1])
    monkeypatch.setattr(runner, "thread_count", lambda: 4)
    sweeps = "--sweep", "level=3,4", "--sweep", "trees=1 1 1,2 2 2"
    result = octmesh_command("batch", saved("bad.stl", b"junk"), PIPE, *sweeps, "--jobs", 2, "-o", "x/y", "--json")
    report = json.loads(result.out)
    assert (result.code, [build["status"] for build in report["builds"]]) == (1, ["failed"] * 4 + ["built"] * 4)
    assert result.err.splitlines()[-1].startswith("error: 4 of 8 builds failed")
    assert report["builds"][-1]["files"] == [f"x/y/pipe_level-4_trees-2x2x2.{suffix}" for suffix in ("h5", "xmf")]
    for build in report["builds"][4:]:
        assert octmesh.load(build["files"][0]).checksum == octmesh.build(PIPE, **build["sweep"]).checksum
        assert build["threads"] >= 2
    assert sorted(report["files"]) == sorted(map(str, Path("x/y").glob("[!.]*")))
    assert [worker.is_alive for worker in started] == [False, False]


def test_each_error_is_printed_once(octmesh_command):
    result = octmesh_command("batch", saved("bad.stl", b"junk"), saved("worse.stl", b"rubbish"), "--sweep", "level=3,4")
    for name in ("bad", "worse"):
        assert (result.out + result.err).count(f"{name}.stl is truncated") == 1
        assert f"{name}_level-3 and 1 more: " in result.out + result.err


def test_batch_takes_every_flag_of_build_and_can_sweep_it():
    build, batch = ({flag.name for flag in cli.commands[name].params} for name in ("build", "batch"))
    assert set(SWEEPABLE) < build - {"as_toml", "overwrite"} < batch


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("cell-size=0.5, 1e-2", [0.5, 0.01]),
        ("--balance=face,default", ["face", None]),
        ("xdmf=true,no", [True, False]),
        ("block=1 1 1,2 3 4", [[1, 1, 1], [2, 3, 4]]),
        ("domain=-1,0,0,1,1,1;0 0 0 2 2 2", [[-1, 0, 0, 1, 1, 1], [0, 0, 0, 2, 2, 2]]),
        ("seed=0 0 0,1 1 1 2 2 2", [[[0, 0, 0]], [[1, 1, 1], [2, 2, 2]]]),
        ("refine=;box low=0,0,0 high=1,1,1", [None, "box low=0,0,0 high=1,1,1"]),
    ],
)
def test_swept_values_are_written_as_after_their_flags(text, values):
    assert list(parsed_sweeps([text], cli.commands["batch"]).values()) == [values]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "give --level"),
        ("--sweep level", "as in level=8,9,10"),
        ("--sweep levle=1", "did you mean 'level'"),
        ("--sweep level=1,x", "'x' is not a valid integer"),
        ("--sweep level=1,-1", "not -1"),
        ("--sweep level=1 --sweep level=2", "swept twice"),
        ("--sweep level=1 --level 2", "both given and swept"),
        ("--level 1 --sweep balance=face,cornre", "did you mean 'corner'"),
        ("--level 1 --sweep trees=1,1,1", '"trees=1 1 1,2 2 2"'),
        ("--level 1 --sweep output=a,b", "unknown option to sweep"),
        ("--level 1 --jobs 0", "--jobs must be"),
        ("--level 1 --csv --json", "only one of"),
        ("--level 1 -o a.h5", "give --output a folder"),
    ],
)
def test_a_mistake_is_refused_before_any_work(command, arguments, cause):
    result = command("batch", "a.stl", "b.stl", "-o", "out", *arguments.split())
    assert (result.code, cause in result.err, len(result.err.splitlines())) == (2, True, 1), result.err
    assert sorted(map(str, Path().iterdir())) == ["a.stl", "b.stl"]


def test_a_launcher_is_refused(command, monkeypatch):
    monkeypatch.setenv("PMI_RANK", "0")
    monkeypatch.setenv("PMI_SIZE", "2")
    with pytest.raises(octmesh.UsageError, match=r"batch .* without an MPI launcher"):
        octmesh.batch("a.stl", level=1)


def test_inputs_that_are_no_use_fail_alone(command):
    Path("case.toml").write_text('surface = "a.stl"\nlevle = 3')
    inputs = "absent.stl", "case.toml", "-", ".", "a.stl"
    assert statuses(command, *inputs, "--level", 2) == ["failed"] * 4 + ["built"]
    assert "it is a file" in command.refusal("batch", "a.stl", "--level", 2, "-o", "b.stl")


def test_names_are_predictable():
    assert names_for(["x/hull.stl.gz"], [{"cell_size": 0.5, "caps": True, "fields": "kind,patch", "tag": None}]) == [
        "hull_cell_size-0.5_caps-true_fields-kind-patch_tag-default"
    ]
    inputs = ["c/old/hull.stl", "c/new/hull.stl", "c/new/hull.toml", "c/keel.stl"]
    assert names_for(inputs, [{}]) == ["old_hull", "new_hull_stl", "new_hull_toml", "keel"]


def test_names_never_collide_and_do_not_depend_on_the_order():
    inputs = [
        "a.stl",
        "A.stl",
        "á.stl",
        "x/a.stl",
        "x_a.stl",
        "a:.stl",
        "a_.stl",
        "月" * 80,
        "月" * 81,
        ".stl",
        " .stl",
    ]
    variants = [{"refine": text} for text in ("patch name=a/b", "patch name=a:b", "patch name=A/b", "../..")]
    names = names_for(inputs, variants)
    assert len({name.lower() for name in names}) == len(inputs) * len(variants)
    assert all(readers_can_follow(name) and "/" not in name and name[0] != "." and len(name) < 200 for name in names)
    assert names_for(inputs[::-1], variants[::-1]) == names[::-1]


def test_repeats_are_built_once(command):
    assert statuses(command, "a.stl", "./a.stl", Path("a.stl").absolute(), "--sweep", "level=2,2") == ["built"]


def test_no_build_writes_over_the_input_of_another(command):
    shutil.copy("b.stl", "a.xmf")
    Path("case.toml").write_text('surface = "a.xmf"')
    assert statuses(command, "a.stl", "case.toml", "--level", 2) == ["failed", "built"]
    assert Path("a.xmf").read_bytes() == Path("b.stl").read_bytes()


def rewritten(path, change):
    """With the times that it had."""
    before = Path(path).stat()
    saved(path, change(Path(path).read_bytes()))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


CHANGES = {
    "surface": lambda: rewritten("c.stl", lambda _: binary_stl(random_triangles(20, 9))),
    "points": lambda: rewritten("points.csv", lambda text: text.replace(b"0.5", b"0.6")),
    "case": lambda: rewritten("case.toml", lambda text: text.replace(b"scale = 1", b"scale = 2")),
    "deleted mesh": lambda: Path("out/case.h5").unlink(),
    "deleted xdmf": lambda: Path("out/case.xmf").unlink(),
    "truncated": lambda: rewritten("out/case.h5", lambda data: data[:-1]),
    "one byte": lambda: rewritten("out/case.h5", lambda data: data[:-1] + bytes([data[-1] ^ 1])),
    "replaced": lambda: shutil.copy("out/a.h5", "out/case.h5"),
    "cut record": lambda: rewritten("out/.octmesh-batch/case.json", lambda text: text[:50]),
    "edited record": lambda: rewritten("out/.octmesh-batch/case.json", lambda text: text.replace(b'"cells"', b'"x"')),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_rerun_builds_what_has_changed_and_nothing_else(command, change):
    surface("c.stl")
    Path("points.csv").write_text("0.5,0.5,0.5\n")
    Path("case.toml").write_text('surface = {file = "c.stl", scale = 1}\nrefine = "points file=points.csv level=4"')
    arguments = "a.stl", "case.toml", "--level", 3, "-o", "out"
    assert statuses(command, *arguments) == ["built", "built"]
    CHANGES[change]()
    assert statuses(command, *arguments, "--dry-run") == ["up_to_date", "would_build"]
    assert statuses(command, *arguments) == ["up_to_date", "built"]
    assert statuses(command, *arguments) == ["up_to_date", "up_to_date"]
    assert octmesh.load("out/case.h5").checksum == octmesh.build("case.toml", level=3).checksum


@pytest.mark.parametrize("lost", ["case-0002.h5", "case-0001.xmf", "case-series.xmf"])
def test_a_series_that_has_lost_a_file_is_built_again(command, lost):
    Path("case.toml").write_text('surface = "a.stl"\nlevel = 2\nsteps = 2\nmotion = [{name = "a", turn = 1}]')
    (built,) = command.json("batch", "case.toml", "-o", "out")["builds"]
    Path("out").rename("moved")
    (kept,) = command.json("batch", "case.toml", "-o", "moved")["builds"]
    assert kept["status"] == "up_to_date"
    assert kept["files"] == [name.replace("out", "moved") for name in built["files"]]
    assert kept["series"]["files"][-1] == "moved/case-0002.h5"
    Path("moved", lost).unlink()
    assert statuses(command, "case.toml", "-o", "moved") == ["built"]
    assert Path("moved", lost).exists()


def test_options_and_version_count_but_times_and_places_do_not(command, monkeypatch):
    (built,) = command.json("batch", "a.stl", "--level", 2, "-o", "out")["builds"]
    Path("out").rename("moved")
    arguments = surface("copy/a.stl"), "--level", 2, "-o", "moved"
    (kept,) = command.json("batch", *arguments, "--balance", "face", "--threads", 3)["builds"]
    assert kept == built | {"status": "up_to_date", "input": "copy/a.stl", "files": ["moved/a.h5", "moved/a.xmf"]}
    for more in (["--force"], ["--no-xdmf"], [], ["--balance", "edge"], []):
        assert statuses(command, *arguments, *more) == ["built"]
    monkeypatch.setattr(records, "VERSION", "99")
    assert statuses(command, *arguments) == ["built"]


def test_an_input_that_changes_during_its_build_is_not_taken_as_built(command, monkeypatch):
    with monkeypatch.context() as patch:
        build = runner._build
        patch.setattr(runner, "_build", lambda job: saved("a.stl", binary_stl(random_triangles(5))) and build(job))
        assert "an input changed" in command("batch", "a.stl", "--level", 3).err
    surface("a.stl")
    assert statuses(command, "a.stl", "--level", 3) == ["built"]


def test_a_dry_run_counts_and_writes_nothing(command):
    arguments = "batch", "a.stl", "--sweep", "level=2,5", "-o", "out", "--dry-run"
    counts = [build["cells"] for build in command.json(*arguments)["builds"]]
    assert counts == [len(octmesh.build("a.stl", level=level)) for level in (2, 5)]
    assert command(*arguments).out.splitlines()[-1].startswith("2 would build")
    assert not Path("out").exists()


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_mesh_that_can_never_fit_is_refused_by_itself(command, jobs):
    result = command("batch", "a.stl", "--level", 14, "--sweep", "min_level=14,1", "--jobs", jobs)
    _, large, small, total = result.out.splitlines()
    assert (result.code, "too large" in large, "built" in small) == (1, True, True)
    assert "4,398,046,511,104 cells" in result.err
    assert total.startswith("1 too large, 1 built")


def test_each_build_asks_for_its_estimate_and_gets_cores_to_match(command, monkeypatch):
    needs, call = {}, pool.Pool.call

    def noting(self, need, function, job):
        needs[job.spec.sizing.min_level] = need
        return call(self, need, function, job) | {"peak_memory": 0}

    estimates = {n: octmesh.build("a.stl", level=6, min_level=n, output=".", dry_run=True) for n in (1, 6)}
    monkeypatch.setattr(pool.Pool, "call", noting)
    monkeypatch.setattr(runner, "thread_count", lambda: 4)
    monkeypatch.setattr(runner, "available_memory", lambda: estimates[6].estimated_memory)
    builds = octmesh.batch("a.stl", level=6, sweep={"min_level": [1, 6]})
    assert needs == {level: size.estimated_memory for level, size in estimates.items()}
    assert [build["threads"] for build in builds] == [3, 4]


def test_csv_keeps_text_as_text(command):
    names = ['=1+1,"x".stl', "@a\nb\x1b[2J.stl"]
    sweeps = "--sweep", "domain=-1 -1 -1 1 1 1", "--sweep", "level=2"
    result = command("batch", *map(surface, names), "absent.stl", *sweeps, "--csv", "--quiet")
    first, second, third = csv.DictReader(result.out.splitlines())
    assert (first["input"], second["input"]) == ("'" + names[0], r"'@a\nb\x1b[2J.stl")
    assert (first["domain"], first["level"], first["name"][:2]) == ("'-1 -1 -1 1 1 1", "2", "'=")
    assert int(first["cells"]) == len(octmesh.load(first["file"][1:]))
    assert (result.code, third["status"], "no such file" in third["reason"]) == (1, "failed", True)


def test_in_python(command):
    with pytest.warns(octmesh.OctmeshWarning, match="a_level-2 and 1 more: .*outside"):
        builds = octmesh.batch(Path().glob("a.*"), sweep={"level": np.arange(2, 4)}, domain=np.repeat([0, 0.5], 3))
    assert [(build["sweep"], build["status"]) for build in builds] == [({"level": n}, "built") for n in (2, 3)]
    for wrong in ({"refine": print}, {"sweep": {"tag": "surface"}}, {"sweep": ["level"]}, {"comm": 1}, {"output": 3}):
        with pytest.raises(octmesh.UsageError):
            octmesh.batch("a.stl", level=2, **wrong)


@posix
def test_a_killed_worker_does_not_stop_the_rest(command, monkeypatch):
    def doomed_then_sound():
        monkeypatch.setattr(pool, "Worker", Local)
        os.kill((worker := Worker()).pid, signal.SIGKILL)
        return worker

    monkeypatch.setattr(pool, "Worker", doomed_then_sound)
    result = command("batch", "a.stl", "b.stl", "--level", 2, "--jobs", 1)
    assert (result.code, "a: the system killed it" in result.err) == (1, True)
    assert statuses(command, "a.stl", "b.stl", "--level", 2) == ["built", "up_to_date"]


# Every Python process imports this as it starts. It holds a worker up with its second mesh written but not published.
STALLING = """
import pathlib, sys, time
def stall(event, given):
    while event == "open" and str(given[0]).endswith("min_level-2.xmf") and ".part" in str(given[0]):
        pathlib.Path("stalled").touch()
        time.sleep(0.05)
sys.addaudithook(stall)
"""


@posix
@pytest.mark.parametrize("end", ["ctrl-c", "kill"])
def test_an_interrupted_batch_leaves_whole_files_and_goes_on_later(command, end):
    arguments = "a.stl", "--level", "3", "--sweep", "min_level=1,2", "--jobs", "1", "-o", "out"
    saved("sitecustomize.py", STALLING.encode())
    with subprocess.Popen(
        ["octmesh", "batch", *arguments],
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": str(Path.cwd())},
        start_new_session=True,
        # A shell that starts the tests in the background has them ignore Ctrl-C, and so would the batch.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        until(lambda: Path("stalled").exists() or run.poll() is not None)
        (worker,) = psutil.Process(run.pid).children()
        assert list(Path("out").rglob("*.part"))
        os.killpg(run.pid, signal.SIGINT) if end == "ctrl-c" else run.kill()
        said = run.stderr.read().decode()
    until(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    assert end == "kill" or (run.returncode, said.splitlines()[-1]) == (130, "error: interrupted")
    assert not list(Path("out").rglob("*.part"))
    assert not any(map(octmesh.check, Path("out").glob("*.h5")))
    assert statuses(command, *arguments, "--dry-run") == ["up_to_date", "would_build"]

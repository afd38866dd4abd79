"""Every command and code sample in the manual runs, page by page, in a copy of the samples."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import PIPE, ROOT, missing

import octmesh

PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_line(line, request):
    """Gives the exit code and the errors."""
    match shlex.split(line, comments=True):
        case ["octmesh", *words]:
            result = request.getfixturevalue("octmesh_command")(*words)
            return result.code, result.err
        case ["mpiexec", "-n", ranks, *words]:
            done = request.getfixturevalue("mpiexec")(ranks, *words)
        case ["sbatch", *words]:
            request.getfixturevalue("mpiexec")
            words = words[words.index("examples/slurm.sbatch") + 1 :]
            task = {"SLURM_ARRAY_TASK_ID": found[1]} if (found := re.search(r"--array=(\d+)", line)) else {}
            given = [path for word in words for path in sorted(Path().glob(word)) or [word]]
            done = request.getfixturevalue("sbatch")(*given, **task)
        case ["cp", "-r", source, target]:
            shutil.copytree(source, target)
            return 0, ""
        case ["checkMesh" | "simpleFoam" | "decomposePar" as program, *words]:
            log = request.getfixturevalue("foam")(program, ".", *words)
            return program == "checkMesh" and "Mesh OK" not in log, log
        case ["python", "scripts/benchmarks/benchmark.py", *words]:
            request.getfixturevalue("p4est")
            done = subprocess.run(
                [sys.executable, ROOT / "scripts/benchmarks/benchmark.py", *words], capture_output=True
            )
        case ["python3", "scripts/run.py", task]:  # CI starts with these, and one would run the tests again.
            return f"python3 scripts/run.py {task}" not in (ROOT / ".ci" / "run").read_text(), "CI does not run it"
        case ["python3", "-m", "venv", folder, "&&", ".", script]:  # The tests have theirs already.
            return script != f"{folder}/bin/activate", "that is another environment"
        case ["pip", "install", target]:  # The package's own tests install it.
            extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
            return len(set(re.findall(r"\w+", target)) - extras.keys()), "there is no such extra"
        case _:
            return 1, "this test cannot run such a command"
    return done.returncode, done.stderr


@every_page
def test_the_samples_on_a_page_run(page, octmesh_command, request):
    assert set(re.findall(r"^```(\w+)", page.read_text(), re.MULTILINE)) <= {"sh", "python", "toml", "c"}
    shutil.copytree(ROOT / "geometries", "geometries")
    shutil.copytree(ROOT / "examples", "examples")
    Path("case.toml").write_text("".join(blocks(page, "toml")))
    names = {}
    for language, sample in re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(compile(sample, str(page), "exec"), names)
            continue
        for line in sample.replace("\\\n", "").splitlines():
            code, errors = run_line(line, request)
            assert code == 0, (line, errors)


@every_page
def test_the_links_on_a_page_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], path


def test_the_c_sample_places_the_cells_of_a_file(tmp_path):
    if not shutil.which("cc"):
        missing("there is no C compiler")
    mesh = octmesh.build(PIPE, level=23, domain=(-0.75, -0.25, -0.25, 0.25, 0.25, 0.25))
    i, (sample,) = int(mesh.levels.argmax()), blocks(ROOT / "docs" / "file-format.md", "c")
    with h5py.File(mesh.save(tmp_path / "a.h5", xdmf=False)[0]) as file:
        t = np.searchsorted(file["forest/tree_offsets"], i, "right") - 1
        arrays = {
            "double domain": file["coarse"].attrs["domain"],
            "long trees": file["coarse"].attrs["trees"],
            "int tree_positions": file["coarse/tree_positions"][()],
            "short levels": file["forest/levels"][: i + 1],
            "unsigned long long keys": file["forest/keys"][: i + 1],
        }
    lists = "".join(f"{name}[] = {{{', '.join(map(repr, own.ravel().tolist()))}}};\n" for name, own in arrays.items())
    (tmp_path / "a.c").write_text(
        f"#include <stdio.h>\n{lists}int main(void) {{ double size[3], corner[3]; int W = 2, t = {t}, i = {i};\n"
        + sample
        + 'for (int a = 0; a < 3; a++) printf("%.17g %.17g ", corner[a], corner[a] + size[a]); }'
    )
    subprocess.run(["cc", tmp_path / "a.c", "-o", tmp_path / "a"], check=True)
    found = np.array(subprocess.check_output(tmp_path / "a").split(), float).reshape(3, 2).T
    np.testing.assert_allclose(found, mesh.vertices([i])[0, [0, 7]], rtol=0, atol=1e-15)

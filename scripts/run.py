"""Run a task from a fresh clone with nothing but Python: `python3 scripts/run.py sample | test | lint | lowest`.

Every task works in a virtual environment, which is made and filled when needed. That is `.venv`, except for `lowest`,
which runs a quick part of the tests on the lowest versions that `pyproject.toml` allows. Further arguments go to
`octmesh build` or to pytest.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Task(NamedTuple):
    extras: str
    commands: list[list[str]]
    at_lowest_versions: bool = False


# Between them they use every dependency, and compile few kernels.
QUICK_TESTS = [
    "tests/test_dependencies.py",
    "tests/base/test_jit.py",
    "tests/io/inputs",
    "--deselect=tests/base/test_jit.py::test_an_unknown_numba_builds_the_same_mesh_with_plain_njit",
]
IN_PARALLEL = ["--numprocesses", "auto", "--maxprocesses", "4", "--dist", "worksteal"]
TASKS = {
    "sample": Task("", [["octmesh", "build", str(Path("geometries", "turbine.stl")), "--level", "9"]]),
    "test": Task("[test,mpich]", [["octmesh", "compile"], ["pytest", "--listed-kernels", *IN_PARALLEL]]),
    "lint": Task("[lint]", [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]]),
    "lowest": Task("[mpich]", [["pytest", *QUICK_TESTS]], at_lowest_versions=True),
}


def lowest_versions() -> list[str]:
    """Each requirement of the package and of its MPI, pinned to its lower bound."""
    import tomllib  # An older Python has none, and must get as far as being told so.

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["mpich"]
    if unbounded := [requirement for requirement in requirements if ">=" not in requirement]:
        sys.exit(f"give {unbounded[0]} a lower bound in pyproject.toml")
    return [requirement.partition(",<")[0].replace(">=", "==") for requirement in requirements]


def run(programs: Path, program: str, *arguments: str) -> None:
    path = os.pathsep.join([str(programs), os.environ.get("PATH", os.defpath)])
    code = subprocess.call([str(programs / program), *arguments], cwd=ROOT, env={**os.environ, "PATH": path})
    if code:
        sys.exit(code)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 (this runs before anything has checked)
        sys.exit(f"octmesh needs Python 3.11 or later, and this is {sys.version.split()[0]}")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(f"usage: python3 scripts/run.py {' | '.join(TASKS)}")
    task = TASKS[sys.argv[1]]
    environment = ROOT / ".venv"
    packages = ["--editable", f".{task.extras}"]
    if task.at_lowest_versions:
        environment = ROOT / ".venv-lowest"
        packages += ["hypothesis", "pytest", "trimesh", *lowest_versions()]
        # So that its kernels go when the environment does.
        os.environ["NUMBA_CACHE_DIR"] = str(environment / "kernels")
        os.environ.pop("CI", None)  # Large peers such as VTK are left out, so their tests may skip.
    programs = environment / ("Scripts" if os.name == "nt" else "bin")
    if not any(programs.glob("pip*")):
        venv.create(environment, with_pip=True, symlinks=os.name != "nt")
    print(f"installing octmesh{task.extras} into {environment}", flush=True)
    run(programs, "python", "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *packages)
    *preparations, last = task.commands
    for command in preparations:
        run(programs, *command)
    run(programs, *last, *sys.argv[2:])


if __name__ == "__main__":
    main()

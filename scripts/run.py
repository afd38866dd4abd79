"""Run a task from a fresh clone with nothing but Python: `python3 scripts/run.py sample | test | lint`.

Every task works in the virtual environment `.venv`, which is made and filled when needed. Further arguments go to
`octmesh build` or to pytest.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")

# For each task: the extras to install, and the commands to run.
TASKS = {
    "sample": ("", [["octmesh", "build", str(Path("geometries", "turbine.stl")), "--level", "9"]]),
    "test": ("[test,mpich]", [["pytest", "--numprocesses", "auto", "--maxprocesses", "4", "--dist", "worksteal"]]),
    "lint": ("[lint]", [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]]),
}


def run(program: str, *arguments: str) -> None:
    path = os.pathsep.join([str(PROGRAMS), os.environ.get("PATH", os.defpath)])
    code = subprocess.call([str(PROGRAMS / program), *arguments], cwd=ROOT, env={**os.environ, "PATH": path})
    if code:
        sys.exit(code)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 (this runs before anything has checked)
        sys.exit(f"octmesh needs Python 3.11 or later, and this is {sys.version.split()[0]}")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(f"usage: python3 scripts/run.py {' | '.join(TASKS)}")
    extras, commands = TASKS[sys.argv[1]]
    if not any(PROGRAMS.glob("pip*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    print(f"installing octmesh{extras} into {ENVIRONMENT}", flush=True)
    run("python", "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", f".{extras}")
    for command in commands:
        run(*command, *sys.argv[2:])


if __name__ == "__main__":
    main()

import importlib
import os
import sys
from pathlib import Path

import hypothesis
import pytest
from p4est_peer import MissingPeerError, P4est
from support import Command

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("OCTMESH_EXAMPLES", "60")),
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")
# Programs that were installed beside this Python come first, whether or not its environment is active.
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])


def missing(reason):
    """A real peer that is absent fails the run in CI, and skips the test elsewhere."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def peer():
    def imported(name):
        try:
            return importlib.import_module(name)
        except ImportError as error:
            missing(f"{name} cannot be imported: {error}")

    return imported


@pytest.fixture(scope="session")
def p4est(tmp_path_factory):
    try:
        return P4est(tmp_path_factory.mktemp("p4est"))
    except MissingPeerError as error:
        missing(str(error))


@pytest.fixture
def octmesh_command(tmp_path, monkeypatch, capsys):
    """Runs the command line within this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return Command(monkeypatch, capsys)

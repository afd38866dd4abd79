"""Each example runs as a user would run it, in an empty folder, and gives the results that its README states."""

import re
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT

import octmesh

EXAMPLES = ROOT / "examples"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # BLAS threads only spin on such small products.


def output_of(done):
    assert done.returncode == 0, done.stdout + done.stderr
    assert "warning" not in done.stderr.lower()
    return done.stdout


def run(script):
    return output_of(subprocess.run([sys.executable, EXAMPLES / script], capture_output=True, text=True))


def test_poisson_converges_at_second_order_and_is_the_same_on_three_ranks(mpiexec):
    def result(output):
        return np.array(re.findall(r"(\d+) cells, L2 error (\S+)", output), float).T, octmesh.load("poisson.h5")

    (cells, errors), alone = result(run("poisson.py"))
    table, shared = result(output_of(mpiexec(3, sys.executable, EXAMPLES / "poisson.py")))
    assert (cells[-2:] / cells[-3:-1]).tolist() == [8, 8]
    np.testing.assert_allclose(np.log2(errors[-3:-1] / errors[-2:]), 2, atol=0.1)
    assert errors[-1] < 5e-4
    assert len(alone.nodes().face_hanging.cells) > 1000
    assert alone.levels[alone.locate([(0.6, 0.45, 0.3)]).cells] == alone.levels.max()

    np.testing.assert_allclose(table, (cells, errors), rtol=2e-6)
    assert (shared.checksum, shared.fields["part"].max()) == (alone.checksum, 2)
    np.testing.assert_allclose(shared.fields["u"], alone.fields["u"], atol=1e-9)


def test_the_flow_in_the_vessel_is_poiseuilles_only_with_the_links_fractions():
    halfway, interpolated = map(float, re.findall(r"error is (\S+)%", run("vessel.py")))
    assert interpolated < 2 < 5 < halfway
    mesh = octmesh.load("vessel.h5")
    assert mesh.surface.patch_names == ("inlet", "outlet", "wall")
    assert mesh.volumes().sum() == pytest.approx(np.pi * 0.004**2 * 0.026, rel=0.01)
    assert mesh.fields["velocity"].mean(axis=0)[0] > 0

"""One command from a surface to a solver's case."""

import json
import re
import sys
from pathlib import Path

import pytest
from support import bodies

import octmesh
from octmesh.io.inputs import stl

CASE = """
surface = "block.stl"
domain = [0, 0, 0, 1, 1, 1]
level = 4
tag = "surface"
keep = "centres"
format = "OpenFOAM"
export = "case"
patch_types = "z_min=wall"
patch-names = { x_min = "Inlet", "y_m*" = "sides", Block-A = "fluid" }
"""


@pytest.fixture(autouse=True)
def block(tmp_path):
    (tmp_path / "in").mkdir()
    stl.write(tmp_path / "in/block.stl", [("Block-A", bodies.box((0.1, 0.3, 0.3), (0.4, 0.6, 0.6)))], as_text=True)
    (tmp_path / "in/job.toml").write_text(CASE)


def test_a_case_file_gives_a_case(octmesh_command, foam):
    report = octmesh_command.json("build", "in/job.toml")
    assert report["export"]["patch_faces"].keys() == {"Inlet", "x_max", "sides", "z_min", "z_max", "fluid"}
    assert re.search(r"z_min\s*\{\s*type\s+wall", Path("in/case/constant/polyMesh/boundary").read_text())
    assert "Mesh OK." in foam("checkMesh", Path("in/case"))


def test_flags_and_python_give_the_file_that_export_does(octmesh_command):
    assert "out.vtu" in octmesh_command("build", "in/block.stl", "--level", 3, "--format", "vtu", "-o", "out.h5").out
    octmesh.build("in/block.stl", level=3, export="direct.vtu")
    octmesh.export("out.h5", "later.vtu")
    assert Path("out.vtu").read_bytes() == Path("direct.vtu").read_bytes() == Path("later.vtu").read_bytes()


@pytest.mark.parametrize(
    ("flags", "shown"),
    [(["--format", "ubc"], "block.ubc, block-kind.mod"), (["--format", "openfoam", "--export", "case"], "case")],
)
def test_the_summary_names_what_was_exported(octmesh_command, flags, shown):
    summary = octmesh_command("build", "in/block.stl", "--level", 2, "--fields", "kind", *flags).out
    assert re.search(r"^exported +(.*)", summary, re.MULTILINE)[1] == shown


def test_repeated_patch_flags_add_up(octmesh_command):
    flags = ["--patch-names", "x_min=inlet", "--patch-names", "x_max=outlet y_min=left"]
    flags += ["--patch-types", "z_min=wall", "--patch-types", "z_max=symmetry"]
    flags += ["--patch-groups", "inlet=ends", "--patch-groups", "inlet=sources"]
    octmesh_command.json("build", "in/block.stl", "--level", 2, "--format", "openfoam", "--export", "built", *flags)
    octmesh_command.json("export", "block.h5", "--format", "openfoam", "-o", "exported", *flags)
    for case in ("built", "exported"):
        boundary = Path(case, "constant/polyMesh/boundary").read_text()
        types = dict(re.findall(r"(\w+)\s*\{\s*type\s+(\w+)", boundary))
        assert types.keys() >= {"inlet", "outlet", "left"}
        assert (types["z_min"], types["z_max"]) == ("wall", "symmetry")
        assert "ends sources" in boundary


def test_a_slip_is_refused_before_the_build(octmesh_command):
    flags = "--level", 3, "--export", "out.vtu", "--decomposed"
    assert "does not go with the format vtu" in octmesh_command.refusal("build", "in/block.stl", *flags, code=2)
    assert not Path("block.h5").exists()
    assert "is for an export" in octmesh_command.refusal("build", "in/block.stl", "--level", 3, "--decomposed", code=2)


def test_a_batch_exports_beside_each_mesh(octmesh_command):
    octmesh_command.json("batch", "in/job.toml", "--sweep", "level=3,4", "--jobs", 1, "-o", "meshes")
    assert len(list(Path("meshes").glob("*-openfoam/constant/polyMesh/boundary"))) == 2


def test_a_batch_exports_again_what_has_gone(octmesh_command):
    command = "batch", "in/block.stl", "--level", 3, "--format", "vtu", "--export", "grids", "--jobs", 1
    octmesh_command.json(*command)
    Path("grids/block.vtu").unlink()
    octmesh_command.json(*command)
    assert Path("grids/block.vtu").exists()


def test_ranks_match_the_sides_of_a_section_as_one_does(mpiexec, octmesh_command, tmp_path):
    flags = ["in/block.stl", "--plane", "y=0.5", "--level", "5", "--domain", *"000111", "--periodic", "x"]
    flags += ["--match-periodic", "--fields", "volume_fraction", "--zone", "in/block.stl", "--export", "flat.vtu"]
    alone = octmesh_command.json("build", *flags)
    done = mpiexec(2, sys.executable, "-m", "octmesh", "build", *flags, "--json", cwd=tmp_path)
    shared = json.loads(done.stdout)
    assert (shared["checksum"], shared["zones"]) == (alone["checksum"], alone["zones"])
    assert shared["solid_volume"] == pytest.approx(0.09)


@pytest.mark.parametrize("plane", [None, "y=0.5"])
def test_matching_sides_are_exported_as_plain_cyclic(octmesh_command, foam, plane):
    options = {"domain": (0, 0, 0, 1, 1, 1), "level": 5, "tag": "surface", "keep": "centres", "plane": plane}
    octmesh.build("in/block.stl", periodic="x", match_periodic=True, format="openfoam", export="case", **options)
    assert re.search(r"x_min\s*\{\s*type\s+cyclic;", Path("case/constant/polyMesh/boundary").read_text())
    assert "Mesh OK." in foam("checkMesh", Path("case"))

"""Only what octmesh wrote is replaced."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import PIPE, bodies, saved, text_stl
from support.exports import foam_field, foam_file, laminar_flow, read_with

import octmesh

BUILD = ("build", PIPE, "--level", 3)
FITTED = ("build", "box.stl", "--level", 3, "--domain", 0, 0, 0, 1, 1, 1, "--wall", "fitted")


@pytest.fixture
def command(octmesh_command):
    saved("box.stl", text_stl(bodies.box((0.3,) * 3, (0.7,) * 3)))
    flow(1).save("flow.h5")
    return octmesh_command


def flow(level):
    mesh = octmesh.new("cube", level).with_parts(2)
    mesh.fields["U"] = mesh.centroids() - 0.5
    return mesh


def export(level=1, **options):
    return octmesh.export(flow(level), "case", format="openfoam", **options)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("pipe.h5", BUILD),
        ("pipe.xmf", BUILD),
        ("a.hdf5", (*BUILD, "-o", "a.hdf5")),
        ("box-view.vtu", FITTED),
        ("flow.vtu", ("export", "flow.h5", "--format", "vtu")),
        ("a.vtkhdf", ("export", "flow.h5", "-o", "a.vtkhdf")),
        ("a.cgns", ("export", "flow.h5", "-o", "a.cgns")),
        ("a.p8est", ("export", "flow.h5", "-o", "a.p8est")),
        ("a.ubc", ("export", "flow.h5", "-o", "a.ubc")),
        ("a-U.mod", ("export", "flow.h5", "-o", "a.ubc")),
        ("a.png", ("plot", "flow.h5", "-o", "a.png")),
        ("a.svg", ("plot", "flow.h5", "-o", "a.svg")),
        ("a.vtk", ("inspect", "box.stl", "--edges", "a.vtk")),
        ("a.msh", ("renumber", "box.stl", "-o", "a.msh")),
        ("a.inp", ("renumber", "box.stl", "-o", "a.inp")),
        ("a.xdmf", ("renumber", "box.stl", "-o", "a.xdmf")),
    ],
)
def test_a_command_replaces_its_own_file_and_an_empty_one_but_no_other(command, name, arguments):
    assert command(*arguments).code == command(*arguments).code == 0
    assert Path(name).exists()
    saved(name, b"the user's own, made from a mesh by octmesh")
    before = contents()
    result = command(*arguments)
    assert result.code == 1 and f"{name} is in the way" in result.err
    assert contents() == before
    Path(name).unlink() if name.endswith(".mod") else saved(name, b"")
    assert command(*arguments).code == 0


@pytest.mark.parametrize("added", ["field", "table", "group"])
def test_no_build_replaces_a_mesh_that_holds_the_users_data(command, added):
    assert command("batch", PIPE, "--level", 3, "--fields", "kind,faces").code == 0
    mesh = octmesh.load("pipe.h5")
    if added == "field":
        mesh.fields["T"] = np.ones(len(mesh))
    if added == "table":
        mesh.tables["probes"] = {"cell": np.arange(2)}
    mesh.save("pipe.h5")
    if added == "group":
        with h5py.File("pipe.h5", "r+") as file:
            file["results"] = [1.0]
    before = contents()
    for arguments in (BUILD, ("batch", *BUILD[1:]), ("batch", *BUILD[1:], "--force")):
        result = command(*arguments)
        assert result.code == 1 and "holds your" in result.err + result.out
    assert contents() == before


def test_a_batch_sees_a_damaged_export_but_not_the_users_settings(command):
    def status():
        return octmesh.batch("box.stl", level=3, keep="centres", format="openfoam")[0]["status"]

    assert status() == "built"
    saved("box-openfoam/system/controlDict", b"mine")
    assert status() == "up_to_date"
    saved("box-openfoam/constant/polyMesh/points", b"")
    assert (status(), status()) == ("built", "up_to_date")
    assert Path("box-openfoam/constant/polyMesh/points").stat().st_size


def test_other_files_beside_the_mesh_stay(command):
    export()
    saved("case/constant/polyMesh/blockMeshDict", b"// mine")
    export(2)
    assert Path("case/constant/polyMesh/blockMeshDict").read_bytes() == b"// mine"


@pytest.mark.parametrize(
    "name", ["constant/polyMesh/points", "constant/polyMesh/cellZones", "processor1/0/U", "constant/cellDecomposition"]
)
def test_another_programs_file_in_a_case_is_refused(command, name):
    export(decomposed=True)
    foam_file(Path("case", name), "labelList", "0()")
    before = contents()
    with pytest.raises(octmesh.OctmeshError, match=f"{re.escape(name)} is in the way"):
        export(2, decomposed=True)
    assert contents() == before


def test_an_edited_list_of_patches_is_refused(command):
    export()
    boundary = Path("case/constant/polyMesh/boundary")
    boundary.write_bytes(boundary.read_bytes().replace(b" patch;", b" wall; ", 1))
    with pytest.raises(octmesh.OctmeshError, match="boundary is in the way"):
        export()


@pytest.mark.parametrize("name", ["constant", "constant/polyMesh", "0", "0/U", "processor0", "processor1/constant"])
def test_nothing_is_written_through_a_link(command, name):
    export(decomposed=True)
    Path("case", name).rename("elsewhere")
    Path("case", name).symlink_to(Path("elsewhere").absolute())
    before = contents()
    with pytest.raises(octmesh.OctmeshError, match="is a symbolic link"):
        export(2, decomposed=True)
    assert contents() == before


@pytest.mark.parametrize("form", ["ascii", "binary"])
def test_a_field_keeps_the_users_conditions_and_gets_the_values(command, foam, peer, form):
    case = Path("case")
    laminar_flow(case, '#include "include/sides"', '".*" { type zeroGradient; }', start="(7 0 0)")
    (case / "0/include").mkdir()
    saved(case / "0/include/sides", b'".*" { type fixedValue; value $internalField; }')
    mine = (case / "0/U").read_bytes().replace(b"ascii", form.encode())
    saved(case / "0/U", mine)
    export(1, decomposed=True)
    export(2, decomposed=True)
    text = (case / "0/U").read_bytes()
    assert text.startswith(mine) and text.count(b"nonuniform") == 1
    expected = flow(2).fields["U"]
    grid = read_with(peer("vtk"), "vtkOpenFOAMReader", case / "case.foam").GetBlock(0)
    np.testing.assert_allclose(peer("pyvista").wrap(grid).cell_data["U"], expected)

    for name in ("U", "p"):
        (case / "0" / name).rename(case / name)
    foam("reconstructPar", case, "-withZero", "-fields", "(U)")
    np.testing.assert_array_equal(foam_field(case, "0/U", len(expected)), expected)
    merged = (case / "0/U").read_bytes()
    assert b"[0 1 -1 0 0 0 0]" in merged and merged.count(b"fixedValue") == 6 and b"(7 0 0)" in merged
    (case / "U").replace(case / "0/U")
    (case / "p").replace(case / "0/p")
    foam("transformPoints", case, "-rollPitchYaw", "(0 0 0)", "-rotateFields")
    np.testing.assert_array_equal(foam_field(case, "0/U", len(expected)), expected)


def test_edits_to_an_exported_field_stay(command):
    export()
    path = Path("case/0/U")
    path.write_bytes(path.read_bytes().replace(b"zeroGradient", b"noSlip", 1))
    export(2)
    assert b"noSlip" in path.read_bytes()


def test_a_field_of_another_kind_is_refused(command):
    export()
    foam_file(Path("case/0/U"), "volScalarField", "internalField uniform 0;")
    with pytest.raises(octmesh.OctmeshError, match="is no volVectorField"):
        export()


@pytest.mark.parametrize("decomposed", [False, True])
def test_values_for_an_older_mesh_go_when_the_field_is_not_exported_again(command, decomposed):
    laminar_flow(Path("case"), '".*" { type noSlip; }', '".*" { type zeroGradient; }')
    mine = Path("case/0/U").read_bytes()
    export(decomposed=decomposed)
    if not decomposed:
        export(fields="part")
    assert Path("case/0/U").read_bytes() != mine
    export(2, fields="part", decomposed=decomposed)
    assert Path("case/0/U").read_bytes() == mine
    assert not decomposed or b"#include" in Path("case/processor0/0/U").read_bytes()


@pytest.mark.parametrize(
    "arguments",
    [("partition", "a.h5", "--parts", 2), ("transfer", "a.h5", "a.h5"), ("merge", "parts")],
)
def test_a_command_replaces_a_mesh_with_the_same_fields_but_not_one_with_others(command, arguments):
    mesh = octmesh.new("cube", 1)
    mesh.fields["T"] = np.ones(len(mesh))
    octmesh.partition(mesh.save("a.h5")[0], 2, "parts", split=True)
    assert command(*arguments, "-o", "b.h5").code == command(*arguments, "-o", "b.h5").code == 0
    assert "holds your field U" in command.refusal(*arguments, "-o", "flow.h5")

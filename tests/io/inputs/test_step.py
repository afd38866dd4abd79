"""STEP models that Open CASCADE writes here, against their exact volumes."""

import gzip
import itertools
import re
import sys

import numpy as np
import pytest
from support import bodies

import octmesh
from octmesh.surface.bodies import bodies_of


@pytest.fixture
def occ(peer):
    return peer("OCP")


def write_assembly(occ, path, parts):
    """Each part is a name, a shape, and the places of its copies."""
    text = occ.TCollection.TCollection_ExtendedString
    document = occ.TDocStd.TDocStd_Document(text("XmlXCAF"))
    shapes = occ.XCAFDoc.XCAFDoc_DocumentTool.ShapeTool_s(document.Main())
    assembly = shapes.NewShape()
    for name, shape, places in parts:
        label = shapes.AddShape(shape, False)
        occ.TDataStd.TDataStd_Name.Set_s(label, text(name, True))
        for place in places:
            motion = occ.gp.gp_Trsf()
            motion.SetTranslation(occ.gp.gp_Vec(*place))
            shapes.AddComponent(assembly, label, occ.TopLoc.TopLoc_Location(motion))
    shapes.UpdateAssemblies()
    writer = occ.STEPCAFControl.STEPCAFControl_Writer()
    writer.Transfer(document)
    writer.Write(str(path))
    return path


@pytest.fixture
def model(occ, tmp_path):
    box = occ.BRepPrimAPI.BRepPrimAPI_MakeBox(10, 20, 30).Shape()
    rod = occ.BRepPrimAPI.BRepPrimAPI_MakeCylinder(2, 10).Shape()
    parts = [("Gehäuse", box, [(0, 0, 0)]), ("rod", rod, [(20, 0, 0), (30, 0, 5)])]
    return write_assembly(occ, tmp_path / "pump.step", parts)


def volumes(surface):
    return {body.name: bodies.volume(surface.triangles[body.triangles]) for body in bodies_of(surface)}


def test_named_parts_are_closed_bodies_where_the_assembly_puts_them(model, capfd):
    capfd.readouterr()
    surface = octmesh.read_surface(model)
    assert volumes(surface) == {"Gehäuse": pytest.approx(6000), "rod": pytest.approx(80 * np.pi, rel=3e-3)}
    np.testing.assert_allclose(surface.bounds, [(0, -2, 0), (32, 20, 30)], atol=0.01)
    assert not capfd.readouterr().out
    finer = octmesh.read_surface({"file": model, "deflection": 1e-4})
    assert volumes(finer)["rod"] == pytest.approx(80 * np.pi, rel=1e-4)


def test_a_packed_model_in_metres_comes_in_millimetres(model, tmp_path):
    text = model.read_bytes().replace(b".MILLI.,.METRE.", b"$,.METRE.")
    (tmp_path / "pump.stp.gz").write_bytes(gzip.compress(text))
    assert volumes(octmesh.read_surface(tmp_path / "pump.stp.gz"))["Gehäuse"] == pytest.approx(6e12)


def test_the_solids_of_one_part_have_their_own_names(occ, tmp_path):
    part = occ.TopoDS.TopoDS_Compound()
    builder = occ.BRep.BRep_Builder()
    builder.MakeCompound(part)
    for x, side in ((0, 1), (5, 2)):
        builder.Add(part, occ.BRepPrimAPI.BRepPrimAPI_MakeBox(occ.gp.gp_Pnt(x, 0, 0), side, side, side).Shape())
    path = write_assembly(occ, tmp_path / "part.step", [("part", part, [(0, 0, 0)])])
    numbers = itertools.count(1)
    path.write_text(re.sub(r"(?<=MANIFOLD_SOLID_BREP\(')", lambda _: f"solid {next(numbers)}", path.read_text()))
    assert volumes(octmesh.read_surface(path)) == pytest.approx({"solid 1": 1, "solid 2": 8})


def test_a_truncated_model_is_refused(model):
    model.write_bytes(model.read_bytes()[:3000])
    with pytest.raises(octmesh.OctmeshError, match="damaged"):
        octmesh.read_surface(model)


def test_the_extra_is_named_if_it_is_missing(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "OCP", None)
    (tmp_path / "part.step").write_text("ISO-10303-21;\n")
    with pytest.raises(octmesh.OctmeshError, match=r"octmesh\[step\]"):
        octmesh.read_surface(tmp_path / "part.step")


def test_named_faces_are_patches_and_a_comment_may_come_first(occ, tmp_path):
    rod = occ.BRepPrimAPI.BRepPrimAPI_MakeCylinder(2, 10).Shape()
    path = write_assembly(occ, tmp_path / "a.step", [("duct", rod, [(0, 0, 5)])])
    names = iter(("Face12", "outlet", "inlet"))
    text = re.sub(r"ADVANCED_FACE\(''", lambda _: f"ADVANCED_FACE('{next(names)}'", path.read_text())
    path.write_text("/* Saved by a\n * CAD program */\n" + text)
    surface = octmesh.read_surface(path)
    assert surface.patch_names == ("duct", "inlet", "outlet")
    assert [np.unique(surface.triangles[surface.patch_ids == patch, :, 2]).tolist() for patch in (1, 2)] == [[5], [15]]


@pytest.mark.parametrize("start", [-5, 2])
def test_a_shaft_in_its_bore_leaves_no_wall_between_them(start, occ, tmp_path):
    cylinder = occ.BRepPrimAPI.BRepPrimAPI_MakeCylinder
    hub = occ.BRepAlgoAPI.BRepAlgoAPI_Cut(cylinder(15, 10).Shape(), cylinder(5, 10).Shape()).Shape()
    parts = [("hub", hub, [(0, 0, 0)]), ("shaft", cylinder(5, 40).Shape(), [(0, 0, start)])]
    mesh = octmesh.build(write_assembly(occ, tmp_path / "a.step", parts), level=4, fields="cut_cells")
    whole = 2 * np.pi * (200 + 15 * 10 + 5 * 10 + 25 + 5 * 40)
    touching = 2 * np.pi * 5 * (10 - max(start, 0))
    assert mesh.tables["cut_cells"]["wall_area"].sum() == pytest.approx(whole - 2 * touching, rel=0.005)
    assert not mesh.walls().immersion.solid.hole_count

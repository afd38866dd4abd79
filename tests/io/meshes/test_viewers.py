import meshio
import numpy as np
import pytest
from support.grids import grid

import octmesh
from octmesh import OctmeshWarning
from octmesh.io.meshes.grid_file import grid_from

PRISM = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (0, 1, 1)], float)
MIRROR = [0, 2, 1, 3, 5, 4]
READERS = {
    ".vtu": ("vtkIOXML", "vtkXMLUnstructuredGridReader"),
    ".vtk": ("vtkIOLegacy", "vtkUnstructuredGridReader"),
    ".xmf": ("vtkIOXdmf2", "vtkXdmfReader"),
    ".xdmf": ("vtkIOXdmf2", "vtkXdmfReader"),
}


def read_by_vtk(peer, path):
    module, name = READERS[path.suffix]
    reader = getattr(peer(f"vtkmodules.{module}"), name)()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutputDataObject(0)


def written_by_all(mesh, folder):
    files = [mesh.save(folder / "a.h5")[1], *octmesh.export(mesh, folder / "a.vtu").files]
    for suffix in (".vtu", ".vtk", ".xdmf"):
        octmesh.renumber(folder / "a.vtu", folder / f"b{suffix}")
        files.append(folder / f"b{suffix}")
    return files


def test_every_writer_has_a_prisms_first_triangle_face_inwards(peer, tmp_path):
    mesh = octmesh.new(octmesh.coarse.Hybrid(PRISM, {"prism": [range(6)]}), 1)
    for path in written_by_all(mesh, tmp_path):
        cells = read_by_vtk(peer, path)
        corners = np.array([[cells.GetCell(n).GetPoints().GetPoint(c) for c in range(4)] for n in range(8)])
        np.testing.assert_allclose(np.linalg.det(corners[:, 1:] - corners[:, :1]), 1 / 8, err_msg=path.name)
    peer("pyvista")
    np.testing.assert_allclose(mesh.to_pyvista().compute_cell_sizes()["Volume"], 1 / 16)


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.xdmf"])
@pytest.mark.parametrize("order", [list(range(6)), MIRROR])
def test_prisms_are_read_in_either_order(tmp_path, name, order):
    meshio.Mesh(PRISM, {"wedge": [order]}).write(tmp_path / name)
    assert grid_from(tmp_path / name).blocks[0].cells.tolist() == [list(range(6))]


def test_parts_with_left_handed_prisms_merge_as_they_were(tmp_path):
    mesh = grid("mixed", 3)
    mesh.cells[-1].data = mesh.cells[-1].data[:, MIRROR]
    octmesh.partition(mesh, 3, tmp_path / "parts", split=True)
    assert octmesh.merge(tmp_path / "parts", tmp_path / "a.msh").restored
    assert np.array_equal(grid_from(tmp_path / "a.msh").blocks[-1].cells, mesh.cells[-1].data)


def test_uint64_fields_are_shown_whole_or_reported(peer, tmp_path):
    def values_in(path):
        array = read_by_vtk(peer, path).GetCellData().GetArray("key")
        return sorted(array.GetValue(cell) for cell in range(8))

    mesh = octmesh.new("cube", 1)
    mesh.fields["key"] = keys = np.arange(8, dtype=np.uint64) + np.uint64(2**62)
    for path in written_by_all(mesh, tmp_path):
        assert values_in(path) == keys.tolist(), path.name
    mesh.fields["key"] = keys = keys * np.uint64(2)
    with pytest.warns(OctmeshWarning, match="'key' has values of 2") as said:
        files = written_by_all(mesh, tmp_path)
    assert len(said) == 2
    assert all(values_in(path) == keys.tolist() for path in files if path.suffix in (".vtu", ".vtk"))
    assert octmesh.load(tmp_path / "a.h5").fields["key"].tolist() == keys.tolist()
    assert sorted(grid_from(tmp_path / "b.xdmf").cell_data["key"].tolist()) == keys.tolist()


@pytest.mark.parametrize("stem", ["a\\b", "a\\b/c"])
def test_a_backslash_that_breaks_xdmf_is_reported(tmp_path, stem):
    (tmp_path / stem).parent.mkdir(exist_ok=True)
    with pytest.warns(OctmeshWarning, match="XDMF readers cannot follow.*backslash"):
        octmesh.new("cube").save(tmp_path / f"{stem}.h5")
    with pytest.warns(OctmeshWarning, match="XDMF readers cannot follow.*backslash"):
        octmesh.renumber(meshio.Mesh(PRISM, {"wedge": [range(6)]}), tmp_path / f"{stem}2.xdmf")

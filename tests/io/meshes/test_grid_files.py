import meshio
import numpy as np
import pytest
from support import PIPE, binary_stl, random_triangles, saved
from support.grid_files import assert_same, read
from support.grids import grid, prism_sign, shapes_of

import octmesh
from octmesh import OctmeshError, OctmeshWarning
from octmesh.io.meshes.grid_file import grid_from, is_streamed, write_grid
from octmesh.io.meshes.meshio_grid import to_meshio
from octmesh.unstructured.grid import Block, Grid


def test_what_a_format_cannot_hold_is_named(tmp_path):
    with pytest.warns(OctmeshWarning) as said:
        octmesh.renumber(grid("tetra", 2), tmp_path / "a.mesh")
    assert any("does not keep u, v" in str(warning.message) for warning in said)
    with pytest.raises(OctmeshError, match=r"a\.off"), pytest.warns(OctmeshWarning):
        octmesh.renumber(grid("tetra", 2), tmp_path / "a.off")
    assert [path.name for path in tmp_path.iterdir()] == ["a.mesh"]


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk"])
def test_vtk_reads_our_mixed_cells_and_their_fields(tmp_path, peer, name):
    xml, legacy = peer("vtkmodules.vtkIOXML"), peer("vtkmodules.vtkIOLegacy")
    reader = xml.vtkXMLUnstructuredGridReader() if name == "a.vtu" else legacy.vtkUnstructuredGridReader()
    sizes, mesh = peer("vtkmodules.vtkFiltersVerdict").vtkCellSizeFilter(), grid("mixed", 2)
    mesh.cell_data["small"] = [tags.astype(np.int32) for tags in mesh.cell_data["tag"]]
    new, *_, files = octmesh.renumber(mesh, tmp_path / name)
    reader.SetFileName(str(files[0]))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    data, to_numpy = sizes.GetOutput().GetCellData(), peer("vtkmodules.util.numpy_support").vtk_to_numpy
    hexahedra, prisms = np.split(to_numpy(data.GetArray("Volume")), [len(new.cells[0])])
    assert (hexahedra.sum(), prism_sign(peer) * prisms.sum()) == pytest.approx((0.5, 0.5), rel=0.1)
    for field in ("tag", "small"):
        assert np.array_equal(to_numpy(data.GetArray(field)).ravel(), np.concatenate(new.cell_data[field]))
    assert data.HasArray("set:left <&> side")


@pytest.mark.parametrize("order", [1, 2])
def test_gmsh_finds_its_groups_after_renumbering_and_after_merging(gmsh, tmp_path, order):
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    for dimension, tags, name in (
        (3, [1], "air"),
        (2, [1], "in let"),
        (2, [2, 3], "wall"),
        (2, [1, 3], "both"),
        (3, [1], "all"),
    ):
        gmsh.model.addPhysicalGroup(dimension, tags, name=name)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(order)

    def groups():
        found = {}
        for group in gmsh.model.getPhysicalGroups():
            tags = [
                gmsh.model.mesh.getElements(group[0], one)[1][0]
                for one in gmsh.model.getEntitiesForPhysicalGroup(*group)
            ]
            found[gmsh.model.getPhysicalName(*group)] = sorted(
                gmsh.model.mesh.getElementQualities(np.concatenate(tags), "volume")
            )
        return found

    expected = groups()
    gmsh.write(str(tmp_path / "a.msh"))
    octmesh.renumber(tmp_path / "a.msh", tmp_path / "b.msh")
    octmesh.partition(tmp_path / "a.msh", 3, tmp_path / "parts", split=True)
    octmesh.merge(tmp_path / "parts", tmp_path / "c.msh")
    for name in ("b.msh", "c.msh"):
        gmsh.clear()
        gmsh.open(str(tmp_path / name))
        assert groups() == {name: pytest.approx(volumes) for name, volumes in expected.items()}


@pytest.mark.parametrize("parts", [0, 2])
@pytest.mark.parametrize("is_binary", [False, True])
def test_version_4_2_with_embedded_entities_gives_the_mesh_of_4_1(gmsh, tmp_path, is_binary, parts):
    model = gmsh.model
    model.occ.addBox(0, 0, 0, 1, 1, 1)
    inside, on_floor = model.occ.addPoint(0.5, 0.5, 0.5), model.occ.addPoint(0.5, 0.5, 0)
    model.occ.synchronize()
    model.mesh.embed(0, [inside], 3, 1)
    model.mesh.embed(0, [on_floor], 2, 5)
    for dimension, tag in ((3, 1), (2, 6)):
        model.addPhysicalGroup(dimension, [tag], name=f"group {tag}")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
    model.mesh.generate(3)
    model.mesh.partition(parts)
    gmsh.option.setNumber("Mesh.Binary", is_binary)
    for version in (4.1, 4.2):
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.write(str(tmp_path / f"{version}.msh"))
    old, new = (octmesh.renumber(tmp_path / f"{version}.msh").mesh for version in (4.1, 4.2))
    assert_same(old, new)


@pytest.mark.parametrize("version", [2.2, 4.1, 4.2])
@pytest.mark.parametrize("is_binary", [False, True])
def test_gmsh_fields_go_by_their_numbers_and_an_element_counts_once(gmsh, tmp_path, version, is_binary):
    model, path = gmsh.model, str(tmp_path / "a.msh")
    model.occ.addBox(0, 0, 0, 1, 1, 1)
    model.occ.synchronize()
    model.mesh.setPeriodic(2, [2], [1], [1, 0, 0, 1, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
    for dimension, tag in ((3, 1), (3, 1), (2, 1), (2, 2)):
        model.addPhysicalGroup(dimension, [tag])
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.4)
    model.mesh.generate(3)
    model.mesh.renumberNodes(*model.mesh.computeRenumbering("RCMK"))
    (nodes, points, _), view = model.mesh.getNodes(), gmsh.view.add("x")
    for step in (0, 1):
        gmsh.view.addHomogeneousModelData(view, step, model.getCurrent(), "NodeData", nodes, points[::3] + step)
    for name, value in {
        "Mesh.MshFileVersion": version,
        "Mesh.Binary": is_binary,
        "PostProcessing.Binary": is_binary,
    }.items():
        gmsh.option.setNumber(name, value)
    gmsh.view.write(view, path)
    octmesh.renumber(path, tmp_path / "b.msh")
    for mesh in (read(path), read(tmp_path / "b.msh")):
        np.testing.assert_allclose(
            [mesh.point_data["x"], mesh.point_data["x@1"] - 1], [mesh.points[:, 0]] * 2, atol=1e-12
        )
        assert (
            sum(map(len, mesh.cell_sets["group_3_2"]))
            == len(mesh.cells_dict["tetra"])
            == len(model.mesh.getElementsByType(4)[0])
        )
        pairs = np.concatenate([link[3] for link in mesh.gmsh_periodic])
        np.testing.assert_allclose(np.diff(mesh.points[pairs], axis=1)[:, 0], [(-1, 0, 0)] * len(pairs), atol=1e-9)


@pytest.mark.parametrize("is_binary", [False, True])
def test_an_stl_file_keeps_its_patches_and_digits(tmp_path, is_binary):
    source = saved(tmp_path / "b.stl", binary_stl(random_triangles(50))) if is_binary else PIPE
    found = octmesh.renumber(source, tmp_path / "a.stl")
    old, new = octmesh.read_surface(source), octmesh.read_surface(tmp_path / "a.stl")
    assert np.array_equal(new.triangles, old.triangles[found.cell_permutation])
    assert new.patches == ({"a": 50} if is_binary else old.patches)


@pytest.mark.parametrize(("name", "data"), [("a.vtu", b"<VTK"), ("a.msh", b"$MeshFormat\n4.1 0 8\n"), ("a.inp", b"x")])
def test_a_damaged_file_is_one_line(octmesh_command, name, data):
    assert f"cannot read {name}" in octmesh_command.refusal("renumber", saved(name, data), "-o", "b.vtu")


@pytest.mark.parametrize(
    ("where", "values", "message"),
    [
        ("point_data", np.ones(3), "a row for each point"),
        ("point_data", np.ones(9, complex), "holds complex128"),
        ("cell_data", [np.ones(2), np.ones(7)], "a row for each cell"),
        ("point_sets", [9], "a member that the mesh does not"),
    ],
)
def test_a_field_that_does_not_fit_is_named(tmp_path, where, values, message):
    getattr(mesh := grid("tetra", 1), where)["x"] = values
    with pytest.raises(OctmeshError, match=f"'x' .*{message}"):
        octmesh.renumber(mesh, tmp_path / "a.vtu")


@pytest.mark.parametrize(
    ("name", "nodes", "suffix"), [("pyramid", 13, "vtu"), ("wedge", 15, "vtu"), ("pyramid", 14, "msh")]
)
def test_pyramids_and_prisms_of_second_order_survive(tmp_path, name, nodes, suffix):
    points, cells = np.random.default_rng(0).random((2 * nodes, 3)), np.arange(2 * nodes).reshape(2, -1)
    mesh = to_meshio(Grid(points, [Block(f"{name}{nodes}", cells)]))
    assert shapes_of(octmesh.renumber(mesh).mesh) == shapes_of(mesh)
    octmesh.partition(mesh, 2, tmp_path / "parts", split=True)
    assert octmesh.merge(tmp_path / "parts", tmp_path).files == [tmp_path / f"parts-merged.{suffix}"]
    assert shapes_of(read(tmp_path / f"parts-merged.{suffix}")) == shapes_of(mesh)


def test_a_medit_file_has_one_section_for_each_type(tmp_path):
    mesh = grid("tetra", 2)
    blocks = [("tetra", mesh.cells[1].data[:9]), ("triangle", mesh.cells[0].data), ("tetra", mesh.cells[1].data[9:])]
    mesh = meshio.Mesh(mesh.points, blocks, cell_data={"medit:ref": [cells[:, 0] for _, cells in blocks]})
    with pytest.warns(OctmeshWarning, match="another order"):
        write_grid(grid_from(mesh), tmp_path / "a.mesh")
    found = meshio.read(tmp_path / "a.mesh")
    assert ([block.type for block in found.cells], shapes_of(found)) == (["tetra", "triangle"], shapes_of(mesh))
    np.testing.assert_equal(found.cell_data["medit:ref"], [block.data[:, 0] for block in found.cells])


@pytest.mark.parametrize(("kind", "nodes"), [("wedge15", 15), ("pyramid13", 13), ("wedge18", 18)])
def test_curved_prisms_and_pyramids_are_streamed_as_meshio_reads_them(tmp_path, kind, nodes):
    curved = Grid(np.random.default_rng(0).random((nodes, 3)), [Block(kind, np.arange(nodes)[None])])
    assert is_streamed(curved, tmp_path / "a.vtu")
    assert_same(read(write_grid(curved, tmp_path / "a.vtu")[0]), to_meshio(curved))


def test_meshio_is_left_as_it_was():
    before = meshio.CellBlock.__init__
    block = to_meshio(Grid(np.zeros((15, 3)), [Block("wedge15", np.arange(15)[None])])).cells[0]
    assert (block.type, block.dim, meshio.CellBlock.__init__) == ("wedge15", 3, before)


def test_polyhedra_are_refused():
    faces = [np.array(face) for face in ((0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2))]
    with pytest.raises(OctmeshError, match="polyhedron4 cannot be used"):
        octmesh.renumber(meshio.Mesh(np.eye(4, 3), [("polyhedron4", [faces])]))

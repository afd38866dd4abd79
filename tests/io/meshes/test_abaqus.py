import warnings

import numpy as np
import pytest
from support import saved
from support.gmsh_files import outer_faces, written

import octmesh
from octmesh import OctmeshError, OctmeshWarning
from octmesh.io.meshes.grid_file import grid_from

ABAQUS = """*Heading
 two bricks
** a comment
*Node, nset=all
10, 0., 0., 0.
11, 1., 0., 0.
12, 1., 1., 0.
13, 0., 1., 0.
14, 0., 0., 1.
15, 1., 0., 1.
16, 1., 1., 1.
17, 0., 1., 1.
18, 2.5, 0., 0.
19, 2.5, 1., 0.
20, 2.5, 0., 1.
21, 2.5, 1., 1.
*Element, type=C3D8R, elset=solid
7, 10, 11, 12, 13, 14, 15, 16, 17
9, 11, 18, 19, 12,
   15, 20, 21, 16
*Element, type=S4
1, 10, 11, 12, 13
*Node Output
U
"""
CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
NODES = "*Node, nset=all\n" + "".join(f"{n}, {x}., {y}., {z}.\n" for n, (x, y, z) in enumerate(CORNERS, 1))
ELEMENT = "*Element, type=C3D8, elset=solid\n1, 1, 2, 3, 4, 5, 6, 7, 8\n"
CUBE = NODES + ELEMENT
STRIP = (
    "*Node\n1, 0, 0\n2, 1, 0\n3, 2, 0\n4, 0, 1\n5, 1, 1\n6, 2, 1\n*Element, type=CPS4\n1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"
)
ASSEMBLY = f"""*Part, name=Cube
{CUBE}*Surface, name=lid
solid, S2
*End Part
*Assembly, name=Rig
*Instance, name=Cube-1, part=cube
*End Instance
*Instance, name="far.one", part=Cube
 4., 0., 0.
 0., 0., 0., 0., 0., 1., 90.
*End Instance
*Node
1, 50., 50., 50.
*Elset, elset=_floor_S1, internal, instance=far.one
1,
*Surface, type=ELEMENT, name=floor
_floor_S1, S1
Cube-1.1, S1
*Surface, name=front
Rig.far.one.solid, S3
*Nset, nset=left, instance=Cube-1
1, 4, 5, 8
*End Assembly
"""


@pytest.fixture
def read(tmp_path):
    return lambda text: octmesh.new(saved(tmp_path / "a.inp", text.encode()))


@pytest.mark.parametrize(
    "data",
    [
        ABAQUS.encode(),
        ABAQUS.upper().replace("\n", "\r\n").encode("utf-8-sig"),
        ABAQUS.replace("2.5", ".25D1").encode("utf-16"),
    ],
    ids=["plain", "upper case and CRLF", "Fortran exponents in UTF-16"],
)
def test_abaqus_as_people_write_it(tmp_path, data):
    mesh = octmesh.new(saved(tmp_path / "a.inp", data))
    assert mesh.centroids().tolist() == [[0.5, 0.5, 0.5], [1.75, 0.5, 0.5]]
    assert mesh.nodes().global_count == 12


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("7, 10, 11, 12, 13, 14, 15, 16, 17", "7, 14, 15, 16, 17, 10, 11, 12, 13", "element 7 is inverted"),
        ("20, 21, 16", "20, 99, 16", "element 9 has a node that is not defined"),
        ("21, 2.5", "20, 2.5", "node 20 is defined twice"),
        ("21, 2.5, 1., 1.", "21, 2,5, 1., 1.", "line 4, not every row has 4 numbers"),
        ("21, 2.5", "21, two", "malformed"),
        ("C3D8R", "XYZ", "'XYZ' is unknown"),
        ("7, 10, 11, 12, 13, 14, 15, 16, 17\n9,", "7, 10, 11, 12, 13, 14, 15, 16\n9, 17,", "not every row has 9"),
        ("*Node Output", "*Include, input=more.inp", "there is no file 'more.inp'"),
        ("*Node Output", "*Include, input=a.inp", "without end"),
        ("*Node Output", "*Ngen", "NGEN, line 23, the keyword is not supported"),
        ("*Node Output", "*Nfill", "not supported"),
        ("*Node Output", "*Imperfection", "not supported"),
        ("*Node Output", "*Symmetric Model Generation, revolve", "not supported"),
        ("*Node Output\nU", "*Nmap, nset=all, type=toroidal", "TYPE=TOROIDAL is not supported"),
        ("*Node Output", "*Elcopy, old set=solid, reflect", "REFLECT is not supported"),
        ("*Node Output", "*Surface, name=a, combine=difference", "DIFFERENCE is not supported"),
        ("*Node Output\nU", "*Surface, name=a, combine=union\na", "'a' is made of itself"),
        ("*Node Output", "*Surface, name=a", "'U' is not defined"),
        ("*Node Output\nU", "*System\n0, 0, 0, 1, 0, 0\n2, 0, 0", "on one line"),
        ("*Node,", "Node,", "neither a Gmsh nor an Abaqus mesh"),
    ],
)
def test_a_bad_abaqus_file_is_refused(tmp_path, old, new, cause):
    with pytest.raises(OctmeshError, match=f"a.inp.*{cause}"):
        octmesh.new(saved(tmp_path / "a.inp", ABAQUS.replace(old, new).encode()))


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ("*System\n10., 20., 30.\n", "", lambda x, y, z: (x + 10, y + 20, z + 30)),
        ("*System\n2, 0, 0, 2, 1, 7\n", "", lambda x, y, z: (2 - y, x, z)),
        ("*Syst\n,,, 0, 1, 0\n0, 5, 1\n", "", lambda x, y, z: (z, x, y)),
        ("*System\n1, 2, 3\n*System\n", "", lambda x, y, z: (x, y, z)),
        ("", "*Nmap, nset=all, type=rectangular\n1, 2, 3\n", lambda x, y, z: (x + 1, y + 2, z + 3)),
        ("", "*Nmap, nset=all, type=rectangular\n0,0,0, 0,1,0\n0,0,1\n2,,3\n", lambda x, y, z: (3 * z, 2 * x, y)),
        ("", "*Nmap, nset=all, type=diamond\n0,0,0, 1,0,0\n3,4,0, 0,0,1\n", lambda x, y, z: (x + 0.6 * y, 0.8 * y, z)),
        ("", "*Nmap, nset=all, type=cylindrical\n0,0,0, 1,0,0\n0,1,0\n1,90,1\n", lambda x, y, z: (z, x - x * y, x * y)),
        (
            "",
            "*Nmap, nset=all, type=spherical\n0,0,0, 0,0,1\n1,0,0\n1,90,90\n",
            lambda x, y, z: (x * (1 - y) * (1 - z), x * y * (1 - z), x * z),
        ),
        ("", "*Nmap, nset=all, type=translation\n0,0,0, 0,0,9\n2\n", lambda x, y, z: (x, y, z + 2)),
        ("", "*Nmap, nset=all, type=rotation\n0,0,0, 0,0,1\n1,0,0\n90\n", lambda x, y, z: (1 - y, x - 1, z)),
        ("", "*Nmap, nset=all, type=scale\n,,\n2,3,4\n", lambda x, y, z: (2 * x, 3 * y, 4 * z)),
        ("", "*Nmap, nset=all, type=scale\n1,0,0\n,\n2,3,4\n", lambda x, y, z: (2 * x - 1, 3 * y, 4 * z)),
        ("", "*Nmap, nset=all, type=rectangular\n,,,\n , ,\n2,3,4\n", lambda x, y, z: (2 * x, 3 * y, 4 * z)),
        ("", "*Nmap, nset=all, type=rotation\n0,0,0, 0,0,1\n,,\n90\n", lambda x, y, z: (-y, x, z)),
        ("", "*Nmap, nset=all, type=scale\n1,0,0\n2,3,4\n", lambda x, y, z: (2 * x - 1, 3 * y, 4 * z)),
    ],
)
def test_keywords_move_nodes(tmp_path, before, after, expected):
    path = saved(tmp_path / "a.inp", (before + NODES + after + ELEMENT).encode())
    np.testing.assert_allclose(grid_from(path).points, np.transpose(expected(*CORNERS.T)), atol=1e-15)


def test_blank_fields_are_zero_and_nodes_may_be_cylindrical(read):
    mesh = read("*Node\n1,,,\n2,1.\n3,1.,,2., 0.,1.,0.\n*Node, system=C\n4,,90.,2.,\n*Element,type=S4R\n1,1,2,3,4,\n")
    assert mesh.vertices().tolist() == [[[0, 0, 0], [1, 0, 0], [0, 0, 2], [1, 0, 2]]]


def test_nodes_and_elements_are_copied(read):
    mesh = read(
        f"{CUBE}*Ncopy, old set=all, change number=10, shift\n3., 0., 0.\n"
        "*Elcopy, old set=solid, new set=copy, element shift=5, shift nodes=10\n*Surface, name=second\ncopy\n"
    )
    assert mesh.centroids().tolist() == [[0.5, 0.5, 0.5], [3.5, 0.5, 0.5]]
    assert mesh.coarse.boundaries.tolist() == [[-1] * 6, [0] * 6]


def test_instances_are_placed_and_keep_their_names(read):
    mesh = read(ASSEMBLY)
    assert mesh.centroids().tolist() == [[0.5, 0.5, 0.5], [-0.5, 4.5, 0.5]]
    assert outer_faces(mesh) == {"Cube-1.lid": 1, "far.one.lid": 1, "floor": 2, "front": 1, "left": 1, None: 6}
    with pytest.raises(OctmeshError, match=r"element Cube-1\.1 has a node that is not defined"):
        read(ASSEMBLY.replace("7, 8\n", "7, 9\n"))


def test_renumbering_reads_the_same_and_says_what_it_leaves_out(tmp_path):
    with pytest.warns(OctmeshWarning, match="left out of a.inp.*the surface 'floor'"):
        grid = grid_from(saved(tmp_path / "a.inp", ASSEMBLY.encode()))
    assert [grid.points[block.cells].mean(axis=1).tolist() for block in grid.blocks] == [
        [[0.5] * 3],
        [[-0.5, 4.5, 0.5]],
    ]
    assert grid.cell_data["set:far.one.solid"].tolist() == [0, 1]
    assert np.flatnonzero(grid.point_data["set:left"]).tolist() == [0, 3, 4, 7]


def test_parts_lie_as_defined_without_an_assembly_and_are_named_if_it_lacks_them(read):
    other = f"*Part, name=Other\n*System\n0, 0, 5\n{CUBE}*End Part\n"
    assert read(f"{other}*Part, name=Cube\n{CUBE}*End Part\n").centroids()[:, 2].tolist() == [5.5, 0.5]
    with pytest.warns(OctmeshWarning, match="'Other', which has no instance"):
        assert len(read(other + ASSEMBLY)) == 2


def test_masses_and_springs_are_left_out(read):
    extras = "*Element, type=MASS, elset=m\n9, 1\n*Element, type=SPRINGA\n10, 1, 7\n*Elset, elset=both\nm, solid\n"
    with pytest.warns(OctmeshWarning, match=r"MASS \(1\).*SPRINGA \(1\)"):
        assert len(read(CUBE + extras)) == 1


def test_included_files_are_read_in_place(read, tmp_path):
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh" / "Nodes.txt").write_text(NODES.partition("\n")[2].strip())
    (tmp_path / "mesh" / "rest.inp").write_text("*Node, input=Nodes.txt\n" + ELEMENT)
    assert read("*System\n0, 0, 5\n*Include, input=mesh\\rest.inp\n").domain == (0, 0, 5, 1, 1, 6)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (CUBE, {None: 6}),
        (ABAQUS + "*Surface, name=skin\nsolid,\n", {"skin": 10}),
        (ABAQUS + "*Surface, name=skin\n9\n*Surface, name=floor\n1, SNEG\n", {"skin": 5, "floor": 1, None: 4}),
        (CUBE + "*Surface, name=lid\nsolid, S2,\n*Surface, name=skin\n,\n", {"lid": 1, "skin": 5}),
        (CUBE + '*Elset, elset=v1.2,\n generate\n1, 9\n*Surface, name="a, b",\nV1.2, s1\n', {"a, b": 1, None: 5}),
        (CUBE + "*Nset, nset=left\n1, 4, 5, 8,\n*Nset, nset=probe\n1\n*Nset, nset=solid\nall\n", {"left": 1, None: 5}),
        (CUBE + "*Nset, nset=low, gen\n1, 4\n*Nset, nset=wall\nall\n", {"low": 1, "wall": 5}),
        (CUBE + "*Nset, nset=n, internal\n1, 2, 3, 4\n*Surface, name=low, type=node\nn, 1.\n", {"low": 1, None: 5}),
        (CUBE + "*Surface, name=lid\nlater, S2\n*Elset, elset=later\n1\n", {"lid": 1, None: 5}),
        (CUBE + "*Surface, name=low, type=node\nn\n*Nset, nset=n, internal\n1, 2, 3, 4\n", {"low": 1, None: 5}),
        (
            STRIP.replace("*Element, type=CPS4", "*Element, type=CPS4, elset=all").replace(
                "2, 2, 3,", "*Surface, name=floor\nall, S1\n*Element, type=CPS4, elset=all\n2, 2, 3,"
            ),
            {"floor": 2, None: 4},
        ),
        (
            ASSEMBLY.replace("name=lid\nsolid, S2", "name=skin\n,"),
            {"Cube-1.skin": 5, "far.one.skin": 4, "floor": 2, "front": 1},
        ),
        (STRIP + "*Elset, elset=e\n1\n*Nset, nset=first, elset=e\n", {"first": 3, None: 3}),
        (STRIP + "*Surface, name=a\n1, S1\n*Surface, name=b\n2,\n", {"a": 1, "b": 3, None: 2}),
        (STRIP + "*Element, type=B21, elset=floor\n3, 1, 2, 6\n", {"floor": 1, None: 5}),
    ],
)
def test_boundaries_get_their_names(read, text, expected):
    assert outer_faces(read(text)) == expected


@pytest.mark.parametrize("text", [CUBE, STRIP.replace("2, 2, 3, 6, 5\n", "")], ids=["3D", "2D"])
def test_hohqmesh_lists_faces_in_the_order_of_trees(read, text):
    names = ["a", "b", "---", "d", "e", "f"][: 6 if text is CUBE else 4]
    comments = "** ***** HOHQMesh boundary information ***** **\n** mesh polynomial degree = 1\n** 1 2\n** 0 0\n"
    trees = read(f"{text}{comments}** {' '.join(names)}\n").coarse
    assert [[*trees.boundary_names, "---"][index] for index in trees.boundaries[0]] == names


@pytest.mark.parametrize("dimension", [2, 3])
def test_elements_of_second_order_are_the_same_as_in_gmshs_own_format(gmsh, tmp_path, dimension):
    if dimension == 2:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    else:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMin", 1)
    gmsh.model.mesh.setTransfiniteAutomatic()
    gmsh.model.addPhysicalGroup(dimension, [1])
    gmsh.model.addPhysicalGroup(dimension - 1, [1], name="inlet")
    gmsh.model.mesh.generate(dimension)
    gmsh.model.mesh.setOrder(2)
    ours, theirs = (grid_from(written(gmsh, tmp_path, name)) for name in ("a.inp", "4.1.msh"))
    for one, other in zip(ours.blocks, theirs.blocks, strict=True):
        np.testing.assert_allclose(ours.points[one.cells], theirs.points[other.cells], atol=1e-9)


def test_a_union_may_come_before_its_surfaces(read):
    members = "*Surface, name=lid\nsolid, S2\n*Surface, name=floor\nsolid, S1\n"
    union = "*Surface, name=ends, combine=union\nlid, floor\n"
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert outer_faces(read(CUBE + union + members)) == outer_faces(read(CUBE + members + union))
    assert not any("has no face" in str(warning.message) for warning in said)


@pytest.mark.parametrize("surface", ["\nsolid, INTERIOR", ", combine=difference\na, b", ", crop\na"])
def test_renumbering_refuses_no_surface_that_it_leaves_out(tmp_path, surface):
    with pytest.warns(OctmeshWarning, match="left out of a.inp: the surface 'odd'$"):
        assert grid_from(saved(tmp_path / "a.inp", f"{CUBE}*Surface, name=odd{surface}\n".encode())).cell_count == 1

import pytest
from support import saved

from octmesh import OctmeshError, OctmeshWarning
from octmesh.io.inputs.points import read_points

POINTS = [[1.5, -2, 3], [4, 5.5, 6]]


def points_of(tmp_path, text):
    return read_points(saved(tmp_path / "a.csv", text.encode())).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "name\tx\ty\tz\tradius\tnote\nprobe 1\t1.5\t-2\t3\t5\t",
        "id\tX Coord\tY Coord\tZ Coord\n\t1.5\t-2\t3",
        "#z,y,x\n3,-2,1.5",
        "# x y z of the probes\n1.5\t\t\u22122\t3",
        "pos_z,pos_y,pos_x\n3,-2,1.5",
        '"1,5","-2","3"',
        "(1.5 -2 3)",
        "[1.5, -2, 3],",
    ],
)
def test_the_columns_of_a_point_file_are_found(tmp_path, text):
    assert read_points(saved(tmp_path / "a.csv", text.encode())).tolist() == [[1.5, -2, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "x\ty\tz\tr\n1\t\t3\t9",
        '"1,200.5",3,4',
        "NA,NA,3",
        "1mm 2mm 3mm",
        "#SPILL!,2,3",
        "####;2;3",
        "1,500\t2.5\t3",
        "1.250;0,5;3",
        "1 000;2 000;3",
        "1'000,2'000,3",
        "1.5 m,2 m,3 m",
    ],
)
def test_no_row_of_a_point_file_is_dropped_or_guessed_at(tmp_path, text):
    with pytest.raises(OctmeshError, match=r"line [12]:"):
        read_points(saved(tmp_path / "a.csv", f"{text}\n1 2 3".encode()))


@pytest.mark.parametrize("delimiter", [",", ";", " ", "\t"])
@pytest.mark.parametrize(
    "header",
    [
        "N E Z",
        "North East Elev",
        "UTM_N UTM_E RL",
        "mN mE mRL",
        "Northing(m) Easting(m) Collar",
        "Hochwert Rechtswert Höhe",
        "lat lon alt",
        "ycoord xcoord zcoord",
        "Y X Elevation",
        "#N E H",
        "CollarY CollarX CollarZ",
        "YCollar XCollar ZCollar",
        "Ym Xm Zm",
        "Nor Eas Ele",
        "N(m) E(m) Ht(m)",
        "#y x z\n#metres",
        "#N E Z\n#made by hand",
    ],
)
def test_east_is_x_and_north_is_y(tmp_path, header, delimiter):
    assert points_of(tmp_path, f"{header}\n-2 1.5 3\n5.5 4 6\n".replace(" ", delimiter)) == POINTS


@pytest.mark.parametrize(
    "text",
    [
        pytest.param("P,N,E,Z,D\n1,-2,1.5,3,pit\n2,5.5,4,6,", id="PNEZD"),
        pytest.param("n,Northing,Easting,Height\n1,-2,1.5,3\n2,5.5,4,6", id="n is a number"),
        pytest.param("North East pit elevation\nx y z\n1.5 -2 3\n4 5.5 6", id="title like a header"),
        pytest.param("2\n1.5 -2 3\n4 5.5 6", id="topography"),
        pytest.param("! by hand\n2 ! points\n1.5 -2 3\n4 5.5 6 ! last", id="UBC comments"),
        pytest.param("2\n\n1.5e0 -2 3 0.1 0.01\n4 5.5 6 0.2 0.01\n", id="gravity"),
        pytest.param(" 65.00  25.00 50000.00\n 65.00  25.00   1.00\n2\n\n1.5 -2 3 7 1\n4 5.5 6 8 1", id="magnetic"),
        pytest.param("# Columns: y x z\n-2 1.5 3\n5.5 4 6", id="labelled comment"),
        pytest.param("N,E,Elev,VelX,VelY,VelZ\n-2,1.5,3,0,0,0\n5.5,4,6,0,0,0", id="velocities"),
        pytest.param("northing,easting,elev,v_x,v_y,v_z\n-2,1.5,3,0,0,0\n5.5,4,6,0,0,0", id="velocities by name"),
        pytest.param("N,E,Depth,RL\n-2,1.5,9,3\n5.5,4,9,6", id="height before depth"),
        pytest.param("2,,\nN,E,Z\n-2,1.5,3\n5.5,4,6", id="count and header"),
        pytest.param('name,x,y,z\n"#1, ""old""; ! dry",1.5,-2,3\n"two\nlines","4","5.5","6"', id="quoted"),
        pytest.param('"x","y","z","note"\n"1.5","-2","3",""\n"4","5.5","6","a"', id="all quoted"),
        pytest.param('x,y,z,note\n1.5,-2,3,6" pipe\n4,5.5,6,8" pipe', id="inch marks"),
        pytest.param('x,y,z,note\n1.5,-2,3,"\n4,5.5,6,"\n', id="ditto marks"),
        pytest.param("time,x,y,z\n2020-01-01 12:00,1.5,-2,3\nlate; wet,4,5.5,6", id="other delimiters in a field"),
    ],
)
def test_survey_files_are_read(tmp_path, text):
    assert points_of(tmp_path, text) == POINTS


@pytest.mark.parametrize(
    ("text", "guess"),
    [
        ("1.5 -2 3 0.1\n4 5.5 6 0.2", "columns 1, 2 and 3 of 4"),
        ("1.5,-2,3,a,b,c\n4,5.5,6,d", "columns 1, 2 and 3 of 6"),
        ("N E Z\n-2 1.5 3 0.1\n5.5 4 6 0.2", "columns 2, 1 and 3 of 4"),
        ("north east corner\n1.5 -2 3\n4 5.5 6", "line 1: took it as a title"),
        ("Breite,Laenge,Wert\n1.5,-2,3\n4,5.5,6", "line 1: took it as a title"),
        ("# u v w\n1.5 -2 3\n4 5.5 6", "line 1: took it as a title"),
        ("# y x z of the probes\n# metres\n1.5 -2 3\n4 5.5 6", "line 1: took it as a title"),
    ],
)
def test_a_guess_at_the_columns_gets_a_warning(tmp_path, text, guess):
    with pytest.warns(OctmeshWarning, match=guess):
        assert points_of(tmp_path, text) == POINTS


@pytest.mark.parametrize("header", ["North East Depth", "Lat Lon Depth", "y x depth_m"])
def test_depths_are_refused_unless_they_can_only_be_z(header, tmp_path):
    with pytest.raises(OctmeshError, match="has depths, which may count down"):
        points_of(tmp_path, f"{header}\n-2 1.5 3\n5.5 4 6")
    assert points_of(tmp_path, f"{header}\n-2 1.5 -3\n5.5 4 0") == [[1.5, -2, -3], [4, 5.5, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("3\n1 2 3\n4 5 6", "line 1: it promises 3 points, but 2 follow"),
        ("1 2 3\n4 5 6\n7\n1 2 3", "line 3: it promises 7 points"),
        ("1 2 3\n1\n4 5 6", "line 2: expected"),
        ("1 10 20 30\n2 40 50 60", "the points' numbers"),
        ("2\n1 1.5 2 3\n2 4 5 6", "the points' numbers"),
        ("101 1.5 2 3\n205 4 5 6", "the points' numbers"),
        ("x y z\n0 1.5 2 3\n1 4 5 6", "the points' numbers"),
        ("1 2 3\n(4 5 x)", "line 2: expected"),
        ("id,x,y,z\na,b,c,d\n1,2,3,4", "line 2: expected"),
        ("a b c d\n1.5 2 3 4", "line 1: the header does not say"),
        ("x,y,z\n1,5,2,5,3,5", "line 2: .* numbers with commas"),
        ("1 000.5 2 000.5 3", "line 1: .* numbers with commas or spaces"),
        ("1.5 2 3 4\n5 6 7", "line 2: expected finite x, y and z among 4"),
        ('n,x,y,z\n"a\nb",1,2,3\nc,1,2', "line 4: expected"),
    ],
)
def test_columns_or_counts_in_doubt_are_refused(tmp_path, text, cause):
    with pytest.raises(OctmeshError, match=cause):
        points_of(tmp_path, text)


def test_with_a_count_whole_eastings_are_no_point_numbers(tmp_path):
    assert points_of(tmp_path, "2\n500100 20.5 3 0.1\n500150 20.5 3 0.2") == [[500100, 20.5, 3], [500150, 20.5, 3]]

import gzip
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import binary_stl, random_triangles, saved, text_stl
from support.bodies import box

from octmesh import OctmeshError, OctmeshWarning
from octmesh.io.files import streams
from octmesh.io.inputs.surface_file import read_surface_file

TRIANGLES = random_triangles(7)
TEXT, BINARY = text_stl(TRIANGLES), binary_stl(TRIANGLES)


def with_count(count, order="little"):
    return BINARY[:80] + count.to_bytes(4, order) + BINARY[84:]


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(BINARY, id="binary"),
        pytest.param(binary_stl(TRIANGLES, b"solid but binary"), id="binary that starts with solid"),
        pytest.param(TEXT, id="text"),
        pytest.param(TEXT.upper(), id="upper case"),
        pytest.param(TEXT.replace(b"\n", b"\r\n"), id="CRLF"),
        pytest.param(TEXT.replace(b"\n", b"\r"), id="CR"),
        pytest.param(TEXT.replace(b" ", b"\t "), id="tabs"),
        pytest.param(b"\xef\xbb\xbf" + TEXT, id="byte-order mark"),
        pytest.param(TEXT.replace(b"normal 0 0 1", b"normal nan -inf 1.#IND"), id="bad normals"),
        *(pytest.param(TEXT.decode().encode(name), id=name) for name in ("utf-16", "utf-16-le", "utf-32")),
        pytest.param(text_stl(TRIANGLES, "part".ljust(90, "\0")), id="padded name"),
        pytest.param(text_stl(TRIANGLES, number=lambda x: f"{x:.17e}".replace("e", "D")), id="Fortran exponents"),
        pytest.param(TEXT.replace(b"end", b"end "), id="end solid"),
        pytest.param(TEXT.replace(b"loop", b"loop of three").replace(b"endfacet", b"endfacet done"), id="remarks"),
        pytest.param(gzip.compress(TEXT), id="gzipped text"),
        pytest.param(gzip.compress(BINARY), id="gzipped binary"),
    ],
)
def test_every_form_gives_the_same_triangles(tmp_path, data):
    assert np.array_equal(read_surface_file(saved(tmp_path / "part.stl", data)).triangles, TRIANGLES)


@given(
    st.lists(st.floats(-1e300, 1e300), min_size=9, max_size=9),
    st.sampled_from(["{!r}", "{:.6e}", "{:+.9E}", "{:.3f}", "{:.17g}", "{:.25e}"]),
)
def test_text_is_rounded_as_python_rounds_it(tmp_path, numbers, form):
    path = saved(tmp_path / "part.stl", text_stl(np.reshape(numbers, (1, 3, 3)), number=form.format))
    assert read_surface_file(path).triangles.ravel().tolist() == [float(form.format(number)) for number in numbers]


def test_every_solid_is_a_patch(tmp_path):
    names = ["wall", "in let <é>", "wall", ""]
    data = b"".join(text_stl(TRIANGLES[: 1 + count], name) for count, name in enumerate(names))
    assert read_surface_file(saved(tmp_path / "duct.stl", data)).patches == {"wall": 4, "in let <é>": 2, "duct": 4}


@pytest.mark.parametrize(
    ("data", "guess"),
    [
        (TEXT.replace(b".", b","), "as decimal points"),
        (BINARY + b"\n", "ignored what follows"),
        (BINARY + bytes(200), "ignored what follows"),
        *((BINARY + filler * size, "ignored what follows") for filler in (b"\xff", b"\xcd") for size in (100, 128)),
        *((BINARY + np.random.default_rng(0).bytes(size), "ignored what follows") for size in (77, 5000)),
        *((with_count(count), "header to be wrong") for count in range(7)),
        (with_count(7, "big"), "count as big-endian"),
        (with_count(7, "big")[:84] + np.frombuffer(BINARY[84:], "12f4,u2").byteswap().tobytes(), "numbers as big"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_guess_gives_the_clean_result_with_a_warning(tmp_path, data, guess):
    with pytest.warns(OctmeshWarning, match=guess):
        assert np.array_equal(read_surface_file(saved(tmp_path / "part.stl", data)).triangles, TRIANGLES)


def test_too_high_a_count_is_forgiven_only_if_the_surface_is_closed(tmp_path):
    data = binary_stl([*box(0, 1), *box(2, 3)])
    with pytest.warns(OctmeshWarning, match="header to be wrong"):
        assert len(read_surface_file(saved(tmp_path / "part.stl", data[: -12 * 50]))) == 12
    with pytest.raises(OctmeshError, match="truncated"):
        read_surface_file(saved(tmp_path / "part.stl", data[:-50]))


def test_inspect_counts_each_fault(octmesh_command, peer):
    dented = box(0, (1, 2, 3))
    dented[3] = dented[3, ::-1]
    touching = np.concatenate([box(10, 11), box((11, 11, 10), (12, 12, 11))])
    saved("a.stl", text_stl(np.concatenate([dented, box(5, 6)[2:], touching, np.ones((2, 3, 3))]) + 2**22))
    report = octmesh_command.json("inspect", "a.stl", "--edges", "bad")
    expected = {"bodies": 4, "holes": 1, "seams": 0, "open_edges": 4, "non_manifold_edges": 1, "flipped_triangles": 1}
    expected |= {"collapsed_triangles": 2, "area": 39, "volume": pytest.approx(9), "float32_resolution": 0.5}
    assert {key: report[key] for key in expected} == expected
    reader = peer("vtkmodules.vtkIOLegacy").vtkPolyDataReader()
    reader.SetFileName(report["files"][0])
    reader.Update()
    assert reader.GetOutput().GetNumberOfLines() == 5
    assert "float32 steps are 0.5" in octmesh_command("inspect", "a.stl").out


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"solid a\nendsolid a\n", "no triangles"),
        (binary_stl([]), "no triangles"),
        (BINARY[:-1], "truncated"),
        (BINARY[:40], "truncated"),
        (with_count(3)[:-1], "damaged"),
        (with_count(3)[:84] + np.arange(999, dtype="<i4").tobytes(), "not an STL file"),
        (BINARY * 2, "second STL file joined on at byte 434"),
        (BINARY * 26, "second STL file"),
        (BINARY + TEXT, "second STL file"),
        (TEXT.strip() + bytes(600) + TEXT[TEXT.index(b"endfacet") :], "line 51: a run of zeros"),
        (TEXT[:-100] + bytes(600) + TEXT[-50:], "a run of zeros"),
        (text_stl([np.ones((3, 3))], number=lambda _: "1.5-10"), "has '1.5-10'"),
        (gzip.compress(gzip.compress(TEXT)), "gzip twice"),
        (binary_stl([*TRIANGLES, *np.zeros((9, 3, 3))]), "byte 434: 9 triangles are only zeros"),
        (binary_stl(TRIANGLES, b"two\nlines").replace(b"\n", b"\r\n"), "as if it were text"),
        (BINARY.decode("latin-1").encode(), "as if it were text"),
        (BINARY.decode(errors="replace").encode(), "as if it were text"),
        (TEXT.replace(b"outer loop", b"outer loop 1 2 3"), "line 3: unexpected '1'"),
        (TEXT[:-40], "truncated"),
        (gzip.compress(TEXT)[:-20], "truncated gzip"),
        (BINARY[:80] + b"\xff\xff\xff\xff" + BINARY[84:], "promises 4,294,967,295 triangles"),
        (binary_stl([TRIANGLES[0], np.full((3, 3), np.inf)]), "triangle 2 has a vertex that is not finite"),
        (text_stl([np.full((3, 3), np.nan)]), "line 4: a vertex needs three finite numbers"),
        (text_stl([np.ones((3, 3))], number=lambda _: "1e999"), "line 4: a vertex needs three finite numbers"),
        (text_stl([np.ones((4, 3))]), "exactly three vertices"),
        (b"<html>" + b"not a surface " * 20, "not an STL file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_whole_is_refused(tmp_path, data, cause):
    with pytest.raises(OctmeshError, match=f"part.stl.*{cause}"):
        read_surface_file(saved(tmp_path / "part.stl", data))


@pytest.mark.parametrize("size", [90, 101, 257])
def test_text_gives_the_same_in_pieces_of_any_size(tmp_path, monkeypatch, size):
    monkeypatch.setattr(streams, "PIECE_BYTES", size)
    for data in (TEXT, TEXT.replace(b" ", b"\r\n").replace(b"end", b"end\n").replace(b"\r\npart", b" part")):
        surface = read_surface_file(saved(tmp_path / "a.stl", data + data.replace(b"part", b"other")))
        assert np.array_equal(surface.triangles, np.tile(TRIANGLES, (2, 1, 1)))
        assert surface.patches == {"part": 7, "other": 7}
    with pytest.raises(OctmeshError, match="line 55: a vertex"):
        read_surface_file(saved(tmp_path / "a.stl", TEXT + TEXT.replace(b"vertex ", b"vertex x")))


def test_long_numbers_are_rounded_as_python_rounds_them(tmp_path):
    generator = np.random.default_rng(0)
    values = generator.normal(size=9000) * 10.0 ** generator.integers(-70, 70, 9000)
    halfway = [Decimal(x) / 2 + Decimal(np.nextafter(x, np.inf)) / 2 for x in values]
    words = [f"{x:.{digits}e}" for digits in (15, 16, 17, 18, 24) for x in (*values, *halfway)]
    words += [str(2**53 + n) for n in range(9)]
    path = saved(tmp_path / "a.stl", text_stl(np.reshape(words, (-1, 3, 3)), number=str))
    assert read_surface_file(path).triangles.ravel().tolist() == list(map(float, words))


def test_a_file_of_one_line_is_read(tmp_path):
    assert read_surface_file(saved(tmp_path / "a.stl", TEXT.replace(b"\n", b" "))).patches == {"part": 7}


@pytest.mark.parametrize("change", [(b"normal 0 0 1", b""), (b"endsolid a", b"endsolid"), (b"solid", b"SOLID")])
def test_solids_that_share_a_line_keep_their_names_and_facets(tmp_path, change):
    data = (text_stl(TRIANGLES, "a") + text_stl(TRIANGLES, "b")).replace(*change).replace(b"\n", b" ")
    assert read_surface_file(saved(tmp_path / "c.stl", data)).patches == {"a": 7, "b": 7}


def test_a_fortran_exponent_of_three_digits_has_no_letter(tmp_path):
    data = text_stl(np.reshape(["0.1234-100", "-1.5+101", "2.5-003"] * 3, (1, 3, 3)), number=str)
    assert read_surface_file(saved(tmp_path / "a.stl", data)).triangles[0, 2].tolist() == [
        0.1234e-100,
        -1.5e101,
        2.5e-3,
    ]


def test_a_name_in_a_legacy_encoding_is_a_guess(tmp_path):
    data = text_stl(TRIANGLES, "Auslaß").decode().encode("cp1252")
    with pytest.warns(OctmeshWarning, match="'Auslaß' as Windows-1252"):
        assert read_surface_file(saved(tmp_path / "a.stl", data)).patches == {"Auslaß": 7}


def test_files_that_were_joined_keep_their_names(tmp_path):
    first, second = (b"\xef\xbb\xbf" + text_stl(TRIANGLES, name).strip() for name in "ab")
    assert read_surface_file(saved(tmp_path / "a.stl", first + second)).patches == {"a": 7, "b": 7}
    with pytest.raises(OctmeshError, match=r"line 51: a solid starts without.*cut off"):
        read_surface_file(saved(tmp_path / "a.stl", first.removesuffix(b"endsolid a") + second))


@pytest.mark.parametrize("facets", [1, 7, 11, 12])
def test_text_without_its_last_line_is_whole_only_if_it_is_closed(facets, tmp_path):
    path = saved(tmp_path / "a.stl", text_stl(box(0, 1)[:facets]).removesuffix(b"endsolid part\n"))
    if facets < 12:
        with pytest.raises(OctmeshError, match=r"without 'endsolid'.*cut off"):
            read_surface_file(path)
    else:
        with pytest.warns(OctmeshWarning, match="taken as whole"):
            assert len(read_surface_file(path)) == 12


def test_stray_bytes_that_fill_whole_records_are_no_triangles(tmp_path):
    with pytest.warns(OctmeshWarning, match="ignored what follows"):
        assert len(read_surface_file(saved(tmp_path / "a.stl", binary_stl(box(0, 1)) + b"\x01\x80ab" * 25))) == 12

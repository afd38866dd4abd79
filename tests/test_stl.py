import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import binary_stl, random_triangles, saved, text_stl

from octmesh import OctmeshError, OctmeshWarning
from octmesh.formats.stl import read_stl

TRIANGLES = random_triangles(7)
TEXT, BINARY = text_stl(TRIANGLES), binary_stl(TRIANGLES)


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
        pytest.param(gzip.compress(TEXT), id="gzipped text"),
        pytest.param(gzip.compress(BINARY), id="gzipped binary"),
    ],
)
def test_every_form_gives_the_same_triangles(tmp_path, data):
    assert np.array_equal(read_stl(saved(tmp_path / "part.stl", data)).triangles, TRIANGLES)


@given(
    st.lists(st.floats(-1e300, 1e300), min_size=9, max_size=9),
    st.sampled_from(["{!r}", "{:.6e}", "{:+.9E}", "{:.3f}", "{:.17g}", "{:.25e}"]),
)
def test_text_is_rounded_as_python_rounds_it(tmp_path, numbers, form):
    path = saved(tmp_path / "part.stl", text_stl(np.reshape(numbers, (1, 3, 3)), number=form.format))
    assert read_stl(path).triangles.ravel().tolist() == [float(form.format(number)) for number in numbers]


def test_every_solid_is_a_patch(tmp_path):
    names = ["wall", "in let <é>", "wall", ""]
    data = b"".join(text_stl(TRIANGLES[: 1 + count], name) for count, name in enumerate(names))
    assert read_stl(saved(tmp_path / "duct.stl", data)).patches == {"wall": 4, "in let <é>": 2, "duct": 4}


def test_a_text_file_without_its_last_line_is_read_with_a_warning(tmp_path):
    with pytest.warns(OctmeshWarning, match="without 'endsolid'"):
        assert len(read_stl(saved(tmp_path / "part.stl", TEXT[: TEXT.index(b"endsolid")]))) == 7


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"solid a\nendsolid a\n", "no triangles"),
        (binary_stl([]), "no triangles"),
        (BINARY[:-1], "truncated"),
        (BINARY[:40], "truncated"),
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
        read_stl(saved(tmp_path / "part.stl", data))

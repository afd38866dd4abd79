"""PLY surfaces, text or binary, through trimesh. What it gives is held against the header's counts.

It cannot read binary faces of several sizes, which is how Blender saves most models, so those go through meshio.
"""

import io
import re
import warnings
from collections import defaultdict

import numpy as np

from octmesh.base.arrays import Array
from octmesh.base.errors import OctmeshError
from octmesh.formats.streams import decoded
from octmesh.surface.polygons import triangulated
from octmesh.surface.surface import Solids

MEMORY_PER_BYTE = 20
_START = re.compile(rb"(\xef\xbb\xbf)?ply[ \t]*[\r\n]", re.IGNORECASE)
_END = re.compile(rb"[\r\n][ \t]*end_header[ \t]*(\r\n|\n|\r)", re.IGNORECASE)


def is_ply(start: bytes) -> bool:
    return _START.match(start) is not None


def parse(data: bytearray, name: str) -> Solids:
    try:
        with warnings.catch_warnings(action="ignore"):
            vertices, blocks = _polygons(data)
    except MemoryError:
        raise
    except Exception as error:  # The libraries have no error type of their own.
        cause = error if isinstance(error, OctmeshError) else "its data does not match its header"
        raise OctmeshError(f"{name} is a truncated or damaged PLY file: {cause}; export or copy it again") from None
    triangles = np.concatenate([np.empty((0, 3, 3)), *(triangulated(vertices[faces], name) for faces in blocks)])
    return triangles, [("", len(triangles))]


def _polygons(data: bytearray) -> tuple[Array, list[Array]]:
    """The vertices, and the faces of each size."""
    if not (end := _END.search(data)):
        raise OctmeshError("its header has no end")
    lines = [line.split() for line in decoded(data[: end.end()]).lower().split("\n")]
    lines = [words for words in lines if words and words[0] not in ("comment", "obj_info")]
    counts = {words[1]: int(words[2]) for words in lines if words[0] == "element"}
    if not counts.get("face"):
        return np.empty((0, 3)), []
    if not 0 <= min(counts.values()) <= sum(counts.values()) <= len(data):
        raise OctmeshError(f"its header promises {sum(counts.values()):,} rows in {len(data):,} bytes")
    header, body = "".join(" ".join(words) + "\n" for words in lines), data[end.end() :]
    if "ascii" in lines[1]:
        rows = [row for row in decoded(body).split("\n") if row.strip()]
        if len(rows) != sum(counts.values()):
            raise OctmeshError(f"its header promises {sum(counts.values()):,} rows, but it has {len(rows):,}")
        # Text keeps all its digits, as in STL.
        header = re.sub(r"property float(32)? ", "property double ", header)
        vertices, blocks = _by_trimesh((header + "\n".join(rows)).encode())
        first = sum(list(counts.values())[: list(counts).index("face")])
        # trimesh gives a row that is cut short as a smaller face.
        _require_whole(rows[first : first + counts["face"]], lines)
    else:
        try:
            vertices, blocks = _by_trimesh(header.encode() + body)
        except (ValueError, OctmeshError):
            vertices, blocks = _by_meshio(header.encode() + body)
    if (len(vertices), sum(map(len, blocks))) != (counts["vertex"], counts["face"]):
        raise OctmeshError("it has fewer vertices or faces than its header promises")
    if any(faces.dtype.kind not in "iu" or not 0 <= faces.min() <= faces.max() < len(vertices) for faces in blocks):
        raise OctmeshError(f"a face has a vertex that is not one of its {len(vertices):,}")
    return vertices.astype(np.float64), blocks


def _require_whole(faces: list[str], header: list[list[str]]) -> None:
    starts_with_list = header[header.index(["element", "face", str(len(faces))]) + 1][1] == "list"
    for number, words in enumerate(map(str.split, faces if starts_with_list else ()), 1):
        if len(words) <= int(words[0]):
            raise OctmeshError(f"face {number:,} has fewer vertices than it declares")


def _by_trimesh(data: bytes) -> tuple[Array, list[Array]]:
    from trimesh.exchange.ply import load_ply

    loaded = load_ply(io.BytesIO(data), fix_texture=False, skip_materials=True)
    columns = loaded["metadata"]["_ply_raw"]["face"]["data"]
    names = columns if isinstance(columns, dict) else columns.dtype.names
    faces = columns["vertex_index" if "vertex_index" in names else "vertex_indices"]
    if faces.dtype.names:
        if (faces["f0"] != faces["f1"].shape[1]).any():
            raise OctmeshError("its faces differ in size")
        faces = faces["f1"]
    if faces.dtype != object:
        return loaded["vertices"], [np.atleast_2d(faces)]
    by_size = defaultdict(list)
    for face in faces:
        by_size[len(face)].append(face)
    return loaded["vertices"], list(map(np.array, by_size.values()))


def _by_meshio(data: bytes) -> tuple[Array, list[Array]]:
    import meshio

    mesh = meshio.ply.read(io.BytesIO(data))
    by_size = defaultdict(list)
    for block in mesh.cells:
        by_size[block.data.shape[1]].append(block.data)
    return mesh.points.reshape(len(mesh.points), 3), list(map(np.concatenate, by_size.values()))

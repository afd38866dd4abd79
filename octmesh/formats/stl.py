"""Reading STL files: binary or text, plain or gzipped. The content decides which; the name plays no part.

A file is read whole and right, or refused. Binary headers often start with "solid" too, so text is what has no
NUL byte where a binary file keeps its triangle count.
"""

import gzip
import os
import zlib
from pathlib import Path

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Floats
from octmesh.base.errors import OctmeshError, reason
from octmesh.base.memory import require_memory
from octmesh.formats.stl_text import parse_text, starts_as_text
from octmesh.surface.surface import Surface

_HEADER_BYTES, _RECORD_BYTES = 84, 50
_READ_BYTES = 2**25
# The file's bytes, and the triangles in float64.
_MEMORY_PER_BYTE = 3


def read_stl(path: str | os.PathLike[str]) -> Surface:
    """Every solid of a file. A solid without a name, as in any binary file, is named after the file."""
    name = os.fspath(path)
    data = _read_bytes(name)
    if not data:
        raise OctmeshError(f"{name} is empty; export the surface again")
    fits_binary = len(data) == _HEADER_BYTES + _RECORD_BYTES * int.from_bytes(data[80:84], "little")
    if not fits_binary and starts_as_text(data) and 0 not in data[80:512]:
        triangles, solids = parse_text(data, name)
    else:
        triangles = _parse_binary(data, name)
        solids = [("", len(triangles))]
    if len(triangles) == 0:
        raise OctmeshError(f"{name} holds no triangles; export the surface again")
    solids = [(solid or _as_text(stem_of(name)), count) for solid, count in solids]
    return Surface.from_solids(triangles, solids, _as_text(Path(name).name))


def stem_of(path: str | os.PathLike[str]) -> str:
    """The file's name without its suffix, and without ".gz" after that."""
    path = Path(path)
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def _as_text(file_name: str) -> str:
    """File names may hold bytes that are no characters, and no output format could store those."""
    return file_name.encode("utf-8", "replace").decode()


def _read_bytes(name: str) -> bytearray:
    data = bytearray()
    try:
        with Path(name).open("rb") as file:
            packed = file.peek(3)[:3] == b"\x1f\x8b\x08"
            stream = gzip.GzipFile(fileobj=file) if packed else file
            # Neither a pipe nor a gzip stream tells its size beforehand.
            size = os.fstat(file.fileno()).st_size
            while True:
                needed = _MEMORY_PER_BYTE * max(size, len(data)) - len(data)
                require_memory(needed, f"reading {name}", "use a coarser surface")
                if not (piece := stream.read(_READ_BYTES)):
                    return data
                data += piece
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        cause = "truncated" if isinstance(error, EOFError) else "damaged"
        raise OctmeshError(f"{name} is a {cause} gzip file; copy or compress it again") from None
    except OSError as error:
        raise OctmeshError(f"cannot read {name}: {reason(error)}; check the path") from None


def _parse_binary(data: bytearray, name: str) -> Floats:
    from stl import Mesh  # Importing it takes longer than most files take to read.

    if len(data) < _HEADER_BYTES:
        raise OctmeshError(
            f"{name} is truncated or not an STL file: it has only {len(data)} bytes and does not start with "
            "'solid'; export it again as STL"
        )
    declared = int.from_bytes(data[80:84], "little")
    present, leftover = divmod(len(data) - _HEADER_BYTES, _RECORD_BYTES)
    if present < declared:
        if 0 not in data[:512]:
            raise OctmeshError(f"{name} is not an STL file: its text does not start with 'solid'; export it as STL")
        raise OctmeshError(
            f"{name} is truncated or not an STL file: its header promises {declared:,} triangles, but it ends at "
            f"byte {len(data):,}, after {present:,}; export or copy it again"
        )
    if present > declared:
        raise OctmeshError(
            f"{name} is damaged or not an STL file: its header promises {declared:,} triangles, but it has room "
            f"for {present:,}; export it again"
        )
    if leftover:
        progress.warn(f"{name}: ignored {leftover} bytes after the last triangle")
    records = np.frombuffer(data, Mesh.dtype, declared, _HEADER_BYTES)
    with np.errstate(invalid="ignore"):
        triangles = records["vectors"].astype(np.float64)
    if not np.isfinite(triangles).all():
        bad = int(np.isfinite(triangles).all(axis=(1, 2)).argmin())
        raise OctmeshError(
            f"{name}, byte {_HEADER_BYTES + _RECORD_BYTES * bad:,}: triangle {bad + 1:,} has a vertex that is not "
            "finite; repair the surface or export it again"
        )
    return triangles

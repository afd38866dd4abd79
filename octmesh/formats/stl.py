"""Reading STL files: binary or text, plain or gzipped. The content decides which; the name plays no part.

A file is read whole and right, or refused. Binary headers often start with "solid" too, so text is what has no
NUL byte where a binary file keeps its triangle count.
"""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Floats
from octmesh.base.errors import OctmeshError, reason
from octmesh.base.memory import require_memory
from octmesh.formats.stl_text import parse_text, starts_as_text
from octmesh.surface.surface import Surface
from octmesh.surface.topology import topology_of

_HEADER_BYTES, _RECORD_BYTES = 84, 50
_PADDING = re.compile(rb"[\0\t\n\r\x1a -~]*")
_READ_BYTES = 2**25
# The file's bytes, and the triangles in float64.
_MEMORY_PER_BYTE = 3


def read_stl(path: str | os.PathLike[str]) -> Surface:
    """Every solid of a file. A solid without a name, as in any binary file, is named after the file."""
    name = os.fspath(path)
    data = _read_bytes(name)
    if not data:
        raise OctmeshError(f"{name} is empty; export the surface again")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) and starts_as_text(narrow := _from_utf16(data)):
        data = narrow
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


def _from_utf16(data: bytearray) -> bytearray:
    return bytearray(data.decode("utf-16", "replace").encode())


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
    end = _HEADER_BYTES + _RECORD_BYTES * declared
    shortfall = f"its header promises {declared:,} triangles, but it ends at byte {len(data):,}, after {present:,}"
    if len(data) != end and _is_recoded(data):
        raise OctmeshError(f"{name} is damaged: it was converted as if it were text; copy it again, in binary mode")
    if present < declared and 0 not in data[:512]:
        raise OctmeshError(f"{name} is not an STL file: its text does not start with 'solid'; export it as STL")
    truncated = OctmeshError(f"{name} is truncated or not an STL file: {shortfall}; export or copy it again")
    count = min(present, declared)
    if present < declared and (leftover or not present):
        raise truncated
    if len(data) > end and (present == declared or _PADDING.fullmatch(data, end)):
        progress.warn(f"{name}: ignored what follows the last triangle, from byte {end:,} on")
    elif present > declared and leftover:
        raise OctmeshError(f"{name} is damaged or not an STL file: {shortfall}; export it again")
    else:
        count = present
    records = np.frombuffer(data, Mesh.dtype, count, _HEADER_BYTES)
    with np.errstate(invalid="ignore"):
        triangles = records["vectors"].astype(np.float64)
    if not np.isfinite(triangles).all():
        bad = int(np.isfinite(triangles).all(axis=(1, 2)).argmin())
        raise OctmeshError(
            f"{name}, byte {_HEADER_BYTES + _RECORD_BYTES * bad:,}: triangle {bad + 1:,} has a vertex that is not "
            "finite; repair the surface or export it again"
        )
    if count != declared:
        # A file that was cut between two records looks just like one with a wrong count, but for the hole.
        if count < declared and len(topology_of(triangles, np.zeros(count, np.int64)).rim):
            raise truncated
        progress.warn(f"{name}: {shortfall}; took the header to be wrong")
    return triangles


def _is_recoded(data: bytearray) -> bool:
    """Floats that all decode as UTF-8, and not as ASCII, have been through a text conversion."""
    start = bytes(data[_HEADER_BYTES : _HEADER_BYTES + 2**16])
    try:
        return not codecs.getincrementaldecoder("utf-8")().decode(start).isascii()
    except UnicodeDecodeError:
        return False

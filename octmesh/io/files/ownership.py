"""Which files octmesh may replace: those that it wrote, and empty ones.

A file says so itself, near its start or its end, so that it is known wherever it is copied. Most have the *mark*. Those
that users edit by hand end in a *seal* instead, a checksum of all before it, and are the user's once that is broken.
"""

import os
import re
import zlib
from pathlib import Path

from octmesh.base.errors import OctmeshError

MARK = "written by octmesh"
# A mesh file, its XDMF file and a p4est file have words of their own.
_MARKS = re.compile(
    MARK.encode() + rb'|octmesh_version|<Grid Name="(mesh|series)" GridType="\w+"|\Ap[48]est\0{3}octmesh\0'
)
_END_BYTES = 2**13
_PIECE_BYTES = 2**22
_SEAL = "\n// octmesh {:08x}\n"
_SEAL_BYTES = len(_SEAL.format(0))


def ends_of(path: Path) -> tuple[bytes, bytes]:
    with path.open("rb") as file:
        head = file.read(_END_BYTES)
        file.seek(max(0, os.fstat(file.fileno()).st_size - _END_BYTES))
        return head, file.read()


def is_marked(path: Path) -> bool:
    head, tail = ends_of(path)
    return not head or bool(_MARKS.search(head)) or MARK.encode() in tail


def crc_of(path: Path, without_last: int = 0) -> int:
    crc = 0
    size = path.stat().st_size - without_last
    with path.open("rb") as file:
        for start in range(0, size, _PIECE_BYTES):
            crc = zlib.crc32(file.read(min(_PIECE_BYTES, size - start)), crc)
    return crc


def seal(path: Path) -> None:
    """End a file with a comment in the style of C++ that holds its checksum."""
    with path.open("ab") as file:
        file.write(_SEAL.format(crc_of(path)).encode())


def has_seal(path: Path) -> bool:
    """Tell whether a file was ever sealed, whatever has become of it since."""
    return _SEAL.partition("{")[0].strip().encode() in ends_of(path)[1]


def is_sealed(path: Path) -> bool:
    return has_seal(path) and ends_of(path)[1].endswith(_SEAL.format(crc_of(path, _SEAL_BYTES)).encode())


def foreign_error(path: Path, cure: str = "move or remove it, or choose another name") -> OctmeshError:
    return OctmeshError(f"{path} is in the way, and is not as octmesh wrote it, so it stays; {cure}")

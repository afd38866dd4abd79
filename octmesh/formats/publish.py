"""Putting a mesh's files in place so that no reader ever sees half of one.

Files are written under temporary names beside their targets. Then, under a lock on the folder, the old XDMF file
goes, the HDF5 file is renamed into place, and the new XDMF file follows. At any moment the HDF5 path holds a
whole mesh, old or new, and an XDMF file that is present describes that mesh.
"""

import contextlib
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from octmesh.base.errors import OctmeshError, TooLargeError, reason
from octmesh.base.wording import size_text


def require_writable(path: Path) -> None:
    """Find out before the work starts whether its result can be kept."""
    if not path.parent.is_dir():
        raise OctmeshError(f"cannot write {path}: there is no folder {path.parent}; create it or change -o")
    with staged(path) as trial:
        if path.exists() and not path.is_file():
            raise OctmeshError(f"cannot write {path}: it is not a regular file; choose another name with -o")
        trial.touch()


def require_disk(path: Path, size: int, cure: str) -> None:
    if size > (free := shutil.disk_usage(path.parent).free):
        raise TooLargeError(f"{path} needs {size_text(size)}, but its disk has {size_text(free)} free; {cure}")


@contextlib.contextmanager
def staged(path: Path) -> Iterator[Path]:
    """An unused name beside `path`. Whatever still has that name afterwards is removed."""
    temporary = path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        yield temporary
    except OSError as error:
        raise OctmeshError(f"cannot write {path}: {reason(error)}; fix that or choose another -o") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()

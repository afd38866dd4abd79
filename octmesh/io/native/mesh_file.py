"""What a mesh file holds. `mesh_writer` and `mesh_reader` move it to and from HDF5; the docs give the layout.

Any change to the layout takes a new FORMAT_VERSION, and `mesh_versions` brings every released one up to date.
"""

import os
from pathlib import Path

from octmesh.base.errors import UsageError

FORMAT_NAME = "octmesh"
FORMAT_VERSION = 3
# The attribute of a field that octmesh computed, which holds its scope.
BUILT = "built"
SUFFIXES = (".h5", ".hdf5")
XDMF_SUFFIX = ".xmf"
XDMF_SUFFIXES = (XDMF_SUFFIX, ".xdmf")


def viewer_path(path: Path) -> Path:
    """Beside a fitted mesh's file, the VTU file that stands in for XDMF, whose common readers know no polyhedra."""
    return path.with_name(path.name + ".vtu")


def mesh_path(path: str | os.PathLike[str]) -> Path:
    """The HDF5 file that a name stands for: the name of its XDMF file, or one without a suffix, will do."""
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"give the path of a mesh file, not {path!r}")
    path = Path(path)
    if path.name in ("", ".."):
        raise UsageError(f"{path} is a folder; name the file too, as in {path / 'mesh.h5'}")
    if path.suffix.lower() in XDMF_SUFFIXES:
        return path.with_suffix(SUFFIXES[0])
    return path if path.suffix.lower() in SUFFIXES else path.with_name(path.name + SUFFIXES[0])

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
# That of a field for which the user has chosen a rule.
RULE = "rule"
# The file beside the parts of a mesh that has their surface and zones, and the attribute by which they know it.
SURFACE_FILE, SHARED_SURFACE = "parts.surface", "shared_surface"
ATTRIBUTES = ("format", "format_version", "octmesh_version", "block", "options", SHARED_SURFACE)
GROUPS = ("coarse", "forest", "holes", "fields", "tables", "surface", "zones", "fitted", "explicit")
_OF_WALLS = ("cut_cells", "face_centroids", "links_d2q9", "links_d3q19", "links_d3q27")
BUILT_TABLES = ("faces", *_OF_WALLS, *(f"block_{name}" for name in _OF_WALLS))
SUFFIXES = (".h5", ".hdf5")
XDMF_SUFFIX = ".xmf"
XDMF_SUFFIXES = (XDMF_SUFFIX, ".xdmf")


def viewer_path(path: Path) -> Path:
    """Beside a fitted mesh's file, the VTU file that stands in for XDMF, whose common readers know no polyhedra."""
    # ParaView picks its reader by any dotted part of a name, and the bare stem is that of an export.
    return path.with_name(f"{path.stem}-view.vtu")


def marks_file(output: Path) -> Path:
    """Name the file in which a build shows what it could not fit."""
    return output.with_name(f"{output.stem}-unfitted.vtk")


def step_path(path: Path, step: int, steps: int) -> Path:
    """In a series that starts with this mesh, the file of a step."""
    return path.with_stem(f"{path.stem}-{step:0{max(4, len(str(steps)))}}") if step else path


def collection_path(path: Path) -> Path:
    """The XDMF file by which viewers play the series that starts with this mesh."""
    return path.with_name(f"{path.stem}-series{XDMF_SUFFIX}")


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

"""Unstructured meshes in other programs' files. Formats that have no module here go through meshio.

meshio leaves out in silence what a format cannot hold. So what it writes is read back, and the missing is named.
"""

import dataclasses
import os
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Array
from octmesh.base.errors import OctmeshError, TooLargeError, UsageError, reason
from octmesh.io.files import xdmf_limits
from octmesh.io.files.ownership import MARK, is_marked
from octmesh.io.files.publish import replacing_several
from octmesh.io.meshes import gmsh, gmsh_grid, gmsh_writer, stl_grid, vtu
from octmesh.io.meshes.abaqus import grid as abaqus
from octmesh.io.meshes.meshio_grid import checked, from_meshio, meshio_at_work, to_meshio
from octmesh.io.meshes.parsing import FormatError, contents_of
from octmesh.io.native import xdmf
from octmesh.shapes.catalogue import PRISM
from octmesh.unstructured.grid import SET, Grid
from octmesh.unstructured.handedness import are_left_handed, mirrored

MEDIT_TAG = "medit:ref"
# The formats that may end in a comment, and so have room for the mark.
COMMENTS = dict.fromkeys(("vtu", "xdmf"), "\n<!-- {} -->\n") | {
    "gmsh22": "$Comments\n{}\n$EndComments\n",
    "abaqus": "** {}\n",
}
_MEMORY_PER_BYTE = {"gmsh": 6, "abaqus": 10}
_WITHOUT_POINT_CELLS = ("medit", "abaqus", "xdmf")
_WITH_SETS = ("abaqus", "exodus", "flac3d")
_WITH_TEXT_FORM = ("gmsh22", "vtu", "vtk", "ply", "ansys", "flac3d")


def format_of(path: str | os.PathLike[str]) -> str:
    """meshio's name for the format that a file's suffix stands for."""
    name = os.fspath(path).lower()
    if name.endswith((".msh", ".stl.gz")):
        return "gmsh22" if name.endswith(".msh") else "stl"
    if known := [forms for suffix, forms in meshio.extension_to_filetypes.items() if name.endswith(suffix)]:
        return known[0][0]
    raise UsageError(f"the suffix of {os.fspath(path)} names no mesh format; use one such as .vtu, .msh, .mesh or .inp")


def fitting_suffix(grid: Grid) -> str:
    """Of a format that holds all fields, and these cells."""
    return ".vtu" if all(block.cell_type.vtk_code for block in grid.blocks) else ".msh"


def grid_from(source: Any) -> Grid:
    """From a file or a meshio.Mesh."""
    if isinstance(source, meshio.Mesh):
        return from_meshio(source)
    if not isinstance(source, str | os.PathLike):
        raise UsageError(f"an unstructured mesh is a file or a meshio.Mesh, not this {type(source).__name__}")
    name, form = os.fspath(source), format_of(source)
    if form == "stl":
        return stl_grid.read(name)
    try:
        with Path(name).open("rb") as file:
            start = file.read(2**16)
    except OSError as error:
        raise OctmeshError(f"cannot read {name}: {reason(error)}; check the path") from None
    if form == "gmsh22":  # Fluent's files have the same suffix.
        form = "gmsh" if gmsh.is_gmsh(start) else "ansys"
    if form in ("gmsh", "abaqus"):
        return _parsed(name, form)
    with meshio_at_work(f"cannot read {name} as {form}", "it is damaged or cut short", "export it again"):
        grid = from_meshio(meshio.read(name, form))
    if form == "vtk":
        grid.point_data, grid.cell_data = _renamed(grid.point_data, "%20", " "), _renamed(grid.cell_data, "%20", " ")
    if form in ("vtu", "vtk"):  # meshio has mirrored them.
        grid = mirrored(grid, PRISM)
    if form in ("vtu", "vtk", "xdmf") and are_left_handed(grid, PRISM):  # The file is for VTK up to 9.6.
        grid = mirrored(grid, PRISM)
    return grid


def _parsed(name: str, form: str) -> Grid:
    data = contents_of(name, _MEMORY_PER_BYTE[form])
    try:
        with np.errstate(all="ignore"):
            grid = checked(gmsh_grid.parse(data) if form == "gmsh" else abaqus.parse(data, Path(name)))
        for block in grid.blocks:
            if block.type not in meshio.gmsh.meshio_to_gmsh_type:
                raise FormatError(f"elements of type {block.cell_type.gmsh_code} are not known to meshio")
    except TooLargeError:
        raise
    except (FormatError, OctmeshError) as error:
        raise OctmeshError(f"cannot read {name} as {form}: {error}") from None
    return grid


def is_streamed(grid: Grid, path: Path, *, as_text: bool = False) -> bool:
    """Whether writing holds only a few rows at a time."""
    form = format_of(path)
    if form == "gmsh22" and not as_text:
        return all(block.cell_type.gmsh_code for block in grid.blocks)
    return form == "vtu" and all(block.cell_type.vtk_code for block in grid.blocks)


def write_grid(grid: Grid, path: Path, *, as_text: bool = False) -> list[Path]:
    """Write and publish a file, with any others that its format needs, and list them."""
    form = format_of(path)
    _check_fit(grid, path, form)

    def is_ours(companion: Path) -> bool:
        return xdmf.source_of(path) == companion.name if form == "xdmf" else path.exists()

    with replacing_several(path, has_mark=form in COMMENTS, is_ours=is_ours) as (temporary, files):
        if form == "stl":
            stl_grid.write(grid, temporary, as_text)
        elif not is_streamed(grid, path, as_text=as_text):
            _write_by_meshio(grid, temporary, form, as_text)
        elif form == "vtu":
            vtu.write(temporary, vtu.content_of(grid), as_text=as_text)
        else:
            gmsh_writer.write(temporary, grid)
        if form in COMMENTS and not is_marked(temporary):
            with temporary.open("ab") as file:
                file.write(COMMENTS[form].format(MARK).encode())
    if form == "xdmf":
        xdmf_limits.warn_unless_followable(path.with_suffix(".h5"))
    if grid.periodic and form != "gmsh22":
        progress.warn(f"{path} has no room for the periodic boundaries; write a .msh file to keep them")
    return files


def _check_fit(grid: Grid, path: Path, form: str) -> None:
    for name, values in (*grid.point_data.items(), *grid.cell_data.items()):
        if values.dtype.kind not in "biu" and values.dtype.name not in ("float32", "float64"):
            raise OctmeshError(f"the field {name!r} holds {values.dtype}; make it integers, float32 or float64")
    types = dict.fromkeys(block.type for block in grid.blocks)
    if form in ("vtu", "vtk") and (unknown := [block.type for block in grid.blocks if not block.cell_type.vtk_code]):
        raise OctmeshError(f"a {path.suffix} file has no cells of type {unknown[0]}; choose .msh")
    if "wedge18" in types and (form == "gmsh22") != (gmsh_writer.GEOMETRICAL in grid.cell_data):
        progress.warn("prisms of 18 nodes keep the order of those, which differs between Gmsh's files and others")


def _fitted(grid: Grid, form: str, suffix: str) -> Grid:
    """Without what meshio would fail on, or would take for something else."""
    point_data, cell_data = dict(grid.point_data), dict(grid.cell_data)
    blocks = grid.blocks
    if form == "medit":  # It has room for one tag, and meshio would take any field of integers for that.
        point_data = {name: values for name, values in point_data.items() if name == MEDIT_TAG}
        tags = next((cell_data[name] for name in (MEDIT_TAG, gmsh_writer.PHYSICAL) if name in cell_data), None)
        cell_data = {} if tags is None else {MEDIT_TAG: tags[:].astype(np.int32)}
    if form == "gmsh22":
        cell_data = dict.fromkeys(gmsh_writer.TAGS, np.zeros(grid.cell_count, np.int32)) | cell_data
        cell_data = {name: values for name, values in cell_data.items() if not _is_implied(grid, name)}
    if form == "vtk":  # As VTK itself spells a space in a name.
        point_data, cell_data = _renamed(point_data, " ", "%20"), _renamed(cell_data, " ", "%20")
    if form in _WITHOUT_POINT_CELLS and any(block.type == "vertex" for block in blocks):
        progress.warn(f"a {suffix} file has no room for cells that are single points, so those are left out")
        is_kept = np.repeat([block.type != "vertex" for block in blocks], np.diff(grid.offsets))
        blocks = [block for block in blocks if block.type != "vertex"]
        cell_data = {name: values[:][is_kept] for name, values in cell_data.items()}
    grid = dataclasses.replace(grid, blocks=blocks, point_data=point_data, cell_data=cell_data)
    if form == "vtk":  # meshio will mirror them back.
        grid = mirrored(grid, PRISM)
    if form == "xdmf":
        grid.point_data, grid.cell_data = _unclamped(point_data), _unclamped(cell_data)
    if form == "medit":  # meshio would write a section for each block, and other programs read one for each type.
        grid.blocks, order = grid.by_type(np.arange(grid.cell_count))
        grid.cell_data = {name: values[order] for name, values in cell_data.items()}
        if (np.diff(order) < 0).any():
            progress.warn(f"a {suffix} file has all cells of one type together, so they are in another order there")
    return grid


def _unclamped(fields: dict[str, Array]) -> dict[str, Array]:
    """In the types that XDMF's readers take, where the values fit those."""
    shown = {}
    for name, values in fields.items():
        shown[name] = values[:]
        if xdmf_limits.is_clamped(shown[name]):
            xdmf_limits.warn_of_clamping(name)
        else:
            shown[name] = shown[name].astype(xdmf_limits.shown_type(values.dtype), copy=False)
    return shown


def _renamed(fields: dict[str, Array], old: str, new: str) -> dict[str, Array]:
    return {name.replace(old, new): values for name, values in fields.items()}


def _is_implied(grid: Grid, name: str) -> bool:
    """Whether a field is just the set that a physical group's tags give."""
    group = name.startswith(SET) and gmsh_writer.groups_of(grid).get(name.removeprefix(SET))
    if not group or gmsh_writer.PHYSICAL not in grid.cell_data:
        return False
    has_dimension = np.repeat([block.shape.dimension == group[1] for block in grid.blocks], np.diff(grid.offsets))
    return np.array_equal(
        has_dimension & (grid.cell_data[gmsh_writer.PHYSICAL][:] == group[0]), grid.cell_data[name][:]
    )


def _write_by_meshio(grid: Grid, path: Path, form: str, as_text: bool) -> None:
    settings = {"binary": False} if as_text and form in _WITH_TEXT_FORM else {}
    writer = "vtk42" if form == "vtk" else form  # In version 5.1, meshio gives types names that VTK does not read.
    names = [*grid.point_data, *grid.cell_data]
    grid = _fitted(grid, form, path.suffix)
    # meshio writes some numbers by their repr, to which numpy 2 adds the type.
    at_work = meshio_at_work(f"cannot write {path.name}", "meshio fails on this mesh", "choose another format")
    with at_work, np.printoptions(legacy="1.25"):
        meshio.write(path, to_meshio(grid, with_sets=form in _WITH_SETS), writer, **settings)
    try:
        with progress.muted():
            written = grid_from(path)
    except OctmeshError:
        raise OctmeshError(f"{path.name} cannot hold this mesh or its names; choose a format such as .vtu") from None
    if written.cell_count != grid.cell_count or len(written.points) != len(grid.points):
        raise OctmeshError(f"{path.name} cannot hold all of this mesh's cells and points; choose a format such as .vtu")
    kept = written.point_data | written.cell_data
    if lost := [name for name in names if name not in kept and not name.startswith("octmesh_")]:
        progress.warn(f"a {path.suffix} file does not keep {', '.join(lost)} by name; .vtu keeps all fields and sets")

"""What `build` takes as its surface: files, placed files, and case files that name those and hold options."""

import dataclasses
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from octmesh.base.choices import checked_point, is_opening, one_of, positive_number
from octmesh.base.errors import UsageError
from octmesh.base.limits import MAX_LEVEL, MAX_NAME
from octmesh.building.export_step import EXPORT_KEYS, ExportStep, export_step_from
from octmesh.building.moving.motion import SERIES_KEYS, Series, series_from
from octmesh.building.rules.parsing import checked_rules
from octmesh.building.rules.rule import text
from octmesh.building.settling import spec_from
from octmesh.io.exports.formats import FORMATS, no_body_error
from octmesh.io.files.streams import is_stream
from octmesh.io.inputs.case_text import read_settings
from octmesh.io.inputs.surface_file import read_surface_file
from octmesh.parallel.communicator import Communicator
from octmesh.parallel.world import communicator
from octmesh.spec.records import Surfaces
from octmesh.spec.setting import Check, whole
from octmesh.spec.spec import KEYS, PATCH_KEYS, Spec
from octmesh.surface.placement import Placement
from octmesh.surface.primitives import SHAPE_KEYS, checked_shape, triangles_of
from octmesh.surface.surface import Surface
from octmesh.surface.terrain import terrain_through

CASE_SUFFIX = ".toml"
_OUR_WORDS = (
    "tag",
    "balance",
    "backend",
    "curve",
    "fields",
    "fluid",
    "keep",
    "wall",
    "weights",
    "rule",
    "format",
    "shape",
)
CASE_KEYS = ("surface", *(name for name in KEYS if name != "comm"), *EXPORT_KEYS, *SERIES_KEYS)
PLACEMENT_KEYS = ("file", "shape", "name", "deflection", "sheet", "front_suffix", *Placement._fields)
ZONE_KEYS: dict[str, Check] = {
    "level": whole(0, MAX_LEVEL),
    "cell_size": positive_number,
    "seed": checked_point,
    "faces": text,
}


class Job(NamedTuple):
    sources: list[Any]
    spec: Spec
    inputs: list[str]  # Every file that is read. The first names the output.
    export: ExportStep | None = None
    series: Series | None = None
    # Whether the request tells on which side of the surface the fluid is.
    has_side: bool = True
    # Whether the mesh is saved even if no output is named. An OpenFOAM case gets only its export.
    is_saved: bool = True


def job_from(surfaces: Any, given: Mapping[str, Any]) -> Job:
    """Read a request. Options that are given win over a case file's."""
    sources, cases, settings = list(surfaces) if isinstance(surfaces, list | tuple) else [surfaces], [], dict(given)
    files_read: dict[str, Surface] = {}
    is_foam_case = False
    if not sources and not Surfaces.read(given).sheets and Path("system/snappyHexMeshDict").exists():
        sources = ["."]  # As for OpenFOAM's own programs.
    if any(isinstance(source, str | os.PathLike) and is_case(Path(source)) for source in sources):
        if len(sources) > 1:
            raise UsageError("a case names its own surfaces; give it alone")
        path = Path(sources[0])
        if is_foam_case := path.is_dir():
            cases, (case, files_read) = [os.fspath(path.absolute())], _read_foam_case(path, given)
        else:
            cases, case = [os.fspath(sources[0])], _read_case(path)
        sources = case.pop("surface", [])
        for alternatives in (("level", "cell_size"), ("domain", "padding"), ("first_layer", "y_plus")):
            if given.keys() & alternatives:
                case = {key: value for key, value in case.items() if key not in alternatives}
        settings = case | settings
    export = export_step_from(settings)
    settings |= export.implied(settings) if export else {}
    spec = spec_from({key: value for key, value in settings.items() if key not in EXPORT_KEYS + SERIES_KEYS})
    zones, sliding = (tuple(map(_checked_zone, given)) for given in (spec.surfaces.zones, spec.surfaces.sliding))
    spec = spec.changed(zone=zones, sliding=sliding)
    sources = _checked_sources(_with_sheets(sources, spec.surfaces.sheets))
    if export and FORMATS[export.format].is_finite_volume and not (spec.needs_kinds or spec.domain.coarse_mesh):
        raise no_body_error(FORMATS[export.format])
    files = [source.get("file") for source in (*sources, *spec.surfaces.all_zones) if isinstance(source, dict)]
    files += [rule.input_file for rule in spec.sizing.rules]
    paths = [os.fspath(path) for path in (*files, spec.domain.coarse_mesh) if isinstance(path, str | os.PathLike)]
    has_side = any(settings.get(key) is not None for key in ("fluid", "seed", "domain", "padding", "coarse_mesh"))
    sources = [
        _placed(one, files_read[one["file"]]) if files_read and one.get("file") in files_read else one
        for one in sources
    ]
    return Job(sources, spec, cases + paths, export, series_from(settings), has_side, not is_foam_case)


def is_case(path: Path) -> bool:
    """Tell whether it is a case file, or the folder of an OpenFOAM case."""
    return path.suffix.lower() == CASE_SUFFIX or (path / "system").is_dir()


def case_text(folder: str | os.PathLike[str]) -> str:
    """Give the job of an OpenFOAM case as a case file for its folder."""
    import tomli_w

    from octmesh.building.snappy.case import read_foam_case

    return tomli_w.dumps(read_foam_case(Path(folder)).settings)


def read_surface(surface: Any) -> Surface:
    """Read an STL, OBJ, PLY or STEP file, a dict with a file or a shape, triangles in memory, or a list of those."""
    sources = _checked_sources(surface if isinstance(surface, list | tuple) else [surface])
    parts = [source if isinstance(source, Surface) else _placed(source) for source in sources]
    # Those that the user has named alike are meant to be one.
    files = [
        source.get("file", source.get("shape")) if isinstance(source, dict) and "name" not in source else None
        for source in sources
    ]
    return Surface.join(_told_apart(parts, files))


def shared_surface(surfaces: Sequence[Any], comm: Communicator) -> Surface:
    """Read files on every rank, and what comes through a pipe on the first. This is collective."""
    names = [source["file"] for source in _checked_sources(surfaces) if isinstance(source, dict) and "file" in source]
    if comm.broadcast(any(map(is_stream, names))):
        return cast(Surface, comm.broadcast(None if comm.rank else read_surface(surfaces)))
    return read_surface(surfaces)


def shared_zones(sources: Sequence[Any], comm: Communicator) -> list[Surface]:
    """Read the zones, each of which is one source and has its name. This is collective."""
    plain = ({key: one[key] for key in one.keys() - ZONE_KEYS} if isinstance(one, dict) else one for one in sources)
    zones = [shared_surface([source], comm) for source in plain]
    names = [zone.sources[0].name for zone in zones]
    if repeats := [name for name, count in Counter(names).items() if count > 1]:
        raise UsageError(
            f"several zones are called {repeats[0]!r}; rename the files, or give each [[zone]] table of a case file "
            "a name of its own"
        )
    return zones


def _checked_sources(sources: Sequence[Any]) -> list[Any]:
    if not sources:
        raise UsageError("give at least one surface")
    return list(map(_checked_source, sources))


def _checked_source(source: Any) -> Any:
    return _checked(source) if isinstance(source, str | os.PathLike | dict) else _in_memory(source)


def _checked_zone(source: Any) -> Any:
    if not isinstance(source, dict):
        return _checked_source(source)
    details = {key: ZONE_KEYS[key](f"a zone's {key}", source[key]) for key in source.keys() & ZONE_KEYS}
    return _checked({key: value for key, value in source.items() if key not in details}) | details


def _in_memory(source: Any) -> Surface:
    """Take an array of triangles or of points on terrain, or an object of numpy-stl or trimesh."""
    if isinstance(source, Surface):
        return source
    triangles = next((getattr(source, name) for name in ("vectors", "triangles") if hasattr(source, name)), source)
    is_array = (
        isinstance(triangles, np.ndarray) and triangles.dtype.kind in "iuf" and triangles.shape[1:] in ((3, 3), (3,))
    )
    if not is_array or len(triangles) == 0 or not np.isfinite(triangles).all():
        raise UsageError(
            "a surface is a path, a dict with a 'file', a numpy-stl or trimesh mesh, or a finite array of shape "
            f"(triangles, 3, 3) or (points, 3); this {type(source).__name__} is none of those"
        )
    if triangles.ndim == 2:
        triangles = terrain_through(triangles.astype(np.float64), "the array")
    return Surface.from_solids(
        np.array(triangles, np.float64, order="C"), [("surface", len(triangles))], "memory", "surface"
    )


def _checked(source: Any) -> dict[str, Any]:
    placed = dict(source) if isinstance(source, dict) else {"file": source}
    if ("file" in placed) == ("shape" in placed) or not isinstance(placed.get("file", ""), str | os.PathLike):
        for key in placed.keys() - {key for keys in SHAPE_KEYS.values() for key in keys}:
            one_of("key of a surface,", key, PLACEMENT_KEYS)
        raise UsageError(f"a surface needs a file, or else a shape; not {source!r}")
    of_shape = SHAPE_KEYS[one_of("shape", placed["shape"], SHAPE_KEYS)] if "shape" in placed else {}
    for key in placed:
        one_of("key of a surface,", key, [*PLACEMENT_KEYS, *of_shape])
    placed |= Placement.checked(placed).settings()
    if "deflection" in placed:
        placed["deflection"] = positive_number("deflection", placed["deflection"])
    if placed.get("sheet", False) not in (True, False):
        raise UsageError(f"a surface's sheet must be true or false, not {placed['sheet']!r}")
    name = placed.get("name", "unnamed")
    if not isinstance(name, str) or not name.strip() or "\0" in name or len(name.encode(errors="replace")) > MAX_NAME:
        raise UsageError(f"a surface's name must be text of up to {MAX_NAME:,} bytes, not {name!r}")
    return placed | (checked_shape(placed) if of_shape else {"file": os.fspath(placed["file"])})


def _placed(source: dict[str, Any], read: Surface | None = None) -> Surface:
    """Read, name and place a surface. Its file may be `read` already."""
    if shape := source.get("shape"):
        triangles = triangles_of(source)
        surface = Surface.from_solids(triangles, [(shape, len(triangles))], shape)
    else:
        surface = read or read_surface_file(source["file"], source.get("deflection"))
    if "name" in source:
        surface = surface.named(source["name"])
    if suffix := source.get("front_suffix"):
        surface = surface.with_fronts_apart(str(suffix))
    if source.get("sheet") or suffix:
        surface = dataclasses.replace(surface, sources=(surface.sources[0]._replace(is_sheet=True),))
    return surface.placed(Placement.checked(source))


def _told_apart(parts: Sequence[Surface], files: Sequence[str | None]) -> list[Surface]:
    """Rename the patches that several files have, after those. A part without a file keeps its names."""
    named = [(number, part, Path(file)) for number, (part, file) in enumerate(zip(parts, files, strict=True)) if file]
    uses = Counter(name for _, part, _ in named for name in part.patch_names)
    titles = {number: part.sources[0].name for number, part, _ in named}
    stems = Counter(titles.values())
    for number, _, path in named:
        if stems[titles[number]] > 1 and len({file.parent for _, _, file in named}) > 1:
            titles[number] = f"{path.absolute().parent.name}_{titles[number]}"
    stems, seen = Counter(titles.values()), Counter[str]()
    taken = {name for part in parts for name in part.patch_names if uses[name] < 2}
    renamed = list(parts)
    for number, part, _ in named:
        seen[title := titles[number]] += 1
        title += f"_{seen[title]}" * (stems[title] > 1)
        names = list(part.patch_names)
        for index in (index for index, name in enumerate(part.patch_names) if uses[name] > 1):
            says_more = names[1:] or title in taken or (is_opening(names[0]) and not is_opening(title))
            names[index] = f"{title}_{names[index]}" if says_more else title
        renamed[number] = dataclasses.replace(part, patch_names=tuple(names))
    return renamed


def _with_sheets(sources: Sequence[Any], sheets: Sequence[Any]) -> list[Any]:
    """A surface that is given as both is a sheet."""
    others = list(map(_checked_source, sources))
    marked = []
    for sheet in map(_checked_source, sheets):
        if isinstance(sheet, Surface):
            sources_of_sheet = tuple(source._replace(is_sheet=True) for source in sheet.sources)
            marked.append(dataclasses.replace(sheet, sources=sources_of_sheet))
            continue
        files = [one for one in others if isinstance(one, dict) and "file" in one and sheet.keys() == {"file"}]
        if same := [one for one in files if Path(one["file"]) == Path(sheet["file"])]:
            for one in same:
                one["sheet"] = True
        else:
            marked.append(sheet | {"sheet": True})
    return others + marked


def _read_case(path: Path) -> dict[str, Any]:
    """Keys are the flags' names, with _ or -. Paths are taken from the case file's folder."""
    case = _in_lower_case(read_settings(path, CASE_KEYS, verbatim=PATCH_KEYS))
    for key in case:
        one_of(f"key in {path},", key, CASE_KEYS)
    if not case.keys() & {"surface", "sheet"}:
        raise UsageError(f'{path} names no surface; add a line such as surface = "hull.stl"')

    return _beside(case, path.parent)


def _read_foam_case(folder: Path, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Surface]]:
    """Return its settings, and the files that have been read for them."""
    from octmesh.building.snappy.case import read_foam_case

    settings, files, parts = read_foam_case(folder)
    if given.get("decomposed") and parts and communicator(given.get("comm")).size == 1:
        settings["parts"] = parts
    return _beside(settings, folder), {os.path.join(folder, name): read for name, read in files.items()}  # noqa: PTH118


def _beside(case: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Take a case's paths from its folder."""

    def beside(entry: Any, key: str) -> Any:
        if isinstance(entry, dict) and isinstance(entry.get(key), str):
            return entry | {key: os.path.join(folder, entry[key])}  # noqa: PTH118 (keeps a trailing slash)
        return entry

    for key in case.keys() & {"surface", "sheet", "zone", "sliding"}:
        surfaces = case[key] if isinstance(case[key], list) else [case[key]]
        case[key] = [beside({"file": one} if isinstance(one, str) else one, "file") for one in surfaces]
    case["refine"] = [rule.beside(folder) for rule in checked_rules(case.get("refine", ()))]
    if isinstance(case.get("coarse_mesh"), str) and (folder / case["coarse_mesh"]).is_file():
        case = beside(case, "coarse_mesh")
    return beside(beside(case, "output"), "export")


def _in_lower_case(value: Any, key: str = "") -> Any:
    """Put the words that octmesh defines in lower case. Paths and patch names keep theirs."""
    if isinstance(value, dict) and key not in PATCH_KEYS:
        return {name: _in_lower_case(inner, name) for name, inner in value.items()}
    if isinstance(value, list):
        return [_in_lower_case(inner, key) for inner in value]
    return value.lower() if isinstance(value, str) and key in _OUR_WORDS else value

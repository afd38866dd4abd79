"""The whole of a case. An entry that changes the mesh is honoured or refused, and one that only tunes snappyHexMesh's
own iterations is passed over.
"""

import difflib
import glob
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from octmesh.base.wording import unused_name
from octmesh.building.snappy.background import Background, FoamPatch, read_background
from octmesh.building.snappy.geometry import Geometry, geometry_of, names_in
from octmesh.building.snappy.layers import layer_entries
from octmesh.building.snappy.refinement import feature_rules, region_rules
from octmesh.building.snappy.surfaces import Surfaces, refuse
from octmesh.io.inputs.foam_dictionary import Dictionary, read_dictionary
from octmesh.io.inputs.foam_tokens import existing
from octmesh.io.inputs.surface_file import read_surface_file
from octmesh.polymesh.zone_naming import NO_ZONE
from octmesh.spec.records import DEFAULT_TARGET
from octmesh.surface.primitives import checked_shape, triangles_of
from octmesh.surface.surface import Surface


class FoamCase(NamedTuple):
    # The keys of a case file in the case's folder.
    settings: dict[str, Any]
    # The files that are read already, by their paths from that.
    files: dict[str, Surface]
    # The number of subdomains that the case asks for, if any.
    parts: int | None


def read_foam_case(case: Path) -> FoamCase:
    snappy = read_dictionary(case / "system/snappyHexMeshDict", case)
    if not snappy.switch("castellatedMesh", True):
        raise snappy.error("castellatedMesh", "is off, so it works on a mesh that is there; octmesh makes its own")
    background, controls = read_background(case), snappy.sub("castellatedMeshControls")
    if controls.sub("limitRegions").entries:
        refuse(controls, "limitRegions")
    if not snappy.switch("singleRegionName", True):
        refuse(snappy, "singleRegionName")
    for key in ("features", "refinementSurfaces", "refinementRegions"):
        for slip in difflib.get_close_matches(key, controls.entries, 1, 0.9) if key not in controls else ():
            raise controls.error(slip, f"is unknown; did you mean {key}?")
    files: dict[str, Surface] = {}

    def read(table: dict[str, Any]) -> Surface:
        if "shape" in table:
            triangles = triangles_of(table | checked_shape(table))
            return Surface.from_solids(triangles, [("region0", len(triangles))], table["shape"])
        if table["file"] not in files:
            files[table["file"]] = read_surface_file(case / table["file"])
        return files[table["file"]]

    surfaces = Surfaces(read, controls.number("resolveFeatureAngle", 30), controls.number("gapLevelIncrement", 0))
    used = _used(snappy.sub("geometry"), controls.sub("refinementSurfaces"), case)
    for name, geometry in used.items():
        surfaces.add(geometry, controls.sub("refinementSurfaces").sub(name))
    fluid = _fluid(controls, surfaces)
    rules = [*surfaces.rules, *feature_rules(controls, used, surfaces, case)]
    for name, geometry in _used(snappy.sub("geometry"), controls.sub("refinementRegions"), case).items():
        is_wall = any(table["name"] == name for table in surfaces.walls)
        rules += region_rules(geometry, controls.sub("refinementRegions").sub(name), is_wall=is_wall)

    settings = background.options() | {"level": 0, "buffer": max(controls.number("nCellsBetweenLevels", 3) - 1, 0)}
    if surfaces.zones or surfaces.sliding or "fluid_region" in fluid:
        settings["cells_across"] = 1  # The case has its own levels.
    settings |= _wall(snappy, [*background.patches.values(), *surfaces.patches.values()])
    settings |= _patches(background, surfaces) | {"format": "openfoam", "export": ".", "export_fields": []}
    settings |= fluid | {"refine": rules}
    decomposition = existing(case / "system/decomposeParDict")
    parts = read_dictionary(decomposition, case).number("numberOfSubdomains", None) if decomposition else None
    return FoamCase(
        {key: value for key, value in settings.items() if value not in ([], {}) or key == "export_fields"}, files, parts
    )


def _used(geometry: Dictionary, entries: Dictionary, case: Path) -> dict[str, Geometry]:
    """Read the geometry that has an entry, which may be a pattern."""
    entries.warn_of_unused(names_in(geometry))
    return {name: geometry_of(name, geometry, case) for name in names_in(geometry) if name in entries}


def _wall(snappy: Dictionary, patches: list[FoamPatch]) -> dict[str, Any]:
    has_layers = snappy.switch("addLayers", True)
    layers = layer_entries(snappy.sub("addLayersControls"), patches) if has_layers else []
    if not snappy.switch("snap", True):
        if layers:
            raise snappy.error("snap", "is off, and octmesh adds layers only to a fitted wall; turn it on")
        return {"keep": "centres"}
    angle = snappy.sub("meshQualityControls").number("maxNonOrtho", DEFAULT_TARGET)
    return {"wall": "fitted", "layers_on": layers} | (
        {"max_non_orthogonality": max(angle, 20)} if angle < DEFAULT_TARGET else {}
    )


def _patches(background: Background, surfaces: Surfaces) -> dict[str, Any]:
    patches = background.patches | surfaces.patches
    return {
        "patch_names": {own: patch.name for own, patch in patches.items() if own != patch.name},
        "patch_types": {patch.name: patch.type for patch in patches.values() if patch.type not in ("cyclic", "empty")},
        "patch_groups": {patch.name: patch.groups for patch in patches.values() if patch.groups},
        "patch_zones": surfaces.patch_zones,
    }


def _fluid(controls: Dictionary, surfaces: Surfaces) -> dict[str, Any]:
    """Give the surfaces, and where the fluid is among them."""
    walls, zones = surfaces.walls, surfaces.zones
    settings: dict[str, Any] = {}
    key = controls.first_of("locationInMesh", "insidePoint", "locationsInMesh", "insidePoints")
    if key == "locationsInMesh":
        if not (rows := controls.listed(key)) or not all(isinstance(row, list) and len(row) == 2 for row in rows):
            raise controls.error(key, "needs pairs of a point and a zone's name")
        points = [controls.numbers(key, 3, point) for point, _ in rows]
        named = sorted(zip((name for _, name in rows), points, strict=True), key=lambda pair: pair[0] != NO_ZONE)
        settings["fluid_region"] = [f"{name}={x},{y},{z}" for name, (x, y, z) in named]
    else:
        points = [controls.numbers(key, 3, row) for row in (controls.listed(key) if key == "insidePoints" else [None])]
    if not walls and zones and not surfaces.sliding and not any("seed" in zone for zone in zones):
        return _zones_alone(surfaces)
    if not walls:
        raise controls.error("refinementSurfaces", "names no wall of geometry, and octmesh meshes round one; add it")
    if key == "locationsInMesh" or any("seed" in zone for zone in (*zones, *surfaces.sliding)):
        # Chambers are then what the surfaces part as they are, with no hole capped.
        walls = [wall | {"sheet": True} for wall in walls]
    outside = controls.first_of("locationsOutsideMesh", "outsidePoints")
    settings |= {"seed": points, "outside": [controls.numbers(outside, 3, row) for row in controls.listed(outside)]}
    if len(zones) + len(surfaces.sliding) + (key == "locationsInMesh") > 1:
        settings["disjoint_zones"] = True
    return settings | {"surface": walls, "zone": zones, "sliding": surfaces.sliding}


def _zones_alone(surfaces: Surfaces) -> dict[str, Any]:
    """Make bodies of fluid of the zones. Each interface lies on the later of two, and gets that one's face zone."""
    boxes = [surfaces.read(zone).bounds * zone.get("scale", 1) for zone in surfaces.zones]
    depths = [sum(bool((low <= box[0]).all() and (box[1] <= high).all()) for low, high in boxes) for box in boxes]
    # Among bodies the later one wins, and among zones the earlier.
    zones = [surfaces.zones[index] for index in np.lexsort((-np.arange(len(boxes)), np.array(depths)))]
    surfaces.rules += [{"rule": "patch", "name": zone["name"], "level": zone["level"]} for zone in zones]
    faces = {unused_name(zone["name"], "fluid".__eq__): zone.get("faces", zone["name"]) for zone in zones}
    names = {"fluid*": NO_ZONE} | {f"{glob.escape(own)}_to_fluid*": name for own, name in faces.items()}
    names |= {f"*_to_{glob.escape(own)}": f"-{name}" for own, name in faces.items()}
    names |= {own: zone["name"] for own, zone in zip(faces, zones, strict=True)}
    bodies = [{key: value for key, value in zone.items() if key not in ("level", "faces")} for zone in zones]
    return {"fluid_region": [zone["name"] for zone in zones], "surface": bodies, "zone_names": names}

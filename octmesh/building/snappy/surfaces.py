"""`refinementSurfaces`: walls with their patches and levels, baffles, and zones."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from octmesh.building.snappy.background import FoamPatch
from octmesh.building.snappy.geometry import Geometry
from octmesh.io.inputs.foam_dictionary import Dictionary
from octmesh.surface.surface import Surface

_REFUSED = ("blockLevel", "leakLevel", "perpendicularAngle", "curvatureLevel", "addBufferLayers")
_SLAVE = "_slave"


def refuse(entry: Dictionary, *keys: str) -> None:
    for key in (key for key in keys if key in entry):
        raise entry.error(key, "changes the mesh in a way that octmesh does not have; remove it")


def gap_rule(entry: Dictionary) -> dict[str, Any]:
    cells, _, most = entry.numbers("gapLevel", 3)
    return {"rule": "gaps", "cells": cells, "level": most}


@dataclass
class Surfaces:
    """They gather the tables and the rules of a case file. Levels are by the surface's name."""

    read: Callable[[dict[str, Any]], Surface]
    angle: float
    gap_increment: int
    walls: list[dict[str, Any]] = field(default_factory=list)
    zones: list[dict[str, Any]] = field(default_factory=list)
    sliding: list[dict[str, Any]] = field(default_factory=list)
    rules: list[dict[str, Any]] = field(default_factory=list)
    # By our name for each.
    patches: dict[str, FoamPatch] = field(default_factory=dict)
    levels: dict[str, int] = field(default_factory=dict)
    # By our name for each side of a baffle: its face zone, which is flipped on the second.
    patch_zones: dict[str, str] = field(default_factory=dict)

    def add(self, geometry: Geometry, entry: Dictionary) -> None:
        for one in (entry, *(of_region for _, of_region in entry.sub("regions").subs())):
            refuse(one, *_REFUSED)
        self.levels[geometry.name] = entry.numbers("level", 2)[0]
        face_type = entry.word("faceType", "internal") if "faceZone" in entry else ""
        if face_type not in ("", "internal", "baffle", "boundary"):
            raise entry.error("faceType", "must be internal, baffle or boundary")
        if face_type == "internal" or (face_type and "cellZone" in entry):
            self._add_zone(geometry, entry, is_cut=face_type != "internal")
            return
        for table in geometry.tables:
            self.walls.append(table | ({"sheet": True, "front_suffix": _SLAVE} if face_type else {}))
            self._add_patches(geometry, table, entry, ["", _SLAVE] if face_type else [""])

    def _add_patches(self, geometry: Geometry, table: dict[str, Any], entry: Dictionary, suffixes: list[str]) -> None:
        regions, names = self.read(table).patch_names, geometry.entry.sub("regions")
        if len(regions) > 1:
            for given in (names, entry.sub("regions")):
                given.warn_of_unused(regions)
        for region in regions:
            own = f"{table['name']}_{region}" if len(regions) > 1 else table["name"]
            if len(geometry.tables) > 1:
                region = table["name"].removeprefix(f"{geometry.name}_")
            elif len(regions) == 1 and region not in names:  # Without a name in its file, OpenFOAM makes one up.
                region = next(iter(names.entries), region) if len(names.entries) == 1 else region
            of_region = entry.sub("regions").sub(region)
            info = (of_region if "patchInfo" in of_region else entry).sub("patchInfo")
            patch = FoamPatch.of(names.sub(region).word("name", own), info, "wall")
            low, high = (of_region if "level" in of_region else entry).numbers("level", 2)
            for suffix in suffixes:
                self.patches[own + suffix] = patch._replace(name=patch.name + suffix)
            if len(suffixes) > 1:
                self._add_sides(own, own + _SLAVE, entry.word("faceZone"))
            increment = of_region.number("gapLevelIncrement", entry.number("gapLevelIncrement", self.gap_increment))
            self._add_levels(own, (low, high), increment)
            if of_gaps := next((one for one in (of_region, entry) if "gapLevel" in one), None):
                self.rules.append(gap_rule(of_gaps) | {"patch": own})
            self.levels[geometry.name] = min(self.levels[geometry.name], low)
        self._merge_levels(table["name"], len(regions))

    def _add_sides(self, master: str, slave: str, zone: str) -> None:
        self.patch_zones |= {master: zone, slave: f"-{zone}"}

    def _add_levels(self, patch: str, levels: tuple[int, int], for_gaps: int) -> None:
        low, high = levels
        self.rules.append({"rule": "patch", "name": patch, "level": high if self.angle <= 0 else low})
        if high > low and 0 < self.angle < 180:
            self.rules += [
                {"rule": rule, "patch": patch, "angle": self.angle, "level": high} for rule in ("edges", "curvature")
            ]
        if for_gaps:
            self.rules.append({"rule": "gaps", "patch": patch, "cells": 2, "level": high + for_gaps})

    def _merge_levels(self, name: str, count: int) -> None:
        """Give one rule for a whole file in place of those that all its patches have alike."""
        prefix, groups = f"{name}_", dict[str, list[dict[str, Any]]]()
        for rule in self.rules if count > 1 else ():
            if rule.get(key := "name" if rule["rule"] == "patch" else "patch", "").startswith(prefix):
                groups.setdefault(repr(rule | {key: name}), []).append(rule)
        for alike in (alike for alike in groups.values() if len(alike) == count):
            self.rules = [rule for rule in self.rules if not any(rule is one for one in alike)]
            self.rules.append(alike[0] | {"name" if alike[0]["rule"] == "patch" else "patch": name})

    def _add_zone(self, geometry: Geometry, entry: Dictionary, *, is_cut: bool) -> None:
        if len(geometry.tables) > 1:
            raise entry.error("faceZone", "is on a collection; give each zone one surface")
        faces, (low, high) = entry.word("faceZone"), entry.numbers("level", 2)
        name = entry.word("cellZone", faces)
        zone = geometry.tables[0] | {"name": name, "level": low} | ({"faces": faces} if faces != name else {})
        mode = entry.word(key := entry.first_of("cellZoneInside", "mode"), "inside")
        if mode == "insidePoint":
            zone["seed"] = entry.numbers("insidePoint", 3)
        elif mode != "inside":
            raise entry.error(key, f"is {mode}; give insidePoint, with a point in the zone")
        (self.sliding if is_cut else self.zones).append(zone)
        if high > low and geometry.file and 0 < self.angle < 180:
            self.rules.append({"rule": "lines", "file": geometry.file, "angle": self.angle, "level": high})
        if is_cut:
            patch = FoamPatch.of(geometry.name, entry.sub("patchInfo"), "wall")
            self.patches |= {f"{name}_inner": patch, f"{name}_outer": patch._replace(name=patch.name + _SLAVE)}
            self._add_sides(f"{name}_inner", f"{name}_outer", faces)

"""How messages name options. The library writes <<key>> or <<key value>>, and each *front end* spells that its own way.

A value is written as it would follow a flag, without quotes. That of a switch is true or false.
"""

import contextlib
import json
import re
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Literal, NamedTuple

from octmesh.base.wording import quoted

_MENTION = re.compile(r"<<([a-z][a-z0-9_]*)(?: (.+?))?>>")
_NUMBERS = re.compile(r"(-?\d[\d.e+-]*( |$))+")
# What stands for each option in a case for snappyHexMesh. Flags may be added for the others.
_IN_FOAM = {
    **dict.fromkeys(("domain", "trees", "plane", "min_level", "fit_domain"), "blockMeshDict's blocks"),
    **dict.fromkeys(("level", "cell_size"), "the levels of refinementSurfaces"),
    **dict.fromkeys(("fluid", "seed"), "locationInMesh"),
    **dict.fromkeys(("layers", "layers_on", "first_layer", "layer_growth", "last_layer"), "addLayersControls"),
    **dict.fromkeys(("patch_names", "patch_types", "patch_groups"), "the patches of blockMeshDict and patchInfo"),
    **dict.fromkeys(("zone", "sliding"), "a cellZone"),
    "patch_zones": "a faceZone",
    "refine": "an entry of refinementSurfaces or refinementRegions",
    "outside": "locationsOutsideMesh",
    "fluid_region": "locationsInMesh",
    "buffer": "nCellsBetweenLevels",
    "periodic": "the cyclic patches",
    "scale": "a scale in geometry",
    "wall": "snap",
}


class FrontEnd(NamedTuple):
    name: Literal["python", "flags", "toml", "foam"]
    # The keys that were given as flags beside a case file.
    flags: frozenset[str] = frozenset()

    def spell(self, key: str, value: str | None) -> str:
        if self.name == "foam" and key not in self.flags and key in _IN_FOAM:
            level = re.search(r"level=(\d+)", value or "")
            return _IN_FOAM[key] + (
                f" at level {level[1]}" if level else f" ({value})" if _NUMBERS.fullmatch(value or "x") else ""
            )
        if self.name in ("flags", "foam") or key in self.flags:
            flag = ("--no-" if value == "false" else "--") + key.replace("_", "-")
            if value is None or value in ("true", "false"):
                return flag
            return f"{flag} {value if _NUMBERS.fullmatch(value) else quoted(value)}"
        if value is None:
            return f"`{key}`"
        if value in ("true", "false"):
            literal = value.title() if self.name == "python" else value
        elif _NUMBERS.fullmatch(value):
            literal = f"[{value.replace(' ', ', ')}]" if " " in value else value
        else:
            literal = json.dumps(value, ensure_ascii=False)
        return f"{key}={literal}" if self.name == "python" else f"{key} = {literal}"


current = ContextVar("front end", default=FrontEnd("python"))  # noqa: B039 (it cannot change)


@contextlib.contextmanager
def speaking_to(front_end: FrontEnd) -> Iterator[None]:
    token = current.set(front_end)
    try:
        yield
    finally:
        current.reset(token)


def spelled(message: str) -> str:
    return _MENTION.sub(lambda mention: current.get().spell(mention[1], mention[2]), message)

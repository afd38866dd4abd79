"""Where the user has said that the fluid is."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple


class Fluid(NamedTuple):
    side: str = "outside"  # Or "inside", "above" or "below".
    seeds: Sequence[Sequence[float]] = ()
    # Only the fluid is meshed, so the mesh has a wall.
    has_wall: bool = False
    # Every hole is to be closed, however wide.
    has_caps: bool = False

    @staticmethod
    def of(options: Mapping[str, Any]) -> "Fluid":
        """From the options of a build, by their names. Those of a mesh that no build made have none."""
        has_wall = options.get("keep", "all") != "all" or options.get("wall") == "fitted"
        return Fluid(options.get("fluid", "outside"), options.get("seed", ()), has_wall, bool(options.get("caps")))

    @property
    def is_ground(self) -> bool:
        return self.side in ("above", "below")

    @property
    def is_open_air(self) -> bool:
        """Whether the mesh is to have only the fluid that reaches the domain's sides."""
        return self.has_wall and not self.seeds and self.side in ("outside", "above")


OUTSIDE = Fluid()

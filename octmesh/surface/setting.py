"""What decides the solid that some triangles bound, beside the triangles themselves."""

from typing import NamedTuple

from octmesh.base.arrays import Bools, Floats, Ints


class Setting(NamedTuple):
    """Lengths are in the frame of the triangles."""

    # The rounding that coordinates may have had on their way into this frame.
    resolution: float = 0.0
    # With this height the surface is ground, and what lies between the two is solid.
    floor: float | None = None
    # The domain's lowest and highest corner. Holes in its sides are closed outside it.
    box: Floats | None = None
    # The fluid is inside the surface, so a shell within another is an obstacle.
    is_vessel: bool = False
    # Cavities that do not reach the domain's sides are solid.
    fills_cavities: bool = False
    # Any open surface that is not flat is a solid with holes.
    closes_bent_sheets: bool = False
    # By patch: where faces lie on each other, the lowest number wins. By default that is the patch's own.
    precedence: Ints | None = None
    # By triangle: whether the user has called it a sheet.
    is_sheet: Bools | None = None
    # By triangle and axis: the rounding of the file's numbers, within which faces touch.
    rounding: Floats | None = None
    # The axis along which the surface is drawn out from a section, if it is.
    prism_axis: int | None = None

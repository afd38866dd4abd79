"""Whether a triangle touches a closed cube, with no tolerance, for use inside kernels.

They touch unless a face of the cube, the triangle's plane, or one of its edges seen along an axis separates them.
Each of those is decided at one corner of the cube. A collapsed triangle is the segment or point that it has become.
"""

from octmesh.base import exact
from octmesh.base.arrays import Floats
from octmesh.base.jit import helper

# A *plan* holds what the tests of one triangle share. By row: its lowest and highest coordinates, the signs of its
# normal, the normal, and the sizes of the normal's terms. The rest is scratch.
PLAN_SHAPE = (6, exact.SCRATCH)
_LOW, _HIGH, _FACING, _NORMAL, _NORMAL_SIZE, _SCRATCH = range(6)


@helper
def prepare(triangle: Floats, plan: Floats) -> None:
    a, b, c = triangle[0], triangle[1], triangle[2]
    for axis in range(3):
        u, v = (axis + 1) % 3, (axis + 2) % 3
        plan[_LOW, axis], plan[_HIGH, axis] = min(a[axis], min(b[axis], c[axis])), max(a[axis], max(b[axis], c[axis]))
        left, right = (b[u] - a[u]) * (c[v] - a[v]), (b[v] - a[v]) * (c[u] - a[u])
        plan[_FACING, axis] = exact.facing(triangle, axis, plan[_SCRATCH])
        plan[_NORMAL, axis], plan[_NORMAL_SIZE, axis] = left - right, abs(left) + abs(right)


@helper
def children_in_reach(plan: Floats, x: float, y: float, z: float) -> int:
    """For a cube that the triangle's box touches, with that centre: a bit for each child that the box touches."""
    mask = 255
    for axis, middle, lower_children in ((0, x, 0x55), (1, y, 0x33), (2, z, 0x0F)):
        mask &= (lower_children & -int(plan[_LOW, axis] <= middle)) | (
            ~lower_children & -int(plan[_HIGH, axis] >= middle)
        )
    return mask


@helper
def touches(triangle: Floats, plan: Floats, x: float, y: float, z: float, size: float) -> bool:
    """For a cube that the triangle's box touches, given by its lowest corner. Its highest must be a float64 too."""
    low, scratch = (x, y, z), plan[_SCRATCH]
    for sense in (1.0, -1.0):
        # The corner furthest along the normal must not be behind the plane, nor the opposite one in front.
        corner = (
            x + size * (sense * plan[_FACING, 0] > 0),
            y + size * (sense * plan[_FACING, 1] > 0),
            z + size * (sense * plan[_FACING, 2] > 0),
        )
        value = bound = 0.0
        for axis in range(3):
            value += plan[_NORMAL, axis] * (corner[axis] - triangle[0, axis])
            bound += plan[_NORMAL_SIZE, axis] * abs(corner[axis] - triangle[0, axis])
        if abs(value) < exact.ERROR_3D * bound:
            value = exact.side(triangle, corner[0], corner[1], corner[2], scratch)
        if sense * value < 0:
            return False
    for axis in range(3):
        u, v = (axis + 1) % 3, (axis + 2) % 3
        for edge in range(3):
            # Edges go anticlockwise, so the corner furthest to their left must not be to their right.
            a, b = triangle[edge], triangle[(edge + (1 if plan[_FACING, axis] >= 0 else 2)) % 3]
            if (
                exact.turn(
                    a[u], a[v], b[u], b[v], low[u] + size * (b[v] < a[v]), low[v] + size * (b[u] > a[u]), scratch
                )
                < 0
            ):
                return False
    return True

"""The coarse meshes of Burstedde, Wilcox and Ghattas and of Holke, Knapp and Burstedde, from their descriptions."""

from collections.abc import Callable, Sequence

import numpy as np

from octmesh.base.arrays import Array, Floats
from octmesh.base.choices import finite_number
from octmesh.base.errors import UsageError
from octmesh.coarse.brick import Brick
from octmesh.coarse.connectivity import Connectivity
from octmesh.coarse.hybrid import Hybrid
from octmesh.coarse.maps import MOEBIUS_TREES, moebius_points
from octmesh.coarse.mesh import CoarseMesh
from octmesh.shapes.cube import corner_offsets, cube_tables, face_tables
from octmesh.shapes.reference import CORNER_COUNTS, MIRRORED, PRISM, TETRAHEDRON, types_of


def square(periodic: str = "") -> Brick:
    """The unit square."""
    return Brick((1, 1), periodic=periodic)


def cube(periodic: str = "") -> Brick:
    """The unit cube."""
    return Brick((1, 1, 1), periodic=periodic)


def moebius() -> Connectivity:
    """A Möbius strip of five quadtrees."""
    vertices = np.arange(2 * MOEBIUS_TREES)
    rungs = np.r_[vertices, 1, 0].reshape(-1, 2)
    tree_vertices = np.stack([rungs[:-1], rungs[1:]], axis=2).reshape(-1, 4)
    return Connectivity(moebius_points(vertices // 2, vertices % 2), tree_vertices, curved="moebius")


def rotated_cubes() -> Connectivity:
    """Five cubes round the x axis and a sixth on the end of the first, each with its axes turned differently."""
    angles = 2 * np.pi / 5 * (np.arange(6) % 5)
    spokes = np.stack([0 * angles, np.cos(angles), np.sin(angles)], axis=1)
    along, first, second = corner_offsets(3).T[:, :, None]
    cubes = [along * (1, 0, 0) + first * spokes[n] + second * spokes[n + 1] for n in range(5)]
    cubes.append(cubes[0] + (1, 0, 0))
    turns = face_tables(3).symmetry[1, range(6), (0, 1, 2, 3, 1, 2)]
    return _welded([corners[cube_tables(3).turned_child[turn]] for corners, turn in zip(cubes, turns, strict=True)])


def shell(inner: float = 0.55, outer: float = 1.0) -> Connectivity:
    """The space between two spheres about the origin, as six caps of four trees each."""
    if not 0 < finite_number("inner", inner) < finite_number("outer", outer):
        raise UsageError(f"a shell needs radii with 0 < inner < outer, not {inner:g} and {outer:g}")
    return _welded(_caps(inner, outer, 2), "shell")


def sphere(radius: float = 1.0) -> Connectivity:
    """A ball about the origin: two layers of six caps, from the outside in, and a cube at the centre."""
    if not finite_number("radius", radius) > 0:
        raise UsageError(f"a sphere needs a positive radius, not {radius:g}")
    core, middle = 3 / 16 * radius, radius / 2
    return _welded([*_caps(middle, radius, 1), *_caps(core, middle, 1), core * (2 * corner_offsets(3) - 1)], "sphere")


def tetrahedral_cube() -> Hybrid:
    """The unit cube as six tetrahedra round its diagonal."""
    return Hybrid(corner_offsets(3), {"tetrahedron": _kuhn(TETRAHEDRON) @ (1, 2, 4)})


def hybrid_cube() -> Hybrid:
    """The unit cube in eighths: six tetrahedra at the origin, two prisms in each beside that, four hexahedra."""
    offsets, places = corner_offsets(3), 3 ** np.arange(3)
    prisms = [np.roll(_kuhn(PRISM) + offsets[4], axis + 1, axis=2) for axis in range(3)]
    shapes = {
        "tetrahedron": _kuhn(TETRAHEDRON),
        "prism": np.concatenate(prisms),
        "hexahedron": offsets[[3, 5, 6, 7], None] + offsets,
    }
    return Hybrid(
        np.arange(27)[:, None] // places % 3 / 2, {name: corners @ places for name, corners in shapes.items()}
    )


def _kuhn(shape: int) -> Array:
    """The corners of the cells of a shape that fill the unit cube, each in a right-handed order."""
    types = types_of(3)
    corners = types.corners[types.shapes == shape, : CORNER_COUNTS[shape]].astype(np.int64)
    is_left = np.linalg.det(corners[:, 1:4] - corners[:, :1]) < 0
    corners[is_left] = corners[is_left][:, MIRRORED[shape]]
    return corners


BUILT_IN: dict[str, Callable[[], CoarseMesh]] = {
    make.__name__: make for make in (square, cube, moebius, rotated_cubes, sphere, shell, tetrahedral_cube, hybrid_cube)
}


def _caps(inner: float, outer: float, pieces: int) -> list[Floats]:
    """The corners of the trees between two cubes about the origin. Each tree's z axis points outwards."""
    corners, trees = corner_offsets(3), []
    for face in range(6):
        sign = 2 * (face % 2) - 1
        for first, second in np.ndindex(pieces, pieces):
            across = 2 * (corners[:, :2] + (second, first)) / pieces - 1
            on_cube = np.column_stack([np.full(8, sign), sign * across[:, 0], across[:, 1]])
            trees.append(np.roll(on_cube, face // 2, axis=1) * np.where(corners[:, 2:], outer, inner))
    return trees


def _welded(trees: Sequence[Array], curved: str | None = None) -> Connectivity:
    vertices, numbers = np.unique(np.concatenate(trees) + 0.0, axis=0, return_inverse=True)
    return Connectivity(vertices, numbers.reshape(-1, 8), curved=curved)

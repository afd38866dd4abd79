"""The mesh of tree roots: which trees there are, where they lie and how they meet."""

from octmesh.coarse.brick import Brick
from octmesh.coarse.builtin import cube, hybrid_cube, moebius, rotated_cubes, shell, sphere, square, tetrahedral_cube
from octmesh.coarse.connectivity import Connectivity
from octmesh.coarse.hybrid import Hybrid
from octmesh.shapes.reference import SHAPES

__all__ = [
    "SHAPES",
    "Brick",
    "Connectivity",
    "Hybrid",
    "cube",
    "hybrid_cube",
    "moebius",
    "rotated_cubes",
    "shell",
    "sphere",
    "square",
    "tetrahedral_cube",
]


def __dir__() -> list[str]:
    return __all__

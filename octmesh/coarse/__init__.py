"""The mesh of tree roots: which trees there are, where they lie and how they meet."""

from octmesh.coarse.brick import Brick
from octmesh.coarse.builtin import cube, moebius, rotated_cubes, shell, sphere, square
from octmesh.coarse.connectivity import Connectivity

__all__ = ["Brick", "Connectivity", "cube", "moebius", "rotated_cubes", "shell", "sphere", "square"]

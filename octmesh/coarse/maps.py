"""Curved geometry. A map bends the points that interpolation between a tree's vertices gives.

Maps only place points in space; which trees meet, and how, never depends on them. Files store a map by its name.
"""

from collections.abc import Callable

import numpy as np

from octmesh.base.arrays import Array, Floats, Int32s

# From the mesh's vertices and, for each point, its tree, its reference coordinates and its straight position.
Map = Callable[[Floats, Int32s, Floats, Floats], Floats]
MOEBIUS_TREES = 5


def moebius_points(along: Array, across: Array) -> Floats:
    """`along` counts trees round the strip, and `across` runs from 0 to 1."""
    angle, offset = 2 * np.pi / MOEBIUS_TREES * along, 0.8 * (across - 0.5)
    reach = 1 + offset * np.cos(angle / 2)
    return np.stack([reach * np.cos(angle), reach * np.sin(angle), offset * np.sin(angle / 2)], axis=-1)


def _moebius(vertices: Floats, trees: Int32s, reference: Floats, straight: Floats) -> Floats:
    return moebius_points(trees + reference[:, 0], reference[:, 1])


def _on_unit_sphere(on_unit_cube: Floats) -> Floats:
    """Equal steps along the cube's edges become equal angles."""
    bent = np.tan(np.pi / 4 * on_unit_cube)
    return bent / np.maximum(np.linalg.norm(bent, axis=1, keepdims=True), np.finfo(float).tiny)


def _shell(vertices: Floats, trees: Int32s, reference: Floats, straight: Floats) -> Floats:
    """Each cube about the origin becomes the sphere inside it."""
    radius = np.abs(straight).max(axis=1, keepdims=True)
    return radius * _on_unit_sphere(straight / np.maximum(radius, np.finfo(float).tiny))


def _sphere(vertices: Floats, trees: Int32s, reference: Floats, straight: Floats) -> Floats:
    """As the shell outside the middle cube. The innermost stays straight, and between them lies a blend."""
    core, middle, *_ = np.unique(np.abs(vertices).max(axis=1))
    radius = np.abs(straight).max(axis=1, keepdims=True)
    on_cube = straight / np.maximum(radius, core)
    roundness = np.clip((radius - core) / (middle - core), 0, 1)
    return (1 - roundness) * core * on_cube + roundness * np.maximum(radius, middle) * _on_unit_sphere(on_cube)


MAPS: dict[str, Map] = {"moebius": _moebius, "shell": _shell, "sphere": _sphere}

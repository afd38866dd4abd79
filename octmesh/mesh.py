"""The public mesh: a forest with its surface and fields, and the way to and from its file."""

import functools
import os
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from octmesh.base.arrays import Array, Floats, Ints, Keys, Levels
from octmesh.base.errors import OctmeshError, UsageError
from octmesh.coarse.brick import Brick
from octmesh.forest.checksum import checksum
from octmesh.forest.validity import TILING_CHECKS, balance_fault, tiling_faults
from octmesh.formats.mesh_file import MeshData
from octmesh.formats.mesh_reader import Header, read_mesh
from octmesh.formats.mesh_writer import mesh_path, write_mesh
from octmesh.keys.geometry import edge_length
from octmesh.shapes.cube import corner_offsets

Selection: TypeAlias = slice | ArrayLike | None
CHECKS = (*TILING_CHECKS, "balanced", "checksum")


class Mesh(MeshData):
    """Leaves in curve order. Methods take `cells`, a slice, indices or a mask, and default to all of them."""

    def __len__(self) -> int:
        return len(self.forest)

    def __repr__(self) -> str:
        return f"<Mesh of {len(self):,} cells, down to level {len(self.cells_per_level) - 1}>"

    @property
    def keys(self) -> Keys:
        """Shape (cells, words), read-only."""
        return _read_only(self.forest.leaves.keys)

    @property
    def levels(self) -> Levels:
        """Read-only."""
        return _read_only(self.forest.leaves.levels)

    @property
    def tree_ids(self) -> Ints:
        """The tree that each cell lies in."""
        return np.repeat(self.forest.coarse.trees.ids, np.diff(self.forest.leaves.tree_offsets))

    @property
    def domain(self) -> tuple[float, ...]:
        """The lowest corner, then the highest."""
        return self._brick.domain

    @property
    def trees(self) -> tuple[int, ...]:
        """The number of trees along each axis."""
        return self._brick.counts

    @property
    def periodic(self) -> str:
        return self._brick.periodic

    @property
    def cells_per_level(self) -> list[int]:
        return list(self.forest.cells_per_level)

    @functools.cached_property
    def checksum(self) -> str:
        return checksum(self.forest)

    def centroids(self, cells: Selection = None) -> Floats:
        """Shape (cells, 3)."""
        return self.forest.points(self._selected(cells), np.full((1, self.forest.dimension), 0.5))[:, 0]

    def vertices(self, cells: Selection = None) -> Floats:
        """Shape (cells, 8, 3), with the corners in Z-order."""
        return self.forest.points(self._selected(cells), corner_offsets(self.forest.dimension).astype(float))

    def edge_lengths(self, cells: Selection = None) -> Floats:
        """Shape (cells, 3): along x, y and z."""
        return edge_length(self.levels[self._selected(cells)])[:, None] * self._brick.tree_size

    def block_points(self, cells: Selection = None, *, centres: bool = False) -> Floats:
        """The Cartesian grid of `block` = (nx, ny, nz) cells inside each leaf, indexed [leaf, i, j, k, axis].

        These are its (nx + 1) × (ny + 1) × (nz + 1) nodes, or with `centres` its nx × ny × nz cell centres.
        """
        block = self.block[: self.forest.dimension]
        axes = [(np.arange(count) + 0.5 if centres else np.arange(count + 1)) / count for count in block]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        points = self.forest.points(self._selected(cells), grid.reshape(-1, len(block)))
        return points.reshape(len(points), *grid.shape[:-1], 3)

    def save(self, path: str | os.PathLike[str], *, xdmf: bool = True) -> list[Path]:
        """Write the HDF5 file and, with `xdmf`, explicit cells and an XDMF file beside it. Lists the files."""
        return write_mesh(self, self.checksum, mesh_path(path), with_xdmf=xdmf)

    @property
    def _brick(self) -> Brick:
        assert isinstance(self.forest.coarse, Brick)
        return self.forest.coarse

    def _selected(self, cells: Selection) -> slice | Array:
        if cells is None or isinstance(cells, slice):
            return cells or slice(None)
        which = np.atleast_1d(cells)
        if which.dtype.kind == "b" and which.shape == (len(self),):
            return which
        if which.ndim == 1 and (
            which.size == 0 or (which.dtype.kind in "iu" and -len(self) <= int(which.min()) <= which.max() < len(self))
        ):
            return which.astype(np.int64)
        raise UsageError(f"cells must be a slice, indices below {len(self):,}, or a mask of that length")


def load(path: str | os.PathLike[str]) -> Mesh:
    """Read a saved mesh, and verify that its cells tile the domain and match their checksum."""
    header, data = read_mesh(path)
    mesh = Mesh(**vars(data))
    if fault := next(filter(None, tiling_faults(mesh.forest).values()), None) or _checksum_fault(header, mesh):
        raise OctmeshError(f"{os.fspath(path)} is damaged: {fault}; restore it or build it again")
    return mesh


def check(path: str | os.PathLike[str]) -> dict[str, str | None]:
    """Run CHECKS on a saved mesh: None for each that passes, a sentence for each that fails.

    A check that an earlier fault makes meaningless is left out.
    """
    header, data = read_mesh(path)
    mesh = Mesh(**vars(data))
    faults = tiling_faults(mesh.forest)
    if not any(faults.values()):
        faults["balanced"] = balance_fault(mesh.forest, mesh.balance)
    return faults | {"checksum": _checksum_fault(header, mesh)}


def _checksum_fault(header: Header, mesh: Mesh) -> str | None:
    if mesh.checksum != header.checksum:
        return f"the cells have checksum {mesh.checksum}, but the file records {header.checksum!r}"
    if mesh.cells_per_level != header.cells_per_level:
        return "the cells by level differ from those that the file records"
    return None


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view

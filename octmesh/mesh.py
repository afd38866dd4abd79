"""The public mesh: a forest with its surface and fields, and the algorithms that users call on it.

A mesh's cells never change: adapting one gives another. Under MPI each rank holds a range of the cells, and all
ranks call the methods marked collective, in the same order. An error on one rank is raised on all.
"""

import dataclasses
import functools
import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from octmesh.base.arrays import Array, Bools, Floats, Ints, offsets_from_counts
from octmesh.base.caching import cached_property
from octmesh.base.choices import ADJACENCIES, checked_block, one_of, whole_number
from octmesh.base.errors import UsageError
from octmesh.base.jit import kernels  # noqa: F401 (its hooks for forks must be there before any thread works)
from octmesh.base.limits import MAX_LEVEL, MAX_PARTS
from octmesh.coarse.hybrid import Hybrid
from octmesh.coarse.mesh import CoarseMesh
from octmesh.coarse.spreading import on_first_rank
from octmesh.forest import adapt, partition
from octmesh.forest.adapt import uniform
from octmesh.forest.balance import balance, balance_fault
from octmesh.forest.checksum import checksum
from octmesh.forest.fields.halos import Halos
from octmesh.forest.fields.rules import (
    FieldRule,
    Fields,
    GivenRules,
    Inheritance,
    UserRule,
    checked_fields,
    chosen_rules,
    passed_down,
)
from octmesh.forest.fields.tables import Table, checked_table, face_table, moved_table, of_kept_cells
from octmesh.forest.finding import Finding
from octmesh.forest.forest import Forest
from octmesh.forest.neighbours.faces import Faces, faces_of
from octmesh.forest.neighbours.ghost import Ghosts, ghost_layer
from octmesh.forest.neighbours.regions import connected_labels, part_quality
from octmesh.forest.numbering.nodes import MAX_DEGREE, Nodes
from octmesh.forest.overlaps import CellMap
from octmesh.forest.reorder import reordered
from octmesh.forest.view import Batch, checked_mask
from octmesh.graphs.quality import PartQuality
from octmesh.io.meshes.coarse_file import coarse_mesh_from
from octmesh.io.native.mesh_file import mesh_path
from octmesh.io.native.mesh_writer import write_mesh
from octmesh.keys.cells import Cells
from octmesh.mesh_data import MeshData, Scope, built_in_all
from octmesh.parallel.markers import equal_offsets
from octmesh.parallel.weights import weighted_offsets, whole_weights
from octmesh.parallel.world import communicator
from octmesh.polyhedral import cell_fields, polymesh_of
from octmesh.polymesh.mesh import PolyMesh
from octmesh.polymesh.part_quality import polymesh_part_quality

Flags: TypeAlias = ArrayLike | Callable[[Batch], ArrayLike]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_SETTLED = ("forest", "fitted", "listed", "surface", "balance", "block", "options", "zones")


def _collective(
    method: Callable[Concatenate["Mesh", Arguments], Result],
) -> Callable[Concatenate["Mesh", Arguments], Result]:
    @functools.wraps(method)
    def together(self: "Mesh", /, *given: Arguments.args, **named: Arguments.kwargs) -> Result:
        with self.forest.comm.together():
            return method(self, *given, **named)

    return together


@dataclasses.dataclass(eq=False, repr=False)
class Mesh(MeshData, Finding):
    """This rank's leaves, in curve order. Get one from `build`, `new` or `load`."""

    def __post_init__(self) -> None:
        self.listed = self.forest.leaves
        if self.fitted:  # A mesh that follows from another must not share its dict of fields.
            vars(self)["fitted"] = dataclasses.replace(self.fitted, fields=dict(self.fitted.fields))

    def __setattr__(self, name: str, value: object) -> None:
        if name in ("checksum", "polymesh") or (name in _SETTLED and name in vars(self)):
            raise AttributeError(f"a mesh's {name} cannot be changed; only its fields and tables can")
        super().__setattr__(name, value)
        if name in ("fields", "field_rules") and (cells := vars(self).get("polymesh")):  # That shows the old dict.
            vars(self)["polymesh"] = dataclasses.replace(cells, fields=cell_fields(self, cells, self.fields))

    def __repr__(self) -> str:
        if self.fitted:
            return f"<Mesh of {self.cell_count:,} cells, fitted round {self.global_count:,} leaves>"
        shared = f", {len(self):,} of them on rank {self.rank}" if self.ranks > 1 else ""
        return f"<Mesh of {self.global_count:,} cells{shared}>"

    @cached_property
    @_collective
    def polymesh(self) -> PolyMesh:
        """The mesh as finite volumes take it. This is collective the first time."""
        return polymesh_of(self)

    @property
    def coarse(self) -> CoarseMesh:
        return self.forest.coarse

    @property
    def domain(self) -> tuple[float, ...]:
        """The lowest corner, then the highest: of a brick, or else of a box around the trees."""
        return self.coarse.domain

    @property
    def trees(self) -> tuple[int, ...] | None:
        """For a brick, the number of trees along each axis."""
        return self.coarse.trees

    @property
    def periodic(self) -> str:
        """For a brick, the axes that wrap."""
        return self.coarse.periodic

    @property
    def curve(self) -> str:
        return self.coarse.curve.name

    @property
    def rank(self) -> int:
        return self.forest.comm.rank

    @property
    def ranks(self) -> int:
        return self.forest.comm.size

    @property
    def rank_offsets(self) -> Ints:
        """Rank r has the cells with global indices from rank_offsets[r] up to rank_offsets[r + 1]."""
        return self.forest.rank_offsets.copy()

    @property
    def global_count(self) -> int:
        return self.forest.global_count

    @property
    def cells_per_level(self) -> list[int]:
        """Collective the first time. Of all ranks."""
        return list(self.forest.cells_per_level)

    @cached_property
    @_collective
    def checksum(self) -> str:
        """Collective the first time."""
        return checksum(self.forest)

    @_collective
    def allgather(self, value: Result) -> list[Result]:
        """List every rank's value, as in `sum(mesh.allgather(mass))`. This is collective."""
        return self.forest.comm.allgather(value)

    def block_points(self, cells: slice | ArrayLike | None = None, *, centres: bool = False) -> Floats:
        """Return the grid of `block` = (nx, ny, nz) cells inside each leaf, indexed [leaf, i, j, k, axis].

        These are its (nx + 1) × (ny + 1) × (nz + 1) nodes, or with `centres` its nx × ny × nz cell centres.
        """
        if max(self.coarse.shapes) > self.dimension:
            self.coarse.require_corner_links("a block of grid cells")
        block = self.block[: self.dimension]
        axes = [(np.arange(count) + 0.5 if centres else np.arange(count + 1)) / count for count in block]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        points = self._points(cells, grid.reshape(-1, len(block)))
        return points.reshape(len(points), *grid.shape[:-1], 3)

    @_collective
    def save(self, path: str | os.PathLike[str], *, xdmf: bool = True) -> list[Path]:
        """Write the HDF5 file, with `xdmf` also a file for viewers, and list them. This is collective.

        A fitted mesh gets a VTU file in place of those.
        """
        mesh = self._with(self.forest, checked_fields(self.fields, self.forest), self.balance, self._tables())
        if self.ranks > 1 and "part" not in mesh.fields:
            mesh = mesh.with_built_fields({"part": self._rank_labels()}, "mesh")
        if not (xdmf and self.fitted):
            return write_mesh(mesh, self.checksum, mesh_path(path), with_xdmf=xdmf)
        from octmesh.io.exports import dispatch, formats

        def write_viewer(viewer: Path) -> None:
            dispatch.export_to(dispatch.Target(formats.FORMATS["vtu"], viewer, {"with_hexahedra": True}), mesh)

        return write_mesh(mesh, self.checksum, mesh_path(path), with_xdmf=False, write_viewer=write_viewer)

    def to_pyvista(self, *, fields: str | Sequence[str] | None = None, sub_cells: bool = False) -> Any:
        """Return a `pyvista.UnstructuredGrid` of the cells in their order, with `level` and the fields."""
        from octmesh.io.exports import vtu

        return vtu.to_pyvista(self, fields, sub_cells)

    def to_discretize(self, *, fields: str | Sequence[str] | None = None) -> tuple[Any, dict[str, Array]]:
        """Return a `discretize.TreeMesh`, and the fields in its order. The model "active" is 0 in holes."""
        from octmesh.io.exports import ubc

        return ubc.to_discretize(self, fields)

    @_collective
    def refined(
        self,
        flags: Flags,
        *,
        recursive: bool = False,
        max_level: int = MAX_LEVEL,
        field_rules: GivenRules = None,
    ) -> "Mesh":
        """Split the flagged cells that are coarser than `max_level`. This is collective.

        `flags` is a mask, or a function from a batch of cells to one. With `recursive` it is asked about the new
        children too. `field_rules` gives any field a rule: a function, or a name such as "mean", "linear" or "sum".
        The field keeps that rule.
        """
        fields, chosen, rules = self._fields_to_follow(field_rules)
        # Ranks prepare together for what a callback may ask of new cells.
        inheritance = Inheritance(self.forest, fields, rules) if recursive else None

        def fields_of(cells: Cells) -> Fields:
            return inheritance.passed_down(cells) if inheritance else _copied(fields)

        def decide(cells: Cells) -> Bools:
            if not callable(flags):
                return checked_mask(flags, len(cells))
            batch = Batch(self.forest, cells, lambda: fields_of(cells))
            return checked_mask(flags(batch), len(cells))

        _require_callback(flags, recursive)
        forest = adapt.refine(self.forest, decide, recursive, whole_number("max_level", max_level, 0, MAX_LEVEL))
        if inheritance:
            return self._with(forest, inheritance.passed_down(forest.leaves), "none")._remembering(chosen)
        return self._with(forest, passed_down(self.forest, fields, rules, forest), "none")._remembering(chosen)

    @_collective
    def coarsened(self, flags: Flags, *, recursive: bool = False, field_rules: GivenRules = None) -> "Mesh":
        """Merge each family of leaves of which all are flagged. This is collective.

        A function gets a batch of the would-be parents instead, whose fields have a row of children's values for
        each. With `recursive` it is also asked about the families that new parents complete.
        """

        def decide(forest: Forest, parents: Cells, fields: Fields, members: Ints) -> Bools:
            batch = Batch(forest, parents, lambda: {name: values[members] for name, values in fields.items()})
            return checked_mask(flags(batch) if callable(flags) else True, len(parents))

        _require_callback(flags, recursive)
        allowed = checked_mask(True if callable(flags) else flags, len(self))
        fields, chosen, rules = self._fields_to_follow(field_rules)
        forest, fields = adapt.coarsen(self.forest, fields, rules, allowed, decide, recursive)
        return self._with(forest, fields, "none")._remembering(chosen)

    @_collective
    def balanced(self, across: str = "face", *, field_rules: GivenRules = None) -> "Mesh":
        """Refine as little as gives 2:1 across each "face", "edge" or "corner". This is collective."""
        fields, chosen, rules = self._fields_to_follow(field_rules)
        if one_of("adjacency", across, ADJACENCIES) != "face":
            self.coarse.require_corner_links(f"{across} balance")
        if self.balance in ADJACENCIES[ADJACENCIES.index(across) :]:
            return self._copy_with(self.fields)._remembering(chosen)
        forest = balance(self.forest, across)
        return self._with(forest, passed_down(self.forest, fields, rules, forest), across)._remembering(chosen)

    @_collective
    def without(self, flags: ArrayLike) -> "Mesh":
        """Drop the flagged cells, which leaves holes. This is collective."""
        self.require_unfitted("dropping cells")
        is_kept = ~checked_mask(flags, len(self))
        outdated = [name for name, scope in self._built().items() if scope == "mesh"]
        fields = {name: values[is_kept] for name, values in self._fields_except(outdated).items()}
        tables = {name: of_kept_cells(table, is_kept) for name, table in self._tables().items() if name != "faces"}
        return self._with(adapt.drop(self.forest, ~is_kept), fields, self.balance, tables)

    @_collective
    def partitioned(
        self, *, weights: str | ArrayLike | None = None, counts: ArrayLike | None = None, keep_families: bool = False
    ) -> "Mesh":
        """Give the ranks equal counts of cells, equal `weights`, or those `counts`. This is collective.

        `weights` is an array or a field's name. With `keep_families`, no family of leaves is divided.
        """
        fields = self._fields_except(self._built().keys() & {"part"})
        offsets = self._cut(self.ranks, weights, counts, keep_families)
        if np.array_equal(offsets, self.rank_offsets):
            return self._copy_with(fields)
        self.require_unfitted("moving cells between ranks")
        forest, arrays = partition.repartition(self.forest, offsets, list(fields.values()))
        tables = {}
        if self.tables:
            places = self.forest.first_index + np.arange(len(self))
            tables = {name: moved_table(table, places, forest) for name, table in self._tables().items()}
        return self._with(forest, dict(zip(fields, arrays, strict=True)), self.balance, tables)

    @_collective
    def reordered(self, curve: str) -> "Mesh":
        """Put cells and data along the "morton" or "hilbert" curve, in equal shares. This is collective."""
        self.require_unfitted("changing the curve")
        fields = self._fields_except(self._built().keys() & {"part"})
        forest, arrays, places = reordered(self.forest, self.coarse.along(curve), list(fields.values()))
        tables = {
            name: face_table(forest) if name == "faces" else moved_table(table, places, forest)
            for name, table in self._tables().items()
        }
        mesh = self._with(forest, dict(zip(fields, arrays, strict=True)), self.balance, tables)
        if "nodes" in mesh.built:  # They are numbered along the curve.
            mesh = mesh.with_built_fields({"nodes": mesh.nodes().global_cells()}, "mesh")
        if "curve" in self.options:
            mesh = dataclasses.replace(mesh, options=self.options | {"curve": curve})
        return mesh

    @_collective
    def with_parts(
        self,
        parts: int,
        *,
        weights: str | ArrayLike | None = None,
        counts: ArrayLike | None = None,
        keep_families: bool = False,
        connected: bool = False,
    ) -> "Mesh":
        """Label the cells in the field "part" as `partitioned` would divide them. This is collective.

        With `connected`, cells then change parts until each is one face-connected piece, and the parts are equal again.
        """
        if connected and (keep_families or counts is not None):
            raise UsageError("connected parts trade single cells until they are equal; leave out counts and families")
        if self.fitted and weights is None and counts is None:
            weights = np.bincount(self.fitted.leaves)
        offsets = self._cut(whole_number("parts", parts, 1, MAX_PARTS), weights, counts, keep_families)
        labels = partition.part_labels(self.forest, offsets)
        if connected:
            labels = connected_labels(ghost_layer(self.forest, "face"), labels, parts, self._loads(weights))
        return self.with_built_fields({"part": labels}, "mesh")

    @_collective
    def part_quality(self, parts: int | None = None, *, weights: str | ArrayLike | None = None) -> PartQuality:
        """Measure the parts in the field "part" or, without one, the ranks. This is collective."""
        is_labelled = "part" in self.fields
        labels = self._values("part", "part") if is_labelled else self._rank_labels()
        if labels.dtype.kind not in "iu" or not 0 <= labels.min(initial=0) <= labels.max(initial=0) < MAX_PARTS:
            raise UsageError(f"the field 'part' must hold whole numbers from 0 to {MAX_PARTS - 1:,}")
        least = max(self.forest.comm.allgather(int(labels.max(initial=0)) + 1 if is_labelled else self.ranks))
        parts = whole_number("parts", least if parts is None else parts, least, MAX_PARTS)
        if self.fitted:
            return polymesh_part_quality(self.fitted, self.fitted.from_leaves(labels), parts, self._loads(weights))
        return part_quality(ghost_layer(self.forest, "face"), labels, parts, self._loads(weights))

    @_collective
    def ghosts(self, across: str = "face", width: int = 1) -> Ghosts:
        """Find other ranks' cells within `width` steps across a "face", "edge" or "corner". This is collective."""
        return ghost_layer(
            self.forest, one_of("adjacency", across, ADJACENCIES), whole_number("width", width, 1, 2**31)
        )

    @_collective
    def faces(self, ghosts: Ghosts | None = None) -> Faces:
        """Find the neighbours across every face, among the cells and `ghosts`. This is collective."""
        if ghosts is not None and getattr(ghosts, "forest", None) is not self.forest:
            raise UsageError("the ghosts must be this mesh's own; call its ghosts()")
        return faces_of(ghost_layer(self.forest, "face") if ghosts is None else ghosts)

    @_collective
    def halos(self, width: int = 1) -> Halos:
        """Prepare to pad each leaf's block with `width` layers from its neighbours. This is collective."""
        self.coarse.require_corner_links("the halo of a block")
        block = self.block[: self.dimension]
        return Halos(self.forest, block, whole_number("the width of a halo", width, 1, min(block)))

    @_collective
    def cell_map(self, old: "Mesh") -> CellMap:
        """Find the cells of another mesh on the same trees that each cell overlaps. This is collective."""
        if not isinstance(old, Mesh):
            raise UsageError(f"give the mesh that this one came from, not {type(old).__name__}")
        return CellMap(self.forest, old.forest)

    @_collective
    def nodes(self, degree: int = 1) -> Nodes:
        """Number the nodes of continuous tensor-product elements, given corner balance. This is collective."""
        degree = whole_number("degree", degree, 1, MAX_DEGREE)
        self.forest.comm.require_same(degree, "degree")
        self.coarse.require_corner_links("numbering nodes")
        if self.balance != "corner" and (fault := balance_fault(self.forest, "corner")):
            raise UsageError(f"nodes need corner balance, but {fault}; call balanced('corner') first")
        return Nodes(self.forest, degree)

    def with_built_fields(self, fields: Fields, scope: Scope, *, by_leaf: bool = True) -> "Mesh":
        """Add fields that octmesh computed, for the leaves or else the fitted cells. They replace their namesakes."""
        fitted = self.fitted
        if fitted and not by_leaf:
            fitted = dataclasses.replace(fitted, fields={**fitted.fields, **fields})
        built = self.built | dict.fromkeys(fields, scope)
        return dataclasses.replace(
            self,
            fields=self.fields | (fields if by_leaf else {}),
            tables=dict(self.tables),
            fitted=fitted,
            built=built,
            field_rules=dict(self.field_rules),
        )

    def _with(self, forest: Forest, fields: Fields, balance: str, tables: dict[str, Table] | None = None) -> "Mesh":
        """Make a mesh that follows from this one, in which built fields stay built. This is collective."""
        tables = dict(tables or {})
        mesh = dataclasses.replace(
            self, forest=forest, fields=fields, balance=balance, tables=tables, built=self._built()
        )
        return mesh._remembering(chosen_rules(fields, self.field_rules, None))

    def _remembering(self, rules: dict[str, str | UserRule]) -> "Mesh":
        self.field_rules = rules
        return self

    def _copy_with(self, fields: Fields) -> "Mesh":
        """Copy the data though nothing has changed, so that no program depends on the ranks."""
        tables = {name: _copied(table) for name, table in self.tables.items()}
        return self._with(self.forest, _copied(fields), self.balance, tables)

    def _built(self) -> dict[str, Scope]:
        """List the fields that are still built on all ranks. This is collective."""
        return built_in_all(self.forest.comm.allgather(self.built))

    def _fields_except(self, names: Collection[str]) -> Fields:
        return checked_fields({name: values for name, values in self.fields.items() if name not in names}, self.forest)

    def _rank_labels(self) -> Array:
        return partition.part_labels(self.forest, self.forest.rank_offsets)

    def _tables(self) -> dict[str, Table]:
        return {name: checked_table(name, table, len(self)) for name, table in self.tables.items()}

    def _fields_to_follow(
        self, field_rules: GivenRules
    ) -> tuple[Fields, dict[str, str | UserRule], dict[str, FieldRule]]:
        """Return the user's fields and their rules. Built fields would be wrong for children and parents."""
        self.require_unfitted("adapting")
        fields = self._fields_except(self._built())
        return fields, *self.rules_for(fields, field_rules)

    def _values(self, purpose: str, given: str | ArrayLike) -> Array:
        values = np.asarray(self.fields[one_of("field", given, self.fields)] if isinstance(given, str) else given)
        if values.shape != (len(self),):
            raise UsageError(f"{purpose} needs one number for each of {len(self):,} cells, not shape {values.shape}")
        return values

    def _loads(self, weights: str | ArrayLike | None) -> Ints | None:
        return None if weights is None else whole_weights(self._values("weights", weights), self.forest.comm)

    def _cut(self, parts: int, weights: Any, counts: Any, keep_families: bool) -> Ints:
        if counts is not None:
            counts = np.asarray(counts)
            is_valid = counts.shape == (parts,) and counts.dtype.kind in "iu" and counts.min() >= 0
            if weights is not None or not is_valid or counts.sum() != self.global_count:
                raise UsageError(
                    f"counts must be {parts} whole numbers that sum to {self.global_count}, without weights"
                )
            offsets = offsets_from_counts(counts.astype(np.int64))
            if not np.array_equal(self.forest.comm.broadcast(offsets), offsets):
                raise UsageError("counts must be the same list on every rank")
        elif weights is not None:
            offsets = weighted_offsets(self._values("weights", weights), parts, self.forest.comm)
        else:
            offsets = equal_offsets(self.global_count, parts)
        return partition.offsets_keeping_families(self.forest, offsets) if keep_families else offsets


def _copied(arrays: Fields) -> Fields:
    return {name: np.array(values) for name, values in arrays.items()}


def _require_callback(flags: Flags, recursive: bool) -> None:
    if recursive and not callable(flags):
        raise UsageError("a mask says nothing of cells that do not exist yet; give a function with recursive=True")


def new(
    coarse_mesh: CoarseMesh | str | os.PathLike[str],
    level: int = 0,
    *,
    min_per_rank: int = 0,
    curve: str = "morton",
    partition_trees: bool = False,
    comm: object = None,
    block: Sequence[int] = (1, 1, 1),
) -> Mesh:
    """Refine every tree to `level`, or further if that is needed to give each rank `min_per_rank` cells.

    `coarse_mesh` comes from `octmesh.coarse`, or is a Gmsh or Abaqus file, or a built-in name such as "shell".
    With `partition_trees`, only the first rank reads it, and each keeps its cells' trees and their neighbours.
    `block` is the number of grid cells along each axis inside every leaf.
    """
    ranks = communicator(comm)
    with ranks.together():
        if partition_trees and not getattr(coarse_mesh, "is_partitioned", False):
            coarse_mesh = on_first_rank(None if ranks.rank else coarse_mesh_from(coarse_mesh), ranks)
        coarse = coarse_mesh_from(coarse_mesh).along(curve)
        level = whole_number("level", level, 0, MAX_LEVEL)
        if isinstance(coarse, Hybrid) and coarse.is_partitioned and coarse.comm is not ranks:
            raise UsageError("the coarse mesh is partitioned over other ranks; give the same comm")
        wanted = ranks.size * whole_number("min_per_rank", min_per_rank, 0, 2**62)
        while coarse.global_tree_count << coarse.dimension * level < wanted:
            level += 1
        block = checked_block((*block, 1) if coarse.dimension == 2 and np.shape(block) == (2,) else block)
        if max(block) > 1:
            coarse.require_corner_links("a block of grid cells")
        ranks.require_same((coarse.global_tree_count, coarse.domain, level, curve, block), "trees, domain and level")
        return Mesh(uniform(coarse, level, ranks), balance="corner" if coarse.has_corner_links else "face", block=block)

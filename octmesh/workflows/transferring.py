"""A solution from one mesh onto another of the same kind, or onto each of its parts in turn."""

import dataclasses
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from octmesh.base import progress
from octmesh.base.choices import one_of, pairs_in
from octmesh.base.errors import UsageError
from octmesh.base.text import names_in
from octmesh.base.wording import numbers_text
from octmesh.forest.fields.blocks import has_blocks
from octmesh.forest.fields.mapping import mapped, mapped_in_fluid
from octmesh.forest.fields.rules import Fields, checked_fields
from octmesh.io.files.publish import new_folder
from octmesh.io.meshes.grid_file import grid_from, write_grid
from octmesh.io.meshes.meshio_grid import to_meshio
from octmesh.io.native.mesh_reader import is_octree, read_header
from octmesh.io.native.mesh_writer import write_mesh
from octmesh.io.native.outputs import checked_output, require_nothing_lost
from octmesh.io.native.parts_folder import is_parts_folder, read_parts_folder
from octmesh.loading import load
from octmesh.mesh import Mesh
from octmesh.mesh_data import built_in_all
from octmesh.parallel.launch import require_one_process
from octmesh.parallel.world import communicator
from octmesh.unstructured.interpolation import Simplices
from octmesh.unstructured.ordering import centres_of
from octmesh.workflows.targets import grid_output, paths_among

# In an unstructured mesh, which has no record of what is built: our own fields, sets,
# and the tags that meshio names after their formats.
_NO_SOLUTION = re.compile(r"octmesh_|part$|(set|gmsh|medit|nastran|tetgen|ugrid|su2|avsucd|netgen|flac3d|obj):")


class Transferred(NamedTuple):
    mesh: Any  # The target with the fields, as a Mesh or a meshio.Mesh. None for a folder of parts.
    fields: list[str]
    # The target's cells that the source does not cover; or its points, if an unstructured mesh gets point data.
    outside: int
    files: list[Path]


def transfer(
    source: Any,
    target: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    fields: str | Sequence[str] | None = None,
    field_rules: Mapping[str, str] | str | None = None,
    ascii: bool = False,
) -> Transferred:
    """Give `target` the `fields` of `source`: by default all but tags and those that octmesh computed.

    Both are octrees on the same trees, and then this is collective; or both are unstructured. `target` may be a
    folder of parts, and `output` is then a new one. `field_rules` are as in `Mesh.refined`.
    """
    parts = read_parts_folder(target) if is_parts_folder(target) else None
    is_forest = isinstance(source, Mesh) or is_octree(source)
    target_is_forest = parts.kind == "octree" if parts else isinstance(target, Mesh) or is_octree(target)
    if is_forest != target_is_forest:
        raise UsageError("data goes from an octree to an octree, or between unstructured meshes; give two of a kind")
    if parts or not is_forest:
        require_one_process("this transfer")
    if parts and output is None:
        raise UsageError("parts get their fields in a new folder; give an output")
    wanted = names_in(fields)
    rules = (
        pairs_in("<<field_rules>>", field_rules, "mass=sum,flag=max") if isinstance(field_rules, str) else field_rules
    )
    kind = _FromOctree if is_forest else _FromGrid
    with (source.forest.comm if isinstance(source, Mesh) else communicator()).together():
        if output is not None:
            output = Path(output) if parts else kind.checked(output, source, target)
        with progress.stage("read"):
            giver = kind(source, wanted, rules)
        if not giver.names:
            raise UsageError("the source has no fields to transfer; name them with <<fields>>")
        if parts is None or output is None:
            mesh, files = giver.onto(target, output, ascii, is_part=False)
        else:
            with new_folder(Path(output)) as staged:
                for old, new in zip(parts.files, parts.without_parts(staged).files, strict=True):
                    giver.onto(old, new, ascii, is_part=True)
                if isinstance(giver, _FromOctree):
                    giver.require_all_arrived()
            mesh = None
            files = [Path(output, name) for name in parts.names]
    if giver.outside:
        (progress.notice if is_forest else progress.warn)(giver.remark.format(giver.outside))
    return Transferred(mesh, giver.names, giver.outside, files)


def _chosen(known: Sequence[str], wanted: Sequence[str] | None, is_ours: Callable[[str], object]) -> list[str]:
    if wanted:
        return [one_of("field", name, known) for name in wanted]
    return [name for name in known if not is_ours(name)]


class _FromOctree:
    remark = "{:,} of the target's cells reach into the source's holes, and take values from the nearest cells"

    def __init__(self, source: Any, wanted: Sequence[str] | None, rules: Mapping[str, str] | None) -> None:
        self._mesh = source if isinstance(source, Mesh) else load(source)
        self._mesh.require_unfitted("transfer")
        self.outside = 0
        built = built_in_all(self._mesh.forest.comm.allgather(self._mesh.built))
        names = _chosen(list(self._mesh.fields), wanted, built.__contains__)
        self._fields = checked_fields({name: self._mesh.fields[name] for name in names}, self._mesh.forest)
        self.names = list(self._fields)
        self._chosen, self._rules = self._mesh.rules_for(self._fields, rules)
        # A source without a wall has amounts in the target's solid too, and those are none of the fluid's.
        holes = self._mesh.forest.comm.total(len(self._mesh.forest.holes))
        self._has_wall = bool(holes or self._mesh.fractions_of())
        self._missing = {name: self._fields[name].sum() for name in self.names if self._rules[name].is_amount}

    def require_all_arrived(self) -> None:
        """A part cannot tell the mesh's holes from the other parts, and so takes no amount from them."""
        for name, missing in self._missing.items():
            if (
                self._has_wall
                and abs(missing) > np.sqrt(np.finfo(self._fields[name].dtype).eps) * np.abs(self._fields[name]).sum()
            ):
                raise UsageError(
                    f"some of the amount {name} lies where the parts have no cells; transfer it to the whole mesh, "
                    "and split that"
                )

    @staticmethod
    def checked(output: Any, *inputs: Any) -> Path:
        paths = [read_header(path)[0].path for path in paths_among(inputs)]
        return checked_output(output, "transferred", paths, True)

    def _mapped(self, target: Mesh, *, is_part: bool) -> tuple[Fields, int, int]:
        source = self._mesh
        given = source.forest, self._fields, self._rules, target.forest
        if not self._has_wall or is_part:
            return mapped(*given, None)
        capacities = target.volumes()
        if fractions_of := target.fractions_of():
            capacities = capacities * fractions_of(target.forest.leaves[:])
        was_wet = source.fractions_of()
        has_wall = fractions_of or target.forest.comm.total(len(target.forest.holes))
        is_same = (
            source.surface and target.surface and np.array_equal(source.surface.triangles, target.surface.triangles)
        )
        if has_wall and (was_wet or fractions_of) and not (is_same and was_wet):
            is_wet = was_wet(source.forest.leaves[:]) > 0 if was_wet else np.ones(len(source), np.bool_)
            return mapped_in_fluid(*given, capacities, is_wet)
        return mapped(*given, capacities)

    def onto(self, target: Any, output: Any, _: bool, *, is_part: bool) -> tuple[Any, list[Path]]:
        source = self._mesh.forest
        with progress.stage("read"):
            mesh = target if isinstance(target, Mesh) else load(target, comm=source.comm)
        mesh.require_unfitted("transfer")
        if mesh.coarse.definition != source.coarse.definition or mesh.forest.comm is not source.comm:
            same = "coarse mesh"
            if trees := self._mesh.trees:
                same = f"<<domain {numbers_text(self._mesh.domain)}>> <<trees {numbers_text(trees)}>>"
            raise UsageError(
                f"the two meshes do not have the same trees and ranks; build the target with the source's {same}"
            )
        block = self._mesh.block[: source.dimension]
        for name, values in self._fields.items():
            if has_blocks(values.shape, block) and mesh.block[: source.dimension] != block:
                raise UsageError(
                    f"the field {name} has a value for each sub-cell, but the target has other blocks; build it with "
                    f"<<block {numbers_text(self._mesh.block)}>>"
                )
        with progress.stage("transfer"):
            fields, uncovered, unused = self._mapped(mesh, is_part=is_part)
        self.outside += uncovered
        if unused and self._missing and not (self._has_wall or is_part):
            progress.warn(
                f"{unused:,} of the source's cells reach into the target's solid, and their sums there stay behind"
            )
        for name in self._missing:
            self._missing[name] -= fields[name].sum()
        header = None if isinstance(target, Mesh) else read_header(target)[0]
        xdmf, shared = (header.has_explicit_cells, header.shared_surface) if header else (True, "")
        kept_rules = {name: rule for name, rule in mesh.field_rules.items() if name not in fields}
        mesh = dataclasses.replace(
            mesh, fields=dict(mesh.fields), tables=dict(mesh.tables), field_rules=kept_rules | self._chosen
        )
        # They were not computed for these cells, so even those that replace built fields are the user's.
        mesh.fields |= fields
        if output is not None and mesh.rank == 0:
            require_nothing_lost(output, mesh.fields, mesh.tables)
        with progress.stage("write"):
            if is_part and shared:
                return mesh, write_mesh(mesh, mesh.checksum, output, with_xdmf=xdmf, shared_surface=shared)
            return mesh, [] if output is None else mesh.save(output, xdmf=xdmf)


class _FromGrid:
    def __init__(self, source: Any, wanted: Sequence[str] | None, rules: Mapping[str, str] | None) -> None:
        if rules:
            raise UsageError("field rules serve the cell data of octrees; leave them out")
        grid = grid_from(source)
        self.outside = 0
        self.names = _chosen(list(grid.point_data | grid.cell_data), wanted, _NO_SOLUTION.match)
        self._simplices = Simplices(grid)
        self._point_names = [name for name in self.names if name in grid.point_data]
        places = "points" if self._point_names else "cells"
        self.remark = f"{{:,}} of the target's {places} lie outside the source, and take values from a cell nearby"
        if any(block.cells.shape[1] > block.shape.corners for block in grid.blocks):
            progress.warn("the source has cells of higher order, of which only the corners are used")
        if len(grid.bulk.numbers) < grid.offsets[-1] and grid.cell_data.keys() & self.names:
            progress.notice("cell data is taken from the cells of the highest dimension, for those on boundaries too")

    @staticmethod
    def checked(output: Any, *inputs: Any) -> Path:
        return grid_output(output, inputs)

    def onto(self, target: Any, output: Any, as_text: bool, *, is_part: bool) -> tuple[Any, list[Path]]:
        source = self._simplices.grid
        with progress.stage("read"):
            grid = grid_from(target)
        with progress.stage("transfer"):
            if names := self._point_names:
                cells, weights, outside = self._simplices.locate(grid.in_space())
                self.outside += outside
                grid.point_data |= {
                    name: self._simplices.at_points(source.point_data[name], cells, weights) for name in names
                }
            if names := [name for name in self.names if name in source.cell_data]:
                points, corners = grid.in_space(), (block.cells[:, : block.shape.corners] for block in grid.blocks)
                centres = [centres_of(points, np.ascontiguousarray(of_shape, np.int32))[0] for of_shape in corners]
                cells, _, outside = self._simplices.locate(np.concatenate(centres))
                holders = source.bulk.numbers[cells]
                if not self._point_names:
                    self.outside += outside
                values = {name: source.cell_data[name][holders] for name in names}
                self._simplices.average(grid, {name: one for name, one in values.items() if one.dtype.kind in "fc"})
                grid.cell_data |= values
        with progress.stage("write"):
            return to_meshio(grid), [] if output is None else write_grid(grid, output, as_text=as_text)

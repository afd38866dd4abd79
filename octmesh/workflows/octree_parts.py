"""Splitting a forest into mesh files, and merging those with one in memory at a time.

A part is a mesh on all the trees, with holes for everything that is not its own. Its *bounds* are the places along the
curve where its stretches start and end, in turn. Whatever a tool does to a part's cells, they fit if they keep within
those, and their order follows from them.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Array, Ints, offsets_from_counts
from octmesh.base.errors import OctmeshError
from octmesh.base.limits import MAX_LEVEL
from octmesh.coarse.mesh import CoarseMesh
from octmesh.forest.checksum import from_terms, terms_of
from octmesh.forest.fields.rules import checked_fields
from octmesh.forest.fields.tables import Table
from octmesh.forest.forest import Forest
from octmesh.forest.neighbours.ghost import ghost_layer
from octmesh.forest.neighbours.regions import cut_faces
from octmesh.forest.reorder import sums_before
from octmesh.io.files.spill import Spill
from octmesh.io.native.mesh_writer import SpilledCells, write_mesh, write_shared_surface, write_spilled_mesh
from octmesh.io.native.outputs import require_nothing_lost
from octmesh.io.native.parts_folder import PartsFolder
from octmesh.keys import rows
from octmesh.keys.cells import Cells, Leaves
from octmesh.keys.layout import LEVELS_PER_WORD, resize
from octmesh.loading import loaded, read_unverified
from octmesh.mesh import Mesh
from octmesh.mesh_data import built_in_all
from octmesh.parallel.communicator import SERIAL, Communicator, joined
from octmesh.parallel.markers import widened
from octmesh.parallel.threads import spans
from octmesh.unstructured.parts import CELL_ID
from octmesh.workflows.gathering import Gathered, spills_beside

INTERFACE = "octmesh_interface"


def split_octree(mesh: Mesh, labels: Array, parts: PartsFolder, *, xdmf: bool) -> None:
    """Collective. Ranks take the parts in turn."""
    mesh.coarse.require_whole("splitting into files")
    forest = mesh.forest
    comm = forest.comm
    labels = labels.astype(np.int64)
    global_ids = forest.first_index + np.arange(len(mesh))
    fields = checked_fields(mesh.fields, forest) | {CELL_ID: global_ids}
    built = built_in_all(comm.allgather(mesh.built))
    tables = mesh.tables | {INTERFACE: cut_faces(ghost_layer(forest, "face"), labels)}

    local_parts = range(comm.rank, len(parts.names), comm.size)
    cells_by_part = _by_part(vars(forest.leaves[:]), labels, local_parts, comm)
    fields_by_part = _by_part(fields, labels, local_parts, comm)
    tables_by_part = {
        name: _by_part(table | {"cell": global_ids[table["cell"]]}, labels[table["cell"]], local_parts, comm)
        for name, table in tables.items()
    }
    surface = comm.broadcast(None if comm.rank else write_shared_surface(mesh, parts.folder))
    written: dict[int, tuple[Ints, str]] = {}
    for number in local_parts:
        cells = Cells(**cells_by_part[number])
        leaves = Leaves.from_sorted(cells, mesh.coarse.tree_count)
        holes = Leaves.from_sorted(_gaps(cells, mesh.coarse), mesh.coarse.tree_count)
        ids = fields_by_part[number][CELL_ID]
        part = dataclasses.replace(
            mesh,
            forest=Forest.from_leaves(mesh.coarse, leaves, holes),
            fields=fields_by_part[number],
            built=built,
            tables={
                name: by_part[number] | {"cell": np.searchsorted(ids, by_part[number]["cell"])}
                for name, by_part in tables_by_part.items()
            },
        )
        write_mesh(
            part, part.checksum, parts.files[number], with_xdmf=xdmf and len(part) > 0, shared_surface=surface or ""
        )
        written[number] = _bounds(cells, mesh.dimension), part.checksum

    local_holes = tuple(vars(forest.holes[:]).values())
    hole_trees, hole_keys, hole_levels = joined(comm.exchange({0: local_holes}), local_holes)
    written = dict(sorted(item for of_rank in comm.allgather(written) for item in of_rank.items()))
    if comm.rank == 0:
        parts.add_arrays(hole_trees=hole_trees, hole_keys=hole_keys, hole_levels=hole_levels)
        parts.add_arrays(**{f"bounds_{number}": bounds for number, (bounds, _) in written.items()})
        checksums = [checksum for _, checksum in written.values()]
        parts.details.update(curve=mesh.curve, cells=mesh.global_count, checksums=checksums)


def _by_part(table: Table, labels: Ints, local_parts: range, comm: Communicator) -> dict[int, Table]:
    """Collective. From rows that are labelled with their parts, the rows of each part that this rank writes."""
    _, (labels, *columns) = comm.route(labels % comm.size, labels, *table.values())
    order = np.argsort(labels, kind="stable")
    ordered = {name: column[order] for name, column in zip(table, columns, strict=True)}
    offsets = [0, *np.searchsorted(labels[order], local_parts, "right").tolist()]
    return {
        number: {name: column[start:stop] for name, column in ordered.items()}
        for number, (start, stop) in zip(local_parts, itertools.pairwise(offsets), strict=True)
    }


def _gaps(cells: Cells, coarse: CoarseMesh) -> Cells:
    """The largest cells that hold none of some sorted ones, and lie in none."""
    positions = cells.to_rows()
    words = cells.keys.shape[1]
    candidates = Cells.roots(coarse.tree_count)
    gaps_by_level = []
    while len(candidates):
        first = rows.count_below(positions, candidates.to_rows(words))
        stop = rows.count_below(positions, candidates.last_rows(words, coarse.dimension), inclusive=True)
        is_empty = first == stop
        gaps_by_level.append(candidates[is_empty])
        occupied = candidates[~is_empty]
        holds_finer_cells = cells.levels[first[~is_empty]] > occupied.levels
        candidates = occupied[holds_finer_cells].children(coarse.dimension)
    gaps = Cells.concatenate(gaps_by_level)
    return gaps[gaps.order()]


def _bounds(cells: Cells, dimension: int) -> Ints:
    starts = cells.to_rows()
    if not len(cells):
        return starts
    # A cell ends one past its last position, so add 1 to a number whose digits are the words.
    ends = cells.last_rows(cells.keys.shape[1], dimension)
    full_word = (1 << dimension * int(LEVELS_PER_WORD[dimension])) - 1
    carry = np.ones(len(cells), np.bool_)
    for word in ends.T[::-1]:
        overflows = carry & (word == full_word)
        word[:] = (word + carry) & full_word
        carry = overflows
    is_cut = (starts[1:] != ends[:-1]).any(axis=1)
    stretches = np.stack([starts[np.r_[True, is_cut]], ends[np.r_[is_cut, True]]], axis=1)
    return stretches.reshape(-1, starts.shape[1])


class _Part:
    """A part as it is now, after whatever a tool has done to it."""

    def __init__(self, file: Path, mesh: Mesh, bounds: Ints, curve: str, like: CoarseMesh | None) -> None:
        if mesh.curve != curve:
            mesh = mesh.reordered(curve)
        words = max(bounds.shape[1] - 1, mesh.keys.shape[1])
        wide_bounds = widened(bounds, 1 + words)

        def bounds_passed(cells: Cells) -> list[Ints]:
            """At each cell's first position, and at its last. An odd count lies within a stretch."""
            ends = cells.to_rows(words), cells.last_rows(words, mesh.dimension)
            return [rows.count_below(wide_bounds, end, inclusive=True) for end in ends]

        holes = mesh.forest.holes[:]
        first, last = bounds_passed(mesh.forest.leaves[:])
        hole_first, hole_last = bounds_passed(holes)
        is_inside = (first == last).all() and (first % 2).all() and (hole_first == hole_last).all()
        if not is_inside or (like is not None and like.definition != mesh.coarse.definition):
            raise OctmeshError(f"cannot merge {file}: its cells do not lie where that part's did; restore it")
        self.mesh = mesh
        self.starts = bounds[::2]
        self.dropped = holes[hole_first % 2 == 1]
        self.tables = {name: table for name, table in mesh.tables.items() if name != INTERFACE}
        self._leaf_stretches = first // 2

    def counts(self, table: str | None) -> Ints:
        """The cells, or a table's rows, in each stretch."""
        return np.bincount(self._stretches(table), minlength=len(self.starts))

    def numbers(self, table: str | None, firsts: Ints) -> Ints:
        """Theirs in the merged mesh, from the first in each stretch."""
        stretches = self._stretches(table)
        shifts = firsts - offsets_from_counts(self.counts(table))[:-1]
        return shifts[stretches] + np.arange(len(stretches))

    def _stretches(self, table: str | None) -> Ints:
        return self._leaf_stretches if table is None else self._leaf_stretches[self.tables[table]["cell"]]


class _Numbering(NamedTuple):
    """Where the parts' cells, or their rows of a table, go in the merged mesh."""

    total: int
    firsts: list[Ints]  # For each part, the first number in each stretch.

    @staticmethod
    def from_counts(starts: list[Ints], counts: list[Ints]) -> "_Numbering":
        """From each part's stretches: where they start, and how many they hold."""
        sizes = np.concatenate(counts)
        firsts = sums_before(np.concatenate(starts), sizes, SERIAL)
        return _Numbering(int(sizes.sum()), np.split(firsts, offsets_from_counts(list(map(len, starts)))[1:-1]))


class _Survey(NamedTuple):
    """What a first reading of all parts tells."""

    frame: Mesh  # The merged mesh without its leaves and their data.
    cells: _Numbering
    tables: dict[str, _Numbering]
    is_intact: bool


def merge_octrees(parts: PartsFolder, output: Path) -> dict[str, Any]:
    """Write the compact mesh, and give facts about it. Each part is verified and counted, and read again to copy."""
    with parts.arrays() as arrays, spills_beside(output, len(parts.names)) as make_spill:
        survey = _survey(parts, arrays)
        cells = _spill(parts, arrays, survey, make_spill)
        checksum = _checksum(cells, survey.frame.coarse)
        require_nothing_lost(output, cells.fields, cells.tables)
        write_spilled_mesh(survey.frame, cells, checksum, output)
    return {"cells": survey.cells.total, "checksum": checksum, "restored": survey.is_intact}


def _each_part(parts: PartsFolder, arrays: Mapping[str, Array], read: Callable[[Path], Mesh]) -> Iterator[_Part]:
    coarse = None
    for number, file in enumerate(parts.files):
        part = _Part(file, read(file), arrays[f"bounds_{number}"], parts.details["curve"], coarse)
        coarse = part.mesh.coarse
        yield part


def _survey(parts: PartsFolder, arrays: Mapping[str, Array]) -> _Survey:
    holes = [Cells(arrays["hole_trees"], arrays["hole_keys"], arrays["hole_levels"])]
    starts, cell_counts, row_counts, checksums = [], [], [], []
    balances = set()
    words = 1
    # The merged mesh takes its surface from the last part.
    for part in _each_part(parts, arrays, lambda file: loaded(file, SERIAL, with_surface=file == parts.files[-1])):
        holes.append(part.dropped)
        starts.append(part.starts)
        cell_counts.append(part.counts(None))
        row_counts.append({name: part.counts(name) for name in part.tables})
        checksums.append(part.mesh.checksum)
        balances.add(part.mesh.balance)
        words = max(words, part.mesh.keys.shape[1])

    tables = {
        name: _Numbering.from_counts(starts, [of_part[name] for of_part in row_counts])
        for name in row_counts[0]
        if all(name in of_part for of_part in row_counts)
    }
    if lost := sorted({name for of_part in row_counts for name in of_part if name not in tables}):
        progress.warn(f"not every part has {', '.join(lost)}, so the merged mesh is without")

    is_intact = checksums == parts.details["checksums"] and len(balances) == 1
    coarse = part.mesh.coarse
    dropped = Cells.concatenate([Cells.empty(words), *holes])
    forest = Forest.from_leaves(
        coarse, Leaves.empty(coarse.tree_count, words), Leaves.from_sorted(dropped[dropped.order()], coarse.tree_count)
    )
    balance = part.mesh.balance if is_intact else "none"
    frame = dataclasses.replace(part.mesh, forest=forest, balance=balance, fields={}, tables={})
    return _Survey(frame, _Numbering.from_counts(starts, cell_counts), tables, is_intact)


def _spill(
    parts: PartsFolder, arrays: Mapping[str, Array], survey: _Survey, make_spill: Callable[[int], Spill]
) -> SpilledCells:
    leaves = Gathered(make_spill, survey.cells.total)
    fields = Gathered(make_spill, survey.cells.total)
    tables = {name: Gathered(make_spill, numbering.total, f"{name}.") for name, numbering in survey.tables.items()}
    tree_offsets = np.zeros(survey.frame.coarse.tree_count + 1, np.int64)
    by_level = np.zeros(MAX_LEVEL + 1, np.int64)
    records = []
    again = _each_part(parts, arrays, lambda file: read_unverified(file, SERIAL, with_surface=False)[1])
    for number, part in enumerate(again):
        mesh = part.mesh
        ids = part.numbers(None, survey.cells.firsts[number])
        leaves.add(ids, {"keys": resize(mesh.keys, survey.frame.keys.shape[1]), "levels": mesh.levels})
        fields.add(ids, {name: values for name, values in mesh.fields.items() if name != CELL_ID})
        for name, numbering in survey.tables.items():
            table = part.tables[name]
            tables[name].add(part.numbers(name, numbering.firsts[number]), table | {"cell": ids[table["cell"]]})
        tree_offsets += mesh.forest.leaves.tree_offsets
        by_level += np.bincount(mesh.levels, minlength=len(by_level))
        records.append(mesh.built)
        progress.advance((number + 1) / len(parts.names))

    merged_leaves = leaves.arrays()
    merged_fields = fields.arrays()
    return SpilledCells(
        tree_offsets=tree_offsets,
        cells_per_level=by_level[: 1 + np.flatnonzero(by_level).max(initial=0)],
        keys=merged_leaves["keys"],
        levels=merged_leaves["levels"],
        fields=merged_fields,
        built={name: scope for name, scope in built_in_all(records).items() if name in merged_fields},
        tables={name: columns.arrays() for name, columns in tables.items()},
    )


def _checksum(cells: SpilledCells, coarse: CoarseMesh) -> str:
    terms = [np.empty((0, 4 + cells.keys.shape[1]), np.int64)]
    for span in spans(len(cells.levels)):
        offsets = np.clip(cells.tree_offsets, span.start, span.stop) - span.start
        terms.append(terms_of(Leaves(offsets, cells.keys[span], cells.levels[span])[:], coarse))
    return from_terms(np.concatenate(terms), SERIAL)

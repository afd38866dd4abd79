"""Dividing an unstructured mesh along a curve, and cutting the parts out of it (Alauzet and Loseille, 6.1).

Only the cells of the highest dimension count. One of a lower dimension goes with a cell that it lies on.
"""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from octmesh.base.arrays import Array, Floats, Ints, offsets_from_counts, unrolled
from octmesh.base.caching import cached_property
from octmesh.graphs.components import Graph, components_of
from octmesh.graphs.quality import PartQuality, measured
from octmesh.graphs.repair import borders_of, connected_parts, warn_of_islands
from octmesh.parallel.communicator import SERIAL
from octmesh.parallel.markers import equal_offsets
from octmesh.parallel.weights import weighted_offsets, whole_weights
from octmesh.unstructured.grid import Block, Grid
from octmesh.unstructured.ordering import GridCurve, renumbered
from octmesh.unstructured.topology import face_graph, outward_faces

POINT_ID, CELL_ID = "octmesh_point_id", "octmesh_cell_id"
INTERFACE_ID, INTERFACE_FACES = "octmesh_interface_id", "octmesh_interface_faces"
OUR_FIELDS = (POINT_ID, CELL_ID, INTERFACE_ID, INTERFACE_FACES)


class Interface(NamedTuple):
    """What one part shares with others."""

    ids: Ints  # Of its vertices, among all that parts share.
    numbers: Ints  # Of the same, in the whole mesh.
    points: Floats
    faces: Ints  # Indices of those vertices, as `outward_faces` gives them.
    cells: Ints  # The part's own cells of lower dimension on those vertices, as `lower_cells` gives them.


class Division:
    """`bulk`, `labels` and the graph are in the curve's order, which keeps their work in the cache."""

    def __init__(
        self, grid: Grid, parts: int, curve: str, weights: Array | None, connected: bool, turn: int = 0
    ) -> None:
        path = GridCurve(grid, curve, turn)
        self.grid = grid
        self.parts = parts
        self._curve = curve
        self.bulk = grid.bulk.taken(path.order(path.centres))
        self._weights = None if weights is None else whole_weights(weights[self.bulk.numbers], SERIAL)
        offsets = equal_offsets(len(self.bulk.numbers), parts)
        if self._weights is not None:
            offsets = weighted_offsets(self._weights, parts, SERIAL)
        self.labels = np.repeat(np.arange(parts, dtype=np.int32), np.diff(offsets))
        if connected:
            self.labels, islands = connected_parts(self.graph, self.labels, parts, self._weights)
            warn_of_islands(islands)

    @cached_property
    def graph(self) -> Graph:
        return face_graph(self.bulk)

    def quality(self) -> PartQuality:
        components = components_of(self.graph, self.labels)
        is_first = components == np.arange(len(components))
        cut = borders_of(self.graph, self.labels)
        cut[:, 1] = self.labels[cut[:, 1]]
        return measured(self.labels, self.parts, self._weights, is_first, cut, SERIAL)

    def all_labels(self) -> Array:
        """For every cell of the grid."""
        corners = self.bulk.corners
        labels = np.full(self.grid.cell_count, -1, np.int32)
        labels[self.bulk.numbers] = self.labels
        lower = [(span, block) for span, block in self.grid.numbered_blocks() if labels[span.start] < 0]
        is_first = np.zeros(len(self.grid.points) + 1, np.bool_)
        for _, block in lower:
            is_first[block.cells[:, 0]] = True
        entries = np.flatnonzero(is_first[corners]) if lower else np.empty(0, np.int64)
        entries = entries[np.argsort(corners.flat[entries], kind="stable")]
        balls, vertices = entries // corners.shape[1], corners.flat[entries]
        for span, block in lower:
            cells = block.cells[:, : block.shape.corners]
            block_labels = np.zeros(len(block.cells), np.int32)
            which, places = unrolled(*(np.searchsorted(vertices, cells[:, 0], side) for side in ("left", "right")))
            lies_on = (cells[which, :, None] == corners[balls[places], None]).any(axis=2).all(axis=1)
            # Any cell round the first corner serves, unless one has all the corners.
            for chosen in (slice(None), lies_on):
                block_labels[which[chosen]] = self.labels[balls[places[chosen]]]
            labels[span] = block_labels
        return labels

    def pieces(self) -> Iterator[tuple[Grid, Interface]]:
        """Each part by itself, renumbered, with OUR_FIELDS. Points that no cell uses go to the first."""
        grid = self.grid
        labels = self.all_labels()
        points = grid.in_space()
        order = np.argsort(labels, kind="stable")
        members = np.split(order, offsets_from_counts(np.bincount(labels, minlength=self.parts))[1:-1])
        users = np.zeros(len(points), np.int64)
        for cells in members:
            users[_nodes(grid.by_type(cells)[0])] += 1
        interface_ids = np.where(users > 1, np.cumsum(users > 1) - 1, -1)
        owners = np.repeat(np.arange(len(self.labels), dtype=np.int32), np.diff(self.graph.offsets))
        cut = np.flatnonzero((self.graph.neighbours >= 0) & (self.labels[self.graph.neighbours] != self.labels[owners]))
        cut = cut[np.argsort(self.labels[owners[cut]], kind="stable")]
        faces = outward_faces(self.bulk, points, self.graph, cut)
        owners = owners[cut]
        bounds = np.searchsorted(self.labels[owners], np.arange(self.parts + 1))
        # A bit for each of a cell's faces that is cut. It must fit a float64, in which some formats keep fields.
        masks = np.zeros(len(labels), np.int64)
        np.add.at(masks, self.bulk.numbers[owners], 1 << np.minimum(cut - self.graph.offsets[owners], 52))

        for part, cells in enumerate(members):
            blocks, cells = grid.by_type(cells)
            nodes = np.union1d(_nodes(blocks), np.flatnonzero(users == 0)) if part == 0 else _nodes(blocks)
            piece = Grid(
                grid.points[nodes],
                [Block(block.type, np.searchsorted(nodes, block.cells).astype(np.int32)) for block in blocks],
                {name: values[nodes] for name, values in grid.point_data.items()},
                {name: values[cells] for name, values in grid.cell_data.items()},
                grid.names,
            )
            piece.point_data |= {POINT_ID: _narrow(nodes), INTERFACE_ID: _narrow(interface_ids[nodes])}
            piece.cell_data |= {CELL_ID: _narrow(cells), INTERFACE_FACES: _narrow(masks[cells])}
            shared = nodes[users[nodes] > 1]
            part_faces = faces[bounds[part] : bounds[part + 1]]
            interface = Interface(
                interface_ids[shared],
                shared,
                points[shared],
                np.where(part_faces < 0, -1, np.searchsorted(shared, part_faces)),
                lower_cells(piece, np.flatnonzero(users[nodes] > 1))[1],
            )
            yield renumbered(piece, self._curve, "ball")[0], interface


def lower_cells(piece: Grid, vertices: Ints) -> tuple[Ints, Ints]:
    """The cells of lower dimension that have only some vertices for corners: their numbers, and rows of four indices
    of those vertices, padded with −1."""
    dimension = piece.dimension
    indices = np.full(len(piece.points), -1)
    indices[vertices] = np.arange(len(vertices))
    numbers, corners = [np.empty(0, np.int64)], [np.empty((0, 4), np.int64)]
    for span, block in piece.numbered_blocks():
        if (shape := block.shape).dimension < dimension and shape.corners <= 4:
            rows = indices[block.cells[:, : shape.corners]]
            which = np.flatnonzero((rows >= 0).all(axis=1))
            numbers.append(span.start + which)
            corners.append(np.pad(rows[which], ((0, 0), (0, 4 - shape.corners)), constant_values=-1))
    return np.concatenate(numbers), np.concatenate(corners)


def fingerprint(piece: Grid) -> str | None:
    """The same for as long as a part has its ids and its cells, in whatever order."""
    if POINT_ID not in piece.point_data or CELL_ID not in piece.cell_data:
        return None
    with np.errstate(invalid="ignore"):
        points, cells = piece.point_data[POINT_ID].ravel().astype("<i8"), piece.cell_data[CELL_ID].ravel().astype("<i8")
    if (len(points), len(cells)) != (len(piece.points), piece.cell_count):
        return None
    mixed = np.empty(len(cells), "<i8")
    for span, block in piece.numbered_blocks():
        mixed[span] = cells[span]
        for column in block.cells.T:
            mixed[span] = mixed[span] * 0x5851F42D4C957F2D + points[column]
    return hashlib.sha256(np.sort(points).tobytes() + np.sort(mixed).tobytes()).hexdigest()[:32]


def _nodes(blocks: list[Block]) -> Ints:
    return np.unique(np.concatenate([block.cells.ravel() for block in blocks])).astype(np.int64)


def _narrow(numbers: Ints) -> Array:
    return numbers.astype(np.int32) if numbers.max(initial=0) < 2**31 else numbers

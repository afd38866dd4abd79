"""How the rows of a hybrid coarse mesh hang together: joins across faces, links by local index, and their soundness."""

import functools

import numpy as np

from octmesh.base.arrays import Array, Bools, Bytes, Int32s, Ints
from octmesh.base.errors import UsageError
from octmesh.base.jit import kernel, unsigned
from octmesh.coarse import inspection, matching
from octmesh.coarse.mesh import Links
from octmesh.parallel.communicator import Communicator
from octmesh.shapes.reference import FACE_CORNERS, SHAPES, types_of
from octmesh.shapes.steps import view_numbers


def add_joins(columns: dict[str, Array], joins: Ints, offsets: Ints, names: Array, comm: Communicator) -> None:
    """Collective. Any rank may give a join. It goes to each of its trees by way of the other, whose shape it needs."""
    width, first, shapes = columns["neighbours"].shape[1], offsets[comm.rank], columns["shapes"]
    joins = np.concatenate([joins, joins[:, [2, 3, 0, 1, 4]]]).astype(np.int64)
    if not ((joins >= 0) & (joins < (offsets[-1], width, offsets[-1], width, 4))).all():
        raise UsageError("each join must be (tree, face, other tree, other face, orientation), counted from 0")
    _, (joins,) = comm.route(np.searchsorted(offsets, joins[:, 2], "right") - 1, joins)
    _, (joins, beyond) = comm.route(
        np.searchsorted(offsets, joins[:, 0], "right") - 1, joins, shapes[joins[:, 2] - first]
    )
    trees = joins[:, 0] - first
    kinds = np.column_stack([shapes[trees], joins[:, 1], beyond, joins[:, 3:]])
    kinds, which = np.unique(kinds, axis=0, return_inverse=True)
    turns = np.array([matching.joining_turn(*kind, dimension=width // 2) for kind in kinds.tolist()], np.int64)[which]  # type: ignore[misc]
    _, faces, others, their_faces, _ = joins.T
    is_taken = (columns["neighbours"][trees, faces] >= 0) | (turns < 0)
    inspection.refuse(
        is_taken, names[trees], "is joined across a face that does not fit or has a neighbour", "correct joins"
    )
    columns["neighbours"][trees, faces], columns["neighbour_faces"][trees, faces], columns["turns"][trees, faces] = (
        others,
        their_faces,
        turns,
    )


def agreeing(columns: dict[str, Array]) -> Bools:
    neighbours, faces, turns = (columns[name] for name in ("neighbours", "neighbour_faces", "turns"))
    dimension = neighbours.shape[1] // 2
    trees, sides = np.nonzero(np.isin(neighbours, columns["ids"]))
    others, theirs, turn = (
        np.searchsorted(columns["ids"], neighbours[trees, sides]),
        faces[trees, sides],
        turns[trees, sides],
    )
    sizes = (FACE_CORNERS >= 0).sum(axis=2)[columns["shapes"]]
    agrees = (neighbours[others, theirs] == columns["ids"][trees]) & (faces[others, theirs] == sides)
    agrees &= (sizes[trees, sides] == sizes[others, theirs]) & ((others != trees) | (theirs != sides))
    agrees &= view_numbers(dimension)[0, types_of(dimension).roots[columns["shapes"][others]], theirs, turn] >= 0
    for corner in range(4):
        agrees &= (corner >= sizes[trees, sides]) | (
            turns[others, theirs] >> 2 * (turn >> 2 * corner & 3) & 3 == corner
        )
    return np.bincount(trees[~agrees], minlength=len(neighbours)) == 0


def links_of(columns: dict[str, Array], own: slice) -> Links:
    """The `own` rows have consecutive ids, so only ghosts need a search."""
    ids, neighbours, (count, width) = columns["ids"], columns["neighbours"], columns["neighbours"].shape
    offsets, trees, views = (
        np.zeros(count * (width + 1) + 1, np.int32),
        np.empty(count * width, np.int32),
        np.empty(count * width, np.int16),
    )
    known = (own.start, own.stop, int(ids[own.start]) if own.start < own.stop else 0)
    _link(
        ids,
        *known,
        neighbours,
        columns["neighbour_faces"],
        columns["turns"],
        columns["shapes"],
        _views(width // 2),
        offsets,
        trees,
        views,
    )
    return Links(offsets, trees[: offsets[-1]], views[: offsets[-1]], np.zeros(offsets[-1], np.bool_))


@functools.cache
def _views(dimension: int) -> Array:
    """[whether the neighbour sets the orientation, its shape, its face, turn]"""
    is_theirs, shapes, faces, turns = np.indices((2, len(SHAPES), 2 * dimension, 256))
    orientations = matching.orientations_of(is_theirs, faces, 0 * faces, faces, turns) % 4
    return view_numbers(dimension)[orientations, types_of(dimension).roots[shapes], faces, turns]


@kernel
def _link(
    ids: Ints,
    first: int,
    stop: int,
    first_id: int,
    neighbours: Ints,
    faces: Bytes,
    turns: Bytes,
    shapes: Bytes,
    numbers: Array,
    offsets: Int32s,
    trees: Int32s,
    views: Array,
) -> None:
    count, side = 0, 1
    for tree in range(len(ids)):
        for face in range(neighbours.shape[1]):
            beyond = neighbours[tree, face]
            other = beyond - first_id + first
            if beyond >= 0 and not first <= other < stop:
                other, high = 0, len(ids) - 1
                while other < high:
                    middle = (other + high) >> 1
                    other, high = (middle + 1, high) if ids[unsigned(middle)] < beyond else (other, middle)
                beyond = beyond if ids[unsigned(other)] == beyond else -1
            if beyond >= 0:
                shape, theirs = shapes[unsigned(other)], faces[tree, face]
                is_theirs = unsigned(8 * shapes[tree] + face > 8 * shape + theirs)
                trees[unsigned(count)], views[unsigned(count)] = (
                    other,
                    numbers[is_theirs, shape, theirs, turns[tree, face]],
                )
                count += 1
            offsets[unsigned(side + face)] = count
        side += neighbours.shape[1] + 1
        offsets[unsigned(side - 1)] = count

"""How good a division of the leaves into parts is (Burstedde, Wilcox and Ghattas, Table 4). Contact is by face."""

from dataclasses import dataclass

import numpy as np

from octmesh.base.arrays import Array, Ints
from octmesh.base.memory import require_memory
from octmesh.forest.contacts import Contacts
from octmesh.forest.faces import map_face_contacts
from octmesh.forest.forest import Forest
from octmesh.forest.ghost import Ghosts, ghost_layer
from octmesh.graphs.pieces import Pieces
from octmesh.keys import rows

_BYTES_PER_CELL = 30


@dataclass(frozen=True)
class PartQuality:
    """The lists have a number for each part."""

    cells: list[int]
    imbalance: float  # The heaviest part's weight over the mean.
    cut_faces: int  # Pairs of cells in different parts that share a face.
    cut_faces_per_part: list[int]
    ghosts: list[int]
    neighbours: list[int]
    components: list[int]


def part_quality(forest: Forest, labels: Array, parts: int, weights: Array | None = None) -> PartQuality:
    """Collective."""
    require_memory(len(forest) * _BYTES_PER_CELL, "measuring the parts", "use more nodes")
    comm, ghosts, pieces = forest.comm, ghost_layer(forest, "face"), Pieces(len(forest))
    everywhere = np.concatenate([labels, ghosts.exchange(labels)])

    def of_span(span: slice, contacts: Contacts) -> tuple[Ints, Ints]:
        cells, others = contacts.leaves, np.where(contacts.targets >= 0, contacts.targets, contacts.leaves)
        is_cut, is_later = everywhere[cells] != everywhere[others], others > cells
        # Threads may join cells at the same time as long as each keeps to its own span.
        is_near = is_later & (others < span.stop) & ~is_cut
        pieces.join(cells[is_near], others[is_near])
        cut, far = (np.flatnonzero(which) for which in (is_cut, (others >= span.stop) & ~is_cut))
        return np.stack([cells[cut], others[cut]], axis=1), np.stack([cells[far], others[far]], axis=1)

    none = np.empty((0, 2), np.int64)
    cut, far = map(np.concatenate, zip((none, none), *map_face_contacts(ghosts, of_span), strict=True))
    cut[:, 1] = everywhere[cut[:, 1]]
    seen_by = rows.unique(cut)
    touching = rows.unique(np.stack([labels[seen_by[:, 0]], seen_by[:, 1]], axis=1))
    touching = rows.unique(comm.route(touching[:, 0] % comm.size, touching)[1][0])
    tallies = (labels, labels[cut[:, 0]], seen_by[:, 1], touching[:, 0])
    counts = [np.bincount(tally, minlength=parts) for tally in tallies]
    cells, cut_faces, ghost_counts, neighbours, components = comm.total(
        [*counts, _components(ghosts, pieces, far, labels, parts)]
    )
    loads = cells if weights is None else sum(comm.allgather(np.bincount(labels, weights, parts)))
    imbalance = round(float(np.max(loads) / np.mean(loads)), 9) if np.any(loads) else 1.0
    lists = (values.tolist() for values in (cut_faces, ghost_counts, neighbours, components))
    return PartQuality(cells.tolist(), imbalance, int(cut_faces.sum()) // 2, *lists)


def _components(ghosts: Ghosts, pieces: Pieces, far: Ints, labels: Array, parts: int) -> Ints:
    """This rank's term of each part's count: its own pieces, less on the first rank those that meet across ranks."""
    forest = ghosts.forest
    is_own = far[:, 1] < len(forest)
    pieces.join(*far[is_own].T)
    names = pieces.names()
    counts = np.bincount(labels[names == np.arange(len(names))], minlength=parts)
    names += forest.first_index
    cells, others = far[~is_own].T
    links = np.stack([names[cells], ghosts.exchange(names)[others - len(forest)], labels[cells]], axis=1)
    links = rows.unique(links)
    _, (links,) = forest.comm.route(np.zeros(len(links), np.int64), links)
    named, firsts, ends = np.unique(links[:, :2].ravel(), return_index=True, return_inverse=True)
    across = Pieces(len(named))
    across.join(ends[::2], ends[1::2])
    return counts - np.bincount(links[firsts // 2, 2][across.names() != np.arange(len(named))], minlength=parts)

"""How good a division of the leaves into parts is (Burstedde, Wilcox and Ghattas, Table 4). Contact is by face."""

from dataclasses import dataclass

import numpy as np

from octmesh.base.arrays import Array
from octmesh.base.memory import require_memory
from octmesh.forest.forest import Forest
from octmesh.forest.ghost import ghost_layer
from octmesh.forest.partition import whole_weights
from octmesh.forest.regions import regions
from octmesh.keys import rows

_BYTES_PER_CELL = 40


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
    comm, (names, cut) = forest.comm, regions(ghost_layer(forest, "face"), labels)
    seen_by = rows.unique(cut)
    touching = rows.unique(np.stack([labels[seen_by[:, 0]], seen_by[:, 1]], axis=1))
    touching = rows.unique(comm.route(touching[:, 0] % comm.size, touching)[1][0])
    is_first = names == forest.first_index + np.arange(len(forest))
    tallies = (labels, labels[cut[:, 0]], seen_by[:, 1], touching[:, 0], labels[is_first])
    cells, cut_faces, ghost_counts, neighbours, components = comm.total(
        [np.bincount(t, minlength=parts) for t in tallies]
    )
    loads = cells
    if weights is not None:
        np.add.at(loads := np.zeros(parts, np.int64), labels, whole_weights(forest, weights))
        loads = comm.total(loads)
    imbalance = round(float(np.max(loads) / np.mean(loads)), 9) if np.any(loads) else 1.0
    lists = (values.tolist() for values in (cut_faces, ghost_counts, neighbours, components))
    return PartQuality(cells.tolist(), imbalance, int(cut_faces.sum()) // 2, *lists)

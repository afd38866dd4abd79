"""A bounding-volume tree over boxes, laid out as a heap on their Morton order.

Node 1 is the root, and node i has children 2i and 2i + 1. The second half of the nodes are the boxes themselves,
padded with empty ones.
"""

import numpy as np

from octmesh.base.arrays import Floats, Ints
from octmesh.base.jit import kernel
from octmesh.keys import rows
from octmesh.keys.geometry import encode


class BoxTree:
    """`boxes` has shape (count, 2, 3): each one's lowest corner, then its highest."""

    def __init__(self, boxes: Floats) -> None:
        centres = boxes.mean(axis=1)
        centres -= centres.min(axis=0)
        self.order = rows.argsort(encode(centres / (centres.max() or 1), 21).view(np.int64))
        size = 1 << (len(boxes) - 1).bit_length()
        self.nodes = np.empty((2 * size, 2, 3))
        self.nodes[size : size + len(boxes)] = boxes[self.order]
        self.nodes[size + len(boxes) :] = [[np.inf], [-np.inf]]
        while size := size // 2:
            left, right = (self.nodes[2 * size + side : 4 * size : 2] for side in (0, 1))
            self.nodes[size : 2 * size, 0] = np.minimum(left[:, 0], right[:, 0])
            self.nodes[size : 2 * size, 1] = np.maximum(left[:, 1], right[:, 1])

    def holders(self, points: Floats) -> tuple[Ints, Ints]:
        """All pairs of a point and a closed box that holds it, by point."""
        pairs = np.empty((2 * len(points), 2), np.int64)
        if (count := _holders(self.nodes, points, pairs)) > len(pairs):
            _holders(self.nodes, points, pairs := np.empty((count, 2), np.int64))
        return pairs[:count, 0], self.order[pairs[:count, 1]]


@kernel
def _holders(nodes: Floats, points: Floats, pairs: Ints) -> int:
    count, size = 0, len(nodes) // 2
    for point in range(len(points)):
        node = 1
        while node:
            inside = True
            for axis in range(3):
                inside &= nodes[node, 0, axis] <= points[point, axis] <= nodes[node, 1, axis]
            if inside and node < size:
                node *= 2
                continue
            if inside:
                if count < len(pairs):
                    pairs[count, 0], pairs[count, 1] = point, node - size
                count += 1
            while node & 1:
                node >>= 1
            node += node > 0
    return count

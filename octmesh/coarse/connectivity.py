"""A coarse mesh of any quadrilaterals or hexahedra, which meet in whole faces, whole edges or corners."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from octmesh.base.arrays import Array, Bools, Floats, Int32s, Ints
from octmesh.base.choices import one_of
from octmesh.base.errors import OctmeshError, UsageError
from octmesh.base.jit import kernel
from octmesh.base.limits import LONGEST_LENGTH, MAX_TREES
from octmesh.base.memory import require_memory
from octmesh.coarse.linking import link_trees
from octmesh.coarse.maps import MAPS
from octmesh.coarse.mesh import CoarseMesh, Links, Trees
from octmesh.keys.boxes import BoxTree
from octmesh.keys.curves import morton
from octmesh.parallel.threads import map_threads, spans

_BYTES_PER_TREE = 5000  # While the links are being made.
_NEWTON_STEPS, _NUDGE = 25, 2.0**-12
# A point this close to a tree, as a share of the tree's size, lies in it.
_SLACK = 1e-11


class Connectivity(CoarseMesh):
    """Trees given by `tree_vertices`, shape (trees, 4 or 8): their corners in Z-order, as indices into `vertices`.

    Trees meet where they share vertices, and across `joins`: rows (tree, face, other tree, other face, orientation).
    `curved` names a built-in geometry map. `names` are what errors call the trees, by default their indices.
    """

    def __init__(
        self,
        vertices: ArrayLike,
        tree_vertices: ArrayLike,
        joins: ArrayLike = (),
        *,
        curved: str | None = None,
        names: ArrayLike | None = None,
    ) -> None:
        points = _table("vertices", vertices, "iuf", (2, 3)).astype(np.float64)
        self.vertices: Floats = np.ascontiguousarray(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))
        self.tree_vertices: Ints = np.array(_table("tree_vertices", tree_vertices, "iu", (4, 8)), np.int64, order="C")
        self.joins: Ints = _table("joins", joins if np.size(joins) else np.empty((0, 5), int), "iu", (5,)).astype(int)
        self.curved = None if curved is None else one_of("geometry map", curved, MAPS)
        self.dimension = self.tree_vertices.shape[1].bit_length() - 1
        count = len(self.tree_vertices)
        self._check_ranges()
        require_memory(count * _BYTES_PER_TREE, f"a coarse mesh of {count:,} trees", "use a coarser one")
        ids = np.arange(count)
        self.trees = Trees(ids, ids, np.full(count, self.dimension, np.uint8), np.zeros(count, np.uint8))
        self.curve = morton(self.dimension)
        called = ids if names is None else np.asarray(names)
        self._check_shapes(called)
        self._links = link_trees(self.tree_vertices, self.joins, called, self.dimension)
        self.domain = tuple(self.bounds.ravel().tolist())

    def __repr__(self) -> str:
        return f"<Connectivity of {self.tree_count:,} trees in {self.dimension}D>"

    @property
    def definition(self) -> tuple[object, ...]:
        return self.vertices[self.tree_vertices].tobytes(), self.curved

    @property
    def links(self) -> Links:
        return self._links

    @functools.cached_property
    def bounds(self) -> Floats:
        points = self._samples.reshape(-1, 3)
        return np.array([points.min(axis=0), points.max(axis=0)])

    @functools.cached_property
    def edge_range(self) -> tuple[float, float]:
        steps = [np.diff(self._samples, axis=1 + axis) for axis in range(self.dimension)]
        lengths = np.linalg.norm([step.reshape(-1, 3) for step in steps], axis=2) * (self._samples.shape[1] - 1)
        return float(lengths.min()), float(lengths.max())

    def place(self, trees: Int32s, reference: Floats) -> Floats:
        straight = np.empty((len(trees), 3))
        _interpolate(self.vertices, self.tree_vertices, trees, reference, straight)
        return MAPS[self.curved](self.vertices, trees, reference, straight) if self.curved else straight

    def locate(self, points: Floats) -> tuple[Bools, Int32s, Floats]:
        """A point that several trees share goes to the last."""
        if self.is_flat:
            points = np.column_stack([points[:, :2], np.full(len(points), self.bounds[0, 2])])
        found = map_threads(lambda span: self._locate(points[span]), spans(len(points), 2**14) or [slice(0)])
        inside, trees, reference = map(np.concatenate, zip(*found, strict=True))
        return inside, trees, reference

    @functools.cached_property
    def _samples(self) -> Floats:
        """A grid of points in each tree, indexed [tree, i, j, ..., axis]. For a straight tree, its corners."""
        side = 9 if self.curved else 2
        grid = np.indices((side,) * self.dimension).reshape(self.dimension, -1).T / (side - 1)
        trees = np.repeat(np.arange(self.tree_count, dtype=np.int32), len(grid))
        points = self.place(trees, np.ascontiguousarray(np.tile(grid, (self.tree_count, 1))))
        return points.reshape(self.tree_count, *(side,) * self.dimension, 3)

    @functools.cached_property
    def _search(self) -> tuple[BoxTree, Floats, Floats]:
        """The trees' boxes, their sizes, and how far outside each a point may lie."""
        points = self._samples.reshape(self.tree_count, -1, 3)
        low, high = points.min(axis=1), points.max(axis=1)
        sizes = (high - low).max(axis=1)
        slack = _SLACK * sizes + 16 * np.spacing(np.abs(points).max(axis=(1, 2)))
        margin = (slack + 0.05 * sizes * bool(self.curved))[:, None]
        return BoxTree(np.stack([low - margin, high + margin], axis=1)), sizes, slack

    def _locate(self, points: Floats) -> tuple[Bools, Int32s, Floats]:
        """Newton's method, kept inside each tree whose box holds the point. No point's result depends on another."""
        boxes, sizes, slack = self._search
        which, candidates = boxes.touching(points, points)
        trees, targets = candidates.astype(np.int32), points[which]
        reference, active = np.full((len(which), self.dimension), 0.5), np.arange(len(which))
        identity = np.eye(self.dimension)
        for _ in range(_NEWTON_STEPS):
            tree, here = trees[active], reference[active]
            placed, nudges = self.place(tree, here), np.where(here > 0.5, -_NUDGE, _NUDGE)
            slopes = np.stack([self.place(tree, here + nudges * axis) - placed for axis in identity], axis=1)
            slopes /= (nudges * sizes[tree, None])[:, :, None]
            miss = (targets[active] - placed) / sizes[tree, None]
            # Least squares, since a 2D tree may lie anywhere in space.
            normal = slopes @ slopes.transpose(0, 2, 1) + 1e-20 * identity
            with np.errstate(all="ignore"):
                step = np.linalg.solve(
                    normal + (np.linalg.det(normal) == 0)[:, None, None] * identity, slopes @ miss[..., None]
                )
            reference[active] = np.clip(here + step[..., 0], 0, 1)
            active = active[np.abs(reference[active] - here).max(axis=1) * sizes[tree] > slack[tree] / 4]
            if len(active) == 0:
                break
        hits = np.flatnonzero(np.abs(self.place(trees, reference) - targets).max(axis=1) <= slack[trees])
        hits = hits[np.lexsort((trees[hits], which[hits]))]
        hits = hits[np.diff(which[hits], append=-1) != 0]
        inside = np.zeros(len(points), np.bool_)
        inside[which[hits]] = True
        return inside, trees[hits], reference[hits]

    def _check_ranges(self) -> None:
        count, faces = len(self.tree_vertices), 2 * self.dimension
        if not 1 <= count <= MAX_TREES:
            raise UsageError(f"a coarse mesh has from 1 to {MAX_TREES:,} trees, not {count:,}")
        if not 0 <= self.tree_vertices.min() <= self.tree_vertices.max() < len(self.vertices):
            raise UsageError(f"tree_vertices must be indices from 0 to {len(self.vertices) - 1}")
        if not (np.abs(self.vertices) < LONGEST_LENGTH).all():
            raise UsageError(f"the vertices of a coarse mesh must be finite, and below {LONGEST_LENGTH:g}")
        if not ((self.joins >= 0) & (self.joins < (count, faces, count, faces, 2 ** (self.dimension - 1)))).all():
            raise UsageError("each join must be (tree, face, other tree, other face, orientation), counted from 0")

    def _check_shapes(self, names: Array) -> None:
        corners = self.vertices[self.tree_vertices]
        # [tree, corner, axis]: the edge along that axis at that corner, pointing up the axis.
        numbers, bits = np.arange(corners.shape[1])[:, None], 1 << np.arange(self.dimension)
        edges = corners[:, numbers | bits] - corners[:, numbers & ~bits]
        edges /= np.maximum(np.abs(edges).max(axis=(1, 3), keepdims=True), np.finfo(float).tiny)
        normals = np.cross(edges[:, :, 0], edges[:, :, 1])
        sizes = (normals * (edges[:, :, 2] if self.dimension == 3 else normals.mean(axis=1, keepdims=True))).sum(axis=2)
        is_folded = (sizes.min(axis=1) < -_SLACK) | (sizes.max(axis=1) <= 0)
        repeats = (np.diff(np.sort(self.tree_vertices, axis=1)) == 0).any(axis=1)
        for faulty, fault in ((repeats, "has a vertex twice"), (is_folded, "is inverted, twisted or flat")):
            if faulty.any():
                raise OctmeshError(f"element {names[faulty.argmax()]} {fault}; correct its corners and their order")


def _table(name: str, given: ArrayLike, kinds: str, widths: tuple[int, ...]) -> Array:
    table = np.asarray(given)
    if table.ndim != 2 or table.shape[1] not in widths or table.dtype.kind not in kinds:
        wanted = f"{'numbers' if 'f' in kinds else 'integers'} in rows of {' or '.join(map(str, widths))}"
        raise UsageError(f"{name} must be {wanted}, not {table.dtype} of shape {table.shape}")
    return table


@kernel
def _interpolate(vertices: Floats, tree_vertices: Ints, trees: Int32s, reference: Floats, out: Floats) -> None:
    """One axis after another, which is exact at the corners and along any axis where the vertices agree."""
    values = np.empty(8)
    for point in range(len(trees)):
        for axis in range(3):
            count = tree_vertices.shape[1]
            for corner in range(count):
                values[corner] = vertices[tree_vertices[trees[point], corner], axis]
            for along in reference[point]:
                count //= 2
                for pair in range(count):
                    low, high = values[2 * pair], values[2 * pair + 1]
                    values[pair] = high if along == 1 else low + along * (high - low)
            out[point, axis] = values[0]

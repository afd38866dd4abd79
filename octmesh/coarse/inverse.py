"""From points in space to their trees and reference coordinates. A point that several trees share goes to the last."""

import itertools

import numpy as np

from octmesh.base.arrays import Bools, Floats, Int32s
from octmesh.base.caching import cached_property
from octmesh.coarse.face_geometry import face_geometry, face_middles
from octmesh.coarse.mesh import CoarseMesh
from octmesh.geometry.boxes import BoxTree
from octmesh.keys.cells import Cells
from octmesh.parallel.threads import map_threads, spans
from octmesh.shapes.reference import clamped, types_of

_NEWTON_STEPS, _NUDGE = 25, 2.0**-12
# A point this close to a tree, as a share of the tree's size, lies in it.
_SLACK = 1e-11
# Two faces of a periodic join match to this share of the domain.
_JOIN_SLACK = 1e-7


class Locator:
    def __init__(self, coarse: CoarseMesh, samples: Floats, bulge: float) -> None:
        """No tree reaches further from the box round its `samples` than `bulge` times its size."""
        low, high = samples.min(axis=1), samples.max(axis=1)
        self._coarse, self._sizes = coarse, (high - low).max(axis=1)
        self._slack = _SLACK * self._sizes + 16 * np.spacing(np.abs(samples).max(axis=(1, 2)))
        margin = (self._slack + bulge * self._sizes)[:, None]
        self._boxes = BoxTree(np.stack([low - margin, high + margin], axis=1))

    def __call__(self, points: Floats) -> tuple[Bools, Int32s, Floats]:
        if self._coarse.is_flat:
            points = np.column_stack([points[:, :2], np.full(len(points), self._coarse.bounds[0, 2])])
        located = map_threads(lambda span: self._locate(points[span]), spans(len(points), 2**14) or [slice(0)])
        inside, trees, reference = map(np.concatenate, zip(*located, strict=True))
        return inside, trees, reference

    def wrapped(self, points: Floats) -> Floats:
        """Points outside the domain, moved by whole periods to images inside it where they have any."""
        periods = self._periods
        if len(periods) == 0:
            return points
        points = points.copy()
        lost = np.flatnonzero(~self(points)[0] & np.isfinite(points).all(axis=1))
        turns = np.rint((points[lost] - self._coarse.bounds.mean(axis=0)) @ np.linalg.pinv(periods))
        # The domain need not be the cell of the lattice round its centre, so the cells beside that are tried too.
        for shift in itertools.product((0, -1, 1), repeat=len(periods)):
            images = points[lost] - (turns + shift) @ periods
            inside = self(images)[0]
            points[lost[inside]] = images[inside]
            lost, turns = lost[~inside], turns[~inside]
        return points

    @cached_property
    def _periods(self) -> Floats:
        """Independent shifts that take faces to those that they are joined to. A join that turns gives none."""
        coarse = self._coarse
        beyond, views = coarse.across_faces()
        trees, faces = np.nonzero(beyond >= 0)
        roots = Cells.roots(coarse.tree_count)
        sides = (roots[trees], faces), (roots[beyond[trees, faces]], coarse.steps[1].facing[faces, views[trees, faces]])
        slack = _JOIN_SLACK * np.ptp(coarse.bounds, axis=0).max()
        shifts = face_middles(coarse, *sides[1]) - face_middles(coarse, *sides[0])
        joined = np.flatnonzero(np.abs(shifts).max(axis=1) > slack)
        near, far = (face_geometry(coarse, cells[joined], numbers[joined]).normals for cells, numbers in sides)
        shifts = shifts[joined[np.abs(near + far).max(axis=1) < _JOIN_SLACK]]
        periods = np.empty((0, 3))
        while (is_new := np.abs(shifts - shifts @ np.linalg.pinv(periods) @ periods).max(axis=1) > slack).any():
            periods = np.vstack([periods, shifts[is_new.argmax()]])
        return periods

    def _locate(self, points: Floats) -> tuple[Bools, Int32s, Floats]:
        """Newton's method, kept inside each tree whose box holds the point. No point's result depends on another."""
        boxes, sizes, slack, coarse = self._boxes, self._sizes, self._slack, self._coarse
        which, candidates = boxes.touching(points, points)
        trees, targets = candidates.astype(np.int32), points[which]
        shapes, active = coarse.tree_table.shapes[trees], np.arange(len(which))
        reference = types_of(coarse.dimension).corners[coarse.root_types[trees]].mean(axis=1)
        identity = np.eye(coarse.dimension)
        for _ in range(_NEWTON_STEPS):
            tree, here = trees[active], reference[active]
            placed, nudges = coarse.place(tree, here), np.where(here > 0.5, -_NUDGE, _NUDGE)
            slopes = np.stack([coarse.place(tree, here + nudges * axis) - placed for axis in identity], axis=1)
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
        reference = clamped(shapes, reference)
        hits = np.flatnonzero(np.abs(coarse.place(trees, reference) - targets).max(axis=1) <= slack[trees])
        hits = hits[np.lexsort((trees[hits], which[hits]))]
        hits = hits[np.diff(which[hits], append=-1) != 0]
        inside = np.zeros(len(points), np.bool_)
        inside[which[hits]] = True
        return inside, trees[hits], reference[hits]

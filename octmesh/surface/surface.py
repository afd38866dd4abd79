"""A surface: finite float64 triangles, each in one named patch and from one source."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from octmesh.base.arrays import Bools, Floats, Int32s, Ints, offsets_from_counts
from octmesh.base.caching import cached_property
from octmesh.base.choices import one_of
from octmesh.base.errors import UsageError
from octmesh.geometry.triangles import areas_of
from octmesh.surface.placement import Placement
from octmesh.surface.rounding import rounding_of
from octmesh.surface.setting import Setting
from octmesh.surface.topology import Topology, topology_of

# Triangles, and the (name, triangle count) of each run of them.
Solids: TypeAlias = tuple[Floats, list[tuple[str, int]]]
# Triangles are given by the user, or are added: over holes, round terrain, or as periodic images of others.
Role: TypeAlias = Literal["given", "caps", "apron", "images"]


class Source(NamedTuple):
    """A run of a surface's triangles."""

    file: str  # Without its folder.
    size: int
    name: str  # The user's, or else the file's stem.
    role: Role = "given"
    original: int = -1  # Of images: the source that they repeat.
    placement: Placement = Placement()
    as_read: Floats | None = None  # The triangles before they were placed or scaled, if they were.
    is_sheet: bool = False  # The user has said that it encloses nothing.


@dataclass(frozen=True, eq=False)
class Surface:
    triangles: Floats  # [triangle, corner, axis]
    patch_ids: Int32s  # [triangle]: an index into `patch_names`
    patch_names: tuple[str, ...]
    sources: tuple[Source, ...]  # In the order of the triangles.

    def __len__(self) -> int:
        return len(self.triangles)

    def __repr__(self) -> str:
        return f"<Surface of {len(self):,} triangles in {len(self.patch_names)} patches>"

    @staticmethod
    def from_solids(
        triangles: Floats, solids: Sequence[tuple[str, int]], file: str, name: str = "", role: Role = "given"
    ) -> "Surface":
        """From the (name, triangle count) of each solid. Solids of one name form one patch."""
        solids = [(solid, count) for solid, count in solids if count]
        numbers = _numbered(solid for solid, _ in solids)
        ids = np.array([numbers[solid] for solid, _ in solids], np.int32)
        patch_ids = np.repeat(ids, [count for _, count in solids])
        source = Source(file, len(triangles), name or file.partition(".")[0], role)
        return Surface(triangles, patch_ids, tuple(numbers), (source,))

    @staticmethod
    def join(parts: Sequence["Surface"]) -> "Surface":
        """One surface of several. Patches of one name merge."""
        if len(parts) == 1:
            return parts[0]
        numbers = _numbered(name for part in parts for name in part.patch_names)
        ids = [[numbers[name] for name in part.patch_names] for part in parts]
        return Surface(
            np.concatenate([part.triangles for part in parts]),
            np.concatenate([np.array(new, np.int32)[part.patch_ids] for new, part in zip(ids, parts, strict=True)]),
            tuple(numbers),
            tuple(source for part in parts for source in part.sources),
        )

    @cached_property
    def bounds(self) -> Floats:
        """[[lowest x, y, z], [highest x, y, z]]."""
        # One axis at a time: numpy reduces a long column much faster than many short rows.
        axes = [self.triangles[:, :, axis].ravel() for axis in range(3)]
        return np.array([[values.min() for values in axes], [values.max() for values in axes]])

    @cached_property
    def areas(self) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            return areas_of(self.triangles)

    def selection(self, name: str | None) -> Bools:
        """The triangles of a patch, or of a source by its name, its file's or that file's stem, or all."""
        if name is None:
            return np.broadcast_to(True, len(self))
        if name in self.patch_names:
            return self.patch_ids == self.patch_names.index(name)
        known = [(source.name, source.file, source.file.partition(".")[0]) for source in self.sources]
        one_of("patch or file", name, [*self.patch_names, *(alias for aliases in known for alias in aliases)])
        return np.repeat([name in aliases for aliases in known], [source.size for source in self.sources])

    @property
    def source_offsets(self) -> Ints:
        """Source s has the triangles from offsets[s] up to offsets[s + 1]."""
        return offsets_from_counts([source.size for source in self.sources])

    @property
    def patches(self) -> dict[str, int]:
        """The number of triangles in each patch."""
        counts = np.bincount(self.patch_ids, minlength=len(self.patch_names))
        return dict(zip(self.patch_names, counts.tolist(), strict=True))

    @property
    def cap_names(self) -> tuple[str, ...]:
        """The patches that were added to close holes."""
        is_cap = np.repeat([source.role == "caps" for source in self.sources], np.diff(self.source_offsets))
        return tuple(self.patch_names[number] for number in np.unique(self.patch_ids[is_cap]))

    @property
    def is_whole_file(self) -> Bools:
        """For each patch, whether it is the only one of some file."""
        is_whole = np.zeros(len(self.patch_names), np.bool_)
        for source, patches in zip(self.sources, np.split(self.patch_ids, self.source_offsets[1:-1]), strict=True):
            if source.role == "given" and len(patches) and patches.min() == patches.max():
                is_whole[patches[0]] = True
        return is_whole

    def subset(self, is_chosen: Bools) -> "Surface":
        """With all patches and sources, though some may have no triangles left."""
        chosen = np.flatnonzero(is_chosen)
        sizes = np.diff(np.searchsorted(chosen, self.source_offsets)).tolist()
        sources = [
            source if size == source.size else source._replace(size=size, as_read=None)
            for source, size in zip(self.sources, sizes, strict=True)
        ]
        return Surface(self.triangles.take(chosen, axis=0), self.patch_ids[chosen], self.patch_names, tuple(sources))

    def setting(self, unit: Floats | float) -> Setting:
        """What the surface itself says of its solid, in a frame with that unit of length along each axis."""
        # Whole numbers add up to the same in any order.
        largest = np.ptp(self.bounds, axis=0).max() or 1.0
        areas = areas_of(self.triangles / largest) if len(self.patch_names) > 1 else np.zeros(len(self))
        sizes = np.bincount(self.patch_ids, np.rint(areas * 2.0**44), len(self.patch_names))
        return Setting(
            precedence=np.argsort(np.argsort(sizes.astype(np.float32), kind="stable")),
            is_sheet=np.repeat([source.is_sheet for source in self.sources], np.diff(self.source_offsets)),
            rounding=self._rounding() / unit,
        )

    def _rounding(self) -> Floats:
        """By triangle and axis, how far the numbers in its file may be from those of the model."""
        runs: list[Floats] = []
        for source, triangles in zip(self.sources, np.split(self.triangles, self.source_offsets[1:-1]), strict=True):
            if source.role != "given" or not source.size:
                original = runs[source.original] if source.role == "images" else np.empty((0, 3))
                runs.append(np.broadcast_to(original.max(axis=0, initial=0), (source.size, 3)))
            elif source.as_read is None:
                runs.append(rounding_of(triangles))
            else:
                scale = np.ptp(triangles) / (np.ptp(source.placement.applied(source.as_read)) or 1)
                stretches = scale * np.abs(source.placement.as_matrix()[:3, :3])
                runs.append(np.einsum("ta,ba->tb", rounding_of(source.as_read), stretches))
        return np.concatenate(runs)

    def topology(self) -> Topology:
        return topology_of(self.triangles, self.patch_ids.astype(np.int64))

    def named(self, name: str) -> "Surface":
        """One source under the user's name. That is its patch too or, if it has several, the start of theirs."""
        patch_names = tuple(f"{name}_{patch}" for patch in self.patch_names) if self.patch_names[1:] else (name,)
        return dataclasses.replace(self, patch_names=patch_names, sources=(self.sources[0]._replace(name=name),))

    def with_fronts_apart(self, suffix: str) -> "Surface":
        """Double one source. The side that a patch's normals point to is another, whose name has that suffix."""
        names = tuple(name + suffix for name in self.patch_names)
        backs = dataclasses.replace(self, triangles=self.triangles[:, ::-1])
        both = Surface.join([backs, dataclasses.replace(self, patch_names=names)])
        return dataclasses.replace(both, sources=(self.sources[0]._replace(size=len(both)),))

    def placed(self, placement: Placement) -> "Surface":
        """One source, which is not placed yet."""
        if not any(placement):
            return self
        source = self.sources[0]._replace(placement=placement, as_read=self.triangles)
        return self._with_triangles(placement.applied(self.triangles), (source,), source.file)

    def scaled(self, factor: float) -> "Surface":
        """About the origin, after each source's own placement."""
        if factor == 1:
            return self
        runs = np.split(self.triangles, self.source_offsets[1:-1])
        sources = [
            source._replace(as_read=run) if source.as_read is None else source
            for source, run in zip(self.sources, runs, strict=True)
        ]
        return self._with_triangles(Placement((factor,) * 3).applied(self.triangles), tuple(sources), "the surface")

    def _with_triangles(self, triangles: Floats, sources: tuple[Source, ...], title: str) -> "Surface":
        if not np.isfinite(triangles).all():
            raise UsageError(f"{title} is placed beyond float64's range; lower its scale")
        return Surface(triangles, self.patch_ids, self.patch_names, sources)

    def centroids(self, which: slice = slice(None)) -> Floats:
        """((a + b) + c) / 3, in that order, which the mesh's exactness depends on."""
        with np.errstate(over="ignore"):
            return (self.triangles[which, 0] + self.triangles[which, 1] + self.triangles[which, 2]) / 3


def _numbered(names: Iterable[str]) -> dict[str, int]:
    """By name, so that no patch's number depends on the order of the files."""
    return {name: number for number, name in enumerate(sorted(set(names)))}

"""The names, types, groups and face zones that the user gives to patches. Patches that get one name become one."""

import dataclasses
import glob
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np

from octmesh.base import progress
from octmesh.base.arrays import Ints, offsets_from_counts
from octmesh.base.choices import PATCH_TYPES, is_opening, one_of
from octmesh.base.errors import UsageError
from octmesh.base.wording import some_text
from octmesh.geometry.vectors import unit
from octmesh.polymesh.faces import FaceList
from octmesh.polymesh.mesh import Patch, PatchType, PolyMesh
from octmesh.polymesh.patterns import PatchFinder
from octmesh.spec.records import Patches

_DROPPED = -1
_SIDE = re.compile("[xyz]_(min|max)")
# As an angle, and as a share of a patch's size.
_FLATNESS = 1e-6


class Naming(NamedTuple):
    patches: list[Patch]
    # For each old patch, the new one.
    new_of_old: Ints

    @staticmethod
    def of(patches: Sequence[Patch], finder: PatchFinder, asked: Patches) -> "Naming":
        """Apply what the user has asked for. Types and groups may go by the new names too."""
        renamings = finder.by_precedence(asked.names)
        new_names = {index: name for pattern, name in renamings for index in finder.matches(pattern)}
        finder.also_known_as(new_names.get(index, patch.name) for index, patch in enumerate(patches))
        given_types = _given_types(patches, finder, asked.types)
        groups_of_patch: dict[int, list[str]] = {}
        for pattern, group in asked.groups:
            for index in finder.matches(pattern):
                groups_of_patch.setdefault(index, []).append(group)
        zones = {
            index: zone for pattern, zone in finder.by_precedence(asked.zones) for index in finder.matches(pattern)
        }

        # Patches that only happen to have one name stay apart.
        chosen_names = set(new_names.values())
        members_by_key: dict[str | int, list[int]] = {}
        for index, patch in enumerate(patches):
            name = new_names.get(index, patch.name)
            members_by_key.setdefault(name if name in chosen_names else index, []).append(index)
        new_of_old = np.empty(len(patches), np.int64)
        merged: list[Patch] = []
        for key, members in members_by_key.items():
            new_of_old[members] = len(merged)
            name = key if isinstance(key, str) else patches[key].name
            chosen_types = {given_types[index] for index in members if index in given_types}
            word = _merged_type(name, [patches[index] for index in members], chosen_types)
            in_groups = dict.fromkeys(group for index in members for group in groups_of_patch.get(index, ()))
            merged.append(patches[members[0]]._replace(name=name, type=word, groups=tuple(in_groups)))
            if zone := _merged_zone(name, {zones.get(index, "") for index in members}):
                merged[-1] = merged[-1]._replace(zone=zone.removeprefix("-"), is_flipped=zone.startswith("-"))
            if chosen_types:
                merged[-1] = merged[-1]._replace(partner=-1)
        return Naming(_with_new_partners(merged, new_of_old), new_of_old)

    def applied_to(self, mesh: PolyMesh) -> PolyMesh:
        """Rename and merge the mesh's patches, and leave out those without faces. This is collective."""
        patch_of_face = self.new_of_old[mesh.patch_of_face]
        counts = np.bincount(patch_of_face, minlength=len(self.patches))
        is_used = mesh.comm.total(counts) > 0
        numbers = np.where(is_used, np.cumsum(is_used) - 1, _DROPPED)
        faces = mesh.boundary_faces
        if len(self.patches) < len(mesh.patches):
            faces = faces.take(np.lexsort((faces.owners, patch_of_face)))
        patches = _with_new_partners([self.patches[index] for index in np.flatnonzero(is_used)], numbers)
        offsets = offsets_from_counts(counts[is_used])
        return dataclasses.replace(mesh, boundary_faces=faces, patches=patches, patch_offsets=offsets)


def require_thin_where_empty(mesh: PolyMesh) -> None:
    """Refuse `empty` patches unless each cell reaches from one to the other. This is collective."""
    is_empty = np.array([patch.type == "empty" for patch in mesh.patches], np.bool_)
    if not is_empty.any():
        return
    faces = mesh.boundary_faces.take(np.flatnonzero(is_empty[mesh.patch_of_face]))
    vectors = faces.area_vectors(mesh.points)
    areas = np.bincount(faces.owners, np.linalg.norm(vectors, axis=1), len(mesh))
    sums = [np.bincount(faces.owners, column, len(mesh)) for column in vectors.T]
    if mesh.comm.total(np.count_nonzero(np.linalg.norm(sums, axis=0) >= 1e-3 * areas)):
        names = some_text([patch.name for patch in mesh.patches if patch.type == "empty"])
        raise UsageError(
            f"the type empty is for both sides of a mesh that is one cell thick, and {names} are not such sides; "
            "build a 2D case with <<plane>>, or use the type symmetry"
        )


def require_flat_symmetry_planes(mesh: PolyMesh) -> None:
    """Refuse a bent `symmetryPlane`, which a solver would mirror in one plane. This is collective."""
    bent = [
        patch.name
        for patch, start, stop in zip(mesh.patches, mesh.patch_offsets, mesh.patch_offsets[1:], strict=False)
        if patch.type == "symmetryPlane" and not _is_planar(mesh, mesh.boundary_faces.between(start, stop))
    ]
    if bent:
        raise _bent_plane_error(bent)


def _bent_plane_error(names: Sequence[str]) -> UsageError:
    return UsageError(
        f"the type symmetryPlane is for a patch in one plane, unlike {some_text(names)}; use the type symmetry"
    )


def _is_planar(mesh: PolyMesh, faces: FaceList) -> bool:
    """Tell whether the faces of all ranks, of which there are some, lie in one plane. This is collective."""
    normals = unit(faces.area_vectors(mesh.points))
    points = mesh.points[faces.vertices]
    firsts = mesh.comm.allgather((normals[0], points[0]) if len(normals) else None)
    normal, origin = next(filter(None, firsts))
    offsets = points - origin
    size = max(mesh.comm.allgather(np.abs(offsets).max(initial=0)))
    is_bent = (np.abs(normals - normal) > _FLATNESS).any() or (np.abs(offsets @ normal) > _FLATNESS * size).any()
    return not any(mesh.comm.allgather(is_bent))


def _given_types(patches: Sequence[Patch], finder: PatchFinder, pairs: Sequence[tuple[str, str]]) -> dict[int, str]:
    """A pattern that also matches other patches passes over periodic ones and the ends of a 2D mesh."""
    given: dict[int, str] = {}
    named = {index for pattern, _ in pairs for index in finder.named(pattern)}
    for pattern, word in finder.by_precedence(pairs):
        matched = finder.named(pattern) or finder.matches(pattern)
        if finder.is_ambiguous(pattern) and not named.issuperset(finder.matches(pattern)):
            progress.warn(
                f"{pattern} names both a patch and a file with others, and only the patch gets the type {word}; for "
                f"the whole file, write {glob.escape(pattern[:-1])}[{pattern[-1]}]"
            )
        one_of("patch type", word, PATCH_TYPES)
        free = [index for index in matched if patches[index].type not in ("periodic", "empty", "sliding")]
        for periodic in (patches[index] for index in matched if not free and patches[index].type == "periodic"):
            raise UsageError(f"{periodic.name} is periodic, and so cyclic; leave it out of <<patch_types>>")
        given |= dict.fromkeys(free or matched, word)
    for index in list(given):  # One side cannot slide alone.
        if patches[index].type == "sliding":
            given.setdefault(patches[index].partner, given[index])
    return given


def _merged_type(name: str, members: Sequence[Patch], chosen: set[str]) -> PatchType:
    present = {patch.type for patch in members}
    for paired in (patch for patch in members if patch.partner >= 0 and len(members) > 1):
        raise UsageError(f"{paired.name} is {paired.type}, so it cannot share the name {name}; give it one of its own")
    if len(chosen) > 1:
        raise UsageError(f"the patches named {name} have the types {' and '.join(sorted(chosen))}; give them one")
    if not chosen and len(present) > 1 and "empty" in present:
        raise UsageError(f"some of the patches named {name} are empty and some are not; give them different names")
    if chosen == {"symmetryPlane"} and sum(bool(_SIDE.fullmatch(patch.name)) for patch in members) > 1:
        raise _bent_plane_error([name])
    if chosen:
        return cast(PatchType, chosen.pop())
    if "wall" in present and is_opening(name) and all(patch.name != name for patch in members):
        return "patch"
    return "wall" if "wall" in present else members[0].type


def _merged_zone(name: str, chosen: set[str]) -> str:
    if len(chosen) > 1:
        raise UsageError(f"the patches named {name} differ in their <<patch_zones>>; give them one, or different names")
    return chosen.pop()


def _with_new_partners(patches: Iterable[Patch], new_of_old: Ints) -> list[Patch]:
    return [
        patch._replace(partner=int(new_of_old[patch.partner])) if patch.partner >= 0 else patch for patch in patches
    ]

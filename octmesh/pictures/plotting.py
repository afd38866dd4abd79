"""A picture of a slice through a mesh. Every rank slices its own cells, and the first draws them all."""

import math
import os
import re
from collections import ChainMap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from octmesh.base import progress
from octmesh.base.arrays import Array
from octmesh.base.choices import finite_number, one_of, several
from octmesh.base.errors import UsageError
from octmesh.base.reporting import Report
from octmesh.forest.fields.rules import checked_fields
from octmesh.io.native.mesh_reader import read_header
from octmesh.loading import load
from octmesh.mesh import Mesh
from octmesh.parallel.communicator import joined
from octmesh.parallel.world import communicator
from octmesh.pictures.canvas import picture_path, plain, save, styled
from octmesh.pictures.colours import colouring
from octmesh.pictures.cutting import outline
from octmesh.pictures.drawing import slice_figure
from octmesh.pictures.polyhedra import beside_faces, polymesh_slice
from octmesh.pictures.slicing import Slice, slice_of
from octmesh.pictures.view import AXES, View, Wishes, chosen_view
from octmesh.polyhedral import cell_fields
from octmesh.surface.bodies import bodies_of

_QUALITY = "non_orthogonality", "skewness", "aspect_ratio", "weight", "volume_ratio"


class Picture(NamedTuple):
    figure: Figure | None
    report: Report


def plot(
    mesh: Mesh | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    field: str = "level",
    limits: Sequence[float] | None = None,
    axis: str | None = None,
    position: float | None = None,
    zoom: float | str | None = None,
    centre: Sequence[float] | None = None,
    box: Sequence[float] | None = None,
    size: int = 1000,
    comm: object = None,
) -> Figure | None:
    """Collective. Draw a slice through a mesh or a saved one, and write it to `output`, a PNG or SVG file, if given.

    The options are the flags of `octmesh plot`. The first rank gets the figure, and the others None.
    """
    return picture(mesh, output, field, limits, Wishes(axis, position, zoom, centre, box, size), comm).figure


def plot_report(mesh: str, output: str, field: str, limits: Sequence[float] | None, **wishes: Any) -> Report:
    return picture(mesh, output, field, limits, Wishes(**wishes), None).report


def picture(
    mesh: Mesh | str | os.PathLike[str], output: object, field: str, limits: Any, wishes: Wishes, comm: object
) -> Picture:
    ranks = mesh.forest.comm if isinstance(mesh, Mesh) else communicator(comm)
    with ranks.together():
        limits = None if limits is None else _checked_limits(limits)
        inputs: list[Path] = []
        if isinstance(mesh, Mesh):
            _require_field(field, list(mesh.stored_fields), ranks.size)
        else:
            header, _ = read_header(mesh)
            _require_field(field, header.fields + header.fitted_fields, ranks.size)
            inputs = [header.path, Path(mesh)]
        stem = inputs[0].stem if inputs else "mesh"
        stem += "" if field == "level" else "-" + re.sub(r"\W", "_", field)
        files = [] if output is None or ranks.rank else [picture_path(output, stem, inputs)]
        if not isinstance(mesh, Mesh):
            with progress.stage("read"):
                mesh = load(mesh, comm=ranks)

        with progress.stage("slice"):
            view = chosen_view(mesh, wishes)
            local_slice, values = _sliced(mesh, field, view)
            values, legend = _as_numbers(values, field)
            names = _names_of_numbers(mesh, field)
            parcel = (local_slice.points, local_slice.is_edge, local_slice.pixels, values)
            points, is_edge, pixels, values = joined(ranks.exchange({0: parcel}), parcel)
            cells = int(ranks.total(len(np.unique(local_slice.leaves))))
        figure = None
        if ranks.rank == 0:
            if not cells:
                progress.warn("the view shows no cells; choose another <<position>> or <<axis>>, or zoom out")
            with progress.stage("draw"), styled():
                surfaces = filter(None, (mesh.surface, *mesh.zones))
                segments = np.concatenate(
                    [np.empty((0, 2, 2)), *(outline(one.triangles, view.plane) for one in surfaces)]
                )
                titles = [_title(mesh, view, inputs), legend]
                colours = colouring(field, values, pixels, names, limits)
                figure = slice_figure(view, points, is_edge, pixels, colours, segments, titles)
                for path in files:
                    save(figure, path)
        corners = np.full((2, 3), view.plane.position)
        corners[:, view.plane.shown] = view.low, view.high
        report = {"field": field, "axis": AXES[view.plane.axis], "position": view.plane.position}
        report |= {"box": corners.ravel().tolist(), "cells": mesh.cell_count, "cells_shown": cells}
        return Picture(figure, report | {"files": files})


def _checked_limits(limits: object) -> tuple[float, float]:
    low, high = (finite_number("<<limits>>", value) for value in several("<<limits>>", limits, 2))
    if not low < high:
        raise UsageError("<<limits>> takes the lowest value of the colour bar, and then a higher one")
    return low, high


def _require_field(field: str, names: list[str], ranks: int) -> None:
    known = list(dict.fromkeys(["level", "zone", *names, *["part"] * (ranks > 1), *_QUALITY]))
    if field not in known and field in ("part", "kind", "patch", "distance", "volume_fraction"):
        flag = "<<parts P>>" if field == "part" else f"<<fields {field}>>"
        raise UsageError(f"the mesh has no field {field!r}; build it with {flag}, or choose from {', '.join(known)}")
    one_of("field", field, known)


def _sliced(mesh: Mesh, field: str, view: View) -> tuple[Slice, Array]:
    """Cut this rank's cells, and give the field's row for each polygon. This is collective."""
    of_leaves = {"level": mesh.levels, "part": np.broadcast_to(mesh.rank, len(mesh))}
    of_leaves |= {"zone": mesh.zone_field()[0]} if field == "zone" else {}
    of_leaves = {name: values for name, values in of_leaves.items() if name not in mesh.stored_fields}
    of_leaves |= checked_fields({field: mesh.fields[field]} if field in mesh.fields else {}, mesh.forest)
    if field in _QUALITY and field not in mesh.stored_fields:
        of_leaves[field] = mesh.polymesh.quality[field]
    if mesh.fitted:
        cut = polymesh_slice(mesh.fitted, view._replace(plane=beside_faces(view.plane, mesh.forest)))
        by_cell = (
            of_leaves
            if field in _QUALITY and field not in mesh.stored_fields
            else cell_fields(mesh, mesh.fitted, of_leaves)
        )
        return cut, by_cell[field][cut.leaves]
    # Leaves need no corners, which a deep octree may not have.
    cut = slice_of(mesh.forest, view)
    return cut, of_leaves[field][cut.leaves]


def _names_of_numbers(mesh: Mesh, field: str) -> dict[int, str]:
    """Say what the numbers of a field stand for, if anything. This is collective."""
    if field == "patch":
        return dict(enumerate(mesh.surface.patch_names if mesh.surface else ())) | {-1: "none"}
    if field == "zone" and field not in mesh.stored_fields:
        return dict(enumerate(["none", *mesh.zone_field()[1]]))
    if field == "region" and mesh.fitted and mesh.fitted.roles and field in mesh.fitted.fields:
        cells = mesh.fitted
        regions = [name for name, role in cells.roles.items() if role != "sliding"]
        own = {int(number): name for name in regions for number in cells.fields[field][cells.cell_zones[name][:1]]}
        return dict(ChainMap(*cells.comm.allgather(own)))
    if field == "region" and field in mesh.built and mesh.surface:
        return dict(enumerate(["fluid", *(body.name for body in bodies_of(mesh.surface))]))
    return {}


def _as_numbers(values: Array, field: str) -> tuple[Array, str]:
    """Return a real number for each row, and what to call it."""
    rows = values.reshape(len(values), math.prod(values.shape[1:]))
    if rows.shape[1] != 1 or rows.dtype.kind == "c":
        return np.hypot.reduce(np.abs(rows * 1.0).astype(np.float64), axis=1, initial=0), f"|{field}|"
    return rows[:, 0].astype(np.uint8) if rows.dtype.kind == "b" else rows[:, 0], field


def _title(mesh: Mesh, view: View, inputs: list[Path]) -> str:
    parts = [*(plain(path.name) for path in inputs[:1]), f"{mesh.cell_count:,} cell{'s' * (mesh.cell_count != 1)}"]
    if mesh.dimension == 3:
        # As many digits as tell one pixel from the next.
        position = round(view.plane.position, -math.floor(math.log10(view.pixel))) + 0.0
        parts.append(f"{AXES[view.plane.axis]} = {position:.15g}")
    return "  ·  ".join(parts)

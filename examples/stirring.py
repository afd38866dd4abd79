"""Dye stirred by a turning blade: finite volumes with moving cut cells, on a quadtree that follows the dye.

    python stirring.py [finest level]
    mpiexec -n 3 python stirring.py

Both print the same table and save the same bits. The flow is given. It turns with the blade, and comes to rest towards
the sides, so the exact answer is known.

The fluxes of a given flow do not quite bring each cut cell the volume that the blade opens in it. So the water's volume
is carried just as the dye's mass is, and what a cell has too much flows on, as a pressure would make it. A uniform dye
then stays uniform, which is the geometric conservation law.
"""

import math
import sys

import numpy as np

import octmesh

INNER, OUTER = 0.45**2, 0.95**2  # The squared radii between which the flow slows down.
COURANT = 0.75
AMOUNTS = {"mass": "sum", "volume": "sum"}
RELIEF = 0.2  # The share of two cells' difference in excess volume that passes between them in a step.


def blade(sides=64):
    """A flat elliptic tube along z. A section needs no ends."""
    angles = 2 * np.pi * np.arange(sides) / sides
    bottom = np.column_stack([0.4 * np.cos(angles), 0.08 * np.sin(angles), np.full(sides, -2.0)])
    top = bottom * (1, 1, -1)
    next_bottom = np.roll(bottom, -1, axis=0)
    next_top = np.roll(top, -1, axis=0)
    return np.concatenate([np.stack([bottom, next_bottom, next_top], 1), np.stack([bottom, next_top, top], 1)])


def flow(points):
    """The angular velocity and the stream function."""
    squares = (points**2).sum(axis=1)
    phase = np.pi * np.clip((squares - INNER) / (OUTER - INNER), 0, 1)
    stream = np.minimum(squares, INNER) / 2 + (OUTER - INNER) * (phase + np.sin(phase)) / (4 * np.pi)
    return (1 + np.cos(phase)) / 2, stream


def turned_left(vectors):
    return vectors[:, ::-1] * (-1, 1)


def exact(start, points, time):
    """The concentration that the flow makes of start(x, y)."""
    angles = -time * flow(points)[0][:, None]
    return start(*(np.cos(angles) * points + np.sin(angles) * turned_left(points)).T)


def fluid_volumes(mesh):
    return mesh.volumes() * mesh.fields["volume_fraction"]


def open_shares(mesh, faces):
    """Of each face entry. Both sides take the same number, so what leaves one cell enters the other."""
    cut = mesh.tables["cut_cells"]
    by_face = np.repeat(mesh.fields["volume_fraction"][:, None], 4, axis=1)
    by_face[cut["cell"]] = cut["face_fractions"]
    theirs = faces.neighbour_values(by_face)[np.arange(len(faces.cells)), faces.neighbour_faces]
    return np.minimum(by_face[faces.cells, faces.faces], theirs) * (faces.neighbours >= 0)


def concentrations(mesh, faces, is_open):
    """Small cut cells share their mass with their neighbours, so they do not limit the time step.

    This is Berger and Giuliani's state redistribution, at first order.
    """

    def around(values):
        return faces.cell_sums(is_open * faces.neighbour_values(values))

    is_small = mesh.fields["volume_fraction"] < 0.5
    overlaps = 1 + around(is_small * 1)
    masses = mesh.fields["mass"] / overlaps
    volumes = mesh.fields["volume"] / overlaps
    means = (masses + is_small * around(masses)) / np.maximum(volumes + is_small * around(volumes), 1e-300)
    return (means + around(is_small * means)) / overlaps


def advect(mesh, time_step):
    """One upwind step of second order, with least-squares slopes where cells are whole."""
    faces = mesh.faces()
    shares = open_shares(mesh, faces)
    dye = concentrations(mesh, faces, shares > 0)
    centres = mesh.centroids()[:, :2]
    steps = faces.neighbour_values(centres) - centres[faces.cells]
    rises = faces.neighbour_values(dye) - dye[faces.cells]
    moments = faces.cell_sums(steps[:, :, None] * steps[:, None])
    slopes = np.linalg.solve(moments, faces.cell_sums(steps * rises[:, None])[:, :, None])[:, :, 0]
    slopes[mesh.fields["kind"] != 0] = 0

    # What passes a face in the middle of the step was half a step upstream at its start.
    middles = faces.centroids()[:, :2]
    upstream = middles - time_step / 2 * flow(middles)[0][:, None] * turned_left(middles)
    passing = dye[faces.cells] + (slopes[faces.cells] * (upstream - centres[faces.cells])).sum(axis=1)
    offsets = upstream - faces.neighbour_values(centres)
    arriving = faces.neighbour_values(dye) + (faces.neighbour_values(slopes) * offsets).sum(axis=1)

    halves = turned_left(faces.normals()[:, :2]) * faces.areas()[:, None] / 2
    outflows = shares * (flow(middles - halves)[1] - flow(middles + halves)[1])
    volumes = mesh.fields["volume"]
    excess = volumes - fluid_volumes(mesh)
    leaving = time_step * outflows + RELIEF * shares * (excess[faces.cells] - faces.neighbour_values(excess))
    mesh.fields["mass"] = dye * volumes - faces.cell_sums(leaving * np.where(leaving > 0, passing, arriving))
    mesh.fields["volume"] = volumes - faces.cell_sums(leaving)


def adapted(mesh, finest):
    """The finest cells lie in the dye and round the blade, so no cut cell is ever split or merged."""
    density, filling = (mesh.fields[name] / mesh.volumes() for name in ("mass", "volume"))
    wanted = finest - (density < 0.03) - (density < 0.003)
    wanted[mesh.fields["distance"] < 12 / 2**finest] = finest
    mesh.fields = {"density": density, "filling": filling, "wanted": wanted}
    mesh = mesh.refined(mesh.levels < wanted, field_rules={"density": "linear", "filling": "linear"})
    mesh = mesh.coarsened(mesh.levels > mesh.fields["wanted"]).balanced().partitioned()
    mesh.fields = {"mass": mesh.fields["density"] * mesh.volumes(), "volume": mesh.fields["filling"] * mesh.volumes()}
    return mesh


def stir(start, finest, duration):
    def total(values):
        return math.fsum(np.concatenate(mesh.allgather(values)))

    mesh = octmesh.build(
        blade(),
        plane="z=0",
        domain=(-1, -1, -1, 1, 1, 1),
        level=finest,
        min_level=finest,
        fields="volume_fraction,cut_cells,distance",
    )
    mesh.fields["mass"] = exact(start, mesh.centroids()[:, :2], 0) * fluid_volumes(mesh)
    mesh.fields["volume"] = fluid_volumes(mesh)
    first_mass = total(mesh.fields["mass"])
    step_count = math.ceil(duration * 2**finest / (2 * COURANT))
    for step in range(1, step_count + 1):
        advect(mesh, duration / step_count)
        placement = {"rotate": (0, 0, math.degrees(duration * step / step_count))}
        mesh = octmesh.move(adapted(mesh, finest), {"surface": placement}, cells="same", field_rules=AMOUNTS)

    faces = mesh.faces()
    dye = concentrations(mesh, faces, open_shares(mesh, faces) > 0)
    mesh.fields["dye"] = np.where(fluid_volumes(mesh) > 0, dye, np.nan)
    error = total(np.abs(dye - exact(start, mesh.centroids()[:, :2], duration)) * fluid_volumes(mesh)) / first_mass
    drift = total(mesh.fields["mass"]) / first_mass - 1
    if mesh.rank == 0:
        print(f"{start.__name__:6} level {finest}, {mesh.global_count:5} cells: error {error:.4e}, drift {drift:+.1e}")
    return mesh


def drop(x, y):
    """It stays clear of the blade, so the flow round it is smooth."""
    return np.exp(-((x / 0.1) ** 2) - ((y - 0.68) / 0.1) ** 2)


def streak(x, y):
    """The blade cuts through it."""
    return np.exp(-(((x - 0.2) / 0.1) ** 2) - (y / 0.75) ** 8)


def plain(x, y):
    """It is the same everywhere, and has to stay so."""
    return np.ones_like(x)


finest = int(sys.argv[1]) if sys.argv[1:] else 7
for level in range(finest - 2, finest + 1):
    stir(drop, level, 0.375)
stir(plain, finest - 1, 0.375)
stir(streak, finest, 1.5).save("stirring.h5")

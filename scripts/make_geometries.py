"""Write the sample surfaces in `geometries/`: a wind turbine, a terrain, two pipes and a car. Lengths are in metres."""

import sys
from pathlib import Path

import numpy as np
import stl

from octmesh.base.arrays import Floats

FOLDER = Path(__file__).resolve().parents[1] / "geometries"


def sheet(grid: Floats) -> Floats:
    """Two triangles for each quadrilateral of a grid [i, j, axis]. Normals point along di × dj."""
    a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
    return np.stack([np.stack([a, b, c], axis=2), np.stack([a, c, d], axis=2)], axis=2).reshape(-1, 3, 3)


def tube(rings: Floats) -> tuple[Floats, Floats, Floats]:
    """The wall, first cap and last cap of a body through rings [ring, point, axis].

    The rings run anticlockwise as seen from the last one, so that normals point outwards.
    """
    closed = np.concatenate([rings, rings[:, :1]], axis=1)

    def fan(ring: Floats) -> Floats:
        return np.stack([np.broadcast_to(ring[1:].mean(axis=0), ring[1:].shape), ring[:-1], ring[1:]], axis=1)

    return sheet(closed.transpose(1, 0, 2)), fan(closed[0])[:, ::-1], fan(closed[-1])


def circle(points: int) -> tuple[Floats, Floats]:
    angles = 2 * np.pi * np.arange(points) / points
    return np.cos(angles), np.sin(angles)


def revolved(heights: Floats, radii: Floats, points: int) -> Floats:
    """A closed body round the z axis."""
    x, y = circle(points)
    rings = np.stack(np.broadcast_arrays(radii[:, None] * x, radii[:, None] * y, heights[:, None]), axis=2)
    return np.concatenate(tube(rings))


def turned(triangles: Floats, axis: int, degrees: float) -> Floats:
    first, second = (axis + 1) % 3, (axis + 2) % 3
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    result = triangles.copy()
    result[..., first] = cosine * triangles[..., first] - sine * triangles[..., second]
    result[..., second] = sine * triangles[..., first] + cosine * triangles[..., second]
    return result


def blade() -> Floats:
    """A tapered and twisted blade along z, with a teardrop section."""
    span = np.linspace(0, 1, 41)[:, None]
    chord = np.interp(span, (0, 0.2, 0.95, 1), (2.2, 4.4, 1.3, 0.4))
    thickness = np.interp(span, (0, 0.2, 1), (0.9, 0.35, 0.18))
    twist = np.radians(np.interp(span, (0, 0.4, 1), (65, 82, 89)))
    x, y = circle(16)
    along, across = chord * (x + 0.4) / 2, chord * thickness * y * (1 - 0.5 * x) / 2
    section = (along * np.cos(twist) - across * np.sin(twist), along * np.sin(twist) + across * np.cos(twist))
    return np.concatenate(tube(np.stack(np.broadcast_arrays(*section, 1 + 49 * span), axis=2)))


def turbine() -> dict[str, Floats]:
    """Five closed bodies that overlap where they join. The wind blows along x."""
    rise, along = np.linspace(0, 1, 41), np.linspace(-0.98, 0.98, 17)
    nacelle = turned(revolved(7.5 * along, 2.6 * (1 - along**4) ** 0.5, 16), 1, 90) + np.array((0, 0, 80))
    rotor = [turned(blade(), 0, angle) + np.array((-5, 0, 80)) for angle in (0, 120, 240)]
    return {"turbine": np.concatenate([revolved(79 * rise, 2.4 - 0.9 * rise, 16), nacelle, *rotor])}


def terrain() -> dict[str, Floats]:
    """An open height field over a square of 2 km, with normals up."""
    x, y = np.meshgrid(np.linspace(0, 2000, 49), np.linspace(0, 2000, 49), indexing="ij")
    hills = ((700, 800, 260, 320), (1350, 1250, 340, 210), (1500, 450, 180, 130))
    z = 100 + 18 * np.sin(x / 130) * np.cos(y / 170)
    for centre_x, centre_y, width, height in hills:
        z += height * np.exp(-((x - centre_x) ** 2 + (y - centre_y) ** 2) / (2 * width**2))
    return {"terrain": sheet(np.stack([x, y, z], axis=2))}


def pipe() -> dict[str, Floats]:
    """A quarter bend with a narrowing. Its three patches are closed only together."""
    angle = np.linspace(0, np.pi / 2, 33)[:, None]
    radius = 0.01 * (1 - 0.35 * np.exp(-(((angle - np.pi / 4) / 0.18) ** 2)))
    inward, up = circle(20)
    reach = 0.08 - radius * inward
    rings = np.stack([reach * np.sin(angle), 0.08 - reach * np.cos(angle), radius * up], axis=2)
    return dict(zip(("wall", "inlet", "outlet"), tube(rings), strict=True))


def vessel() -> dict[str, Floats]:
    """A straight pipe of radius 4 mm that follows no axis, with the same three patches."""
    outlet = np.array((0.024, 0.008, 0.006))
    across = np.cross(outlet, (0, 0, 1))
    frame = np.stack([across, np.cross(outlet, across)])
    ring = 0.004 * np.stack(circle(64), axis=1) @ (frame / np.linalg.norm(frame, axis=1, keepdims=True))
    return dict(zip(("wall", "inlet", "outlet"), tube(np.stack([ring, ring + outlet])), strict=True))


def car() -> dict[str, Floats]:
    """A bluff body after Ahmed's, without legs: a rounded nose, and a rear that slants by 25°. The wind is along x."""
    angles = np.linspace(0, np.pi / 2, 7)
    x = np.r_[0.1 * (1 - np.cos(angles)), 0.843, 1.044]
    inset = np.r_[0.1 * (1 - np.sin(angles)), 0, 0]
    side, bottom, top = 0.1945 - inset, 0.05 + inset, 0.338 - inset - np.tan(np.radians(25)) * np.maximum(x - 0.843, 0)
    rings = np.array([(x, -side, bottom), (x, side, bottom), (x, side, top), (x, -side, top)]).transpose(2, 0, 1)
    (nose, front, _), (body, _, _), (tail, _, base) = tube(rings[:-2]), tube(rings[-3:-1]), tube(rings[-2:])
    return {"nose": np.concatenate([front, nose]), "body": body, "tail": np.concatenate([tail, base])}


def write(path: Path, solids: dict[str, Floats]) -> None:
    """Binary for one solid, and text for several, since only text can name them."""
    with path.open("wb") as file:
        for name, triangles in solids.items():
            mesh = stl.Mesh(np.zeros(len(triangles), stl.Mesh.dtype), name=name)
            mesh.vectors[:] = triangles
            mesh.save(name, fh=file, mode=stl.Mode.ASCII if len(solids) > 1 else stl.Mode.BINARY)
        if len(solids) == 1:  # numpy-stl puts the time in the header.
            file.seek(0)
            file.write(f"octmesh sample: {path.stem}".encode().ljust(80))


def main(folder: Path) -> None:
    for make in (turbine, terrain, pipe, vessel, car):
        write(folder / f"{make.__name__}.stl", make())


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else FOLDER)

"""Pressure drives a flow through a vessel: a D3Q19 lattice-Boltzmann solver, with the wall where the links put it.

    python vessel.py

The vessel is a straight pipe that lies askew in the lattice, so the flow must have Poiseuille's profile.
"""

from pathlib import Path

import numpy as np

import octmesh

SURFACE = Path(__file__).resolve().parents[1] / "geometries" / "vessel.stl"
RADIUS, OUTLET = 0.004, np.array([0.024, 0.008, 0.006])  # In metres. The axis runs from the origin to the outlet.

# The solver's units are the cell and the time step.
VISCOSITY, DENSITIES, STEPS = 0.16, {"inlet": 1.005, "outlet": 0.995}, 500
VELOCITIES = octmesh.LATTICE_VELOCITIES[:19]
WEIGHTS = np.array([1 / 3, 1 / 18, 1 / 36])[np.abs(VELOCITIES).sum(axis=1)]
OPPOSITE = (VELOCITIES @ VELOCITIES.T).argmin(axis=1)


def lattice(surface, seed, cell_size):
    """Equal cells, wherever the fluid reaches from the seed. A cut cell stays if its centre is in the fluid."""
    # Only the fluid is refined, so a domain far too large costs nothing, and gives cells of exactly this size.
    corner = surface.bounds[0] - cell_size
    domain = [*corner, *(corner + 2**12 * cell_size)]
    options = {"refine": "fluid", "seed": seed, "keep": "fluid", "fields": "links_d3q19,distance"}
    mesh = octmesh.build(surface, domain=domain, level=12, caps=True, **options)
    return mesh.without(mesh.fields["distance"] <= 0)


def flow(mesh, fractions):
    """The steady density and velocity in each cell."""
    links, centres, sizes = mesh.tables["links_d3q19"], mesh.centroids(), mesh.edge_lengths()
    cell, out, back = links["cell"], links["direction"], OPPOSITE[links["direction"]]
    # The density that each link meets, or 0 at a wall.
    imposed = np.array([DENSITIES.get(name, 0) for name in mesh.surface.patch_names])[links["patch"]]

    # A population streams in from the neighbour behind it or, where a link says that the way is shut, turns round.
    behind = np.stack([mesh.locate(centres - velocity * sizes).cells for velocity in VELOCITIES], axis=1)
    sources = 19 * behind + np.arange(19)
    sources[cell, back] = 19 * cell + out
    assert sources.min() >= 0, "the surface has a hole"

    f = np.tile(WEIGHTS, (len(mesh), 1))
    for _ in range(STEPS):
        density, velocity = f.sum(axis=1), f @ VELOCITIES
        along = velocity @ VELOCITIES.T
        equilibrium = WEIGHTS * ((density - 1.5 * (velocity**2).sum(axis=1))[:, None] + along * (3 + 4.5 * along))
        collided = f + (equilibrium - f) / (3 * VISCOSITY + 0.5)
        f = collided.take(sources)
        # At the wall, Ginzburg's central linear interpolation. At the two ends, anti-bounce-back.
        at_wall = f[cell, back] + (1 - 2 * fractions) / (1 + 2 * fractions) * (f[cell, out] - collided[cell, back])
        f[cell, back] = np.where(imposed, 2 * WEIGHTS[out] * imposed - f[cell, back], at_wall)
    return density, velocity


def error(mesh, density, velocity):
    """Against Poiseuille's flow for the same pressure gradient, in the middle third of the pipe."""
    size, length = mesh.edge_lengths()[0, 0], np.linalg.norm(OUTLET)
    centres, axis = mesh.centroids() / size, OUTLET / length
    middle = np.abs(centres @ axis * size / length - 0.5) < 1 / 6
    gradient = np.polyfit(centres[middle] @ axis, density[middle] / 3, 1)[0]
    radii = np.linalg.norm(np.cross(centres[middle], axis), axis=1)
    exact = np.outer(gradient / (4 * VISCOSITY) * (radii**2 - (RADIUS / size) ** 2), axis)
    return np.linalg.norm(velocity[middle] - exact) / np.linalg.norm(exact)


if __name__ == "__main__":
    mesh = lattice(octmesh.read_surface(SURFACE), seed=OUTLET / 2, cell_size=RADIUS / 6)
    fractions = mesh.tables["links_d3q19"]["fraction"]
    print(f"{len(mesh)} cells, {len(fractions)} links")
    print(f"with the wall halfway along each link, the error is {error(mesh, *flow(mesh, 0.5)):.2%}")
    density, velocity = flow(mesh, fractions)
    print(f"with the links' fractions, the error is {error(mesh, density, velocity):.2%}")
    mesh.fields |= {"density": density, "velocity": velocity}
    mesh.save("vessel.h5")

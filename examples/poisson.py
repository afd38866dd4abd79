"""Solve −Δu = f in the unit cube with trilinear elements, on a forest that adapts to a sharp peak.

    python poisson.py
    mpiexec -n 3 python poisson.py

Both print the same table. In its last rows every cell is halved, and the error falls to a quarter.
"""

import numpy as np

import octmesh

PEAK, SHARPNESS = (0.6, 0.45, 0.3), 30
ADAPTIVE_STEPS, UNIFORM_STEPS = 3, 2


def exact(points):
    return np.exp(-SHARPNESS * ((points - PEAK) ** 2).sum(axis=-1))


def source(points):
    return SHARPNESS * (6 - 4 * SHARPNESS * ((points - PEAK) ** 2).sum(axis=-1)) * exact(points)


def product(x, y, z):
    """A table for the unit cube from one for each axis. Corners are in Z-order, so x runs fastest."""
    return np.kron(z, np.kron(y, x))


GAUSS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1])
WEIGHTS = product(*[np.array([5, 8, 5]) / 18] * 3)
HAT, SLOPE = np.stack([1 - GAUSS, GAUSS], axis=1), np.array([[-1, 1]] * 3)
SHAPES = product(HAT, HAT, HAT)  # [Gauss point, corner]
GRADIENTS = np.stack([product(SLOPE, HAT, HAT), product(HAT, SLOPE, HAT), product(HAT, HAT, SLOPE)])
STIFFNESS = np.einsum("g,agi,agj->ij", WEIGHTS, GRADIENTS, GRADIENTS)


def solve(mesh):
    """The solution at every cell's corners, by conjugate gradients. No matrix is stored."""
    nodes, sizes = mesh.nodes(), mesh.edge_lengths()[:, :1]
    points = nodes.points()
    is_free = ((points > 0) & (points < 1)).all(axis=1)

    def laplacian(u):
        # `interpolate` constrains the hanging corners. `assemble` is its transpose, and adds up over the ranks.
        return nodes.assemble(sizes * nodes.interpolate(u) @ STIFFNESS)

    def dot(a, b):
        return sum(mesh.allgather(a[: nodes.owned_count] @ b[: nodes.owned_count]))

    load = nodes.assemble(sizes**3 * WEIGHTS * source(SHAPES @ mesh.vertices()) @ SHAPES)
    diagonal = nodes.assemble(sizes * STIFFNESS.diagonal())
    u = np.where(is_free, 0, exact(points))
    residual = is_free * (load - laplacian(u))
    direction = residual / diagonal
    first = norm = dot(residual, direction)
    while norm > 1e-20 * first:
        change = is_free * laplacian(direction)
        step = norm / dot(direction, change)
        u, residual = u + step * direction, residual - step * change
        previous, norm = norm, dot(residual, residual / diagonal)
        direction = residual / diagonal + norm / previous * direction
    return nodes.interpolate(u)


def indicator(mesh, u):
    """Each cell's share of the squared error, estimated from the gradient's jumps across its faces."""
    faces, sizes = mesh.faces(), mesh.edge_lengths()[:, 0]
    gradients = u @ (WEIGHTS @ GRADIENTS).T / sizes[:, None]
    gradients = np.concatenate([gradients, faces.ghosts.exchange(gradients)])
    inner = faces.neighbours >= 0
    cells, neighbours, axes = faces.cells[inner], faces.neighbours[inner], faces.faces[inner] // 2
    areas = sizes[cells] ** 2 / np.where(faces.level_steps[inner] > 0, 4, 1)
    jumps = gradients[neighbours, axes] - gradients[cells, axes]
    return sizes**3 * np.bincount(cells, areas * jumps**2, len(mesh))


mesh = octmesh.new(octmesh.coarse.cube(), level=2)
for step in range(ADAPTIVE_STEPS + UNIFORM_STEPS + 1):
    u = solve(mesh)
    squares = (u @ SHAPES.T - exact(SHAPES @ mesh.vertices())) ** 2
    error = sum(mesh.allgather(mesh.volumes() @ squares @ WEIGHTS)) ** 0.5
    if mesh.rank == 0:
        print(f"{mesh.global_count:6} cells, L2 error {error:.6e}")

    if step < ADAPTIVE_STEPS:
        shares = indicator(mesh, u)
        mesh = mesh.refined(shares > max(mesh.allgather(shares.max(initial=0))) / 4)
        mesh = mesh.balanced("corner").partitioned()
    elif step < ADAPTIVE_STEPS + UNIFORM_STEPS:
        mesh = mesh.refined(True)

mesh.fields["u"] = u.mean(axis=1)
mesh.save("poisson.h5")

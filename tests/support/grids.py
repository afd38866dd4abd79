"""Unstructured meshes that tests make, in shuffled order, and plain facts about them."""

import collections
import itertools

import meshio
import numpy as np

FACES = {
    "triangle": ["01", "12", "20"],
    "quad": ["01", "12", "23", "30"],
    "tetra": ["012", "013", "023", "123"],
    "wedge": ["012", "345", "0134", "1245", "0235"],
    "hexahedron": ["0123", "4567", "0145", "1256", "2367", "0347"],
}
# How a box, with its corners in VTK's order, is cut.
CUTS = {
    "triangle": ["012", "023"],
    "quad": ["0123"],
    "tetra": ["0126", "0236", "0376", "0746", "0456", "0516"],
    "wedge": ["012456", "023467"],
    "hexahedron": ["01234567"],
}
KINDS = {"tetra": ["tetra"], "triangle": ["triangle"], "flat": ["quad", "triangle"], "mixed": ["hexahedron", "wedge"]}


def grid(kind, side=5, seed=0, keep=lambda places: np.ones(len(places), bool)):
    """A jittered unit box, with tagged boundary cells, fields, sets and one point that nothing uses."""
    types, generator = KINDS[kind], np.random.default_rng(seed)
    dimension = 2 if "triangle" in types else 3
    lattice = np.indices((side + 1,) * dimension).reshape(dimension, -1).T
    jitter = generator.uniform(-0.15, 0.15, lattice.shape) * (lattice % side > 0)
    points = np.pad(np.r_[(lattice + jitter) / side, [[0.5] * dimension]], ((0, 0), (0, 3 - dimension)))
    places = lattice[(lattice < side).all(axis=1)]
    places = places[keep(places)]
    offsets = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])[
        : 2**dimension, :dimension
    ]
    boxes = (places[:, None] + offsets) @ (side + 1) ** np.arange(dimension)[::-1]
    blocks = [
        (name, np.concatenate([boxes[places[:, 0] % len(types) == n][:, list(map(int, cut))] for cut in CUTS[name]]))
        for n, name in enumerate(types)
    ]
    low = [face for face, cells in faces_of(meshio.Mesh(points, blocks)).items() if not points[list(face), 0].any()]
    if len(low[0]) < 4:
        blocks.insert(0, ("triangle" if dimension == 3 else "line", np.array(low)))
    order = generator.permutation(len(points))
    mesh = meshio.Mesh(
        points[order], [(name, np.argsort(order)[generator.permutation(cells)]) for name, cells in blocks]
    )
    centres = [mesh.points[block.data].mean(axis=1) for block in mesh.cells]
    mesh.point_data = {"u": mesh.points @ (1, 2, 3) + 4, "v": mesh.points * 2, "flag": (mesh.points[:, 0] > 0.5) * 7}
    mesh.cell_data = {"height": [own[:, 1] for own in centres], "tag": [(own[:, 0] * 3).astype(int) for own in centres]}
    mesh.cell_sets = {"left <&> side": [np.flatnonzero(own[:, 0] < 0.3) for own in centres]}
    mesh.point_sets = {"probes": np.array([2, 5])}
    return mesh


def faces_of(mesh):
    """For each face of the cells of the highest dimension, those cells' numbers."""
    found, numbers, top = collections.defaultdict(list), itertools.count(), max(block.dim for block in mesh.cells)
    for block in mesh.cells:
        for cell, number in zip(block.data.tolist(), numbers, strict=False):
            for face in FACES[block.type] if block.dim == top else ():
                found[tuple(sorted(cell[int(corner)] for corner in face))].append(number)
    return found


def piece_counts(pairs, labels):
    """For each label, the pieces of the cells that `pairs` join. Pairs name every cell that counts."""
    beside = collections.defaultdict(set)
    for cells in pairs:
        for cell in cells:
            beside[cell] |= {other for other in cells if labels[other] == labels[cell]}
    counts = collections.Counter()
    while beside:
        counts[int(labels[start := next(iter(beside))])] += 1
        reached = [start]
        while reached:
            reached += beside.pop(reached.pop(), ())
    return dict(counts)


def shapes_of(mesh, digits=20):
    """The cells by type and coordinates, in the order of their nodes, with their data."""
    points = np.column_stack([mesh.points, *(mesh.point_data[name] for name in ("u", "v") if name in mesh.point_data)])
    tags = mesh.cell_data.get("tag", [itertools.repeat(0)] * len(mesh.cells))
    return sorted(
        (block.type, np.round(points[cell], digits).tolist(), int(tag))
        for block, own in zip(mesh.cells, tags, strict=True)
        for cell, tag in zip(block.data, own, strict=False)
    )


def starred(mesh):
    """As a remesher would leave it: a new point in some tetrahedra or triangles, other numbers, and no data."""
    generator, points, blocks = np.random.default_rng(len(mesh.points)), mesh.points, []
    for block in mesh.cells:
        cells = block.data
        if block.dim == max(other.dim for other in mesh.cells) and block.type in ("tetra", "triangle"):
            chosen, width = cells[::3], cells.shape[1]
            middles = len(points) + np.arange(len(chosen))
            points = np.r_[points, points[chosen].mean(axis=1)]
            stars = [np.where(np.arange(width) == corner, middles[:, None], chosen) for corner in range(width)]
            cells = np.concatenate([np.delete(cells, np.s_[::3], axis=0), *stars])
        blocks.append((block.type, generator.permutation(cells)))
    order = generator.permutation(len(points))
    return meshio.Mesh(points[order], [(name, np.argsort(order)[cells]) for name, cells in blocks])


def prism_sign(peer):
    """Of the volume that the installed VTK gives a prism in one of our files."""
    version = peer("vtkmodules.vtkCommonCore").vtkVersion
    return -1 if (version.GetVTKMajorVersion(), version.GetVTKMinorVersion()) < (9, 7) else 1

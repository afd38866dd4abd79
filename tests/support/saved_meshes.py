"""Small meshes that are kept in tests/saved as each format version wrote them.

After a change to the format, `PYTHONPATH=tests:scripts python -m support.saved_meshes` writes those of the present
version anew. A released one is never written again: raise RELEASED_VERSION with each release.
"""

import shutil
from pathlib import Path

import numpy as np

import octmesh
from octmesh.io.native.mesh_file import FORMAT_VERSION
from support.bodies import box, surface

FOLDER = Path(__file__).parents[1] / "saved"
RELEASED_VERSION = 3


def immersed():
    body = surface(**{"wall <é>": box(0.2, (0.9, 0.9, 0.8))})
    options = {"domain": (0, 0, 0, 2, 1, 1), "periodic": "y", "block": (1, 2, 3), "parts": 3}
    return octmesh.build(body, level=3, tag="surface", fields="kind,volume_fraction", keep="fluid", **options)


def deep():
    mesh = octmesh.new("moebius", 1).refined(lambda cells: ~cells.keys.any(axis=1), recursive=True, max_level=33)
    mesh.fields["rows"] = np.arange(2.0 * len(mesh)).reshape(-1, 2)
    mesh.tables["notes"] = {"cell": np.array([1, 1, 7]), "value": np.array([3, 4, 5], np.int8)}
    return mesh


def hybrid():
    corners = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))] + [(0, 0, 2)]
    elements = {"prism": [range(6)], "tetrahedron": [range(3, 7)]}
    trees = octmesh.coarse.Hybrid(corners, elements, boundaries={"floor": [range(3)]}, tree_data={"group": [4, 5]})
    return octmesh.new(trees, 1, partition_trees=True).refined(np.arange(16) % 3 == 0).balanced()


def hilbert():
    return octmesh.new(octmesh.Brick((3, 2)), 1, curve="hilbert").refined(np.arange(24) % 5 == 0)


def fields():
    """Built fields of both scopes, and two of the user's with names that a build can give too."""
    body = surface(wall=box(0.3, 0.6))
    mesh = octmesh.build(body, level=2, tag="surface", domain=(0, 0, 0, 1, 1, 1), fields="distance,nodes", parts=2)
    mesh.fields |= {"normal": mesh.centroids(), "volume_fraction": np.linspace(0, 1, len(mesh))}
    return mesh


def fitted():
    options = {"plane": "z=0.5", "wall": "fitted", "layers": 2, "fields": "distance"}
    return octmesh.build(surface(wall=box(0.4, 0.6)), level=3, domain=(0, 0, 0, 1, 1, 1), **options)


MAKERS = {make.__name__: make for make in (immersed, deep, hybrid, hilbert, fields, fitted)}

if __name__ == "__main__":
    for name, make in MAKERS.items():
        path = FOLDER / f"{name}-{FORMAT_VERSION}.h5"
        if FORMAT_VERSION > RELEASED_VERSION or not path.exists():
            make().save(path, xdmf=False)
    folder = FOLDER / f"parts-{FORMAT_VERSION}"
    if FORMAT_VERSION > RELEASED_VERSION or not folder.exists():
        shutil.rmtree(folder, ignore_errors=True)
        octmesh.partition(fields(), 2, folder, split=True, xdmf=False)

"""Small meshes that are kept in tests/saved as each format version wrote them.

`PYTHONPATH=scripts python tests/saved_meshes.py` adds those that are lacking. A released one is never written again.
"""

from pathlib import Path

import numpy as np
from bodies import box, surface

import octmesh
from octmesh.formats.mesh_file import FORMAT_VERSION

FOLDER = Path(__file__).with_name("saved")


def immersed():
    body = surface(**{"wall <é>": box(0.2, (0.9, 0.9, 0.8))})
    options = {"domain": (0, 0, 0, 2, 1, 1), "periodic": "y", "block": (1, 2, 3), "parts": 3}
    return octmesh.build(body, level=3, tag="surface", fields="kind,volume_fraction", keep="fluid", **options)


def deep():
    mesh = octmesh.new("moebius", 1).refined(lambda cells: ~cells.keys.any(axis=1), recursive=True, max_level=33)
    mesh.fields["rows"] = np.arange(2.0 * len(mesh)).reshape(-1, 2)
    mesh.tables["notes"] = {"cell": np.array([1, 1, 7]), "value": np.array([3, 4, 5], np.int8)}
    return mesh


MAKERS = {"immersed": immersed, "deep": deep}

if __name__ == "__main__":
    for name, make in MAKERS.items():
        if not (path := FOLDER / f"{name}-{FORMAT_VERSION}.h5").exists():
            make().save(path, xdmf=False)

"""Scenes of named bodies that are held in memory, so that any number of ranks can build them."""

import numpy as np

import octmesh
from octmesh.surface.placement import Placement
from octmesh.surface.surface import Surface
from support.bodies import ball, box

DOMAIN = (-2, -2, -2, 2, 2, 2)
ROTOR = box((-0.9, -0.1, -0.2), (0.9, 0.1, 0.2))
POST = ball((1.3, 1.2, 0), 0.4, 6)


def built(bodies, placements=None, **options):
    """`bodies` has the triangles of each name."""
    surfaces = [
        Surface.from_solids(np.array(triangles, float), [(name, len(triangles))], f"{name}.stl").placed(
            Placement.checked((placements or {}).get(name, {}))
        )
        for name, triangles in bodies.items()
    ]
    defaults = {"tag": "surface"} | ({} if "coarse_mesh" in options or "padding" in options else {"domain": DOMAIN})
    return octmesh.build(surfaces, **defaults | options)


def assert_same(mesh, expected):
    """On this rank, bit for bit, in all that was built."""
    assert mesh.forest.leaves == expected.forest.leaves
    assert mesh.forest.holes == expected.forest.holes
    assert (mesh.balance, mesh.block, mesh.built) == (expected.balance, expected.block, expected.built)
    assert mesh.tables.keys() == expected.tables.keys()
    pairs = {name: (mesh.fields[name], expected.fields[name]) for name in expected.built}
    for name, table in expected.tables.items():
        assert list(mesh.tables[name]) == list(table)
        pairs |= {f"{name} {column}": (mesh.tables[name][column], table[column]) for column in table}
    surfaces = zip((mesh.surface, *mesh.zones), (expected.surface, *expected.zones), strict=True)
    for number, (ours, theirs) in enumerate(surfaces):
        assert ours.patch_names == theirs.patch_names
        assert [one._replace(as_read=None) for one in ours.sources] == [
            one._replace(as_read=None) for one in theirs.sources
        ]
        pairs[f"surface {number}"] = ours.triangles, theirs.triangles
    for name, (ours, theirs) in pairs.items():
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape), name
        assert ours.tobytes() == theirs.tobytes(), name

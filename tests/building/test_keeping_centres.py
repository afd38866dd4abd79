"""Which cells `--keep centres` keeps."""

import numpy as np
from support import bodies

import octmesh


def test_a_vessel_too_narrow_for_a_whole_cell_is_refined():
    options = {"level": 2, "domain": (0, 0, 0, 1, 1, 1), "fluid": "inside", "keep": "centres"}
    mesh = octmesh.build(bodies.box((0.3,) * 3, (0.7,) * 3), **options)
    assert (len(mesh), mesh.volumes().sum()) == (64, 0.5**3)


def test_keeping_centres_drops_the_solid_ones_and_cut_off_cells():
    # The cavity is too small for a cell that is wholly fluid.
    shell = np.concatenate(
        [bodies.tilted(bodies.box((0.25,) * 3, (0.75,) * 3), 1), bodies.ball((0.53,) * 3, 0.03)[:, ::-1]]
    )
    options = {"level": 4, "tag": "surface", "domain": (0, 0, 0, 1, 1, 1)}
    centres = octmesh.build(shell, **options).centroids()
    is_fluid = np.abs(bodies.winding_numbers(shell, centres)) < 0.5
    in_cavity = is_fluid & (np.linalg.norm(centres - 0.53, axis=1) < 0.1)
    assert in_cavity.sum() == 1
    np.testing.assert_array_equal(
        octmesh.build(shell, keep="centres", **options).centroids(), centres[is_fluid & ~in_cavity]
    )

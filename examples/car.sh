#!/bin/sh
# Mesh the car of car.toml, and solve a slow flow round it in OpenFOAM, whose environment must be loaded.
set -e
here=$(dirname "$0")

# For a cut-cell solver: every cell that holds some air, with its fractions.
octmesh build "$here/car.toml"
octmesh plot car.h5 --axis y --box -0.5 -1 0 3.5 1 1

# OpenFOAM takes whole cells, so keep those whose centres are in the air.
octmesh build "$here/car.toml" --keep centres -o steps.h5
cp -r "$here/car_flow/." car   # The wind and the viscosity. The export adds the mesh and the solver's settings.
octmesh export steps.h5 --format openfoam -o car --patch-types z_min=wall

cd car
checkMesh -allTopology > checkMesh.log
simpleFoam > simpleFoam.log
decomposePar -force > decomposePar.log   # Into the weighted parts, for a longer run on four ranks.

#!/bin/sh
# Mesh the car of car.toml, and solve a slow flow round it in OpenFOAM, whose environment must be loaded.
set -e
here=$(dirname "$0")

# For a cut-cell solver: every cell that holds some air, with its fractions. A cut cell costs as much as three.
octmesh build "$here/car.toml" --keep fluid --fields volume_fraction,cut_cells --weights cut=3
octmesh plot car.h5 --axis y --box -0.5 -1 0 3.5 1 1

# For OpenFOAM: a wall on the surface, with two layers.
octmesh build "$here/car.toml" --layers 2 --patch-types z_min=wall --layers-on car -o fitted.h5
octmesh plot fitted.h5 --axis y --zoom wall --centre 0 0 0.3
cp -r "$here/car_flow/." car   # The wind and the viscosity. The export adds the mesh and the solver's settings.
octmesh export fitted.h5 --format openfoam -o car

cd car
checkMesh -allTopology > checkMesh.log
simpleFoam > simpleFoam.log
decomposePar -force > decomposePar.log   # Into the weighted parts, for a longer run on four ranks.

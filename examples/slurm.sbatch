#!/bin/bash
#SBATCH --job-name=octmesh
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --mem=64G
#SBATCH --time=00:30:00
#
# One large mesh, on all ranks:
#   sbatch slurm.sbatch hull.stl --level 14
# Many meshes, as a job array with a task for each level. Submitted again, it builds only what is missing:
#   sbatch --array=8-10 --nodes=1 --ntasks-per-node=1 slurm.sbatch cad/*.stl
#
# The arguments go to octmesh, so any other flag of build may follow.
set -euo pipefail

# Load your cluster's MPI here, and the environment in which you ran: pip install ".[mpi]"

mkdir -p meshes

if [[ -z "${SLURM_ARRAY_TASK_ID:-}" ]]; then
    mesh="meshes/job-$SLURM_JOB_ID"
    # Some versions of srun do not inherit --cpus-per-task.
    srun --cpus-per-task="$SLURM_CPUS_PER_TASK" octmesh build "$@" -o "$mesh.h5" --json >"$mesh.json"
    srun --cpus-per-task="$SLURM_CPUS_PER_TASK" octmesh check "$mesh.h5"
else
    # No srun: a batch starts its own processes, within this task's cores and memory.
    level="$SLURM_ARRAY_TASK_ID"
    octmesh batch "$@" --sweep level="$level" -o meshes --csv >"meshes/level-$level.csv"
fi

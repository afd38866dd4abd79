"""What the environment says of an MPI launch. Nothing here loads MPI, so a serial run never pays for it."""

import os
from typing import NamedTuple

# Set to 0, each process that a launcher starts works alone.
SWITCH = "OCTMESH_MPI"


class Launch(NamedTuple):
    launcher: str
    rank: int
    size: int | None  # PMIx does not say.


# A launcher's own variables come before those of a batch system that it may be running under.
_VARIABLES = (
    ("Open MPI", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI", "PMI_RANK", "PMI_SIZE"),
    ("Slurm", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("PMIx", "PMIX_RANK", None),
)


def detect() -> Launch | None:
    """The launch that this process is part of, unless it is known to be the only one."""
    if os.environ.get(SWITCH) == "0":
        return None
    for launcher, rank_name, size_name in _VARIABLES:
        rank, size = os.environ.get(rank_name, ""), os.environ.get(size_name or rank_name, "")
        if rank.isdecimal() and size.isdecimal():
            launch = Launch(launcher, int(rank), int(size) if size_name else None)
            return None if launch.size == 1 else launch
    return None


def is_first_rank() -> bool:
    launch = detect()
    return launch is None or launch.rank == 0

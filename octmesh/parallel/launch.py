"""What the environment says of an MPI launch. Nothing here loads MPI, so a serial run never pays for it."""

import os
import signal
import sys
from types import TracebackType
from typing import NamedTuple

from octmesh.base.errors import UsageError

# Set to 0, each process that a launcher starts works alone.
SWITCH = "OCTMESH_MPI"
is_guarding = True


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


def require_one_process(job: str) -> None:
    if detect():
        raise UsageError(f"{job} works in one process; run it without an MPI launcher, or set {SWITCH}=0")


def guard_start() -> None:
    """Until MPI is in our hands, let an uncaught error end the whole job, in which others may wait for this rank."""
    usual_hook = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        usual_hook(kind, error, trace)
        if is_guarding:
            sys.stdout.flush()
            sys.stderr.flush()
            # Launchers let a rank that merely exits go, but end the job for one that a signal ends.
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)

    if detect():
        sys.excepthook = hook

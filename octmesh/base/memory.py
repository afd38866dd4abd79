"""How much memory this process may still take, and the most that it has held."""

import contextlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from octmesh.base.errors import TooLargeError
from octmesh.base.wording import size_text

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# Looking costs about a millisecond, which is more than a request this small takes to serve.
_ALWAYS_FITS = 2**24

_ranks_on_node = 1


def share_with(ranks_on_node: int) -> None:
    global _ranks_on_node
    _ranks_on_node = ranks_on_node


def available_memory() -> int:
    """This rank's share of the bytes left under the tightest of the machine, the control groups and `ulimit -v`."""
    return max(0, min(min([psutil.virtual_memory().available, *_cgroup_room()]) // _ranks_on_node, _address_room()))


def require_memory(size: int, purpose: str, cure: str) -> None:
    if size > _ALWAYS_FITS and size > (available := available_memory()):
        raise TooLargeError(
            f"{purpose} needs {size_text(size)} of memory, but {size_text(available)} is available; {cure}"
        )


def peak_memory() -> int:
    """The largest resident size so far, in bytes."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    # getrusage on Linux starts from the peak of the process that launched this one.
    with contextlib.suppress(OSError):
        if found := re.search(rb"VmHWM:\s*(\d+)", Path("/proc/self/status").read_bytes()):
            return 1024 * int(found[1])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _address_room() -> int:
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            return limit - process.memory_info().vms
    return sys.maxsize


def _cgroup_room() -> Iterator[int]:
    """The room under each limit of a container or batch job. File cache counts as room."""
    try:
        memberships = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if controllers == "":
            root, limit, usage, prefix = _CGROUP_ROOT, "max", "current", ""
        elif "memory" in controllers.split(","):
            root, limit, usage, prefix = _CGROUP_ROOT / "memory", "limit_in_bytes", "usage_in_bytes", "total_"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (root / part for part in (own, *own.parents)):
            # A group without a limit has no such files, or says "max".
            with contextlib.suppress(OSError, ValueError):
                allowed = int((folder / f"memory.{limit}").read_text())
                used = int((folder / f"memory.{usage}").read_text())
                statistics = (folder / "memory.stat").read_text()
                cache = re.findall(rf"^{prefix}(?:in)?active_file (\d+)", statistics, re.MULTILINE)
                yield allowed - used + sum(map(int, cache))

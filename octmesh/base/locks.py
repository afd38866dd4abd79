"""Advisory locks between processes. Where a system or file system has none, work goes on without."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl


@contextlib.contextmanager
def held(path: Path) -> Iterator[None]:
    """Wait until no other process holds this file or folder, and hold it."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                descriptor = os.open(path, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def is_abandoned(path: Path) -> bool:
    """Whether it is certain that no process holds the file."""
    if sys.platform != "win32":
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            stack.callback(os.close, descriptor := os.open(path, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
    return False


@contextlib.contextmanager
def range_lock(file: BinaryIO, start: int, size: int) -> Iterator[None]:
    """On NFS, writers on different machines spoil the pages that they share unless they hold this."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                fcntl.lockf(file, fcntl.LOCK_EX, size, start)
                stack.callback(fcntl.lockf, file, fcntl.LOCK_UN, size, start)
        yield

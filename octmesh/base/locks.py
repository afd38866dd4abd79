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
def folder_lock(folder: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


@contextlib.contextmanager
def range_lock(file: BinaryIO, start: int, size: int) -> Iterator[None]:
    """On NFS, writers on different machines spoil the pages that they share unless they hold this."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                fcntl.lockf(file, fcntl.LOCK_EX, size, start)
                stack.callback(fcntl.lockf, file, fcntl.LOCK_UN, size, start)
        yield

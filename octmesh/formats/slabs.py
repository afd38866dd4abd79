"""Filling HDF5 datasets by plain file writes, so that threads and ranks can stream into one file.

A reserved dataset is contiguous and allocated at once, so its rows lie at known offsets. The file is sparse until
every row is written, and must not be published before then.
"""

import threading
from contextlib import nullcontext
from pathlib import Path
from types import TracebackType
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import DTypeLike

from octmesh.base.arrays import Array
from octmesh.base.locks import range_lock


class Slab(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Slab:
    stored = np.dtype(dtype).newbyteorder("<")
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    dataset = group.create_dataset(name, shape, stored, dcpl=properties, fill_time="never")
    return Slab(dataset.name, shape, stored, dataset.id.get_offset() or 0)


class SlabWriter:
    """Writes rows into the reserved datasets of a file that HDF5 has closed. Threads may share it."""

    def __init__(self, path: Path, *, is_shared: bool) -> None:
        self._is_shared = is_shared
        self._file = path.open("r+b")
        self._lock = threading.Lock()

    def __enter__(self) -> "SlabWriter":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._file.close()

    def write(self, slab: Slab, first_row: int, rows: Array) -> None:
        if len(rows):
            rows = np.ascontiguousarray(rows, slab.dtype)
            start = slab.offset + first_row * (rows.nbytes // len(rows))
            with self._lock, range_lock(self._file, start, rows.nbytes) if self._is_shared else nullcontext():
                self._file.seek(start)
                self._file.write(rows.data)
                self._file.flush()

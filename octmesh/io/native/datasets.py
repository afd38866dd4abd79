"""Taking things out of an HDF5 file that is not trusted. Whatever is amiss raises ValueError."""

from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike

from octmesh.base.arrays import Array
from octmesh.base.system.memory import require_memory

_BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
_MOST_PACKING = 1100  # Of gzip.


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def text_of(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def member_of(group: h5py.Group, name: str, kind: type = h5py.Group) -> Any:
    """Nothing that leads to another file, or that would have HDF5 load a plug-in, gets past here."""
    is_plain = isinstance(name, str) and "/" not in name and isinstance(group.get(name, getlink=True), h5py.HardLink)
    if not (is_plain and isinstance(member := group[name], kind)):
        raise ValueError(f"{group.name.rstrip('/')}/{name} is missing")
    return plain_dataset(member) if kind is h5py.Dataset else member


def plain_dataset(dataset: h5py.Dataset) -> h5py.Dataset:
    """Refuse one that is not simply in the file."""
    name, properties = dataset.name, dataset.id.get_create_plist()
    is_elsewhere = properties.get_layout() == h5py.h5d.VIRTUAL or properties.get_external_count()
    require(not is_elsewhere, f"{name} points into another file")
    filters = {properties.get_filter(index)[0] for index in range(properties.get_nfilters())}
    require(filters <= _BUILT_IN_FILTERS, f"{name} is packed with a plug-in, and only gzip can be read")
    require(dataset.shape and dataset.dtype.kind in "iufS", f"{name} is not an array of plain values")
    require(dataset.id.get_storage_size() * _MOST_PACKING >= dataset.nbytes, f"{name} was never written")
    return dataset


def array_of(
    group: h5py.Group,
    name: str,
    dtype: DTypeLike | None,
    shape: tuple[int | None, ...] | None,
    rows: slice | None = None,
) -> Array:
    """A dataset, or some of its rows. None stands for any type, any shape, or any length of one axis."""
    dataset = member_of(group, name, h5py.Dataset)
    if shape is not None:
        fits = dataset.ndim == len(shape) and all(
            wanted in (None, length) for wanted, length in zip(shape, dataset.shape, strict=True)
        )
        require(fits, f"{dataset.name} has shape {dataset.shape}")
    native = dataset.dtype.newbyteorder("=")
    require(dtype is None or native == dtype, f"{dataset.name} has type {dataset.dtype}")
    return rows_in(dataset, rows)


def rows_in(dataset: h5py.Dataset, rows: slice | None) -> Array:
    """Read some or all rows of a plain dataset, in this machine's byte order."""
    size = dataset.nbytes if rows is None else dataset.nbytes // max(len(dataset), 1) * (rows.stop - rows.start)
    require_memory(size, f"loading the mesh's {dataset.name}", "use a machine with more, or more nodes")
    return np.asarray(dataset[rows or ()], dataset.dtype.newbyteorder("="))


def rows_of(group: h5py.Group, name: str, count: int, rows: slice | None) -> Array:
    """From a dataset of any type that must have a value, or a row of any width, for each of `count` things."""
    width = member_of(group, name, h5py.Dataset).shape[1:2]
    return array_of(group, name, None, (count, *width), rows)


def texts_of(group: h5py.Group, name: str) -> tuple[str, ...]:
    return tuple(map(text_of, array_of(group, name, None, (None,))))

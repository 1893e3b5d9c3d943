"""Arrays on disk: memory maps, Zarr arrays and HDF5 datasets."""

import mmap
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.image import DType
from ..core.optional import is_instance
from .operation import Region


def is_stored(value: Any) -> bool:
    """Return whether a value is an array on disk that is not also a NumPy array."""
    return (
        isinstance(value, StoredArray)
        or is_instance(value, "zarr", "Array")
        or is_instance(value, "h5py", "Dataset")
    )


def is_on_disk(value: Any) -> bool:
    """Return whether a value is an array on disk, or a view of one."""
    if isinstance(value, np.ndarray):
        return value.base is not None and _memory_map(value) is not None
    return is_stored(value)


def _memory_map(array: Any) -> Any:
    """Return the array that maps the file which an array is a view of, or None."""
    while isinstance(array, np.ndarray):
        if isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None


@dataclass(frozen=True, eq=False)
class StoredArray:
    """An array on disk, which is read and written in regions. It may have gained length-1 axes."""

    array: Any
    new_axes: frozenset[int] = frozenset()

    @classmethod
    def of(cls, array: Any) -> "StoredArray":
        return array if isinstance(array, cls) else cls(array)

    def expanded(self, axes: set[int]) -> "StoredArray":
        """Return the array with new axes of length 1 at these places."""
        return replace(self, new_axes=frozenset(axes)) if axes else self

    @property
    def dtype(self) -> DType:
        dtype: DType = self.array.dtype
        return dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._with_new_axes(self.array.shape)

    @property
    def blocks(self) -> tuple[int, ...]:
        """The shape of the parts that are decoded or encoded as one."""
        shape = getattr(self.array, "shards", None) or getattr(self.array, "chunks", None)
        return self._with_new_axes(shape or (1,) * len(self.array.shape))

    @property
    def is_writeable(self) -> bool:
        if is_instance(self.array, "h5py", "Dataset"):
            return bool(self.array.file.mode != "r")
        return not self.array.read_only

    def __getitem__(self, region: Region) -> NDArray[Any]:
        return np.expand_dims(self.array[self._own(region)], tuple(self.new_axes))

    def __setitem__(self, region: Region, pixels: NDArray[Any]) -> None:
        self.array[self._own(region)] = pixels.squeeze(tuple(self.new_axes))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[(slice(None),) * self.ndim], dtype)

    def _own(self, region: Region) -> Region:
        return tuple(part for axis, part in enumerate(region) if axis not in self.new_axes)

    def _with_new_axes(self, sizes: tuple[int, ...]) -> tuple[int, ...]:
        own, count = iter(sizes), len(sizes) + len(self.new_axes)
        return tuple(1 if axis in self.new_axes else next(own) for axis in range(count))


def may_share_storage(first: Any, second: Any) -> bool:
    """Return whether writing one array may change the other, even if each was opened by itself."""
    first, second = (it.array if isinstance(it, StoredArray) else it for it in (first, second))
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        files = [getattr(_memory_map(it), "filename", None) for it in (first, second)]
        return bool(np.may_share_memory(first, second)) or _is_one_file(*files)
    if all(is_instance(it, "h5py", "Dataset") for it in (first, second)):
        return bool(first == second or first.is_virtual or second.is_virtual)
    if all(is_instance(it, "zarr", "Array") for it in (first, second)):
        return _zarr_location(first) == _zarr_location(second)
    return False


def _is_one_file(first: str | None, second: str | None) -> bool:
    try:
        return first is not None and second is not None and Path(first).samefile(second)
    except OSError:  # a file may be deleted while it is mapped
        return first == second


def _zarr_location(array: Any) -> Path:
    store = array.store
    root = getattr(store, "root", None) or getattr(store, "path", None) or str(store)
    return Path(root, array.path).resolve()

"""Recognises the arrays of optional libraries without importing them.

If a library is not loaded, a value cannot be one of its arrays.
"""

import sys
from typing import Any

import numpy as np

from . import pytorch

CUDA_DEVICE_TYPES = (2, 13)  # DLPack's kDLCUDA and kDLCUDAManaged


def is_instance(value: Any, module: str, name: str) -> bool:
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def is_masked(value: Any) -> bool:
    return is_instance(value, "numpy.ma", "MaskedArray")


def is_labelled(value: Any) -> bool:
    return is_instance(value, "xarray", "DataArray") or is_instance(value, "xarray", "Dataset")


def with_masks(values: Any) -> Any:
    """Return nested lists as a masked array if they hold any, whose masks NumPy would drop.

    Return other values as they are.
    """
    if not isinstance(values, list | tuple) or "numpy.ma" not in sys.modules:
        return values
    if not any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in {*map(type, values)}):
        return values
    items = [with_masks(item) for item in values]
    masked = [item for item in items if is_masked(item)]
    if not masked:
        return values
    stacked = np.ma.stack(items)
    carry_fill_value(masked[0], stacked)
    return stacked


def carry_fill_value(source: Any, target: Any) -> None:
    """Give a masked array the fill value that was chosen for another, if its type can hold it."""
    if source is np.ma.masked or source.dtype.kind not in "biufc":
        return
    fill = source.fill_value
    if fill == np.ma.empty(0, source.dtype).fill_value:
        return
    with np.errstate(invalid="ignore", over="ignore"):
        cast = np.asarray(fill if target.dtype.kind == "c" else fill.real).astype(target.dtype)
    if cast == fill or (target.dtype.kind in "fc" and np.isfinite(cast) == np.isfinite(fill)):
        target.fill_value = cast


def to_host(values: Any) -> Any:
    """Return any library's array in the host's memory, with its mask if it has one.

    Return other values as they are.
    """
    if is_instance(values, "xarray", "DataArray"):
        values = values.data
    if is_instance(values, "dask.array", "Array"):
        values = values.compute()
    values = pytorch.for_reading(with_masks(values))
    if not hasattr(values, "__dlpack_device__") or isinstance(values, np.ndarray):
        return values
    kind, device = values.__dlpack_device__()
    if kind not in CUDA_DEVICE_TYPES:
        return np.from_dlpack(values)
    import cupy

    with cupy.cuda.Device(device):
        return cupy.from_dlpack(values).get()

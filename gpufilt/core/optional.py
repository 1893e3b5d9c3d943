"""Recognises the arrays of optional libraries without importing them.

If a library is not loaded, a value cannot be one of its arrays.
"""

import sys
from typing import Any

import numpy as np

CUDA_DEVICE_TYPES = (2, 13)  # DLPack's kDLCUDA and kDLCUDAManaged


def is_instance(value: Any, module: str, name: str) -> bool:
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def is_masked(value: Any) -> bool:
    return is_instance(value, "numpy.ma", "MaskedArray")


def to_host(values: Any) -> Any:
    """Download any library's array from its GPU. Return other values as they are."""
    if not hasattr(values, "__dlpack_device__") or isinstance(values, np.ndarray):
        return values
    kind, device = values.__dlpack_device__()
    if kind not in CUDA_DEVICE_TYPES:
        return np.from_dlpack(values)
    import cupy

    with cupy.cuda.Device(device):
        return cupy.from_dlpack(values).get()

"""Borrows the arrays of other libraries, such as PyTorch, through DLPack.

On a GPU, such a library has streams and a memory pool of its own. Importing an array makes our
stream wait for the library's. Leaving `borrowing` makes the library's stream wait for ours.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from ..backends.cuda.devices import get_cuda_backend
from ..core.image import Array
from ..core.optional import CUDA_DEVICE_TYPES


class _Loan(NamedTuple):
    original: Any
    imported: Array
    device: int


_loans: ContextVar[list[_Loan] | None] = ContextVar("gpufilt_loans", default=None)


def import_array(original: Any) -> tuple[Array, int | None]:
    """Return a NumPy or CuPy view of the array, and its GPU if it has one."""
    kind, device = original.__dlpack_device__()
    if kind not in CUDA_DEVICE_TYPES:
        return np.from_dlpack(original), None
    gpu = get_cuda_backend(device)
    with gpu.active():
        imported = gpu.cupy.from_dlpack(original)
    if (loans := _loans.get()) is not None:
        loans.append(_Loan(original, imported, device))
    return imported, device


def library_of(array: Any) -> Any:
    """Return the module that has this array's `from_dlpack`, or None."""
    if hasattr(array, "__array_namespace__"):
        return array.__array_namespace__()
    # PyTorch has no namespace. Search the base classes too, as a subclass may come from anywhere.
    packages = (sys.modules.get(kind.__module__.split(".")[0]) for kind in type(array).__mro__)
    return next((package for package in packages if hasattr(package, "from_dlpack")), None)


@contextmanager
def borrowing() -> Iterator[None]:
    """Track the GPU arrays that are imported in this context, and hand them back on leaving it.

    The host does not wait for the GPU. Each library's later work is queued after ours, so it may
    read or overwrite the arrays. They stay alive until our work is done, so that no pool gives
    their memory to another stream.
    """
    loans: list[_Loan] = []
    token = _loans.set(loans)
    try:
        yield
    finally:
        _loans.reset(token)
        for device in {loan.device for loan in loans}:
            _hand_back(device, [loan for loan in loans if loan.device == device])


def _hand_back(device: int, loans: list[_Loan]) -> None:
    gpu = get_cuda_backend(device)
    libraries = {type(loan.original): library_of(loan.original) for loan in loans}
    with gpu.active():
        if None in libraries.values():  # an unknown library's stream is out of reach
            gpu.cupy.cuda.get_current_stream().synchronize()
            return
        for library in libraries.values():
            # A library that imports an array makes its current stream wait for ours.
            library.from_dlpack(gpu.empty((1,), np.dtype(np.float32)))
        gpu.keep_until_done(loans)

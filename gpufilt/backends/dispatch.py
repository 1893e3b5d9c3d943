"""Chooses the backend that runs a call."""

import copyreg
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache

from .base import Backend, BackendUnavailable
from .cpu.backend import CpuBackend, get_cpu_backend
from .cuda.backend import CudaBackend
from .cuda.devices import get_cuda_backend, preferred_gpu
from .reference.backend import NumpyBackend

NAMES = ("cuda", "cpu", "numpy")

# A smaller host array is filtered sooner than it could be sent to a GPU and back.
MIN_PIXELS_FOR_TRANSFER = 1 << 20

_chosen: ContextVar[str | None] = ContextVar("gpufilt_backend", default=None)

# A partial statistic may carry its backend to another process, which then opens its own.
copyreg.pickle(CpuBackend, lambda _: (get_cpu_backend, ()))
copyreg.pickle(CudaBackend, lambda backend: (get_cuda_backend, (backend.device,)))


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Run the operators inside a `with` block on one backend.

    Parameters
    ----------
    name : {"cuda", "cpu", "numpy"}
        It holds for this thread or task. An operator's own `backend=` still comes first.

    Raises
    ------
    BackendUnavailable
        If the backend cannot run here.

    Examples
    --------
    >>> with gf.use_backend("numpy"):
    ...     gf.box(np.ones((2, 2)), 3).shape
    (2, 2)
    """
    get_backend(_checked(name, "backend"))
    token = _chosen.set(name)
    try:
        yield
    finally:
        _chosen.reset(token)


def available_backends() -> tuple[str, ...]:
    """Return the names of the backends that can run here, best first.

    Examples
    --------
    >>> gf.available_backends()[-1]
    'numpy'
    """
    usable = []
    for name in NAMES:
        with suppress(BackendUnavailable):
            usable.append(get_backend(name).name)
    return tuple(usable)


def requested_backend(name: str | None) -> str | None:
    """Return the name given by the argument, `use_backend` or the environment, or else None."""
    if name is not None:
        return _checked(name, "backend")
    if name := _chosen.get():
        return name
    if name := os.environ.get("GPUFILT_BACKEND", "").strip():
        return _checked(name, "GPUFILT_BACKEND")
    return None


def get_backend(name: str) -> Backend:
    if name == "cuda":
        return get_cuda_backend()
    return get_cpu_backend() if name == "cpu" else NumpyBackend()


def backend_for_host(name: str | None, pixels: int) -> Backend:
    """Return the backend for a host array with this number of pixels."""
    if name := requested_backend(name):
        return get_backend(name)
    if pixels >= MIN_PIXELS_FOR_TRANSFER and (gpu := preferred_gpu()):
        return gpu
    return best_host_backend()


def backend_for_device(name: str | None, device: int) -> CudaBackend:
    """Return the backend for an array that is on a GPU."""
    name = requested_backend(name)
    if name not in (None, "cuda"):
        raise ValueError(
            f"backend={name!r} cannot read an array that is on a GPU; "
            "use backend='cuda', or copy the array to the host first"
        )
    return get_cuda_backend(device)


@cache
def best_host_backend() -> Backend:
    try:
        return get_cpu_backend()
    except BackendUnavailable as reason:
        message = f"gpufilt is using its slow numpy backend, because {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return NumpyBackend()


def _checked(name: str, argument: str) -> str:
    if name not in NAMES:
        raise ValueError(f"{argument}={name!r} is not one of {', '.join(map(repr, NAMES))}")
    return name

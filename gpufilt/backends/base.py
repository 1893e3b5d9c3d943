"""A backend is a place to compute. It has memory, and knows no filter."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..core.image import Array, DType, Source, Target


class BackendUnavailable(RuntimeError):
    """A backend was asked for that cannot run here. The message gives the reason and the remedy."""


class Backend(ABC):
    name: str
    implementation: Literal["compiled", "reference"]
    """Which of a primitive's implementations it runs."""
    device: int | None = None
    """The GPU that holds its memory, or None for the host."""

    @abstractmethod
    def describe(self) -> str:
        """Say in one line what the backend runs on."""

    def active(self) -> AbstractContextManager[None]:
        """Return the context inside which its memory and its primitives may be used."""
        return nullcontext()

    @abstractmethod
    def empty(self, shape: tuple[int, ...], dtype: DType) -> Array: ...

    def aligned_shape(self, shape: tuple[int, ...], dtype: DType) -> tuple[int, ...]:
        """Return the shape with its rows padded, if kernels then read and write them faster."""
        return shape

    @abstractmethod
    def zeros(self, shape: tuple[int, ...], dtype: DType) -> Array: ...

    @abstractmethod
    def upload(self, array: NDArray[Any]) -> Array:
        """Return a host array in the backend's memory. On the host, that is the same array."""

    @abstractmethod
    def download(self, array: Array) -> NDArray[Any]:
        """Return one of the backend's arrays on the host. A GPU first waits for all work on it."""


class HostBackend(Backend):
    """A backend whose arrays are NumPy's."""

    def empty(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return np.empty(shape, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return np.zeros(shape, dtype)

    def upload(self, array: NDArray[Any]) -> Array:
        return array

    def download(self, array: Array) -> NDArray[Any]:
        return np.asarray(array)


def temporary_image(
    backend: Backend, like: Source, shape: tuple[int, ...] | None = None
) -> tuple[Target, Source]:
    """Allocate an image in the working type of `like`, with its border and by default its shape.

    Write it through the target, then read it through the source. NaN marks a missing pixel.
    """
    shape, dtype = like.pixels.shape if shape is None else shape, like.work_dtype
    pixels = backend.empty(backend.aligned_shape(shape, dtype), dtype)[..., : shape[-1]]
    return Target(pixels), Source(pixels, dtype, like.border)

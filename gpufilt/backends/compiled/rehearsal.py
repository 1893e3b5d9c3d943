"""Plans work without doing it, to learn whether its launches can be links of a chain."""

from collections.abc import Callable
from types import EllipsisType
from typing import Any, NoReturn

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ...core.image import Array, DType
from . import sources
from .backend import CompiledBackend
from .recording import Launched, diverted

# No array has an address below this. Placeholders have such, aligned as well as any.
_FIRST_REAL_ADDRESS, _ALIGNMENT = 1 << 16, 16
_LENT = ("name", "implementation", "device", "may_wait", "upload", "kept", "workers")


class NotChainable(Exception):
    """Ends a rehearsal of work that a chain cannot do."""


def is_placeholder(address: int | None) -> bool:
    return address is not None and address < _FIRST_REAL_ADDRESS


class Placeholder:
    """An array without memory. It can be viewed whole, and be an image of a launch."""

    def __init__(self, address: int, layout: Any) -> None:
        self.address, self._layout = address, layout
        self.shape, self.strides, self.dtype = layout.shape, layout.strides, layout.dtype
        self.ndim, self.size = layout.ndim, layout.size

    def transpose(self, *axes: Any) -> "Placeholder":
        return Placeholder(self.address, self._layout.transpose(*axes))

    def __getitem__(self, index: Any) -> "Placeholder":
        items = index if isinstance(index, tuple) else (index,)
        if not all(isinstance(it, int | slice | EllipsisType | None) for it in items):
            raise NotChainable
        view = self._layout[items if ... in items else (*items, ...)]  # never a pixel itself
        if view.size != self.size or min(view.strides, default=0) < 0:
            raise NotChainable
        return Placeholder(self.address, view)

    def __getattr__(self, name: str) -> NoReturn:
        raise NotChainable


class Rehearsal:
    """Stands in for a backend. It launches nothing, and its new images are placeholders.

    They have one shape and type, and are laid out as `temporary_image` would lay them out. Whatever
    else is asked of it or of them raises `NotChainable`.
    """

    def __init__(self, backend: CompiledBackend, shape: tuple[int, ...], dtype: DType) -> None:
        self._backend, self.limits = backend, backend.limits.for_links
        strides = [dtype.itemsize]
        for size in backend.aligned_shape(shape, dtype)[:0:-1]:
            strides.insert(0, strides[0] * size)
        self.layout = as_strided(np.empty(1, dtype), shape, strides)
        self.arrays: list[Array] = []
        """The real arrays of its launches, which must live until those have been queued."""
        self._placeholders = 0

    def launches_of(self, work: Callable[[Any], None], most: int) -> list[Launched]:
        """Return the launches of `work(backend)`, if they are few and their kernels can chain."""
        launches: list[Launched] = []

        def hold(launch: Launched) -> None:
            is_repeated = any(launch.arguments is it.arguments for it in launches)
            if len(launches) == most or is_repeated or not sources.chains(launch.kernel):
                raise NotChainable
            launches.append(launch._replace(backend=self._backend))

        with diverted(hold):
            work(self)
        return launches

    def placeholder(self) -> Placeholder:
        self._placeholders += 1
        if not is_placeholder(address := self._placeholders * _ALIGNMENT):
            raise NotChainable
        return Placeholder(address, self.layout)

    def empty(self, shape: tuple[int, ...], dtype: DType) -> Placeholder:
        """The shape may differ from the image's by axes of length 1."""
        image = self.layout.squeeze()
        if image.shape != tuple(size for size in shape if size > 1) or dtype != image.dtype:
            raise NotChainable
        view = image[(*(None if size == 1 else slice(None) for size in shape), ...)]
        return Placeholder(self.placeholder().address, view)

    def aligned_shape(self, shape: tuple[int, ...], dtype: DType) -> tuple[int, ...]:
        return shape

    def address(self, array: Array) -> int:
        if isinstance(array, Placeholder):
            return array.address
        self.arrays.append(array)
        return self._backend.address(array)

    def run(self, *launch: Any) -> None:
        """`launches_of` hears of it next."""

    def __getattr__(self, name: str) -> Any:
        if name not in _LENT:
            raise NotChainable
        return getattr(self._backend, name)

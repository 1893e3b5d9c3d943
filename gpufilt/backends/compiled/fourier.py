"""Launches the kernels that stand before, between and after transforms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..images import Array, DType, Source, Target
from . import sources
from .launch import Launch
from .processor import CompiledBackend
from .tiles import Scratch

FLOAT64 = np.dtype(np.float64)
WIDEST_VECTOR = 16  # values

_WORK_PER_PIXEL = 16
_FARTHEST_CORNER = 2**31 - 1


class WindowLaunch(Launch):
    """A launch over a window of an image, with plain arrays beside it, and one plane of scratch."""

    def __init__(
        self,
        processor: CompiledBackend,
        kernel: str,
        real: DType,
        shape: tuple[int, ...],
        axes: Sequence[int] = (),
    ) -> None:
        super().__init__(processor, kernel, real, shape, axes or range(len(shape))[-2:])

    def point(self, field: Any, array: Array) -> None:
        self._point(field, array)

    def read_from(self, source: Source, corner: Sequence[int]) -> None:
        """Set `source`, and the place in it where the launch begins, along the last axes."""
        if max(corner, default=0) > _FARTHEST_CORNER:
            raise ValueError(
                f"an image of shape {source.pixels.shape} has too long an axis for a transform"
            )
        arguments, shape = self.arguments, source.pixels.shape
        self.read_resized(arguments.source, source)
        starts = (0,) * (len(shape) - len(corner)) + tuple(corner)
        arguments.z, arguments.y, arguments.x = (0, 0, *(starts[axis] for axis in self._axes))[-3:]

    def run_with_plane(self, name: str | None) -> None:
        geometry, itemsize = self._processor.geometry, self._real.itemsize
        tile = geometry.fitted(geometry.tiles[0], self.image, itemsize)
        scratch = Scratch(geometry, itemsize)
        if name is not None:
            setattr(self.arguments, name, scratch.plane(*tile))
        self.run(tile, scratch.size, self.workers(_WORK_PER_PIXEL))


def copy(
    processor: CompiledBackend,
    source: Source,
    target: Target,
    corner: Sequence[int] = (),
    view: str = "pixels",
    *,
    scale: float = 1,
    pivot: Array | None = None,
    taper: Sequence[NDArray[np.float64]] = (),
    holes_found: Array | None = None,
) -> None:
    """Fill the target from the extended source, from `corner` on. See kernels/fft_copy.cu."""
    shape = target.pixels.shape
    axes = list(range(len(shape))[-max(len(corner), 2) :])
    strides = (array.strides for array in (source.pixels, target.pixels))
    if len(corner) == 1 < len(shape) and any(abs(s[-1]) > abs(s[-2]) for s in strides):
        axes.reverse()  # the lines are the image's columns: walk along its rows
    launch = WindowLaunch(processor, "fft_copy", source.real, shape, tuple(axes))
    arguments = launch.arguments
    launch.read_from(source, corner)
    launch.write(arguments.target, target)
    arguments.view, arguments.scale = sources.enum("FftView")[view], scale
    if pivot is not None:
        launch.point(arguments.pivot, pivot)
    if taper:
        arguments.taper = launch.address(padded_table(processor, taper, source.real))
    if holes_found is not None:
        arguments.holes_found = launch.address(holes_found)
    launch.run_with_plane("values")


def padded_table(
    processor: CompiledBackend, lines: Sequence[NDArray[np.float64]], real: DType
) -> Array:
    """End to end, where a kernel can load whole vectors from them."""
    return processor.upload(np.concatenate((*lines, np.zeros(WIDEST_VECTOR)), dtype=real))


def is_surely_whole(processor: CompiledBackend, source: Source) -> bool:
    """Whether it has no holes, as far as that can be known without a forbidden wait."""
    if not source.may_have_holes:
        return True
    if not processor.may_wait or source.border.is_missing:
        return False
    found = processor.zeros((1,), np.dtype(np.int32))
    launch = WindowLaunch(processor, "fft_copy", source.real, source.pixels.shape)
    launch.read_from(source, ())
    launch.arguments.holes_found = launch.address(found)
    launch.run_with_plane("values")
    return not processor.download(found)[0]


def multiply(processor: CompiledBackend, spectrum: Array, factors: Array, kind: str = "") -> None:
    """In place. See kernels/fft_product.cu for the kinds."""
    axes = sorted(range(spectrum.ndim)[-2:], key=lambda axis: -spectrum.strides[axis])
    launch = WindowLaunch(
        processor, "fft_product", spectrum.real.dtype, spectrum.shape, tuple(axes)
    )
    launch.point(launch.arguments.spectrum, spectrum)
    launch.point(launch.arguments.factors, factors)
    kind = kind or ("complex" if factors.dtype.kind == "c" else "real")
    launch.arguments.kind = sources.enum("FftFactor")[kind]
    launch.run_with_plane(None)

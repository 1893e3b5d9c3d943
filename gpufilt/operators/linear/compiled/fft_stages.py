"""Launches the kernels that stand before, between and after transforms."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import WindowLaunch, padded_table
from ....core.image import Array, Source, Target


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
    """Fill the target from the extended source, from `corner` on. See kernels/linear/fft_copy.cu."""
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
    """In place. See kernels/linear/fft_product.cu for the kinds."""
    axes = sorted(range(spectrum.ndim)[-2:], key=lambda axis: -spectrum.strides[axis])
    launch = WindowLaunch(
        processor, "fft_product", spectrum.real.dtype, spectrum.shape, tuple(axes)
    )
    launch.point(launch.arguments.spectrum, spectrum)
    launch.point(launch.arguments.factors, factors)
    kind = kind or ("complex" if factors.dtype.kind == "c" else "real")
    launch.arguments.kind = sources.enum("FftFactor")[kind]
    launch.run_with_plane(None)

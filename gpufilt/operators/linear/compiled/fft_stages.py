"""Launches the kernels that stand before, between and after transforms."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch, padded_table
from ....core.image import Array, Source, Target


def copy_extended(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    corner: Sequence[int] = (),
    view: str = "pixels",
    *,
    scale: float = 1,
    pivot: Array | None = None,
    taper: Sequence[NDArray[np.float64]] = (),
    missing_found: Array | None = None,
) -> None:
    """Fill the target from the extended source, from `corner` on. See kernels/linear/fft_copy.cu."""
    shape = target.pixels.shape
    axes = list(range(len(shape))[-max(len(corner), 2) :])
    strides = (array.strides for array in (source.pixels, target.pixels))
    if len(corner) == 1 < len(shape) and any(abs(s[-1]) > abs(s[-2]) for s in strides):
        axes.reverse()  # the lines are the image's columns: walk along its rows
    launch = Launch(backend, "fft_copy", source.work_dtype, shape, tuple(axes))
    arguments = launch.arguments
    launch.read_from(source, corner)
    launch.write(arguments.target, target)
    arguments.view, arguments.scale = sources.enum("FftView")[view], scale
    if pivot is not None:
        launch.point(arguments.pivot, pivot)
    if taper:
        arguments.taper = launch.address(padded_table(backend, taper, source.work_dtype))
    if missing_found is not None:
        arguments.missing_found = launch.address(missing_found)
    launch.run_with_planes("values")


def is_surely_all_valid(backend: CompiledBackend, source: Source) -> bool:
    """Whether it has no holes, as far as that can be known without a forbidden wait."""
    if not source.may_have_missing:
        return True
    if not backend.may_wait or source.border.is_missing:
        return False
    found = backend.zeros((1,), np.dtype(np.int32))
    launch = Launch(backend, "fft_copy", source.work_dtype, source.pixels.shape)
    launch.read_from(source, ())
    launch.arguments.missing_found = launch.address(found)
    launch.run_with_planes("values")
    return not backend.download(found)[0]


def multiply(backend: CompiledBackend, spectrum: Array, factors: Array, kind: str = "") -> None:
    """In place. See kernels/linear/fft_product.cu for the kinds."""
    axes = sorted(range(spectrum.ndim)[-2:], key=lambda axis: -spectrum.strides[axis])
    launch = Launch(backend, "fft_product", spectrum.real.dtype, spectrum.shape, tuple(axes))
    launch.point(launch.arguments.spectrum, spectrum)
    launch.point(launch.arguments.factors, factors)
    kind = kind or ("complex" if factors.dtype.kind == "c" else "real")
    launch.arguments.kind = sources.enum("FftFactor")[kind]
    launch.run_with_planes()

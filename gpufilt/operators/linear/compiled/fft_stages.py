"""The launches of the kernels that run before, between and after Fourier transforms."""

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
    """Fill the target from the source, which its border extends, starting at `corner`.

    The view "pixels" copies the values as they are. The other views give 0 for a missing pixel, and
    for a valid one `scale` times a function of `d = pixel - pivot`: d for "values", 1 for "valid",
    abs(d) for "magnitudes" and d**2 for "squares".

    `pivot` holds one float64 for each image, and `taper` holds factors for the rows and for the
    columns. The flag `missing_found` is raised if a missing pixel is read.
    """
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
    """Return True if no pixel is missing; False if one is, or if the backend may not wait."""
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
    """Multiply a spectrum by `factors` in place.

    `kind` names an `FftFactor` of kernels/linear/fft_product.cu. By default it is the plain
    product.
    """
    axes = sorted(range(spectrum.ndim)[-2:], key=lambda axis: -spectrum.strides[axis])
    launch = Launch(backend, "fft_product", spectrum.real.dtype, spectrum.shape, tuple(axes))
    launch.point(launch.arguments.spectrum, spectrum)
    launch.point(launch.arguments.factors, factors)
    kind = kind or ("complex" if factors.dtype.kind == "c" else "real")
    launch.arguments.kind = sources.enum("FftFactor")[kind]
    launch.run_with_planes()

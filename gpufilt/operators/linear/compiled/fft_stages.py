"""The launches of the kernels that run before, between and after Fourier transforms."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch, padded_table
from ....core.image import Array, Border, DType, Source, Target

_ANY_MAGNITUDE = (-1, math.inf)


class Gate(NamedTuple):
    """What happens to a block's results on their way out. By default, nothing."""

    low: float = 0
    high: float = 0
    """Results strictly between `low` and `high` become 0."""
    unit: float = 1
    """The pixels are divided by this before the transform, and the results multiplied by it."""
    addend: Array | None = None
    """An image that is added last. It may be the target."""


def copy_extended(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    corner: Sequence[int] = (),
    view: str = "pixels",
    *,
    scale: float = 1,
    pivot: Array | float = 0,
    band: tuple[float, float] = _ANY_MAGNITUDE,
    taper: Sequence[NDArray[np.float64]] = (),
) -> None:
    """Fill the target from the source, which its border extends, starting at `corner`.

    The view "pixels" copies the values as they are. The other views give 0 for a missing pixel, and
    for a valid one `scale` times a function of `d = pixel - pivot`: d for "values", 1 for "valid",
    abs(d) for "magnitudes" and d**2 for "squares". They also give 0 unless abs(d) is above the
    start of `band`, and up to its end.

    `pivot` is a number, or holds one float64 for each image. `taper` holds factors for the rows and
    for the columns.
    """
    launch = _prepare_copy(backend, "fft_copy", source, target, corner)
    arguments = launch.arguments
    arguments.cut, arguments.ceiling = band
    arguments.view, arguments.scale = sources.enum("FftView")[view], scale
    if isinstance(pivot, int | float):
        arguments.pivot, arguments.selects = pivot, bool(pivot) or band != _ANY_MAGNITUDE
    else:
        launch.point(arguments.pivots, pivot)
        arguments.selects = True
    if taper:
        arguments.taper = launch.address(padded_table(backend, taper, source.work_dtype))
    launch.run_with_planes("values")


def copy_gated(
    backend: CompiledBackend, source: Source, target: Target, corner: Sequence[int], gate: Gate
) -> None:
    """Fill the target from a filtered block, starting at `corner`. Results saturate."""
    launch = _prepare_copy(backend, "fft_gate", source, target, corner)
    arguments = launch.arguments
    arguments.low, arguments.high, arguments.scale = gate.low, gate.high, gate.unit
    if gate.addend is None:
        launch.run_with_planes("values")
    else:
        launch.read(arguments.addend, in_place(gate.addend, source.work_dtype))
        launch.run_with_planes("values", "earlier")


def _prepare_copy(
    backend: CompiledBackend, kernel: str, source: Source, target: Target, corner: Sequence[int]
) -> Launch:
    shape = target.pixels.shape
    axes = kernel_axes(len(corner), source.pixels, target.pixels)
    launch = Launch(backend, kernel, source.work_dtype, shape, axes)
    read_window(launch, source, corner)
    launch.write(launch.arguments.target, target)
    return launch


def in_place(pixels: Array, work_dtype: DType) -> Source:
    """Return a source that a launch also writes. Its border reads no pixel of another tile."""
    return Source(pixels, work_dtype, Border("constant"))


def read_window(launch: Launch, source: Source, corner: Sequence[int]) -> None:
    """Set the arguments that `own_window` of kernels/runtime/region.cuh reads, and `source`."""
    launch.read_from(source, corner)
    launch.arguments.starts_at_left = launch.arguments.x == 0


def kernel_axes(rank: int, *arrays: Array) -> tuple[int, ...]:
    """Return the axes that a kernel should see, of arrays whose last `rank` axes are filtered."""
    axes = tuple(range(arrays[0].ndim)[-max(rank, 2) :])
    if rank == 1 < len(axes) and any(abs(a.strides[-1]) > abs(a.strides[-2]) for a in arrays):
        return axes[::-1]  # the lines are the image's columns: walk along its rows
    return axes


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

"""The operations that apply a frequency response by transforming the whole image at once."""

import math
from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...backends.fft import MAX_AXES, fast_length, period_of
from ...backends.threads import share
from ...core.image import DType, Source
from ...design.masks.responses import Response, sampled
from ...engine.operation import FULL_AXIS, Context, Operation, OutputSpec
from ..linear.operations import Dense
from . import impulse, primitives
from .primitives import CyclicFilter

FFT_AXES = range(1, MAX_AXES + 1)
"""The numbers of axes that a transform can take."""

_SAMPLES_AT_ONCE = 1 << 17  # so that a response's temporaries stay in the cache
_PROBES = np.array([0.5, 0.41, 0.29, 0.17, 0.07, 0.013, 0.002])  # where a response is checked
_SHORT_AXIS = 512  # up to this length, a transform is quick whatever its factors

# Missing pixels take the most memory. A transform then holds the values, their spectrum and the
# spectra of w and |w|, all in float64, and there are four terms besides.
_TEMPORARIES_PER_TRANSFORM, _TEMPORARIES_FOR_TERMS = 8, 10


def plan_response(response: Response, ndim: int, finest: float) -> Operation:
    """Plan a response as a mask if it has a short one, or else as a transform of the whole image.

    `ndim` must be one of `FFT_AXES`. `finest` is the width of the response's narrowest feature, in
    cycles per pixel.
    """
    mask = impulse.short_mask(response, ndim, finest)
    return GainFunctionFilter(response, ndim) if mask is None else Dense(mask, "auto")


class _WholeImageFilter(Operation):
    """A filter by one transform, of up to `growth` times as many values as the image has.

    `total` is its gain at frequency 0.
    """

    is_linear = True

    def __init__(self, ndim: int, total: float, largest_gain: float, growth: int) -> None:
        self.halo = (FULL_AXIS,) * ndim
        self.results = (OutputSpec("value", "value" if total else "derivative", total),)
        self.temporaries = growth * _TEMPORARIES_PER_TRANSFORM + _TEMPORARIES_FOR_TERMS
        self._largest_gain, self._total = largest_gain, total

    def apply(self, context: Context) -> None:
        cyclic = self.cyclic_for(context.source)
        primitives.filter_cyclic(context.backend, context.source, context.target, cyclic)

    @abstractmethod
    def cyclic_for(self, source: Source) -> CyclicFilter:
        """Return the transform's lengths and gains for this image."""


class GainFunctionFilter(_WholeImageFilter):
    """A filter whose gains are a function of frequency, sampled for the image's extended shape."""

    def __init__(self, response: Response, ndim: int, has_callback: bool = False) -> None:
        self.has_callback = has_callback
        probes = np.concatenate((-_PROBES, [0], _PROBES[::-1]))
        gains = sampled("response", response, [probes] * ndim)
        largest = float(np.abs(gains).max())
        if np.abs(gains - np.flip(gains).conj()).max() > 1e-5 * largest:
            raise ValueError(
                "response(-f) must be the complex conjugate of response(f), "
                "or a real image would not stay real"
            )
        super().__init__(ndim, float(gains.flat[gains.size // 2].real), largest or 1, 2**ndim)
        self._response, self._margins = response, impulse.margins(response, ndim)
        self._is_complex = gains.dtype.kind == "c"

    def cyclic_for(self, source: Source) -> CyclicFilter:
        shape = source.pixels.shape[-len(self.halo) :]
        lengths = tuple(map(partial(_extended_length, source.border.mode), shape, self._margins))
        gains = partial(self._gains, lengths)
        return CyclicFilter(lengths, gains, self._largest_gain, self._total, self)

    def _gains(self, lengths: tuple[int, ...], work_dtype: DType) -> NDArray[Any]:
        """Sample the response for a transform of `lengths`, in parts that threads share."""
        dtype = np.result_type(work_dtype, 1j) if self._is_complex else work_dtype
        gains = np.empty((*lengths[:-1], lengths[-1] // 2 + 1), dtype)
        step = max(_SAMPLES_AT_ONCE * len(gains) // gains.size, 1)

        def sample(part: int) -> None:
            rows = slice(part * step, (part + 1) * step)
            np.copyto(gains[rows], impulse.half_spectrum(self._response, lengths, rows))

        share(sample, -(-len(gains) // step))
        return gains


def _extended_length(mode: str, size: int, margin: int) -> int:
    """Return the length to which an axis is extended for its transform.

    If the border mode is periodic, one period gives the exact result, and is taken where it is
    cheap.
    """
    period, length = period_of(mode, size), fast_length(size + min(2 * margin, size))
    is_exact = period and (mode == "wrap" or (period <= length and size <= _SHORT_AXIS))
    return period if period and is_exact else length


class GainArrayFilter(_WholeImageFilter):
    """A filter with one gain for each frequency of the image, which it takes as periodic."""

    modes = ("reflect", "wrap")  # "reflect" is accepted only because it is the default mode

    def __init__(self, centred: NDArray[Any]) -> None:
        self._shape, (self._half, largest) = centred.shape, _hermitian_half(centred)
        if not math.isfinite(largest):
            raise ValueError("response holds NaN or an infinity; all its gains must be finite")
        super().__init__(centred.ndim, float(self._half.flat[0].real), largest, 1)

    def cyclic_for(self, source: Source) -> CyclicFilter:
        if (shape := source.pixels.shape[-len(self.halo) :]) != self._shape:
            raise ValueError(
                f"response has shape {self._shape}, but the filtered axes have {shape}"
            )
        return CyclicFilter(shape, self._gains, self._largest_gain, self._total, self)

    def _gains(self, work_dtype: DType) -> NDArray[Any]:
        dtype = np.result_type(work_dtype, 1j) if self._half.dtype.kind == "c" else work_dtype
        return self._half.astype(dtype, copy=False)


def _hermitian_half(centred: NDArray[Any]) -> tuple[NDArray[Any], float]:
    """Return the half spectrum of gains that yields the result's real part, and its largest gain.

    Each gain is the mean of a centred gain and the conjugate of its opposite.
    """
    *others, width = centred.shape
    half = np.empty((*others, width // 2 + 1), np.result_type(centred, np.float32))
    rows = np.arange(math.prod(others)).reshape(others)
    own = np.fft.ifftshift(rows).ravel() if others else [0]
    opposite = rows[np.ix_(*((n // 2 - np.arange(n)) % n for n in others))].ravel()
    centred, step = centred.reshape(-1, width), max(_SAMPLES_AT_ONCE // width, 1)
    largest = np.zeros(-(-len(own) // step))

    def average(index: int) -> None:
        start = index * step
        part = half.reshape(len(own), -1)[start : start + step]
        rising = centred[own[start : start + step]]
        part[:, -1] = rising[:, 0]  # in an even width, this is where 0.5 is kept
        part[:, : width - width // 2] = rising[:, width // 2 :]
        part += centred[opposite[start : start + step], width // 2 :: -1].conj()
        part *= 0.5
        largest[index] = np.abs(part).max()

    share(average, len(largest))
    return half, float(largest.max())

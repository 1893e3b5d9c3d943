"""Filters by frequency, and the spectrum."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core import checks
from ...core.masks import SeparableMask
from ...core.optional import to_host
from ...design.masks.responses import Response
from ...engine.operation import FULL_AXIS, Context, Operation, OutputSpec
from ..linear.convolution import Separable
from ..registry import Example, operator
from . import impulse, primitives
from .responses import Band, Edge, Notches
from .whole_image import WholeByArray, WholeByFunction, by_response, check_axes

_LOWEST, _HIGHEST = 1e-9, 1.0  # cycles per pixel; the corner of a spectrum lies beyond 0.5
_HIGHEST_ORDER = 64


class _Spectrum(Operation):
    halo = (FULL_AXIS, FULL_AXIS)
    temporaries = 3
    results = (OutputSpec("amplitude", "other"),)
    nodata_effect = "filled"

    def apply(self, context: Context) -> None:
        primitives.log_spectrum(context.backend, context.source, context.target)


def _shifted_blur(fy: NDArray[Any], fx: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.exp(1j * fx - 20 * fy**2 - 9 * fx**2))


@operator(Example(response=_shifted_blur), masks=("response",))
def fft_filter(ndim: int, response: Response | ArrayLike) -> Operation:
    """Multiply the whole image's spectrum by a response.

    Parameters
    ----------
    response : callable or array
        A function `response(fy, fx)` of frequencies in cycles per pixel, which are NumPy arrays
        that broadcast. It is called for parts of the spectrum, from several threads. At opposite
        frequencies it must be the complex conjugate. The image is extended by `mode`, as far as
        the filter reaches and at most by half its size.

        Or real or complex gains, laid out as `spectrum` returns them. They belong to the image's
        own frequencies, so the image is then taken as periodic, even in the default `mode`.
        Each gain is averaged with the conjugate of its opposite.

    Examples
    --------
    >>> spot = np.array([[0.0, 1, 0, 0]])
    >>> one_to_the_right = lambda fy, fx: np.exp(-2j * np.pi * fx)
    >>> abs(gf.fft_filter(spot, one_to_the_right)).round(6)
    array([[0., 0., 1., 0.]])
    """
    check_axes(ndim)
    if callable(response):
        return WholeByFunction(response, ndim)
    gains = np.asarray(to_host(response))
    if gains.dtype.kind not in "biufc":
        raise TypeError(f"response={response!r:.60} is neither a function nor an array of numbers")
    if gains.ndim != ndim or gains.size == 0:
        raise ValueError(
            f"response has shape {gains.shape}; it must have {ndim} axes, none of them empty"
        )
    return WholeByArray(gains)


@operator(Example(cutoff=0.1))
def lowpass(ndim: int, cutoff: float, *, shape: str = "gaussian", order: int = 2) -> Operation:
    """Keep the frequencies below a cutoff.

    Parameters
    ----------
    cutoff : float
        In cycles per pixel: 0.1 is a period of 10 pixels. The smooth shapes halve it.
    shape : {"gaussian", "butterworth", "ideal"}
        From the softest edge to the hardest. Harder ones ring, and need the whole image.
    order : int
        Of the Butterworth shape, whose gain is 1 / (1 + (f / cutoff) ** (2 * order)).

    Examples
    --------
    >>> wave = np.cos(2 * np.pi * 0.1 * np.arange(20))[None]
    >>> gf.lowpass(wave, 0.1, mode="wrap")[0, 0].round(3)
    np.float64(0.5)
    """
    band = Band(_edge(shape, order), 0, _frequency(cutoff, "cutoff"))
    if shape == "gaussian" and (taps := impulse.short_mask(band, 1, band.high)) is not None:
        return Separable(SeparableMask([taps] * ndim))
    return _by_band(band, ndim)


@operator(Example(cutoff=0.2, shape="ideal", axes=(-1,)))
def highpass(ndim: int, cutoff: float, *, shape: str = "gaussian", order: int = 2) -> Operation:
    """Keep what `lowpass` removes.

    Parameters
    ----------
    cutoff : float
        In cycles per pixel.
    shape : {"gaussian", "butterworth", "ideal"}
    order : int
        As for `lowpass`.

    Examples
    --------
    >>> abs(gf.highpass(np.array([[4.0, 6, 4, 6]]), 0.1, mode="wrap")).round(3)
    array([[1., 1., 1., 1.]])
    """
    return _by_band(Band(_edge(shape, order), 0, _frequency(cutoff, "cutoff"), stops=True), ndim)


@operator(Example(low=0.05, high=0.15, axes=(-1,)))
def bandpass(
    ndim: int, low: float, high: float, *, shape: str = "gaussian", order: int = 2
) -> Operation:
    """Keep a ring of frequencies.

    Parameters
    ----------
    low, high : float
        Its edges, in cycles per pixel. The smooth shapes halve them, and pass their geometric
        mean in full.
    shape : {"gaussian", "butterworth", "ideal"}
    order : int
        As for `lowpass`.

    Examples
    --------
    >>> wave = 100 + np.cos(2 * np.pi * 0.1 * np.arange(20))[None]
    >>> gf.bandpass(wave, 0.05, 0.2, mode="wrap")[0, 0].round(3)
    np.float64(1.0)
    """
    return _by_band(Band(_edge(shape, order), *_ring(low, high)), ndim)


@operator(Example(low=0.02, high=0.1, shape="butterworth", axes=(-2,)))
def bandstop(
    ndim: int, low: float, high: float, *, shape: str = "gaussian", order: int = 2
) -> Operation:
    """Keep what `bandpass` removes.

    Parameters
    ----------
    low, high : float
        The ring's edges, in cycles per pixel.
    shape : {"gaussian", "butterworth", "ideal"}
    order : int
        As for `lowpass`.

    Examples
    --------
    >>> wave = 100 + np.cos(2 * np.pi * 0.1 * np.arange(20))[None]
    >>> gf.bandstop(wave, 0.05, 0.2, mode="wrap")[0, 0].round(3)
    np.float64(100.0)
    """
    return _by_band(Band(_edge(shape, order), *_ring(low, high), stops=True), ndim)


@operator(Example(frequencies=[0.2], radius=0.05, axes=(-1,)), masks=("frequencies",))
def notch(
    ndim: int, frequencies: ArrayLike, radius: float, *, shape: str = "gaussian", order: int = 2
) -> Operation:
    """Remove waves of known frequencies.

    Within about 1 / (2 * radius) pixels of an edge or a hole, some of a wave stays. `destripe`
    finds waves by itself, and removes them there too.

    Parameters
    ----------
    frequencies : (fy, fx), or a list of them
        In cycles per pixel. Each one's opposite goes too.
    radius : float
        The distance from each at which the gain is back at a half, in cycles per pixel.
    shape : {"gaussian", "butterworth", "ideal"}
    order : int
        As for `lowpass`.

    Examples
    --------
    >>> gf.notch(np.array([[11.0, 10, 9, 10]]), (0, 0.25), 0.02, mode="wrap").round(3)
    array([[10., 10., 10., 10.]])
    """
    given: Any = frequencies
    is_list = checks.is_sequence(given) and len(given) and checks.is_sequence(given[0])
    centres = checks.weights(given if is_list else [given], "frequencies", 2)
    if centres.shape[1] != ndim or abs(centres).max() > 0.5:
        raise ValueError(
            f"frequencies={frequencies!r:.60} must each be {ndim} numbers from -0.5 to 0.5, "
            "in cycles per pixel"
        )
    notches = Notches(_edge(shape, order), centres, _frequency(radius, "radius"))
    return by_response(notches, ndim, _finest(notches.edge, notches.radius))


@operator(Example(tolerance=1e-4))
def spectrum(ndim: int) -> Operation:
    """Show the image's frequencies: log(1 + amplitude), with frequency 0 in the centre.

    The amplitude is that of `numpy.fft.fft2`, and index i of n has the frequency
    (i - n // 2) / n. Missing pixels count as the mean of the valid ones.

    Examples
    --------
    >>> np.expm1(gf.spectrum(np.array([[3.0, 2, 1, 2]]))).round(6)
    array([[0., 2., 8., 2.]])
    """
    if ndim != 2:
        raise ValueError(f"axes names {ndim} axes; spectrum takes two")
    return _Spectrum()


def _by_band(band: Band, ndim: int) -> Operation:
    return by_response(band, ndim, _finest(band.edge, band.high - band.low))


def _finest(edge: Edge, width: float) -> float:
    """An ideal edge has no width, and so no mask."""
    return {"gaussian": width, "butterworth": width / edge.order, "ideal": _LOWEST}[edge.shape]


def _edge(shape: str, order: int) -> Edge:
    shape = checks.choice(shape, "shape", ("gaussian", "butterworth", "ideal"))
    return Edge(shape, checks.integer(order, "order", min=1, max=_HIGHEST_ORDER))


def _frequency(value: float, name: str) -> float:
    if checks.number(value, name) > _HIGHEST:
        raise ValueError(
            f"{name}={value} is out of range; it is in cycles per pixel, so a period of "
            f"{value:g} pixels is {1 / value:.3g}"
        )
    return checks.number(value, name, min=_LOWEST)


def _ring(low: float, high: float) -> tuple[float, float]:
    ring = _frequency(low, "low"), _frequency(high, "high")
    if low >= high:
        raise ValueError(f"low={low} must be less than high={high}")
    return ring

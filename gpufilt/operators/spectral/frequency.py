"""The operators that filter by frequency, and the one that shows the spectrum."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core import checks
from ...design.masks.responses import Response
from ...engine.operation import FULL_AXIS, Context, Operation, OutputSpec
from ..registry import Example, operator
from . import primitives
from .bands import plan_band, plan_notches
from .responses import Band, Edge, Notches
from .whole_image import FFT_AXES, GainArrayFilter, GainFunctionFilter

# In cycles per pixel. The maximum is above 0.5 because the corners of a spectrum are.
_MIN_FREQUENCY, _MAX_FREQUENCY = 1e-9, 1.0
_MAX_ORDER = 64


class _Spectrum(Operation):
    """The logarithm of the amplitude spectrum of the whole image."""

    halo = (FULL_AXIS, FULL_AXIS)
    temporaries = 3
    results = (OutputSpec("amplitude", "other"),)
    nodata_effect = "filled"

    def apply(self, context: Context) -> None:
        primitives.log_spectrum(context.backend, context.source, context.target)


def _example_response(fy: NDArray[Any], fx: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.exp(1j * fx - 20 * fy**2 - 9 * fx**2))


@operator(Example(response=_example_response), masks=("response",))
def fft_filter(ndim: int, response: Response | ArrayLike) -> Operation:
    """Multiply the whole image's spectrum by a response.

    Parameters
    ----------
    response : callable or array
        A function `response(fy, fx)` of frequencies in cycles per pixel, which are NumPy arrays
        that broadcast. It is called for parts of the spectrum, from several threads. At opposite
        frequencies it must be the complex conjugate. The image is extended by `mode`, as far as
        the filter reaches and at most by half its size.

        An array holds real or complex gains, laid out as `spectrum` returns them. They belong to
        the image's own frequencies, so the image is then taken as periodic, even in the default
        `mode`. Each gain is averaged with the conjugate of its opposite.

    See Also
    --------
    spectrum : Shows the frequencies of an image.
    lowpass, highpass, bandpass, bandstop, notch : The usual responses.
    gpufilt.design.mask_from_response : Turns a response into a small mask.

    Notes
    -----
    For an image f, extended as described above, and a response H::

        out = ifft2(fft2(f) * H).real

    Missing pixels are treated as in `correlate`, with the impulse response as the mask.

    Examples
    --------
    >>> spot = np.array([[0.0, 1, 0, 0]])
    >>> one_to_the_right = lambda fy, fx: np.exp(-2j * np.pi * fx)
    >>> abs(gf.fft_filter(spot, one_to_the_right)).round(6)
    array([[0., 0., 1., 0.]])
    """
    checks.require_axes(ndim, "fft_filter", *FFT_AXES)
    if callable(response):
        return GainFunctionFilter(response, ndim, has_callback=True)
    gains = checks.unmasked(response, "response")
    if gains.dtype.kind not in "biufc":
        raise TypeError(f"response={response!r:.60} is neither a function nor an array of numbers")
    if gains.ndim != ndim or gains.size == 0:
        raise ValueError(
            f"response has shape {gains.shape}; it must have {ndim} axes, none of them empty"
        )
    return GainArrayFilter(gains)


@operator(Example(cutoff=0.1))
def lowpass(ndim: int, cutoff: float, *, shape: str = "gaussian", order: int = 2) -> Operation:
    """Keep the frequencies below a cutoff.

    Parameters
    ----------
    cutoff : float
        The frequency at which the smooth shapes have a gain of one half, in cycles per pixel:
        0.1 is a period of 10 pixels.
    shape : {"gaussian", "butterworth", "ideal"}
        The shape of the edge, from softest to hardest. Harder ones ring, and need the whole image.
    order : int
        The order of the Butterworth shape. A higher one has a harder edge.

    See Also
    --------
    highpass : Keeps what this removes.
    gaussian : The Gaussian shape, specified by sigma = 0.1874 / cutoff.
    fft_filter : Applies any response.

    Notes
    -----
    With r = hypot(fy, fx) / cutoff, the gain is::

        "gaussian"      H = 2 ** -(r**2)
        "butterworth"   H = 1 / (1 + r ** (2 * order))
        "ideal"         H = 1 if r <= 1, else 0

    If the impulse response is short, it is applied as a mask, whose weights are off by at most
    1e-4 in total. Otherwise the whole image is transformed.

    Missing pixels count as the plane that best fits the valid ones nearby, so a slope passes
    unchanged right up to a hole. `gaussian` takes their mean instead, and never overshoots.

    Examples
    --------
    >>> wave = np.cos(2 * np.pi * 0.1 * np.arange(20))[None]
    >>> gf.lowpass(wave, 0.1, mode="wrap")[0, 0].round(3)
    np.float64(0.5)
    """
    band = Band(_check_edge(shape, order), 0, _check_frequency(cutoff, "cutoff"))
    return plan_band("lowpass", band, ndim)


@operator(Example(cutoff=0.2, shape="ideal", axes=(-1,)))
def highpass(ndim: int, cutoff: float, *, shape: str = "gaussian", order: int = 2) -> Operation:
    """Keep what `lowpass` removes.

    Parameters
    ----------
    cutoff : float
        The frequency at which the smooth shapes have a gain of one half, in cycles per pixel.
    shape : {"gaussian", "butterworth", "ideal"}
        The shape of the edge, as for `lowpass`.
    order : int
        The order of the Butterworth shape.

    See Also
    --------
    lowpass : Keeps what this removes.
    unsharp : Adds the high frequencies to the image.

    Notes
    -----
    With the gain L of `lowpass` for the same arguments, the gain is::

        H = 1 - L

    The two fit the same planes beside holes, so they add up to the image there too.

    Examples
    --------
    >>> abs(gf.highpass(np.array([[4.0, 6, 4, 6]]), 0.1, mode="wrap")).round(3)
    array([[1., 1., 1., 1.]])
    """
    band = Band(_check_edge(shape, order), 0, _check_frequency(cutoff, "cutoff"), stops=True)
    return plan_band("highpass", band, ndim)


@operator(Example(low=0.05, high=0.15, axes=(-1,)))
def bandpass(
    ndim: int, low: float, high: float, *, shape: str = "gaussian", order: int = 2
) -> Operation:
    """Keep a ring of frequencies.

    Parameters
    ----------
    low, high : float
        The ring's edges, in cycles per pixel. The smooth shapes have a gain of one half at both,
        and of 1 at their geometric mean.
    shape : {"gaussian", "butterworth", "ideal"}
        The shape of the edge, as for `lowpass`.
    order : int
        The order of the Butterworth shape.

    See Also
    --------
    bandstop : Keeps what this removes.
    difference_of_gaussians : A band-pass that is specified by two scales.
    gabor : A band-pass for one direction.

    Notes
    -----
    With f = hypot(fy, fx) and r = abs(f**2 - low * high) / (f * (high - low)), the gain is::

        "gaussian"      H = 2 ** -(r**2)
        "butterworth"   H = 1 / (1 + r ** (2 * order))
        "ideal"         H = 1 if r <= 1, else 0

    Missing pixels count as a local plane, as in `lowpass`.

    Examples
    --------
    >>> wave = 100 + np.cos(2 * np.pi * 0.1 * np.arange(20))[None]
    >>> gf.bandpass(wave, 0.05, 0.2, mode="wrap")[0, 0].round(3)
    np.float64(1.0)
    """
    return plan_band("bandpass", Band(_check_edge(shape, order), *_check_ring(low, high)), ndim)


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
        The shape of the edge, as for `lowpass`.
    order : int
        The order of the Butterworth shape.

    See Also
    --------
    bandpass : Keeps what this removes.
    notch : Removes single frequencies in place of a ring.

    Notes
    -----
    With the gain B of `bandpass` for the same arguments, the gain is::

        H = 1 - B

    The two fit the same planes beside holes, so they add up to the image there too.

    Examples
    --------
    >>> wave = 100 + np.cos(2 * np.pi * 0.1 * np.arange(20))[None]
    >>> gf.bandstop(wave, 0.05, 0.2, mode="wrap")[0, 0].round(3)
    np.float64(100.0)
    """
    return plan_band(
        "bandstop", Band(_check_edge(shape, order), *_check_ring(low, high), stops=True), ndim
    )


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
        The waves' frequencies, in cycles per pixel. The opposite of each is removed too.
    radius : float
        The distance from each at which the gain has risen to one half, in cycles per pixel.
    shape : {"gaussian", "butterworth", "ideal"}
        The shape of the edge, as for `lowpass`.
    order : int
        The order of the Butterworth shape.

    See Also
    --------
    destripe : Finds the waves by itself.
    spectrum : Shows a wave as a pair of peaks.

    Notes
    -----
    With the gain L of `lowpass` for a cutoff of `radius`, the gain at the frequency f is::

        H(f) = product over c of (1 - L(f - c))

    Here c runs over the distinct given frequencies and their opposites, and each component of
    f - c is wrapped into the range from -0.5 to 0.5. Missing pixels count as a local plane, as in
    `lowpass`.

    Examples
    --------
    >>> gf.notch(np.array([[11.0, 10, 9, 10]]), (0, 0.25), 0.02, mode="wrap").round(3)
    array([[10., 10., 10., 10.]])
    """
    checks.require_axes(ndim, "notch", *FFT_AXES)
    given: Any = frequencies
    is_list = checks.is_sequence(given) and len(given) and checks.is_sequence(given[0])
    centres = checks.numbers(given if is_list else [given], "frequencies", 2)
    if centres.shape[1] != ndim or abs(centres).max() > 0.5:
        raise ValueError(
            f"frequencies={frequencies!r:.60} must each be {ndim} numbers from -0.5 to 0.5, "
            "in cycles per pixel"
        )
    notches = Notches(_check_edge(shape, order), centres, _check_frequency(radius, "radius"))
    return plan_notches(notches, ndim)


@operator(Example(tolerance=1e-4))
def spectrum(ndim: int) -> Operation:
    """Show the image's frequencies: log(1 + amplitude), with frequency 0 in the centre.

    The amplitude is that of `numpy.fft.fft2`, and index i of n has the frequency
    (i - n // 2) / n. Missing pixels count as the mean of the valid ones.

    Returns
    -------
    array
        The logarithmic amplitude of each frequency, in the shape of the image.

    See Also
    --------
    fft_filter : Takes gains in this layout.
    notch : Removes the waves that show as peaks.

    Notes
    -----
    For an image f, which is not tapered::

        out = log(1 + abs(fftshift(fft2(f))))

    Examples
    --------
    >>> np.expm1(gf.spectrum(np.array([[3.0, 2, 1, 2]]))).round(6)
    array([[0., 2., 8., 2.]])
    """
    checks.require_axes(ndim, "spectrum", 2)
    return _Spectrum()


def _check_edge(shape: str, order: int) -> Edge:
    shape = checks.choice(shape, "shape", ("gaussian", "butterworth", "ideal"))
    return Edge(shape, checks.integer(order, "order", min=1, max=_MAX_ORDER))


def _check_frequency(value: float, name: str) -> float:
    if checks.number(value, name) > _MAX_FREQUENCY:
        raise ValueError(
            f"{name}={value} is out of range; it is in cycles per pixel, so a period of "
            f"{value:g} pixels is {1 / value:.3g}"
        )
    return checks.number(value, name, min=_MIN_FREQUENCY)


def _check_ring(low: float, high: float) -> tuple[float, float]:
    ring = _check_frequency(low, "low"), _check_frequency(high, "high")
    if low >= high:
        raise ValueError(f"low={low} must be less than high={high}")
    return ring

"""The operators that undo the blur of a sensor's optics, motion and detectors."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks
from ...core.dtypes import Values
from ...design.masks.responses import mask_from_response, transfer_function
from ...engine.operation import Operation
from ..linear.operations import Dense
from ..registry import Example, operator
from ..spectral.responses import Aperture, CappedInverse, Regularised
from ..spectral.whole_image import FFT_AXES, plan_response

_MAX_CORRECTION_TAPS = 101

_Inverse = Callable[..., Callable[..., Values]]


@operator(Example(psf=[[0.02, 0.95, 0.03]], balance=0.01), masks=("psf",))
def wiener(ndim: int, psf: ArrayLike, balance: float, *, penalty: str = "constant") -> Operation:
    """Undo a known blur as far as the noise allows.

    Parameters
    ----------
    psf : array
        The point-spread function, as `convolve` takes it. `gpufilt.design` makes the usual ones.
    balance : float
        The weight of the penalty P. More gives less noise and less sharpness. Try 0.001 to 0.1.
    penalty : {"constant", "laplace", "frequency"}
        "constant" gives Wiener's filter for a ratio `balance` of noise to signal power. It divides
        the mean by 1 + balance; the others keep it. "laplace" is constrained least squares (Hunt
        1973) and scikit-image's default: P is the squared response of the Laplacian. "frequency"
        penalises the squared frequency (He 1988).

    See Also
    --------
    inverse_filter : Limits the gain in place of a penalty.
    correct_aperture : Undoes the blur of the detectors alone.
    unsharp : Sharpens without knowing the blur.

    Notes
    -----
    For a blur with the frequency response H, the gain is::

        G = conj(H) / (abs(H)**2 + balance * P)

        "constant"    P = 1
        "laplace"     P = (4 * sin(pi * fy)**2 + 4 * sin(pi * fx)**2)**2
        "frequency"   P = fy**2 + fx**2

    Examples
    --------
    >>> blurred = gf.convolve(np.array([[0.0, 0, 0, 10, 0, 0, 0]]), [[0, 0.7, 0.3]])
    >>> abs(gf.wiener(blurred, [[0, 0.7, 0.3]], 1e-4, mode="wrap")).round(1)
    array([[ 0.,  0.,  0., 10.,  0.,  0.,  0.]])
    """
    checks.require_axes(ndim, "wiener", *FFT_AXES)
    penalty = checks.choice(penalty, "penalty", ("constant", "laplace", "frequency"))
    return _plan_inverse(psf, ndim, Regularised, checks.positive(balance, "balance"), penalty)


@operator(Example(psf=[[0.03], [0.97]]), masks=("psf",))
def inverse_filter(ndim: int, psf: ArrayLike, *, max_gain: float = 10) -> Operation:
    """Undo a known blur in an image with little noise: divide by its response.

    Parameters
    ----------
    psf : array
        The point-spread function, as `convolve` takes it.
    max_gain : float
        The largest gain at any frequency. A frequency that the blur removed stays lost.

    See Also
    --------
    wiener : Also damps the frequencies at which noise prevails.

    Notes
    -----
    For a blur with the frequency response H, the gain is 0 where H is 0, and elsewhere::

        G = conj(H) / abs(H) * min(1 / abs(H), max_gain)

    Examples
    --------
    >>> blurred = gf.convolve(np.array([[0.0, 0, 0, 10, 0, 0, 0]]), [[0, 0.7, 0.3]])
    >>> abs(gf.inverse_filter(blurred, [[0, 0.7, 0.3]], mode="wrap")).round(2)
    array([[ 0.,  0.,  0., 10.,  0.,  0.,  0.]])
    """
    checks.require_axes(ndim, "inverse_filter", *FFT_AXES)
    return _plan_inverse(psf, ndim, CappedInverse, checks.positive(max_gain, "max_gain"))


def _plan_inverse(psf: ArrayLike, ndim: int, inverse: _Inverse, *settings: object) -> Operation:
    """Check a point-spread function, and plan the response `inverse(blur, *settings)`."""
    weights = checks.weights(psf, "psf", ndim)
    if abs(weights.sum()) <= 1e-9 * np.abs(weights).sum():
        raise ValueError("psf adds up to 0; a blur's weights add up to 1, or about that")
    return _plan_cached(weights.tobytes(), weights.shape, inverse, settings)


@lru_cache(maxsize=2)
def _plan_cached(
    psf: bytes, shape: tuple[int, ...], inverse: _Inverse, settings: tuple[object, ...]
) -> Operation:
    """Plan an inverse. It is cached, since finding its reach can take longer than applying it."""
    turned = np.flip(np.frombuffer(psf).reshape(shape))
    blur = transfer_function(turned, origin=[(n - 1) // 2 for n in shape])
    return plan_response(inverse(blur, *settings), len(shape), 1 / max(shape))


@operator(Example(size=5))
def correct_aperture(
    ndim: int,
    *,
    footprint: float | Sequence[float] = 1,
    shape: str = "square",
    overlap_only: bool = False,
    balance: float = 0,
    size: int | Sequence[int] = 9,
    method: str = "least_squares",
) -> Operation:
    """Restore the contrast that detectors lose by averaging over their footprint (He 1988).

    The result estimates the value at each pixel's centre, and keeps the mean.

    Parameters
    ----------
    footprint : float, or one for each axis
        A detector's width, in pixels: more than 1 is an overlap, and less a gap.
    shape : {"square", "circle"}
        The shape of a detector. Two footprints make it a rectangle or an ellipse.
    overlap_only : bool
        Estimate the mean over each pixel's own square instead.
    balance : float
        The weight of the "frequency" penalty of `wiener`. It is needed once the footprint removes
        a frequency, as a square does from a width of 2 on, and a circle from 1.725. Try 0.1 for a
        width of 3, and 0.4 for 4.
    size : int, or one for each axis
        The mask's number of taps, which must be odd.
    method : {"least_squares", "integral"}
        How the mask is fitted, as for `gpufilt.design.mask_from_response`.

    See Also
    --------
    wiener : Undoes any known blur.
    gpufilt.design.mask_from_response : Designs the mask.

    Notes
    -----
    A detector with the footprint (py, px) has the frequency response::

        "square"   H = sinc(py * fy) * sinc(px * fx)
        "circle"   H = 2 * J1(pi * r) / (pi * r),   r = hypot(py * fy, px * fx)

    With `overlap_only`, H is divided by sinc(fy) * sinc(fx). The mask is fitted to this gain, and
    then scaled to a sum of 1::

        G = H / (H**2 + balance * (fy**2 + fx**2))

    Examples
    --------
    >>> gf.correct_aperture(np.array([[50, 50, 50, 150, 150, 150]], np.uint8), dtype=np.uint8)
    array([[ 50,  53,  42, 158, 147, 150]], dtype=uint8)
    """
    checks.require_axes(ndim, "correct_aperture", *FFT_AXES)
    widths = checks.per_axis(footprint, "footprint", ndim, checks.number, min=0, max=100)
    shape = checks.choice(shape, "shape", ("square", "circle"))
    if shape == "circle":
        checks.require_axes(ndim, "shape='circle'", 2)
    aperture = Aperture(shape, widths, checks.flag(overlap_only, "overlap_only"))
    balance = checks.number(balance, "balance", min=0)
    if aperture.has_zeros and not balance:
        raise ValueError(
            f"footprint={footprint} removes some frequencies, which no gain brings back; "
            "give a balance, such as 0.1"
        )
    sizes = checks.per_axis(size, "size", ndim, checks.integer, min=1, max=_MAX_CORRECTION_TAPS)
    if not all(taps % 2 for taps in sizes):
        raise ValueError(f"size={size} must be odd")
    method = checks.choice(method, "method", ("least_squares", "integral"))
    response = Regularised(aperture, balance, "frequency")
    return Dense(
        mask_from_response(response, sizes, ndim=ndim, method=method, unit_sum=True), "auto"
    )

"""Undoes what the optics, the motion and the detectors of a sensor blurred."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks
from ...core.dtypes import Values
from ...design.masks.responses import mask_from_response, transfer_function
from ...engine.operation import Operation
from ..linear.convolution import Dense
from ..registry import Example, operator
from ..spectral.responses import Aperture, CappedInverse, Regularised
from ..spectral.whole_image import by_response, check_axes

_LARGEST_CORRECTION = 101

_Inverse = Callable[..., Callable[..., Values]]


@operator(Example(psf=[[0.02, 0.95, 0.03]], balance=0.01), masks=("psf",))
def wiener(ndim: int, psf: ArrayLike, balance: float, *, penalty: str = "constant") -> Operation:
    """Undo a known blur as far as the noise allows.

    For a blur with the response H, the gain is conj(H) / (abs(H) ** 2 + balance * P).

    Parameters
    ----------
    psf : array
        The picture of a point, as `convolve` would take it. `gpufilt.design` makes the usual ones.
    balance : float
        More gives less noise and less sharpness. Try 0.001 to 0.1.
    penalty : {"constant", "laplace", "frequency"}
        "constant" is P = 1, Wiener's filter for a ratio `balance` of noise to signal power. It
        divides the mean by 1 + balance; the others keep it. "laplace" is constrained least
        squares (Hunt 1973) and scikit-image's default: P is the squared response of the
        Laplacian. "frequency" is P = fy ** 2 + fx ** 2 (He 1988).

    Examples
    --------
    >>> blurred = gf.convolve(np.array([[0.0, 0, 0, 10, 0, 0, 0]]), [[0, 0.7, 0.3]])
    >>> abs(gf.wiener(blurred, [[0, 0.7, 0.3]], 1e-4, mode="wrap")).round(1)
    array([[ 0.,  0.,  0., 10.,  0.,  0.,  0.]])
    """
    penalty = checks.choice(penalty, "penalty", ("constant", "laplace", "frequency"))
    return _undoing(psf, ndim, Regularised, checks.positive(balance, "balance"), penalty)


@operator(Example(psf=[[0.03], [0.97]]), masks=("psf",))
def inverse_filter(ndim: int, psf: ArrayLike, *, max_gain: float = 10) -> Operation:
    """Undo a known blur in an image with little noise: divide by its response.

    Parameters
    ----------
    psf : array
        The picture of a point, as `convolve` would take it.
    max_gain : float
        No frequency is amplified by more. One that the blur removed stays lost.

    Examples
    --------
    >>> blurred = gf.convolve(np.array([[0.0, 0, 0, 10, 0, 0, 0]]), [[0, 0.7, 0.3]])
    >>> abs(gf.inverse_filter(blurred, [[0, 0.7, 0.3]], mode="wrap")).round(2)
    array([[ 0.,  0.,  0., 10.,  0.,  0.,  0.]])
    """
    return _undoing(psf, ndim, CappedInverse, checks.positive(max_gain, "max_gain"))


def _undoing(psf: ArrayLike, ndim: int, inverse: _Inverse, *settings: object) -> Operation:
    check_axes(ndim)
    weights = checks.weights(psf, "psf", ndim)
    if abs(weights.sum()) <= 1e-9 * np.abs(weights).sum():
        raise ValueError("psf adds up to 0; a blur's weights add up to 1, or about that")
    return _planned(weights.tobytes(), weights.shape, inverse, settings)


@lru_cache(maxsize=2)
def _planned(
    psf: bytes, shape: tuple[int, ...], inverse: _Inverse, settings: tuple[object, ...]
) -> Operation:
    """Kept, since finding how far an inverse reaches can take longer than applying it."""
    turned = np.flip(np.frombuffer(psf).reshape(shape))
    blur = transfer_function(turned, origin=[(n - 1) // 2 for n in shape])
    return by_response(inverse(blur, *settings), len(shape), 1 / max(shape))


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
        Of a detector. Two footprints make it a rectangle or an ellipse.
    overlap_only : bool
        Estimate the mean over each pixel's own square instead.
    balance : float
        As for `wiener` with its "frequency" penalty. It is needed once the footprint removes a
        frequency: a square from 2 on, a circle from 1.725. Try 0.1 at 3 and 0.4 at 4.
    size : int, or one for each axis
        The mask's number of taps, odd.
    method : {"least_squares", "integral"}
        As for `gpufilt.design.mask_from_response`.

    Examples
    --------
    >>> gf.correct_aperture(np.array([[50, 50, 50, 150, 150, 150]], np.uint8), dtype=np.uint8)
    array([[ 50,  53,  42, 158, 147, 150]], dtype=uint8)
    """
    check_axes(ndim)
    widths = checks.per_axis(footprint, "footprint", ndim, checks.number, min=0, max=100)
    shape = checks.choice(shape, "shape", ("square", "circle"))
    if shape == "circle" and ndim != 2:
        raise ValueError(f"shape='circle' needs two axes, but axes names {ndim}")
    aperture = Aperture(shape, widths, checks.flag(overlap_only, "overlap_only"))
    balance = checks.number(balance, "balance", min=0)
    if aperture.has_zeros and not balance:
        raise ValueError(
            f"footprint={footprint} removes some frequencies, which no gain brings back; "
            "give a balance, such as 0.1"
        )
    sizes = checks.per_axis(size, "size", ndim, checks.integer, min=1, max=_LARGEST_CORRECTION)
    if not all(taps % 2 for taps in sizes):
        raise ValueError(f"size={size} must be odd")
    method = checks.choice(method, "method", ("least_squares", "integral"))
    response = Regularised(aperture, balance, "frequency")
    return Dense(
        mask_from_response(response, sizes, ndim=ndim, method=method, unit_sum=True), "auto"
    )

"""Interpolators for one offset between the samples, and for every offset."""

import numpy as np

from ...core import checks
from ...core.dtypes import Floats, Values
from ..optimizer import ansatz
from ..optimizer.fixed_point import check_denominator
from ..optimizer.grid import Grid, Norm, Weight, make_grid
from ..optimizer.problem import fit_linear
from ..results import ContinuousInterpolator, Interpolator

_MAX_SIZE = 64
_FITTED_OFFSETS = 33


def interpolator(
    size: int,
    *,
    offset: float = 0.5,
    unit_gain: bool = True,
    weight: Weight = 4,
    norm: Norm = "l2",
    denominator: int | None = None,
) -> Interpolator:
    """Design the taps that estimate a value between the samples. Apply them per axis.

    Parameters
    ----------
    size : int
        The number of taps, 2 to 64.
    offset : float
        How far the point lies beyond the sample under tap ``(size - 1) // 2``. The taps cover the
        nearest samples, so it is 0 to 1 for an even size and -0.5 to 0.5 for an odd one.
    unit_gain : bool
        Make the taps sum to 1, which keeps a constant image as it is.
    weight, norm, denominator
        As in `optimize`.

    Returns
    -------
    Interpolator
        ``.taps``, ``.offset`` and ``.error``.

    See Also
    --------
    continuous_interpolator : Design the taps for every offset at once.
    interpolation_error : Predict the error of linear interpolation on an image.

    Notes
    -----
    Let θ = 2πf, and number the taps h[r] from 0. The error is the weighted norm, as in `optimize`,
    of the deviation::

        d(θ) = Σ h[r] exp(i (r - r0) θ) - 1,   where r0 = (size - 1) // 2 + offset

    References
    ----------
    Scharr 2000, section 4.6.4 and tables B.7 to B.10.

    Examples
    --------
    >>> interpolator(4, offset=1 / 3, denominator=256).taps * 256
    array([-22., 197.,  98., -17.])
    """
    size = checks.strict_integer(size, "size", min=2, max=_MAX_SIZE)
    low, high = (-0.5, 0.5) if size % 2 else (0, 1)
    offset = checks.strict_number(offset, f"offset (for size {size})", min=low, max=high)
    denominator = check_denominator(denominator)
    return _design(size, offset, make_grid(1, weight, norm), unit_gain, denominator)


def _design(
    size: int, offset: float, grid: Grid, unit_gain: bool = True, denominator: int | None = None
) -> Interpolator:
    if offset % 1 == 0:
        return Interpolator(np.eye(size)[(size - 1) // 2 + int(offset)], 0.0, offset)
    # Half-way between samples the real optimum is symmetric, but the best integers need not be.
    symmetric = size % 2 == 0 and offset == 0.5 and denominator is None
    innermost_first = np.argsort(np.abs(ansatz.offsets(size)), kind="stable")
    masks = ansatz.even_masks(size) if symmetric else np.eye(size)[innermost_first]
    mask = ansatz.constrained(masks, np.ones(size)) if unit_gain else ansatz.unconstrained(masks)
    waves = _waves(size, offset, *grid.theta)
    parameters, error = fit_linear(
        lambda h: _deviation(waves, mask(h)), mask.count, grid, denominator
    )
    return Interpolator(mask.exact(parameters, denominator), error, offset)


def _waves(size: int, offset: float, theta: Floats) -> Values:
    return np.exp(1j * np.outer(theta, np.arange(size) - (size - 1) // 2 - offset))


def _deviation(waves: Values, taps: Floats) -> Values:
    # Not `@`: BLAS starts threads for complex products this small, which stalls on a busy machine.
    return np.asarray(np.einsum("ij,j", waves, taps) - 1)


def interpolation_deviation(taps: Floats, offset: float, theta: Floats) -> Values:
    """Return the complex error of interpolating a unit wave of each wave number `theta`."""
    return _deviation(_waves(len(taps), offset, theta), taps)


def continuous_interpolator(
    size: int, *, degree: int = 7, weight: Weight = 4
) -> ContinuousInterpolator:
    """Design the best interpolator for every offset at once, as polynomials in the offset.

    The taps sum to 1 everywhere, and return the sample itself at offsets 0 and 1.

    Parameters
    ----------
    size : int
        The number of taps: even, 2 to 64. (An odd number would jump half-way between samples.)
    degree : int
        The degree of the polynomials, 1 to 11. With up to 8 taps, degree 5 follows the best taps
        to 4e-5, and degree 7 to 2e-7.
    weight
        As in `optimize`. The norm is L2.

    Returns
    -------
    ContinuousInterpolator
        ``.at(offset)``, ``.coefficients`` and ``.error``, which is that of the worst offset.

    See Also
    --------
    interpolator : Design the taps for one offset.
    gpufilt.warp : Resample an image.

    Notes
    -----
    At the offset t, the taps are::

        h(t) = Σ coefficients[k] · t^k,   for k from 0 to degree

    The coefficients are a least-squares fit to the taps of `interpolator` at 33 offsets with
    Chebyshev spacing.

    References
    ----------
    Scharr 2000, section 7.2.

    Examples
    --------
    >>> continuous_interpolator(4).at(0.5).round(4)
    array([-0.0856,  0.5856,  0.5856, -0.0856])
    """
    size = checks.strict_integer(size, "size", min=2, max=_MAX_SIZE)
    if size % 2:
        raise ValueError(f"size must be even, from 2 to {_MAX_SIZE}, got {size}")
    degree = checks.strict_integer(degree, "degree", min=1, max=11)
    grid = make_grid(1, weight)
    # Chebyshev's spacing makes a least-squares fit nearly the best in the maximum norm too.
    offsets = np.sin(np.linspace(0, np.pi / 2, _FITTED_OFFSETS)) ** 2
    best = np.array([_design(size, offset, grid).taps for offset in offsets])

    # Fit linear interpolation plus multiples of t^k - t, which vanish at both samples.
    before, after = best[0], best[-1]
    bends = offsets[:, None] ** np.arange(2, degree + 1) - offsets[:, None]
    higher = np.linalg.lstsq(bends, best - before - np.outer(offsets, after - before))[0]
    higher = ansatz.on_common_scale(higher)
    higher[:, size // 2] -= higher.sum(axis=1)
    coefficients = np.vstack([before, after - before - higher.sum(axis=0), higher])

    fitted = np.vander(offsets, degree + 1, increasing=True) @ coefficients
    error = max(
        grid.error(interpolation_deviation(taps, offset, *grid.theta))
        for taps, offset in zip(fitted, offsets, strict=True)
    )
    return ContinuousInterpolator(coefficients, error)

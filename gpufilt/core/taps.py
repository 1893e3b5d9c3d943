"""The taps of the classical smoothers, and the separation of a mask into taps for each axis."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

# At a tiny sigma, this floor keeps the few taps that a derivative needs from vanishing.
_MIN_WEIGHT = 1e-12


def gaussian_radius(sigma: float, truncate: float = 4) -> int:
    """Return the radius of a Gaussian that ends at `truncate` sigmas, rounded as SciPy does."""
    return int(truncate * sigma + 0.5)


def window_radius(sigma: float) -> int:
    """Return the radius of a Gaussian window, which covers at least three sigmas."""
    return math.ceil(3 * sigma)


def window_taps(sigma: float) -> NDArray[np.float64]:
    """Sample the Gaussian window over which a tensor or another local statistic is averaged."""
    return gaussian_taps(sigma, radius=window_radius(sigma))


def gaussian_taps(
    sigma: float, truncate: float = 4, *, order: int = 0, radius: int | None = None
) -> NDArray[np.float64]:
    """Sample a Gaussian, or its derivative with exact moments. `radius` overrides `truncate`.

    A derivative is the Gaussian times a polynomial. Sampling and truncation spoil Hermite's, so
    the polynomial here is the one that differentiates 1, x, ..., x**(order + 1) exactly.
    """
    needed = (order + 1) // 2
    radius = max(gaussian_radius(sigma, truncate) if radius is None else radius, needed)
    x = np.arange(-radius, radius + 1.0)
    gaussian = np.exp(-0.5 * (x / max(sigma, 1e-3)) ** 2)
    if order == 0:
        return np.asarray(gaussian / gaussian.sum())

    root = np.sqrt(np.maximum(gaussian, _MIN_WEIGHT * (np.abs(x) <= needed)))
    unit = max(sigma, 1.0)
    powers = np.vander(x / unit, order + 1, increasing=True).T
    moments = np.zeros(order + 1)
    moments[order] = math.factorial(order) / unit**order
    solve = np.linalg.pinv(powers * root)
    taps = np.zeros_like(x)
    for _ in range(3):  # each pass removes the rounding error of the one before
        taps += root * (solve @ (moments - powers @ taps))
    return np.asarray((taps + (-1) ** order * taps[::-1]) / 2)


def box_taps(size: int) -> NDArray[np.float64]:
    return np.full(size, 1 / size)


def binomial_taps(size: int) -> NDArray[np.float64]:
    """Return a row of Pascal's triangle with `size` entries, scaled to sum to 1."""
    # Work from the centre outwards, so that nothing overflows.
    k = np.arange(size // 2, size - 1)
    half = np.cumprod(np.concatenate(([1.0], (size - 1 - k) / (k + 1))))
    taps = np.concatenate((half[::-1][: size // 2], half))
    return np.asarray(taps / taps.sum())


def separate(mask: NDArray[np.float64]) -> tuple[list[NDArray[np.float64]], float]:
    """Factor a mask into one list of taps for each axis. Return them and their relative L1 error.

    The taps are the lines through the largest weight. Unlike singular vectors, they keep the mask's
    zeros and signs exactly.
    """
    peak: Any = np.unravel_index(np.abs(mask).argmax(), mask.shape)
    lines = [mask[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(mask.ndim)]
    if mask[peak] == 0:
        return lines, 0.0
    longest = int(np.argmax(mask.shape))
    taps = [line if axis == longest else line / mask[peak] for axis, line in enumerate(lines)]
    product = functools.reduce(np.multiply.outer, taps)
    return taps, float(np.abs(mask - product).sum() / np.abs(mask).sum())

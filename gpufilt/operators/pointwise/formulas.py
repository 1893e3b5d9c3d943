"""The formulas that the primitive `evaluate` applies to single pixels.

kernels/pointwise/formula.cu implements each under the same name. NaN is a missing pixel.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Formula = Callable[..., Any]


def difference(a: Any, b: Any) -> Any:
    """Return a - b."""
    return a - b


def despiked(pixel: Any, median: Any, threshold: Any) -> Any:
    """Return the median where the pixel is more than `threshold` from it, and else the pixel."""
    return np.where(abs(pixel - median) > threshold, median, pixel)


def binarised(pixel: Any, level: Any, offset: Any, slack: Any) -> Any:
    """Return 1 where the pixel is at least `level - offset`, and 0 elsewhere.

    `slack` allows for the relative rounding error of the level.
    """
    return np.heaviside((pixel - level) + offset + slack * abs(level), 1)


def flattened(pixel: Any, flat: Any, dark: Any, level: Any) -> Any:
    """Return the flat-field correction, which is NaN where `flat` is no brighter than `dark`."""
    return _saturated((pixel - dark) * (level / np.where(flat > dark, flat - dark, np.nan)))


def squared(pixel: Any) -> Any:
    """Return the pixel's square."""
    return _saturated(pixel * pixel)


def despeckled(pixel: Any, mean: Any, mean_square: Any, noise: Any) -> Any:
    """Return Lee's estimate, for speckle that has the variance `noise` where the mean is 1."""
    variance, speckle = mean_square - mean**2, noise * mean**2
    return np.where(variance > speckle, pixel + (mean - pixel) * (speckle / variance), mean)


def chosen(pixel: Any, control: Any, number: Any, otherwise: Any) -> Any:
    """Return the pixel where `control` rounds to `number`, and `otherwise` elsewhere."""
    return np.where(np.rint(control) == number, pixel, otherwise)


def power(pixel: Any, exponent: Any, white: Any) -> Any:
    """Return the gamma curve that keeps 0, `white` and the pixel's sign."""
    return np.copysign(_saturated(white * (abs(pixel) / white) ** exponent), pixel)


def _saturated(values: Any) -> Any:
    """Keep results finite, since a reader would take an infinity for a missing pixel."""
    limits = np.finfo(values.dtype)
    return values.clip(limits.min, limits.max)

"""Formulas of single pixels. kernels/pointwise/formula.cu has the same ones under the same names."""

from collections.abc import Callable
from typing import Any

import numpy as np

Formula = Callable[..., Any]


def difference(a: Any, b: Any) -> Any:
    return a - b


def excess(a: Any, b: Any) -> Any:
    """Missing where there is none."""
    return np.where(a > b, a - b, np.nan)


def despiked(pixel: Any, median: Any, threshold: Any) -> Any:
    return np.where(abs(pixel - median) > threshold, median, pixel)


def binarised(pixel: Any, level: Any, offset: Any, slack: Any) -> Any:
    """1 from `level - offset` up. `slack` allows for the level's relative rounding error."""
    return np.heaviside((pixel - level) + offset + slack * abs(level), 1)


def flattened(pixel: Any, flat: Any, dark: Any, level: Any) -> Any:
    return (pixel - dark) * (level / excess(flat, dark))


def power(pixel: Any, exponent: Any, white: Any) -> Any:
    return np.copysign(white * (abs(pixel) / white) ** exponent, pixel)

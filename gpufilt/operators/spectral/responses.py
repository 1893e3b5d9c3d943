"""The frequency responses of the spectral and restoration operators, as callables that pickle.

A response takes one array of frequencies for each axis, in cycles per pixel, and returns gains.
"""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...core.dtypes import Floats, Values

_ROUNDING = 1e-9  # so that a frequency on an ideal edge passes, however it was computed
_NO_GAIN = 1e-12  # below this share of 1 / max_gain, a blur has removed the frequency


@dataclass(frozen=True)
class Edge:
    """The shape of a low-pass edge. Called with (f / cutoff)**2, it returns the gain at f.

    The gain is 1 at f = 0. At the cutoff, that of the smooth shapes is one half.
    """

    shape: str
    order: int

    def __call__(self, squares: Floats) -> Floats:
        if self.shape == "ideal":
            return np.asarray(squares <= 1 + _ROUNDING, float)
        if self.shape == "gaussian":
            return np.asarray(np.exp2(-squares))
        with np.errstate(over="ignore"):
            return np.asarray(1 / (1 + squares**self.order))


@dataclass(frozen=True)
class Band:
    """A response that passes or stops the frequencies whose length is from `low` to `high`."""

    edge: Edge
    low: float
    high: float
    stops: bool = False

    def __call__(self, *frequencies: Floats) -> Floats:
        squares = _sum_of_squares(frequencies)
        if self.low == 0:
            gains = self.edge(squares / self.high**2)
        else:  # the classical map of a band onto a low-pass
            with np.errstate(divide="ignore"):
                off_centre = (squares - self.low * self.high) / (self.high - self.low)
                gains = self.edge(off_centre**2 / squares)
        return 1 - gains if self.stops else gains


@dataclass(frozen=True, eq=False)
class Notches:
    """A response that stops the frequencies within `radius` of each centre or its opposite."""

    edge: Edge
    centres: Floats
    radius: float

    def __call__(self, *frequencies: Floats) -> Floats:
        gains = np.ones(())
        # A frequency is the same as one a whole cycle on, and so may be its own opposite.
        for centre in np.unique(np.concatenate((self.centres, -self.centres)) % 1, axis=0):
            offsets = ((f - at + 0.5) % 1 - 0.5 for f, at in zip(frequencies, centre, strict=True))
            gains = gains * (1 - self.edge(_sum_of_squares(offsets) / self.radius**2))
        return gains


@dataclass(frozen=True)
class Regularised:
    """Wiener's inverse of a blur H, which is conj(H) / (abs(H)**2 + balance * penalty)."""

    blur: Callable[..., Values]
    balance: float
    penalty: str

    def __call__(self, *frequencies: Floats) -> Values:
        blur = self.blur(*frequencies)
        noise: Floats | float = 1.0
        if self.penalty == "frequency":
            noise = _sum_of_squares(frequencies)
        elif self.penalty == "laplace":
            noise = _sum_of_squares(2 * np.sin(np.pi * f) for f in frequencies) ** 2
        return np.asarray(blur.conj() / (blur.real**2 + blur.imag**2 + self.balance * noise))


@dataclass(frozen=True)
class CappedInverse:
    """The inverse 1 / H of a blur, with its magnitude limited to `max_gain`, and 0 where H is."""

    blur: Callable[..., Values]
    max_gain: float

    def __call__(self, *frequencies: Floats) -> Values:
        blur = self.blur(*frequencies)
        size = np.abs(blur)
        divisor = np.where(
            size > _NO_GAIN / self.max_gain, size * np.maximum(size, 1 / self.max_gain), np.inf
        )
        return np.asarray(blur.conj() / divisor)


@dataclass(frozen=True)
class Aperture:
    """The response of a detector that averages over its footprint, in pixels along each axis.

    With `overlap_only`, it is divided by the response of a detector that covers exactly one pixel.
    """

    shape: str
    footprint: tuple[float, ...]
    overlap_only: bool

    @property
    def has_zeros(self) -> bool:
        """Whether the response is 0 at some frequency of the image."""
        if self.shape == "square":
            return max(self.footprint) >= 2
        return math.hypot(*self.footprint) / 2 >= 1.2196  # the first zero of the Airy pattern

    def __call__(self, *frequencies: Floats) -> Floats:
        scaled = [f * width for f, width in zip(frequencies, self.footprint, strict=True)]
        if self.shape == "square":
            gains = functools.reduce(np.multiply, map(np.sinc, scaled))
        else:
            from scipy.special import j1

            angles = np.maximum(np.pi * np.sqrt(_sum_of_squares(scaled)), 1e-100)
            gains = 2 * j1(angles) / angles
        if self.overlap_only:
            gains = gains / functools.reduce(np.multiply, map(np.sinc, frequencies))
        return np.asarray(gains)


def _sum_of_squares(terms: Iterable[Floats]) -> Floats:
    return np.asarray(functools.reduce(np.add, map(np.square, terms)))

"""Filters that no peer has, composed from what it does have, as its users would."""

import itertools
import math
from functools import lru_cache
from typing import Any

import numpy as np

Array = Any

_SPARES = 12


@lru_cache(maxsize=1)
def _spares(shape: tuple[int, ...]) -> Array:
    return np.empty((_SPARES, *shape), np.float32)


class ByOpenCv:
    """It writes into arrays that exist already, and takes each again after `_SPARES` results."""

    def __init__(self, library: Any) -> None:
        self._cv, self.xp, self._turns = library.cv, np, itertools.cycle(range(_SPARES))

    def _spare(self, like: Array) -> Array:
        return _spares(like.shape)[next(self._turns)]

    def separable(self, image: Array, along_y: Any, along_x: Any) -> Array:
        taps = np.float32(along_x), np.float32(along_y)
        return self._cv.sepFilter2D(
            image, self._cv.CV_32F, *taps, self._spare(image), borderType=self._cv.BORDER_REFLECT
        )

    def dense(self, image: Array, weights: Array) -> Array:
        return self._cv.filter2D(
            image, self._cv.CV_32F, weights, self._spare(image), borderType=self._cv.BORDER_REFLECT
        )

    def multiply(self, one: Array, other: Array) -> Array:
        return self._cv.multiply(one, other, self._spare(one))

    def exp(self, values: Array) -> Array:
        return self._cv.exp(values, self._spare(values))

    def sqrt(self, values: Array) -> Array:
        return self._cv.sqrt(values, self._spare(values))

    def hypot(self, y: Array, x: Array) -> Array:
        return self._cv.magnitude(x, y, self._spare(x))

    def cosine_and_sine(self, angles: Array) -> tuple[Array, Array]:
        return self._cv.polarToCart(None, angles, self._spare(angles), self._spare(angles))

    def length_and_angle(self, y: Array, x: Array) -> tuple[Array, Array]:
        """The angle is from 0 to 2 pi."""
        return self._cv.cartToPolar(x, y, self._spare(x), self._spare(x))


class ByScipy:
    """On a GPU too."""

    def __init__(self, library: Any) -> None:
        self._ndimage, self.xp = library.ndimage, library.xp
        self.exp, self.sqrt = self.xp.exp, self.xp.sqrt
        self.multiply, self.hypot = self.xp.multiply, self.xp.hypot

    def separable(self, image: Array, along_y: Any, along_x: Any) -> Array:
        real = np.promote_types(image.dtype, np.float32)
        for axis, taps in enumerate((along_y, along_x)):
            image = self._ndimage.correlate1d(image, self.xp.asarray(taps, real), axis, output=real)
        return image

    def dense(self, image: Array, weights: Array) -> Array:
        return self._ndimage.correlate(image, self.xp.asarray(weights))

    def cosine_and_sine(self, angles: Array) -> tuple[Array, Array]:
        return self.xp.cos(angles), self.xp.sin(angles)

    def length_and_angle(self, y: Array, x: Array) -> tuple[Array, Array]:
        return self.xp.hypot(y, x), self.xp.arctan2(y, x) % (2 * np.pi)


Tools = ByOpenCv | ByScipy

_DERIVATIVE, _SMOOTHER = (-0.5, 0, 0.5), (3 / 16, 10 / 16, 3 / 16)


def scharr(by: Tools, image: Array) -> tuple[Array, Array]:
    return by.separable(image, _DERIVATIVE, _SMOOTHER), by.separable(image, _SMOOTHER, _DERIVATIVE)


def scharr_divergence(by: Tools, along_y: Array, along_x: Array) -> Array:
    total = by.separable(along_y, _DERIVATIVE, _SMOOTHER)
    total += by.separable(along_x, _SMOOTHER, _DERIVATIVE)
    return total


def window(by: Tools, image: Array, rho: float) -> Array:
    radius = np.ceil(3 * rho)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / rho) ** 2)
    return by.separable(image, *[taps / taps.sum()] * 2)


def bilateral(image: Array, sigma: float, contrast: float) -> Array:
    """On a disc, one neighbour at a time: an oracle, too slow to be a peer."""
    radius, total, weight = math.ceil(3 * sigma), 0, 0
    for y, x in (
        np.argwhere(np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]) <= radius)
        - radius
    ):
        other = np.roll(image, (y, x), (-2, -1))
        share = np.exp(-(y * y + x * x) / (2 * sigma**2) - (other - image) ** 2 / (2 * contrast**2))
        total, weight = total + share * other, weight + share
    return total / weight

"""Filters that no peer has, composed from what it does have, as its users would."""

import math
from typing import Any

import numpy as np

Array = Any


class ByOpenCv:
    def __init__(self, library: Any) -> None:
        self._cv, self.exp, self.sqrt, self.xp = library.cv, library.cv.exp, library.cv.sqrt, np

    def separable(self, image: Array, along_y: Any, along_x: Any) -> Array:
        taps = np.float32(along_x), np.float32(along_y)
        return self._cv.sepFilter2D(
            image, self._cv.CV_32F, *taps, borderType=self._cv.BORDER_REFLECT
        )

    def cosine_and_sine(self, angles: Array) -> tuple[Array, Array]:
        return self._cv.polarToCart(None, angles)


class ByScipy:
    """On a GPU too."""

    def __init__(self, library: Any) -> None:
        self._ndimage, self.xp = library.ndimage, library.xp
        self.exp, self.sqrt = self.xp.exp, self.xp.sqrt

    def separable(self, image: Array, along_y: Any, along_x: Any) -> Array:
        real = np.promote_types(image.dtype, np.float32)
        for axis, taps in enumerate((along_y, along_x)):
            image = self._ndimage.correlate1d(image, self.xp.asarray(taps, real), axis, output=real)
        return image

    def cosine_and_sine(self, angles: Array) -> tuple[Array, Array]:
        return self.xp.cos(angles), self.xp.sin(angles)


Tools = ByOpenCv | ByScipy

_DERIVATIVE, _SMOOTHER = (-0.5, 0, 0.5), (3 / 16, 10 / 16, 3 / 16)


def scharr(by: Tools, image: Array) -> tuple[Array, Array]:
    return by.separable(image, _DERIVATIVE, _SMOOTHER), by.separable(image, _SMOOTHER, _DERIVATIVE)


def window(by: Tools, image: Array, rho: int) -> Array:
    taps = np.exp(-0.5 * (np.arange(-3 * rho, 3 * rho + 1) / rho) ** 2)
    return by.separable(image, *[taps / taps.sum()] * 2)


def structure_tensor(by: Tools, image: Array, rho: int) -> tuple[Array, ...]:
    y, x = scharr(by, image)
    return tuple(window(by, product, rho) for product in (y * y, y * x, x * x))


def steered(by: Tools, image: Array, angles: Array, masks: Any) -> Array:
    """The second derivative along the angles, from the masks for yy, 2 yx and xx."""
    yy, twice_yx, xx = (by.separable(image, *mask.taps) for mask in masks)
    cosine, sine = by.cosine_and_sine(angles)
    return (xx * cosine + twice_yx * sine) * cosine + yy * sine * sine


def coherence_step(by: Tools, u: Array, rho: int, contrast: float, floor: float = 0.001) -> Array:
    """Scharr's scheme without damping. It takes no care of signs at the border."""
    uy, ux = scharr(by, u)
    difference, mixed = window(by, ux * ux - uy * uy, rho), window(by, 2 * ux * uy, rho)
    square = by.xp.maximum(difference * difference + mixed * mixed, contrast**4 / 80)
    half = by.exp(-(contrast**4) / square) * ((1 - floor) / 2)
    turn, mean = half / by.sqrt(square), half + floor
    flux_y = mean * uy - turn * (mixed * ux - difference * uy)
    flux_x = mean * ux - turn * (difference * ux + mixed * uy)
    down = by.separable(flux_y, _DERIVATIVE, _SMOOTHER)
    return u + down + by.separable(flux_x, _SMOOTHER, _DERIVATIVE)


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

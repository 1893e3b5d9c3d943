"""Filters that preserve edges."""

import math
from typing import Any

import numpy as np

from bench import composed
from bench.cases.case import Array, Case, at_three_scales, step

_CONTRAST = 30


def _by_opencv(it: Any, a: Array, sigma: float, contrast: float, out: Array = None) -> Array:
    return it.cv.bilateralFilter(a, 2 * math.ceil(3 * sigma) + 1, contrast, sigma, out)


def _bilateral(sigma: float) -> Case:
    return Case(
        "Nonlinear",
        f"bilateral, sigma {sigma}",
        step("bilateral", sigma, _CONTRAST, window="disc"),
        {"opencv": lambda it, a, out: _by_opencv(it, a, sigma, _CONTRAST, out)},
        ("float32", "uint8"),
        reach=max(16, math.ceil(3 * sigma)),
        oracle=lambda a: composed.bilateral(a, sigma, _CONTRAST),
    )


def _coupled_bilateral(sigma: float) -> Case:
    """OpenCV adds up the bands' differences where we add their squares.

    The bands here are equal, so that both give one result. They lie pixel by pixel, as OpenCV's do.
    """

    def by_opencv(it: Any, a: Array, out: Array) -> Array:
        return _by_opencv(it, a.transpose(1, 2, 0), sigma, 3 * _CONTRAST).transpose(2, 0, 1)

    return _bilateral(sigma)._replace(
        name=f"bilateral, 3 coupled bands, sigma {sigma}",
        pipeline=step("bilateral", sigma, 3**0.5 * _CONTRAST, window="disc", couple_bands=True),
        peers={"opencv": by_opencv},
        scene=lambda texture: np.dstack([texture] * 3).transpose(2, 0, 1),
    )


def _bilateral_chain(sigma: float, stages: int = 3) -> Case:
    def chained(a: Array, bilateral: Any) -> Array:
        for stage in range(stages):
            a = bilateral(a, sigma * 2**stage, _CONTRAST / 2**stage)
        return a

    return Case(
        "Nonlinear",
        f"bilateral_chain, sigma {sigma}",
        step("bilateral_chain", _CONTRAST, stages=stages, sigma=sigma, window="disc"),
        {"opencv": lambda it, a, out: chained(a, lambda *stage: _by_opencv(it, *stage))},
        reach=sum(math.ceil(3 * sigma * 2**stage) for stage in range(stages)),
        oracle=lambda a: chained(a, composed.bilateral),
    )


def _despeckle(size: int, looks: float = 100) -> Case:
    def by_opencv(it: Any, a: Array, out: Array) -> Array:
        cv, window = it.cv, (size, size)
        mean = cv.boxFilter(a, cv.CV_32F, window)
        power = cv.multiply(mean, mean)
        variance = cv.subtract(cv.sqrBoxFilter(a, cv.CV_32F, window), power)
        speckle = cv.divide(power, variance, power, 1 / looks)
        share = cv.threshold(speckle, 1, 1, cv.THRESH_TRUNC, speckle)[1]
        shift = cv.multiply(cv.subtract(mean, a, mean, dtype=cv.CV_32F), share, mean)
        return cv.add(a, shift, out, dtype=cv.CV_32F)

    def by_scipy(it: Any, a: Array, out: Array) -> Array:
        a = a.astype(out.dtype, copy=False)
        mean, square = (it.ndimage.uniform_filter(power, size) for power in (a, a * a))
        return a + (mean - a) * it.xp.minimum(mean * mean / (looks * (square - mean * mean)), 1)

    return Case(
        "Nonlinear",
        f"despeckle, size {size}",
        step("despeckle", looks, size=size),
        {"opencv": by_opencv, "scipy": by_scipy},
        ("float32", "uint16"),
        reach=max(16, size // 2),
        result_dtype="float32",
    )


CASES = (
    *at_three_scales(_bilateral, 0.3, 1, 10),
    _bilateral(2),
    _coupled_bilateral(0.6)._replace(scale="small"),
    _coupled_bilateral(2),
    *at_three_scales(_bilateral_chain, 0.15, 0.3, 3),
    *at_three_scales(_despeckle, 3, 7, 71),
)

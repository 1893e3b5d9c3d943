"""Convolutions with separable masks."""

from typing import Any

import numpy as np

from bench import composed
from bench.cases.case import Array, Case, Formulation, at_three_scales, step
from gpufilt.core.taps import binomial_taps, gaussian_radius, gaussian_taps

_USUAL_TYPES = "float32", "uint16", "uint8"
_WIDE = 10  # from this sigma on, DIPlib's recursive Gaussian is quicker than its sums


def _case(name: str, pipeline: Any, peers: dict[str, Formulation], reach: int) -> Case:
    return Case("Linear", name, pipeline, peers, _USUAL_TYPES, reach=max(reach, 1))


def _blur(it: Any, a: Array, sigma: float, out: Array = None) -> Array:
    size = (2 * gaussian_radius(sigma) + 1,) * 2
    return it.cv.GaussianBlur(a, size, sigma, out, sigma, it.cv.BORDER_REFLECT)


def _by_diplib(it: Any, a: Array, sigma: float, order: Any = (0,)) -> Array:
    method = "FIR" if sigma < _WIDE else "IIR"
    return np.asarray(it.dip.Gauss(a, [sigma], list(order), method, truncation=4))


def _gaussian(sigma: float) -> Case:
    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out: _blur(it, a, sigma, out),
        "scipy": lambda it, a, out: it.ndimage.gaussian_filter(a, sigma, output=out),
        "skimage": lambda it, a, out: it.filters.gaussian(
            a, sigma=sigma, mode="reflect", preserve_range=True
        ),
        "diplib": lambda it, a, out: _by_diplib(it, a, sigma),
    }
    return _case(f"gaussian, sigma {sigma}", step("gaussian", sigma), peers, gaussian_radius(sigma))


def _wide_gaussian(sigma: float) -> Case:
    return _gaussian(sigma)._replace(dtypes=("float32",), scale="large")


def _separable(name: str, pipeline: Any, along_y: Array, along_x: Array) -> Case:
    def by_opencv(it: Any, a: Array, out: Array) -> Array:
        depth = it.cv.CV_32F if out.dtype.kind == "f" else -1
        return it.cv.sepFilter2D(a, depth, along_x, along_y, out, borderType=it.cv.BORDER_REFLECT)

    peers: dict[str, Formulation] = {
        "opencv": by_opencv,
        "scipy": lambda it, a, out: composed.ByScipy(it).separable(a, along_y, along_x),
    }
    return _case(name, pipeline, peers, len(along_x) // 2)


def _gaussian_derivative(sigma: float) -> Case:
    name, pipeline = f"gaussian d/dx, sigma {sigma}", step("gaussian", sigma, order=(0, 1))
    case = _separable(name, pipeline, gaussian_taps(sigma), gaussian_taps(sigma, order=1))
    return case._replace(dtypes=("float32", "uint16"), result_dtype="float32")


def _correlate_separable(size: int) -> Case:
    taps = [line / line.sum() for line in np.random.default_rng(0).uniform(-0.3, 1, (2, size))]
    name = f"correlate_separable, {size} taps"
    case = _separable(name, step("correlate_separable", taps), *taps)
    return case._replace(dtypes=("float32", "uint16"), result_dtype="float32")


def _binomial(size: int) -> Case:
    case = _separable(f"binomial {size}", step("binomial", size), *[binomial_taps(size)] * 2)
    if size <= 5:  # these are OpenCV's own small Gaussians, for which it has integer code
        case.peers["opencv"] = lambda it, a, out: it.cv.GaussianBlur(a, (size, size), 0, out)
    return case


def _box(size: int) -> Case:
    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out: it.cv.blur(
            a, (size, size), out, borderType=it.cv.BORDER_REFLECT
        ),
        "scipy": lambda it, a, out: it.ndimage.uniform_filter(a, size, output=out),
        "diplib": lambda it, a, out: it.dip.Uniform(a, it.dip.Kernel(size, "rectangular")),
    }
    return _case(f"box {size}", step("box", size), peers, size // 2)


def _difference_of_gaussians(narrow: float) -> Case:
    wide = 2 * narrow

    def by_opencv(it: Any, a: Array, out: Array) -> Array:
        spare = composed.ByOpenCv(it).separable(a, *[gaussian_taps(wide)] * 2)
        return it.cv.subtract(_blur(it, a, narrow, out), spare, out)

    peers: dict[str, Formulation] = {
        "opencv": by_opencv,
        "scipy": lambda it, a, out: (
            it.ndimage.gaussian_filter(a, narrow) - it.ndimage.gaussian_filter(a, wide)
        ),
    }
    name = f"difference_of_gaussians, {narrow} and {wide}"
    case = _case(name, step("difference_of_gaussians", narrow, wide), peers, gaussian_radius(wide))
    return case._replace(dtypes=("float32",))


def _unsharp(sigma: float, amount: float = 0.25) -> Case:
    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out: it.cv.addWeighted(
            a, 1 + amount, _blur(it, a, sigma, out), -amount, 0, out
        ),
        "scipy": lambda it, a, out: (
            (1 + amount) * a - amount * it.ndimage.gaussian_filter(a, sigma)
        ),
    }
    pipeline = step("unsharp", sigma, amount=amount)
    return _case(f"unsharp, sigma {sigma}", pipeline, peers, gaussian_radius(sigma))


CASES = (
    _gaussian(2)._replace(dtypes=(*_USUAL_TYPES, "float64")),
    _gaussian(0.5)._replace(scale="small"),
    _gaussian(1),
    _gaussian(20)._replace(scale="large"),
    *map(_wide_gaussian, (16, 64)),
    *at_three_scales(_gaussian_derivative, 0.7, 2, 20),
    *at_three_scales(_box, 3, 15, 151),
    _box(5),
    _box(301)._replace(scale="large"),
    *at_three_scales(_binomial, 3, 5, 51),
    *at_three_scales(_correlate_separable, 3, 9, 91),
    *at_three_scales(_difference_of_gaussians, 0.5, 1.5, 15),
    *at_three_scales(_unsharp, 0.5, 2, 20),
)

"""Contrast, and other functions of one pixel.

OpenCV counts 8-bit and 16-bit pixels with `calcHist`, and maps them through a table with `LUT`.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.stats import rankdata

from bench.cases.case import Array, Case, Formulation, step

_TYPES = ("float32", "uint16", "uint8")
_CHIP = 32
_IMAGE_AXES = (-2, -1)


def _cumulative_counts(cv: Any, a: Array) -> Array:
    levels = 1 << 8 * a.itemsize
    return cv.calcHist([a], [0], None, [levels], [0, levels]).ravel().cumsum(dtype=np.float64)


def _as_chips(texture: Array) -> Array:
    count = len(texture) // _CHIP
    blocks = texture[: count * _CHIP, : count * _CHIP].reshape(count, _CHIP, count, _CHIP)
    return blocks.swapaxes(1, 2).reshape(-1, _CHIP, _CHIP)


def _chip_by_chip(formulation: Formulation) -> Formulation:
    def run(it: Any, chips: Array, out: Array) -> Array:
        for chip, result in zip(chips, out, strict=True):
            formulation(it, chip, result)
        return out

    return run


def _stretch_by_arrays(it: Any, a: Array, out: Array) -> Array:
    real = np.promote_types(a.dtype, np.float32)
    low, high = it.xp.percentile(a, [2, 98], _IMAGE_AXES, keepdims=True).astype(real)
    return it.xp.clip((a - low) * (255 / (high - low)), 0, 255)


def _stretch_by_opencv(it: Any, a: Array, out: Array) -> Array:
    if a.dtype.kind == "f":
        low, high = np.percentile(a, [2, 98]).tolist()
        gain = 255 / (high - low)
        return it.cv.addWeighted(a, gain, a, 0, -low * gain, out).clip(0, 255, out)
    running = _cumulative_counts(it.cv, a)
    span = running.searchsorted([0.02 * a.size, 0.98 * a.size])
    table = np.interp(np.arange(len(running)), span, (0.5, 255.5))
    return it.cv.LUT(a, table.astype(a.dtype), out)


def _stretch() -> list[Case]:
    peers: dict[str, Formulation] = {
        "scipy": _stretch_by_arrays,
        "opencv": _stretch_by_opencv,
        "diplib": lambda it, a, out: it.dip.ContrastStretch(a, 2, 98, 0, 255),
    }
    whole = Case("Contrast", "stretch", step("stretch"), peers, _TYPES, reach=None, scale=None)
    chips = whole._replace(
        name="stretch, chips of 32", peers={"scipy": _stretch_by_arrays}, scene=_as_chips
    )
    return [whole._replace(peer_tolerance=0.01), chips]


def _equalize_by_opencv(it: Any, a: Array, out: Array) -> Array:
    if a.dtype == np.uint8:
        return it.cv.equalizeHist(a, out)
    if a.dtype.kind == "f":  # in even bins, which one outlier would spoil
        a = it.cv.normalize(a, None, 0, 65535, it.cv.NORM_MINMAX, it.cv.CV_16U)
    table = _cumulative_counts(it.cv, a) * (255 / a.size) + 0.5 * (out.dtype.kind == "u")
    return it.cv.LUT(a, table.astype(out.dtype), out)


def _equalized(a: Array) -> Array:
    images = a.reshape(-1, a.shape[-2] * a.shape[-1])
    return rankdata(images, "max", axis=1).reshape(a.shape) * (255 / images.shape[1])


def _equalize() -> list[Case]:
    peers: dict[str, Formulation] = {"opencv": _equalize_by_opencv}
    whole = Case(
        "Contrast", "equalize", step("equalize"), peers, _TYPES, reach=None, oracle=_equalized
    )._replace(scale=None, tolerance=5e-4)
    chips = whole._replace(
        name="equalize, chips of 32",
        peers={"opencv": _chip_by_chip(_equalize_by_opencv)},
        dtypes=("uint8",),
        scene=_as_chips,
        peer_tolerance=0.05,  # OpenCV leaves the darkest level out of the count
    )
    return [whole, chips]


def _gamma(exponent: float, white: float, dtypes: tuple[str, ...]) -> Case:
    def curve(a: Array) -> Array:
        return white * (a / white) ** exponent

    table: Callable[[Any], Array] = cache(
        lambda dtype: np.rint(curve(np.arange(1 << 8 * dtype.itemsize))).astype(dtype)
    )

    def by_opencv(it: Any, a: Array, out: Array) -> Array:
        if a.dtype.kind == "u":
            return it.cv.LUT(a, table(a.dtype), out)
        return it.cv.multiply(it.cv.pow(a, exponent, out), white ** (1 - exponent), out)

    def by_arrays(it: Any, a: Array, out: Array) -> Array:
        if a.dtype.kind == "u":
            return it.xp.take(it.xp.asarray(table(a.dtype)), a, out=out)
        return it.xp.multiply(it.xp.power(a, exponent, out), white ** (1 - exponent), out)

    return Case(
        "Contrast",
        f"gamma, white {white}",
        step("gamma", exponent, white=white),
        {"opencv": by_opencv, "scipy": by_arrays},
        dtypes,
        scale=None,
    )


def _flat_field(dark: float = 10) -> Case:
    def vignette(image: Array) -> dict[str, Array]:
        y, x = (np.linspace(-1, 1, size, dtype=np.float32) for size in image.shape)
        return {"flat": (220 - 30 * (y[:, None] ** 2 + x**2)).astype(image.dtype)}

    def by_opencv(it: Any, a: Array, out: Array, flat: Array) -> Array:
        response = it.cv.subtract(flat, dark, dtype=it.cv.CV_32F)
        it.cv.subtract(a, dark, out, dtype=it.cv.CV_32F)
        return it.cv.divide(out, response, out, it.cv.mean(response)[0])

    def by_arrays(it: Any, a: Array, out: Array, flat: Array) -> Array:
        response = it.xp.subtract(flat, dark, dtype=out.dtype)
        return it.xp.subtract(a, dark, dtype=out.dtype) / response * response.mean()

    return Case(
        "Contrast",
        "flat_field",
        step("flat_field", dark=dark),
        {"opencv": by_opencv, "scipy": by_arrays},
        ("float32", "uint16"),
        vignette,
        reach=None,
        scale=None,
        result_dtype="float32",
    )


CASES = (
    *_stretch(),
    *_equalize(),
    _gamma(0.6, 255, ("float32", "uint8")),
    _gamma(0.6, 65535, ("uint16",)),
    _flat_field(),
)

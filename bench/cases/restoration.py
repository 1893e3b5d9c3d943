"""Deblurring."""

from typing import Any

import numpy as np

from bench.cases.case import Array, Case, Formulation, at_three_scales, step
from bench.cases.spectral import periodic
from gpufilt.design import mask_from_response

_BALANCE = 0.01
_LOPSIDED = np.outer([1, 4, 6, 4, 1], [1, 3, 5, 2, 1]) / 192


def _haze(size: int) -> Array:
    """A sharp centre in a faint skirt."""
    distances = np.hypot(*np.indices((size, size)) - size // 2)
    skirt = np.exp(-6 * distances / size)
    return 0.4 * skirt / skirt.sum() + 0.6 * (distances == 0)


def _transfer(psf: Array, fy: Array, fx: Array) -> Array:
    offsets = np.arange(len(psf)) - len(psf) // 2
    down, across = (np.exp(-2j * np.pi * np.outer(f, offsets)) for f in (fy, fx))
    return down @ psf @ across.T


def _wiener(size: int) -> Case:
    name, psf = ("wiener", _LOPSIDED) if size == 5 else (f"wiener, {size} x {size}", _haze(size))

    def gain(fy: Array, fx: Array) -> Array:
        transfer = _transfer(psf, fy, fx)
        return transfer.conj() / (abs(transfer) ** 2 + _BALANCE)

    return periodic("Restoration", name, gain, "wiener", psf, _BALANCE)


def _inverse_filter(size: int) -> Case:
    name, psf = f"inverse_filter, {size} x {size}", _haze(size)
    return periodic("Restoration", name, lambda *f: 1 / _transfer(psf, *f), "inverse_filter", psf)


def _correct_aperture(size: int) -> Case:
    """The mask is an outer product, and the peers are given its taps."""
    taps = mask_from_response(lambda f: 1 / np.sinc(f), size, ndim=1, unit_sum=True)

    def by_scipy(it: Any, a: Array, out: Array) -> Array:
        line = it.xp.asarray(taps)
        return it.ndimage.correlate1d(it.ndimage.correlate1d(a, line, 0), line, 1, out)

    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out: it.cv.sepFilter2D(a, -1, taps, taps, out),
        "scipy": by_scipy,
    }
    pipeline = step("correct_aperture", size=size)
    return Case("Restoration", f"correct_aperture {size}", pipeline, peers, reach=size // 2)


CASES = (
    *at_three_scales(_wiener, 3, 5, 51),
    *at_three_scales(_inverse_filter, 3, 7, 71),
    *at_three_scales(_correct_aperture, 3, 9, 91),
)

"""Filters of frequencies, and template matching."""

from typing import Any

import numpy as np

import gpufilt as gf
from bench.cases.case import Array, Case


def _fft_filter() -> Case:
    def response(image: Array) -> Array:
        line = np.fft.fftfreq(len(image)).astype(np.float32)
        return 1 / (1 + 40 * (line[:, None] ** 2 + line**2))

    def by_scipy(it: Any, a: Array, out: Array, half: Array) -> Array:
        return it.fft.irfft2(it.fft.rfft2(a) * half, a.shape)

    def pipeline(half: Array) -> gf.Pipeline:
        centred = np.fft.fftshift(response(np.empty(half.shape[0])))
        return gf.Pipeline().then("fft_filter", centred, mode="wrap")

    return Case(
        "Spectral",
        "fft_filter",
        pipeline,
        {"scipy": by_scipy},
        images=lambda image: {"half": response(image)[:, : len(image) // 2 + 1].copy()},
        reach=None,
    )


CASES = (_fft_filter(),)

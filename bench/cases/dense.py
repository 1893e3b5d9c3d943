"""Convolutions with dense masks."""

from typing import Any

import numpy as np

from bench.cases.case import Array, Case, Formulation, step


def _dense(family: str, size: int) -> Case:
    mask = np.random.default_rng(0).random((size, size), np.float32)
    mask /= mask.sum()

    def by_scipy(it: Any, a: Array, out: Array) -> Array:
        if size < 15:
            return it.ndimage.correlate(a, it.xp.asarray(mask), output=out)
        return it.signal.fftconvolve(a, it.xp.asarray(mask[::-1, ::-1].copy()), "same")

    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out: it.cv.filter2D(a, -1, mask, out),
        "scipy": by_scipy,
        "diplib": lambda it, a, out: it.dip.Convolution(a, mask[::-1, ::-1].copy()),
    }
    return Case(
        family, f"correlate, {size} x {size}", step("correlate", mask), peers, reach=size // 2
    )


CASES = (
    _dense("Linear", 7),
    _dense("Spectral", 65),
)

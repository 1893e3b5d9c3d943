"""Convolutions with dense masks."""

from typing import Any

import numpy as np

from bench.cases.case import Array, Case, Formulation, at_three_scales, step

_FIRST_BY_TRANSFORM = 15


def _dense(name: str, size: int) -> Case:
    mask = np.random.default_rng(0).random((size, size), np.float32)
    mask /= mask.sum()
    turned = mask[::-1, ::-1].copy()

    def by_scipy(it: Any, a: Array, out: Array) -> Array:
        if size < _FIRST_BY_TRANSFORM:
            return it.ndimage.correlate(a, it.xp.asarray(mask), output=out)
        padded = it.xp.pad(a, size // 2, "symmetric").astype(np.result_type(a, mask), copy=False)
        return it.signal.fftconvolve(padded, it.xp.asarray(turned), "valid")

    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out: it.cv.filter2D(
            a, -1, mask, out, borderType=it.cv.BORDER_REFLECT
        ),
        "scipy": by_scipy,
        "diplib": lambda it, a, out: it.dip.Convolution(a, turned),
    }
    return Case(
        "Linear" if size < _FIRST_BY_TRANSFORM else "Spectral",
        f"{name}, {size} x {size}",
        step(name, mask if name == "correlate" else turned),
        peers,
        ("float32", "uint8"),
        reach=size // 2,
    )


CASES = (
    *at_three_scales(lambda size: _dense("correlate", size), 3, 7, 65),
    *(_dense("correlate", size) for size in (11, 15, 31)),
    *at_three_scales(lambda size: _dense("convolve", size), 5, 21, 211),
)

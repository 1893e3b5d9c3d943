"""Deblurring, destriping and space-variant filters."""

from typing import Any

import numpy as np

from bench.cases.case import Array, Case, step


def _wiener() -> Case:
    psf, balance = np.outer([1, 4, 6, 4, 1], [1, 3, 5, 2, 1]).astype(np.float32) / 192, 0.01

    def by_scipy(it: Any, a: Array, out: Array) -> Array:
        blur = it.xp.zeros(a.shape, a.dtype)
        blur[:5, :5] = it.xp.asarray(psf)
        transfer = it.fft.rfft2(it.xp.roll(blur, (-2, -2), (0, 1)))
        gain = transfer.conj() / (abs(transfer) ** 2 + balance)
        return it.fft.irfft2(it.fft.rfft2(a) * gain, a.shape)

    return Case(
        "Restoration",
        "wiener",
        step("wiener", psf, balance, mode="wrap"),
        {"scipy": by_scipy},
        reach=None,
    )


CASES = (_wiener(),)

"""Contrast, and other functions of one pixel."""

from typing import Any

import numpy as np

from bench.cases.case import Array, Case, Formulation, step


def _stretch() -> Case:
    def by_arrays(it: Any, a: Array, out: Array) -> Array:
        low, high = map(float, it.xp.percentile(a, it.xp.asarray([2, 98])))
        real = a.astype(np.promote_types(a.dtype, np.float32), copy=False)
        return it.xp.clip((real - low) * (255 / (high - low)), 0, 255)

    peers: dict[str, Formulation] = {
        "scipy": by_arrays,
        "diplib": lambda it, a, out: it.dip.ContrastStretch(a, 2, 98, 0, 255),
    }
    return Case("Contrast", "stretch", step("stretch"), peers, ("float32", "uint16"), reach=None)


CASES = (_stretch(),)

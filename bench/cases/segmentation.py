"""Thresholds."""

from typing import Any

import numpy as np

from bench.cases.case import Array, Case, step


def _local_threshold() -> Case:
    def by_scipy(it: Any, a: Array, out: Array) -> Array:
        return (a >= it.ndimage.uniform_filter(a, 31)).astype(a.dtype)

    return Case(
        "Segmentation",
        "local_threshold, 31 x 31",
        step("local_threshold", 31, method="mean"),
        {"scipy": by_scipy},
        tolerance=5e-3,  # a pixel that equals its mean may fall on either side
        summary=np.mean,
    )


CASES = (_local_threshold(),)

"""Thresholds."""

from typing import Any

import numpy as np

from bench.cases.case import Array, Case, at_three_scales, step
from gpufilt.core.taps import gaussian_radius


def _local_threshold(size: int, method: str = "mean") -> Case:
    sigma = (size - 1) / 6
    reach = gaussian_radius(sigma) if method == "gaussian" else size // 2

    def by_opencv(it: Any, a: Array, out: Array) -> Array:
        """It rounds the levels of bytes to bytes, as `adaptiveThreshold` does."""
        cv, window = it.cv, (2 * reach + 1,) * 2
        if method == "median":
            level = cv.medianBlur(a, size, out)
        elif method == "mean":
            level = cv.blur(a, window, out, borderType=cv.BORDER_REFLECT)
        else:
            level = cv.GaussianBlur(a, window, sigma, out, sigma, cv.BORDER_REFLECT)
        np.greater_equal(a, level, out.view(bool) if out.itemsize == 1 else out)
        return out

    def by_scipy(it: Any, a: Array, out: Array) -> Array:
        if method == "gaussian":
            level = it.ndimage.gaussian_filter(a, sigma)
        else:
            level = (it.ndimage.uniform_filter if method == "mean" else it.ndimage.median_filter)(
                a, size
            )
        return (a >= level).astype(a.dtype)

    return Case(
        "Segmentation",
        f"local_threshold, {size} x {size}" + f", {method}" * (method != "mean"),
        step("local_threshold", size, method=method),
        {"opencv": by_opencv, "scipy": by_scipy},
        ("float32", "uint8"),
        reach=max(reach, 16),
        tolerance=5e-3,  # a pixel that equals its mean may fall on either side
        peer_tolerance=0.05,
        summary=np.mean,
    )


CASES = (
    *at_three_scales(_local_threshold, 5, 31, 311),
    *at_three_scales(lambda size: _local_threshold(size, "gaussian"), 5, 15, 151),
    _local_threshold(5, "median")._replace(scale="small"),
)

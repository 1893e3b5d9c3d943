"""Ranks and extrema."""

import numpy as np

from bench.cases.case import Case, Formulation, step


def _median(size: int, dtypes: tuple[str, ...]) -> Case:
    peers: dict[str, Formulation] = {
        "scipy": lambda it, a, out: it.ndimage.median_filter(a, size, output=out),
        "diplib": lambda it, a, out: it.dip.MedianFilter(a, it.dip.Kernel(size, "rectangular")),
        "skimage": lambda it, a, out: it.filters.median(
            a, footprint=it.xp.ones((size, size), bool)
        ),
    }
    if size <= 5:
        peers["opencv"] = lambda it, a, out: it.cv.medianBlur(a, size, out)
    return Case("Nonlinear", f"median, {size} x {size}", step("median", size), peers, dtypes)


def _maximum() -> Case:
    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out: it.cv.dilate(a, np.ones((31, 31), np.uint8), out),
        "scipy": lambda it, a, out: it.ndimage.maximum_filter(a, 31, output=out),
        "diplib": lambda it, a, out: it.dip.Dilation(a, it.dip.SE(31, "rectangular")),
    }
    return Case("Nonlinear", "maximum, 31 x 31", step("maximum", 31), peers, ("float32", "uint8"))


CASES = (
    _median(3, ("float32", "uint16")),
    _median(5, ("uint16",)),
    _median(15, ("uint16",)),
    _maximum(),
)

"""Ranks and extrema, in squares and in discs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, stats

from bench.cases.case import Array, Case, Formulation, at_three_scales, step

_TYPES = ("float32", "uint16", "uint8")
_MAX_CELLS_FOR_SCIPY = 225
"""In a larger window, a peer that visits every cell for every pixel is hopeless."""


class _Window(NamedTuple):
    size: int
    is_disc: bool = False

    def __str__(self) -> str:
        return f"disc of {self.size}" if self.is_disc else f"{self.size} x {self.size}"

    @property
    def cells(self) -> Array:
        distances = np.hypot(*np.indices((self.size,) * 2) - self.size // 2)
        return (distances <= (self.size / 2 if self.is_disc else np.inf)).astype(np.uint8)

    @property
    def for_diplib(self) -> tuple[int, str]:
        return self.size, "elliptic" if self.is_disc else "rectangular"

    def case(self, operator: str, *args: Any, **fields: Any) -> Case:
        window = {"footprint": self.cells} if self.is_disc else {"size": self.size}
        fields = {"dtypes": _TYPES, "reach": self.size // 2, **fields}
        return Case("Nonlinear", f"{operator}, {self}", step(operator, *args, **window), **fields)


def _ranked(window: _Window, rank: int) -> dict[str, Formulation]:
    cells = window.cells
    percentile = 100 * rank / (int(cells.sum()) - 1)
    peers: dict[str, Formulation] = {
        "diplib": lambda it, a, out: it.dip.PercentileFilter(
            a, percentile, it.dip.Kernel(*window.for_diplib)
        )
    }
    if cells.size <= _MAX_CELLS_FOR_SCIPY:
        peers["scipy"] = lambda it, a, out: it.ndimage.rank_filter(
            a, rank, footprint=it.xp.asarray(cells), output=out
        )
    return peers


def _medians(window: _Window, dtypes: tuple[str, ...]) -> dict[str, Formulation]:
    """OpenCV has squares alone, and those above 5 only in uint8, as scikit-image's histograms."""
    cells = window.cells
    peers = _ranked(window, int(cells.sum()) // 2)
    if not window.is_disc and (window.size <= 5 or dtypes == ("uint8",)):
        peers["opencv"] = lambda it, a, out: it.cv.medianBlur(a, window.size, out)
    elif dtypes == ("uint8",):
        peers["skimage"] = lambda it, a, out: it.filters.rank.median(a, cells, out)
    return peers


def _median(window: _Window, dtypes: tuple[str, ...]) -> Case:
    oracle = partial(ndimage.median_filter, footprint=window.cells)
    return window.case("median", peers=_medians(window, dtypes), dtypes=dtypes, oracle=oracle)


def _median_of_bytes(window: _Window) -> Case:
    return _median(window, ("uint8",))._replace(name=f"median of bytes, {window}")


def _rank(window: _Window) -> Case:
    """The lower quartile."""
    rank = int(window.cells.sum()) // 4
    oracle = partial(ndimage.rank_filter, rank=rank, footprint=window.cells)
    return window.case("rank", rank, peers=_ranked(window, rank), oracle=oracle)


def _despike(window: _Window, threshold: int = 20) -> Case:
    dtypes = _TYPES if window.size <= 5 else ("uint8",)

    def despiked(it: Any, a: Array, out: Array, median: Formulation) -> Array:
        xp = getattr(it, "xp", np)
        medians = xp.asarray(median(it, a, out))
        return xp.where(xp.maximum(a, medians) - xp.minimum(a, medians) > threshold, medians, a)

    def by_opencv(it: Any, a: Array, out: Array) -> Array:
        medians = it.cv.medianBlur(a, window.size, out)
        is_near = it.cv.compare(it.cv.absdiff(a, medians), threshold, it.cv.CMP_LE)
        return it.cv.copyTo(a, is_near, medians)

    def oracle(a: Array) -> Array:
        medians = ndimage.median_filter(a, footprint=window.cells)
        return np.where(abs(a - medians) > threshold, medians, a)

    peers: dict[str, Formulation] = {
        dialect: by_opencv if dialect == "opencv" else partial(despiked, median=median)
        for dialect, median in _medians(window, dtypes).items()
    }
    return window.case("despike", threshold, peers=peers, dtypes=dtypes, oracle=oracle)


def _trimmed_mean(window: _Window) -> Case:
    """No peer has it. NumPy sorts short rows in vectors, which beats a partition."""
    cells = window.cells.astype(bool)
    cut = int(cells.sum()) // 4

    def rows_of_windows(xp: Any, a: Array) -> Any:
        padded = xp.pad(a, window.size // 2, "symmetric")
        return (
            row[:, cells] for row in xp.lib.stride_tricks.sliding_window_view(padded, cells.shape)
        )

    def by_sorting(it: Any, a: Array, out: Array) -> Array:
        for row, windows in zip(out, rows_of_windows(it.xp, a), strict=True):
            it.xp.sort(windows)[:, cut:-cut].mean(axis=1, out=row)
        return out

    return window.case(
        "trimmed_mean",
        peers={"scipy": by_sorting},
        dtypes=("float32", "uint16"),
        result_dtype="float32",
        oracle=lambda a: np.array([stats.trim_mean(it, 0.25, 1) for it in rows_of_windows(np, a)]),
    )


# Each operator in OpenCV, DIPlib and SciPy, and how many windows it chains.
_EXTREMA = {
    "minimum": ("MORPH_ERODE", "Erosion", "minimum_filter", 1),
    "maximum": ("MORPH_DILATE", "Dilation", "maximum_filter", 1),
    "opening": ("MORPH_OPEN", "Opening", "grey_opening", 2),
    "closing": ("MORPH_CLOSE", "Closing", "grey_closing", 2),
    "top_hat": ("MORPH_TOPHAT", "Tophat", "white_tophat", 2),
}


def _extremum(operator: str, window: _Window) -> Case:
    (in_opencv, in_diplib, in_scipy, passes), cells = _EXTREMA[operator], window.cells
    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out: it.cv.morphologyEx(a, getattr(it.cv, in_opencv), cells, out),
        "diplib": lambda it, a, out: getattr(it.dip, in_diplib)(a, it.dip.SE(*window.for_diplib)),
        "scipy": lambda it, a, out: getattr(it.ndimage, in_scipy)(
            a, footprint=it.xp.asarray(cells), output=out
        ),
    }
    return window.case(operator, peers=peers, reach=passes * (window.size // 2))


def _maximum_of_a_wide_disc(size: int) -> Case:
    """SciPy can afford it only as a union of rectangles."""
    window = _Window(size, is_disc=True)
    widths = window.cells.sum(axis=1, dtype=int)
    rectangles = [((widths >= width).sum(), width) for width in set(widths)]
    case = _extremum("maximum", window)
    return case._replace(
        peers={dialect: case.peers[dialect] for dialect in ("opencv", "diplib")},
        oracle=lambda a: np.max([ndimage.maximum_filter(a, it) for it in rectangles], axis=0),
    )


def _in_squares(make: Callable[[_Window], Case], *sizes: int) -> list[Case]:
    return at_three_scales(make, *map(_Window, sizes))


_disc = partial(_Window, is_disc=True)
_WIDE_TYPES = ("float32", "uint16")

CASES = (
    *at_three_scales(lambda size: _median(_Window(size), _WIDE_TYPES), 3, 5, 51),
    *(_median(_Window(size), _WIDE_TYPES) for size in (9, 15, 31)),
    *(_median(_disc(size), _WIDE_TYPES) for size in (5, 21)),
    *_in_squares(_median_of_bytes, 3, 5, 51),
    *map(_median_of_bytes, (_Window(7), _Window(31), _disc(21))),
    *_in_squares(_rank, 3, 5, 51),
    _rank(_disc(11)),
    *_in_squares(_trimmed_mean, 3, 5, 51),
    _trimmed_mean(_disc(7)),
    *_in_squares(_despike, 3, 5, 51),
    _despike(_disc(5)),
    *(
        case
        for operator in _EXTREMA
        for make in [partial(_extremum, operator)]
        for sizes in [(3, 31, 301) if operator == "maximum" else (3, 11, 111)]
        for case in (*_in_squares(make, *sizes), make(_disc(11)))
    ),
    _extremum("maximum", _disc(5))._replace(scale="small"),
    _maximum_of_a_wide_disc(111)._replace(scale="large"),
)

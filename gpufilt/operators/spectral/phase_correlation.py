"""The shift between two images, by phase correlation."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...backends.base import Backend, temporary_image
from ...backends.fft import fast_length
from ...core.dtypes import FLOAT64
from ...core.image import Array, Border, Source
from ...core.masks import Blend, SeparableMask, Weights
from ...core.taps import gaussian_taps
from ...engine.call import on_backend
from ..linear.primitives import correlate_separable
from ..pointwise.primitives import copy
from . import primitives

_MIN_SIDE = 8
_CELL = 32
_LOCAL_MEAN = SeparableMask([gaussian_taps(2)] * 2)
_PATCH_RADIUS = 9  # the radius of the patch in which the peak is located between pixels
# The correlation is smoothed with a Gaussian, which discounts the frequencies that aliasing spoils
# and lets the peak be read between pixels.
_PEAK_SIGMA = 1.2
_PEAK = SeparableMask([gaussian_taps(_PEAK_SIGMA, radius=6)] * 2)


class Shift(NamedTuple):
    """The shift between two images in pixels, and a confidence from 0 to 1."""

    dy: float
    dx: float
    confidence: float


def phase_correlate(
    reference: ArrayLike,
    moving: ArrayLike,
    *,
    nodata: float | None = None,
    backend: str | None = None,
) -> Shift:
    """Find the shift between two images of one scene, to a small fraction of a pixel.

    The result does not depend on the brightness and contrast of either image.

    Parameters
    ----------
    reference, moving : 2-D arrays
        Two images of the same shape, at least 8 x 8. They should overlap by more than half along
        each axis.
    nodata : number, optional
        Pixels with this value are missing, as NaN, infinite and masked ones are.
    backend : {"cuda", "cpu", "numpy"}, optional
        By default, the one in force or else the best available.

    Returns
    -------
    dy, dx : float
        `moving[y + dy, x + dx]` matches `reference[y, x]`. NaN if an image is flat or all missing.
    confidence : float
        The height of the peak: 1 for equal images, and near 0 for unrelated ones.

    See Also
    --------
    optical_flow : Finds a shift for each pixel.
    affine_warp : Applies a shift.
    match_template : Finds a small pattern in an image.

    Notes
    -----
    Each image has its local mean subtracted and is tapered with a Tukey window. With their spectra
    F and G, the shift in whole pixels is at the peak of the phase correlation (Kuglin and Hines
    1975), smoothed with a Gaussian of 1.2 pixels::

        ifft2(conj(F) * G / abs(F * G))

    The fraction is at the peak of the plain cross-correlation of the parts that then overlap,
    smoothed in the same way.

    Examples
    --------
    >>> scene = np.random.default_rng(0).random((80, 80))
    >>> shift = gf.phase_correlate(scene[5:69, 5:69], scene[2:66, 9:73])
    >>> round(shift.dy, 2), round(shift.dx, 2)
    (3.0, -4.0)
    """
    with on_backend({"reference": reference, "moving": moving}, nodata, backend) as (chosen, pair):
        first, second = pair
        for name, shape in ("reference", first.pixels.shape), ("moving", second.pixels.shape):
            if len(shape) != 2 or min(shape) < _MIN_SIDE:
                raise ValueError(
                    f"{name} has shape {shape}; it must have two axes of {_MIN_SIDE} or more"
                )
        if first.pixels.shape != second.pixels.shape:
            raise ValueError(
                f"moving has shape {second.pixels.shape}, but reference {first.pixels.shape}"
            )
        return _estimate_shift(chosen, first, second)


def _subtract_local_mean(backend: Backend, source: Source) -> Source:
    """Return the image less its local mean, so that the rim of a hole is not an edge."""
    target, detail = temporary_image(backend, source)
    correlate_separable(backend, source, target, _LOCAL_MEAN, Blend(-1, source, 1))
    return detail


def _estimate_shift(backend: Backend, first: Source, second: Source) -> Shift:
    """Find the integer shift by phase correlation, then its fraction where the images overlap."""
    sharp = Source(_cross_correlate(backend, first, second, whitens=True), FLOAT64, Border("wrap"))
    target, smoothed = temporary_image(backend, sharp)
    correlate_separable(backend, sharp, target, _PEAK)
    surface = smoothed.pixels
    maxima = primitives.cell_maxima(backend, surface, _CELL)
    if not maxima.max() > 0:
        return Shift(math.nan, math.nan, 0.0)
    corner = np.array(np.unravel_index(maxima.argmax(), maxima.shape)) * _CELL
    cell = primitives.patch(backend, surface, corner.tolist(), _CELL)
    lengths = np.array(surface.shape)
    coarse = (corner + np.unravel_index(cell.argmax(), cell.shape) + lengths // 2) % lengths
    coarse -= lengths // 2

    first, second = _crop_to_overlap(first, -coarse), _crop_to_overlap(second, coarse)
    first, second = (
        _copy_missing_from(backend, first, second),
        _copy_missing_from(backend, second, first),
    )
    near = _cross_correlate(backend, first, second, whitens=False)
    peak = primitives.patch(backend, near, (-_PATCH_RADIUS, -_PATCH_RADIUS), 2 * _PATCH_RADIUS + 1)
    if not np.isfinite(peak).all():
        raise ValueError(
            "reference and moving hold values so large that their products overflow; "
            "if one is a fill value, give it as nodata"
        )
    dy, dx = coarse + _subpixel_peak(peak)
    perfect = surface.size * math.prod(taps.max() for taps in _PEAK.taps)
    return Shift(float(dy), float(dx), min(float(maxima.max() / perfect), 1.0))


def _copy_missing_from(backend: Backend, source: Source, other: Source) -> Source:
    """Return `source` with the missing pixels of `other` in addition to its own."""
    if not other.may_have_missing:
        return source
    target, joined = temporary_image(backend, source)
    copy(backend, source, target, missing_in=other)
    return joined


def _crop_to_overlap(source: Source, shift: Array) -> Source:
    """Return the part of an image that overlaps a copy of it, moved by `shift` = (dy, dx)."""
    ends = zip(shift.tolist(), source.pixels.shape, strict=True)
    return source.part(tuple(slice(max(by, 0), size + min(by, 0)) for by, size in ends))


def _cross_correlate(backend: Backend, first: Source, second: Source, whitens: bool) -> Array:
    """Return the cyclic cross-correlation of the detail of two images, under a Tukey window."""
    taper = [np.pad(_tukey(n), (0, fast_length(n) - n)) for n in first.pixels.shape]
    return primitives.cross_correlation(
        backend,
        _subtract_local_mean(backend, first),
        _subtract_local_mean(backend, second),
        taper,
        whitens,
    )


def _tukey(size: int) -> Weights:
    """Return a Tukey window that falls to 0 over the outer eighth at each end."""
    inset = (np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5) / size
    return np.asarray(np.sin(np.pi / 2 * np.minimum(8 * inset, 1)) ** 2)


def _subpixel_peak(patch: Weights) -> Weights:
    """Return the (dy, dx) from the patch's centre to its peak, after smoothing with a Gaussian.

    The smoothed patch is continuous, and is searched on grids that become finer.
    """
    places, peak = np.arange(-_PATCH_RADIUS, _PATCH_RADIUS + 1), np.zeros(2)
    for step in 0.2, 0.02, 0.002, 0.0002:
        tried = peak[:, None] + step * np.arange(-10, 11)
        down, across = np.exp(-0.5 * ((tried[..., None] - places) / _PEAK_SIGMA) ** 2)
        heights = down @ patch @ across.T
        peak = tried[[0, 1], np.unravel_index(heights.argmax(), heights.shape)]
    return peak

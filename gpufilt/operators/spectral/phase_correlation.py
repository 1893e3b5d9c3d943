"""The shift between two images, by phase correlation."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...backends.base import Backend
from ...core.image import Source
from ...engine.call import on_backend
from .alignment import PEAK_SIGMA, Alignment, Surface, climb, details

_MIN_SIDE = 8
_CLEAR_PEAK = 6  # times the noise of a phase correlation
_LEAKAGE_REACH = 3  # whitening turns the images' common frame into a peak this near to no shift
_SERIOUS_RIVAL = 0.35  # a second peak of this share of the first is measured on its own overlap
_LEAST_MISFIT = 0.05  # aliasing alone can cost a true match this much of its coefficient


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
        From 0 to 1: how much better this shift fits than any other, and than chance. Above 0.8 it
        is seldom wrong by a pixel. It is near 0 for unrelated images and for regular patterns.

    See Also
    --------
    optical_flow : Finds a shift for each pixel.
    affine_warp : Applies a shift.
    match_template : Finds a small pattern in an image.

    Notes
    -----
    Each image has its local mean subtracted and is tapered with a Tukey window. With their spectra
    F and G, a first shift in whole pixels is at the peak of the phase correlation (Kuglin and Hines
    1975), smoothed with a Gaussian of 1.2 pixels::

        ifft2(conj(F) * G / abs(F * G))

    From there it climbs to the peak of the plain cross-correlation of the parts that overlap,
    smoothed in the same way. Smooth scenes give no clear first peak, so the highest peak of their
    plain cross-correlation is tried too. With the correlation coefficient r, and r2 that of the
    second best shift or of chance::

        confidence = (r - r2) / max(1 - r2, 0.05)

    It is lowered further if the peak is too flat to be located to a fraction of a pixel. Nothing
    here depends on which image comes first.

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


def _estimate_shift(backend: Backend, first: Source, second: Source) -> Shift:
    pair = details(backend, first, second)
    phases = Surface.of(backend, *pair, whitens=True)
    start, height = phases.highest()
    if not height > 0:
        return Shift(math.nan, math.nan, 0.0)
    found = [climb(backend, first, second, start)]
    noise = math.sqrt(phases.values.size / (4 * math.pi)) / PEAK_SIGMA
    if height < _CLEAR_PEAK * noise or np.abs(start).max() <= _LEAKAGE_REACH:
        other, _ = Surface.of(backend, *pair).highest()
        if not found[0].is_near(other):
            found.append(climb(backend, first, second, other))
    best = max(found, key=lambda it: it.significance)

    start, share = best.second_peak()
    rivals = [best.chance]
    if share > _SERIOUS_RIVAL:
        found.append(climb(backend, first, second, start))
    else:
        rivals.append(share * best.coefficient)
    if (start := best.along_the_ridge()) is not None:
        found.append(climb(backend, first, second, start))
    rivals += (it.coefficient for it in found if not best.is_near(it.shift))
    dy, dx = best.shift.tolist()
    return Shift(dy, dx, _confidence(best, max(rivals)))


def _confidence(best: Alignment, rival: float) -> float:
    lead = (best.coefficient - rival) / max(1 - rival, _LEAST_MISFIT)
    return float(max(lead, 0) / (1 + (2 * best.uncertainty) ** 2))

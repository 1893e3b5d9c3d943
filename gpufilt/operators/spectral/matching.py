"""Finds a template in an image, and the shift between two images."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...backends.base import Backend
from ...backends.fft import fast_length
from ...core import checks, optional
from ...core.dtypes import FLOAT64
from ...core.image import Array, Border, Source, Target
from ...core.masks import Blend, SeparableMask, Weights
from ...core.taps import gaussian_taps
from ...engine.call import on_backend
from ...engine.operation import Context, Operation, OutputSpec
from ..linear.primitives import correlate_separable
from ..registry import Example, operator
from . import primitives

_MIN_SIDE = 8
_CELL = 32
_IDENTITY = SeparableMask([np.ones(1)] * 2)
_DETAIL = SeparableMask([gaussian_taps(2, radius=8)] * 2)
# It discounts the frequencies that aliasing spoils, and lets a peak be read between pixels.
_PEAK_SIGMA, _PATCH = 1.2, 9
_PEAK = SeparableMask([gaussian_taps(_PEAK_SIGMA, radius=6)] * 2)


class _Match(Operation):
    results = (OutputSpec("match", "other"),)

    def __init__(self, template: Weights) -> None:
        self._template = template
        self.halo = tuple(size // 2 for size in template.shape)
        self.temporaries = 8  # blocks in float64

    def apply(self, context: Context) -> None:
        primitives.match_template(context.backend, context.source, context.target, self._template)


@operator(Example(template=[[1, 5, 2, 0], [3, 9, 4, 1], [0, 2, 7, 6]]), masks=("template",))
def match_template(ndim: int, template: ArrayLike) -> Operation:
    """Measure how well a template fits at each pixel, whatever the brightness and contrast.

    The result is the correlation coefficient, from -1 to 1, with the template's centre on the
    pixel; it is 0 where the image is flat. Missing pixels count as the window's mean, so they
    lower the score. It is Lewis's normalised cross-correlation (1995).

    Parameters
    ----------
    template : 2-D array
        Its centre is number n // 2 along each axis.

    Examples
    --------
    >>> image = np.random.default_rng(0).random((30, 40))
    >>> match = gf.match_template(image, image[10:15, 20:25])
    >>> np.argwhere(match > 0.99)
    array([[12, 22]])
    """
    if ndim != 2:
        raise ValueError(f"axes names {ndim} axes; match_template takes two")
    if optional.is_masked(template) and np.ma.is_masked(template):
        raise ValueError("template has masked pixels; all of them must be valid")
    values = checks.weights(template, "template", 2)
    if np.ptp(values) == 0:
        raise ValueError("template is constant, so it matches nothing better than anything else")
    for _ in range(2):  # the second round removes the rounding of a large mean
        values -= values.mean()
    return _Match(values / np.linalg.norm(values))


class Shift(NamedTuple):
    dy: float
    dx: float
    confidence: float


def phase_correlate(
    reference: Any, moving: Any, *, nodata: float | None = None, backend: str | None = None
) -> Shift:
    """Find the shift between two images of one scene, to a small fraction of a pixel.

    Phase correlation (Kuglin and Hines 1975) finds the whole pixels, whatever the brightness and
    contrast. The fraction comes from the correlation of the parts that then overlap.

    Parameters
    ----------
    reference, moving : 2-D arrays
        Of one shape, at least 8 x 8. They should overlap by more than half along each axis.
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
        return _shift(chosen, first, second)


def _detail(backend: Backend, source: Source) -> Source:
    """The image less its local mean, so that the rim of a hole is no edge."""
    detail = backend.empty(source.pixels.shape, FLOAT64)
    correlate_separable(backend, source, Target(detail), _DETAIL, Blend(-1, source, 1))
    return Source(detail, FLOAT64)


def _shift(backend: Backend, first: Source, second: Source) -> Shift:
    sharp = _correlation(backend, first, second, whitens=True)
    surface = backend.empty(sharp.shape, FLOAT64)
    correlate_separable(backend, Source(sharp, FLOAT64, Border("wrap")), Target(surface), _PEAK)
    maxima = primitives.cell_maxima(backend, surface, _CELL)
    if not maxima.max() > 0:
        return Shift(math.nan, math.nan, 0.0)
    corner = np.array(np.unravel_index(maxima.argmax(), maxima.shape)) * _CELL
    cell = primitives.patch(backend, surface, corner.tolist(), _CELL)
    lengths = np.array(surface.shape)
    whole = (corner + np.unravel_index(cell.argmax(), cell.shape) + lengths // 2) % lengths
    whole -= lengths // 2

    first, second = _overlap(first, -whole), _overlap(second, whole)
    first, second = _with_holes_of(backend, first, second), _with_holes_of(backend, second, first)
    near = _correlation(backend, first, second, whitens=False)
    dy, dx = whole + _subpixel_peak(
        primitives.patch(backend, near, (-_PATCH, -_PATCH), 2 * _PATCH + 1)
    )
    perfect = surface.size * math.prod(taps.max() for taps in _PEAK.taps)
    return Shift(float(dy), float(dx), min(float(maxima.max() / perfect), 1.0))


def _with_holes_of(backend: Backend, source: Source, other: Source) -> Source:
    if not other.may_have_missing:
        return source
    joined = backend.empty(source.pixels.shape, FLOAT64)
    correlate_separable(backend, source, Target(joined), _IDENTITY, Blend(1, other, 0))
    return Source(joined, FLOAT64)


def _overlap(source: Source, shift: Array) -> Source:
    ends = zip(shift.tolist(), source.pixels.shape, strict=True)
    return source.part(tuple(slice(max(by, 0), size + min(by, 0)) for by, size in ends))


def _correlation(backend: Backend, first: Source, second: Source, whitens: bool) -> Array:
    taper = [np.pad(_tukey(n), (0, fast_length(n) - n)) for n in first.pixels.shape]
    return primitives.cross_correlation(
        backend, _detail(backend, first), _detail(backend, second), taper, whitens
    )


def _tukey(size: int) -> Weights:
    """Tukey's taper, which falls over the outer eighths."""
    inset = (np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5) / size
    return np.asarray(np.sin(np.pi / 2 * np.minimum(8 * inset, 1)) ** 2)


def _subpixel_peak(patch: Weights) -> Weights:
    """From the centre, where the patch is highest once a Gaussian has made it continuous."""
    places, summit = np.arange(-_PATCH, _PATCH + 1), np.zeros(2)
    for step in 0.2, 0.02, 0.002, 0.0002:
        tried = summit[:, None] + step * np.arange(-10, 11)
        down, across = np.exp(-0.5 * ((tried[..., None] - places) / _PEAK_SIGMA) ** 2)
        heights = down @ patch @ across.T
        summit = tried[[0, 1], np.unravel_index(heights.argmax(), heights.shape)]
    return summit

"""Plans the filters that pass or stop a band of frequencies, with local planes at missing pixels.

A filter and its complement fit the same planes, and so add up to the image beside holes too.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ...core import checks
from ...core.image import Source
from ...core.masks import DenseMask, SeparableMask, Weights
from ...core.taps import gaussian_taps
from ...design.masks.responses import Response
from ...engine.operation import Operation
from ..linear import plane_fit
from ..linear.operations import Fitted, Separable
from ..linear.plane_fit import PlaneFit
from . import impulse
from .primitives import CyclicFilter
from .responses import Band, Edge, Notches
from .whole_image import FFT_AXES, GainFunctionFilter

_SIGMA_TIMES_CUTOFF = math.sqrt(math.log(2) / 2) / math.pi
_WIDTH_OF_AN_IDEAL_EDGE = 1e-9
_WELL_SAMPLED = 4  # from this sigma on, a sampled Gaussian has the gains of a true one


class _Window(NamedTuple):
    """The weights of a filter's plane fit, which fall off much as its impulse response does."""

    shape: str
    sigma: float

    def fit(self, radii: Sequence[int], reach: Sequence[int]) -> PlaneFit:
        """Return the fit of a filter with this reach, under a window of at most these radii."""
        if self.shape == "gaussian":
            window = PlaneFit.gaussian([self.sigma] * len(radii), radii).window
        else:
            window = SeparableMask(map(self._long_tailed, radii))
        return PlaneFit(window, tuple(reach))

    def _long_tailed(self, radius: int) -> Weights:
        # A ringing filter feels holes from afar, where a plane of only nearby pixels is far off.
        power = 1 if self.shape == "ideal" else 2
        squares = (np.arange(-radius, radius + 1) / max(self.sigma, 1)) ** 2
        taps = (1 + squares / (2 * power)) ** -power
        return np.asarray(taps / taps.sum())


class _FittedWholeImage(GainFunctionFilter):
    """A filter of the whole image, whose plane fit reaches `radius` pixels or across the image."""

    def __init__(self, response: Response, ndim: int, window: _Window, radius: int) -> None:
        super().__init__(response, ndim)
        self.temporaries = max(self.temporaries, plane_fit.TEMPORARIES)
        self._window, self._radius = window, radius

    def cyclic_for(self, source: Source) -> CyclicFilter:
        cyclic = super().cyclic_for(source)
        radii = [min(self._radius, size) for size in source.pixels.shape[-len(self.halo) :]]
        gains = cache(cyclic.gains)  # a fit filters several images
        fit = self._window.fit(radii, self.halo)
        return cyclic._replace(gains=gains, fit=fit)


def plan_band(name: str, band: Band, ndim: int) -> Operation:
    """Plan the operator `name`, which applies this band."""
    window = _Window(
        band.edge.shape, _SIGMA_TIMES_CUTOFF / min(band.high - band.low, band.low or 1)
    )
    taps = None
    if band.edge.shape == "gaussian" and band.low == 0:
        taps = impulse.short_mask(Band(band.edge, 0, band.high), 1, band.high)
    if taps is not None and not band.stops:
        if window.sigma >= _WELL_SAMPLED:  # unlike the transform's, these are smooth to their ends
            taps = gaussian_taps(window.sigma, radius=len(taps) // 2)
        mask, reach = SeparableMask([taps] * ndim), [len(taps) // 2] * ndim
        return (
            Separable(mask) if ndim > plane_fit.MAX_AXES else Fitted(mask, window.fit(reach, reach))
        )
    checks.require_axes(ndim, name, *FFT_AXES)
    radius = checks.MAX_TAPS if taps is None else len(taps) // 2
    return _plan(band, ndim, _feature_width(band.edge, band.high - band.low), window, radius)


def plan_notches(notches: Notches, ndim: int) -> Operation:
    """Plan the filter that stops these notches."""
    window = _Window(notches.edge.shape, _SIGMA_TIMES_CUTOFF / notches.radius)
    finest = _feature_width(notches.edge, notches.radius)
    return _plan(notches, ndim, finest, window, checks.MAX_TAPS)


def _plan(response: Response, ndim: int, finest: float, window: _Window, radius: int) -> Operation:
    """Plan a response as a mask if it has a short one. Its window reaches `radius` at most."""
    weights = impulse.short_mask(response, ndim, finest)
    if weights is None:
        return _FittedWholeImage(response, ndim, window, radius)
    reach = [size // 2 for size in weights.shape]
    mask = DenseMask(weights) if ndim > 1 else SeparableMask([weights])
    return Fitted(mask, window.fit([min(radius, own) for own in reach], reach))


def _feature_width(edge: Edge, width: float) -> float:
    """Return the width of an edge in cycles per pixel. An ideal edge has none, and so no mask."""
    if edge.shape == "ideal":
        return _WIDTH_OF_AN_IDEAL_EDGE
    return width / edge.order if edge.shape == "butterworth" else width

"""The operations that correlate with one mask. Operators of several families plan them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.masks import DenseMask, SeparableMask, Weights
from ...core.taps import separate
from ...engine.operation import Context, Operation, OutputSpec
from . import plane_fit, primitives
from .plane_fit import PlaneFit

_MAX_DENSE_AXES = 3
# A mask with a longer side or more weights than these may go through transforms. Missing pixels
# then take several temporary images in float64.
_WIDE, _MANY_WEIGHTS = 100, 200
_TEMPORARIES_OF_TRANSFORMS = 8
_SEPARABLE_TO_SINGLE_PRECISION = 4 * float(np.finfo(np.float32).eps)


class Linear(Operation):
    """A filter with a mask of shape `window`, whose weights add up to `total`."""

    is_linear = True

    def __init__(self, window: Sequence[int], total: float) -> None:
        self.halo = tuple(size // 2 for size in window)
        self.results = (OutputSpec("value", "value" if total else "derivative", total),)
        if max(window) > _WIDE:
            self.temporaries += _TEMPORARIES_OF_TRANSFORMS


class Separable(Linear):
    """Correlation with one list of taps along each axis."""

    def __init__(self, mask: SeparableMask) -> None:
        super().__init__(mask.shape, mask.total)
        self._mask = mask

    def apply(self, context: Context) -> None:
        primitives.correlate_separable(context.backend, context.source, context.target, self._mask)


class Dense(Linear):
    """Correlation with any mask.

    With method "auto", a mask that is an outer product to the working precision runs as a separable
    one.
    """

    def __init__(self, weights: Weights, method: str) -> None:
        self._mask = DenseMask(weights)
        super().__init__(weights.shape, self._mask.total)
        taps, self._misfit = separate(weights)
        self._separated = SeparableMask(taps)
        self.is_separable = is_separable = self._misfit <= _SEPARABLE_TO_SINGLE_PRECISION
        if method == "separable" and not is_separable:
            raise ValueError(
                "method='separable' needs a mask that is an outer product, and this one is off by "
                f"{self._misfit:.1e} of its weight; use 'auto', 'direct' or 'fft'"
            )
        if weights.ndim > _MAX_DENSE_AXES:
            if method in ("direct", "fft") or not is_separable:
                raise ValueError(
                    f"mask has {weights.ndim} axes; beyond {_MAX_DENSE_AXES} it must be "
                    "separable, and method 'auto' or 'separable'"
                )
            self._misfit = 0.0
        self._method: Any = method
        if method == "fft" or (weights.size > _MANY_WEIGHTS and not is_separable):
            self.temporaries = _TEMPORARIES_OF_TRANSFORMS

    def apply(self, context: Context) -> None:
        backend, source, target = context.backend, context.source, context.target
        if self._method == "separable":
            primitives.correlate_separable(
                backend, source, target, self._separated, method="direct"
            )
        elif self._method == "auto" and self._misfit <= 4 * np.finfo(source.work_dtype).eps:
            primitives.correlate_separable(backend, source, target, self._separated)
        else:
            primitives.correlate_dense(backend, source, target, self._mask, self._method)


class Fitted(Linear):
    """Correlation with a local plane in place of missing pixels, which suits a derivative."""

    def __init__(self, mask: SeparableMask | DenseMask, fit: PlaneFit) -> None:
        super().__init__(mask.shape, mask.total)
        self.halo, self._mask, self._fit = fit.reach, mask, fit
        self.temporaries = temporaries_of_a_fit(mask)

    def apply(self, context: Context) -> None:
        primitives.correlate_fitted(
            context.backend, context.source, context.targets, [self._mask], self._fit
        )


def temporaries_of_a_fit(mask: SeparableMask | DenseMask) -> int:
    """Return the images that a fit holds. A short separable mask fits its planes in its tiles."""
    is_flat = sum(size > 1 for size in mask.shape) <= 2
    is_short = isinstance(mask, SeparableMask) and is_flat and max(mask.shape) <= _WIDE
    return 0 if is_short else plane_fit.TEMPORARIES

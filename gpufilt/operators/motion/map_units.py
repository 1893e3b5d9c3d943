"""The steps of `gpufilt flow`: a flow in the units of a map, and a warp by such a flow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...backends.base import Backend
from ...core.image import Source, Target
from ...core.masks import Blend, SeparableMask, Weights
from ...engine.operation import Context, Operation
from ..linear.primitives import correlate_separable

_ONE_TAP = SeparableMask([np.ones(1)] * 2)


class MapUnits(NamedTuple):
    """The conversion of a displacement from pixels to the units of a map."""

    matrix: Weights
    """The 2 x 2 matrix from (dy, dx) in pixels to the map's y and x, usually north and east."""
    name: str | None
    """The unit of the coordinate system, such as "metre", if there is one."""

    @property
    def inverse(self) -> Weights:
        return np.asarray(np.linalg.inv(self.matrix), np.float64)


class _Wrapper(Operation):
    """An operation that declares what `inner` does, and holds two more images for the shifts."""

    def __init__(self, inner: Operation, units: MapUnits) -> None:
        self._inner, self._units = inner, units
        self.halo, self.alignment = inner.halo, inner.alignment
        self.results, self.is_linear = inner.results, inner.is_linear
        self.nodata_effect, self.shares_nodata = inner.nodata_effect, inner.shares_nodata
        self.temporaries = inner.temporaries + 2


class FlowOnMap(_Wrapper):
    """An optical flow whose dy and dx are converted from pixels to map units."""

    def __init__(self, flow: Operation, units: MapUnits) -> None:
        super().__init__(flow, units)
        dy, dx, confidence = flow.results
        self.results = (dy._replace(unit=units.name), dx._replace(unit=units.name), confidence)

    def apply(self, context: Context) -> None:
        targets, shifts = _allocate_shifts(context)
        self._inner.apply(context._replace(targets=(*targets, context.targets[2])))
        _multiply(context.backend, self._units.matrix, shifts, context.targets[:2])


class WarpOnMap(_Wrapper):
    """A warp whose dy and dx are given in map units."""

    def apply(self, context: Context) -> None:
        targets, shifts = _allocate_shifts(context)
        given = context.aux_inputs["dy"], context.aux_inputs["dx"]
        _multiply(context.backend, self._units.inverse, given, targets)
        self._inner.apply(context._replace(aux_inputs={"dy": shifts[0], "dx": shifts[1]}))


def _allocate_shifts(context: Context) -> tuple[list[Target], list[Source]]:
    """Allocate images for dy and dx in pixels. Return their targets, and their sources."""
    pairs = [context.temporary(like=context.source) for _ in range(2)]
    return [target for target, _ in pairs], [source for _, source in pairs]


def _multiply(
    backend: Backend, matrix: Weights, vector: Sequence[Source], targets: Sequence[Target]
) -> None:
    """Multiply the vector (y, x) at each pixel by a 2 x 2 matrix, into the two targets."""
    for (by_y, by_x), target in zip(matrix.tolist(), targets, strict=True):
        correlate_separable(backend, vector[0], target, _ONE_TAP, Blend(by_y, vector[1], by_x))

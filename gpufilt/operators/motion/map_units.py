"""The step of `gpufilt flow` that gives a flow in the units of a map."""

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


class FlowOnMap(Operation):
    """A flow whose dy and dx are converted from pixels to map units."""

    def __init__(self, flow: Operation, units: MapUnits) -> None:
        self._flow, self._units = flow, units
        self.halo, self.alignment = flow.halo, flow.alignment
        self.nodata_effect, self.shares_nodata = flow.nodata_effect, flow.shares_nodata
        self.temporaries = flow.temporaries + 2
        dy, dx, *others = flow.results
        self.results = (dy._replace(unit=units.name), dx._replace(unit=units.name), *others)

    def apply(self, context: Context) -> None:
        targets, shifts = zip(*(context.temporary(like=context.source) for _ in "yx"), strict=True)
        self._flow.apply(context._replace(targets=(*targets, *context.targets[2:])))
        _multiply(context.backend, self._units.matrix, shifts, context.targets[:2])


def _multiply(
    backend: Backend, matrix: Weights, vector: Sequence[Source], targets: Sequence[Target]
) -> None:
    """Multiply the vector (y, x) at each pixel by a 2 x 2 matrix, into the two targets."""
    for (by_y, by_x), target in zip(matrix.tolist(), targets, strict=True):
        correlate_separable(backend, vector[0], target, _ONE_TAP, Blend(by_y, vector[1], by_x))

"""The steps of `gpufilt flow`: a flow in the units of a map, and a warp by such a flow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...backends.base import Backend
from ...core.image import Source, Target
from ...core.masks import Blend, Weights
from ...engine.operation import Context, Operation
from ...io.reader import Raster
from ..geometry.warps import COPY
from ..linear.primitives import correlate_separable


class MapUnits(NamedTuple):
    matrix: Weights
    """Takes (dy, dx) in pixels to the map's y and x, which as a rule are north and east."""
    name: str | None

    @property
    def inverse(self) -> Weights:
        return np.asarray(np.linalg.inv(self.matrix), np.float64)

    @classmethod
    def of(cls, raster: Raster) -> "MapUnits":
        t, crs = raster.transform, raster.crs
        if t.is_identity or t.is_degenerate:
            raise ValueError(f"{raster!r} has no geotransform, so there are no map units")
        return cls(np.array([[t.e, t.d], [t.b, t.a]]), crs.units_factor[0] if crs else None)


class _Wrapper(Operation):
    def __init__(self, inner: Operation, units: MapUnits) -> None:
        self._inner, self._units = inner, units
        self.halo, self.alignment, self.nodata_effect = (
            inner.halo,
            inner.alignment,
            inner.nodata_effect,
        )
        self.results, self.shares_nodata, self.is_linear = (
            inner.results,
            inner.shares_nodata,
            inner.is_linear,
        )
        self.temporaries = inner.temporaries + 2


class FlowOnMap(_Wrapper):
    def __init__(self, flow: Operation, units: MapUnits) -> None:
        super().__init__(flow, units)
        dy, dx, confidence = flow.results
        self.results = (dy._replace(unit=units.name), dx._replace(unit=units.name), confidence)

    def apply(self, context: Context) -> None:
        shifts = _new_pair(context)
        targets = (*(Target(shift.pixels) for shift in shifts), context.targets[2])
        self._inner.apply(context._replace(targets=targets))
        _multiply(context.backend, self._units.matrix, shifts, context.targets[:2])


class WarpOnMap(_Wrapper):
    def apply(self, context: Context) -> None:
        shifts, given = _new_pair(context), (context.aux_inputs["dy"], context.aux_inputs["dx"])
        targets = [Target(shift.pixels) for shift in shifts]
        _multiply(context.backend, self._units.inverse, given, targets)
        self._inner.apply(context._replace(aux_inputs={"dy": shifts[0], "dx": shifts[1]}))


def _new_pair(context: Context) -> list[Source]:
    shape, work_dtype = context.source.pixels.shape, context.source.work_dtype
    return [Source(context.backend.empty(shape, work_dtype), work_dtype) for _ in range(2)]


def _multiply(
    backend: Backend, matrix: Weights, vector: Sequence[Source], targets: Sequence[Target]
) -> None:
    for (by_y, by_x), target in zip(matrix.tolist(), targets, strict=True):
        correlate_separable(backend, vector[0], target, COPY, Blend(by_y, vector[1], by_x))

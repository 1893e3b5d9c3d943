"""The operations behind the warps: one for short displacements, and one for any map."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.image import Source
from ...core.masks import SeparableMask
from ...engine.operation import Context, Operation, Region
from ...engine.remapping import Blocks, Footprint, Remapping
from ...engine.windows import everything, length
from ..linear.primitives import correlate_dense, correlate_separable
from . import antialiasing, polynomials, primitives
from .displacements import Extremes
from .primitives import TIE_BREAK, InterpolationKernel, Positions, farthest_position

_SHIFTS = ("dy", "dx")


class _Interpolating(Operation):
    is_linear = True
    nodata_effect = "moved"
    temporaries = 1

    def __init__(
        self, positions: Positions, interpolator: InterpolationKernel, shifts: Mapping[str, Any]
    ) -> None:
        self._positions, self._interpolator, self.aux_inputs = positions, interpolator, shifts
        self._radius = interpolator.coefficients.shape[1] // 2
        self.keeps_classes = interpolator.snaps

    def may_lose_positions(self, size: Sequence[int]) -> bool:
        largest = polynomials.largest(self._positions.coefficients, *everything(size))
        return bool(self.aux_inputs) or not largest.max() < farthest_position(()) - self._radius

    def _positions_in(self, context: Context) -> Positions:
        dy, dx = map(context.aux_inputs.get, _SHIFTS)
        matrix = self._positions.matrix.copy()
        matrix[:, 2] += [TIE_BREAK * (self._interpolator.snaps and it is None) for it in (dy, dx)]
        return self._positions._replace(matrix=matrix, dy=dy, dx=dx)


class ShortWarp(_Interpolating):
    """A warp that moves no pixel further than `reach` along y and x, and so has a halo."""

    def __init__(
        self,
        positions: Positions,
        interpolator: InterpolationKernel,
        shifts: Mapping[str, Any],
        reach: Sequence[float],
    ) -> None:
        super().__init__(positions, interpolator, shifts)
        self.halo = tuple(math.ceil(shift + self._radius) for shift in reach)

    def apply(self, context: Context) -> None:
        backend, positions = context.backend, self._positions_in(context)
        primitives.resample(backend, context.source, context.target, positions, self._interpolator)


class Warp(_Interpolating, Remapping):
    """A warp by any map. `shifts` are the images among dy and dx.

    An affine map shrinks alike everywhere, so to antialias it is to smooth the source first. Under
    any other map, each pixel of the result is averaged by itself.
    """

    def __init__(
        self,
        positions: Positions,
        interpolator: InterpolationKernel,
        shifts: Mapping[str, Any],
        shape: tuple[int, ...] | None,
        antialias: bool,
    ) -> None:
        super().__init__(positions, interpolator, shifts)
        is_affine = positions.bend is None and not shifts
        antialias &= not interpolator.snaps  # the mean of two classes is neither
        self.shape = shape
        self.matrix = polynomials.to_matrix(positions.coefficients) if is_affine else None
        slopes = positions.matrix[:, :2]
        self._mask = antialiasing.mask_for(slopes) if antialias and is_affine else None
        self._averages = antialias and not is_affine
        self.aux_halo = int(self._averages)
        self.temporaries += antialias
        self._extremes: dict[str, Extremes] = {}

    def apply(self, context: Context) -> None:
        backend, source, target = context.backend, self._smoothed(context), context.target
        positions, shape = self._positions_in(context), target.pixels.shape
        if not self._averaging_radius(everything(shape[-2:])):
            primitives.resample(backend, source, target, positions, self._interpolator)
            return
        into_sharp, sharp = context.temporary(source, shape)
        primitives.resample(backend, source, into_sharp, positions, self._interpolator)
        primitives.average_shrunk(backend, source, sharp, target, positions)

    def _smoothed(self, context: Context) -> Source:
        if self._mask is None:
            return context.source
        target, smoothed = context.temporary(context.source)
        if isinstance(self._mask, SeparableMask):
            correlate_separable(context.backend, context.source, target, self._mask)
        else:
            correlate_dense(context.backend, context.source, target, self._mask)
        return smoothed

    def _averaging_radius(self, region: Region) -> int:
        """Return how far the pixels of a region are averaged, or 0 if none of them is."""
        if not self._averages:
            return 0
        if self.aux_inputs:
            return antialiasing.radius_for(math.inf)
        coefficients, around = self._positions.coefficients, _widened(region)
        slopes = [
            polynomials.bounds(polynomials.derivative(coefficients, a), *around) for a in (0, 1)
        ]
        low, high = np.moveaxis(np.nan_to_num(slopes).clip(-1e9, 1e9), 1, 0)
        shrinking = np.linalg.norm(low + high, 2) + np.linalg.norm(high - low, 2)
        return antialiasing.radius_for(float(shrinking) / 2)

    def locate(self, y: NDArray[Any], x: NDArray[Any]) -> NDArray[Any] | None:
        return None if self.aux_inputs else polynomials.evaluate(self._positions.coefficients, y, x)

    def footprint(self, region: Region) -> list[Footprint]:
        radii = (0, 0) if self._mask is None else [side // 2 for side in self._mask.shape]
        halo = self._radius + 1 + self._averaging_radius(region)
        bounds = np.transpose(polynomials.bounds(self._positions.coefficients, *region)).tolist()
        footprints, longest = [], self._positions.longest_shift
        for axis, (name, (low, high)) in enumerate(zip(_SHIFTS, bounds, strict=True)):
            if name in self._extremes:
                origin = self._positions.matrix[axis, 2]
                low, high = (origin + end for end in self._extremes[name].bounds(region, axis))
            elif name in self.aux_inputs:
                low, high = low - longest, high + longest
            # Positions that are too far to be read must stay so, and are not moved to an origin.
            is_near = abs(low) + abs(high) < farthest_position(())
            own = Footprint(math.floor(low), math.floor(high) + 1) if is_near else Footprint()
            footprints.append(own._replace(halo=halo + radii[axis]))
        return footprints

    def cropped(self, region: Region, origin: Sequence[int]) -> "Warp":
        corner = (part.start for part in region)
        with np.errstate(over="ignore", invalid="ignore"):  # such positions give missing results
            coefficients = polynomials.moved_origin(self._positions.coefficients, *corner)
        coefficients[:, 0] -= origin
        part, longest = copy.copy(self), self._positions.longest_shift
        part._positions = Positions.of(coefficients)._replace(longest_shift=longest)
        part.shape, part.matrix, part._extremes = tuple(map(length, region)), None, {}
        return part

    def surveyed(self, aux_inputs: Mapping[str, Blocks], size: Sequence[int]) -> "Warp":
        if self._extremes or not aux_inputs:
            return self
        known = copy.copy(self)
        longest = min(self._positions.longest_shift, 2 * farthest_position(size))
        known._extremes = {name: Extremes.of(it, size, longest) for name, it in aux_inputs.items()}
        return known


def _widened(region: Region) -> Region:
    return tuple(slice(part.start - 1, part.stop + 1) for part in region)

"""Inpainting as an operation: a first guess, then diffusion towards its steady state."""

import itertools
import math
from typing import Any

from ...core import checks
from ...core.image import Source, Target
from ...engine.cancellation import raise_if_cancelled
from ...engine.operation import Context, Operation
from ..registry import Example, operator
from . import primitives
from .anisotropic import require_plane
from .primitives import Relaxation, TensorField
from .time_stepping import MODES, Progress, Scales, checked_deviation, checked_progress

_FLOOR = 0.01
# Carries slopes into a hole, as a spline in tension does. It acts every way, so there is less of
# it when the caller names the direction.
_STIFFNESS, _STIFFNESS_WITH_DIRECTION = 3.0, 0.1
# The second cycle takes the structure from what the first has filled in.
_CYCLES = 2
_LARGEST_DISTANCE = 10_000


class Inpainting(Operation):
    """Fast semi-iterative cycles (Hafner et al. 2016): n steps diffuse as far as n (n + 1) / 3."""

    modes = MODES
    nodata_effect = "filled"

    def __init__(
        self, distance: int, rho: float, direction: Any, progress: Progress | None
    ) -> None:
        self._distance, self._scales, self._progress = distance, Scales(rho), progress
        self.has_callback = progress is not None
        self._cycle = math.ceil(1.5 * distance) + 3
        self.aux_inputs = {} if direction is None else {"direction": direction}
        self.temporaries = 3 + (self._scales.tensor_temporaries if direction is None else 0)
        guidance_reach = self._scales.reach if direction is None else 0
        self.halo = (distance + _CYCLES * (2 * self._cycle + guidance_reach),) * 2

    def apply(self, context: Context) -> None:
        backend, original = context.backend, context.source
        buffers = [backend.empty(original.pixels.shape, original.work_dtype) for _ in range(3)]
        total, numbers = self._distance + _CYCLES * self._cycle, itertools.count(1)

        def advanced(step: Any, *sources: Source, **keywords: Any) -> Source:
            number = next(numbers)
            target = context.target if number == total else Target(buffers[number % 3])
            step(backend, *sources, target, **keywords)
            raise_if_cancelled()
            if self._progress is not None:
                self._progress(number, total)
            return Source(target.pixels, original.work_dtype, original.border)

        current = original
        for _ in range(self._distance):
            current = advanced(primitives.fill_rims, current)
        for cycle in range(_CYCLES):
            how, previous = self._relaxation(context, current if cycle else original), current
            for k in range(self._cycle):
                momentum = (2 * k - 1) / (2 * k + 3)
                following = advanced(
                    primitives.relax_missing, current, previous, how=how, momentum=momentum
                )
                previous, current = current, following
            del how  # or two tensors would be in memory at once

    def _relaxation(self, context: Context, guide: Source) -> Relaxation:
        guidance: TensorField | Source
        if self.aux_inputs:
            guidance, stiffness = context.aux_inputs["direction"], _STIFFNESS_WITH_DIRECTION
        else:
            structure = self._scales.structure(context.backend, guide)
            guidance, stiffness = (
                primitives.structure_entries(context.backend, structure),
                _STIFFNESS,
            )
        fastest_decay = 8 + 2 * stiffness  # that of a checkerboard
        return Relaxation(context.source, guidance, _FLOOR, stiffness, 1.95 / fastest_decay)


@operator(Example(distance=1, rho=0.6), images=("direction",))
def inpaint(
    ndim: int,
    *,
    distance: int = 32,
    rho: float = 2.5,
    direction: Any = None,
    progress: Progress | None = None,
) -> Operation:
    """Fill missing pixels by diffusion from the valid ones, which stay as they are.

    Lines and slopes continue across a gap, such as the scan-line gaps of Landsat 7 or a void in
    an elevation model. The border `mode` is "reflect" or "wrap".

    Parameters
    ----------
    distance : int
        Pixels that have no valid one within this many rows and columns stay missing. The time
        and the halo grow in proportion to it.
    rho : float
        The deviation, in pixels, of the window in which the image's own direction is measured.
    direction : float or image, optional
        Fill along this angle instead, in radians from +x towards +y. Where it is missing, all
        directions count alike.
    progress : callable, optional
        Called as ``progress(done, total)`` after each step. It may raise, to stop the run.

    Examples
    --------
    >>> slope = np.tile(np.arange(8.0), (4, 1))
    >>> slope[:, 3:5] = np.nan
    >>> gf.inpaint(slope)[0].round(1)
    array([0., 1., 2., 3., 4., 5., 6., 7.])
    """
    require_plane(ndim, "inpaint")
    distance = checks.integer(distance, "distance", min=1, max=_LARGEST_DISTANCE)
    if direction is not None and not checks.is_sequence(direction):
        direction = checks.number(direction, "direction")
    return Inpainting(
        distance, checked_deviation(rho, "rho"), direction, checked_progress(progress)
    )

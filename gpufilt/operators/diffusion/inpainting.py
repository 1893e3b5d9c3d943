"""Inpainting: a first guess at the missing pixels, then diffusion towards its steady state."""

import itertools
import math
from collections.abc import Callable
from typing import Any

from ...core import checks
from ...core.cancellation import raise_if_cancelled
from ...core.image import Source
from ...engine.operation import Context, Operation
from ..registry import Example, operator
from . import primitives
from .primitives import Relaxation, TensorField
from .time_stepping import MODES, Progress, StructureScales, check_deviation, check_progress

_FLOOR = 0.01  # the smallest diffusivity across a structure
# Stiffness carries slopes into a hole, as in a spline in tension. It acts in all directions, so
# there is less of it when the caller names the direction.
_STIFFNESS, _STIFFNESS_WITH_DIRECTION = 3.0, 0.1
# The second cycle takes the structure from what the first has filled in.
_CYCLES = 2
_MAX_DISTANCE = 10_000


class Inpainting(Operation):
    """Fills holes from their rims inwards, then relaxes the filled pixels by diffusion.

    The diffusion runs in fast semi-iterative cycles (Hafner et al. 2016), in which n steps diffuse
    as far as n (n + 1) / 3 plain ones.
    """

    modes = MODES
    nodata_effect = "filled"

    def __init__(
        self, distance: int, rho: float, direction: Any, progress: Progress | None
    ) -> None:
        self._distance, self._scales, self._progress = distance, StructureScales(rho), progress
        self.has_callback = progress is not None
        self._cycle_length = math.ceil(1.5 * distance) + 3
        self.aux_inputs = {} if direction is None else {"direction": direction}
        self.temporaries = 3 + (self._scales.tensor_temporaries if direction is None else 0)
        guidance_reach = self._scales.reach if direction is None else 0
        self.halo = (distance + _CYCLES * (2 * self._cycle_length + guidance_reach),) * 2

    def apply(self, context: Context) -> None:
        backend, original = context.backend, context.source
        buffers = [context.temporary(original) for _ in range(3)]
        total, numbers = self._distance + _CYCLES * self._cycle_length, itertools.count(1)

        def advance(step: Callable[..., None], *sources: Source, **keywords: Any) -> Source:
            """Run a primitive into the next buffer. The last step writes the target instead."""
            number = next(numbers)
            target, result = buffers[number % 3]
            step(backend, *sources, context.target if number == total else target, **keywords)
            raise_if_cancelled()
            if self._progress is not None:
                self._progress(number, total)
            return result

        current = original
        for _ in range(self._distance):
            current = advance(primitives.fill_rims, current)
        for cycle in range(_CYCLES):
            relaxation = self._plan_relaxation(context, current if cycle else original)
            previous = current
            for k in range(self._cycle_length):
                momentum = (2 * k - 1) / (2 * k + 3)
                following = advance(
                    primitives.relax_missing,
                    current,
                    previous,
                    relaxation=relaxation,
                    momentum=momentum,
                )
                previous, current = current, following
            del relaxation  # or two tensors would be in memory at once

    def _plan_relaxation(self, context: Context, guide: Source) -> Relaxation:
        """Set up a cycle that follows the caller's direction, or else the structure of `guide`."""
        guidance: TensorField | Source
        if self.aux_inputs:
            guidance, stiffness = context.aux_inputs["direction"], _STIFFNESS_WITH_DIRECTION
        else:
            structure = self._scales.structure(context.backend, guide)
            guidance = primitives.measure_structure(context.backend, structure)
            stiffness = _STIFFNESS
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

    See Also
    --------
    coherence_diffusion : Closes gaps in lines whose pixels are valid.
    despike : Replaces outliers that are not marked as missing.

    Notes
    -----
    Holes are first filled from their rims inwards, with the mean of the valid neighbours. The
    filled pixels then evolve towards the steady state of::

        du/dt = div(D grad u) - stiffness * (u_yyyy + u_xxxx) / 16

    D is 1 along the structure and 0.01 + 0.99 * mu2 / mu1 across it, where mu1 >= mu2 are the
    eigenvalues of the structure tensor, and the stiffness is 3. With a `direction`, D is 0.01
    across it and the stiffness is 0.1. The solver runs two fast semi-iterative cycles (Hafner et
    al. 2016), and measures the structure again between them.

    Examples
    --------
    >>> slope = np.tile(np.arange(8.0), (4, 1))
    >>> slope[:, 3:5] = np.nan
    >>> gf.inpaint(slope)[0].round(1)
    array([0., 1., 2., 3., 4., 5., 6., 7.])
    """
    checks.require_axes(ndim, "inpaint", 2)
    distance = checks.integer(distance, "distance", min=1, max=_MAX_DISTANCE)
    if direction is not None and not checks.is_sequence(direction):
        direction = checks.number(direction, "direction")
    return Inpainting(distance, check_deviation(rho, "rho"), direction, check_progress(progress))

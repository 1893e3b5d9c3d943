"""Inpainting as an operation: a first guess, then diffusion towards its steady state."""

import itertools
import math
from typing import Any

from ..backends.images import Source, Target
from ..backends.primitives import diffusion as diffusion_primitives
from ..backends.primitives.diffusion import Entries, Relaxation
from ..engine.operation import Operation, Work
from ..engine.stopping import checkpoint
from .diffusion_steps import MODES, Progress, Scales

_FLOOR = 0.01
# Carries slopes into a hole, as a spline in tension does. It acts every way, so there is less of
# it when the caller names the direction.
_STIFFNESS, _STIFFNESS_WITH_DIRECTION = 3.0, 0.1
# The second cycle takes the structure from what the first has filled in.
_CYCLES = 2


class Inpainting(Operation):
    """Fast semi-iterative cycles (Hafner et al. 2016): n steps diffuse as far as n (n + 1) / 3."""

    modes = MODES
    holes = "filled"

    def __init__(
        self, distance: int, rho: float, direction: Any, progress: Progress | None
    ) -> None:
        self._distance, self._scales, self._progress = distance, Scales(rho), progress
        self.calls_back = progress is not None
        self._cycle = math.ceil(1.5 * distance) + 3
        self.companions = {} if direction is None else {"direction": direction}
        self.temporaries = 3 + (self._scales.tensor_temporaries if direction is None else 0)
        guidance_reach = self._scales.reach if direction is None else 0
        self.halo = (distance + _CYCLES * (2 * self._cycle + guidance_reach),) * 2

    def apply(self, work: Work) -> None:
        backend, original = work.backend, work.source
        buffers = [backend.empty(original.pixels.shape, original.real) for _ in range(3)]
        total, numbers = self._distance + _CYCLES * self._cycle, itertools.count(1)

        def advanced(step: Any, *sources: Source, **keywords: Any) -> Source:
            number = next(numbers)
            target = work.target if number == total else Target(buffers[number % 3])
            step(backend, *sources, target, **keywords)
            checkpoint()
            if self._progress is not None:
                self._progress(number, total)
            return Source(target.pixels, original.real, original.border)

        current = original
        for _ in range(self._distance):
            current = advanced(diffusion_primitives.fill_rims, current)
        for cycle in range(_CYCLES):
            how, previous = self._relaxation(work, current if cycle else original), current
            for k in range(self._cycle):
                momentum = (2 * k - 1) / (2 * k + 3)
                following = advanced(
                    diffusion_primitives.relax_holes, current, previous, how=how, momentum=momentum
                )
                previous, current = current, following
            del how  # or two tensors would be in memory at once

    def _relaxation(self, work: Work, guide: Source) -> Relaxation:
        guidance: Entries | Source
        if self.companions:
            guidance, stiffness = work.companions["direction"], _STIFFNESS_WITH_DIRECTION
        else:
            structure = self._scales.structure(work.backend, guide)
            guidance, stiffness = (
                diffusion_primitives.structure_entries(work.backend, structure),
                _STIFFNESS,
            )
        fastest_decay = 8 + 2 * stiffness  # that of a checkerboard
        return Relaxation(work.source, guidance, _FLOOR, stiffness, 1.95 / fastest_decay)

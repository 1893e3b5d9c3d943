"""Fills the holes of one image: a guess, which is refined from coarse to fine."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from ...backends.base import Backend
from ...core.cancellation import raise_if_cancelled
from ...core.image import Border, Source, Target
from ...engine.operation import Context, Operation
from ..pointwise import primitives as pointwise
from . import primitives
from .primitives import EDGE_BASELINE, MAX_RIMS, Holes, Relaxation, TensorField
from .time_stepping import MODES, Progress, StructureScales

_FLOOR = 0.001  # the smallest diffusivity across a structure
# Averaging any coarser would blur the valleys and ridges that the chords carry into a hole.
_SPACINGS = (8, 4, 2, 1)
_CHORD_IN_DISTANCES, _INLET_IN_DISTANCES = 4, 8
_SHORTEST_INLET = 32


class _Cycle(NamedTuple):
    """A fast semi-iterative cycle (Hafner et al. 2016), which follows one diffusion tensor.

    Its n steps diffuse as far as n (n + 1) / 3 plain ones.
    """

    steps: int
    stiffness: float
    """It carries slopes into a hole, as in a spline in tension."""
    scales: StructureScales | None
    """Where the structure is measured, or None to follow the caller's direction."""

    @property
    def step(self) -> float:
        """The time of a plain step. A checkerboard decays fastest, and so sets its limit."""
        return 1.95 / (8 + 2 * self.stiffness)

    @property
    def reach(self) -> int:
        return 2 * self.steps + (self.scales.reach if self.scales else 0)


def _plan_cycles(distance: int, rho: float, has_direction: bool) -> list[_Cycle]:
    steps = math.ceil(1.5 * distance) + 3
    if has_direction:  # stiffness acts in all directions, so there must be little of it
        return [_Cycle(steps, 0.1, None)] * 2
    # The first cycle needs a wide window, to see the structure of the valid pixels from inside a
    # hole. The second follows the finer structure of what the first has filled in.
    return [
        _Cycle(min(steps, 44), 6, StructureScales(2 * rho)),
        _Cycle(min(steps, 32), 4, StructureScales(0.9 * rho)),
    ]


def without_mirror(image: Source) -> Source:
    """Let nothing lie beyond an edge that reflects. It would bend a slope, and reverse a motion."""
    mode = "wrap" if image.border.mode == "wrap" else "constant"
    return image._replace(border=Border(mode, math.nan))


class _Buffers:
    """Two copies of the image. A step reads `current` and writes `spare`, and then they swap."""

    def __init__(self, context: Context) -> None:
        like = without_mirror(context.source)
        self.current, self.previous = (context.temporary(like)[1] for _ in range(2))
        for image in self.current, self.previous:
            pointwise.copy(context.backend, context.source, Target(image.pixels))

    @property
    def spare(self) -> Target:
        return Target(self.previous.pixels)

    def swap(self) -> None:
        self.current, self.previous = self.previous, self.current


class Inpainting(Operation):
    """Guesses the missing pixels, smooths the guess from coarse to fine, and then diffuses it.

    The coarse steps spread their taps over the image itself. Unlike a pyramid, they then need no
    window to be aligned, and they cost next to nothing where there is no hole.
    """

    modes = MODES
    nodata_effect = "filled"

    def __init__(
        self, distance: int, rho: float, direction: Any, where: Any, progress: Progress | None
    ) -> None:
        self._progress = progress
        self.has_callback = progress is not None
        images = {"direction": direction, "where": None if isinstance(where, str) else where}
        self.aux_inputs = {name: image for name, image in images.items() if image is not None}

        self._rims, self._chord_reach = _in_batches(distance), _CHORD_IN_DISTANCES * distance
        self._spacings = [spacing for spacing in _SPACINGS if spacing <= distance]
        self._cycles = _plan_cycles(distance, rho, has_direction=direction is not None)
        self._inlet = 0
        if isinstance(where, str) and where == "enclosed":
            self._inlet = max(_INLET_IN_DISTANCES * distance, _SHORTEST_INLET)

        scales = self._cycles[0].scales
        self.temporaries = 7 + (scales.tensor_temporaries if scales else 0)
        guessing = self._chord_reach + sum(self._spacings)
        diffusing = sum(cycle.reach for cycle in self._cycles) + EDGE_BASELINE
        self.halo = (max(guessing + diffusing, distance + self._inlet),) * 2

    def apply(self, context: Context) -> None:
        backend, original = context.backend, context.source
        if (cells := primitives.map_holes(backend, original)) is None:
            pointwise.copy(backend, original, context.target)
            if self._progress is not None:
                self._progress(self._step_count, self._step_count)
            return
        holes, buffers = Holes(original, cells, _zeros(context)), _Buffers(context)
        steps = itertools.chain(
            self._guess(backend, holes, buffers),
            self._diffuse(context, holes, buffers),
            self._finish(context, buffers),
        )
        for done, _ in enumerate(steps, start=1):
            buffers.swap()
            raise_if_cancelled()
            if self._progress is not None:
                self._progress(done, self._step_count)

    @property
    def _step_count(self) -> int:
        guessing = len(self._rims) + 1 + len(self._spacings)
        diffusing = sum(cycle.steps for cycle in self._cycles)
        return guessing + diffusing + len(_in_batches(self._inlet)) + 1

    # Each stage yields after each of its steps.

    def _guess(self, backend: Backend, holes: Holes, buffers: _Buffers) -> Iterator[None]:
        """Fill the holes with a smooth surface."""
        for count in self._rims:
            guess = buffers.current._replace(border=holes.original.border)
            primitives.fill_rims(backend, guess, buffers.spare, holes, count)
            yield
        primitives.interpolate_chords(
            backend, buffers.current, buffers.spare, holes, self._chord_reach
        )
        yield
        for spacing in self._spacings:
            primitives.average_neighbours(backend, buffers.current, buffers.spare, holes, spacing)
            yield

    def _diffuse(self, context: Context, holes: Holes, buffers: _Buffers) -> Iterator[None]:
        """Carry the lines and slopes around the holes into them."""
        backend, border = context.backend, context.source.border
        beyond = border if border.mode == "wrap" else Border("nearest")
        anisotropy = TensorField(*(_zeros(context)._replace(border=beyond) for _ in range(3)))
        guide = holes.original._replace(border=buffers.current.border)
        for cycle in self._cycles:
            _steer(context, cycle, guide, anisotropy)
            relaxation = Relaxation(holes, anisotropy, cycle.stiffness, cycle.step)
            one, other = (it._replace(border=border) for it in (buffers.current, buffers.previous))
            turns = (one, one, other), (other, one, one), (one, other, other)
            first, odd, even = (
                primitives.prepare_relaxation(backend, now, before, Target(into.pixels), relaxation)
                for now, before, into in turns
            )
            for k in range(cycle.steps):
                relax = odd if k % 2 else even if k else first
                relax((2 * k - 1) / (2 * k + 3))
                yield
            guide = buffers.current

    def _finish(self, context: Context, buffers: _Buffers) -> Iterator[None]:
        """Write the result, without the pixels that `where` leaves out."""
        backend, original = context.backend, context.source
        for count in _in_batches(self._inlet):
            primitives.reopen_holes(backend, buffers.current, buffers.spare, original, None, count)
            yield
        wanted = context.aux_inputs.get("where")
        primitives.reopen_holes(backend, buffers.current, context.target, original, wanted, 0)
        yield


def _steer(context: Context, cycle: _Cycle, guide: Source, anisotropy: TensorField) -> None:
    """Make the tensor follow the caller's direction, or else the structure of `guide`."""
    backend, original = context.backend, context.source
    guidance: TensorField | Source
    if cycle.scales is None:
        guidance = context.aux_inputs["direction"]
    else:
        structure = cycle.scales.structure(backend, guide)
        guidance = primitives.measure_structure(backend, structure, original, anisotropy)
    primitives.steer(backend, guidance, original, anisotropy, _FLOOR)


def _zeros(context: Context) -> Source:
    image = context.source
    return Source(context.backend.zeros(image.pixels.shape, image.work_dtype), image.work_dtype)


def _in_batches(rims: int) -> list[int]:
    """Divide a number of rims among as few calls of a primitive as possible."""
    return [min(MAX_RIMS, rims - done) for done in range(0, rims, MAX_RIMS)]

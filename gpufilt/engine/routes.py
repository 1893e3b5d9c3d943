"""Traces a part of a result back through the steps, to the part of the image that it needs.

Steps that have halos share one window. A `Remapping` begins another, on the grid of its result.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from . import windows
from .operation import FULL_AXIS, Region
from .remapping import Footprint, Remapping
from .step import Step, Steps, reach_of, remaps
from .survey import surveyed
from .windows import Reach, Span, Window, length

_WORTH_HALVING = 0.8
"""A remapped core is cut only if each half needs at most this share of its pixels."""


class Route(NamedTuple):
    """The windows through which a core is computed."""

    source: Window
    """The window to read from the image."""
    remapped: tuple[tuple[int, Window, tuple[int, ...]], ...] = ()
    """For each remapping: its step's index, the window of its result, and its input's origin."""

    @property
    def result(self) -> Window:
        """The window that the last step fills, which holds the core."""
        return self.remapped[-1][1] if self.remapped else self.source

    @property
    def windows(self) -> list[Window]:
        return [self.source, *(window for _, window, _ in self.remapped)]

    def window_of(self, index: int) -> Window:
        """Return the window of a step's result, and so of its aux inputs."""
        return self.windows[sum(start <= index for start, _, _ in self.remapped)]

    def cut(self, steps: Steps) -> Steps:
        """Return the steps for this route, to run on the pixels of its source window."""
        cut = [step.within(self.window_of(index)) for index, step in enumerate(steps)]
        for index, window, origin in self.remapped:
            step = cut[index]
            assert isinstance(step.operation, Remapping)
            region = tuple(window.spans[axis].parts[0] for axis in step.axes)
            cut[index] = step._replace(operation=step.operation.cropped(region, origin))
        return tuple(cut)


class Tracer:
    """Finds the routes of some steps on an image of one shape, and cuts their result into cores.

    `margin` is a reach beyond each core, in which results are wanted too.
    """

    def __init__(self, steps: Steps, shape: Sequence[int], margin: Sequence[Reach] = ()) -> None:
        self._steps, self._margin = steps, tuple(margin) or (Reach(),) * len(shape)
        self._grids = [tuple(shape)]
        for step in steps:
            self._grids.append(step.result_grid(self._grids[-1]))
        self.grid = self._grids[-1]
        """The shape in which cores lie: that of the result, before any bands are pooled."""
        self.remaps = remaps(steps)
        self.reach = tuple(map(Reach.then, reach_of(steps, len(shape)), self._margin))
        self._is_surveyed = not self.remaps

    def route(self, core: Region) -> Route:
        if not self.remaps:
            return Route(Window.around(core, self.grid, self.reach))
        return self._trace(core)[0]

    def pixels(self, core: Region) -> int:
        """Return the size of the largest window on a core's route."""
        return max(math.prod(window.shape) for window in self.route(core).windows)

    def extent(self, core: Region) -> list[int]:
        """Return the sides of the source that a core reads, as if no border folded them back."""
        return self._trace(core)[1]

    def halves(
        self,
        core: Region,
        min_halos: float,
        blocks: Sequence[int] | None = None,
        cost: Callable[[Sequence[int]], float] = math.prod,
    ) -> list[Region]:
        """Split a core in two as `windows.halves` does, or return [] if that gains too little.

        A remapped core is cut so that the `cost` of reading the halves' extents is least.
        """
        if not self.remaps:
            return windows.halves(core, self.reach, min_halos, blocks)
        if not self._is_surveyed:  # only now, since a result in one piece has no use for it
            self._steps, self._is_surveyed = surveyed(self._steps, self._grids[0]), True

        def size(part: Region, extent: Sequence[int]) -> int:
            return math.prod(extent) + math.prod(map(length, part))

        limit, options = _WORTH_HALVING * size(core, self.extent(core)), []
        for axis in range(len(core)):
            if halves := windows.halves_along(core, axis, blocks[axis] if blocks else 1):
                extents = list(map(self.extent, halves))
                if min(map(size, halves, extents)) <= limit:
                    options.append((sum(map(cost, extents)), -length(core[axis]), axis, halves))
        return min(options)[-1] if options else []

    def pieces(
        self,
        core: Region,
        max_pixels: int,
        blocks: Sequence[int] | None = None,
        min_halos: float = 16,
        cost: Callable[[Sequence[int]], float] = math.prod,
    ) -> Iterator[Region]:
        """Split a core as `windows.pieces` does. For a remapped one, all of its windows count."""
        if not self.remaps:
            yield from windows.pieces(core, self.reach, max_pixels, blocks, min_halos)
            return
        cut = self.halves(core, min_halos, blocks, cost) if self.pixels(core) > max_pixels else []
        if not cut or self.pixels(core) <= max_pixels:  # the survey may have shown that it fits
            yield core
            return
        for half in cut:
            yield from self.pieces(half, max_pixels, blocks, min_halos, cost)

    def _trace(self, core: Region) -> tuple[Route, list[int]]:
        """Return a core's route and its extent."""
        cores, reach, extent = list(core), list(self._margin), list(map(length, core))
        found: list[tuple[int, list[Span], Sequence[Footprint]]] = []
        for index, step in reversed(list(enumerate(self._steps))):
            operation, before, after = step.operation, *self._grids[index : index + 2]
            if not isinstance(operation, Remapping):
                reach = list(map(Reach.then, reach_of((step,), len(core)), reach))
                continue
            around = Reach(operation.aux_halo)
            spans = [_in_one_part(cores[a], after[a], reach[a].then(around)) for a in step.axes]
            footprints = operation.footprint(tuple(span.parts[0] for span in spans))
            found.append((index, spans, footprints))
            for axis, footprint in zip(step.axes, footprints, strict=True):
                cores[axis] = _folded(footprint, before[axis], step.border.mode)
                reach[axis] = Reach(footprint.halo, step.border.mode == "wrap")
                extent[axis] = footprint.stop - footprint.start

        window = source = Window.around(tuple(cores), self._grids[0], reach)
        remapped = []
        for index, spans, footprints in reversed(found):
            step = self._steps[index]
            origin = tuple(
                _origin(footprint, window.spans[axis], step.border.mode)
                for axis, footprint in zip(step.axes, footprints, strict=True)
            )
            remapped.append((index, window := _with_spans(window, step, spans), origin))
        extent = [side + 2 * along.halo for side, along in zip(extent, reach, strict=True)]
        return Route(source, tuple(remapped)), extent


def full_grid(steps: Steps, shape: Sequence[int]) -> Region:
    """Return the core that covers all of the steps' result, for an image of this shape."""
    return windows.everything(Tracer(steps, shape).grid)


def _with_spans(window: Window, step: Step, spans: Sequence[Span]) -> Window:
    replaced = list(window.spans)
    for axis, span in zip(step.axes, spans, strict=True):
        replaced[axis] = span
    return Window(tuple(replaced))


def _in_one_part(core: slice, size: int, reach: Reach) -> Span:
    """Return the span around a core, or the whole axis if a border that wraps needs both ends."""
    span = Span.around(core, size, reach)
    return span if len(span.parts) == 1 else Span.around(core, size, Reach(FULL_AXIS))


def _period(size: int, mode: str) -> int:
    """Return the length after which an image repeats beyond its edges, or 0 if it does not."""
    return {"wrap": size, "reflect": 2 * size, "mirror": 2 * size - 2}.get(mode, 0)


def _fold(position: int, size: int, mode: str) -> tuple[int, bool]:
    """Return the pixel that the border rule takes for a position, and whether it is mirrored."""
    if not (period := _period(size, mode)):
        return min(max(position, 0), size - 1), False
    phase = position % period
    return (phase, False) if phase < size else (period - phase - (mode == "reflect"), True)


def _folded(footprint: Footprint, size: int, mode: str) -> slice:
    """Return the pixels under a footprint. Where they wrap around the image, they start below 0."""
    start, stop, _ = footprint
    period = _period(size, mode)
    if period and stop - start >= size:
        return slice(0, size)
    if mode == "wrap":
        last = (stop - 1) % size
        return slice(last + 1 - (stop - start), last + 1)
    turns = [start + (edge - start) % period for edge in (0, size - 1)] if period else []
    pixels = [_fold(at, size, mode)[0] for at in (start, stop - 1, *turns) if at < stop]
    return slice(min(pixels), max(pixels) + 1)


def _origin(footprint: Footprint, span: Span, mode: str) -> int:
    """Return the shift under which a window with its border shows what the image does with its own.

    That holds within the footprint, since the window ends only where the image does, or beyond it.
    """
    if span.size == span.image_size:
        return 0
    pixel, is_mirrored = _fold(footprint.start, span.image_size, mode)
    own = sum(length(slice(part.start, min(part.stop, pixel))) for part in span.parts)
    if not _period(span.image_size, mode):
        return pixel - own
    return footprint.start - (-own - (mode == "reflect") if is_mirrored else own)

"""Takes a batch through a `BatchReduction` in groups of planes, so that its memory is bounded."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Backend
from . import windows
from .operation import BatchReduction, Context, Operation, Region
from .step import Plane

_MAX_BYTES_AT_ONCE = 64 << 20
# Many windows are at work at once, so a small one gets no more than this, or twice its own size.
_BYTES_FOR_ANY_WINDOW = 16 << 20


class PlaneGroup(NamedTuple):
    """Some planes of a batch, whose statistics share their launches."""

    region: Region
    """Its place along the axes of the batch."""
    context: Context
    state: BatchReduction

    @property
    def planes(self) -> list[Plane]:
        return _planes_in(self.region)

    def finished(self, operation: Operation) -> BatchReduction:
        """Make the remaining passes over whole planes, without waiting for any."""
        if not (state := self.state).passes:
            return state
        context = self._reduced(operation)
        while state.passes:
            state = state.advance(context.backend, state.measure(context, self._ndim))
        return state

    def partials(self, operation: Operation, core: Region) -> dict[Plane, Any]:
        """Make one pass over the `core` of each plane, and read its outcome back."""
        context = self._reduced(operation).viewed(lambda array: array[(..., *core)])
        measured = context.backend.download(self.state.measure(context, self._ndim))
        return dict(zip(self.planes, map(self.state.partial, measured), strict=True))

    def each_plane(self, state: BatchReduction) -> dict[Plane, BatchReduction]:
        """Read a state back, and return the part of it that belongs to each plane."""
        known = [self.context.backend.download(array) for array in state.known]
        return {
            plane: replace(state, known=tuple(array[number : number + 1] for array in known))
            for number, plane in enumerate(self.planes)
        }

    @property
    def _ndim(self) -> int:
        return int(self.context.source.pixels.ndim - len(self.region))

    def _reduced(self, operation: Operation) -> Context:
        context = self.context._replace(targets=())
        return context._replace(source=operation.reduced_image(context))


def plane_groups(
    context: Context, batch: Region, states: BatchReduction | Mapping[Plane, Any]
) -> Iterator[PlaneGroup]:
    """Cut the part `batch` of a context's first axes into groups.

    `states` has the state of each plane on the host, or is the one with which all begin.
    """
    shape = context.source.pixels.shape
    first = states if isinstance(states, BatchReduction) else next(iter(states.values()))
    needed = first.bytes_per_plane(math.prod(shape[len(batch) :])) if first.passes else 1
    room = _MAX_BYTES_AT_ONCE
    if first is not states:
        own_bytes = math.prod(shape) * context.source.work_dtype.itemsize
        room = min(max(2 * own_bytes, _BYTES_FOR_ANY_WINDOW), room)
    most = max(room // (needed + sum(it.nbytes for it in first.known)), 1)
    for region in windows.pieces(batch, [windows.Reach()] * len(batch), most):
        part = context.viewed(itemgetter(region)) if region else context
        if isinstance(states, BatchReduction):
            yield PlaneGroup(region, part, states)
        else:
            own = [states[plane] for plane in _planes_in(region)]
            yield PlaneGroup(region, part, _stacked(context.backend, own))


def _planes_in(region: Region) -> list[Plane]:
    return list(itertools.product(*(range(part.start, part.stop) for part in region)))


def _stacked(backend: Backend, states: list[BatchReduction]) -> BatchReduction:
    """Undo `PlaneGroup.each_plane`."""
    arrays = zip(*(state.known for state in states), strict=True)
    known = states[0].known if len(states) == 1 else map(np.concatenate, arrays)
    return replace(states[0], known=tuple(map(backend.upload, known)))

"""The step of `gpufilt flow --sequence`: the flow of one frame, from the frames around it."""

from collections.abc import Mapping
from typing import Any

from ...engine.operation import Context, Operation
from ..pointwise.primitives import copy
from . import primitives
from .sequence_flow import SequenceFlowOperation


class FrameFlow(Operation):
    """What `sequence_flow` gives for one frame of a series. The image is that frame.

    `neighbours` holds the other frames within the halo, by their distance in time.
    """

    nodata_effect = "added"

    def __init__(self, flow: SequenceFlowOperation, neighbours: Mapping[int, Any]) -> None:
        self._method, self._earlier = flow.method, sum(time < 0 for time in neighbours)
        self.halo = flow.halo
        dy, dx, *others = flow.results
        self.results = (dy._replace(unit="pixel"), dx._replace(unit="pixel"), *others)
        self.aux_inputs = {f"frame{time:+}": neighbours[time] for time in sorted(neighbours)}
        self.shares_nodata = tuple(self.aux_inputs)
        self.temporaries = len(neighbours) + 1

    def apply(self, context: Context) -> None:
        frames = list(context.aux_inputs.values())
        frames.insert(self._earlier, context.source)
        shape = (len(frames), *context.source.pixels.shape[-2:])
        target, stack = context.temporary(context.source, shape)
        for index, frame in enumerate(frames):
            copy(context.backend, frame, target.part((slice(index, index + 1),)))
        primitives.solve_sequence_flow(
            context.backend, stack, context.targets, self._method, self._earlier
        )

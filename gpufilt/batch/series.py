"""Measures the flow through a series of rasters, each of which is one frame."""

import math
import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import cast

from ..core import checks
from ..engine.operation import Operation
from ..io import gdal
from ..io.discovery import Name, Scene
from ..io.identity.source import Identity, open_aux_input
from ..io.reader import Raster, grid_difference
from ..io.redaction import printable
from ..operators.motion.frame_flow import FrameFlow
from ..operators.motion.map_units import FlowOnMap
from ..operators.motion.sequence_flow import WINDOW_RADIUS, SequenceFlowOperation
from ..operators.registry import find_operator
from ..pipeline import Call
from ..streaming.output import read_calibrations
from ..streaming.pool import Resources
from . import provenance
from .flow import read_map_units
from .nested import NestedBatch
from .options import Job
from .runner import Batch

# Nothing is made up beyond the ends and the edges, so a result there is right or missing.
_BORDER = {"mode": "constant", "cval": math.nan}


class SeriesBatch(NestedBatch):
    """The batch of `gpufilt flow --sequence`. Each frame is a scene, which reads its neighbours.

    Wrong usage raises ValueError or TypeError in the constructor.
    """

    def __init__(
        self,
        frames: Sequence[str],
        output: str,
        job: Job,
        resources: Resources,
        *,
        band: int,
        on_map: bool,
        also_written: Sequence[Name | None] = (),
    ) -> None:
        job = replace(job, bands=[checks.integer(band, "band", min=1)], dtype="float32")
        super().__init__(frames, output, job, resources, also_written=also_written)
        self.scenes = _in_order_of_time(self.scenes)
        self._call = Call(find_operator("sequence_flow"), _BORDER)
        self._step = find_operator("sequence_flow").step((), _BORDER)
        self._reach = self._step.operation.halo[0]
        if len(self.scenes) < (least := 2 * (self._reach - WINDOW_RADIUS) + 1):
            raise ValueError(
                f"a series needs at least {least} frames, each in a file of its own, but this has "
                f"{len(self.scenes)}. For the bands of one file, use `run -f sequence_flow`; "
                "for two dates, leave out --sequence"
            )
        self.middle = self.scenes[len(self.scenes) // 2]
        self.reference, _ = self._open(self.middle)
        self.units = read_map_units(self.reference) if on_map else None

    def make_batch(self, scene: Scene) -> Batch:
        now, (own, _) = self.scenes.index(scene), self._open(scene)
        times = range(max(now - self._reach, 0), min(now + self._reach + 1, len(self.scenes)))
        opened = {time - now: self._open(self.scenes[time]) for time in times if time != now}
        for raster, _ in opened.values():
            _refuse_unlike(own, raster)
        frame_flow = FrameFlow(
            cast(SequenceFlowOperation, self._step.operation),
            {time: raster for time, (raster, _) in opened.items()},
        )
        sources = [source for _, source in opened.values()]
        described = provenance.describe_step(self._call)
        described["frames"] = provenance.describe(dict(zip(opened, sources, strict=True)))
        operation: Operation = frame_flow
        if self.units:
            operation, described["units"] = FlowOnMap(frame_flow, self.units), "map"
        step = self._step._replace(operation=operation, aux_inputs=frame_flow.aux_inputs)
        job = replace(self.job, steps=(step,), recipe=[described], aux_sources=sources)
        return Batch(scene.input, scene.output, job, self.resources)

    def _open(self, scene: Scene) -> tuple[Raster, Identity]:
        try:
            return open_aux_input(scene.input, self.job.bands, self.job.nodata)
        except ValueError as error:
            name = printable(scene.input)
            raise ValueError(f"the frame {name} cannot be read: {error}") from None


def _refuse_unlike(frame: Raster, other: Raster) -> None:
    with gdal.configured(), closing(frame), closing(other):
        if difference := grid_difference(frame, other):
            raise ValueError(
                f"it is not on the grid of the frame {other!r}: {difference}. "
                "`gpufilt register` brings frames onto one grid"
            )
        if read_calibrations(frame) != read_calibrations(other):
            raise ValueError(f"the frame {other!r} has another scale, offset or unit")


def _in_order_of_time(scenes: list[Scene]) -> list[Scene]:
    """Keep the given order, unless it is the alphabet's, as from a folder or a shell's pattern.

    Numbers in the names then count by their value, so that 9.tif comes before 10.tif.
    """

    def by_numbers(scene: Scene) -> list[str | int]:
        parts = re.split(r"([0-9]+)", scene.input)
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    # A shell may pass over punctuation when it sorts.
    names = [scene.input for scene in scenes]
    plain = [re.sub(r"[\W_]", "", name) for name in names]
    is_alphabetical = names == sorted(names) or plain == sorted(plain)
    return sorted(scenes, key=by_numbers) if is_alphabetical else scenes

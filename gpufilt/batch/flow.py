"""Matches rasters with one reference. Each file that it writes is a batch of its own."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from ..core import checks
from ..engine.operation import Operation
from ..io import gdal, paths
from ..io.discovery import Scene, scenes_of
from ..io.reader import Raster, grid_difference
from ..operators.motion.map_units import FlowOnMap, MapUnits, WarpOnMap
from ..operators.registry import find_operator
from ..pipeline import Call
from ..streaming.progress import STAGES
from . import provenance
from .report import Report, SceneReport
from .runner import Batch, ProgressListener


class FlowBatch(Batch):
    """Its scenes are the moving rasters: once for the flow, and again if they are `registered`.

    `keywords` are those of `Batch`. Wrong usage raises ValueError or TypeError here.
    """

    def __init__(
        self,
        reference: str,
        moving: Sequence[str],
        output: str,
        *,
        registered: str | None,
        band: int,
        on_map: bool,
        max_shift: float,
        window: int,
        **keywords: Any,
    ) -> None:
        self._band, self._keywords = checks.integer(band, "band", min=1), keywords
        self._settings = {"max_shift": max_shift, "window": window}
        try:
            self.reference = self._inspected(reference, self._band, keywords.get("nodata"))
        except Exception as error:
            shown = paths.redact(reference)
            raise ValueError(f"{shown} cannot be read: {gdal.error_message(error)}") from None
        self.units = MapUnits.of(self.reference) if on_map else None

        # The reference stands in as the companion, so that no output can replace it either.
        step = find_operator("optical_flow").step((self.reference,), self._settings)
        super().__init__(moving, output, (step,), None, bands=[band], **keywords)
        self._flows = {scene.input: scene for scene in self.scenes}
        if registered is not None:
            with gdal.configured():
                warped = scenes_of(list(self._flows), registered, self.reference.files)
            _refuse_shared_files(self.scenes, warped)
            self.scenes = [
                scene for pair in zip(self.scenes, warped, strict=True) for scene in pair
            ]

    def run(self, listener: ProgressListener, client: Any = None) -> Report:
        start, failed = time.perf_counter(), set()
        reports: list[Report] = []
        for scene in self.scenes:
            try:
                if scene.input in failed:
                    raise ValueError("it has no flow to be registered by")
                is_flow = scene == self._flows[scene.input]
                batch = self._flow(scene) if is_flow else self._registration(scene)
            except Exception as error:
                reports.append(_failure(scene, gdal.error_message(error)))
            else:
                reports.append(_run_as(scene, batch, listener, client))
            listener.finished(scene, reports[-1].scenes[0])
            if reports[-1].failed:
                failed.add(scene.input)
        seconds = time.perf_counter() - start
        return Report(
            scenes=tuple(report.scenes[0] for report in reports),
            seconds=seconds,
            busy={s: sum(r.busy[s] * r.seconds for r in reports) / seconds for s in STAGES},
        )

    def _flow(self, scene: Scene) -> Batch:
        """The reference is its input, so the result lies where the reference does."""
        moving = self._inspected(scene.input, self._band, self.job.nodata)
        if difference := grid_difference(self.reference, moving):
            raise ValueError(
                f"{self.reference!r} and it are on different grids: {difference}. "
                "Resample it onto the reference's grid first, as gdalwarp does"
            )
        call = Call("optical_flow", {"moving": moving, **self._settings})
        return self._batch(
            self.reference.name, scene.output, call, FlowOnMap, dtype="float32", bands=[self._band]
        )

    def _registration(self, scene: Scene) -> Batch:
        dy, dx = (self._inspected(str(self._flows[scene.input].output), band) for band in (1, 2))
        # A flow may overshoot by a pixel, and its units by a rounding.
        limit = self._settings["max_shift"] + 2
        arguments = {"dy": dy, "dx": dx, "max_shift": limit, "mode": "constant", "cval": math.nan}
        return self._batch(
            scene.input, scene.output, Call("warp", arguments), WarpOnMap, dtype="same"
        )

    def _batch(
        self,
        source: str,
        output: Path,
        call: Call,
        on_map: Callable[[Operation, MapUnits], Operation],
        **keywords: Any,
    ) -> Batch:
        step = find_operator(call.name).step((), call.arguments)
        described = provenance.described_step(call)
        if self.units:
            step = step._replace(operation=on_map(step.operation, self.units))
            described["units"] = "map"
        return Batch(source, output, (step,), [described], **self._keywords, **keywords)

    @staticmethod
    def _inspected(name: str, band: int, nodata: float | None = None) -> Raster:
        with gdal.configured(), closing(Raster(name, [band], nodata)) as raster:
            return raster


class _Forwarder(ProgressListener):
    def __init__(self, scene: Scene, listener: ProgressListener) -> None:
        self._scene, self._listener = scene, listener

    def advanced(self, scene: Scene, share: float, pixels: int) -> None:
        self._listener.advanced(self._scene, share, pixels)


def _run_as(scene: Scene, batch: Batch, listener: ProgressListener, client: Any) -> Report:
    report = batch.run(_Forwarder(scene, listener), client)
    renamed = dataclasses.replace(report.scenes[0], input=paths.redact(scene.input))
    return dataclasses.replace(report, scenes=(renamed,))


def _failure(scene: Scene, error: str) -> Report:
    idle = dict.fromkeys(STAGES, 0.0)
    failed = SceneReport(
        input=paths.redact(scene.input),
        output=str(scene.output),
        status="failed",
        error=error,
        pixels=0,
        seconds=0,
        backend=None,
        devices=(),
        stage_seconds=idle,
    )
    return Report(scenes=(failed,), seconds=0, busy=idle)


def _refuse_shared_files(flows: Iterable[Scene], warped: Iterable[Scene]) -> None:
    taken = {scene.output.resolve() for scene in flows}
    for scene in warped:
        if scene.output.resolve() in taken:
            raise ValueError(
                f"{scene.output} would hold both a flow and a registered image; "
                "give --registered another place than --output"
            )

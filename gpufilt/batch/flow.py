"""Measures the flow from one reference to other rasters, and registers them by it."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core import checks
from ..engine.operation import Operation
from ..io import gdal, libgdal
from ..io.discovery import Name, Scene
from ..io.identity.source import Identity, open_aux_input
from ..io.reader import Raster, grid_difference
from ..io.redaction import printable, redact
from ..operators.motion.map_units import FlowOnMap, MapUnits, WarpOnMap
from ..operators.registry import find_operator
from ..pipeline import Call
from ..streaming.pool import Resources
from ..streaming.progress import STAGES
from . import provenance
from .options import Job
from .planning import pair_with_results
from .report import Report, report_failure
from .runner import Batch, ProgressListener


class FlowBatch(Batch):
    """The batch of `gpufilt flow`.

    Each file that it writes is made by a `Batch` of its own. Its scenes are the moving rasters:
    once for the flow, and again if they are `registered`. It uses the options of `job`, and
    supplies the steps, the bands and the type itself. Wrong usage raises ValueError or TypeError in
    the constructor.
    """

    def __init__(
        self,
        reference: str,
        moving: Sequence[str],
        output: str,
        job: Job,
        resources: Resources,
        *,
        registered: str | None,
        band: int,
        on_map: bool,
        max_shift: float,
        window: int,
        also_written: Sequence[Name | None] = (),
    ) -> None:
        self._band = checks.integer(band, "band", min=1)
        self._settings = {"max_shift": max_shift, "window": window}
        libgdal.clear_network_cache()
        try:
            self.reference, source = open_aux_input(reference, [self._band], job.nodata)
        except ValueError as error:
            raise ValueError(f"{printable(reference)} cannot be read: {error}") from None
        self._reference_source = source
        self.units = _read_map_units(self.reference) if on_map else None

        # The reference stands in as the aux input, so that no output can replace it either.
        step = find_operator("optical_flow").step((self.reference,), self._settings)
        job = replace(job, steps=(step,), aux_sources=[source], bands=[band])
        super().__init__(moving, output, job, resources, also_written=[registered, *also_written])
        self._flows = {scene.input: scene for scene in self.scenes}
        if registered is not None:
            with gdal.configured():
                warped = pair_with_results(list(self._flows), registered, self.also_read)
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
                batch = (
                    self._make_flow_batch(scene)
                    if is_flow
                    else self._make_registration_batch(scene)
                )
            except Exception as error:
                reports.append(_report_failed_batch(scene, gdal.error_message(error)))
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

    def _make_flow_batch(self, scene: Scene) -> Batch:
        """Return the batch for one flow. Its input is the reference, whose grid the result gets."""
        if self._reference_source.has_changed():
            raise OSError(f"{self.reference!r} changed during the run; run it again")
        moving, source = open_aux_input(scene.input, [self._band], self.job.nodata)
        if difference := grid_difference(self.reference, moving):
            raise ValueError(
                f"{self.reference!r} and it are on different grids: {difference}. "
                "Resample it onto the reference's grid first, as gdalwarp does"
            )
        call = Call(find_operator("optical_flow"), {"moving": moving, **self._settings})
        job = replace(self.job, dtype="float32")
        name, sources = self.reference.name, {"moving": source}
        return self._make_batch(name, scene.output, job, call, sources, FlowOnMap)

    def _make_registration_batch(self, scene: Scene) -> Batch:
        """Return the batch that warps a moving raster onto the reference, by its finished flow."""
        flow = str(self._flows[scene.input].output)
        (dy, dy_source), (dx, dx_source) = (open_aux_input(flow, [band]) for band in (1, 2))
        # A flow may overshoot by a pixel, and its units by a rounding.
        limit = self._settings["max_shift"] + 2
        arguments = {"dy": dy, "dx": dx, "max_shift": limit, "mode": "constant", "cval": math.nan}
        call = Call(find_operator("warp"), arguments)
        job = replace(self.job, dtype="same", bands=None)
        sources = {"dy": dy_source, "dx": dx_source}
        return self._make_batch(scene.input, scene.output, job, call, sources, WarpOnMap)

    def _make_batch(
        self,
        source: str,
        output: Path,
        job: Job,
        call: Call,
        aux_sources: Mapping[str, Identity],
        on_map: Callable[[Operation, MapUnits], Operation],
    ) -> Batch:
        """Return a batch of one scene with `call` as its step, which `on_map` may wrap."""
        assert call.operator is not None
        step = call.operator.step((), call.arguments)
        described = provenance.describe_step(call, aux_sources)
        if self.units:
            step = step._replace(operation=on_map(step.operation, self.units))
            described["units"] = "map"
        job = replace(job, steps=(step,), recipe=[described], aux_sources=[*aux_sources.values()])
        return Batch(source, output, job, self.resources)


class _Forwarder(ProgressListener):
    """A listener that passes on the progress of an inner batch as that of `scene`."""

    def __init__(self, scene: Scene, listener: ProgressListener) -> None:
        self._scene, self._listener = scene, listener

    def advanced(self, scene: Scene, share: float, pixels: int) -> None:
        self._listener.advanced(self._scene, share, pixels)


def _run_as(scene: Scene, batch: Batch, listener: ProgressListener, client: Any) -> Report:
    """Run a batch of one scene, and report it under the name of `scene`."""
    report = batch.run(_Forwarder(scene, listener), client)
    renamed = replace(report.scenes[0], input=redact(scene.input))
    return replace(report, scenes=(renamed,))


def _report_failed_batch(scene: Scene, error: str) -> Report:
    failed = report_failure(redact(scene.input), scene.output, error)
    return Report(scenes=(failed,), seconds=0, busy=dict.fromkeys(STAGES, 0.0))


def _read_map_units(raster: Raster) -> MapUnits:
    """Return the conversion from the raster's pixels to the units of its coordinate system."""
    t, crs = raster.transform, raster.crs
    if t.is_identity or t.is_degenerate:
        raise ValueError(f"{raster!r} has no geotransform, so there are no map units")
    return MapUnits(np.array([[t.e, t.d], [t.b, t.a]]), crs.units_factor[0] if crs else None)


def _refuse_shared_files(flows: Iterable[Scene], warped: Iterable[Scene]) -> None:
    taken = {scene.output.resolve() for scene in flows}
    for scene in warped:
        if scene.output.resolve() in taken:
            raise ValueError(
                f"{scene.output} would hold both a flow and a registered image; "
                "give --registered another place than --output"
            )

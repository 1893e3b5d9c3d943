"""Measures the flow from one reference to other rasters, and may register them too."""

import time
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from ..io import gdal
from ..io.discovery import Name, Scene
from ..io.grids import has_geotransform
from ..io.identity.source import open_aux_input
from ..io.reader import Raster, grid_difference
from ..io.redaction import redact
from ..io.regridded import WarpedRaster
from ..operators.motion.map_units import FlowOnMap, MapUnits
from ..operators.motion.registration.estimation import Settings
from ..operators.registry import find_operator
from ..pipeline import Call
from ..streaming.pool import Resources
from ..streaming.progress import STAGES
from . import provenance
from .options import Job
from .planning import pair_with_results
from .register import make_job, open_reference
from .registered import Registering, find_common_ground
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
        self._band, self._settings = band, {"max_shift": max_shift, "window": window}
        self.reference, source = open_reference(reference, band, job)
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
        start = time.perf_counter()
        reports: list[Report] = []
        for scene in self.scenes:
            try:
                if scene == self._flows[scene.input]:
                    batch = self._make_flow_batch(scene)
                else:
                    batch = self._make_registration_batch(scene)
            except Exception as error:
                reports.append(_report_failed_batch(scene, gdal.error_message(error)))
            else:
                reports.append(_run_as(scene, batch, listener, client))
            listener.finished(scene, reports[-1].scenes[0])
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
        if grid_difference(self.reference, moving):
            with gdal.configured(), closing(moving), closing(self.reference):
                _, slopes = find_common_ground(self.reference, moving)
                moving = WarpedRaster(moving, self.reference, slopes)
        operator, arguments = find_operator("optical_flow"), {"moving": moving, **self._settings}
        step = operator.step((), arguments)
        described = provenance.describe_step(Call(operator, arguments), {"moving": source})
        if self.units:
            step = step._replace(operation=FlowOnMap(step.operation, self.units))
            described["units"] = "map"
        job = replace(
            self.job, dtype="float32", steps=(step,), recipe=[described], aux_sources=[source]
        )
        return Batch(self.reference.name, scene.output, job, self.resources)

    def _make_registration_batch(self, scene: Scene) -> Batch:
        """Return the batch that registers a moving raster, as `register --model flow` does."""
        settings = Settings.checked("flow", self._settings["max_shift"])
        registering = Registering(self.reference.name, self._band, self._band, settings, None)
        job = make_job(self.job, registering, self._reference_source)
        return Batch(scene.input, scene.output, job, self.resources)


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
    if not has_geotransform(raster):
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

"""Measures the flow from one reference to other rasters, and may register them too."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from ..io import gdal
from ..io.discovery import Name, Scene
from ..io.grids import has_geotransform
from ..io.identity.source import open_aux_input
from ..io.reader import Raster, grid_difference
from ..io.regridded import WarpedRaster
from ..operators.motion.map_units import FlowOnMap, MapUnits
from ..operators.motion.registration.estimation import Settings
from ..operators.registry import find_operator
from ..pipeline import Call
from ..streaming.pool import Resources
from . import provenance
from .nested import NestedBatch
from .options import Job
from .planning import pair_with_results
from .register import make_job, open_reference
from .registered import Registering, find_common_ground
from .runner import Batch


class FlowBatch(NestedBatch):
    """The batch of `gpufilt flow`.

    Its scenes are the moving rasters: once for the flow, and again if they are `registered`. It
    uses the options of `job`, and supplies the steps, the bands and the type itself. Wrong usage
    raises ValueError or TypeError in the constructor.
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
        self.units = read_map_units(self.reference) if on_map else None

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

    def make_batch(self, scene: Scene) -> Batch:
        if scene == self._flows[scene.input]:
            return self._make_flow_batch(scene)
        return self._make_registration_batch(scene)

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


def read_map_units(raster: Raster) -> MapUnits:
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

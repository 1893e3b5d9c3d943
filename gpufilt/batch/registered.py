"""A raster as registration shows it on the grid of a reference, which streams like any other."""

import itertools
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Backend
from ..core.dtypes import resolve_types
from ..core.image import Border, Number, Source, Target
from ..engine import containers
from ..engine.operation import Context, Operation
from ..engine.step import DEFAULT_AXES, Step, Steps
from ..io import classes, grids
from ..io.grids import GridMap
from ..io.nodata import missing_range
from ..io.reader import Raster
from ..io.regridded import RegriddedRaster, WarpedRaster
from ..operators.geometry.warps import INTERPOLATORS
from ..operators.motion.registration.estimation import Settings, estimate
from ..operators.motion.registration.sampling import (
    PointMap,
    Points,
    Sampler,
    measure_slopes,
    unmoved,
)
from ..operators.motion.registration.tie_points import Box, Pair, find_overlap
from ..operators.pointwise import primitives
from ..streaming.pool import ResourcePool
from ..streaming.progress import SceneStats

_MATCHING_BYTES = 48 << 20


class Registering(NamedTuple):
    """How each scene of a batch is registered. Bands are numbered from 1."""

    reference: str
    reference_band: int
    band: int
    settings: Settings
    interpolation: str | None
    """None takes "nearest" for bands that seem to hold classes, and "optimal6" for the others."""

    def open(
        self, raster: Raster, nodata: Number | None, pool: ResourcePool, stats: SceneStats
    ) -> "RegisteredRaster":
        """Return a scene on the reference's grid. `nodata` is the user's, for both."""
        with (
            closing(Raster(self.reference, [self.reference_band], nodata)) as reference,
            closing(Raster(raster.name, [self.band], nodata)) as band,
        ):  # they open again when they are read
            return RegisteredRaster(raster, reference, band, self, pool, stats)


class _Copy(Operation):
    """The step that takes a registered raster to its file."""

    halo = (0, 0)

    def __init__(self, keeps_classes: bool) -> None:
        self.keeps_classes = keeps_classes

    def apply(self, context: Context) -> None:
        primitives.copy(context.backend, context.source, context.target)


def find_common_ground(grid: Raster, raster: Raster) -> tuple[Box, Points]:
    """Return the part of a grid that a raster covers, and the slopes of the map onto it there."""
    to_raster = GridMap.between(grid, raster)
    overlap = find_overlap(grid.shape[1:], raster.shape[1:], to_raster, to_raster.inverse)
    return overlap, measure_slopes(to_raster, overlap.centre)


class RegisteredRaster(RegriddedRaster):
    """A raster that is resampled onto `reference` as it is read. Call `measure` before that.

    `reference` and `band` hold the bands to match.
    """

    def __init__(
        self,
        source: Raster,
        reference: Raster,
        band: Raster,
        registering: Registering,
        pool: ResourcePool,
        stats: SceneStats,
    ) -> None:
        super().__init__(source, reference)
        for raster in (source, reference):
            if raster.dtype.kind == "c":
                raise TypeError(f"{raster!r} is complex, and only real images can be registered")
        self.is_masked = True
        self._band, self._settings = band, registering.settings
        self._pool, self._stats = pool, stats
        self._overlap, self._slopes = find_common_ground(reference, source)
        self._to_moving: PointMap = unmoved

        holds_classes = classes.declares_classes(source)
        self._guessed = []
        if registering.interpolation is None:
            guessed = classes.seems_classes(source) & ~holds_classes
            self._guessed = np.compress(guessed, source.bands).tolist()
            holds_classes |= guessed
        usual = registering.interpolation or "optimal6"
        self._interpolations = ["nearest" if it else usual for it in holds_classes]

    @property
    def steps(self) -> Steps:
        return (Step(_Copy("nearest" in self._interpolations), DEFAULT_AXES, Border(), {}),)

    @contextmanager
    def _computing(self) -> Iterator[Backend]:
        with self._pool.computing(self._stats) as backend, backend.active():
            yield backend

    def measure(self) -> dict[str, Any]:
        """Find the registration, and return it as `SceneReport.registration` has it."""
        reference = self.grid
        with closing(self._band), self._pool.reserved(_MATCHING_BYTES, 1):
            warped = WarpedRaster(self._band, reference, self._slopes)
            pair = Pair(_sampler(reference, 0), _sampler(warped, 0), self._overlap, self._computing)
            found = estimate(pair, self._settings)
        self._to_moving = found.to_moving
        metres = grids.in_metres(reference, found.centre, found.shift)
        guesses = [
            f"band {band} seems to hold classes, so it took the nearest pixels; "
            "--interpolation overrules that"
            for band in self._guessed
        ]
        assumptions = grids.placement_warnings(reference, self.source)
        return {
            "model": found.model,
            "shift": found.shift.tolist(),
            "shift_metres": metres and list(metres),
            "residual": found.residual,
            "matches": found.matches,
            "warnings": assumptions + found.warnings + guesses,
        }

    def resample(self, rows: slice, columns: slice) -> Any:
        box = Box(*np.array([[rows.start, columns.start], [rows.stop, columns.stop]]))
        shape, first = (len(self), *box.size.tolist()), 0
        nodata = resolve_types(self.dtype, self.nodata, self.dtype, self.nodata).result_nodata
        with self._computing() as backend:
            mask = backend.zeros(shape, np.dtype(bool))
            target = Target(backend.empty(shape, self.dtype), nodata, mask)
            for interpolation, run in itertools.groupby(self._interpolations):
                bands = slice(first, first := first + len(list(run)))
                sampler = _sampler(self.source, bands)._replace(
                    to_image=self.to_source,
                    slopes=self._slopes,
                    interpolator=INTERPOLATORS[interpolation],
                )
                sampler.after(self._to_moving).sample(backend, box.start, target.part(bands))
            return np.ma.MaskedArray(backend.download(target.pixels), backend.download(mask))

    def open_alpha(self) -> Raster:
        alpha = object.__new__(RegisteredRaster)
        vars(alpha).update(vars(self))
        RegriddedRaster.__init__(alpha, self.source.open_alpha(), self.grid)
        alpha.is_masked, alpha._interpolations = True, ["nearest"]
        return alpha


def _sampler(raster: Raster, bands: int | slice) -> Sampler:
    """Return a sampler of one or several of a raster's bands, by their indices."""
    work_dtype = resolve_types(raster.dtype, None, None, None).work_dtype
    missing = missing_range(raster.dtype, raster.nodata)

    def read(backend: Backend, rows: slice, columns: slice) -> Source:
        pixels, mask, _ = containers.unwrap(raster.read(rows, columns)[bands])
        return Source(pixels, work_dtype, nodata=missing, nodata_mask=mask).viewed(backend.upload)

    return Sampler(read, raster.shape[1:])

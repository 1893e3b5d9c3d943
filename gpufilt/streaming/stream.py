"""Makes one pass of some steps over a raster, in which decoding, filtering and writing overlap."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..backends.reference.backend import NumpyBackend
from ..core.image import Array, Source
from ..engine import containers, reductions, transfers
from ..engine.execution import execute
from ..engine.reductions import Partials
from ..engine.step import Steps, Targets
from ..engine.transfers import Bus
from ..engine.windows import Window, length
from ..io.profile import OutputBlock
from ..io.reader import Raster
from ..io.tiff.gdal_writer import GdalWriter
from .chunks import shift
from .encoding import Encoder, Packed
from .output import convert_alpha, finish_block, new_targets
from .overviews import Part
from .schedule import BlockJob, Schedule


class Stream:
    """What the workers of a schedule do with each output block, in each kind of pass."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._task, self._plan, self._pool, self._stats, _ = schedule
        self._stats.backend = self._pool.backend_name(self._stats.pixels)

    def reduce(self, steps: Steps) -> Partials:
        """Make one pass of the last step's reductions, and return their merged partials."""

        def reduce_block(job: BlockJob) -> Any:
            parts = []
            for window, window_steps, source in self._read_windows(steps, job):
                with self._computing() as backend:
                    partials = transfers.reduce_image(backend, window_steps, source, window.inner)
                parts.append(reductions.to_image_coordinates(partials, steps[-1], window))
            return reductions.merge_partials(parts)

        total: Partials = {}

        def add(partials: Partials, *_: slice) -> None:
            total.update(reductions.merge_partials([total, partials]))

        self._schedule.for_each_block(steps, reduce_block, add)
        return total

    def filter(self, steps: Steps, writer: GdalWriter) -> None:
        """Filter the raster, and give each output block to GDAL, in order and in this thread."""

        def write(block: OutputBlock, rows: slice, columns: slice) -> None:
            with self._stats.timing("write"):
                writer.write(block, rows, columns)

        self._schedule.for_each_block(steps, lambda job: self._filter_to_host(steps, job), write)

    def encode(self, steps: Steps, encoder: Encoder) -> None:
        """Filter the raster. The worker that filters an output block also encodes and writes it."""

        def encode_block(job: BlockJob) -> None:
            packed = self._pack_in_place(steps, job, encoder)
            packed = packed or self._pack_on_host(steps, job, encoder)
            with self._pool.core(), self._stats.timing("write"):
                encoder.store(packed, job.turn)

        self._schedule.for_each_block(steps, encode_block, lambda *_: None)

    def _pack_in_place(self, steps: Steps, job: BlockJob, encoder: Encoder) -> Packed | None:
        """Filter an output block, and pack it where it was filtered.

        Return None if it consists of several windows, or does not fit on the GPU in one piece.
        """
        if len(list(self._plan.windows(job.rows, job.columns))) > 1:
            return None
        ((window, steps, source),) = self._read_windows(steps, job)
        with (
            self._computing() as backend,
            nullcontext() if backend.device is None else suppress(MemoryError),
            transfers.bus_to(backend, steps) as bus,
        ):
            source = source.viewed(bus.upload)
            pixels, targets = new_targets(backend, steps, source, self._task.profile)
            execute(backend, steps, source, targets)
            block = self._finish_window(pixels, targets, window, job, bus)
            return encoder.pack(bus, Part(0, job.rows, job.columns, block))
        return None

    def _pack_on_host(self, steps: Steps, job: BlockJob, encoder: Encoder) -> Packed:
        part = Part(0, job.rows, job.columns, self._filter_to_host(steps, job))
        with self._pool.core(), self._stats.timing("compute"):
            return encoder.pack(Bus(self._pool.host_backend()), part)

    def _filter_to_host(self, steps: Steps, job: BlockJob) -> OutputBlock:
        """Filter an output block window by window, and return it with its margin."""
        profile, host = self._task.profile, NumpyBackend()
        rows, columns = self._task.with_margin(job.rows, job.columns)
        block = profile.allocate_block(length(rows), length(columns))
        for window, window_steps, source in self._read_windows(steps, job):
            with self._computing() as backend:
                pixels, targets = new_targets(host, window_steps, source, profile)
                transfers.filter_image(backend, window_steps, source, targets)
                y, x = self._task.with_margin(*window.core[1:])
                block.part(shift(y, rows.start), shift(x, columns.start)).assign(
                    self._finish_window(pixels, targets, window, job, Bus(host))
                )
        return block

    def _finish_window(
        self, pixels: Array, targets: Targets, window: Window, job: BlockJob, bus: Bus
    ) -> OutputBlock:
        """Return a view of the core and the margin of a filtered window, with alpha and mask."""
        task, alpha = self._task, None
        core = task.with_margin(*window.core[1:])
        _, top, left = (span.start for span in window.inner)
        inner = np.s_[:, top : top + length(core[0]), left : left + length(core[1])]
        if task.alpha is not None:
            stored = np.ma.getdata(job.views[task.alpha][(slice(None), *core)])[0]
            alpha = bus.upload(convert_alpha(stored, task.profile))
        kept = tuple(target.part(inner) for target in targets)
        return finish_block(pixels[inner], kept, task.profile, alpha)

    def _read_windows(self, steps: Steps, job: BlockJob) -> Iterator[tuple[Window, Steps, Source]]:
        """Yield each window of an output block, with the steps cut to it, and their input."""
        _, rows, columns, views = job
        raster, types = self._task.raster, self._task.profile.types
        steps = tuple(
            step._replace(
                aux_inputs={
                    name: views[image].with_nodata_masked() if isinstance(image, Raster) else image
                    for name, image in step.aux_inputs.items()
                }
            )
            for step in steps
        )
        for view in views.values():
            view.wait()
        for route in self._task.routes(steps, self._plan.windows(rows, columns)):
            self._pool.check_running()
            pixels, mask, _ = containers.unwrap(route.source.read(views[raster]))
            source = Source(pixels, types.work_dtype, nodata=types.missing, nodata_mask=mask)
            yield route.result, route.cut(steps), source

    def _computing(self) -> AbstractContextManager[Backend]:
        return self._pool.computing(self._stats)

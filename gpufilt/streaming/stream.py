"""Makes one pass of some steps over a raster, in which decoding, filtering and writing overlap."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backends.base import Backend
from ..backends.reference.backend import NumpyBackend
from ..core import cancellation
from ..core.image import Array, Source
from ..engine import containers, reductions, transfers
from ..engine.execution import Targets, execute
from ..engine.reductions import Partials
from ..engine.step import Steps, reach_of, within
from ..engine.transfers import Bus
from ..engine.windows import Reach, Span, Window, length
from ..io.profile import OutputBlock, OutputProfile
from ..io.reader import Raster, Shape
from ..io.tiff.gdal_writer import GdalWriter
from .chunks import ChunkCache, ChunkView, shift
from .encoding import Encoder, Packed
from .output import convert_alpha, finish_block, new_targets
from .overviews import Part, with_margin
from .plan import InputBlocking, StreamPlan, StreamRequirements
from .pool import ResourcePool
from .progress import SceneStats

T = TypeVar("T")


class StreamTask(NamedTuple):
    """A raster, the steps to run on it, and the profile of the result.

    `alpha` is the source's alpha band, if the result has one. It bypasses the steps.
    """

    raster: Raster
    steps: Steps
    profile: OutputProfile
    alpha: Raster | None = None
    margin: Shape = (0, 0)
    """The rows and columns past each output block that are filtered too, for the overviews."""

    @property
    def rasters(self) -> list[Raster]:
        """Every raster that is read: the image first, then the aux inputs and alpha."""
        aux_inputs = (image for step in self.steps for image in step.aux_inputs.values())
        others = [image for image in (*aux_inputs, self.alpha) if isinstance(image, Raster)]
        return list(dict.fromkeys([self.raster, *others]))

    def reach(self, steps: Steps) -> tuple[Reach, ...]:
        """Return how far a window must extend past its core, for some of the steps."""
        margins = map(Reach, (0, *self.margin))
        return tuple(map(Reach.then, reach_of(steps, 3), margins))

    def with_margin(self, rows: slice, columns: slice) -> tuple[slice, ...]:
        return tuple(map(with_margin, (rows, columns), self.margin, self.raster.shape[1:]))

    def requirements(self, output_file_block: Shape) -> StreamRequirements:
        """Return what a plan must know of this task, given the file blocks of its output."""
        types, bands = self.profile.types, self.raster.shape[0]
        inputs = tuple(map(InputBlocking.of, self.rasters))
        # Each step holds its source and its targets; one more image allows for a split launch.
        images = max(
            step.operation.temporaries + len(step.operation.results) + len(step.aux_inputs) + 1
            for step in self.steps
        ) + min(len(self.steps) - 1, 1)
        parts = 2 if self.raster.dtype.kind == "c" else 1
        working = bands * (images * parts * types.work_dtype.itemsize + self.profile.results)
        return StreamRequirements(
            self.raster.shape,
            self.reach(self.steps)[1:],
            inputs,
            output_file_block,
            working + sum(blocking.pixel_bytes for blocking in inputs),
            self.profile.pixel_bytes,
        )


class _BlockJob(NamedTuple):
    """An output block, and the chunks of each raster that lie under it."""

    turn: int
    """Its number in the pass, from 0."""
    rows: slice
    columns: slice
    views: dict[Raster, ChunkView]


class Stream:
    """Runs passes over a task's raster, as a plan cuts it up, on the threads of a pool.

    Each pass advances the scene's progress by `share`.
    """

    def __init__(
        self,
        task: StreamTask,
        plan: StreamPlan,
        pool: ResourcePool,
        stats: SceneStats,
        share: float,
    ) -> None:
        self._task, self._plan, self._pool, self._stats = task, plan, pool, stats
        self._share = share
        self._backend = stats.backend = pool.backend_name(stats.pixels)

    def reduce(self, steps: Steps) -> Partials:
        """Make one pass of the last step's reductions, and return their merged partials."""

        def reduce_block(job: _BlockJob) -> Any:
            parts = []
            for window, window_steps, source in self._read_windows(steps, job):
                with self._computing() as backend:
                    partials = transfers.reduce_image(backend, window_steps, source, window.inner)
                parts.append(reductions.to_image_coordinates(partials, steps[-1], window))
            return reductions.merge_partials(parts)

        total: Partials = {}

        def add(partials: Partials, *_: slice) -> None:
            total.update(reductions.merge_partials([total, partials]))

        self._for_each_block(steps, reduce_block, add)
        return total

    def filter(self, steps: Steps, writer: GdalWriter) -> None:
        """Filter the raster, and give each output block to GDAL, in order and in this thread."""

        def write(block: OutputBlock, rows: slice, columns: slice) -> None:
            with self._stats.timing("write"):
                writer.write(block, rows, columns)

        self._for_each_block(steps, lambda job: self._filter_to_host(steps, job), write)

    def encode(self, steps: Steps, encoder: Encoder) -> None:
        """Filter the raster. The worker that filters an output block also encodes and writes it."""

        def encode_block(job: _BlockJob) -> None:
            packed = self._pack_in_place(steps, job, encoder) or self._pack_on_host(
                steps, job, encoder
            )
            with self._pool.core(), self._stats.timing("write"):
                encoder.store(packed, job.turn)

        self._for_each_block(steps, encode_block, lambda *_: None)

    def _pack_in_place(self, steps: Steps, job: _BlockJob, encoder: Encoder) -> Packed | None:
        """Filter an output block, and pack it where it was filtered.

        Return None if it consists of several windows, or does not fit on the GPU in one piece.
        """
        if self._backend == "cuda" or len(list(self._plan.windows(job.rows, job.columns))) > 1:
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

    def _pack_on_host(self, steps: Steps, job: _BlockJob, encoder: Encoder) -> Packed:
        part = Part(0, job.rows, job.columns, self._filter_to_host(steps, job))
        with self._pool.core(), self._stats.timing("compute"):
            return encoder.pack(Bus(self._pool.host_backend()), part)

    def _filter_to_host(self, steps: Steps, job: _BlockJob) -> OutputBlock:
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
        self, pixels: Array, targets: Targets, window: Window, job: _BlockJob, bus: Bus
    ) -> OutputBlock:
        """Return a view of the core and the margin of a filtered window, with alpha and mask."""
        task, alpha = self._task, None
        core = task.with_margin(*window.core[1:])
        inner = (
            slice(None),
            *(
                slice(at.start, at.start + length(span))
                for at, span in zip(window.inner[1:], core, strict=True)
            ),
        )
        if task.alpha is not None:
            stored = np.ma.getdata(job.views[task.alpha][(slice(None), *core)])[0]
            alpha = bus.upload(convert_alpha(stored, task.profile))
        kept = tuple(target.part(inner) for target in targets)
        return finish_block(pixels[inner], kept, task.profile, alpha)

    def _read_windows(self, steps: Steps, job: _BlockJob) -> Iterator[tuple[Window, Steps, Source]]:
        """Yield each window of an output block, with the steps cut to it, and its pixels."""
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
        for core in self._plan.windows(rows, columns):
            self._pool.check_running()
            window = self._window_around(steps, *core)
            pixels, mask, _ = containers.unwrap(window.read(views[raster]))
            source = Source(pixels, types.work_dtype, nodata=types.missing, nodata_mask=mask)
            yield window, within(steps, window), source

    def _window_around(self, steps: Steps, rows: slice, columns: slice) -> Window:
        shape = self._task.raster.shape
        return Window.around((slice(0, shape[0]), rows, columns), shape, self._task.reach(steps))

    @contextmanager
    def _computing(self) -> Iterator[Backend]:
        """Wait for a GPU or a core, and yield its backend. The body is timed and can be stopped."""
        with self._pool.backend(self._backend) as backend, self._stats.timing("compute"):
            if backend.device is not None:
                self._stats.devices.add(backend.device)
            with cancellation.cancellation_scope(self._pool.check_running):
                yield backend

    def _for_each_block(
        self,
        steps: Steps,
        compute: Callable[[_BlockJob], T],
        finish: Callable[[T, slice, slice], None],
    ) -> None:
        """Run `compute` on each output block in a worker, and `finish` on its result here.

        Blocks are finished in order, and no more than the plan's `in_flight` are under way.
        """
        _, height, width = self._task.raster.shape
        waiting: deque[tuple[Future[T], slice, slice]] = deque()
        turns = itertools.count()

        def finish_oldest() -> None:
            future, rows, columns = waiting.popleft()
            finish(future.result(), rows, columns)
            self._stats.advance(self._share * length(rows) * length(columns) / (height * width))

        with self._executors() as (decode, submit):
            for strip in self._plan.strips(width):
                blocks = self._plan.blocks(height, strip)
                windows = [self._window_around(steps, *block) for block in blocks]
                span = Span.around(strip, width, self._task.reach(steps)[2])
                caches = {r: ChunkCache(r, span, windows, decode) for r in self._task.rasters}
                for block, window in zip(blocks, windows, strict=True):
                    self._pool.check_running()
                    views = {raster: cache.take(window) for raster, cache in caches.items()}
                    waiting.append((submit(compute, _BlockJob(next(turns), *block, views)), *block))
                    del views
                    if len(waiting) >= self._plan.in_flight:
                        finish_oldest()
                while waiting:  # the budget is for one column strip at a time
                    finish_oldest()

    @contextmanager
    def _executors(self) -> Iterator[tuple[Callable[..., Future[Any]], Callable[..., Future[Any]]]]:
        """Yield two functions, which start to decode a chunk and to filter a block.

        On exit, whatever they started is cancelled or waited for.
        """
        unfinished: set[Future[Any]] = set()

        def submit(
            executor: Executor | None, function: Callable[..., Any], *args: Any
        ) -> Future[Any]:
            if executor is None:  # a thread would cost a small scene more than it saves
                future: Future[Any] = Future()
                future.set_result(function(*args))
                return future
            unfinished.add(future := executor.submit(function, *args))
            future.add_done_callback(unfinished.discard)
            return future

        def read(raster: Raster, rows: slice, columns: slice) -> Any:
            with self._stats.timing("read"):
                return raster.read(rows, columns, threads=self._pool.jobs)

        with ExitStack() as exits:
            decoders: dict[Raster, Executor | None] = {}
            for raster in self._task.rasters:
                if InputBlocking.of(raster).chunk == raster.shape[1:]:
                    decoders[raster] = None
                elif raster.sources.decoding.is_sequential or self._plan.decodes_serially:
                    decoders[raster] = own = exits.enter_context(self._pool.executor("decode", 1))
                    exits.callback(own.submit, raster.release)
                else:
                    decoders[raster] = self._pool.decoders
            is_one_block = self._plan.block == self._task.raster.shape[1:]
            filterers = None if is_one_block else self._pool.filterers
            try:
                yield (
                    lambda raster, *region: submit(decoders[raster], read, raster, *region),
                    lambda *call: submit(filterers, *call),
                )
            finally:
                wait([future for future in unfinished.copy() if not future.cancel()])

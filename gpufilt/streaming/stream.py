"""Makes one pass of some steps over a raster, in which decoding, filtering and writing overlap."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backends.base import Backend
from ..core import cancellation
from ..core.image import Source
from ..engine import containers, eager, reductions, transfers
from ..engine.reductions import Partials
from ..engine.step import Steps, reach_of, within
from ..engine.windows import Span, Window, length
from ..io.profile import OutputBlock, OutputProfile
from ..io.reader import Raster, Shape
from .chunks import ChunkCache, ChunkView, shift
from .output import fill_block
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

    @property
    def rasters(self) -> list[Raster]:
        """Every raster that is read: the image first, then the aux inputs and alpha."""
        aux_inputs = (image for step in self.steps for image in step.aux_inputs.values())
        others = [image for image in (*aux_inputs, self.alpha) if isinstance(image, Raster)]
        return list(dict.fromkeys([self.raster, *others]))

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
            reach_of(self.steps, 3)[1:],
            inputs,
            output_file_block,
            working + sum(blocking.pixel_bytes for blocking in inputs),
            self.profile.bands * types.result.itemsize + self.profile.has_mask,
        )


class Stream:
    """Runs passes over a task's raster, as a plan cuts it up, on the threads of a pool."""

    def __init__(
        self, task: StreamTask, plan: StreamPlan, pool: ResourcePool, stats: SceneStats
    ) -> None:
        self._task, self._plan, self._pool, self._stats = task, plan, pool, stats
        self._backend = stats.backend = pool.backend_name(stats.pixels)

    def reduce(self, steps: Steps, advance: Callable[[slice, slice], None]) -> Partials:
        """Make one pass of the last step's reductions, and return their merged partials.

        `advance` is called with the rows and columns of each block that is finished.
        """

        def reduce_block(rows: slice, columns: slice, views: dict[Raster, ChunkView]) -> Any:
            parts = []
            for window, window_steps, source in self._read_windows(steps, rows, columns, views):
                with self._computing() as backend:
                    partials = transfers.reduce_image(backend, window_steps, source, window.inner)
                parts.append(reductions.to_image_coordinates(partials, steps[-1], window))
            return reductions.merge_partials(parts)

        total: Partials = {}

        def add(partials: Partials, rows: slice, columns: slice) -> None:
            total.update(reductions.merge_partials([total, partials]))
            advance(rows, columns)

        self._for_each_block(steps, reduce_block, add)
        return total

    def filter(self, steps: Steps, write: Callable[[OutputBlock, slice, slice], None]) -> None:
        """Filter the raster, and pass each output block to `write`, in order and in this thread."""
        profile, alpha = self._task.profile, self._task.alpha

        def filter_block(
            rows: slice, columns: slice, views: dict[Raster, ChunkView]
        ) -> OutputBlock:
            block = profile.allocate_block(length(rows), length(columns))
            for window, window_steps, source in self._read_windows(steps, rows, columns, views):
                with self._computing() as backend:
                    targets = eager.new_targets(
                        window_steps, source, profile.computed_types, profile.needs_nodata_mask
                    )
                    transfers.filter_image(backend, window_steps, source, targets)
                    eager.check_storable(targets)
                    _, y, x = window.core
                    fill_block(
                        block.part(shift(y, rows.start), shift(x, columns.start)),
                        profile,
                        [target.part(window.inner) for target in targets],
                        None if alpha is None else np.ma.getdata(views[alpha][window.core])[0],
                    )
            return block

        self._for_each_block(steps, filter_block, write)

    def _read_windows(
        self, steps: Steps, rows: slice, columns: slice, views: dict[Raster, ChunkView]
    ) -> Iterator[tuple[Window, Steps, Source]]:
        """Yield each window of an output block, with the steps cut to it, and its pixels."""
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
        return Window.around((slice(0, shape[0]), rows, columns), shape, reach_of(steps, 3))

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
        compute: Callable[[slice, slice, dict[Raster, ChunkView]], T],
        finish: Callable[[T, slice, slice], None],
    ) -> None:
        """Run `compute` on each output block in a worker, and `finish` on its result here.

        Blocks are finished in order, and no more than the plan's `in_flight` are under way.
        """
        _, height, width = self._task.raster.shape
        waiting: deque[tuple[Future[T], slice, slice]] = deque()

        def finish_oldest() -> None:
            future, rows, columns = waiting.popleft()
            finish(future.result(), rows, columns)

        with self._executors() as (decode, submit):
            for strip in self._plan.strips(width):
                blocks = self._plan.blocks(height, strip)
                windows = [self._window_around(steps, *block) for block in blocks]
                span = Span.around(strip, width, reach_of(steps, 3)[2])
                caches = {r: ChunkCache(r, span, windows, decode) for r in self._task.rasters}
                for block, window in zip(blocks, windows, strict=True):
                    self._pool.check_running()
                    views = {raster: cache.take(window) for raster, cache in caches.items()}
                    waiting.append((submit(compute, *block, views), *block))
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

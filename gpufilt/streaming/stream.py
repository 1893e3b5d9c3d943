"""One pass of some steps over a raster. Decoding, filtering and writing overlap."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backends.base import Backend
from ..core.image import Source
from ..engine import cancellation, containers, eager, reductions, transfers
from ..engine.reductions import Partials
from ..engine.step import Steps, reach_of, within
from ..engine.windows import Span, Window, length
from ..io.reader import Raster, Shape
from .chunks import ChunkCache, ChunkView, shifted
from .output import OutputBlock, OutputProfile
from .plan import InputBlocking, StreamPlan, StreamRequirements
from .pool import ResourcePool
from .progress import SceneStats

T = TypeVar("T")


class StreamTask(NamedTuple):
    """What is to be streamed. `alpha` is the band that is carried past the steps, if any."""

    raster: Raster
    steps: Steps
    profile: OutputProfile
    alpha: Raster | None = None

    @property
    def rasters(self) -> list[Raster]:
        """All that is read: the image first."""
        aux_inputs = (image for step in self.steps for image in step.aux_inputs.values())
        others = [image for image in (*aux_inputs, self.alpha) if isinstance(image, Raster)]
        return list(dict.fromkeys([self.raster, *others]))

    def demand(self, output_block: Shape) -> StreamRequirements:
        types, bands = self.profile.types, self.raster.shape[0]
        supplies = tuple(map(InputBlocking.of, self.rasters))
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
            supplies,
            output_block,
            working + sum(supply.pixel_bytes for supply in supplies),
            self.profile.bands * types.result.itemsize + self.profile.has_mask,
        )


class Stream:
    def __init__(
        self, work: StreamTask, layout: StreamPlan, pool: ResourcePool, stats: SceneStats
    ) -> None:
        self._work, self._layout, self._pool, self._stats = work, layout, pool, stats
        self._backend = stats.backend = pool.backend_name(stats.pixels)

    def measure(self, steps: Steps, advance: Callable[[slice, slice], None]) -> Partials:
        """One pass of the last step's surveys. `advance` is told of each piece."""

        def measure_piece(rows: slice, columns: slice, patches: dict[Raster, ChunkView]) -> Any:
            parts = []
            for window, fitted, source in self._windows(steps, rows, columns, patches):
                with self._computing() as backend:
                    measures = transfers.measure(backend, fitted, source, window.inner)
                parts.append(reductions.to_image_coordinates(measures, steps[-1], window))
            return reductions.merge_partials(parts)

        total: Partials = {}

        def add(measures: Partials, rows: slice, columns: slice) -> None:
            total.update(reductions.merge_partials([total, measures]))
            advance(rows, columns)

        self._each_piece(steps, measure_piece, add)
        return total

    def filter(self, steps: Steps, write: Callable[[OutputBlock, slice, slice], None]) -> None:
        """`write` gets the pieces in order, in this thread."""
        profile, alpha = self._work.profile, self._work.alpha

        def filter_piece(
            rows: slice, columns: slice, patches: dict[Raster, ChunkView]
        ) -> OutputBlock:
            piece = profile.empty(length(rows), length(columns))
            for window, fitted, source in self._windows(steps, rows, columns, patches):
                with self._computing() as backend:
                    targets = eager.new_targets(
                        fitted, source, profile.types, profile.needs_nodata_mask
                    )
                    transfers.filter_image(backend, fitted, source, targets)
                    eager.check_storable(targets)
                    _, y, x = window.core
                    profile.fill(
                        piece.part(shifted(y, rows.start), shifted(x, columns.start)),
                        [target.part(window.inner) for target in targets],
                        None if alpha is None else np.ma.getdata(patches[alpha][window.core])[0],
                    )
            return piece

        self._each_piece(steps, filter_piece, write)

    def _windows(
        self, steps: Steps, rows: slice, columns: slice, patches: dict[Raster, ChunkView]
    ) -> Iterator[tuple[Window, Steps, Source]]:
        raster, types = self._work.raster, self._work.profile.types
        steps = tuple(
            step._replace(
                aux_inputs={
                    name: patches[image].masking_nodata() if isinstance(image, Raster) else image
                    for name, image in step.aux_inputs.items()
                }
            )
            for step in steps
        )
        for patch in patches.values():
            patch.wait()
        for core in self._layout.windows(rows, columns):
            self._pool.check_running()
            window = self._around(steps, *core)
            pixels, mask, _ = containers.unwrap(window.read(patches[raster]))
            source = Source(pixels, types.work_dtype, nodata=types.missing, nodata_mask=mask)
            yield window, within(steps, window), source

    def _around(self, steps: Steps, rows: slice, columns: slice) -> Window:
        shape = self._work.raster.shape
        return Window.around((slice(0, shape[0]), rows, columns), shape, reach_of(steps, 3))

    @contextmanager
    def _computing(self) -> Iterator[Backend]:
        with self._pool.backend(self._backend) as backend, self._stats.timing("compute"):
            if backend.device is not None:
                self._stats.devices.add(backend.device)
            with cancellation.cancellation_scope(self._pool.check_running):
                yield backend

    def _each_piece(
        self,
        steps: Steps,
        task: Callable[[slice, slice, dict[Raster, ChunkView]], T],
        finish: Callable[[T, slice, slice], None],
    ) -> None:
        _, height, width = self._work.raster.shape
        waiting: deque[tuple[Future[T], slice, slice]] = deque()

        def finish_oldest() -> None:
            future, rows, columns = waiting.popleft()
            finish(future.result(), rows, columns)

        with self._tasks() as (decode, submit):
            for panel in self._layout.panels(width):
                pieces = self._layout.pieces(height, panel)
                windows = [self._around(steps, *piece) for piece in pieces]
                span = Span.around(panel, width, reach_of(steps, 3)[2])
                feeds = {r: ChunkCache(r, span, windows, decode) for r in self._work.rasters}
                for piece, window in zip(pieces, windows, strict=True):
                    self._pool.check_running()
                    patches = {raster: feed.take(window) for raster, feed in feeds.items()}
                    waiting.append((submit(task, *piece, patches), *piece))
                    del patches
                    if len(waiting) >= self._layout.ahead:
                        finish_oldest()
                while waiting:  # the budget is for one panel at a time
                    finish_oldest()

    @contextmanager
    def _tasks(self) -> Iterator[tuple[Callable[..., Future[Any]], Callable[..., Future[Any]]]]:
        """Ways to start decoding and filtering. None of it runs on after the end of the context."""
        unfinished: set[Future[Any]] = set()

        def submit(pool: Executor | None, function: Callable[..., Any], *args: Any) -> Future[Any]:
            if pool is None:  # handing over to a thread would cost a small scene more than it gains
                future: Future[Any] = Future()
                future.set_result(function(*args))
                return future
            unfinished.add(future := pool.submit(function, *args))
            future.add_done_callback(unfinished.discard)
            return future

        def read(raster: Raster, rows: slice, columns: slice) -> Any:
            with self._stats.timing("read"):
                return raster.read(rows, columns)

        with ExitStack() as exits:
            decoders: dict[Raster, Executor | None] = {}
            for raster in self._work.rasters:
                if InputBlocking.of(raster).chunk == raster.shape[1:]:
                    decoders[raster] = None
                elif raster.is_sequential:
                    decoders[raster] = exits.enter_context(self._pool.executor("decode", 1))
                else:
                    decoders[raster] = self._pool.decoders
            is_one_piece = self._layout.piece == self._work.raster.shape[1:]
            filterers = None if is_one_piece else self._pool.filterers
            try:
                yield (
                    lambda raster, *region: submit(decoders[raster], read, raster, *region),
                    lambda *call: submit(filterers, *call),
                )
            finally:
                wait([future for future in unfinished.copy() if not future.cancel()])

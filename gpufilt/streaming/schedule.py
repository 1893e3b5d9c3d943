"""Keeps the threads of a pool supplied with chunks to decode and output blocks to compute."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, wait
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar

from ..engine.step import Steps, remaps
from ..engine.windows import Span, length
from ..io.reader import Raster
from .chunks import ChunkCache, ChunkView, Decode, UncachedView
from .plan import InputBlocking, StreamPlan
from .pool import ResourcePool
from .progress import SceneStats
from .task import StreamTask

T = TypeVar("T")


class BlockJob(NamedTuple):
    """An output block, and the chunks of each raster that lie under it."""

    turn: int
    """Its number in the pass, from 0."""
    rows: slice
    columns: slice
    views: Mapping[Raster, ChunkView]


class Schedule(NamedTuple):
    """Runs passes over a task's raster, as a plan cuts it up, on the threads of a pool."""

    task: StreamTask
    plan: StreamPlan
    pool: ResourcePool
    stats: SceneStats
    share: float
    """How much of the scene's progress one pass makes."""

    def for_each_block(
        self,
        steps: Steps,
        compute: Callable[[BlockJob], T],
        finish: Callable[[T, slice, slice], None],
    ) -> None:
        """Run `compute` on each output block in a worker, and `finish` on its result here.

        Blocks are finished in order, and no more than the plan's `in_flight` are under way.
        """
        height, width = self.task.size
        waiting: deque[tuple[Future[T], slice, slice]] = deque()
        turns = itertools.count()

        def finish_oldest() -> None:
            future, rows, columns = waiting.popleft()
            finish(future.result(), rows, columns)
            self.stats.advance(self.share * length(rows) * length(columns) / (height * width))

        with self._executors() as (decode, submit):
            for strip in self.plan.strips(width):
                blocks = self.plan.blocks(height, strip)
                views = self._views(steps, strip, blocks, decode)
                for block in blocks:
                    self.pool.check_running()
                    job = BlockJob(next(turns), *block, next(views))
                    waiting.append((submit(compute, job), *block))
                    del job
                    if len(waiting) >= self.plan.in_flight:
                        finish_oldest()
                while waiting:  # the budget is for one column strip at a time
                    finish_oldest()

    def _views(
        self, steps: Steps, strip: slice, blocks: list[tuple[slice, slice]], decode: Decode
    ) -> Iterator[Mapping[Raster, ChunkView]]:
        """Yield what each output block of a strip reads, and start to decode it if it is shared."""
        task = self.task
        if remaps(steps):
            yield from ({it: UncachedView(it, decode) for it in task.rasters} for _ in blocks)
            return
        windows = [route.source for route in task.routes(steps, blocks)]
        span = Span.around(strip, task.size[1], task.tracer(steps).reach[2])
        caches = {raster: ChunkCache(raster, span, windows, decode) for raster in task.rasters}
        for window in windows:
            yield {raster: cache.take(window) for raster, cache in caches.items()}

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
            with self.stats.timing("read"):
                return raster.read(rows, columns, threads=self.pool.jobs)

        with ExitStack() as exits:
            decoders: dict[Raster, Executor | None] = {}
            for raster in self.task.rasters:
                if InputBlocking.of(raster).chunk == raster.shape[1:]:
                    decoders[raster] = None
                elif raster.decoding.is_sequential or self.plan.decodes_serially:
                    decoders[raster] = own = exits.enter_context(self.pool.executor("decode", 1))
                    exits.callback(own.submit, raster.release)
                else:
                    decoders[raster] = self.pool.decoders
            is_one_block = self.plan.block == self.task.size
            filterers = None if is_one_block else self.pool.filterers
            try:
                yield (
                    lambda raster, *region: submit(decoders[raster], read, raster, *region),
                    lambda *call: submit(filterers, *call),
                )
            finally:
                wait([future for future in unfinished.copy() if not future.cancel()])

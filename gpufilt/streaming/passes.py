"""Takes a scene through its steps: statistics first, and a long iteration in several rounds."""

import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ..core import memory
from ..engine import reductions
from ..engine.step import Steps, first_round, reach_of, result_shape
from ..engine.windows import length
from ..io import atomic, geotiff
from ..io.reader import Raster, Shape
from . import plan as layout
from .output import OutputBlock, OutputProfile
from .plan import StreamPlan
from .pool import ResourcePool
from .progress import SceneStats
from .stream import Stream, StreamTask

_NEVER_REFUSED_BYTES = 256 << 20
_HALOS_PER_SIDE = 8
"""An iteration runs in rounds if a window's side would be fewer halos than this."""
_BETWEEN_ROUNDS = {"TILED": "YES", "INTERLEAVE": "BAND", "PHOTOMETRIC": "MINISBLACK"}


class MultiPassRunner(NamedTuple):
    pool: ResourcePool
    stats: SceneStats
    tile: int | None
    output: Path
    """Between rounds the image is kept beside it, unrounded."""

    def run(self, work: StreamTask, dataset: Any) -> None:
        with ExitStack() as even, ExitStack() as odd:
            for number, exits, earlier in itertools.cycle([(0, even, odd), (1, odd, even)]):
                now, later = self._split(work, dataset.block_shapes[0])
                left = 1 - self.stats.done
                if not later:
                    self._stream(work, dataset, left)
                    return
                path = exits.enter_context(atomic.temporary_file(self.output, f".round{number}"))
                now = self._round(work, now, path, left * _halo(now) / _halo((*now, *later)))
                earlier.close()
                types = work.profile.types._replace(missing=None)
                work = work._replace(
                    raster=exits.enter_context(closing(Raster(str(path)))),
                    steps=(later[0]._replace(reductions=now[-1].reductions), *later[1:]),
                    profile=work.profile._replace(types=types),
                )

    @contextmanager
    def created(self, *arguments: Any) -> Iterator[Any]:
        """As `geotiff.created`. Closing encodes the last blocks, so it counts as writing."""
        with ExitStack() as exits:
            yield exits.enter_context(geotiff.created(*arguments))
            with self.stats.timing("write"):
                exits.close()

    def _split(self, work: StreamTask, block: Shape) -> tuple[Steps, Steps]:
        size, side = work.raster.shape[1:], self.tile
        if side is None:
            plan = self._plan(work, block)
            cut = [part for part, whole in zip(plan.window, size, strict=True) if part < whole]
            is_wide = all(part >= _HALOS_PER_SIDE * _halo(work.steps) for part in cut)
            if is_wide and plan.memory <= self.pool.memory:
                return work.steps, ()
            bytes_per_window = self.pool.memory // (4 * self.pool.windows)
            side = max(math.isqrt(bytes_per_window // work.demand(block).working_bytes), min(block))
        if side >= max(size):
            return work.steps, ()
        return first_round(work.steps, side // _HALOS_PER_SIDE)

    def _round(self, work: StreamTask, steps: Steps, path: Path, share: float) -> Steps:
        types, shape = work.profile.types, result_shape(steps, work.raster.shape)
        between = OutputProfile(
            types._replace(result=types.work_dtype, result_nodata=None), 1, shape[0]
        )
        with self.created(path, between, shape[1:], _BETWEEN_ROUNDS, {}) as dataset:
            return self._stream(StreamTask(work.raster, steps, between), dataset, share)

    def _plan(self, work: StreamTask, block: Shape) -> StreamPlan:
        return layout.plan(work.demand(block), self.pool.memory, self.pool.windows, self.tile)

    def _stream(self, work: StreamTask, dataset: Any, share: float) -> Steps:
        """Returns the steps with their statistics. `share` is its part of the scene's progress."""
        plan, raster = self._plan(work, dataset.block_shapes[0]), work.raster
        _check_fits(plan, raster.shape[1:], self.pool)
        stream = Stream(work, plan, self.pool, self.stats)
        work_dtype = work.profile.types.work_dtype
        steps, passes = reductions.start_reductions(
            work.steps, raster.shape, raster.dtype, work_dtype
        )
        share_of_pixel = share / (1 + len(passes)) / math.prod(raster.shape[1:])

        def advance(rows: slice, columns: slice) -> None:
            self.stats.advance(length(rows) * length(columns) * share_of_pixel)

        def write(piece: OutputBlock, rows: slice, columns: slice) -> None:
            with self.stats.timing("write"):
                geotiff.write(dataset, piece, rows, columns)
            advance(rows, columns)

        with self.pool.reserved(plan.memory, plan.ahead):
            for index in passes:
                steps = reductions.update_reductions(
                    steps, index, stream.measure(steps[: index + 1], advance)
                )
            stream.filter(steps, write)
        return steps


def _halo(steps: Steps) -> int:
    return max(1, *(along.halo for along in reach_of(steps, 3)[1:]))


def _check_fits(plan: StreamPlan, size: Shape, pool: ResourcePool) -> None:
    if plan.memory <= max(pool.memory, _NEVER_REFUSED_BYTES):
        return
    what = "the whole image at once" if plan.window == size else "a window and its halo"
    needed = plan.memory + pool.max_pinned_memory
    raise MemoryError(
        f"these steps need {memory.format_bytes(needed)} of memory, for {what}, and "
        f"{memory.format_bytes(pool.allowed_memory)} are allowed; "
        f"give --memory {math.ceil(needed / 2**20)}MiB"
    )

"""Takes a scene through its steps in as many passes as they need.

Reductions get passes of their own before the pass that filters. A long iteration, whose halo would
outgrow a window, is split into stages with a temporary file between them.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from ..core import memory
from ..engine import reductions
from ..engine.step import Steps, reach_of, result_shape, split_first_stage
from ..io import atomic
from ..io.profile import OutputProfile
from ..io.reader import Raster, Shape
from ..io.tiff.block_writer import BlockWriter
from ..io.tiff.header import Description
from ..io.tiff.writers import Writer, writing_geotiff
from .encoding import Encoder
from .plan import StreamPlan, StreamRequirements, buffer_bytes, plan_stream
from .pool import ResourcePool
from .progress import SceneStats
from .schedule import Schedule
from .stream import Stream
from .task import StreamTask

_NEVER_REFUSED_BYTES = 256 << 20
_HALOS_PER_SIDE = 8
"""An iteration runs in stages if a window's side would be fewer halos than this."""
_STAGE_FILE_OPTIONS = {"COMPRESS": "NONE", "INTERLEAVE": "BAND"}


class MultiPassRunner(NamedTuple):
    """Runs all the passes over one scene. `tile` is the user's side of a window, if any."""

    pool: ResourcePool
    stats: SceneStats
    tile: int | None
    output: Path
    """The result's final path. Between stages, the unrounded image is kept in a file beside it."""

    def run(self, task: StreamTask, writer: Writer) -> None:
        """Filter the task's raster into `writer`."""
        # Two temporary files take turns, so that each is deleted once the next stage has read it.
        with ExitStack() as even, ExitStack() as odd:
            for number, exits, earlier in itertools.cycle([(0, even, odd), (1, odd, even)]):
                now, later = self._split(task, writer.block_shape)
                share_left = 1 - self.stats.done
                if not later:
                    self._stream(task, writer, share_left)
                    return
                path = exits.enter_context(atomic.temporary_file(self.output, f".round{number}"))
                share = share_left * _halo(now) / _halo((*now, *later))
                now = self._run_stage(task, now, path, share)
                earlier.close()
                types = task.profile.types._replace(missing=None)
                task = task._replace(
                    raster=exits.enter_context(closing(Raster(str(path)))),
                    steps=(later[0]._replace(reductions=now[-1].reductions), *later[1:]),
                    profile=task.profile._replace(types=types),
                )

    def _split(self, task: StreamTask, file_block: Shape) -> tuple[Steps, Steps]:
        """Return the steps of the next stage, and those that remain after it, if any."""
        size, side = task.raster.shape[1:], self.tile
        if not split_first_stage(task.steps, max_halo=0)[1]:  # no step is an iteration
            return task.steps, ()
        if side is None:
            plan = self._plan(needs := task.requirements(file_block))
            cut = [part for part, full in zip(plan.window, size, strict=True) if part < full]
            is_wide = all(part >= _HALOS_PER_SIDE * _halo(task.steps) for part in cut)
            if is_wide and plan.memory <= self.pool.memory:
                return task.steps, ()
            window_bytes = self.pool.memory // (4 * self.pool.windows)
            side = max(math.isqrt(window_bytes // needs.working_bytes), min(file_block))
        if side >= max(size):
            return task.steps, ()
        return split_first_stage(task.steps, side // _HALOS_PER_SIDE)

    def _run_stage(self, task: StreamTask, steps: Steps, path: Path, share: float) -> Steps:
        """Stream the task's raster through `steps` into `path`, in the working type."""
        types = task.profile.types
        bands, height, width = result_shape(steps, task.raster.shape)
        profile = OutputProfile(
            types._replace(result=types.work_dtype, result_nodata=None), 1, bands
        )
        description = Description(profile, (height, width), is_temporary=True)
        with writing_geotiff(path, description, _STAGE_FILE_OPTIONS, threads=1) as writer:
            return self._stream(StreamTask(task.raster, steps, profile), writer, share)

    def _plan(self, needs: StreamRequirements, held: int = 0) -> StreamPlan:
        """Plan a pass, in the memory that is left when `held` bytes are set aside."""
        gpu_memory = self.pool.gpu_memory_for_a_window(self.stats.pixels)
        needs = needs._replace(gpu_memory=gpu_memory)
        return plan_stream(needs, self.pool.memory - held, self.pool.windows, self.tile)

    def _stream(self, task: StreamTask, writer: Writer, share: float) -> Steps:
        """Run the passes of the reductions, then filter into `writer`.

        Return the steps with their finished reductions. `share` is the part of the scene's
        progress that all this counts for.
        """
        if isinstance(writer, BlockWriter):
            with closing(Encoder(writer, task.profile, self.pool)) as encoder:
                task = task._replace(margin=encoder.margin)
                with self._reduced(task, writer, share, encoder.memory) as (stream, steps):
                    stream.encode(steps, encoder)
        else:
            with self._reduced(task, writer, share) as (stream, steps):
                stream.filter(steps, writer)
        return steps

    @contextmanager
    def _reduced(
        self, task: StreamTask, writer: Writer, share: float, held: int = 0
    ) -> Iterator[tuple[Stream, Steps]]:
        """Reserve memory and run the reductions. Yield the stream, and the steps to filter."""
        raster, needs = task.raster, task.requirements(writer.block_shape)
        _check_fits(plan := self._plan(needs, held), needs, self.pool)
        steps, passes = reductions.start_reductions(
            task.steps, raster.shape, raster.dtype, task.profile.types.work_dtype
        )
        stream = Stream(Schedule(task, plan, self.pool, self.stats, share / (1 + len(passes))))
        with self.pool.reserved(plan.memory + held, plan.in_flight):
            for index in passes:
                total = stream.reduce(steps[: index + 1])
                steps = reductions.update_reductions(steps, index, total)
            yield stream, steps


def _halo(steps: Steps) -> int:
    """Return the steps' widest halo along y or x, and at least 1."""
    return max(1, *(along.halo for along in reach_of(steps, 3)[1:]))


def granted_memory(pool: ResourcePool) -> int:
    """Return the bytes that a scene's plan may take before it is refused."""
    return max(pool.memory, _NEVER_REFUSED_BYTES)


def _check_fits(plan: StreamPlan, needs: StreamRequirements, pool: ResourcePool) -> None:
    """Raise MemoryError, with the amount to ask for, if the plan needs more than is allowed."""
    if plan.memory <= granted_memory(pool):
        return
    what = "the whole image at once" if plan.window == needs.shape[1:] else "a window and its halo"
    if 2 * buffer_bytes(needs, 1) > plan.memory:
        what = "a file whose strips or tiles are large, and can only be coded whole"
    needed = plan.memory + pool.max_pinned_memory
    raise MemoryError(
        f"these steps need {memory.format_bytes(needed)} of memory, for {what}, and "
        f"{memory.format_bytes(pool.allowed_memory)} are allowed; "
        f"give --memory {math.ceil(needed / 2**20)}MiB"
    )

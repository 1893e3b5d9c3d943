"""Takes a scene through its steps in as many passes as they need.

Reductions get passes of their own before the pass that filters. A long iteration, whose halo would
outgrow a window, is split into stages with a temporary file between them. So are the steps
around a remapping, if they reach too far to share its windows.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core import memory
from ..core.image import Border
from ..engine import reductions, survey
from ..engine.operation import Region
from ..engine.step import Steps, reach_of, remaps, result_shape, split_first_stage
from ..io import atomic
from ..io.profile import OutputProfile
from ..io.reader import Raster, Shape
from ..io.tiff.block_writer import BlockWriter
from ..io.tiff.header import Description
from ..io.tiff.writers import Writer, writing_geotiff
from .encoding import Encoder
from .output import make_profile
from .plan import StreamPlan, StreamRequirements, buffer_bytes, plan_stream
from .pool import ResourcePool
from .progress import SceneStats
from .remapped_plan import plan_remapped
from .schedule import Schedule
from .stream import Stream
from .task import StreamTask

_NEVER_REFUSED_BYTES = 256 << 20
_HALOS_PER_SIDE = 8
"""An iteration runs in stages if a window's side would be fewer halos than this."""
_MAX_HALO_OF_A_REMAPPING = 128
"""Other steps share the windows of a remapping only if they reach no further than this."""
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
        task = task._replace(steps=survey.surveyed(task.steps, task.raster.shape, self._reader))
        # Two temporary files take turns, so that each is deleted once the next stage has read it.
        with self._with_alpha_moved(task) as task, ExitStack() as even, ExitStack() as odd:
            for number, exits, earlier in itertools.cycle([(0, even, odd), (1, odd, even)]):
                now, later = self._split(task, writer.block_shape)
                share_left = 1 - self.stats.done
                if not later:
                    self._stream(task, writer, share_left)
                    return
                path = exits.enter_context(atomic.temporary_file(self.output, f".round{number}"))
                share = share_left * _halo(now) / (_halo(now) + _halo(later))
                now = self._run_stage(task, now, path, share)
                if len(now) + len(later) > len(task.steps):  # one step goes on in the next stage
                    later = (later[0]._replace(reductions=now[-1].reductions), *later[1:])
                earlier.close()
                types = task.profile.types._replace(missing=None)
                task = task._replace(
                    raster=exits.enter_context(closing(Raster(str(path)))),
                    steps=later,
                    profile=task.profile._replace(types=types),
                )

    def _reader(self, image: Any) -> survey.Reader | None:
        """Return how to survey an aux input, which may be a raster."""
        if not isinstance(image, Raster):
            return survey.reader_of(image)

        def read(region: Region) -> Any:
            self.pool.check_running()
            with self.stats.timing("read"):
                return image.mask_nodata(image.read(region[1], region[2]))

        return read, (len(image), *image.block_shape)

    @contextmanager
    def _with_alpha_moved(self, task: StreamTask) -> Iterator[StreamTask]:
        """Yield the task with its alpha band on the result's grid, in a file if it must move."""
        if task.alpha is None or not remaps(task.steps):
            yield task
            return
        steps = tuple(
            step._replace(
                border=Border(step.border.mode, math.nan),
                aux_inputs={name: _first_band(it) for name, it in step.aux_inputs.items()},
            )
            for step in task.steps
            if step.operation.nodata_effect == "moved"
        )
        with (
            atomic.temporary_file(self.output, ".alpha") as path,
            closing(Raster(task.alpha.name, task.alpha.bands, nodata=0)) as alpha,
        ):
            profile = make_profile(alpha, steps, "same", 0)
            self._write_temporary(StreamTask(alpha, steps, profile), path, share=0)
            with closing(Raster(str(path))) as moved:
                yield task._replace(alpha=moved)

    def _split(self, task: StreamTask, file_block: Shape) -> tuple[Steps, Steps]:
        """Return the steps of the next stage, and those that remain after it, if any."""
        size, side = task.raster.shape[1:], self.tile
        if remaps(task.steps):
            now, later = self._split_at_remapping(task, file_block)
            if remaps(now):
                return now, later
            now, rest = self._split(task._replace(steps=now), file_block)
            return now, (*rest, *later)
        if not split_first_stage(task.steps, max_halo=0)[1]:  # no step is an iteration
            return task.steps, ()
        if side is None:
            plan = self._plan(task, needs := task.requirements(file_block))
            cut = [part for part, full in zip(plan.window, size, strict=True) if part < full]
            is_wide = all(part >= _HALOS_PER_SIDE * _halo(task.steps) for part in cut)
            if is_wide and plan.memory <= self.pool.memory:
                return task.steps, ()
            window_bytes = self.pool.memory // (4 * self.pool.windows)
            side = max(math.isqrt(window_bytes // needs.working_bytes), min(file_block))
        if side >= max(size):
            return task.steps, ()
        return split_first_stage(task.steps, side // _HALOS_PER_SIDE)

    def _split_at_remapping(self, task: StreamTask, file_block: Shape) -> tuple[Steps, Steps]:
        """Split the steps before or after their first remapping, unless they all stream well."""
        steps = task.steps
        if len(steps) == 1:
            return steps, ()
        first = next(index for index, step in enumerate(steps) if remaps((step,)))
        # At an edge, a border that wraps needs the far side of a remapping's result too.
        wraps = any(step.border.mode == "wrap" for step in steps[first + 1 :])
        is_near = not wraps and _halo(steps) <= _MAX_HALO_OF_A_REMAPPING
        if is_near and self._plan(task, task.requirements(file_block)).memory <= self.pool.memory:
            return steps, ()
        return steps[: first or 1], steps[first or 1 :]

    def _run_stage(self, task: StreamTask, steps: Steps, path: Path, share: float) -> Steps:
        """Stream the task's raster through `steps` into `path`, in the working type."""
        types = task.profile.types
        dtype = np.result_type(types.work_dtype, 1j if task.raster.dtype.kind == "c" else 1)
        bands = result_shape(steps, task.raster.shape)[0]
        profile = OutputProfile(types._replace(result=dtype, result_nodata=None), 1, bands)
        return self._write_temporary(StreamTask(task.raster, steps, profile), path, share)

    def _write_temporary(self, task: StreamTask, path: Path, share: float) -> Steps:
        description = Description(task.profile, task.size, is_temporary=True)
        with writing_geotiff(path, description, _STAGE_FILE_OPTIONS, threads=1) as writer:
            return self._stream(task, writer, share)

    def _plan(self, task: StreamTask, needs: StreamRequirements, held: int = 0) -> StreamPlan:
        """Plan a pass, in the memory that is left when `held` bytes are set aside."""
        memory, threads = self.pool.memory - held, self.pool.windows
        if remaps(task.steps):
            return plan_remapped(task.tracer(task.steps), needs, memory, threads, self.tile)
        gpu_memory = self.pool.gpu_memory_for_a_window(self.stats.pixels)
        return plan_stream(needs._replace(gpu_memory=gpu_memory), memory, threads, self.tile)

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
        raster, plans = task.raster, []
        steps, passes = reductions.start_reductions(
            task.steps, raster.shape, raster.dtype, task.profile.types.work_dtype
        )

        def stream_of(task: StreamTask) -> Stream:
            needs = task.requirements(writer.block_shape)
            _check_fits(plan := self._plan(task, needs, held), needs, self.pool)
            plans.append(plan)
            return Stream(Schedule(task, plan, self.pool, self.stats, share / (1 + len(passes))))

        last = stream_of(task)
        streams = dict.fromkeys(passes, last)
        for index in streams if remaps(steps) else ():  # each may cover another grid
            streams[index] = stream_of(task._replace(steps=steps[: index + 1], alpha=None))
        memory, in_flight = max(it.memory for it in plans), max(it.in_flight for it in plans)
        with self.pool.reserved(memory + held, in_flight):
            for index in passes:
                total = streams[index].reduce(steps[: index + 1])
                steps = reductions.update_reductions(steps, index, total)
            yield last, steps


def _first_band(image: Any) -> Any:
    if isinstance(image, Raster):
        return image if len(image) == 1 else image[0]
    return image if image.shape[0] == 1 else image[:1, :, :]


def _halo(steps: Steps) -> int:
    """Return the steps' widest halo along y or x, and at least 1. Remappings do not count."""
    local = tuple(step for step in steps if not remaps((step,)))
    return max(1, *(along.halo for along in reach_of(local, 3)[1:]))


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

"""Passes an image through several steps a piece at a time, and not through whole temporaries."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends.base import Backend
from ..backends.compiled import recording
from ..backends.threads import limit_threads, share, thread_count
from ..core.image import Source, Target
from . import windows
from .step import Step, Steps, Targets, reach_of, result_shape, within
from .windows import Window

_STRIP_BYTES = 4 << 20
_MAX_STRIP_BYTES = 6 << 20  # a larger one would leave the cache, and be mapped anew each time
_MIN_HALOS = 48  # in the side of a strip, so that little is computed twice
_MIN_PLANE_PIXELS = 1 << 18  # below this, planning each image costs more than fusing saves
# At most one strip in so many is at work, so they hold less memory than whole temporaries would.
_STRIPS_PER_THREAD = 3


class Strips(NamedTuple):
    """Some steps, and the windows in which an image passes through them."""

    steps: Steps
    windows: list[Window]

    def run(
        self,
        backend: Backend,
        source: Source,
        targets: Targets,
        execute: Callable[[Backend, Steps, Source, Targets], None],
    ) -> None:
        recording.forbid()  # threads take the strips, and the host copies their cores
        threads = thread_count()
        at_once = min(threads, len(self.windows) // _STRIPS_PER_THREAD)
        at_once = max(at_once, 1) if backend.device is None else 1

        def run_window(index: int) -> None:
            window = self.windows[index]
            cores = results = tuple(target.part(window.core) for target in targets)
            if has_halo := window.inner != windows.everything(window.shape):
                shape = result_shape(self.steps, window.shape)
                results = tuple(_like(target, shape) for target in targets)
            with limit_threads(threads // at_once):
                execute(backend, within(self.steps, window), source.viewed(window.read), results)
            for core, result in zip(cores, results if has_halo else (), strict=False):
                inner = result.part(window.inner)
                core.pixels[...] = inner.pixels
                if core.nodata_mask is not None and core.nodata_mask.ndim:
                    core.nodata_mask[...] = inner.nodata_mask

        with limit_threads(at_once):
            share(run_window, len(self.windows))


def _like(target: Target, shape: tuple[int, ...]) -> Target:
    """Allocate a target of another shape. If its mask is a single flag, the two share it."""
    mask = target.nodata_mask
    if mask is not None and mask.ndim:
        mask = np.zeros(shape, mask.dtype)
    return Target(np.empty(shape, target.pixels.dtype), target.nodata, mask)


def exceeds_the_cache(source: Source) -> bool:
    return bool(source.pixels.size * source.work_dtype.itemsize > _STRIPS_PER_THREAD * _STRIP_BYTES)


def for_the_cache(steps: Steps, source: Source, at_least: int) -> Strips | None:
    """Cut an image for as many of the first steps as their halos allow, but `at_least`."""
    shape, itemsize = source.pixels.shape, source.work_dtype.itemsize
    # Rows stay whole, since memory is read fastest in long runs.
    top = min(axis % len(shape) for axis in steps[0].axes)
    blocks = [1 if axis <= top else size for axis, size in enumerate(shape)]
    for count in range(len(steps), at_least - 1, -1):
        reach, whole = reach_of(steps[:count], len(shape)), windows.everything(shape)
        cores = windows.pieces(whole, reach, _STRIP_BYTES // itemsize, blocks, _MIN_HALOS)
        cut = [Window.around(core, shape, reach) for core in cores]
        largest = max(math.prod(window.shape) for window in cut)
        if len(cut) >= _STRIPS_PER_THREAD and largest * itemsize <= _MAX_STRIP_BYTES:
            return Strips(steps[:count], cut)
    return None


def has_large_planes(step: Step, source: Source) -> bool:
    return step.plane_pixels(source.pixels.shape) >= _MIN_PLANE_PIXELS


def image_by_image(steps: Steps, source: Source) -> Strips | None:
    """Cut a batch into its images if a step takes them one by one, which would end a chain."""
    shape = source.pixels.shape
    if not (apart := [step for step in steps if step.differs_by_image]):
        return None
    reach, batch = reach_of(steps, len(shape)), apart[0].batch_axes(len(shape))
    if not has_large_planes(apart[0], source) or any(reach[axis].halo for axis in batch):
        return None
    cut = []
    for plane in apart[0].planes(shape):
        own = {axis: slice(index, index + 1) for axis, index in zip(batch, plane, strict=True)}
        core = tuple(own.get(axis, slice(0, size)) for axis, size in enumerate(shape))
        cut.append(Window.around(core, shape, reach))
    return Strips(steps, cut) if len(cut) > 1 else None

"""Filters and reduces arrays on the host. A GPU gets them in pieces that fit its memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..backends.base import Backend
from ..backends.cuda.backend import CudaBackend
from ..backends.cuda.devices import get_cuda_backend
from ..backends.cuda.transfers import STREAMS, Transfers
from ..core.image import Array, Source, Target
from . import containers, reductions, windows
from .execution import execute
from .operation import FULL_AXIS, Region
from .reductions import Partials
from .routes import Route, Tracer, full_grid
from .step import Steps, Targets, remaps, result_shape
from .windows import Reach

T = TypeVar("T")

_PIXELS_PER_TRANSFER = (1 << 25) - 1
"""Halving then leaves pieces of at least 4096 x 4096 pixels, of whose tiles few are at an edge."""


class Bus(NamedTuple):
    """Carries arrays between the host and a backend's memory. On the host it copies nothing."""

    backend: Backend
    transfers: Transfers | None = None

    def upload(self, array: NDArray[Any]) -> Array:
        if self.transfers is None:
            return array
        shape = self.backend.aligned_shape(array.shape, array.dtype)
        self.transfers.send(array, padded := self.backend.empty(shape, array.dtype))
        return padded[..., : array.shape[-1]]

    def download(self, array: Array) -> NDArray[Any]:
        """Return a contiguous array on the host."""
        if self.transfers is None:
            return np.asarray(array)
        on_host = np.empty(array.shape, array.dtype)
        self.transfers.receive(array, windows.everything(array.shape), on_host)
        return on_host


@contextmanager
def bus_to(backend: Backend, steps: Steps, alone: bool = False) -> Iterator[Bus]:
    """Yield a bus for one piece of a host image, and let the body run `steps` on the backend.

    On a GPU, a piece that is `alone` has all of its memory. A lack of memory is a `MemoryError`.
    """
    if backend.device is None:
        yield Bus(backend)
        return
    for name, image in (named for step in steps for named in step.aux_inputs.items()):
        # The piece's stream would not wait for the stream that computes this input.
        if (device := containers.unwrap(image).device) is not None:
            raise ValueError(f"{name} is on GPU {device}, but the image is not")
    with get_cuda_backend(backend.device).transfers(alone) as transfers:
        yield Bus(backend, transfers)


def filter_image(backend: Backend, steps: Steps, source: Source, targets: Targets) -> None:
    """Run the steps on any backend, from a source on the host to targets on the host."""
    if backend.device is None:
        execute(backend, steps, source, targets)
        return
    shape, gpu = source.pixels.shape, get_cuda_backend(backend.device)
    full_image = full_grid(steps, shape)

    def filter_piece(steps: Steps, transfers: Transfers, route: Route, piece: Source) -> None:
        own, window = route.cut(steps), route.result
        shape = result_shape(own, route.source.shape)
        on_device = tuple(_allocate_like(backend, target, shape) for target in targets)
        unpadded = tuple(result.part(np.s_[..., : shape[-1]]) for result in on_device)
        execute(backend, own, piece, unpadded)
        for result, target in zip(on_device, targets, strict=True):
            here = target.part(window.core)
            transfers.receive(result.pixels, window.inner, here.pixels)
            if here.nodata_mask is not None and here.nodata_mask.ndim:
                transfers.receive(result.nodata_mask, window.inner, here.nodata_mask)
            elif here.nodata_mask is not None:
                transfers.receive(result.nodata_mask, (), is_raised := np.zeros((), bool))
                if is_raised:
                    here.nodata_mask[...] = True

    if (reach := _reach_of_whole_planes(steps, source)) is not None:
        with suppress(MemoryError):
            _run_in_pieces(gpu, steps, source, full_image, partial(filter_piece, steps), reach)
            return
    steps = reductions.run_reductions(
        steps,
        shape,
        source.pixels.dtype,
        source.work_dtype,
        lambda first: reduce_image(backend, first, source, full_grid(first, shape)),
    )
    _run_in_pieces(gpu, steps, source, full_image, partial(filter_piece, steps))


def _reach_of_whole_planes(steps: Steps, source: Source) -> tuple[Reach, ...] | None:
    """Return the further reach with which each piece holds all that the steps' statistics need.

    The pixels then cross the bus once, and not again in each pass. Return None if no statistics are
    missing, if they lie on several grids, or if such a piece would be too large.
    """
    shape, dtype = source.pixels.shape, source.work_dtype
    waiting = (it for it in steps if it.reductions is None and it.operation.reduction(dtype, dtype))
    axes = {axis for step in waiting for axis in step.spanned_axes(len(shape))}
    if not axes or remaps(steps) or math.prod(shape[axis] for axis in axes) > _PIXELS_PER_TRANSFER:
        return None
    return tuple(Reach(FULL_AXIS if axis in axes else 0) for axis in range(len(shape)))


def _allocate_like(backend: Backend, target: Target, shape: tuple[int, ...]) -> Target:
    """Allocate a target with padded rows, and the type, nodata and kind of mask of `target`."""
    shape, mask = backend.aligned_shape(shape, target.pixels.dtype), target.nodata_mask
    if mask is not None:
        mask = backend.zeros(shape if mask.ndim else (), mask.dtype)
    return Target(backend.empty(shape, target.pixels.dtype), target.nodata, mask)


def reduce_image(backend: Backend, steps: Steps, source: Source, core: Region) -> Partials:
    """Return the partial statistics of a host image's `core` for the last step's reductions."""
    if backend.device is None:
        return reductions.reduce_window(backend, steps, source, core)

    def reduce_piece(_: Transfers, route: Route, piece: Source) -> Partials:
        partials = reductions.reduce_window(backend, route.cut(steps), piece, route.result.inner)
        return reductions.to_image_coordinates(partials, steps[-1], route.result)

    return reductions.merge_partials(
        _run_in_pieces(get_cuda_backend(backend.device), steps, source, core, reduce_piece)
    )


def _run_in_pieces(
    backend: CudaBackend,
    steps: Steps,
    source: Source,
    core: Region,
    work: Callable[[Transfers, Route, Source], T],
    margin: Sequence[Reach] = (),
) -> list[T]:
    """Cut `core` into pieces, upload the window of each, and return what `work` gives for each."""
    tracer = Tracer(steps, source.pixels.shape, margin)

    def attempt(route: Route, alone: bool) -> T:
        with bus_to(backend, steps, alone) as bus:
            assert bus.transfers
            piece = source.viewed(lambda array: bus.upload(route.source.read(array)))
            return work(bus.transfers, route, piece)

    def run_or_halve(core: Region) -> list[T]:
        """Run one piece, and halve it whenever the GPU runs out of memory.

        A piece too small to halve is tried once more with the GPU to itself. This is a loop because
        a recursive closure would be a reference cycle, which keeps the pixels alive.
        """
        outcomes, waiting = [], [(core, False)]
        while waiting:
            core, alone = waiting.pop()
            route = tracer.route(core)
            try:
                outcomes.append(attempt(route, alone))
            except MemoryError as error:
                if alone:
                    raise MemoryError(
                        f"GPU {backend.device} has no room even for a window of shape "
                        f"{route.source.shape}; free some of its memory, or use backend='cpu'"
                    ) from error
                halves = tracer.halves(core, min_halos=0.5)
                waiting += [(half, False) for half in halves[::-1]] if halves else [(core, True)]
        return outcomes

    cores = list(tracer.pieces(core, _PIXELS_PER_TRANSFER))
    if len(cores) == 1 or backend.is_transferring:  # a callback holds one of the few streams
        return [outcome for core in cores for outcome in run_or_halve(core)]
    from concurrent.futures import ThreadPoolExecutor

    contexts = [copy_context() for _ in cores]  # they carry the caller's limits to the threads
    with ThreadPoolExecutor(STREAMS) as pool:
        done = pool.map(lambda context, core: context.run(run_or_halve, core), contexts, cores)
        return [outcome for outcomes in done for outcome in outcomes]

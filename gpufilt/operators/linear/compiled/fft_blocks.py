"""The blocks of overlap-save: each is transformed with its halo, and only its core is kept."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ....backends.compiled import recording
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import WIDEST_VECTOR, Launch
from ....backends.fft import FftPlan, fast_length
from ....backends.threads import share
from ....core.dtypes import FLOAT64
from ....core.image import Array, Border, DType, Source, Target
from .fft_stages import Gate, copy_extended, copy_gated, multiply, read_window
from .fft_survey import ORDINARY_LIMIT, Survey, survey_part

Lengths = tuple[int, ...]

# Lines or small bands are transformed together, up to this many values.
_BATCH_ON_CPU, _BATCH_ON_GPU = 1 << 18, 1 << 23
_WORTH_SHORTENING = 0.8  # another length needs another spectrum of the mask
_WORK_PER_VALUE = 8  # understated, since each further thread must set up its own plans


class Blocks(NamedTuple):
    """How the last axes of an image are cut."""

    lengths: Lengths
    """The shape of a block with its halo, which is the shape of its transform."""
    cores: Lengths
    """The shape of the part of a block that is kept."""
    before: Lengths
    """How far a block begins before its core."""
    found_at: Lengths
    """Where the core lies in a filtered block. It may wrap round one that is a whole period."""

    @property
    def window(self) -> Lengths:
        """The shape of the mask."""
        return tuple(at + 1 for at in self.found_at)

    def for_core(self, sizes: Sequence[int]) -> "Blocks":
        """Return blocks that are shortened for a core of `sizes`, as at the end of an axis."""
        triples = zip(self.lengths, self.cores, sizes, strict=True)
        needs = (
            length if size == core else fast_length(length - core + size)
            for length, core, size in triples
        )
        lengths = (
            need if need <= _WORTH_SHORTENING * length else length
            for need, length in zip(needs, self.lengths, strict=True)
        )
        return self._replace(lengths=tuple(lengths))


class Response(ABC):
    """A frequency response, by which the spectrum of each block is multiplied."""

    gain: float
    """The largest result that pixels of magnitude 1 can give, or an estimate of it."""
    keeps_sign = False
    """Whether it is known to have no negative weight."""
    origin: object
    """Responses of one class and one origin are equal. Their factors are kept while it lives."""

    @abstractmethod
    def factors(self, worker: "Worker", work_dtype: DType) -> Array:
        """Return the response in the backend's memory, laid out for the worker's blocks."""


class Block(NamedTuple):
    """One block of the image."""

    source: Source
    """Some images of the batch, in their full extent along the filtered axes."""
    target: Target
    """The core of the result."""
    start: Lengths
    """Where the core begins along each filtered axis."""


class Worker:
    """One thread's FFT plans for one shape of block, and the factors of its responses."""

    def __init__(self, backend: CompiledBackend, blocks: Blocks, batch: Lengths) -> None:
        self.backend, self.blocks = backend, blocks
        self.shape = (*batch, *blocks.lengths)
        self.batch = (None,) * len(batch)
        """An index that gives an array the batch's axes."""
        self._first = (slice(1),) * len(batch)
        self._scale = 1 / math.prod(blocks.lengths)  # the transforms do not scale
        self._plans: dict[DType, FftPlan] = {}
        self._factors: dict[tuple[object, ...], Array] = {}

    def fft_plan(self, work_dtype: DType) -> FftPlan:
        """Return the plan for this type, made on first use. Its buffers hold the blocks."""
        if work_dtype not in self._plans:
            rank = len(self.blocks.lengths)
            self._plans[work_dtype] = self.backend.plan_fft(self.shape, rank, work_dtype)
        return self._plans[work_dtype]

    def factors(self, response: Response, work_dtype: DType) -> Array:
        """Return a response's factors. Computing them on first use may overwrite a loaded block."""
        if response.gain > ORDINARY_LIMIT:
            recording.forbid()
        key = type(response), self.blocks.lengths, len(self.batch), work_dtype
        if (own := (id(response.origin), *key)) not in self._factors:
            make = partial(self._compute_factors, response, work_dtype)
            self._factors[own] = self.backend.kept(response.origin, key, make)
        return self._factors[own]

    def _compute_factors(self, response: Response, work_dtype: DType) -> Array:
        """The mask is transformed alone. A GPU's plans are costly, so it may use this one."""
        single = (1,) * len(self.batch)
        if self.backend.limits.is_gpu and self.shape[: len(single)] == single:
            return response.factors(self, work_dtype)
        with closing(Worker(self.backend, self.blocks, single)) as worker:
            return response.factors(worker, work_dtype)

    def place(self, weights: NDArray[Any]) -> None:
        """Load `weights` into the corner of the batch's first block, with zeros beyond them."""
        source = Source(self.backend.upload(weights[self.batch]), weights.dtype, Border("constant"))
        first = self.fft_plan(weights.dtype).values[self._first]
        copy_extended(self.backend, source, Target(first), (0,) * weights.ndim)

    def first_spectrum(self, work_dtype: DType) -> Array:
        """Transform what is loaded, and return the first block's spectrum to keep."""
        plan = self.fft_plan(work_dtype)
        plan.forward()
        return plan.first_spectrum()

    def filter_loaded(self, factors: Array, work_dtype: DType) -> Array:
        """Filter what is loaded. Return the plan's own buffer, which the next load overwrites."""
        plan = self.fft_plan(work_dtype)
        plan.filter(factors, partial(multiply, self.backend))
        return plan.values

    def survey(self, block: Block, pivot: float = 0, ceiling: float = math.inf) -> Survey:
        """Survey all that a transform of the block takes in. A GPU is waited for."""
        window, corner, lengths = self.blocks.window, self.corner_of(block), self.blocks.lengths
        return survey_part(self.backend, block.source, window, corner, lengths, pivot, ceiling)

    def apply(
        self,
        block: Block,
        response: Response,
        view: str = "values",
        gate: Gate = Gate(),  # noqa: B008
        **options: Any,
    ) -> None:
        """Filter one view of the block (see `copy_extended`) into its target, in one transform."""
        work_dtype, bands = block.source.work_dtype, self._bands_of(block)
        factors = self.factors(response, work_dtype)  # now, since they may overwrite the block
        room = Target(self.fft_plan(work_dtype).values[bands])
        corner, options["scale"] = self.corner_of(block), self._scale / gate.unit
        copy_extended(self.backend, block.source, room, corner, view, **options)
        del room  # a GPU's plan lets go of its input
        filtered = self.filter_loaded(factors, work_dtype)
        source = Source(filtered[bands], work_dtype, Border("wrap"))
        copy_gated(self.backend, source, block.target, self.blocks.found_at, gate)

    def compute_term(self, block: Block, view: str, response: Response, **options: Any) -> Array:
        """Return the core of one view of the block, filtered in float64."""
        term = new_term(self.backend, block.target.pixels.shape)
        precise = Block(block.source._replace(work_dtype=FLOAT64), Target(term), block.start)
        self.apply(precise, response, view, **options)
        return term

    def prepare_join(self, kernel: str, block: Block, terms: dict[str, Array]) -> Launch:
        """Return a launch, not yet run, that makes the core's result from these terms."""
        shape, rank = block.target.pixels.shape, len(block.start)
        axes = range(len(shape))[-max(rank, 2) :]
        launch = Launch(self.backend, kernel, FLOAT64, shape, axes)
        read_window(launch, block.source, block.start)
        launch.write(launch.arguments.target, block.target)
        for name, term in terms.items():
            launch.point(getattr(launch.arguments, name), term)
        return launch

    def close(self) -> None:
        for plan in self._plans.values():
            plan.close()

    def corner_of(self, block: Block) -> list[int]:
        """Return where the block begins in the extended image, with its halo."""
        return [a - b for a, b in zip(block.start, self.blocks.before, strict=True)]

    def _bands_of(self, block: Block) -> tuple[slice, ...]:
        return tuple(map(slice, block.target.pixels.shape[: len(self.batch)]))


def new_term(backend: CompiledBackend, shape: Lengths) -> Array:
    """Return an array of float64 whose rows have a vector to spare."""
    return backend.empty((*shape[:-1], shape[-1] + WIDEST_VECTOR), FLOAT64)[..., : shape[-1]]


def for_each_block(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    blocks: Blocks,
    work: Callable[[Worker, Block], None],
) -> None:
    """Call `work` for every block of the image, on as many threads as pay."""
    shape, rank = source.pixels.shape, len(blocks.lengths)
    max_values = _BATCH_ON_GPU if backend.limits.is_gpu else _BATCH_ON_CPU
    if rank == 1 and abs(target.pixels.strides[-1]) > target.pixels.dtype.itemsize:
        max_values *= 4  # the lines are columns, and short pieces of rows are slow to fetch
    batch = _batch_shape(shape[:-rank], max_values // math.prod(blocks.lengths))
    steps = zip(shape, (*batch, *blocks.cores), strict=True)
    cuts = [[slice(at, at + step) for at in range(0, size, step)] for size, step in steps]
    remaining = itertools.product(*cuts)  # threads share it, since `next` on it is atomic

    def take_blocks(_: int) -> None:
        workers: dict[tuple[Blocks, Lengths], Worker] = {}
        with ExitStack() as stack:
            for core in remaining:
                start = tuple(part.start for part in core[-rank:])
                block = Block(source.part(core[:-rank]), target.part(core), start)
                fitted = blocks.for_core(block.target.pixels.shape[-rank:])
                # cuFFT may mix a batch, so a GPU's must have nothing left in it from the last.
                key = fitted, block.target.pixels.shape[:-rank] if backend.limits.is_gpu else batch
                if key not in workers:
                    workers[key] = stack.enter_context(closing(Worker(backend, *key)))
                work(workers[key], block)

    count = math.prod(map(len, cuts))
    threads = backend.workers(count * math.prod((*batch, *blocks.lengths)) * _WORK_PER_VALUE)
    # Blocks as large as the image take turns, and each has all the threads.
    is_large = blocks.cores == shape[-rank:] and math.prod(blocks.lengths) > max_values
    threads = 1 if is_large else min(threads, count)
    if threads > 1:  # a replay would run their blocks one after another
        recording.forbid()
    share(take_blocks, threads)


def _batch_shape(sizes: Lengths, max_blocks: int) -> Lengths:
    """Return how much of each batch axis to take at once, for at most `max_blocks` blocks.

    The parts along an axis are as nearly equal as they can be, and are never empty.
    """
    taken: list[int] = []
    for size in reversed(sizes):
        parts = -(-size // max(max_blocks // math.prod(taken), 1))
        taken.insert(0, -(-size // parts))
    return tuple(taken)

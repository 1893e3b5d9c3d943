"""Correlation by the overlap-save method, with the rule for missing pixels."""

from abc import abstractmethod

import numpy as np

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.fft import MIN_SUPPORT
from ....core.dtypes import FLOAT64
from ....core.image import Array, DType, Source, Target
from ....core.masks import DenseMask
from . import costs, fft_tiles
from .fft_blocks import Block, Blocks, Response, Worker, for_each_block
from .fft_layers import (
    filter_values,
    filtered_values,
)
from .fft_survey import Survey


class LinearResponse(Response):
    """The response of a mask w, with what is needed to correct for missing pixels."""

    @abstractmethod
    def absolute(self) -> Response:
        """Return the response of |w|. It may be `self` if no weight is negative."""

    @abstractmethod
    def describe(self, launch: Launch, worker: Worker) -> None:
        """Tell kernels/linear/fft_join.cu about the weights."""


class MaskResponse(LinearResponse):
    """The response of a mask that is given by its correlation weights."""

    def __init__(self, mask: DenseMask) -> None:
        self._mask, self._weights = mask, mask.weights
        self.origin, self.gain, self.keeps_sign = mask.weights, mask.gain, mask.keeps_sign

    def factors(self, worker: Worker, work_dtype: DType) -> Array:
        worker.place(np.ascontiguousarray(np.flip(self._weights), work_dtype))
        return worker.first_spectrum(work_dtype)

    def absolute(self) -> Response:
        return self if self.keeps_sign else _AbsoluteMaskResponse(self._mask)

    def describe(self, launch: Launch, worker: Worker) -> None:
        arguments, magnitudes = launch.arguments, np.ascontiguousarray(self._mask.magnitudes)
        arguments.total = self._weights.sum()
        arguments.min_support = min_support = MIN_SUPPORT * self.gain
        # Direct sums are needed only if a weight is so small that noise could hide it. Otherwise,
        # a support below the minimum means that no valid pixel has any weight.
        if magnitudes.min(initial=np.inf, where=magnitudes > 0) < 2 * min_support:
            arguments.weights = launch.address(worker.backend.upload(magnitudes))
            arguments.taps_z, arguments.taps_y, arguments.taps_x = (1, 1, *magnitudes.shape)[-3:]


class _AbsoluteMaskResponse(MaskResponse):
    def __init__(self, mask: DenseMask) -> None:
        super().__init__(mask)
        self._weights, self.keeps_sign = mask.magnitudes, True


def blocks_for(backend: CompiledBackend, source: Source, window: tuple[int, ...]) -> Blocks:
    """Return the cheapest blocks for a mask of shape `window` over the last axes."""
    plan = costs.plan_blocks(backend.limits, source.pixels.shape, window, source.border.mode)
    before, found_at = tuple(n // 2 for n in window), tuple(n - 1 for n in window)
    return Blocks(plan.lengths, plan.cores, before, found_at)


def survey_of(worker: Worker, block: Block, whole: Survey) -> Survey:
    """Return the survey of the `whole` image for a block, unless one of its own may save work."""
    # A GPU would be waited for, and cells along a single axis are slow to survey.
    is_cheap = not worker.backend.limits.is_gpu and len(block.start) > 1
    may_save = whole.has_missing or (block.source.work_dtype != FLOAT64 and whole.needs_float64)
    return worker.survey(block) if whole.needs_layers or (is_cheap and may_save) else whole


def correlate(
    backend: CompiledBackend, source: Source, target: Target, mask: DenseMask, whole: Survey
) -> None:
    """Correlate the image that `whole` describes. On a CPU, only blocks with holes pay for them."""
    if fft_tiles.try_to_correlate(backend, source, target, mask, whole):
        return
    response = MaskResponse(mask)

    def work(worker: Worker, block: Block) -> None:
        filter_block(worker, block, response, survey_of(worker, block, whole))

    for_each_block(backend, source, target, blocks_for(backend, source, mask.shape), work)


def correlate_mask_values(
    backend: CompiledBackend, source: Source, target: Target, mask: DenseMask, whole: Survey
) -> None:
    """Do what `correlate_values` does, for a dense mask."""
    if not fft_tiles.try_to_correlate(backend, source, target, mask, whole):
        blocks = blocks_for(backend, source, mask.shape)
        correlate_values(backend, source, target, MaskResponse(mask), blocks, whole)


def correlate_values(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    response: Response,
    blocks: Blocks,
    whole: Survey,
) -> None:
    """Filter the image that `whole` describes, with 0 for a missing pixel."""

    def work(worker: Worker, block: Block) -> None:
        filter_values(worker, block, response, survey_of(worker, block, whole))

    for_each_block(backend, source, target, blocks, work)


def correlate_view(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    response: Response,
    blocks: Blocks,
    view: str,
) -> None:
    """Filter a view of the source (see `copy_extended`) that has no outliers, such as "valid"."""
    for_each_block(
        backend, source, target, blocks, lambda worker, block: worker.apply(block, response, view)
    )


def filter_block(worker: Worker, block: Block, response: LinearResponse, survey: Survey) -> None:
    """Filter a block. If it has missing pixels, its terms are joined in float64."""
    if not survey.has_missing:
        filter_values(worker, block, response, survey)
        return

    def terms_of(response: Response) -> tuple[Array, Array]:
        values = filtered_values(worker, block, response, survey)
        return values, worker.compute_term(block, "valid", response)

    absolute = response.absolute()
    magnitudes, support = terms_of(absolute)
    values, kept = (magnitudes, support) if absolute is response else terms_of(response)
    terms = {"values": values, "kept": kept, "magnitudes": magnitudes, "support": support}
    launch = worker.prepare_join("fft_join", block, terms)
    response.describe(launch, worker)
    launch.run_with_planes("result")

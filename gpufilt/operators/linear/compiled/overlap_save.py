"""Correlation by the overlap-save method, with the rule for missing pixels."""

from abc import abstractmethod

import numpy as np

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.fft import MIN_SUPPORT
from ....core.image import Array, DType, Source, Target
from ....core.masks import Weights
from .costs import BlockPlan
from .fft_blocks import Block, Blocks, Response, Worker, cut_into_blocks, for_each_block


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

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._absolute = MaskResponse(np.abs(weights)) if weights.min() < 0 else None

    def factors(self, worker: Worker, work_dtype: DType) -> Array:
        flipped = np.ascontiguousarray(np.flip(self._weights), work_dtype)
        if worker.blocks.rows_only:
            return worker.row_spectra(flipped)
        worker.place(flipped)
        return worker.copy_spectrum(work_dtype)

    def absolute(self) -> Response:
        return self._absolute or self

    def describe(self, launch: Launch, worker: Worker) -> None:
        arguments, magnitudes = launch.arguments, np.abs(self._weights, order="C")
        arguments.total = self._weights.sum()
        arguments.min_support = min_support = MIN_SUPPORT * magnitudes.sum()
        # Direct sums are needed only if a weight is so small that noise could hide it. Otherwise,
        # a support below the minimum means that no valid pixel has any weight.
        if magnitudes.min(initial=np.inf, where=magnitudes > 0) < 2 * min_support:
            arguments.weights = launch.address(worker.backend.upload(magnitudes))
            arguments.taps_z, arguments.taps_y, arguments.taps_x = (1, 1, *magnitudes.shape)[-3:]


def correlate(
    backend: CompiledBackend, source: Source, target: Target, weights: Weights, plan: BlockPlan
) -> None:
    """Correlate in the blocks of `plan`. Only blocks that may have missing pixels pay for them."""
    response = MaskResponse(weights)
    blocks = cut_into_blocks(plan.lengths, weights.shape)._replace(rows_only=plan.rows_only)

    def work(worker: Worker, block: Block) -> None:
        if not worker.apply_if_all_valid(block, response):
            filter_around_missing(worker, block, response)

    for_each_block(backend, source, target, blocks, work)


def correlate_view(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    response: Response,
    blocks: Blocks,
    view: str = "values",
    missing_found: Array | None = None,
) -> None:
    """Filter one view of the source (see `copy_extended`), with no regard for missing pixels."""

    def work(worker: Worker, block: Block) -> None:
        worker.apply(block, response, view, missing_found=missing_found)

    for_each_block(backend, source, target, blocks, work)


def filter_around_missing(worker: Worker, block: Block, response: LinearResponse) -> None:
    """Filter a block that may have missing pixels, by joining its terms in float64."""
    absolute = response.absolute()
    magnitudes, support = (
        worker.compute_term(block, view, absolute) for view in ("values", "valid")
    )
    values, kept = magnitudes, support
    if absolute is not response:
        values, kept = (worker.compute_term(block, view, response) for view in ("values", "valid"))
    terms = {"values": values, "kept": kept, "magnitudes": magnitudes, "support": support}
    launch = worker.prepare_join("fft_join", block, terms)
    response.describe(launch, worker)
    launch.run_with_planes("result")

"""Linear filters by transform, one block at a time."""

from abc import abstractmethod

import numpy as np

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.fft import MIN_SUPPORT
from ....core.image import Array, DType, Source, Target
from ....core.masks import Weights
from .costs import ByTransform
from .fft_blocks import Block, Blocks, Response, Worker, blocks_for, for_each_block


class LinearResponse(Response):
    """A response that can step around holes."""

    @abstractmethod
    def absolute(self) -> Response:
        """The response of |w|. It is this one itself if no weight is negative."""

    @abstractmethod
    def describe(self, launch: Launch, worker: Worker) -> None:
        """Tell kernels/linear/fft_join.cu about the weights."""


class MaskResponse(LinearResponse):
    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._absolute = MaskResponse(np.abs(weights)) if weights.min() < 0 else None

    def factors(self, worker: Worker, work_dtype: DType) -> Array:
        flipped = np.ascontiguousarray(np.flip(self._weights), work_dtype)
        if worker.blocks.rows_only:
            return worker.row_spectra(flipped)
        worker.place(flipped)
        return worker.kept_spectrum(work_dtype)

    def absolute(self) -> Response:
        return self._absolute or self

    def describe(self, launch: Launch, worker: Worker) -> None:
        arguments, magnitudes = launch.arguments, np.abs(self._weights, order="C")
        arguments.total = self._weights.sum()
        arguments.min_support = least = MIN_SUPPORT * magnitudes.sum()
        # If every weight stands clear of the noise, too little support is none at all.
        if magnitudes.min(initial=np.inf, where=magnitudes > 0) < 2 * least:
            arguments.weights = launch.address(worker.backend.upload(magnitudes))
            arguments.taps_z, arguments.taps_y, arguments.taps_x = (1, 1, *magnitudes.shape)[-3:]


def correlate(
    backend: CompiledBackend, source: Source, target: Target, weights: Weights, plan: ByTransform
) -> None:
    response = MaskResponse(weights)
    blocks = blocks_for(plan.lengths, weights.shape)._replace(rows_only=plan.rows_only)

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
    """With no regard for holes but that of the view."""

    def work(worker: Worker, block: Block) -> None:
        worker.apply(block, response, view, missing_found=missing_found)

    for_each_block(backend, source, target, blocks, work)


def filter_around_missing(worker: Worker, block: Block, response: LinearResponse) -> None:
    absolute = response.absolute()
    magnitudes, support = (worker.term(block, view, absolute) for view in ("values", "valid"))
    values, kept = magnitudes, support
    if absolute is not response:
        values, kept = (worker.term(block, view, response) for view in ("values", "valid"))
    terms = {"values": values, "kept": kept, "magnitudes": magnitudes, "support": support}
    launch = worker.join("fft_join", block, terms)
    response.describe(launch, worker)
    launch.run_with_planes("result")

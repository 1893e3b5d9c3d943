"""Filters a whole image by one transform."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.fft import MIN_SUPPORT
from ....core.image import Array, DType, Source, Target
from ...linear.compiled.fft_blocks import (
    Blocks,
    Response,
    Worker,
    for_each_block,
)
from ...linear.compiled.fft_stages import copy_extended, in_place
from ...linear.compiled.fft_survey import Survey, survey_image
from ...linear.compiled.overlap_save import (
    LinearResponse,
    filter_block,
)
from ...linear.compiled.plane_terms import TermFilter, fit_by_terms
from .. import primitives
from ..primitives import CyclicFilter


@primitives.filter_cyclic.compiled
def _filter_cyclic(
    backend: CompiledBackend, source: Source, target: Target, cyclic: CyclicFilter
) -> None:
    image = source.pixels.shape[-len(cyclic.lengths) :]
    margins = tuple((a - b + 1) // 2 for a, b in zip(cyclic.lengths, image, strict=True))
    blocks, response = Blocks(cyclic.lengths, image, margins, margins), _Gains(cyclic)
    survey = survey_image(backend, source, image)
    survey = survey._replace(darkest=survey.peak)  # each window is the whole image

    def apply(image: Source, into: Target, levels: Survey | None) -> None:
        work = partial(filter_block, response=response, survey=levels or survey)
        for_each_block(backend, image, into, blocks, work)

    if cyclic.fit is None or not survey.has_missing:
        apply(source, target, survey)
    else:
        whole = TermFilter(apply, target, cyclic.total, [0] * len(image), None)
        fit_by_terms(backend, source, [whole], cyclic.fit, survey)


class _Gains(LinearResponse):
    """The response of a cyclic filter."""

    def __init__(self, cyclic: CyclicFilter) -> None:
        self._cyclic, self.gain, self.origin = cyclic, cyclic.largest_gain, cyclic.origin

    def factors(self, worker: Worker, work_dtype: DType) -> Array:
        return worker.backend.upload(self._cyclic.gains(work_dtype)[worker.batch])

    def absolute(self) -> Response:
        return _AbsoluteGains(self, self.gain, self.origin)

    def describe(self, launch: Launch, worker: Worker) -> None:
        launch.arguments.total = self._cyclic.total
        launch.arguments.min_support = MIN_SUPPORT * self._cyclic.largest_gain


@dataclass
class _AbsoluteGains(Response):
    """The response of |w|, where w is the impulse response of `signed`."""

    signed: _Gains
    gain: float
    origin: object

    def factors(self, worker: Worker, work_dtype: DType) -> Array:
        gains, lengths = worker.factors(self.signed, work_dtype), worker.blocks.lengths
        worker.place(np.full((1,) * len(lengths), 1 / math.prod(lengths), work_dtype))
        impulse = worker.filter_loaded(gains, work_dtype)
        copy_extended(
            worker.backend, in_place(impulse, work_dtype), Target(impulse), view="magnitudes"
        )
        return worker.first_spectrum(work_dtype)

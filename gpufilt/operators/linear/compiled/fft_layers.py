"""Filters a block so that the rounding error of a bright pixel stays inside that pixel's window.

A block of modest range takes one transform in its working type, and one of wider range takes it in
float64. Beyond that, the pixels are sorted by magnitude into layers, which add up to the block.
Each layer is filtered by itself. Out of its reach its result is nothing but noise, of a known
size, which is set to 0 before the results are added.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....core.dtypes import FLOAT64
from ....core.image import Array, Source, Target
from ....core.masks import DenseMask
from .fft_blocks import Block, Response, Worker, new_term
from .fft_stages import Gate
from .fft_survey import RANGE_IN_FLOAT32, RANGE_IN_FLOAT64, Survey

_NOISE = 2.0**-46  # of the largest possible result: 10 times the most noise that has been seen
_HEADROOM = 2.0**-8  # of a type's largest value, below which no sum in a transform overflows
_HUGE, _HUGE_UNIT = (
    2.0**768,
    2.0**256,
)  # doubles above the first are filtered in units of the second


class _Layer(NamedTuple):
    """The pixels whose magnitudes are above `cut` and up to `ceiling`, and the largest of them."""

    cut: float
    ceiling: float
    peak: float


def filter_values(
    worker: Worker, block: Block, response: Response, survey: Survey, pivot: float = 0
) -> None:
    """Filter the block less `pivot` into its target, with 0 for a missing pixel.

    `survey` is that of the block or of the whole image, also less `pivot`.
    """
    if is_modest(survey, response, block.source):
        worker.apply(block, response, gate=noise_gate(response, survey), pivot=pivot)
        return
    precise = block._replace(source=block.source._replace(work_dtype=FLOAT64))
    layers = list(_find_layers(worker, precise, survey, pivot))
    total = worker.backend.empty(block.target.pixels.shape, FLOAT64) if len(layers) > 1 else None
    for layer in layers:
        unit = _HUGE_UNIT if layer.peak > _HUGE else 1
        has_empty_windows = layer.cut or not survey.darkest
        gate = noise_gate(response, survey, layer.peak / unit if has_empty_windows else 0)
        gate = gate._replace(unit=unit, addend=None if layer is layers[0] else total)
        part = precise if layer is layers[-1] else precise._replace(target=Target(total))
        worker.apply(part, response, gate=gate, pivot=pivot, band=(layer.cut, layer.ceiling))


def filtered_values(
    worker: Worker, block: Block, response: Response, survey: Survey, pivot: float = 0
) -> Array:
    """Return the core that `filter_values` gives in float64."""
    term = new_term(worker.backend, block.target.pixels.shape)
    precise = Block(block.source._replace(work_dtype=FLOAT64), Target(term), block.start)
    filter_values(worker, precise, response, survey, pivot)
    return term


def noise_gate(response: Response | DenseMask, survey: Survey, peak: float = 0) -> Gate:
    """Return the gate that removes results which only rounding can have made.

    Those are negative ones where none can be, and the noise of pixels up to `peak` in float64.
    """
    noise = _NOISE * peak * response.gain
    return Gate(-math.inf if response.keeps_sign and survey.lowest >= 0 else -noise, noise)


def is_modest(survey: Survey, response: Response, source: Source) -> bool:
    """Return whether one transform in the working type will do, with its noise left in."""
    allowed = RANGE_IN_FLOAT64 if source.work_dtype == FLOAT64 else RANGE_IN_FLOAT32
    largest = _HEADROOM * float(np.finfo(source.work_dtype).max)
    return survey.peak <= allowed * survey.darkest and survey.peak * max(response.gain, 1) < largest


def _find_layers(worker: Worker, block: Block, survey: Survey, pivot: float) -> Iterator[_Layer]:
    """Yield the layers from the brightest down. Finding each further one waits for a GPU."""
    peak, ceiling = survey.peak, math.inf
    while (cut := peak / RANGE_IN_FLOAT64) > survey.floor:
        yield _Layer(cut, ceiling, peak)
        peak, ceiling = worker.survey(block, pivot, cut).peak, cut
        if not peak:
            return
    yield _Layer(0, ceiling, peak)

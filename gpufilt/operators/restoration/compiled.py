"""The restoration primitives as kernel launches."""

import math

import numpy as np
from numpy.typing import NDArray

from ...backends.compiled.backend import CompiledBackend
from ...backends.compiled.launch import WIDEST_VECTOR, Launch, padded_table
from ...backends.compiled.tiles import Scratch, Shape, TileLayout, first_fitting
from ...core.dtypes import FLOAT64
from ...core.image import Border, Source, Target
from ...core.masks import Weights
from ...core.memory import round_up
from ..linear.compiled.layout import Needs
from . import primitives
from .primitives import Indices, Pattern

_CHUNKS = (64, 32, 16, 8)  # the sides of the part of a mask that is applied at once, best first
_WORK_PER_TAP = 4

_STEPS_TILE = (4, 64)  # groups and lines
_WORK_PER_STEP = 256


@primitives.correlate_chosen.compiled
def _correlate_chosen(
    backend: CompiledBackend, source: Source, target: Target, masks: Weights, control: Source
) -> None:
    limits, itemsize = backend.limits, source.work_dtype.itemsize
    launch = Launch(backend, "space_variant", source.work_dtype, source.pixels.shape)
    arguments, linear = launch.arguments, launch.arguments.linear
    launch.read(linear.source, source)
    launch.read(arguments.control, control._replace(border=Border("nearest")))
    launch.write(linear.target, target)
    arguments.masks, arguments.taps_y, arguments.taps_x = masks.shape
    table = np.concatenate((masks, np.abs(masks)), axis=None, dtype=source.work_dtype)
    arguments.weights, linear.absolute_at = launch.address(backend.upload(table)), masks.size

    def lay_out(tile: Shape, chunk: int) -> TileLayout:
        scratch = Scratch(limits, itemsize)
        rows, columns = (min(taps, chunk) for taps in masks.shape[1:])
        window = scratch.plane(tile[0] + rows - 1, tile[1] + columns - 1)
        planes = {path: scratch.plane(*tile) for path in ("choices", *needs.planes)}
        return TileLayout(tile, scratch.size, {"chunk": chunk, "window": window, **planes})

    needs = Needs(work=source.may_have_missing, mean=source.may_have_missing)
    layouts = (lay_out(tile, chunk) for tile in limits.candidates(itemsize) for chunk in _CHUNKS)
    best = first_fitting(limits, layouts)
    assert best is not None
    layout = lay_out(limits.fitted(best.tile, launch.image, itemsize), best.slots["chunk"])
    launch.run(layout, _WORK_PER_TAP * masks[0].size)


@primitives.take_pixels.compiled
def _take_pixels(
    backend: CompiledBackend, source: Source, rows: Indices, columns: Indices
) -> Weights:
    taken = backend.empty((len(rows), len(columns)), source.work_dtype)
    launch = Launch(backend, "stripe_sample", FLOAT64, taken.shape)
    arguments = launch.arguments
    launch.read_resized(arguments.source, source)
    launch.write(arguments.target, Target(taken))
    arguments.rows = launch.address(backend.upload(rows))
    arguments.columns = launch.address(backend.upload(columns))
    launch.run_with_planes("values")
    return backend.download(taken)


@primitives.line_steps.compiled
def _line_steps(
    backend: CompiledBackend,
    source: Source,
    columns: Indices,
    shifts: Indices,
    lines: int,
    pivot: float | None,
) -> NDArray[np.float64]:
    # Each line is read beside the next, which needs room for one more vector.
    (groups, samples), padded = columns.shape, round_up(lines, WIDEST_VECTOR)
    aligned = backend.empty((columns.size, padded + WIDEST_VECTOR), FLOAT64)
    launch = Launch(backend, "stripe_alignment", FLOAT64, aligned.shape)
    arguments = launch.arguments
    launch.read_resized(arguments.source, source._replace(border=Border("constant", math.nan)))
    launch.write(arguments.target, Target(aligned))
    arguments.columns = launch.address(backend.upload(columns.ravel()))
    arguments.shifts = launch.address(backend.upload(shifts.ravel()))
    launch.run_with_planes("values")

    estimates = backend.empty((3, groups, padded), FLOAT64)
    launch = Launch(backend, "stripe_centres", FLOAT64, (groups, padded))
    arguments = launch.arguments
    arguments.values, arguments.estimates = launch.address(aligned), launch.address(estimates)
    arguments.samples, arguments.pitch = samples, aligned.shape[1]
    arguments.is_gain, arguments.pivot = pivot is not None, pivot or 0
    launch.run(TileLayout(_STEPS_TILE, 0, {}), samples * _WORK_PER_STEP)
    return backend.download(estimates)[..., :lines]


@primitives.subtract_pattern.compiled
def _subtract_pattern(
    backend: CompiledBackend, source: Source, target: Target, pattern: Pattern
) -> None:
    launch = Launch(backend, "stripe_removal", source.work_dtype, source.pixels.shape)
    arguments = launch.arguments
    launch.read(arguments.source, source)
    launch.write(arguments.target, target)
    factors = [line for product in (*pattern.waves, *pattern.coverage) for line in product]
    arguments.waves, arguments.coverage = len(pattern.waves), len(pattern.coverage)
    arguments.factors = launch.address(padded_table(backend, factors, source.work_dtype))
    if stripes := pattern.stripes:
        arguments.profile = launch.address(
            padded_table(backend, [stripes.profile], source.work_dtype)
        )
        arguments.down = launch.address(backend.upload(stripes.down))
        arguments.across = launch.address(backend.upload(stripes.across))
        arguments.is_gain, arguments.pivot = stripes.pivot is not None, stripes.pivot or 0
    launch.run_with_planes("values", "strengths")

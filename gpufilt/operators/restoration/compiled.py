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

_LINES_PER_TILE = 256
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


@primitives.line_steps.compiled
def _line_steps(
    backend: CompiledBackend, source: Source, columns: Indices, shifts: Indices, lines: int
) -> NDArray[np.float64]:
    (groups, samples), padded = columns.shape, round_up(lines, WIDEST_VECTOR)
    steps = backend.empty((columns.size, padded), FLOAT64)
    launch = Launch(backend, "stripe_steps", FLOAT64, steps.shape)
    arguments = launch.arguments
    launch.read_resized(arguments.source, source._replace(border=Border("constant", math.nan)))
    launch.write(arguments.target, Target(steps))
    arguments.columns = launch.address(backend.upload(columns.ravel()))
    arguments.shifts = launch.address(backend.upload(shifts.ravel()))
    launch.run_with_planes("steps")

    estimates = backend.empty((3, groups, padded), FLOAT64)
    launch = Launch(backend, "stripe_centres", FLOAT64, (groups, padded))
    arguments = launch.arguments
    arguments.steps, arguments.estimates = launch.address(steps), launch.address(estimates)
    arguments.samples = samples
    launch.run(TileLayout((1, _LINES_PER_TILE), 0, {}), samples * _WORK_PER_STEP)
    return backend.download(estimates)[..., :lines]


@primitives.subtract_pattern.compiled
def _subtract_pattern(
    backend: CompiledBackend, source: Source, target: Target, pattern: Pattern
) -> None:
    launch = Launch(backend, "stripe_removal", source.work_dtype, source.pixels.shape)
    arguments = launch.arguments
    launch.read(arguments.source, source)
    launch.write(arguments.target, target)
    factors = [line for product in pattern.products for line in product]
    arguments.products = len(pattern.products)
    arguments.factors = launch.address(padded_table(backend, factors, source.work_dtype))
    if slanted := pattern.slanted:
        arguments.profile = launch.address(
            backend.upload(slanted.profile.astype(source.work_dtype))
        )
        arguments.starts = launch.address(backend.upload(slanted.starts))
        arguments.is_steep = slanted.is_steep
    launch.run_with_planes("values")

"""Launches the kernels that measure and remove stripes."""

import math

import numpy as np
from numpy.typing import NDArray

from ..images import Border, Source, Target
from ..primitives import spectral as spectral_primitives
from ..primitives.spectral import Indices, Pattern
from .fourier import FLOAT64, WIDEST_VECTOR, WindowLaunch, padded_table
from .processor import CompiledBackend
from .tiles import round_up

_LINES_PER_TILE = 256
_WORK_PER_STEP = 256


@spectral_primitives.line_steps.compiled
def _line_steps(
    backend: CompiledBackend, source: Source, columns: Indices, shifts: Indices, lines: int
) -> NDArray[np.float64]:
    (groups, samples), padded = columns.shape, round_up(lines, WIDEST_VECTOR)
    steps = backend.empty((columns.size, padded), FLOAT64)
    launch = WindowLaunch(backend, "stripe_steps", FLOAT64, steps.shape)
    arguments = launch.arguments
    launch.read_resized(arguments.source, source._replace(border=Border("constant", math.nan)))
    launch.write(arguments.target, Target(steps))
    arguments.columns = launch.address(backend.upload(columns.ravel()))
    arguments.shifts = launch.address(backend.upload(shifts.ravel()))
    launch.run_with_plane("steps")

    estimates = backend.empty((3, groups, padded), FLOAT64)
    launch = WindowLaunch(backend, "stripe_centres", FLOAT64, (groups, padded))
    arguments = launch.arguments
    arguments.steps, arguments.estimates = launch.address(steps), launch.address(estimates)
    arguments.samples = samples
    launch.run((1, _LINES_PER_TILE), 0, launch.workers(samples * _WORK_PER_STEP))
    return backend.download(estimates)[..., :lines]


@spectral_primitives.subtract_pattern.compiled
def _subtract_pattern(
    backend: CompiledBackend, source: Source, target: Target, pattern: Pattern
) -> None:
    launch = WindowLaunch(backend, "stripe_removal", source.real, source.pixels.shape)
    arguments = launch.arguments
    launch.read(arguments.source, source)
    launch.write(arguments.target, target)
    factors = [line for product in pattern.products for line in product]
    arguments.products = len(pattern.products)
    arguments.factors = launch.address(padded_table(backend, factors, source.real))
    if slanted := pattern.slanted:
        arguments.profile = launch.address(backend.upload(slanted.profile.astype(source.real)))
        arguments.starts = launch.address(backend.upload(slanted.starts))
        arguments.is_steep = slanted.is_steep
    launch.run_with_plane("values")

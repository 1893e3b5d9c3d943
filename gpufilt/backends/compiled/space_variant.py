"""Launches the kernels that make a control image and that obey one."""

import numpy as np

from ..images import Border, Source, Target
from ..masks import Weights
from ..primitives import spectral as spectral_primitives
from .fourier import WindowLaunch
from .processor import CompiledBackend
from .tiles import Scratch, Shape

_CHUNKS = (64, 32, 16, 8)
_WORK_PER_TAP = 4


@spectral_primitives.correlate_chosen.compiled
def _correlate_chosen(
    backend: CompiledBackend, source: Source, target: Target, masks: Weights, control: Source
) -> None:
    geometry, itemsize = backend.geometry, source.real.itemsize
    launch = WindowLaunch(backend, "space_variant", source.real, source.pixels.shape)
    arguments, linear = launch.arguments, launch.arguments.linear
    launch.read(linear.source, source)
    launch.read(arguments.control, control._replace(border=Border("nearest")))
    launch.write(linear.target, target)
    arguments.masks, arguments.taps_y, arguments.taps_x = masks.shape
    table = np.concatenate((masks, np.abs(masks)), axis=None, dtype=source.real)
    arguments.weights, linear.absolute_at = launch.address(backend.upload(table)), masks.size

    def lay_out(tile: Shape, chunk: int) -> Scratch:
        scratch = Scratch(geometry, itemsize)
        arguments.chunk = chunk
        rows, columns = (min(taps, chunk) for taps in masks.shape[1:])
        arguments.window = scratch.plane(tile[0] + rows - 1, tile[1] + columns - 1)
        arguments.choices, linear.sum = scratch.plane(*tile), scratch.plane(*tile)
        if source.may_have_holes:
            linear.work, linear.mean = scratch.plane(*tile), scratch.plane(*tile)
        return scratch

    tile, chunk = next(
        (tile, chunk)
        for tile in geometry.candidates(itemsize)
        for chunk in _CHUNKS
        if lay_out(tile, chunk).fits
    )
    tile = geometry.fitted(tile, launch.image, itemsize)
    launch.run(tile, lay_out(tile, chunk).size, launch.workers(_WORK_PER_TAP * masks[0].size))


@spectral_primitives.classify.compiled
def _classify(
    backend: CompiledBackend, source: Source, target: Target, thresholds: Weights, levels: Weights
) -> None:
    launch = WindowLaunch(backend, "classify", source.real, source.pixels.shape)
    launch.read(launch.arguments.source, source)
    launch.write(launch.arguments.target, target)
    launch.arguments.thresholds = len(thresholds)
    table = np.insert(levels, np.arange(1, len(levels)), thresholds)
    launch.set_weights(launch.arguments.table, table)
    launch.run_with_plane("values")

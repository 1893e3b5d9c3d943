"""Launches the kernels that match windows for registration."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import Scratch, TileLayout, TilePlanes
from ....core.dtypes import FLOAT32
from ....core.image import Array, Source, Target
from ..registration import primitives
from ..registration.primitives import Correlation

_CPU_TILE, _GPU_TILE = (40, 64), (16, 16)
_COLUMNS_AT_ONCE = 32


@primitives.score_shifts.compiled
def _score_shifts(
    backend: CompiledBackend,
    channels: Sequence[Source],
    corners: NDArray[np.int32],
    window: Correlation,
    scores: Array,
    counts: Array,
) -> None:
    launch = Launch(backend, "shift_scores", FLOAT32, scores.shape)
    arguments, limits, side = launch.arguments, backend.limits, window.side
    for field, channel in zip(arguments.channels, channels, strict=True):
        launch.read_resized(field, channel.part(np.newaxis))
        field.pixels.is_aligned = False  # a window begins anywhere
    launch.point(arguments.corners, backend.upload(corners[:, np.newaxis]))
    launch.write(arguments.scores, Target(scores))
    launch.write(arguments.counts, Target(counts))
    arguments.side, arguments.min_count, arguments.noise = window

    tile = limits.fitted(_GPU_TILE if limits.is_gpu else _CPU_TILE, launch.image, FLOAT32.itemsize)
    planes = TilePlanes(limits, FLOAT32.itemsize, tile)
    fixed = planes.plane(side, side), planes.plane(side, side)
    layout = planes.layout(
        planes=(*fixed, *planes.several(2, side // 2)), results=planes.several(2)
    )
    launch.run(layout, work_per_pixel=4 * side**2)


@primitives.find_peaks.compiled
def _find_peaks(backend: CompiledBackend, scores: Array, counts: Array) -> NDArray[np.float32]:
    windows, rows, columns = scores.shape
    table = backend.empty((windows, 1, primitives.PEAK_COLUMNS), FLOAT32)
    launch = Launch(backend, "score_peaks", FLOAT32, (windows, 1, _COLUMNS_AT_ONCE))
    arguments = launch.arguments
    launch.point(arguments.scores, scores)
    launch.point(arguments.counts, counts)
    launch.point(arguments.table, table)
    arguments.rows, arguments.columns = rows, columns
    scratch = Scratch(backend.limits, FLOAT32.itemsize)
    found = scratch.plane(4, _COLUMNS_AT_ONCE)
    layout = TileLayout((1, _COLUMNS_AT_ONCE), scratch.size, {"found": found})
    launch.run(layout, work_per_pixel=rows * columns)
    return backend.download(table)[:, 0]

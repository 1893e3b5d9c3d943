"""Launches the kernel of `sequence_flow`."""

from collections.abc import Sequence

import numpy as np

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import TileLayout, TilePlanes
from ....core.image import Source, Target
from .. import primitives
from ..primitives import TensorFlow
from .tiles import best_layout


@primitives.solve_sequence_flow.compiled
def _solve_sequence_flow(
    backend: CompiledBackend,
    frames: Source,
    results: Sequence[Target],
    method: TensorFlow,
    first: int = 0,
) -> None:
    launch = Launch(backend, "tensor_flow", frames.work_dtype, results[0].pixels.shape, axes=3)
    arguments = launch.arguments
    launch.read_resized(arguments.frames, frames)
    launch.write_all(arguments.results, results)
    arguments.radius = radius = len(method.smoother) // 2
    arguments.floor, arguments.aperture = method.floor, method.aperture
    arguments.misfit, arguments.min_support = method.misfit, method.min_support
    arguments.rounding, arguments.max_speed = method.rounding, method.max_speed
    arguments.first_frame = first
    taps = np.concatenate((method.smoother[radius:], method.derivative[radius:]))
    launch.set_weights(arguments.weights, taps)

    def lay_out(planes: TilePlanes) -> TileLayout:
        return planes.layout(
            work=planes.several(4, radius + 2), sums=planes.several(len(arguments.sums), 2)
        )

    launch.run(best_layout(backend, launch, frames.work_dtype, lay_out), work_per_pixel=1000)

"""Overlap-save in a single launch, for ordinary pixels on a CPU.

Each block stays in one thread's cache from fetch to emit, and Python does nothing between blocks.
"""

import math
from contextlib import closing
from functools import partial

import numpy as np

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.fourier_passes import plan_passes, point_at_factors
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import Scratch, Slot, TileLayout
from ....core.dtypes import FLOAT64
from ....core.image import Array, DType, Source, Target
from ....core.masks import DenseMask
from . import costs
from .fft_layers import noise_gate
from .fft_survey import ORDINARY_LIMIT, Survey

_WORK_PER_PIXEL = 96


class TileLaunch:
    """A launch of a kernel that has a `FourierBlock`, which this fills in with the images."""

    def __init__(
        self,
        backend: CompiledBackend,
        kernel: str,
        source: Source,
        target: Target,
        mask: DenseMask,
        plan: costs.BlockPlan,
    ) -> None:
        work_dtype, struct = source.work_dtype, kernel.title().replace("_", "")
        self._launch = launch = Launch(backend, kernel, work_dtype, source.pixels.shape, 2, struct)
        self._tile, self.arguments = (plan.cores[0], plan.cores[1]), launch.arguments
        launch.read(self.arguments.source, source)
        launch.write(self.arguments.target, target)

        block = self.arguments.block
        pitch, passes = plan_passes(backend.limits, plan.lengths, 2, work_dtype)
        block.taps_y, block.taps_x = mask.shape
        block.rows, block.columns = (step.arguments for step in passes)
        for step in passes:
            for table in step.tables.arrays:
                launch.address(table)
        make = partial(_factors, backend, mask, plan.lengths, work_dtype)
        factors = backend.kept(mask, (plan.lengths, work_dtype), make)
        point_at_factors(block.columns, factors, launch.address(factors), 2)

        self.scratch = Scratch(backend.limits, work_dtype.itemsize)
        self.scratch.size = max(step.arguments.grid.scratch_bytes for step in passes)
        block.values = self.scratch.plane(plan.lengths[0], pitch // work_dtype.itemsize)

    def run(self, **slots: Slot) -> None:
        self._launch.run(TileLayout(self._tile, self.scratch.size, slots), _WORK_PER_PIXEL)


def try_to_correlate(
    backend: CompiledBackend, source: Source, target: Target, mask: DenseMask, whole: Survey
) -> bool:
    """Correlate and return True, if the mask and the pixels allow it."""
    plan = costs.paying_tiles(backend.limits, source.pixels.shape, mask.shape, source.border.mode)
    if not (plan and whole.is_ordinary and 1 / ORDINARY_LIMIT < mask.gain < ORDINARY_LIMIT):
        return False
    if whole.needs_float64:
        source = source._replace(work_dtype=FLOAT64)
    launch = TileLaunch(backend, "fft_tiles", source, target, mask, plan)
    gate = noise_gate(mask, whole, 0 if whole.darkest else whole.peak)
    launch.arguments.low, launch.arguments.high = gate.low, gate.high
    launch.run()
    return True


def _factors(
    backend: CompiledBackend, mask: DenseMask, lengths: tuple[int, ...], work_dtype: DType
) -> Array:
    """Return the conjugate of the mask's spectrum, scaled for a transform there and back."""
    with closing(backend.plan_fft(lengths, 2, work_dtype)) as plan:
        plan.values[...] = 0
        plan.values[: mask.shape[0], : mask.shape[1]] = mask.weights / math.prod(lengths)
        plan.forward()
        return np.conjugate(plan.spectrum, order="C")

"""The division of a separable mask into passes over the image."""

from functools import lru_cache, reduce
from typing import Literal, NamedTuple

import numpy as np

from ....backends.compiled.tiles import TileLayout, TileLimits, rounded_taps
from ....core.masks import SeparableMask, Weights
from . import costs
from .fft_survey import Survey
from .layout import Needs, lay_out_in_place, lay_out_separable
from .wide_layout import AxisSums, lay_out_wide, paying_sums

ONE_TAP = np.ones(1)
_WIDE_ENOUGH = 32  # an axis of this many pixels fills the width of a tile

Planning = Literal["auto", "direct", "tap by tap"]
"""A plan that is "direct" takes no transforms. "tap by tap" takes no running sums either."""


class Pass(NamedTuple):
    """The part of a separable mask that one pass applies, along these axes of the image."""

    axes: tuple[int, ...]
    mask: SeparableMask
    by_transform: bool = False
    survey: Survey | None = None
    """The levels of the pixels that it reads, which a transform needs to know."""
    sums: AxisSums | None = None
    """If it is a launch of the wide kernel, its running sums along y and along x."""


@lru_cache(maxsize=64)
def plan_passes(
    limits: TileLimits,
    itemsize: int,
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    mask: SeparableMask,
    needs: Needs,
    method: Planning,
    has_missing: bool,
) -> list[Pass]:
    """Divide a mask into passes, in the order in which they run.

    The two filtered axes that are innermost in memory share one pass if that pays. Every other axis
    has its own. Running sums serve the axes for which they pay, and transforms other long ones.
    """
    by_depth = sorted(range(len(shape)), key=lambda axis: -abs(strides[axis]))
    taps = dict(enumerate(mask.taps, start=len(shape) - len(mask.taps)))
    filtered = [axis for axis in by_depth if axis in taps and not _is_identity(taps[axis])]
    filtered = filtered or [len(shape) - 1]

    def along(*axes: int) -> Pass:
        lines = {axis: taps[axis] for axis in axes}
        if len(axes) == 1 and len(shape) > 1:  # a tile has two axes, so add a long inner one
            others = [axis for axis in reversed(by_depth) if axis not in axes]
            partner = max(others, key=lambda axis: min(shape[axis], _WIDE_ENOUGH))
            axes = tuple(axis for axis in by_depth if axis in (*axes, partner))
        return Pass(axes, SeparableMask(lines.get(axis, ONE_TAP) for axis in axes))

    def widened(step: Pass) -> Pass | None:
        """Return the pass for the wide kernel, if that suits it and has room."""
        if method == "tap by tap":
            return None
        lines = zip(step.mask.taps, step.axes, strict=True)
        found = [None, *(paying_sums(limits, itemsize, line, shape[axis]) for line, axis in lines)]
        step = step._replace(sums=(found[-2], found[-1]))
        # It filters the rows beyond an edge only once, which on a chip is most of them.
        is_chip = min(step.mask.shape) > max(shape[step.axes[0]], _WIDE_ENOUGH)
        suits = any(found) or (is_chip and len(step.axes) == 2)
        return step if suits and lay_out_pass(limits, itemsize, shape, step, needs) else None

    def alone(axis: int) -> Pass:
        if step := widened(along(axis)):
            return step
        line = (*shape[:axis], *shape[axis + 1 :], shape[axis])
        pays = costs.line_pays(limits, line, len(taps[axis]), has_missing)
        return along(axis)._replace(by_transform=method == "auto" and pays)

    singles = [alone(axis) for axis in filtered]
    if len(filtered) > 1 and not any(step.by_transform for step in singles[-2:]):
        pair = along(*filtered[-2:])
        if wide := widened(pair):
            return [wide, *singles[:-2]]
        has_sums = any(step.sums for step in singles[-2:])
        if not has_sums and lay_out_pass(limits, itemsize, shape, pair, needs):
            return [pair, *singles[:-2]]
    return singles[::-1]


def with_survey(passes: list[Pass], survey: Survey) -> list[Pass]:
    """Give each pass the levels of its input, from the survey of the image."""
    surveyed = []
    for step in passes:
        surveyed.append(step._replace(survey=survey))
        survey = reduce(Survey.after, step.mask.taps, survey)
    return surveyed


def _is_identity(taps: Weights) -> bool:
    return len(taps) == 1 and taps[0] == 1


def lay_out_pass(
    limits: TileLimits, itemsize: int, shape: tuple[int, ...], step: Pass, needs: Needs
) -> TileLayout | None:
    """Lay out the kernel of a pass. Return None if its taps are too long."""
    image = (1, *(shape[axis] for axis in step.axes))[-2:]
    down, across = (1, *step.mask.shape)[-2:]
    if step.sums:
        skipped = tuple(map(_is_identity, (ONE_TAP, *step.mask.taps)[-2:]))
        return lay_out_wide(limits, itemsize, image, (down, across), step.sums, skipped, needs)
    if limits.specialises(shape):
        taps = rounded_taps(down), rounded_taps(across)
        return lay_out_in_place(limits, itemsize, image, taps, needs)
    return lay_out_separable(limits.for_general, itemsize, image, (down, across), needs)

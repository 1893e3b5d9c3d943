"""The removal of stripes of one direction, which are measured by the steps between lines.

A slanted line passes between the rows of an image. Its position between two rows is rounded to one
of a few phases, and the columns of each phase get their own profile of stripes.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import primitives
from .coverage import Trial, try_pattern
from .line_steps import LineSteps
from .primitives import Indices, Pattern, Stripes
from .sample import Excerpt, Sample
from .stripe_profiles import estimate_profiles

_PARTS = 8  # a line is cut into parts, which agree about a stripe and disagree about the scene
_MIN_PHASES, _MAX_PHASES = 4, 16
_COLUMNS_PER_PHASE = 48
_MAX_ROUNDS = 4
_MAX_RELATIVE_STEP = (
    2 / 3
)  # a line twice as bright as the next owes that to the scene, not to a gain


class Direction(NamedTuple):
    """The direction of a line. It drops by `slope` rows in each column, or the reverse if steep."""

    slope: float
    is_steep: bool

    @classmethod
    def at_angle(cls, angle: float) -> "Direction":
        down, across = math.sin(angle), math.cos(angle)
        return cls(across / down, True) if abs(down) > abs(across) else cls(down / across, False)


ROWS, COLUMNS = Direction(0, False), Direction(0, True)


def remove_stripes(sample: Sample, direction: Direction, widest: float) -> Sample:
    """Return the sample without its stripes of one direction, or the same sample if it has none.

    Offsets and gains compete, and those that smooth the image more are removed. Detectors may
    differ in both, so further rounds look for what is left, with gains about the median level too.
    """
    if sample.shape[direction.is_steep] < 3:
        return sample
    lines = _Lines(sample, direction, widest)
    pivots: list[float | None] = [None, 0.0]
    for _ in range(_MAX_ROUNDS):
        trials = {pivot: trial for pivot in pivots if (trial := lines.measure(sample, pivot))}
        if not trials:
            break
        best = max(trials, key=lambda pivot: trials[pivot].benefit)
        sample = sample.without(trials[best].pattern)
        pivots = [pivot for pivot in (None, 0.0, sample.level) if pivot != best]
    return sample


class _Lines:
    """The lines of one direction through a sample. Steep ones are seen transposed."""

    def __init__(self, sample: Sample, direction: Direction, widest: float) -> None:
        self._is_steep, self._widest = direction.is_steep, widest
        height, width = sample.shape[::-1] if direction.is_steep else sample.shape
        excerpt = sample.across(direction.is_steep)
        sampled = excerpt.rows if direction.is_steep else excerpt.columns
        phases = min(max(len(sampled) // _COLUMNS_PER_PHASE, _MIN_PHASES), _MAX_PHASES)
        drops = np.floor(np.arange(width) * direction.slope * phases + 0.5).astype(np.int32)
        shifts, phase = np.divmod(drops, phases)
        shifts -= shifts.max()
        used, phase = np.unique(phase, return_inverse=True)

        self._phases, self._count = len(used), height - int(shifts.min())
        self._columns = _group_columns(phase[sampled], len(used))
        self._shifts = shifts[sampled][self._columns]
        self._rows = np.arange(height, dtype=np.int32)
        self._starts = (phase * self._count - shifts).astype(np.int32)
        self._is_slanted = bool(drops.any())
        # A line that drops by less than a pixel meets each phase along only a part of its length.
        span = float(
            np.median([np.ptp(np.flatnonzero(phase == it)) + 1 for it in range(len(used))])
        )
        self._part_length = span / _PARTS

    def measure(self, sample: Sample, pivot: float | None) -> Trial | None:
        """Return the offsets of the lines, or their gains about a pivot, if they do any good."""
        excerpt = sample.across(self._is_steep)
        if not (pattern := self._estimate(sample, excerpt, pivot)):
            return None
        trial = try_pattern(sample, pattern, self._is_steep)
        if coverage := trial.pattern.coverage:
            # The part without stripes has weakened the estimate, so it is made again without that.
            down, across = map(np.array, zip(*coverage, strict=True))
            is_covered = down[:, excerpt.rows].T @ across[:, excerpt.columns] > 0
            covered = excerpt._replace(pixels=np.where(is_covered, excerpt.pixels, np.nan))
            if not (pattern := self._estimate(sample, covered, pivot)):
                return None
            trial = trial._replace(pattern=pattern._replace(coverage=coverage))
        return trial if trial.benefit > 0 else None

    def _estimate(self, sample: Sample, excerpt: Excerpt, pivot: float | None) -> Pattern | None:
        source = excerpt.upload(sample.backend)
        if self._is_steep:
            source = source.viewed(lambda array: array.transpose(1, 0))
        steps, spreads, weights = primitives.line_steps(
            sample.backend, source, self._columns, self._shifts, self._count - 1, pivot
        ).reshape(3, self._phases, _PARTS, -1)
        if pivot is not None:  # the logarithms of gains add up as offsets do
            steps = 2 * np.arctanh(np.where(abs(steps) < _MAX_RELATIVE_STEP, steps, np.nan) / 2)
        measured = LineSteps.of_parts(steps, spreads, weights, self._part_length)
        profiles = estimate_profiles(measured, self._widest, self._is_slanted)
        if not profiles.any() or not np.isfinite(profiles).all():
            return None
        profile = profiles.ravel() if pivot is None else -np.expm1(-profiles.ravel())
        if self._is_steep:
            return Pattern(stripes=Stripes(profile, self._starts, self._rows, pivot))
        return Pattern(stripes=Stripes(profile, self._rows, self._starts, pivot))


def _group_columns(phase: NDArray[np.intp], phases: int) -> Indices:
    """Return the columns of each phase and part, padded with -1, which lies outside."""
    groups = [
        part
        for one in range(phases)
        for part in np.array_split(np.flatnonzero(phase == one), _PARTS)
    ]
    columns = np.full((len(groups), max(map(len, groups))), -1, np.int32)
    for row, group in zip(columns, groups, strict=True):
        row[: len(group)] = group
    return columns

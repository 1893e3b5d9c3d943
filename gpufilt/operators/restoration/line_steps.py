"""The steps between neighbouring lines, and the evidence that they are stripes.

A stripe is the same along its whole line, and the scene is not. So the mean of a line's parts holds
the stripes and some of the scene, and the slow contrasts between the parts hold as much of the
scene and no stripes.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.masks import Weights

_CONTRASTS = 3
# Without stripes, mean**2 / (mean**2 + sum of 3 contrasts**2) has the distribution Beta(1/2, 3/2).
_CHANCE, _CHANCE_DEVIATION = 0.25, 0.25
_SIGNIFICANCE = 4  # standard errors
_MIN_PARTS = 4  # of a line that counts as evidence

# A scene may have more power along the lines than beside that direction: by this factor anywhere,
# and by more where the lines are too short to tell a stripe from a ridge, which may be this many
# times as long as the ridges are apart.
ANISOTROPY, _ELONGATION = 1.5, 8

_LOCAL_LINES = 17  # the agreement of so many lines shows how clear the stripes are there
_CHANGE = 8  # the log odds against a change between striped lines and clean ones


class Evidence(NamedTuple):
    """What speaks for stripes of one width."""

    width: int
    """In lines. It stands for the octave around a frequency of 0.4 / width."""
    agreement: Weights
    """From 0 to 1 for each line: the share of its signal on which its parts agree; or NaN."""

    @property
    def is_significant(self) -> bool:
        """Whether chance cannot explain it. No few lines can make it so, however they stand out."""
        known = self.agreement[~np.isnan(self.agreement)]
        independent = len(known) / (2 * self.width)
        excess = (known - _CHANCE).sum() / max(len(known), 1)
        return bool(excess * np.sqrt(independent) > _SIGNIFICANCE * _CHANCE_DEVIATION)

    @property
    def log_odds(self) -> Weights:
        """For each line, the log odds that it is one of the striped ones."""
        is_known = ~np.isnan(self.agreement)
        striped = np.quantile(_box(self.agreement[is_known], _LOCAL_LINES * self.width), 0.8)
        gap = max(striped - _CHANCE, 0)
        log_odds = gap * (self.agreement - _CHANCE - gap / 4) / _CHANCE_DEVIATION**2
        return np.asarray(np.nan_to_num(log_odds) / (2 * self.width))


class LineSteps(NamedTuple):
    """The step from each line to the next. The arrays end in the axes (phases, lines - 1)."""

    mean: Weights
    contrasts: Weights
    """Cosines along the line, the slowest first, which the scene moves as much as the mean."""
    spread: Weights
    """How much the steps of single pixels scatter."""
    parts: NDArray[np.intp]
    """How many parts have valid pixels."""
    length: float
    """The usual length of a line, in pixels."""

    @classmethod
    def of_parts(
        cls, steps: Weights, spreads: Weights, weights: Weights, part_length: float
    ) -> "LineSteps":
        """Combine the results of `line_steps`, each of shape (phases, parts, lines - 1)."""
        valid = (weights > 0) & np.isfinite(steps + spreads + weights)
        steps, spreads, weights = (np.where(valid, it, 0) for it in (steps, spreads, weights))
        if typical := np.median(spreads[valid]) if valid.any() else 0:
            weights = weights / (1 + (spreads / typical) ** 2)
        totals = weights.sum(axis=1, keepdims=True)
        shares = weights / np.where(totals, totals, 1)
        mean = (shares * steps).sum(axis=1)

        orders = np.arange(1, steps.shape[1]).reshape(-1, 1, 1, 1)
        cosines = np.cos(np.pi * orders * (shares.cumsum(axis=1) - shares / 2))
        cosines -= (shares * cosines).sum(axis=2, keepdims=True)
        norms = np.sqrt(np.maximum((shares * cosines**2).sum(axis=2), 1e-6))
        contrasts = (cosines * shares * steps).sum(axis=2) / norms
        parts = valid.sum(axis=1)
        length = part_length * (np.median(parts[parts > 0]) if valid.any() else 1)
        return cls(mean, contrasts, (shares * spreads).sum(axis=1), parts, float(length))

    def part(self, lines: slice) -> "LineSteps":
        mean, contrasts, spread = (it[..., lines] for it in self[:3])
        return LineSteps(mean, contrasts, spread, self.parts[:, lines], self.length)

    @property
    def slow_contrasts(self) -> Weights:
        """The contrasts that are most like the mean, since the scene is smooth along a line."""
        return self.contrasts[:_CONTRASTS]

    @property
    def variance(self) -> Weights:
        """The variance of each mean step."""
        return np.asarray((self.contrasts**2).mean(axis=0))

    def evidence(self, widest: float) -> list[Evidence]:
        """Return the evidence for stripes that are 1, 2, 4 and so on lines wide."""
        is_long = self.parts >= _MIN_PARTS
        series = np.concatenate((self.mean[None], self.contrasts))
        series = np.where(is_long, series, 0).sum(axis=1) / np.maximum(is_long.sum(axis=0), 1)
        is_known = is_long.mean(axis=0) >= 0.5
        found = []
        for width in (2**n for n in range(int(widest).bit_length())):
            if 8 * width > len(is_known):
                break
            smooth = _box(_box(series, width), width)
            bends = smooth - _shift(smooth, width)
            # A smooth hill bends all parts alike too, but it keeps bending the same way.
            trend = (_shift(bends, width) + 2 * bends + _shift(bends, -width)) / 4
            mean, *contrasts = (bends - trend) ** 2
            # Ridges that are nearly parallel to the lines show mostly in the slowest contrast.
            slowest, fast = contrasts[0].mean(), np.mean(contrasts[_CONTRASTS:])
            ridges = max(slowest / fast, 1) if fast else 1
            shortness = (_ELONGATION * width / (0.4 * self.length)) ** 2
            scene = ANISOTROPY * (1 + ridges * shortness) * sum(contrasts[:_CONTRASTS])
            total = mean + scene + _box(trend[0], 2 * width + 1) ** 2
            agreement = np.divide(mean, total, out=np.zeros_like(mean), where=total > 0)
            found.append(Evidence(width, np.where(is_known, agreement, np.nan)))
        return found


def find_striped_runs(evidence: list[Evidence]) -> list[slice]:
    """Return the likeliest runs of striped lines among clean ones, by Viterbi's method."""
    from scipy.ndimage import find_objects, label, minimum_filter1d

    log_odds = np.sum([it.log_odds for it in evidence], axis=0)
    leads = list(accumulate(log_odds, lambda lead, odds: min(max(lead, -_CHANGE), _CHANGE) + odds))
    states, state = [], leads[-1] >= 0
    for lead in reversed(leads):
        states.append(state := state if abs(lead) < _CHANGE else lead > 0)
    # A stripe's agreement spills over onto the lines beside it.
    runs, _ = label(minimum_filter1d(states[::-1], 5))
    return [run for (run,) in find_objects(runs)]


def _box(values: Weights, size: int) -> Weights:
    """Average along the last axis. Unlike a running sum, it keeps a huge value's rounding local."""
    from scipy.ndimage import correlate1d

    return np.asarray(correlate1d(values, np.full(size, 1 / size)))


def _shift(values: Weights, by: int) -> Weights:
    """Shift along the last axis, and repeat the value at its end."""
    return values.take(np.arange(values.shape[-1]) - by, axis=-1, mode="clip")

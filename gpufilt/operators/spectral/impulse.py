"""How far a response reaches in the image, and the mask for one that does not reach far."""

import math
from collections.abc import Sequence

import numpy as np

from ...core.dtypes import Floats, Values
from ...design.masks.responses import Response, sampled

CUT_OFF = 1e-4
"""The most that a mask may differ from the impulse response, in the sum of absolute weights."""

_LINE = 1 << 14
_LARGEST_GRID = {1: 1 << 14, 2: 1 << 11, 3: 1 << 7}
_SAMPLES_PER_FEATURE = 4
_NEGLIGIBLE_ENERGY = 1e-3
_MIN_MARGIN = 256
_NYQUIST = 0.5


def half_spectrum(response: Response, lengths: Sequence[int], rows: slice = slice(None)) -> Values:
    """Some rows of the gains, laid out as `numpy.fft.rfftn` returns a spectrum.

    The frequencies 0.5 and -0.5 are one and the same, so that bin gets the mean of their gains.
    """
    lines: list[Values] = [*map(np.fft.fftfreq, lengths[:-1]), np.fft.rfftfreq(lengths[-1])]
    lines[0] = lines[0][rows]
    return _folded(response, lines, 0)


def _folded(response: Response, lines: list[Floats], axis: int) -> Values:
    if axis == len(lines):
        return sampled("response", response, lines)
    gains = _folded(response, lines, axis + 1)
    for index in np.flatnonzero(abs(abs(lines[axis]) - _NYQUIST) < 1e-12):
        opposite = [*lines[:axis], -lines[axis][[index]], *lines[axis + 1 :]]
        here = (*[slice(None)] * axis, slice(index, index + 1))
        gains = np.require(gains, requirements="W")
        gains[here] = (gains[here] + _folded(response, opposite, axis + 1)) / 2
    return gains


def short_mask(response: Response, ndim: int, finest: float) -> Floats | None:
    """Correlation weights within `CUT_OFF` of the impulse response; None if it is too long.

    `finest` is the width of the response's narrowest feature, which a coarse grid could miss.
    """
    # What is cut off counts twice, since the centre makes up for it; and the grid hides a little.
    allowed = 0.4 * CUT_OFF
    least = max(_radius(abs(line), allowed) for line in _projections(response, ndim))
    length = 1 << math.ceil(math.log2(max(2.5 * least, _SAMPLES_PER_FEATURE / finest, 32)))
    while length <= _LARGEST_GRID[ndim]:
        lengths = (length,) * ndim
        impulse = np.fft.irfftn(half_spectrum(response, lengths), lengths, range(ndim))
        others = (tuple(set(range(ndim)) - {axis}) for axis in range(ndim))
        lines = [abs(impulse).sum(axes) for axes in others]
        # The grid folds the tails back. They are small only if they die out well within it.
        if all(_radius(line, allowed / ndim / 8) <= 0.45 * length for line in lines):
            radii = [_radius(line, allowed / ndim) for line in lines]
            mask = impulse[np.ix_(*(np.arange(r, -r - 1, -1) for r in radii))]
            mask[tuple(radii)] += impulse.sum() - mask.sum()
            return np.asarray(mask)
        length *= 2
    return None


def margins(response: Response, ndim: int) -> tuple[int, ...]:
    """For each axis, twice the radius that holds nearly all the energy around the centre."""
    energies = (np.concatenate(([0], line[1:] ** 2)) for line in _projections(response, ndim))
    rounding = 1e-20
    radii = (_radius(e, _NEGLIGIBLE_ENERGY * e.sum() + rounding) for e in energies)
    return tuple(max(2 * r, _MIN_MARGIN) if 4 * r < _LINE else 1 << 31 for r in radii)


def _projections(response: Response, ndim: int) -> list[Floats]:
    """The impulse response, summed over all axes but one. It takes only a line of the spectrum."""
    lines = []
    for axis in range(ndim):
        frequencies: list[Values] = [np.zeros(1)] * ndim
        frequencies[axis] = np.fft.rfftfreq(_LINE)
        lines.append(np.fft.irfft(sampled("response", response, frequencies).ravel()))
    return lines


def _radius(weights: Floats, allowed: float) -> int:
    """The least one that leaves out no more than this of a cyclic line, whose centre is first."""
    distances = np.minimum(np.arange(len(weights)), np.arange(len(weights), 0, -1))
    from_here_on = np.bincount(distances, weights)[::-1].cumsum()[::-1]
    return int(np.count_nonzero(from_here_on[1:] > allowed))

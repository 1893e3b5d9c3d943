"""The impulse response of a frequency response: how far it reaches, and a mask if it is short."""

import math
from collections.abc import Sequence

import numpy as np

from ...core.dtypes import Floats, Values
from ...design.masks.responses import Response, sampled

CUT_OFF = 1e-4
"""The largest sum of absolute differences allowed between a mask and the impulse response."""

_LINE_LENGTH = 1 << 14
_MAX_GRID = {1: 1 << 14, 2: 1 << 11, 3: 1 << 7}
_SAMPLES_PER_FEATURE = 4
_NEGLIGIBLE_ENERGY = 1e-3
_MIN_MARGIN = 256
_NYQUIST = 0.5


def half_spectrum(response: Response, lengths: Sequence[int], rows: slice = slice(None)) -> Values:
    """Sample a response on some rows of the grid on which `numpy.fft.rfftn` returns a spectrum.

    The frequencies 0.5 and -0.5 share a bin, which gets the mean of their gains.
    """
    lines: list[Values] = [*map(np.fft.fftfreq, lengths[:-1]), np.fft.rfftfreq(lengths[-1])]
    lines[0] = lines[0][rows]
    return _sample_folded(response, lines, 0)


def _sample_folded(response: Response, lines: list[Floats], axis: int) -> Values:
    """Sample a response, and average the gains at 0.5 and -0.5 along the axes from `axis` on."""
    if axis == len(lines):
        return sampled("response", response, lines)
    gains = _sample_folded(response, lines, axis + 1)
    for index in np.flatnonzero(abs(abs(lines[axis]) - _NYQUIST) < 1e-12):
        opposite = [*lines[:axis], -lines[axis][[index]], *lines[axis + 1 :]]
        here = (*[slice(None)] * axis, slice(index, index + 1))
        gains = np.require(gains, requirements="W")
        gains[here] = (gains[here] + _sample_folded(response, opposite, axis + 1)) / 2
    return gains


def short_mask(response: Response, ndim: int, finest: float) -> Floats | None:
    """Return correlation weights within `CUT_OFF` of the impulse response, or None if too long.

    `finest` is the width of the response's narrowest feature, in cycles per pixel, which a coarse
    grid could miss.
    """
    # The tails count twice, since their sum is added to the centre. The finite grid hides a little
    # more error, so the tails get less than half of the limit.
    allowed = 0.4 * CUT_OFF
    min_radius = max(_radius(abs(line), allowed) for line in _project(response, ndim))
    length = 1 << math.ceil(math.log2(max(2.5 * min_radius, _SAMPLES_PER_FEATURE / finest, 32)))
    while length <= _MAX_GRID[ndim]:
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
    """Return how far to extend each axis: twice the radius that holds nearly all the energy.

    The centre tap does not count. A response that does not die out gets a margin beyond any image.
    """
    energies = (np.concatenate(([0], line[1:] ** 2)) for line in _project(response, ndim))
    rounding = 1e-20
    radii = (_radius(e, _NEGLIGIBLE_ENERGY * e.sum() + rounding) for e in energies)
    return tuple(max(2 * r, _MIN_MARGIN) if 4 * r < _LINE_LENGTH else 1 << 31 for r in radii)


def _project(response: Response, ndim: int) -> list[Floats]:
    """Return, for each axis, the impulse response summed over all other axes.

    By the projection-slice theorem, each takes only one line of the spectrum.
    """
    lines = []
    for axis in range(ndim):
        frequencies: list[Values] = [np.zeros(1)] * ndim
        frequencies[axis] = np.fft.rfftfreq(_LINE_LENGTH)
        lines.append(np.fft.irfft(sampled("response", response, frequencies).ravel()))
    return lines


def _radius(weights: Floats, allowed: float) -> int:
    """Return the smallest radius outside which the weights add up to at most `allowed`.

    The line of weights is cyclic, and its centre is at index 0.
    """
    distances = np.minimum(np.arange(len(weights)), np.arange(len(weights), 0, -1))
    from_here_on = np.bincount(distances, weights)[::-1].cumsum()[::-1]
    return int(np.count_nonzero(from_here_on[1:] > allowed))

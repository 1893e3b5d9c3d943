"""The search for the direction of slanted stripes.

Stripes put a ray through the spectrum, at a right angle to them. The rays that stand out are only
candidates: `remove_stripes` decides whether the image has stripes in their direction.
"""

import numpy as np
from numpy.typing import NDArray

from ...core.masks import Weights
from .sample import Sample
from .stripes import Direction

_MIN_SIDE = 32
_MAX_DIRECTIONS = 3
_RADII = (0.04, 0.49)  # the part of a ray that is followed, in cycles per pixel
_NEIGHBOURS = 16  # a ray is compared with so many on each side
_SIGNIFICANCE = 5  # standard errors, which chance exceeds in one ray of 3 million
_MAX_COLUMNS = _MAX_FREQUENCIES = 192  # of the transform in which a slope is refined
_PRECISION = 0.02  # of a slope, in pixels across the image
_NEARLY = 0.95  # stripes follow the rows or columns if those have this share of their energy


def find_directions(sample: Sample) -> list[Direction]:
    """Return the directions in which the image may have slanted stripes, the likeliest first."""
    if min(sample.middle.pixels.shape) < _MIN_SIDE:
        return []
    amplitudes = sample.backend.download(sample.spectrum.amplitudes)
    found = []
    for angle in _find_rays(amplitudes):
        direction = Direction.at_angle(angle)
        # The spectrum resolves a drop of about two pixels across the part that it saw.
        tolerance = 4 / min(amplitudes.shape)
        direction = direction._replace(slope=_refine_slope(sample, direction, tolerance))
        if direction.slope:
            found.append(direction)
    return found


def _find_rays(amplitudes: Weights) -> list[float]:
    """Return the angles of the stripes whose rays stand out of a centred spectrum."""
    from scipy.ndimage import maximum_filter1d, median_filter

    (height, width), side = amplitudes.shape, max(amplitudes.shape)
    angles = np.linspace(0, np.pi, 2 * side, endpoint=False)
    radii = np.linspace(*_RADII, min(side // 3, 256))
    y = np.rint(np.outer(np.cos(angles), radii * height)).astype(int) + height // 2
    x = np.rint(np.outer(-np.sin(angles), radii * width)).astype(int) + width // 2
    # The floor keeps the rounding of the transform from deciding anything.
    floor = 1e-9 * amplitudes.max()
    strength = np.log(amplitudes[y % height, x % width] + floor).mean(axis=1)
    neighbours = min(_NEIGHBOURS * side // min(height, width), side // 2)
    strength -= median_filter(strength, 2 * neighbours + 1, mode="wrap")
    is_peak = strength == maximum_filter1d(strength, neighbours + 1, mode="wrap")
    is_peak &= strength > _SIGNIFICANCE * 1.48 * np.median(abs(strength))
    ranked = np.argsort(-strength, kind="stable")
    return list(angles[ranked[is_peak[ranked]][:_MAX_DIRECTIONS]])


def _refine_slope(sample: Sample, direction: Direction, tolerance: float) -> float:
    """Return the slope near the given one along which the steps of all columns agree best."""
    excerpt = sample.across(direction.is_steep)
    _, columns, pixels = excerpt.transposed() if direction.is_steep else excerpt
    width = sample.shape[not direction.is_steep]
    chosen = np.sort(np.random.default_rng(0).permutation(len(columns))[:_MAX_COLUMNS])
    steps = np.diff(pixels[:, chosen].astype(float), axis=0)
    if not (valid := np.isfinite(steps)).any():
        return direction.slope
    # Clipping keeps the edges of the scene from outweighing the stripes.
    steps = np.where(valid, steps - np.median(steps[valid]), 0)
    limit = np.quantile(abs(steps[valid]), 0.8)
    stride = max(len(steps) // (2 * _MAX_FREQUENCIES), 1)
    spectra = np.fft.rfft(np.clip(steps, -limit, limit), axis=0)[1::stride]
    turns = 2j * np.pi * np.outer(np.fft.rfftfreq(len(steps))[1::stride], columns[chosen])

    def energy(turned: NDArray[np.complex128]) -> float:
        return float(np.sum(abs(turned.sum(axis=1)) ** 2))

    def best_near(centre: float, spacing: float, reach: int) -> tuple[float, float]:
        turned = spectra * np.exp(turns * (centre - reach * spacing))
        turn, found = np.exp(turns * spacing), []
        for count in range(-reach, reach + 1):
            found.append((energy(turned), centre + count * spacing))
            turned *= turn
        return max(found)

    _, coarse = best_near(direction.slope, 0.5 / width, int(2 * tolerance * width) + 1)
    best, slope = best_near(coarse, _PRECISION / width, int(0.5 / _PRECISION))
    is_level = abs(slope) <= tolerance and energy(spectra) >= _NEARLY * best
    return 0.0 if is_level else slope

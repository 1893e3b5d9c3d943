"""Removes stripes and periodic noise."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...core import checks
from ...core.image import DType, Source, Target
from ...core.masks import Weights
from ...engine.operation import FULL_AXIS, Context, Operation, Reduction, Region
from ..registry import Example, operator
from . import primitives
from .periodic_noise import find_waves
from .primitives import Indices, Pattern, Slanted

_DIRECTIONS = {"auto": (0, math.pi / 2), "rows": (0,), "columns": (math.pi / 2,), "waves": ()}

_PARTS = 8  # of a line, which agree about a stripe and disagree about the scene
_USUAL_DOUBT, _HARMLESS_DOUBT = 4, 0.1  # times the median doubt, and the median squared step
_MAX_SAMPLES = 2048  # of a line
_MIN_PHASES, _MAX_PHASES = 4, 16  # places of a slanted line between two rows
_COLUMNS_PER_PHASE = 48
# Times the scene's own power: at some frequency, to prove that there are stripes; then at each.
_PROOF, _SIGNIFICANT = 6, 2
_LOWEST_BETWEEN_PHASES = 1 / 32  # below it, phases differ by errors that add up along a profile
_SMOOTHING = 1 / 40  # cycles per pixel


@dataclass(frozen=True)
class _Search:
    angles: tuple[float, ...]
    seeks_waves: bool
    lowest: float
    """The lowest frequency that may be taken for stripes."""
    passes: int = 1
    pattern: Pattern = Pattern()  # noqa: RUF009

    def partial(self, backend: Backend, source: Source, core: Region) -> Pattern:
        source = source.part(core)
        found = find_waves(backend, source, self.lowest) if self.seeks_waves else Pattern()
        if found.products and self.angles:
            rest = backend.empty(source.pixels.shape, source.work_dtype)
            primitives.subtract_pattern(backend, source, Target(rest), found)
            source = Source(rest, source.work_dtype)
        for angle in self.angles:
            stripes = _find_stripes(backend, source, angle, self.lowest)
            found = Pattern(found.products + stripes.products, stripes.slanted)
        return found

    def update(self, total: Pattern) -> "_Search":
        return replace(self, passes=0, pattern=total)


class _Destripe(Operation):
    halo = (FULL_AXIS, FULL_AXIS)
    temporaries = 7

    def __init__(self, search: _Search) -> None:
        self._search = search

    def reduction(self, stored: DType, work_dtype: DType) -> Reduction:
        return self._search

    def apply(self, context: Context) -> None:
        primitives.subtract_pattern(
            context.backend, context.source, context.target, context.statistics.pattern
        )


@operator(Example(along=0.3), Example())
def destripe(ndim: int, *, along: str | float = "auto", widest: float = 64) -> Operation:
    """Remove stripes and periodic noise, and leave an image that has none nearly as it is.

    A stripe is an offset that a whole line of pixels shares. A wave is a sharp peak in the
    spectrum, of any direction. Each band is measured by itself.

    Parameters
    ----------
    along : {"auto", "rows", "columns", "waves"} or float
        What to look for. "auto" is all of the other three. A number is the direction in which
        stripes run, in radians from +x towards +y.
    widest : float
        Wider bands than this, in pixels, belong to the scene.

    Examples
    --------
    >>> striped = np.full((40, 40), 100.0)
    >>> striped[20] += 8
    >>> gf.destripe(striped, along="rows")[19:22, 0].round()
    array([100., 100., 100.])
    """
    if ndim != 2:
        raise ValueError(f"axes names {ndim} axes; destripe takes two")
    if isinstance(along, str):
        angles: tuple[float, ...] = _DIRECTIONS[checks.choice(along, "along", _DIRECTIONS)]
    else:
        angles = (checks.number(along, "along"),)
    lowest = 1 / (2 * checks.number(widest, "widest", min=1))
    return _Destripe(_Search(angles, along in ("auto", "waves"), lowest))


def _find_stripes(backend: Backend, source: Source, angle: float, lowest: float) -> Pattern:
    """Lines are followed from column to column, so for steep ones the image is transposed."""
    down, across = math.sin(angle), math.cos(angle)
    if is_steep := abs(down) > abs(across):
        source, down, across = source.viewed(lambda array: array.transpose(1, 0)), across, down
    height, width = source.pixels.shape
    if height < 2:
        return Pattern()
    phases = min(max(width // _COLUMNS_PER_PHASE, _MIN_PHASES), _MAX_PHASES)
    drops = np.floor(np.arange(width) * down / across * phases + 0.5).astype(np.int32)
    shifts, phase = np.divmod(drops, phases)
    shifts -= shifts.max()
    lines = height - int(shifts.min())
    # Columns of one phase meet the stripes at the same places, so each phase has its own profile.
    used, phase = np.unique(phase, return_inverse=True)
    columns = _samples(phase, len(used))
    estimates = primitives.line_steps(backend, source, columns, shifts[columns], lines - 1)
    steps, spreads, counts = estimates.reshape(3, len(used), _PARTS, -1)
    profiles = _profiles(steps, spreads, counts, lowest)
    if drops.any():
        starts = (phase * lines - shifts).astype(np.int32)
        return Pattern(slanted=Slanted(profiles.ravel(), starts, is_steep))
    product = profiles[0], np.ones(width)
    return Pattern((product[::-1] if is_steep else product,))


def _samples(phase: NDArray[np.intp], phases: int) -> Indices:
    """The columns for each phase and part, filled up with -1, which lies outside the image."""
    groups = [
        part[:: max(-(-len(part) * phases * _PARTS // _MAX_SAMPLES), 1)]
        for one in range(phases)
        for part in np.array_split(np.flatnonzero(phase == one), _PARTS)
    ]
    columns = np.full((len(groups), max(map(len, groups))), -1, np.int32)
    for row, group in zip(columns, groups, strict=True):
        row[: len(group)] = group
    return columns


def _profiles(steps: Weights, spreads: Weights, counts: Weights, lowest: float) -> Weights:
    """The stripes of each phase, from steps between lines that are (phases, parts, lines - 1).

    The parts' mean holds the stripes and some of the scene; their disagreement tells how much,
    for each frequency. That makes a Wiener filter, which passes nothing if there are no stripes.
    """
    from scipy.fft import dct, dst, idct, idst

    typical = np.median(spreads[counts > 0]) if counts.any() else 0.0
    weights = counts / (1 + (spreads / typical) ** 2) if typical else counts
    totals = weights.sum(axis=1, keepdims=True)
    shares = weights / np.where(totals, totals, 1)
    mean = (shares * steps).sum(axis=1)
    # A part pulls the mean towards itself, which hides some of its disagreement.
    disagreement = shares * (steps - mean[:, None]) / np.sqrt(1 - np.minimum(shares, 0.9))
    common = mean - (weights * steps).sum() / (totals.sum() or 1)
    trust = _trust(common, disagreement, (counts > 0).sum(axis=1) > 1)
    common, disagreement = trust * common, trust[:, None] * disagreement

    # Neighbouring phases are nearly alike, so it pays to take them apart by frequency too.
    spectrum, noise = (dst(dct(it, axis=0, norm="ortho"), 1) for it in (common, disagreement))
    frequencies = np.arange(1, common.shape[1] + 1) / (2 * common.shape[1] + 2)
    width = _SMOOTHING / frequencies[0]
    power, scene = _smoothed(spectrum**2, width), _smoothed((noise**2).sum(axis=1), width)
    is_stripe = (power > _SIGNIFICANT * scene) & (frequencies >= lowest)
    is_stripe &= (is_stripe & (power > _PROOF * scene))[0].any()
    is_stripe[1:] &= frequencies >= _LOWEST_BETWEEN_PHASES
    gains = np.where(is_stripe, 1 - scene / np.where(power, power, 1), 0)
    kept = idct(idst(spectrum * gains, 1), axis=0, norm="ortho")
    profiles = np.pad(kept.cumsum(axis=1), ((0, 0), (1, 0)))
    return np.asarray(profiles - profiles.mean(axis=1, keepdims=True))


def _trust(steps: Weights, disagreement: Weights, is_long: NDArray[np.bool_]) -> Weights:
    """From 0 to 1, so that a few lines through a cloud or a corner do not drown all the others."""
    if not is_long.any():
        return np.zeros_like(steps)
    doubt = _smoothed((disagreement**2).sum(axis=1), 0)
    usual = _USUAL_DOUBT * np.median(doubt[is_long])
    usual += _HARMLESS_DOUBT * np.median(steps[is_long] ** 2)
    return np.asarray(
        is_long * np.divide(usual, doubt, out=np.ones_like(doubt), where=doubt > usual)
    )


def _smoothed(values: Weights, width: float) -> Weights:
    radius = max(int(width / 2), 4)
    taps = np.hanning(2 * radius + 3)[1:-1]
    padded = np.pad(values, ((0, 0), (radius, radius)), mode="symmetric")
    return np.array([np.convolve(row, taps / taps.sum(), "valid") for row in padded])

"""A look at the pixels before they are transformed: are there holes, and how far do values range?

A transform spreads the rounding error of its largest value over all of its results. So the darkest
window decides how precise it must be. The survey cuts the image into cells so small that a pixel's
window holds all of its cell. No window is then darker or flatter than every cell.
"""

import math
import sys
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ....backends.compiled import recording, sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import Scratch, Shape, TileLayout, TileLimits, best_layout
from ....core.image import Border, Source
from ....core.masks import Weights
from .fft_stages import kernel_axes, read_window

_MAX_CELL, _TALL_CELL = 32, 4
_WORK_PER_PIXEL = 16

# The largest ratios of a block's peak to that of its darkest window, for one transform.
RANGE_IN_FLOAT32, RANGE_IN_FLOAT64 = 2.0**4, 2.0**16
_LARGE_OFFSET = 2.0**4  # times the range of the values
ORDINARY_LIMIT = 2.0**48
"""With a peak and a gain below this, no transform comes near an overflow."""


class Survey(NamedTuple):
    """What is known of the valid pixels of an image, or of a part of it."""

    highest: float
    lowest: float
    darkest: float
    """The peak of the cell with the lowest one. A peak is the largest magnitude."""
    flattest: float
    """The least difference between the highest and the lowest pixel of a cell."""
    faintest: float
    """The least magnitude besides 0."""
    has_missing: bool

    @property
    def peak(self) -> float:
        return max(self.highest, -self.lowest)

    @property
    def floor(self) -> float:
        """A magnitude that every window reaches, unless it holds nothing but zeros."""
        return self.darkest or self.faintest

    @property
    def needs_layers(self) -> bool:
        """Whether the values range too widely for one transform in float64."""
        return self.peak > RANGE_IN_FLOAT64 * self.floor

    @property
    def needs_float64(self) -> bool:
        """Whether they range too widely for a transform in float32."""
        return self.peak > RANGE_IN_FLOAT32 * self.darkest

    @property
    def offset(self) -> float:
        """A large offset of all the values, or 0. Taking it off makes no pixel larger."""
        offset = min(max(0.0, self.lowest), self.highest)
        return offset if abs(offset) > _LARGE_OFFSET * (self.highest - self.lowest) else 0.0

    @property
    def is_ordinary(self) -> bool:
        """Whether a single transform will do, even if the pixels are not scaled for it."""
        return not (self.has_missing or self.needs_layers or self.peak > ORDINARY_LIMIT)

    @property
    def kind(self) -> tuple[bool, ...] | None:
        """All that the launches for ordinary pixels depend on, so that they can be replayed."""
        if not self.is_ordinary or not self.darkest:  # the gate for empty windows follows the peak
            return None
        return self.lowest >= 0, self.needs_float64, bool(self.offset)

    def less(self, pivot: float) -> "Survey":
        """Return the levels of the pixels less a pivot that lies between 0 and all of them."""
        if not pivot:
            return self
        return self._replace(
            highest=self.highest - pivot,
            lowest=self.lowest - pivot,
            darkest=max(self.darkest - abs(pivot), self.flattest / 2),
            faintest=math.ulp(pivot),
        )

    def after(self, taps: Weights) -> "Survey":
        """Return the levels that hold after a pass with these taps, for the next pass."""
        gain = float(abs(taps).sum())
        lowest = 0 if self.lowest >= 0 and taps.min() >= 0 else -self.peak
        return self._replace(
            highest=min(gain * self.peak, sys.float_info.max),
            lowest=max(gain * lowest, -sys.float_info.max),
            darkest=gain * self.darkest,
            flattest=0,
            faintest=gain * self.faintest,
        )


def survey_image(backend: CompiledBackend, source: Source, window: Sequence[int]) -> Survey:
    """Survey a whole image, for a window of this shape over its last axes. A GPU is waited for."""
    rank = len(window)
    lengths = source.pixels.shape[-rank:]
    return _survey_pixels(backend, source, window, (0,) * rank, lengths, source.border)


def survey_part(
    backend: CompiledBackend,
    source: Source,
    window: Sequence[int],
    corner: Sequence[int],
    lengths: Sequence[int],
    pivot: float = 0,
    ceiling: float = math.inf,
) -> Survey:
    """Survey a part of the extended image, less `pivot`, without the magnitudes above `ceiling`."""
    ends = zip(corner, lengths, source.pixels.shape[-len(window) :], strict=True)
    border = source.border._replace(cval=source.border.cval - pivot)
    is_inside = all(0 <= start <= size - length for start, length, size in ends)
    if is_inside or abs(border.cval) > ceiling:
        border = Border()
    return _survey_pixels(backend, source, window, corner, lengths, border, pivot, ceiling)


def _add_up(findings: NDArray[Any], border: Border) -> Survey:
    """Return the survey that the findings of all tiles amount to."""
    columns = sources.enum("FftFinding")
    table = findings.reshape(-1, len(columns))
    least, most = (
        dict(zip(columns, it.tolist(), strict=True)) for it in (table.min(0), table.max(0))
    )
    has_valid = least["lowest"] <= most["highest"]
    highest, lowest = (most["highest"], least["lowest"]) if has_valid else (0.0, 0.0)
    darkest, flattest, faintest = least["darkest"], least["flattest"], least["faintest"]
    found = Survey(highest, lowest, darkest, flattest, faintest, bool(most["missing"]))
    return _with_border(found, border)


def _with_border(found: Survey, border: Border) -> Survey:
    """Add the value beyond a constant border, which has no windows of its own and so no cells."""
    if border.mode != "constant":
        return found
    if border.is_missing:
        return found._replace(has_missing=True)
    return found._replace(
        highest=max(found.highest, border.cval),
        lowest=min(found.lowest, border.cval),
        faintest=min(found.faintest, abs(border.cval) or math.inf),
    )


def _survey_pixels(
    backend: CompiledBackend,
    source: Source,
    window: Sequence[int],
    corner: Sequence[int],
    lengths: Sequence[int],
    border: Border,
    pivot: float = 0,
    ceiling: float = math.inf,
) -> Survey:
    """Survey the image's own pixels in a part of it, and the value beyond `border`."""
    if source.border.mode == "constant":  # reflection brings in no other values
        source = source._replace(border=Border("reflect"))
    shape = (*source.pixels.shape[: -len(window)], *lengths)
    axes = kernel_axes(len(window), source.pixels)
    launch = Launch(backend, "fft_survey", source.work_dtype, shape, axes)
    arguments = launch.arguments
    read_window(launch, source, corner)
    sides = (1,) * (len(shape) - len(window)) + tuple(window)
    cell = (1, *(min((sides[axis] + 1) // 2, _MAX_CELL) for axis in axes))[-2:]
    arguments.cell_height, arguments.cell_width = cell
    arguments.pivot, arguments.ceiling = pivot, ceiling
    arguments.selects = bool(pivot) or ceiling < math.inf

    # The height is rounded down, so that few layouts, and so few specialised instances, serve all.
    least_height = _TALL_CELL if cell[0] >= _TALL_CELL else 1
    layout = _lay_out(backend.limits, source.work_dtype.itemsize, launch.image, least_height)
    tiles, columns = list(shape), sources.enum("FftFinding")
    for axis, side in zip(axes[::-1], layout.tile[::-1], strict=False):
        tiles[axis] = -(-shape[axis] // side)
    findings = backend.empty((*tiles, len(columns)), source.work_dtype)
    launch.point(arguments.findings, findings[..., 0])
    launch.run(layout, _WORK_PER_PIXEL)
    values = recording.read_back(backend, findings, lambda it: _add_up(it, border).kind)
    return _add_up(values, border)


@lru_cache(maxsize=64)
def _lay_out(limits: TileLimits, itemsize: int, image: Shape, cell_height: int) -> TileLayout:
    """Lay out the survey for cells of at least this height."""

    def lay_out(tile: Shape) -> TileLayout:
        scratch, strips = Scratch(limits, itemsize), -(-tile[0] // cell_height)
        slots = {name: scratch.plane(strips, tile[1]) for name in ("highs", "lows", "faints")}
        slots["values"] = scratch.plane(*tile)
        return TileLayout(tile, scratch.size, slots)

    return best_layout(limits, itemsize, image, lay_out)

"""The sample of an image in which patterns are sought.

Which pixels it holds depends on the image's shape alone, so no tiling changes what is found. A
small image is its own sample. A large one gives some whole columns, some whole rows and its middle.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ...backends.base import Backend
from ...backends.fft import fast_length
from ...core.dtypes import FLOAT64
from ...core.image import Source, Target
from ...core.masks import Weights
from ...engine.operation import Placement, Region
from ..spectral import primitives as spectral
from . import primitives
from .primitives import Indices, Pattern

_PIXELS = 1 << 21  # in the sampled columns, and again in the sampled rows
_MIN_LINES = 256  # however long they are
_MIDDLE = 1024  # the side of the square whose spectrum is searched


class Excerpt(NamedTuple):
    """The pixels at which some rows and columns of an image cross. NaN marks a missing one."""

    rows: Indices
    columns: Indices
    pixels: Weights

    def upload(self, backend: Backend) -> Source:
        return Source(backend.upload(self.pixels), FLOAT64)

    def without(self, backend: Backend, pattern: Pattern) -> "Excerpt":
        target = Target(backend.empty(self.pixels.shape, self.pixels.dtype))
        here = pattern.at(self.rows, self.columns)
        primitives.subtract_pattern(backend, self.upload(backend), target, here)
        return self._replace(pixels=backend.download(target.pixels))

    def transposed(self) -> "Excerpt":
        return Excerpt(self.columns, self.rows, self.pixels.T)


@dataclass(frozen=True)
class Sample:
    """Excerpts of an image, and the backend that measures them."""

    backend: Backend
    shape: tuple[int, ...]
    excerpts: tuple[Excerpt, ...]
    """Whole columns, whole rows and the middle; or only the whole image."""
    removed: tuple[Pattern, ...] = ()
    """The patterns that have been subtracted from it, in order."""

    @property
    def middle(self) -> Excerpt:
        return self.excerpts[-1]

    def across(self, is_steep: bool) -> Excerpt:
        """Return whole lines that cross a pattern: rows for a steep one, and otherwise columns."""
        return self.excerpts[is_steep and len(self.excerpts) > 1]

    def without(self, pattern: Pattern) -> "Sample":
        excerpts = tuple(excerpt.without(self.backend, pattern) for excerpt in self.excerpts)
        return replace(self, excerpts=excerpts, removed=_join(self.removed, pattern))

    @cached_property
    def level(self) -> float:
        """The median of the valid pixels, or 0 if there are none."""
        pixels = self.excerpts[0].pixels[::3]
        valid = pixels[~np.isnan(pixels)]
        return float(np.median(valid)) if valid.size else 0.0

    @cached_property
    def transformed(self) -> Region:
        """The part of the image that `spectrum` sees: the most of the middle that is quick."""
        longest = (min(size, _MIDDLE) for size in self.shape)
        sides = (next(n for n in range(most, 0, -1) if fast_length(n) == n) for most in longest)
        return tuple(map(_centred, self.shape, sides))

    @cached_property
    def spectrum(self) -> spectral.TaperedSpectrum:
        """The spectrum of the middle, under a Hann window."""
        starts = self.middle.rows[0], self.middle.columns[0]
        pairs = zip(self.transformed, starts, strict=True)
        inner = tuple(slice(part.start - start, part.stop - start) for part, start in pairs)
        source = self.middle.upload(self.backend).part(inner)
        taper = [np.sin(np.pi * np.arange(n) / n) ** 2 for n in source.pixels.shape]
        return spectral.tapered_spectrum(self.backend, source, taper)


@dataclass(frozen=True)
class Pieces:
    """What some windows hold of an image's sample."""

    backend: Backend
    shape: tuple[int, ...]
    pieces: tuple[tuple[int, Region, Weights], ...]
    """For each piece: the number of its excerpt, its place in that, and its pixels."""

    @classmethod
    def take(cls, backend: Backend, source: Source, core: Region, placement: Placement) -> "Pieces":
        """Return the sampled pixels in a window's core."""
        source, pieces = source.part(core), []
        top, left = (at[part][0] for at, part in zip(placement.indices, core, strict=True))
        height, width = source.pixels.shape
        for number, (rows, columns) in enumerate(_choose_pixels(placement.shape)):
            y = slice(*rows.searchsorted([top, top + height]))
            x = slice(*columns.searchsorted([left, left + width]))
            if y.start < y.stop and x.start < x.stop:
                pixels = primitives.take_pixels(backend, source, rows[y] - top, columns[x] - left)
                pieces.append((number, (y, x), pixels))
        return cls(backend, placement.shape, tuple(pieces))

    def __add__(self, other: "Pieces") -> "Pieces":
        return replace(self, pieces=self.pieces + other.pieces)

    def assemble(self) -> Sample:
        """Return the sample, once the pieces of all windows have been added up."""
        dtype = self.pieces[0][2].dtype
        excerpts = tuple(
            Excerpt(rows, columns, np.empty((len(rows), len(columns)), dtype))
            for rows, columns in _choose_pixels(self.shape)
        )
        for number, place, pixels in self.pieces:
            excerpts[number].pixels[place] = pixels
        return Sample(self.backend, self.shape, excerpts)


@lru_cache(maxsize=4)
def _choose_pixels(shape: tuple[int, ...]) -> list[tuple[Indices, Indices]]:
    """Return the rows and the columns of each excerpt."""
    rows, columns = (np.arange(size, dtype=np.int32) for size in shape)
    if math.prod(shape) <= _PIXELS:
        return [(rows, columns)]
    y, x = (_centred(size, min(size, _MIDDLE)) for size in shape)
    return [
        (rows, _scatter(len(columns), _PIXELS // len(rows))),
        (_scatter(len(rows), _PIXELS // len(columns)), columns),
        (rows[y], columns[x]),
    ]


def _scatter(size: int, count: int) -> Indices:
    """Choose one index from each of `count` equal spans. Even spacing would alias waves."""
    edges = np.linspace(0, size, min(max(count, _MIN_LINES), size) + 1).astype(np.int32)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:], dtype=np.int32)


def _centred(size: int, side: int) -> slice:
    return slice((size - side) // 2, (size + side) // 2)


def _join(patterns: tuple[Pattern, ...], new: Pattern) -> tuple[Pattern, ...]:
    """Append a pattern. Waves that cover the image are merged, to be subtracted at once."""
    if patterns and not any(it.stripes or it.coverage for it in (patterns[-1], new)):
        return (*patterns[:-1], Pattern(patterns[-1].waves + new.waves))
    return (*patterns, new)

"""Measures a weight for the optimiser from the images that a filter is meant for."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks
from ...core.dtypes import Floats, Values

_TILE_SIZE = {1: 256, 2: 64, 3: 32}
_MIN_TILE_SIZE = 8
_MAX_PIXELS = 2**23
_FILL_ITERATIONS = 30


def measure_weight(
    image: ArrayLike, *, ndim: int = 2, nodata: float | None = None
) -> Callable[..., Floats]:
    """Measure an image's amplitude spectrum, to design the filter that errs least on it.

    The power spectra of overlapping, windowed tiles are averaged (Welch's method); a large image
    is sampled. Only the most complete tiles count, and their holes are filled smoothly, so that
    the edge of a hole is not taken for detail.

    Parameters
    ----------
    image : array_like
        At least 8 pixels along each of the last `ndim` axes. Leading axes are bands, and are
        pooled. NaN, infinite and masked pixels are missing.
    ndim : int
        The axes of the spectrum, 1 to 3.
    nodata : float, optional
        A further value that marks missing pixels.

    Returns
    -------
    callable
        For ``weight=``: a function of `ndim` frequencies in cycles per pixel, at most 1. Given
        a single frequency, as by a 1-D design, it averages the spectra along the axes.

    See Also
    --------
    optimize : How a weight enters the error of a design.

    Notes
    -----
    With a Hann window h, and F for the discrete Fourier transform::

        P(f) = Σ over tiles |F(h · (tile - mean(tile)))(f)|²
        weight(f) = sqrt(P(f) / max P)

    P is interpolated linearly between the frequencies of the transform.

    References
    ----------
    Scharr 2000, section 4.4, on the weight.

    Examples
    --------
    >>> stripes = np.sin(2 * np.pi * 0.25 * np.arange(64)) * np.ones((64, 1))
    >>> weight = measure_weight(stripes)
    >>> weight(0.0, np.array([0.1, 0.25, 0.4])).round(2)
    array([0., 1., 0.])
    """
    ndim = checks.strict_integer(ndim, "ndim", min=1, max=3)
    pixels = np.asanyarray(image)
    if pixels.dtype.kind not in "biuf":
        raise TypeError(f"image must hold real numbers, got {pixels.dtype}")
    if pixels.ndim < ndim or not pixels.size or min(pixels.shape[-ndim:]) < _MIN_TILE_SIZE:
        raise ValueError(
            f"image must have at least {_MIN_TILE_SIZE} pixels along each of its last {ndim} axes, "
            f"got shape {pixels.shape}"
        )
    shape = tuple(min(_TILE_SIZE[ndim], length) for length in pixels.shape[-ndim:])
    windows = list(_tile_indices(pixels.shape, shape))
    valid_share = np.array([_valid_mask(pixels[window], nodata).mean() for window in windows])
    if not valid_share.any():
        raise ValueError("image has no valid pixels to measure a weight from")

    taper = math.prod(np.ix_(*(np.hanning(length + 1)[:-1] for length in shape)))
    power = np.zeros(shape)
    for window in itertools.compress(windows, valid_share >= 0.9 * valid_share.max()):
        power += np.abs(np.fft.fftn(_fill_and_centre(pixels[window], nodata) * taper)) ** 2
    if not power.any():
        raise ValueError("image is constant, so it has no spectrum to measure a weight from")
    return _Spectrum(power / power.max())


@dataclass(frozen=True, eq=False, repr=False)
class _Spectrum:
    """A weight that interpolates a measured power spectrum and returns its square root."""

    power: Floats  # laid out as np.fft.fftn returns it

    def __call__(self, *frequencies: ArrayLike) -> Floats:
        ndim = self.power.ndim
        if len(frequencies) == ndim:
            return np.sqrt(_interpolate(self.power, frequencies))
        if len(frequencies) != 1:
            raise ValueError(
                f"weight was measured with ndim={ndim}, and cannot serve a design in "
                f"{len(frequencies)} dimensions: measure it with ndim={len(frequencies)}"
            )
        lines = (
            self.power.mean(axis=tuple(other for other in range(ndim) if other != axis))
            for axis in range(ndim)
        )
        return np.asarray(np.sqrt(sum(_interpolate(line, frequencies) for line in lines) / ndim))

    def __repr__(self) -> str:
        return f"<weight measured in {self.power.ndim}-D>"


def _interpolate(power: Floats, frequencies: tuple[ArrayLike, ...]) -> Floats:
    from scipy.interpolate import interpn

    points = np.stack(np.broadcast_arrays(*frequencies), axis=-1) % 1.0
    axes = [np.linspace(0, 1, length + 1) for length in power.shape]
    values = interpn(axes, np.pad(power, (0, 1), mode="wrap"), points)
    return np.asarray(values).reshape(points.shape[:-1])


def _tile_indices(
    shape: tuple[int, ...], tile: tuple[int, ...]
) -> Iterator[tuple[int | slice, ...]]:
    """Yield the indices of tiles that overlap by half, or of a sample if there are too many."""
    leading = len(shape) - len(tile)
    extents = (1,) * leading + tile
    counts = [math.ceil(2 * (n - t) / t) + 1 for n, t in zip(shape[leading:], tile, strict=True)]
    counts = [*shape[:leading], *counts]
    while math.prod(counts) * max(math.prod(tile), 1024) > _MAX_PIXELS:
        counts[counts.index(max(counts))] = max(counts) * 9 // 10
    starts = [
        np.linspace(0, length - extent, count).round().astype(int)
        for length, extent, count in zip(shape, extents, counts, strict=True)
    ]
    for corner in itertools.product(*starts):
        spans = zip(corner[leading:], tile, strict=True)
        yield (*corner[:leading], *(slice(start, start + extent) for start, extent in spans))


def _valid_mask(tile: Values, nodata: float | None) -> Values:
    values = np.asarray(tile)
    valid = np.isfinite(values) & ~np.ma.getmaskarray(tile)
    if nodata is not None:
        with np.errstate(over="ignore"):
            valid &= values != float(nodata)  # a Python float is compared in the image's precision
    return np.asarray(valid)


def _fill_and_centre(tile: Values, nodata: float | None) -> Floats:
    """Return the tile minus its mean, with missing pixels filled by Jacobi relaxation."""
    valid = _valid_mask(tile, nodata)
    known = np.asarray(tile)[valid].astype(np.float64)
    known -= known[0]  # so that a constant leaves exactly 0
    values = np.zeros(tile.shape)
    values[valid] = known - known.mean()
    for _ in range(0 if valid.all() else _FILL_ITERATIONS):
        around = sum(np.roll(values, by, axis) for axis in range(tile.ndim) for by in (-1, 1))
        values = np.where(valid, values, around / (2 * tile.ndim))
    return values

"""The operators that map grey values: contrast adjustments and the flat-field correction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core import checks
from ...core.image import DType, Source
from ...core.synthetic import synthetic_image
from ...engine.operation import Context, Operation, OutputSpec, Reduction
from ..registry import Example, operator
from . import formulas, primitives
from .radix import BIN_BITS, RadixKeys
from .statistics import Distribution, Mean, Percentiles

_BACKGROUND = 0.9  # a value that more than this share of the pixels have is a background


def _check_fits(value: Any, name: str, work_dtype: DType, *, divides: bool = False) -> None:
    """Refuse numbers that the working type would turn into infinity, or a divisor into 0."""
    limits, sizes = np.finfo(work_dtype), np.abs(value)
    if sizes.max() > limits.max or (divides and sizes.min() < limits.smallest_normal):
        raise ValueError(
            f"{name}={value} is beyond the range of {work_dtype}, in which this image is computed"
        )


class _Stretch(Operation):
    """A linear map of two percentiles of the image onto a range."""

    results = (OutputSpec("value", "other"),)

    def __init__(
        self, ndim: int, percentiles: tuple[float, float], onto: tuple[float, float]
    ) -> None:
        self.halo = (0,) * ndim
        self._percentiles, self._onto = percentiles, onto

    def reduction(self, stored: DType, work_dtype: DType) -> Reduction:
        return Percentiles(self._percentiles, RadixKeys.of(stored, work_dtype))

    def apply(self, context: Context) -> None:
        _check_fits(self._onto, "out_range", context.source.work_dtype)
        low, high = span = context.statistics.values()
        tie = _background_share(*context.statistics.beyond) if low == high else 0
        primitives.rescale(context.backend, context.source, context.target, span, self._onto, tie)


def _background_share(darker: int, brighter: int) -> float:
    """Return how far up the range to put a flat background, so that the pixels beside it show."""
    return 0 if not darker else 0.5 if brighter else 1


class _Gamma(Operation):
    """A power law of each pixel."""

    results = (OutputSpec("value", "other"),)

    def __init__(self, ndim: int, exponent: float, white: float) -> None:
        self.halo = (0,) * ndim
        self._exponent, self._white = exponent, white

    def apply(self, context: Context) -> None:
        _check_fits(self._white, "white", context.source.work_dtype, divides=True)
        primitives.evaluate(
            context.backend,
            formulas.power,
            context.source,
            context.target,
            self._exponent,
            self._white,
        )


class _Equalize(Operation):
    """A look-up of each pixel in the image's cumulative histogram."""

    results = (OutputSpec("value", "other"),)

    def __init__(self, ndim: int, onto: tuple[float, float]) -> None:
        self.halo = (0,) * ndim
        self._onto = onto

    def reduction(self, stored: DType, work_dtype: DType) -> Reduction:
        return Distribution(passes=RadixKeys.of(stored, work_dtype).bits // BIN_BITS)

    def apply(self, context: Context) -> None:
        (low, high), distribution = self._onto, context.statistics
        _check_fits(self._onto, "out_range", context.source.work_dtype)
        shares = _equalised_shares(distribution.histogram())
        table = low * (1 - shares) + high * shares
        primitives.look_up(
            context.backend, context.source, context.target, distribution.bins, table
        )


def _equalised_shares(histogram: NDArray[np.int64]) -> NDArray[np.float64]:
    """Return, for each bin, the share of the pixels that lie in it or below it.

    A background would leave the pixels above it no room, so those on each side count by themselves.
    """
    running, fullest = histogram.cumsum(), int(histogram.argmax())
    valid, up_to_fullest = int(running[-1]), int(running[fullest])
    darker, brighter = up_to_fullest - int(histogram[fullest]), valid - up_to_fullest
    if not brighter or histogram[fullest] <= _BACKGROUND * valid:
        return running / max(valid, 1)
    level = _background_share(darker, brighter)
    below = level * (running - histogram)[:fullest] / max(darker, 1)
    above = level + (1 - level) * (running[fullest:] - up_to_fullest) / brighter
    return np.concatenate((below, above))


class _FlatField(Operation):
    """A flat-field correction, whose reduction is the mean of flat - dark."""

    results = (OutputSpec("value", "derivative", 0.0),)  # the dark frame takes the offset with it
    nodata_effect = "added"
    temporaries = 1

    def __init__(self, ndim: int, flat: ArrayLike, dark: ArrayLike) -> None:
        self.halo = (0,) * ndim
        self.aux_inputs = {"flat": flat}
        self._dark_level = 0.0
        if checks.is_sequence(dark):
            self.aux_inputs = {"flat": flat, "dark": dark}
        else:
            self._dark_level = checks.number(dark, "dark")

    def reduction(self, stored: DType, work_dtype: DType) -> Reduction:
        return Mean()

    def reduced_image(self, context: Context) -> Source:
        flat, dark = self._frames(context)
        target, response = context.temporary(flat)
        primitives.evaluate(context.backend, formulas.excess, flat, target, dark)
        return response

    def apply(self, context: Context) -> None:
        operands = (*self._frames(context), context.statistics.value)
        primitives.evaluate(
            context.backend, formulas.flattened, context.source, context.target, *operands
        )

    def _frames(self, context: Context) -> tuple[Source, Source | float]:
        _check_fits(self._dark_level, "dark", context.source.work_dtype)
        return context.aux_inputs["flat"], context.aux_inputs.get("dark", self._dark_level)


@operator(Example())
def stretch(
    ndim: int,
    *,
    percentiles: Sequence[float] = (2, 98),
    out_range: Sequence[float] = (0, 255),
) -> Operation:
    """Map two percentiles of the valid pixels linearly onto a range, and clip.

    Each band has its own percentiles, exact and taken over the whole image. To share them between
    bands, include the bands' axis in `axes`.

    Parameters
    ----------
    percentiles : (float, float)
        The lower and the upper percentile, from 0 to 100. (0, 100) takes the extremes.
    out_range : (float, float)
        The values that the percentiles become.

    See Also
    --------
    equalize : Spreads all grey values evenly.
    gamma : Brightens or darkens the middle greys afterwards.

    Notes
    -----
    With the percentiles a and b, as `numpy.percentile` gives them, and `out_range` = (c, d)::

        out = c + (d - c) * clip((f - a) / (b - a), 0, 1)

    In a sparse scene, such as a map of fires, a equals b. Brighter pixels then become d, and darker
    ones c. Those that equal a become c if none is darker, d if all others are darker, and the
    middle of the range otherwise. So a flat image becomes c.

    The percentiles are found by radix selection: one pass over integers of up to 16 bits, two over
    float32 and four over float64.

    Examples
    --------
    >>> gf.stretch(np.array([[10, 20, 30]], np.uint8), percentiles=(0, 100), out_range=(0, 1))
    array([[0. , 0.5, 1. ]], dtype=float32)
    """
    low, high = checks.pair(percentiles, "percentiles", min=0, max=100)
    if low >= high:
        raise ValueError(f"percentiles={percentiles} must be a lower one, then a higher one")
    return _Stretch(ndim, (low, high), checks.pair(out_range, "out_range"))


@operator(Example(exponent=0.6))
def gamma(ndim: int, exponent: float, *, white: float = 255) -> Operation:
    """Bend the grey scale: white * (pixel / white) ** exponent.

    A negative pixel keeps its sign.

    Parameters
    ----------
    exponent : float
        An exponent below 1 brightens the middle greys, and one above 1 darkens them.
    white : float
        The value that stays as it is, besides 0. The default is where `stretch` ends, whatever
        the image's type.

    See Also
    --------
    stretch : Brings an image into the range from 0 to `white` first.

    Notes
    -----
    For a pixel f::

        out = sign(f) * white * (abs(f) / white) ** exponent

    Examples
    --------
    >>> gf.gamma(np.array([[0, 128, 255]], np.uint8), 0.5, dtype=np.uint8)
    array([[  0, 181, 255]], dtype=uint8)
    """
    return _Gamma(ndim, checks.positive(exponent, "exponent"), checks.positive(white, "white"))


@operator(Example())
def equalize(ndim: int, *, out_range: Sequence[float] = (0, 255)) -> Operation:
    """Flatten the histogram: replace each pixel by the share of valid ones that are no brighter.

    Each band has its own histogram, taken over the whole image. To share one between bands,
    include the bands' axis in `axes`. The shares are exact for integers of up to 16 bits. Other
    types are counted in bins that adapt to the data, so that outliers cost no resolution.

    Parameters
    ----------
    out_range : (float, float)
        The values that shares of 0 and 1 become.

    See Also
    --------
    stretch : A linear map, which keeps the shape of the histogram.

    Notes
    -----
    This is histogram equalisation. With n valid pixels and `out_range` = (c, d)::

        out = c + (d - c) * (number of valid pixels <= f) / n

    A sparse scene would come out all but white. So if over 90 % of the pixels have one value and
    some are brighter, that value becomes c, or the middle of the range if some are darker too. The
    pixels on each side of it are then spread over their part of the range.

    Examples
    --------
    >>> gf.equalize(np.array([[10, 11, 11, 200]], np.uint8), out_range=(0, 100))
    array([[ 25.,  75.,  75., 100.]], dtype=float32)
    """
    return _Equalize(ndim, checks.pair(out_range, "out_range"))


def _example_flat(shape: tuple[int, ...]) -> Any:
    return 200 + synthetic_image(shape, seed=2) / 4


@operator(Example(flat=_example_flat, dark=10), images=("flat", "dark"))
def flat_field(ndim: int, flat: ArrayLike, *, dark: ArrayLike = 0) -> Operation:
    """Remove shading: (image - dark) / (flat - dark), times the mean of flat - dark.

    Each band has its own mean, taken over the whole image. A pixel at which `flat` is missing, or
    no brighter than `dark`, is dead: it is missing in the result, and left out of the mean.

    Parameters
    ----------
    flat : array
        The sensor's picture of an even, bright surface: one band, or one for each of the image's.
        A single row serves a line scanner.
    dark : number or array
        The dark frame: what the sensor records without light.

    See Also
    --------
    destripe : Estimates the offsets of detectors from the image itself.

    Notes
    -----
    This is the flat-field correction. The mean is taken over the pixels that are not dead::

        out = (image - dark) / (flat - dark) * mean(flat - dark)

    Examples
    --------
    >>> gf.flat_field(np.array([[55, 100]], np.uint8), [[110, 210]], dark=10)
    array([[67.5, 67.5]], dtype=float32)
    """
    if not checks.is_sequence(flat):
        raise TypeError(f"flat={flat!r} is not an image")
    for name, frame in ("flat", flat), ("dark", dark):
        if isinstance(frame, list | tuple):
            try:
                np.shape(frame)
            except ValueError:
                raise ValueError(f"{name} has rows of unequal length") from None
    return _FlatField(ndim, flat, dark)

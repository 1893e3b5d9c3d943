"""The operators that map grey values: contrast adjustments and the flat-field correction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...backends.base import Backend
from ...core import checks
from ...core.image import Array, DType, Source
from ...core.synthetic import synthetic_image
from ...engine.operation import BatchReduction, Context, Operation, OutputSpec
from ..registry import Example, operator
from . import formulas, primitives
from .radix import RadixKeys
from .statistics import Equaliser, Percentiles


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
    maps_batches = True

    def __init__(
        self, ndim: int, percentiles: tuple[float, float], onto: tuple[float, float]
    ) -> None:
        self.halo = (0,) * ndim
        self._percentiles, self._onto = percentiles, onto

    def reduction(self, stored: DType, work_dtype: DType) -> Percentiles:
        _check_fits(self._onto, "out_range", work_dtype)
        return Percentiles(wanted=self._percentiles, keys=RadixKeys.of(stored, work_dtype))

    def apply(self, context: Context) -> None:
        ndim, spans = len(self.halo), context.statistics.spans
        primitives.rescale(context.backend, context.source, context.target, ndim, spans, self._onto)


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
    maps_batches = True

    def __init__(self, ndim: int, onto: tuple[float, float]) -> None:
        self.halo = (0,) * ndim
        self._onto = onto

    def reduction(self, stored: DType, work_dtype: DType) -> Equaliser:
        _check_fits(self._onto, "out_range", work_dtype)
        return Equaliser(onto=self._onto, keys=RadixKeys.of(stored, work_dtype))

    def apply(self, context: Context) -> None:
        context.statistics.look_up(context.backend, context.source, context.target, len(self.halo))


@dataclass(frozen=True, kw_only=True, eq=False)
class _MeanResponse(BatchReduction):
    """The mean of flat - dark, over the pixels that are not dead."""

    dark_level: float
    """It stands in for a dark frame that is not given."""

    def frames(self, context: Context) -> tuple[Source, Source | float]:
        return context.aux_inputs["flat"], context.aux_inputs.get("dark", self.dark_level)

    def bytes_per_plane(self, pixels: int) -> int:
        return 24  # a sum, a count and the mean; the totals of further tiles are a trifle

    def measure(self, context: Context, ndim: int) -> Array:
        return primitives.total_excess(context.backend, *self.frames(context), ndim)

    def partial(self, measured: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(measured.sum(axis=-1, keepdims=True))

    def advance(self, backend: Backend, measured: Array) -> Self:
        return replace(self, passes=0, known=(primitives.mean(backend, measured),))


class _FlatField(Operation):
    """A flat-field correction, whose reduction is the mean of flat - dark."""

    results = (OutputSpec("value", "derivative", 0.0),)  # the dark frame takes the offset with it
    nodata_effect = "added"
    maps_batches = True

    def __init__(self, ndim: int, flat: ArrayLike, dark: ArrayLike) -> None:
        self.halo = (0,) * ndim
        self.aux_inputs = {"flat": flat}
        self._dark_level = 0.0
        if checks.is_sequence(dark):
            self.aux_inputs = {"flat": flat, "dark": dark}
        else:
            self._dark_level = checks.number(dark, "dark")

    def reduction(self, stored: DType, work_dtype: DType) -> _MeanResponse:
        _check_fits(self._dark_level, "dark", work_dtype)
        return _MeanResponse(dark_level=self._dark_level)

    def apply(self, context: Context) -> None:
        (means,) = context.statistics.known
        operands = (*context.statistics.frames(context), primitives.PerPlane(means, len(self.halo)))
        primitives.evaluate(
            context.backend, formulas.flattened, context.source, context.target, *operands
        )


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
    float32 and four over float64. An image of up to 256 x 256 pixels takes one pass in any type.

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
    include the bands' axis in `axes`. The shares are exact for integers of up to 16 bits, and for
    images of up to 128 x 128 pixels. Others are counted in bins that adapt to the data, so that
    outliers cost no resolution.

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

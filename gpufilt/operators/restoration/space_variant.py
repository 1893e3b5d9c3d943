"""Filters that change across the image, and the control images that steer them (He 1988)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core import checks
from ...core.image import Source
from ...core.masks import Blend, SeparableMask, Weights
from ...core.optional import with_masks
from ...core.taps import gaussian_taps
from ...engine.operation import Context, Operation, OutputSpec
from ..linear.operations import Dense
from ..linear.primitives import correlate_separable
from ..pointwise import formulas
from ..pointwise.primitives import classify, evaluate
from ..registry import Example, operator
from ..step_cache import HostImage
from . import primitives

_MAX_WEIGHTS = 1 << 26
_PIXELS_AT_ONCE = 1 << 18
_FARTHEST_POINT = 1e150  # beyond this, a squared distance overflows

# What these cost at each pixel, in taps of a direct sum.
_TAPS_PER_CHOSEN_TAP, _TAPS_PER_PASS, _TAPS_PER_TRANSFORM = 1.5, 100, 400


class _SpaceVariant(Operation):
    """Correlation with a table of masks, of shape (n, y, x), from which a control image picks."""

    is_linear = True
    nodata_effect = "joined"

    def __init__(self, masks: Weights, control: ArrayLike) -> None:
        self._masks, self.aux_inputs = masks, {"control": control}
        self.halo = tuple(size // 2 for size in masks.shape[1:])
        totals = np.round(masks.sum(axis=(1, 2)), 12)
        total = float(totals[0])
        kind: Any = "other" if np.ptp(totals) > 1e-6 else "value" if total else "derivative"
        self.results = (OutputSpec("value", kind, total),)

    def apply(self, context: Context) -> None:
        control = context.aux_inputs["control"]
        primitives.correlate_chosen(
            context.backend, context.source, context.target, self._masks, control
        )


class _MaskByMask(_SpaceVariant):
    """The same for a few large masks: each filters the whole image by its own quickest method."""

    def __init__(self, masks: Weights, control: ArrayLike, filters: Sequence[Dense]) -> None:
        super().__init__(masks, control)
        self._filters = filters
        self.temporaries = 3 + max(it.temporaries for it in filters)

    def apply(self, context: Context) -> None:
        backend, control = context.backend, context.aux_inputs["control"]
        (target, filtered), *buffers = (context.temporary(context.source) for _ in range(3))
        so_far: Source | float = math.nan
        for number, correlation in enumerate(self._filters):
            correlation.apply(context._replace(targets=(target,)))
            picked, picks = buffers[number % 2]
            into = context.target if correlation is self._filters[-1] else picked
            evaluate(backend, formulas.chosen, filtered, into, control, number, so_far)
            so_far = picks


def _filters_if_quicker(masks: Sequence[Weights], taps: int) -> list[Dense]:
    """Return a filter for each mask, if they all take less than one direct sum of so many taps."""
    budget = taps * _TAPS_PER_CHOSEN_TAP - len(masks) * _TAPS_PER_PASS
    filters = [Dense(mask, "auto") for mask in masks] if budget > 0 else []
    costs = (
        sum(mask.shape) if it.is_separable else min(mask.size, _TAPS_PER_TRANSFORM)
        for it, mask in zip(filters, masks, strict=False)
    )
    return filters if sum(costs) < budget else []


class _Classify(Operation):
    """A classification by thresholds, of the pixels or of their differences from a blur."""

    def __init__(
        self, ndim: int, thresholds: Weights, levels: Weights, blur: SeparableMask | None = None
    ) -> None:
        self._thresholds, self._levels, self._blur = thresholds, levels, blur
        self.halo = tuple(size // 2 for size in blur.shape) if blur else (0,) * ndim
        self.temporaries = int(blur is not None)
        self.results = (OutputSpec("control", "other", classes=int(levels.max()) + 1),)

    def apply(self, context: Context) -> None:
        backend, source = context.backend, context.source
        if self._blur is not None:
            target, detail = context.temporary(source)
            correlate_separable(backend, source, target, self._blur, Blend(-1, source, 1))
            source = detail
        classify(backend, source, context.target, self._thresholds, self._levels)


def _example_control(shape: tuple[int, ...]) -> NDArray[Any]:
    y, x = np.indices(shape[-2:], np.uint8)
    return np.asarray((y // 5 + x // 21) % 3)


@operator(
    Example(masks=[[[1]], [[0.5, 0.2], [0, 0.3]], [[-1, 2.5, -0.5]]], control=_example_control),
    masks=("masks",),
    images=("control",),
)
def space_variant(
    ndim: int, masks: Sequence[ArrayLike] | NDArray[Any], control: ArrayLike
) -> Operation:
    """Correlate each pixel with a mask of its own, which a control image picks.

    The time depends on the size of the masks, and hardly on their number.

    Parameters
    ----------
    masks : list of 2-D arrays, or a 3-D array
        Correlation weights, as for `correlate`. They may differ in size.
    control : image
        The number of each pixel's mask, from 0; fractions are rounded. The result is missing
        where the control is. A number with no mask is an error in a NumPy array, and makes the
        result missing in an image that is not at hand, such as a raster or one on a GPU.

    See Also
    --------
    control_from_levels, control_from_edges, control_from_points : Make a control image.
    correlate : Applies one mask everywhere.

    Notes
    -----
    The control is read at the pixel that is computed, whatever its neighbours' masks are (He 1988).
    For an image f, and with c the centre of the chosen mask::

        out[p] = sum over k of masks[round(control[p])][k] * f[p + k - c]

    Missing pixels are treated as in `correlate`.

    Examples
    --------
    >>> masks = [[[1]], [[1 / 3, 1 / 3, 1 / 3]]]
    >>> gf.space_variant(np.array([[0.0, 9, 0, 0, 9, 0]]), masks, [[0, 0, 0, 1, 1, 1]])
    array([[0., 9., 0., 3., 3., 3.]])
    """
    checks.require_axes(ndim, "space_variant", 2)
    if not checks.is_sequence(masks) or not (
        count := getattr(masks, "shape", [0])[0] or len(masks)
    ):
        raise ValueError(f"masks={masks!r:.60} is not a list of one or more masks")
    given = [checks.weights(masks[index], f"masks[{index}]", 2) for index in range(count)]
    shape = np.max([mask.shape for mask in given], axis=0)
    if count * shape.prod() > _MAX_WEIGHTS:
        raise ValueError(
            f"masks holds {count} of shape {shape}; the most is {_MAX_WEIGHTS} weights"
        )
    table = np.zeros((count, *shape))
    for entry, mask in zip(table, given, strict=True):
        y, x = shape // 2 - np.array(mask.shape) // 2
        entry[y : y + mask.shape[0], x : x + mask.shape[1]] = mask
    if isinstance(control, np.ndarray | HostImage | list | tuple):
        _check_control(control, count)
    filters = _filters_if_quicker(given, table[0].size)
    return _MaskByMask(table, control, filters) if filters else _SpaceVariant(table, control)


def _check_control(given: ArrayLike, count: int) -> None:
    """Raise if a valid pixel of `control` does not round to the number of one of `count` masks."""
    try:
        control = np.asanyarray(with_masks(given))
    except ValueError as error:
        raise ValueError("control is not an image: its rows differ in length") from error
    if control.dtype.kind not in "biuf":
        return  # the engine reports the wrong type
    values = np.ma.compressed(control)
    values = values[np.isfinite(values)] if values.dtype.kind == "f" else values
    for extreme in (values.min(), values.max()) if values.size else ():
        if not 0 <= round(float(extreme)) < count:
            raise ValueError(f"control holds {extreme}, but masks has the numbers 0 to {count - 1}")


@operator(Example(thresholds=[80.5, 150.5], outliers=0.001))
def control_from_levels(ndim: int, thresholds: ArrayLike) -> Operation:
    """Make a control image from grey levels: how many thresholds each pixel reaches.

    Parameters
    ----------
    thresholds : float, or a rising list of them
        The grey levels at which the next class begins, in the image's unit.

    Returns
    -------
    array
        The class of each pixel, from 0 to the number of thresholds.

    See Also
    --------
    space_variant : Takes the control image.
    control_from_edges, control_from_points : Other ways to make one.

    Notes
    -----
    For a pixel f, the result is that of `numpy.digitize`::

        out = number of thresholds t with t <= f

    Examples
    --------
    >>> gf.control_from_levels(np.array([[10, 50, 200]], np.uint8), [50, 100], dtype=np.uint8)
    array([[0, 1, 2]], dtype=uint8)
    """
    given = thresholds if checks.is_sequence(thresholds) else [thresholds]
    steps = checks.numbers(given, "thresholds", 1)
    if (np.diff(steps) <= 0).any():
        raise ValueError(f"thresholds={thresholds!r:.60} must rise")
    return _Classify(ndim, steps, np.arange(len(steps) + 1.0))


@operator(Example(threshold=12.3, outliers=0.001))
def control_from_edges(ndim: int, threshold: float, *, sigma: float = 1) -> Operation:
    """Make a control image from edges: 1 on both sides of one, and 0 elsewhere.

    Parameters
    ----------
    threshold : float
        How far a pixel must be from the Gaussian mean around it, in the image's unit.
    sigma : float
        That Gaussian's standard deviation, in pixels.

    Returns
    -------
    array
        1 at the pixels beside an edge, and 0 at all other valid pixels.

    See Also
    --------
    space_variant : Takes the control image.
    control_from_levels, control_from_points : Other ways to make one.

    Notes
    -----
    For an image f, with d = f - gaussian(f, sigma)::

        out = 0 if -threshold <= d < threshold, else 1

    Examples
    --------
    >>> gf.control_from_edges(np.array([[0, 0, 0, 90, 90, 90]], np.uint8), 10, dtype=np.uint8)
    array([[0, 0, 1, 1, 0, 0]], dtype=uint8)
    """
    threshold = checks.positive(threshold, "threshold")
    sigma = checks.positive(sigma, "sigma", max=checks.MAX_TAPS // 8)
    blur = SeparableMask([gaussian_taps(sigma)] * ndim)
    return _Classify(ndim, np.array([-threshold, threshold]), np.array([1.0, 0, 1]), blur)


def control_from_points(
    shape: Sequence[int], points: ArrayLike, levels: ArrayLike, *, neighbours: int = 1
) -> NDArray[Any]:
    """Make a control image from scattered points at which the right mask is known.

    Parameters
    ----------
    shape : (int, int)
        The image's height and width.
    points : array of shape (n, 2)
        The (y, x) of each point, in pixels. They may lie outside the image.
    levels : array of shape (n,)
        The number of the mask at each point.
    neighbours : int
        How many of the nearest points are averaged, by their inverse squared distance.

    Returns
    -------
    ndarray
        The control image, on the host, in the smallest unsigned type that holds the levels.

    See Also
    --------
    space_variant : Takes the control image.
    control_from_levels, control_from_edges : Make one from the image itself.

    Notes
    -----
    This is inverse distance weighting (Shepard's method) over the nearest points, at the
    distances d. With one neighbour, it gives the Voronoi cells of the points::

        out = round(sum(levels / d**2) / sum(1 / d**2))

    Examples
    --------
    >>> gf.control_from_points((1, 6), [(0, 0), (0, 5)], [0, 4], neighbours=2)
    array([[0, 0, 1, 3, 4, 4]], dtype=uint8)
    """
    from scipy.spatial import KDTree

    sizes = checks.pair(shape, "shape", min=0, max=2**31)
    height, width = (checks.integer(size, "shape") for size in sizes)
    places, known = checks.numbers(points, "points", 2), checks.numbers(levels, "levels", 1)
    if places.shape != (len(known), 2):
        raise ValueError(f"points has shape {places.shape}, but levels needs {len(known), 2}")
    if abs(places).max() > _FARTHEST_POINT:
        raise ValueError(f"points holds {abs(places).max():g}; the most is {_FARTHEST_POINT:g}")
    if known.min() < 0 or known.max() >= _MAX_WEIGHTS:
        raise ValueError(
            f"levels runs from {known.min():g} to {known.max():g}; it must number masks"
        )
    ranks = range(1, min(checks.integer(neighbours, "neighbours", min=1), len(known)) + 1)
    control = np.empty(height * width, np.min_scalar_type(round(known.max())))
    tree, step = KDTree(places), max(_PIXELS_AT_ONCE // len(ranks), 1)
    for start in range(0, control.size, step):
        pixels = np.divmod(np.arange(start, min(start + step, control.size)), width)
        distances, nearest = tree.query(np.transpose(pixels), ranks)
        weights = 1 / np.maximum(distances, 1e-9) ** 2
        control[start : start + step] = np.rint(np.average(known[nearest], 1, weights))
    return control.reshape(height, width)

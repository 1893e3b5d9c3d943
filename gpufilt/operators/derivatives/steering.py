"""Filters that turn to any angle by mixing a few fixed ones (Freeman and Adelson 1991)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core import checks
from ...core.image import Source, Target
from ...core.masks import SeparableMask, Weights
from ...design import builtin
from ...design.results import SteerableSmoothing
from ...engine.operation import Context, Operation, OutputSpec
from ..registry import Example, operator
from . import masks as derivative_masks
from . import primitives
from .filter_bank import DERIVATIVE, Angle, FilterBank, require_axes, width
from .primitives import Bank, Combination, CombineRule, reach

_LARGEST_SMOOTHING = 31
_MAX_ITERATIONS = 10_000


class Ridges(NamedTuple):
    strength: Any
    angle: Any


class _Steered(FilterBank):
    def __init__(self, masks: Bank, rule: CombineRule, result: OutputSpec, angle: Any) -> None:
        super().__init__(masks, rule, (result,))
        self._angle, self.aux_inputs = Angle.of(angle)
        self.nodata_effect = "joined" if self.aux_inputs else "kept"

    def apply(self, context: Context) -> None:
        combination = Combination(self._rule, tuple(context.aux_inputs.values()), self._angle)
        primitives.filter_bank(
            context.backend, context.source, context.targets, self._masks, combination
        )


class _Ridges(Operation):
    results = (DERIVATIVE._replace(name="strength"), OutputSpec("angle", "angle"))
    result_type = Ridges
    temporaries = 7

    def __init__(self, scales: list[Bank]) -> None:
        self.halo, self._scales = reach([mask for bank in scales for mask in bank]), scales

    def apply(self, context: Context) -> None:
        best: tuple[Source, ...] = ()
        for masks in self._scales[:-1]:
            rival, best = best, (_temporary(context), _temporary(context))
            targets = [Target(image.pixels) for image in best]
            primitives.filter_bank(
                context.backend, context.source, targets, masks, Combination("ridge", rival)
            )
        primitives.filter_bank(
            context.backend,
            context.source,
            context.targets,
            self._scales[-1],
            Combination("ridge", best),
        )


class _Smoothing(Operation):
    is_linear = True

    def __init__(self, masks: Weights, angles: Any, iterations: int) -> None:
        self.halo = (masks.shape[-1] // 2 * iterations,) * 2
        self.temporaries = min(iterations - 1, 2)
        self.aux_inputs = {"angle": angles}
        self._masks, self._iterations = masks, iterations

    def apply(self, context: Context) -> None:
        source, angles = context.source, context.aux_inputs["angle"]
        for _ in range(self._iterations - 1):
            smoothed = _temporary(context)
            primitives.steered_average(
                context.backend, source, angles, Target(smoothed.pixels), self._masks
            )
            source = smoothed
        primitives.steered_average(context.backend, source, angles, context.target, self._masks)


def _example_angles(shape: tuple[int, ...]) -> Any:
    y, x = np.indices(shape[-2:])
    return 0.23 * y - 0.11 * x


@operator(
    Example(angle=_example_angles, order=2),
    masks=("family",),
    images=("angle",),
)
def directional_derivative(
    ndim: int,
    angle: Any,
    *,
    order: int = 1,
    sigma: float | None = None,
    family: derivative_masks.HessianFamily = "optimal5",
) -> Operation:
    """Differentiate along a direction, which may change from pixel to pixel.

    To try several angles on one image, `steerable` is faster.

    Parameters
    ----------
    angle : float or array
        In radians from +x towards +y. Where it is missing, so is the result.
    order : int
        How often to differentiate, from 1 to 8.
    sigma : float, optional
        Use the derivatives of a Gaussian with this standard deviation in pixels, not a `family`.
    family : str or design
        As for `hessian` at order 2. At other orders, a family of `gradient`, which is applied
        `order` times.

    References
    ----------
    W. Freeman and E. Adelson, The design and use of steerable filters, IEEE PAMI 13(9), 1991.

    Examples
    --------
    >>> y, x = np.mgrid[:9, :9]
    >>> print(gf.directional_derivative(3 * y + 4 * x, np.arctan2(3, 4))[4, 4].round(6))
    5.0
    """
    require_axes("directional_derivative", ndim, 2)
    return _Steered(derivative_masks.steering(order, sigma, family), "steered", DERIVATIVE, angle)


@operator(Example(angle=0.4, sigma=0.7), images=("angle",))
def oriented_energy(ndim: int, angle: Any, *, sigma: float = 1.5) -> Operation:
    """Measure how much the image varies along a direction, be it by lines or by edges.

    The result is the sum of the squares of a quadrature pair: a Gaussian's second derivative, and
    the steerable filter that is closest to its Hilbert transform. So it hardly depends on phase.

    Parameters
    ----------
    angle : float or array
        The direction across the lines or edges, in radians from +x towards +y. Where it is
        missing, so is the result.
    sigma : float
        In pixels; at least 1 for a good pair. The filters are tuned to a wavelength of 4.44 sigma,
        at which a wave of amplitude A gives about A².

    References
    ----------
    W. Freeman and E. Adelson, The design and use of steerable filters, IEEE PAMI 13(9), 1991.

    Examples
    --------
    >>> stripes = 10 * np.cos(2 * np.pi * np.arange(27) / 9) * np.ones((27, 1))
    >>> for angle in (0, np.pi / 2):
    ...     print(gf.oriented_energy(stripes, angle, sigma=2, mode="wrap")[0, 0].round())
    100.0
    0.0
    """
    require_axes("oriented_energy", ndim, 2)
    sigma = width(sigma, "sigma")
    g0, g1, g2, g3 = (
        taps * sigma**n for n, taps in enumerate(derivative_masks.gaussian_derivatives(sigma, 3))
    )
    # With u = sigma times the wave number, (u + 2u³/3)/√π is the closest odd cubic to u² for u > 0,
    # under the Gaussian. Its first term becomes cubic in the direction through cos² + sin² = 1.
    outer, inner = ((a - b) / math.sqrt(math.pi) for a, b in ((g1, 2 / 3 * g3), (g0, 2 * g2)))
    even = (g2, g0), (2 * g1, g1), (g0, g2)
    odd = (outer, g0), (inner, g1), (g1, inner), (g0, outer)
    peak = 2 / math.e  # of u² exp(-u²/2)
    masks = tuple(SeparableMask((y / peak, x)) for y, x in (*even, *odd))
    return _Steered(masks, "energy", OutputSpec("value", "other"), angle)


@operator(Example(sigmas=(0.6, 0.9), tolerance=1e-4, outliers=0.001))
def ridges(
    ndim: int, *, sigmas: float | Sequence[float] = (1, 2, 4), dark: bool = False
) -> Operation:
    """Find bright or dark lines, such as roads and rivers, and their direction.

    At each scale it steers a Gaussian's second derivative to where the image bends most, and
    multiplies it by sigma². The strongest scale wins. Spots respond too, and so does one side of
    an edge.

    Parameters
    ----------
    sigmas : float, or several
        The scales, in pixels. A bar of width w responds most at sigma = w/2.
    dark : bool
        Look for lines that are darker than their surroundings, not brighter.

    Returns
    -------
    strength : array
        In the image's unit, and never negative. A bar at its best scale gives 0.48 of its contrast.
    angle : array
        The direction along the line, from -π/2 to π/2, in radians from +x towards +y. It is 0
        where the strength is.

    References
    ----------
    C. Steger, An unbiased detector of curvilinear structures, IEEE PAMI 20(2), 1998.

    Examples
    --------
    >>> road = 100.0 * np.eye(41)
    >>> print(np.degrees(gf.ridges(road).angle[20, 20]).round(3))
    45.0
    """
    require_axes("ridges", ndim, 2)
    given: Any = sigmas if checks.is_sequence(sigmas) else [sigmas]
    scales = [width(sigma, "sigmas") for sigma in given]
    if not scales:
        raise ValueError("sigmas is empty; give at least one scale")
    sign = 1 if checks.flag(dark, "dark") else -1

    def hessian(sigma: float) -> Bank:
        taps, gain = (
            derivative_masks.gaussian_derivatives(sigma, 2),
            sign * sigma**2,
        )
        return tuple(SeparableMask((gain * taps[2 - n], taps[n])) for n in range(3))

    return _Ridges([hessian(sigma) for sigma in scales])


@operator(Example(angle=_example_angles, iterations=2), masks=("family",), images=("angle",))
def oriented_smoothing(
    ndim: int, angle: Any, *, iterations: int = 1, family: str | SteerableSmoothing = "optimal5"
) -> Operation:
    """Smooth mostly along a direction, with no negative weight and so no overshoot.

    Each iteration adds a variance of 1.65 square pixels along the direction, and 0.55 across it.
    `coherence_diffusion` blurs far less across.

    Parameters
    ----------
    angle : float or array
        The direction to smooth along, in radians from +x towards +y. To follow stripes, add π/2
        to the angle of `orientation`. Where it is missing, so is the result.
    iterations : int
        How often to apply the mask.
    family : str or design
        "optimal5", or a result of `design.steerable_smoothing`.

    References
    ----------
    H. Scharr, Optimale Operatoren in der digitalen Bildverarbeitung, 2000, section 6.2.4.

    Examples
    --------
    >>> gf.oriented_smoothing(np.pad([[100.0]], 2), 0)[1:4].round()
    array([[ 3.,  7.,  0.,  7.,  3.],
           [ 7., 14., 14., 14.,  7.],
           [ 3.,  7.,  0.,  7.,  3.]])
    """
    require_axes("oriented_smoothing", ndim, 2)
    iterations = checks.integer(iterations, "iterations", min=1, max=_MAX_ITERATIONS)
    number, images = Angle.of(angle)
    smoothing = _Smoothing(
        _smoothing_masks(family), images.get("angle", np.full((1, 1), number)), iterations
    )
    smoothing.nodata_effect = "joined" if images else "kept"
    return smoothing


def _smoothing_masks(family: str | SteerableSmoothing) -> Weights:
    """The centre weighs as much as any neighbour can."""
    derivative_masks.check(family, ["optimal5"], SteerableSmoothing)
    design = builtin.SMOOTHING[5] if isinstance(family, str) else family
    height, size = design.isotropic.shape
    if height != size or size not in range(3, _LARGEST_SMOOTHING + 1, 2):
        raise ValueError(
            f"family has masks of shape {height, size}; they must be square, "
            f"with an odd side from 3 to {_LARGEST_SMOOTHING}"
        )
    masks = np.stack([design.isotropic, design.cosine, design.sine])
    masks[0, size // 2, size // 2] = 2 * design.isotropic.max()
    return masks


def _temporary(context: Context) -> Source:
    source = context.source
    return Source(
        context.backend.empty(source.pixels.shape, source.work_dtype),
        source.work_dtype,
        source.border,
    )

"""Filters that turn to any angle by combining a few fixed ones (Freeman and Adelson 1991)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core import checks
from ...core.image import Source
from ...core.masks import SeparableMask, Weights
from ...design import builtin
from ...design.results import SteerableSmoothing
from ...engine.operation import Context, Operation, OutputSpec
from ..registry import Example, operator
from . import primitives
from .filter_bank import DERIVATIVE, Angle, FilterBank
from .masks import (
    HessianFamily,
    check_family,
    check_sigma,
    gaussian_derivatives,
    steering,
)
from .primitives import Bank, Combination, CombineRule, bank_halo

_MAX_SMOOTHING_SIZE = 31
_MAX_ITERATIONS = 10_000


class Ridges(NamedTuple):
    """The strength of the line through each pixel, and its direction in radians."""

    strength: Any
    angle: Any


class _SteeredBank(FilterBank):
    """A bank whose responses are steered to one angle, or to an angle for each pixel."""

    def __init__(
        self, masks: Bank, rule: CombineRule, result: OutputSpec, angle: ArrayLike
    ) -> None:
        super().__init__(masks, rule, (result,))
        self._angle, self.aux_inputs = Angle.of(angle)
        self.nodata_effect = "joined" if self.aux_inputs else "kept"

    def apply(self, context: Context) -> None:
        combination = Combination(self._rule, tuple(context.aux_inputs.values()), self._angle)
        primitives.filter_bank(
            context.backend, context.source, context.targets, self._masks, combination
        )


class _Ridges(Operation):
    """Applies a Hessian at each scale, and carries the best ridge from one scale to the next."""

    results = (DERIVATIVE._replace(name="strength"), OutputSpec("angle", "angle"))
    result_type = Ridges
    temporaries = 7

    def __init__(self, scales: list[Bank]) -> None:
        self.halo, self._scales = bank_halo([mask for bank in scales for mask in bank]), scales

    def apply(self, context: Context) -> None:
        backend, source = context.backend, context.source
        best: tuple[Source, ...] = ()
        for masks in self._scales[:-1]:
            combination = Combination("ridge", best)
            targets, best = zip(*(context.temporary(source) for _ in self.results), strict=True)
            primitives.filter_bank(backend, source, targets, masks, combination)
        combination = Combination("ridge", best)
        primitives.filter_bank(backend, source, context.targets, self._scales[-1], combination)


class _OrientedSmoothing(Operation):
    """Applies a steered average several times, with the same angles."""

    is_linear = True

    def __init__(self, masks: Weights, angles: ArrayLike, iterations: int) -> None:
        self.halo = (masks.shape[-1] // 2 * iterations,) * 2
        self.temporaries = min(iterations - 1, 2)
        self.aux_inputs = {"angle": angles}
        self._masks, self._iterations = masks, iterations

    def apply(self, context: Context) -> None:
        source, angles = context.source, context.aux_inputs["angle"]
        for _ in range(self._iterations - 1):
            target, smoothed = context.temporary(source)
            primitives.steered_average(context.backend, source, angles, target, self._masks)
            source = smoothed
        primitives.steered_average(context.backend, source, angles, context.target, self._masks)


def _example_angles(shape: tuple[int, ...]) -> NDArray[np.float64]:
    y, x = np.indices(shape[-2:])
    return np.asarray(0.23 * y - 0.11 * x)


@operator(
    Example(angle=_example_angles, order=2),
    masks=("family",),
    images=("angle",),
)
def directional_derivative(
    ndim: int,
    angle: ArrayLike,
    *,
    order: int = 1,
    sigma: float | None = None,
    family: HessianFamily = "optimal5",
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

    Returns
    -------
    array
        The derivative, in the image's unit per pixel to the power of `order`.

    See Also
    --------
    steerable : A basis that is filtered once and steered many times.
    gradient : The derivatives along the axes.

    Notes
    -----
    For the order n and the angle a, the result is a weighted sum of n + 1 separable derivatives of
    the image f::

        (sin(a) Dy + cos(a) Dx)^n f

    Missing pixels count as a local plane, as in `gradient`.

    References
    ----------
    W. Freeman and E. Adelson, The design and use of steerable filters, IEEE PAMI 13(9), 1991.

    Examples
    --------
    >>> y, x = np.mgrid[:9, :9]
    >>> print(gf.directional_derivative(3 * y + 4 * x, np.arctan2(3, 4))[4, 4].round(6))
    5.0
    """
    checks.require_axes(ndim, "directional_derivative", 2)
    return _SteeredBank(steering(order, sigma, family), "steered", DERIVATIVE, angle)


@operator(Example(angle=0.4, sigma=0.7), images=("angle",))
def oriented_energy(ndim: int, angle: ArrayLike, *, sigma: float = 1.5) -> Operation:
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

    Returns
    -------
    array
        The energy, in the square of the image's unit.

    See Also
    --------
    orientation : The direction in which the image varies most.
    gabor : A quadrature pair for one frequency and one angle.

    Notes
    -----
    Let g be the image smoothed by the Gaussian, and D be sigma times the derivative along `angle`::

        even = D^2 g
        odd = (D g - 2/3 D^3 g) / sqrt(pi)
        result = (e / 2)^2 (even^2 + odd^2)

    Missing pixels count as a local plane, as in `gradient`.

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
    checks.require_axes(ndim, "oriented_energy", 2)
    sigma = check_sigma(sigma, "sigma")
    by_order = gaussian_derivatives(sigma, 3)
    g0, g1, g2, g3 = (
        np.pad(taps, (len(by_order[3]) - len(taps)) // 2) * sigma**n
        for n, taps in enumerate(by_order)
    )
    # With u = sigma times the wave number, (u + 2u³/3)/√π is the closest odd cubic to u² for u > 0,
    # under the Gaussian. Its first term becomes cubic in the direction through cos² + sin² = 1.
    outer, inner = ((a - b) / math.sqrt(math.pi) for a, b in ((g1, 2 / 3 * g3), (g0, 2 * g2)))
    even = (g2, g0), (2 * g1, g1), (g0, g2)
    odd = (outer, g0), (inner, g1), (g1, inner), (g0, outer)
    peak = 2 / math.e  # of u² exp(-u²/2)
    masks = tuple(SeparableMask((y / peak, x)) for y, x in (*even, *odd))
    return _SteeredBank(masks, "energy", OutputSpec("value", "other"), angle)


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
        Look for lines that are darker than their background, not brighter.

    Returns
    -------
    strength : array
        In the image's unit, and never negative. A bar at its best scale gives 0.48 of its contrast.
    angle : array
        The direction along the line, from -π/2 to π/2, in radians from +x towards +y. It is 0
        where the strength is 0.

    See Also
    --------
    hessian : The second derivatives at one scale.
    top_hat : Narrow features of any shape, by morphology.

    Notes
    -----
    Let H be the Hessian of the image after smoothing by a Gaussian. The sign is - for bright lines
    and + for dark ones::

        strength = max(0, max over sigmas of the larger eigenvalue of ±sigma^2 H)

    The angle is at right angles to the eigenvector of that eigenvalue.

    Missing pixels count as a local plane, as in `gradient`.

    References
    ----------
    C. Steger, An unbiased detector of curvilinear structures, IEEE PAMI 20(2), 1998.

    Examples
    --------
    >>> road = 100.0 * np.eye(41)
    >>> print(np.degrees(gf.ridges(road).angle[20, 20]).round(3))
    45.0
    """
    checks.require_axes(ndim, "ridges", 2)
    given: Any = sigmas if checks.is_sequence(sigmas) else [sigmas]
    scales = [check_sigma(sigma, "sigmas") for sigma in given]
    if not scales:
        raise ValueError("sigmas is empty; give at least one scale")
    sign = 1 if checks.flag(dark, "dark") else -1

    def hessian(sigma: float) -> Bank:
        taps, gain = gaussian_derivatives(sigma, 2), sign * sigma**2
        return tuple(SeparableMask((gain * taps[2 - n], taps[n])) for n in range(3))

    return _Ridges([hessian(sigma) for sigma in scales])


@operator(Example(angle=_example_angles, iterations=2), masks=("family",), images=("angle",))
def oriented_smoothing(
    ndim: int,
    angle: ArrayLike,
    *,
    iterations: int = 1,
    family: str | SteerableSmoothing = "optimal5",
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

    See Also
    --------
    coherence_diffusion : Smoothing along directions that it finds by itself.
    orientation : The direction of local texture.

    Notes
    -----
    Each iteration averages the valid pixels q around a pixel p. The weights come from the three
    masks of the design, and from the angle a at p::

        w = isotropic + cosine cos(2a) + sine sin(2a)
        result(p) = sum(w(q - p) f(q)) / sum(w(q - p))

    The pixel itself gets the largest weight that a neighbour can have.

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
    checks.require_axes(ndim, "oriented_smoothing", 2)
    iterations = checks.integer(iterations, "iterations", min=1, max=_MAX_ITERATIONS)
    number, images = Angle.of(angle)
    smoothing = _OrientedSmoothing(
        _smoothing_masks(family), images.get("angle", np.full((1, 1), number)), iterations
    )
    smoothing.nodata_effect = "joined" if images else "kept"
    return smoothing


def _smoothing_masks(family: str | SteerableSmoothing) -> Weights:
    """Return the masks for `steered_average`. The centre weighs as much as any neighbour can."""
    check_family(family, ["optimal5"], SteerableSmoothing)
    design = builtin.SMOOTHING[5] if isinstance(family, str) else family
    height, size = design.isotropic.shape
    if height != size or size not in range(3, _MAX_SMOOTHING_SIZE + 1, 2):
        raise ValueError(
            f"family has masks of shape {height, size}; they must be square, "
            f"with an odd side from 3 to {_MAX_SMOOTHING_SIZE}"
        )
    masks = np.stack([design.isotropic, design.cosine, design.sine])
    masks[0, size // 2, size // 2] = 2 * design.isotropic.max()
    return masks

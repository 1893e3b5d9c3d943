"""Derivatives, steering and the structure tensor."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bench import composed
from bench.cases.case import Array, Case, at_three_scales, by_both, step
from bench.composed import Tools
from gpufilt.core.taps import gaussian_taps
from gpufilt.design import builtin
from gpufilt.design.results import Gradient, Hilbert, SecondDerivatives
from gpufilt.operators.derivatives import masks
from gpufilt.operators.derivatives.primitives import Bank, bank_halo

_LONG = "51 taps"
_SMOOTHER, _FIRST, _SECOND = (gaussian_taps(6, order=order, radius=25) for order in range(3))
_LONG_GRADIENT = Gradient(_FIRST, _SMOOTHER, 0)
_LONG_HESSIAN = SecondDerivatives(_SECOND, _SMOOTHER, _FIRST, 0)


def _angles(image: Array) -> dict[str, Array]:
    return {"angle": np.ascontiguousarray(image.T) / 40}


def _responses(by: Tools, image: Array, bank: Bank) -> tuple[Array, ...]:
    return tuple(by.separable(image, *mask.taps) for mask in bank)


def _sum(terms: Sequence[Array]) -> Array:
    total, other = terms
    total += other
    return total


def _of_a_family(
    name: str,
    make_bank: Callable[[Any, int, float], Bank],
    combine: Callable[[Tools, Sequence[Array]], Any],
    short: str,
    long: Any,
) -> list[Case]:
    """The cases of an operator whose `family` sets the length of its masks."""

    def case(label: str) -> Case:
        family = long if label == _LONG else label
        bank = make_bank(family, 2, 1)
        return Case(
            "Derivatives",
            f"{name}, {label}",
            step(name, family=family),
            by_both(lambda by, a: combine(by, _responses(by, a, bank))),
            dtypes=("float32", "uint16") if label == short else ("float32",),
            reach=32,
            result_dtype="float32",
        )

    return at_three_scales(case, short, "optimal5", _LONG)


def _with_whole_mask(case: Case) -> Case:
    """OpenCV applies a short mask sooner whole than as two separable ones."""
    if case.scale == "large":
        return case
    bank = masks.laplace_bank(case.name.rpartition(" ")[2], 2, 1)
    reach = max(bank_halo(bank))
    padded = ([np.pad(taps, reach - len(taps) // 2) for taps in mask.taps] for mask in bank)
    weights = np.float32(sum(np.outer(*lines) for lines in padded))
    whole = by_both(lambda by, a: by.dense(a, weights))["opencv"]
    return case._replace(peers=case.peers | {"opencv": whole})


def _hilbert(size: int) -> Case:
    offsets = np.arange(size) - size // 2
    ideal = np.where(offsets % 2, -2 / np.pi / np.where(offsets, offsets, 1), 0)
    design = builtin.HILBERT.get(size) or Hilbert(ideal * np.hamming(size), 0)
    return Case(
        "Derivatives",
        f"hilbert, {size} taps",
        step("hilbert", family=design),
        by_both(lambda by, a: by.separable(a, [1], design.taps)),
        reach=size // 2,
    )


def _gabor(wavelength: int, angle: float = 0.5) -> Case:
    sigma = wavelength / 2
    offsets = np.arange(-2 * wavelength, 2 * wavelength + 1)
    y, x = (
        gaussian_taps(sigma) * np.exp(-2j * np.pi * offsets * share / wavelength)
        for share in (math.sin(angle), math.cos(angle))
    )
    weights = np.outer(y, x)
    parts = np.float32([weights.real, weights.imag])

    def separably(by: Tools, a: Array) -> tuple[Array, Array]:
        real = by.separable(a, y.real, x.real), by.separable(a, -y.imag, x.imag)
        return _sum(real), _sum((by.separable(a, y.real, x.imag), by.separable(a, y.imag, x.real)))

    peers = by_both(separably)
    if wavelength > 20:  # OpenCV's transforms are quicker from here on
        peers["opencv"] = by_both(lambda by, a: tuple(by.dense(a, it) for it in parts))["opencv"]
    return Case(
        "Derivatives",
        f"gabor, wavelength {wavelength}",
        step("gabor", 1 / wavelength, angle=angle, sigma=sigma),
        peers,
        reach=2 * wavelength,
    )


def _steer(terms: Sequence[Array], cosine: Array, sine: Array) -> Array:
    """The sum of terms[k] sin^(n - k) cos^k, which overwrites the terms."""
    total, power = terms[0], None
    for term in terms[1:]:
        power = cosine if power is None else power * cosine
        total *= sine
        term *= power
        total += term
    return total


def _directional_derivative(sigma: float | None) -> Case:
    bank = masks.steering(2, sigma, "optimal5")
    return Case(
        "Steering",
        "directional_derivative, order 2" + (f", sigma {sigma}" if sigma else ""),
        step("directional_derivative", order=2, sigma=sigma),
        by_both(lambda by, a, angle: _steer(_responses(by, a, bank), *by.cosine_and_sine(angle))),
        images=_angles,
        reach=max(bank_halo(bank)),
    )


def _oriented_energy(sigma: float) -> Case:
    g0, g1, g2, g3 = (g * sigma**n for n, g in enumerate(masks.gaussian_derivatives(sigma, 3)))
    outer, inner = (g1 - 2 / 3 * g3) / math.sqrt(math.pi), (g0 - 2 * g2) / math.sqrt(math.pi)
    pair = [(g2, g0), (2 * g1, g1), (g0, g2)], [(outer, g0), (inner, g1), (g1, inner), (g0, outer)]

    def energy(by: Tools, a: Array, angle: Array) -> Array:
        direction = by.cosine_and_sine(angle)
        even, odd = (
            _steer([by.separable(a, y * math.e / 2, x) for y, x in bank], *direction)
            for bank in pair
        )
        return _sum((by.multiply(even, even), by.multiply(odd, odd)))

    return Case(
        "Steering",
        f"oriented_energy, sigma {sigma}",
        step("oriented_energy", sigma=sigma),
        by_both(energy),
        images=_angles,
        reach=len(g0) // 2,
    )


def _ridges(sigmas: tuple[float, ...]) -> Case:
    """The peers leave out the angle, which is in their favour."""
    scales = [(sigma, masks.gaussian_derivatives(sigma, 2)) for sigma in sigmas]

    def strength(by: Tools, a: Array) -> Array:
        best = by.xp.zeros_like(a)
        for sigma, (g0, g1, g2) in scales:
            gain = -(sigma**2) / 2
            yy, yx, xx = (
                by.separable(a, y * gain, x) for y, x in ((g2, g0), (2 * g1, g1), (g0, g2))
            )
            by.xp.maximum(best, _sum((_sum((by.hypot(yx, xx - yy), xx)), yy)), out=best)
        return best

    return Case(
        "Steering",
        f"ridges, sigmas {', '.join(map(str, sigmas))}",
        step("ridges", sigmas=sigmas),
        by_both(strength),
        reach=math.ceil(4.5 * max(sigmas)),
    )


def _oriented_smoothing(iterations: int) -> Case:
    design = builtin.SMOOTHING[5]
    isotropic = design.isotropic.copy()
    isotropic[2, 2] = 2 * isotropic.max()
    # The other two masks sum to 0, so the weights have the same total at every angle.
    weights = np.float32([isotropic, design.cosine, design.sine] / isotropic.sum())

    def smooth(by: Tools, a: Array, angle: Array) -> Array:
        turns = [part.copy() for part in by.cosine_and_sine(2 * angle)]
        for _ in range(iterations):
            a, *terms = (by.dense(a, mask) for mask in weights)
            for term, turn in zip(terms, turns, strict=True):
                term *= turn
                a += term
        return a

    return Case(
        "Steering",
        f"oriented_smoothing, {iterations} x",
        step("oriented_smoothing", iterations=iterations),
        by_both(smooth),
        images=_angles,
        reach=2 * iterations,
    )


def _tensor(by: Tools, image: Array, rho: float) -> tuple[Array, ...]:
    y, x = composed.scharr(by, image)
    return tuple(composed.window(by, by.multiply(*pair), rho) for pair in ((y, y), (y, x), (x, x)))


def _structure_tensor(rho: float) -> Case:
    return Case(
        "Structure",
        f"structure_tensor, rho {rho}",
        step("structure_tensor", rho, family="scharr"),
        by_both(_tensor, rho),
        dtypes=("float32", "uint16") if rho == 2 else ("float32",),
        reach=math.ceil(3 * rho) + 1,
        result_dtype="float32",
    )


def _orientation(rho: float) -> Case:
    def describe(by: Tools, a: Array) -> tuple[Array, ...]:
        yy, yx, xx = _tensor(by, a, rho)
        energy = xx + yy
        yy -= xx
        yx *= -2
        gap, angle = by.length_and_angle(yx, yy)  # half a turn from twice the gradient's
        angle -= np.pi
        angle /= 2
        gap /= energy
        return angle, gap, energy

    return Case(
        "Structure",
        f"orientation, rho {rho}",
        step("orientation", rho, family="scharr"),
        by_both(describe),
        reach=math.ceil(3 * rho) + 1,
        summary=lambda errors: np.quantile(errors, 0.99),  # an upright angle has either sign
    )


CASES = (
    *_of_a_family("gradient", masks.gradient_bank, lambda by, r: r, "scharr", _LONG_GRADIENT),
    *_of_a_family(
        "gradient_magnitude",
        masks.gradient_bank,
        lambda by, r: by.hypot(*r),
        "scharr",
        _LONG_GRADIENT,
    ),
    *_of_a_family("hessian", masks.hessian_bank, lambda by, r: r, "central", _LONG_HESSIAN),
    *map(
        _with_whole_mask,
        _of_a_family(
            "laplace", masks.laplace_bank, lambda by, r: _sum(r), "central", _LONG_HESSIAN
        ),
    ),
    *at_three_scales(_hilbert, 3, 19, 191),
    *at_three_scales(_gabor, 3, 5, 50),
    *at_three_scales(_directional_derivative, None, 2, 20),
    *at_three_scales(_oriented_energy, 1, 1.5, 15),
    *at_three_scales(_ridges, (1,), (1, 2, 4), (10, 20, 40)),
    *at_three_scales(_oriented_smoothing, 1, 3, 30),
    *at_three_scales(_structure_tensor, 0.5, 2, 20),
    *at_three_scales(_orientation, 0.5, 2, 20),
)

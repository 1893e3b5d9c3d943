"""Masks with their symmetry and gain built in, and their transfer functions.

A constraint is met by eliminating the innermost tap, so it holds exactly for any parameters,
and integer parameters give integer taps (Scharr 2000, chapter 4).
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ...core.dtypes import Floats, Values


@dataclass(frozen=True, eq=False)
class Ansatz:
    """A family of masks with free parameters: ``base + parameters @ basis``."""

    base: Floats
    basis: Floats

    @property
    def count(self) -> int:
        return len(self.basis)

    def __call__(self, parameters: Floats) -> Floats:
        return self.base + parameters @ self.basis

    def check(self, denominator: int | None) -> None:
        """Raise if taps that are integers over `denominator` cannot meet the constraint."""
        if denominator is not None and np.any(self.base * denominator % 1):
            raise ValueError(
                f"denominator must be even for these taps to keep their gain, got {denominator}"
            )

    def exact(self, parameters: Floats, denominator: int | None = None) -> Floats:
        """Return the final taps, rounded so that they meet the constraint exactly."""
        if denominator is None:
            return self(on_common_scale(parameters))
        return np.round(self(parameters) * denominator) / denominator


def on_common_scale(values: Floats) -> Floats:
    """Round to multiples of 2⁻⁵⁰, which add up exactly in any order while sums stay below 8."""
    return np.round(values * 2.0**50) / 2.0**50


def offsets(size: int) -> Floats:
    """Return the taps' positions from the middle, which are half-integers for an even size."""
    return np.arange(size, dtype=np.float64) - (size - 1) / 2


def _pairs(size: int, sign: int) -> Floats:
    """Return a mask for each distance from the middle, innermost first: `sign` before, 1 after."""
    upper = np.eye(size)[(size + 1) // 2 :]
    return upper + sign * upper[:, ::-1]


def constrained(masks: Floats, moment: Floats) -> Ansatz:
    """Return the combinations of `masks` whose dot product with `moment` is 1.

    The constraint eliminates the coefficient of the first mask.
    """
    gains = masks @ moment
    return Ansatz(masks[0] / gains[0], masks[1:] - np.outer(gains[1:] / gains[0], masks[0]))


def unconstrained(masks: Floats) -> Ansatz:
    """Return all linear combinations of `masks`."""
    return Ansatz(np.zeros(masks.shape[1]), masks)


def odd_masks(size: int) -> Floats:
    """Return a basis of the antisymmetric masks, one mask in each row, innermost first."""
    return _pairs(size, -1)


def even_masks(size: int) -> Floats:
    """Return a basis of the symmetric masks, one mask in each row, innermost first."""
    centre = np.eye(size)[[size // 2] if size % 2 else []]
    return np.vstack([centre, _pairs(size, 1)])


def smoother(size: int) -> Ansatz:
    """Return the symmetric masks that sum to 1."""
    return constrained(even_masks(size), np.ones(size))


def first_derivative(size: int) -> Ansatz:
    """Return the antisymmetric masks that give 1 on a ramp of slope 1."""
    return constrained(odd_masks(size), offsets(size))


def second_derivative(size: int) -> Ansatz:
    """Return the symmetric masks of an odd size that sum to 0 and give 1 on x² / 2."""
    centre, *pairs = even_masks(size)
    return constrained(np.array(pairs) - 2 * centre, offsets(size) ** 2 / 2)


def lagrange(size: int, order: int, position: float = 0.0) -> Floats:
    """Return the taps for a derivative, at `position`, of the Lagrange interpolating polynomial."""
    nodes = [Fraction(offset) - Fraction(position) for offset in offsets(size)]
    taps = []
    for node in nodes:
        # The lowest coefficients of this node's polynomial, exactly: floats would cancel.
        series = [Fraction(1)] + [Fraction(0)] * order
        for other in nodes:
            if other != node:
                raised = zip([Fraction(0), *series], series, strict=False)
                series = [(lower - other * own) / (node - other) for lower, own in raised]
        taps.append(float(series[order] * math.factorial(order)))
    return np.array(taps)


def even_response(taps: Floats, theta: Floats) -> Floats:
    """Return a symmetric mask's transfer function at `theta`, in radians per pixel."""
    return np.asarray(np.cos(theta[..., None] * offsets(len(taps))) @ taps)


def odd_response(taps: Floats, theta: Floats) -> Floats:
    """Return an antisymmetric mask's transfer function at `theta`, without its factor i."""
    return np.asarray(np.sin(theta[..., None] * offsets(len(taps))) @ taps)


def plane_response(mask: Floats, theta_y: Floats, theta_x: Floats) -> Values:
    """Return a 2-D mask's complex transfer function at wave numbers in radians per pixel."""
    down = np.exp(1j * theta_y[..., None] * offsets(mask.shape[0]))
    across = np.exp(1j * theta_x[..., None] * offsets(mask.shape[1]))
    return np.asarray(np.sum(down @ mask * across, axis=-1))

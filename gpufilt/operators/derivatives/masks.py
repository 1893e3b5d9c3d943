"""Turns a `family`, which is a name or a design, into masks for derivatives."""

import functools
import math
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core import checks
from ...core.masks import SeparableMask, Weights
from ...core.taps import gaussian_taps
from ...design import builtin
from ...design.optimizer.ansatz import lagrange
from ...design.results import Derivative, Design, Gradient, Laplacian, SecondDerivatives
from .primitives import MAX_RESPONSES, Bank

GradientFamily = str | Gradient | Derivative
HessianFamily = GradientFamily | SecondDerivatives
LaplaceFamily = HessianFamily | Laplacian

MAX_SIGMA = checks.MAX_TAPS // 16

_NAMES = tuple(dict.fromkeys(name for name, _ in builtin.GRADIENTS))
_OPTIMAL_SIZES = {"optimal3": 3, "optimal5": 5}
_SECOND_DIFFERENCES = {
    "central": np.array([1.0, -2, 1]),
    "central5": np.array([-1, 16, -30, 16, -1]) / 12,
}


def check_family(family: Any, names: Sequence[str], *kinds: type[Design]) -> None:
    """Raise unless `family` is one of the `names`, or a design of one of these `kinds`."""
    if isinstance(family, str):
        checks.choice(family, "family", names)
    elif not isinstance(family, kinds):
        is_design = isinstance(family, Design)
        given = f"a {family.kind} design" if is_design else reprlib.repr(family)
        makers = " or ".join(f"gf.design.{kind.kind}" for kind in kinds)
        raise TypeError(
            f"family is {given}; it must be one of {', '.join(map(repr, names))}, "
            f"or a result of {makers}"
        )


def check_sigma(value: object, name: str) -> float:
    """Check a Gaussian's standard deviation, so that its mask is not too long at any order."""
    return checks.positive(value, name, max=MAX_SIGMA)


def derivatives(family: HessianFamily, orders: Sequence[Sequence[int]]) -> list[list[Weights]]:
    """Return the taps along each axis, for several derivatives of the same total order.

    Each row of `orders` is one derivative, and holds its order along each axis.
    """
    total, ndim = sum(orders[0]), len(orders[0])
    check_family(family, _NAMES, Gradient, Derivative, *[SecondDerivatives] * (total == 2))
    if total == 2 and isinstance(family, str):
        family = _named_second_derivatives(family, ndim)
    if isinstance(family, SecondDerivatives):
        by_order = [family.smoother, family.mixed, family.second]
    else:  # the gradient, applied `total` times
        derivative, smoother = _gradient_taps(family, ndim)
        by_order = [
            functools.reduce(np.convolve, [derivative] * order + [smoother] * (total - order))
            for order in range(total + 1)
        ]
    return [[by_order[order] for order in per_axis] for per_axis in orders]


def gradient_bank(family: GradientFamily, ndim: int, spacing: object) -> Bank:
    """Return the mask of the first derivative along each axis."""
    orders = np.eye(ndim, dtype=int).tolist()
    return _divide_by_spacing(derivatives(family, orders), orders, spacing)


def hessian_bank(family: HessianFamily, ndim: int, spacing: object) -> Bank:
    """Return the masks of the Hessian's upper triangle, row by row."""
    units = np.eye(ndim, dtype=int)
    orders = np.add(*(units[axes] for axes in np.triu_indices(ndim))).tolist()
    return _divide_by_spacing(derivatives(family, orders), orders, spacing)


def laplace_bank(family: LaplaceFamily, ndim: int, spacing: object) -> Bank:
    """Return one mask for each axis. The Laplacian is the sum of their responses."""
    check_family(family, _NAMES, Laplacian, SecondDerivatives, Gradient, Derivative)
    orders = (2 * np.eye(ndim, dtype=int)).tolist()
    if isinstance(family, str) and family in _OPTIMAL_SIZES:
        family = builtin.LAPLACIANS[_OPTIMAL_SIZES[family], ndim]
    if isinstance(family, Laplacian):
        taps = [[family.second if order else family.smoother for order in row] for row in orders]
    else:
        taps = derivatives(family, orders)
    return _divide_by_spacing(taps, orders, spacing)


def steering(order: object, sigma: object, family: HessianFamily) -> Bank:
    """Return the masks of the terms of (sin Dy + cos Dx)^order, by rising powers of the cosine."""
    n = checks.integer(order, "order", min=1, max=MAX_RESPONSES - 1)
    if sigma is None:
        taps = derivatives(family, [(n - k, k) for k in range(n + 1)])
    elif isinstance(family, str) and family == "optimal5":
        by_order = gaussian_derivatives(check_sigma(sigma, "sigma"), n)
        taps = [[by_order[n - k], by_order[k]] for k in range(n + 1)]
    else:
        raise ValueError(f"sigma={sigma} chooses Gaussian derivatives; give no family with it")
    return tuple(SeparableMask((math.comb(n, k) * y, x)) for k, (y, x) in enumerate(taps))


def gaussian_derivatives(sigma: float, max_order: int) -> list[Weights]:
    """Return the taps of a Gaussian's derivatives of orders 0 to `max_order`.

    Their length grows with `max_order`: higher orders have longer tails, and a mask that lacks them
    does not steer. At a tiny sigma, a high order may need more taps than the others.
    """
    radius = math.ceil((3.5 + max_order / 2) * sigma)
    return [gaussian_taps(sigma, order=order, radius=radius) for order in range(max_order + 1)]


def _gradient_taps(family: GradientFamily, ndim: int) -> tuple[Weights, Weights]:
    """Return a family's derivative, and the smoother that it applies along the other axes."""
    design = builtin.GRADIENTS[family, ndim] if isinstance(family, str) else family
    if isinstance(design, Gradient):
        return design.derivative, design.smoother
    # An even derivative lies between the pixels, so the other axes must move there too.
    size = len(design.taps)
    return np.asarray(design), np.ones(1) if size % 2 else lagrange(size, 0)


def _named_second_derivatives(name: str, ndim: int) -> SecondDerivatives | Gradient:
    if name in _OPTIMAL_SIZES:
        return builtin.SECOND_DERIVATIVES[_OPTIMAL_SIZES[name]]
    first = builtin.GRADIENTS[name, ndim]
    if name in _SECOND_DIFFERENCES:
        return SecondDerivatives(_SECOND_DIFFERENCES[name], first.smoother, first.derivative, 0)
    return first


def _divide_by_spacing(taps: list[list[Weights]], orders: list[list[int]], spacing: object) -> Bank:
    steps = checks.per_axis(spacing, "spacing", len(orders[0]), _check_step)
    return tuple(
        SeparableMask(
            line / step**order for line, order, step in zip(lines, per_axis, steps, strict=True)
        )
        for lines, per_axis in zip(taps, orders, strict=True)
    )


def _check_step(value: object, name: str) -> float:
    """Check a spacing, whose limits keep the taps of a second derivative within float32."""
    step = checks.number(value, name)
    if not 1e-15 <= abs(step) <= 1e15:
        raise ValueError(f"{name}={value} is out of range; its size must be from 1e-15 to 1e15")
    return step

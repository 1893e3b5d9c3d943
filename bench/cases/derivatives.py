"""Derivatives, steering and the structure tensor."""

import numpy as np

from bench import composed
from bench.cases.case import Case, Formulation, by_both, step
from bench.composed import ByOpenCv, ByScipy
from gpufilt.operators.derivatives import masks


def _gradient_magnitude() -> Case:
    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out: it.cv.magnitude(*composed.scharr(ByOpenCv(it), a), out),
        "scipy": lambda it, a, out: it.xp.hypot(*composed.scharr(ByScipy(it), a)),
        "skimage": lambda it, a, out: it.filters.scharr(a) * 0.5**0.5,
    }
    return Case(
        "Derivatives",
        "gradient_magnitude, scharr",
        step("gradient_magnitude", family="scharr"),
        peers,
    )


def _steering() -> Case:
    return Case(
        "Steering",
        "directional_derivative, order 2",
        step("directional_derivative", order=2),
        by_both(composed.steered, masks.steering(2, None, "optimal5")),
        images=lambda image: {"angle": np.ascontiguousarray(image.T) / 40},
    )


CASES = (
    _gradient_magnitude(),
    _steering(),
    Case(
        "Structure",
        "structure_tensor, rho 2",
        step("structure_tensor", 2, family="scharr"),
        by_both(composed.structure_tensor, 2),
    ),
)

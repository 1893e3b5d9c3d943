"""Filters that preserve edges."""

from bench import composed
from bench.cases.case import Case, step


def _bilateral() -> Case:
    return Case(
        "Nonlinear",
        "bilateral, sigma 2",
        step("bilateral", 2, 30, window="disc"),
        {"opencv": lambda it, a, out: it.cv.bilateralFilter(a, 13, 30, 2, out)},
        oracle=lambda a: composed.bilateral(a, 2, 30),
    )


CASES = (_bilateral(),)

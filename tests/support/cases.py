"""Every example of every registered operator, as test cases."""

from typing import NamedTuple

import numpy as np
import pytest

from gpufilt.core.synthetic import synthetic_gaps, synthetic_image
from gpufilt.operators.registry import OPERATORS, Example, Operator
from gpufilt.operators.selfcheck import disagreement

SHAPE = (2, 43, 75)


class Case(NamedTuple):
    operator: Operator
    example: Example

    def keywords(self, shape=SHAPE):
        return {"axes": (-2, -1)} | self.example.keywords(self.operator, shape)

    @property
    def step(self):
        return self.operator.step((), self.keywords())

    @property
    def operation(self):
        return self.step.operation

    def usable(self, shape):
        """The shape, with a second frame if the operator needs one."""
        return (max(shape[0], 1 + self.operation.couples_time), *shape[1:])

    def __call__(self, image, **keywords):
        """Always a tuple of results."""
        own = self.keywords(tuple(image.shape))
        results = self.operator.function(image, **own | keywords)
        return results if len(self.operation.results) > 1 else (results,)

    def assert_agree(self, actual, expected):
        for one, other, result in zip(actual, expected, self.operation.results, strict=True):
            assert not (difference := disagreement(one, other, result, self.example)), difference


CASES = {
    f"{name}-{index}": Case(operator, example)
    for name, operator in OPERATORS.items()
    for index, example in enumerate(operator.examples)
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
every_operator = pytest.mark.parametrize(
    "case", [CASES[f"{name}-0"] for name in OPERATORS], ids=list(OPERATORS)
)

# For costly checks. `make test` runs a part of each, and `make test-all` the rest.
further_cases_are_slow = pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=name, marks=() if name.endswith("-0") else pytest.mark.slow)
        for name, case in CASES.items()
    ],
)
cuda_is_slow = pytest.mark.parametrize(
    "backend", [pytest.param("cuda", marks=pytest.mark.slow), "cpu", "numpy"], indirect=True
)


def valid_image(shape=SHAPE, dtype=np.float32):
    """Whole numbers, so that every type holds the same image."""
    return np.rint(synthetic_image(shape)).astype(dtype)


def gappy_image(shape=SHAPE, dtype=np.float32):
    return np.where(synthetic_gaps(shape), np.nan, synthetic_image(shape)).astype(dtype)

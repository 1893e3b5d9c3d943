"""Finds the best parameters that are integers over a denominator, by branch and bound.

Rounding is not enough: where taps can make up for each other, the best integers lie several units
from the real optimum (Scharr 2000, chapter 4).
"""

import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ...core import checks
from ...core.dtypes import Floats
from .solver import Point, Problem, as_real, descend

WORK_LIMIT = 300_000_000  # in the units of Problem.work, about ten seconds

_BOUND_TOLERANCE = 1e-3
_MAX_NOISE_GROWTH = 1.5
_MAX_DENOMINATOR = 2**24  # finer steps are as good as float32, so design in floating point

NoisePower = Callable[[Floats], float]


def check_denominator(value: object) -> int | None:
    """Validate the `denominator` of a design. None asks for floating-point taps."""
    if value is None:
        return None
    return checks.strict_integer(value, "denominator", min=1, max=_MAX_DENOMINATOR)


def best_integers(
    problem: Problem, optimum: Floats, denominator: int, noise: NoisePower | None = None
) -> Point:
    """Search outwards from the real `optimum`, and warn if the limit on work ends the search.

    An error of direction ignores a factor that all components share, so huge taps can imitate a
    finer denominator while they amplify noise. Such a problem supplies `noise`, the power of white
    noise that given parameters let through. The search skips points that let through much more than
    the optimum does.
    """
    search = _Search(problem, optimum, denominator, noise or (lambda _: 0.0))
    search.branch(optimum, _stiffest_first(problem, optimum))
    if search.exhausted:
        _warn(
            f"the search for taps over denominator={denominator} stopped at its limit; these are "
            "the best it found, and better ones may exist"
        )
    search.scan_neighbours()
    if search.best.error == math.inf:
        raise ValueError(f"no multiples of 1/denominator fit the ansatz, got {denominator=}")
    return search.best


class _Search:
    """The state of a depth-first branch and bound, with the best integer point so far."""

    def __init__(
        self, problem: Problem, optimum: Floats, denominator: int, noise: NoisePower
    ) -> None:
        self.problem = problem
        self.denominator = denominator
        self.best = problem.at(np.round(optimum * denominator) / denominator)
        self.limit = problem.work + WORK_LIMIT
        self.noise = noise
        self.noise_limit = _MAX_NOISE_GROWTH * noise(optimum)

    def promising(self, node: Point) -> bool:
        return node.error < self.best.error and self.noise(node.parameters) <= self.noise_limit

    @property
    def exhausted(self) -> bool:
        return self.problem.work > self.limit

    def branch(self, relaxed: Floats, free: Sequence[int]) -> None:
        """Fix the first free parameter at each promising integer in turn, nearest first.

        The real optimum over the other parameters is a lower bound for a node's subtree. It grows
        with the distance from `relaxed`, so a side is finished once its bound is no better than the
        best point.
        """
        index, rest = free[0], free[1:]
        centre = relaxed[index] * self.denominator
        sides = {-1: (math.floor(centre), relaxed), 1: (math.floor(centre) + 1, relaxed)}
        while sides and not self.exhausted:
            side = min(sides, key=lambda key: abs(sides[key][0] - centre))
            integer, neighbour = sides.pop(side)
            start = neighbour.copy()
            start[index] = integer / self.denominator
            node = descend(self.problem, start, rest, _BOUND_TOLERANCE)
            if self.promising(node):
                sides[side] = (integer + side, node.parameters)
                if rest:
                    self.branch(node.parameters, rest)
                else:
                    self.best = node

    def scan_neighbours(self) -> None:
        """Move one or two parameters by a unit for as long as that lowers the error.

        The bounds of `branch` are only local optima, so it can miss such points.
        """
        units = np.eye(len(self.best.parameters))
        singles = [*units, *-units]
        self.limit = self.problem.work + WORK_LIMIT // 10
        centre = None
        while self.best is not centre:
            centre = self.best
            integers = np.round(centre.parameters * self.denominator)
            pairs = (first + second for first, second in itertools.combinations(singles, 2))
            for move in itertools.chain(singles, pairs):
                if self.exhausted:
                    return
                neighbour = self.problem.at((integers + move) / self.denominator)
                if self.promising(neighbour):
                    self.best = neighbour


def _stiffest_first(problem: Problem, optimum: Floats) -> list[int]:
    """Order the parameters for branching, first those that the others can least make up for.

    That order gives the narrowest tree.
    """
    remaining = list(range(len(optimum)))
    triangle = np.asarray(np.linalg.qr(as_real(problem.jacobian(optimum, remaining)), mode="r"))
    order = []
    while remaining:
        slack = np.linalg.norm(np.linalg.pinv(triangle[:, remaining]), axis=1)
        order.append(remaining.pop(int(np.argmin(slack))))
    return order


def _warn(message: str) -> None:
    """Issue a warning that points at the first caller outside `gpufilt.design`."""
    frame, level = inspect.currentframe(), 1
    while frame and Path(frame.f_code.co_filename).is_relative_to(Path(__file__).parents[1]):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)

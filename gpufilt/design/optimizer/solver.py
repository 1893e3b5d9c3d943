"""Minimises a residual over real parameters, in the L2 or the maximum norm.

For both norms it linearises, solves the linear problem, and halves the step until the error falls.
That is Gauss-Newton for the L2 norm, and sequential linear programming for the maximum.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...core.dtypes import Floats, Values
from .grid import Norm, magnitude

_MAX_STEPS = 100
_MAX_HALVINGS = 20
_MAX_CUTS = 50
_DIFFERENCE_STEP = 1e-8  # small beside what a long smoother leaves of the Nyquist frequency
_MINIMAX_TOLERANCE = 1e-6
_ROUNDING = 1e-15  # errors below this are noise

# Work is counted in grid points evaluated rather than in seconds, so that a limit on it gives the
# same result on any machine. These are the rough equivalents of the other costs.
_WORK_PER_CALL = 2_000
_WORK_PER_PROGRAMME = 100_000


class Point(NamedTuple):
    parameters: Floats
    error: float


class Problem:
    """A residual whose norm is to be minimised, and the work spent on it so far."""

    linear = False

    def __init__(self, residual: Callable[[Floats], Values], norm: Norm) -> None:
        self._residual = residual
        self.norm = norm
        self.work = 0

    def residual(self, parameters: Floats) -> Values:
        with np.errstate(all="ignore"):  # a trial step may leave the domain of the ansatz
            values = self._residual(parameters)
        self.work += _WORK_PER_CALL + values.size
        return values

    def at(self, parameters: Floats) -> Point:
        return Point(parameters, magnitude(self.residual(parameters), self.norm))

    def jacobian(self, parameters: Floats, free: Sequence[int]) -> Values:
        """Return the residual's derivatives by the `free` parameters, from central differences."""
        columns = []
        for index in free:
            step = np.zeros_like(parameters)
            step[index] = _DIFFERENCE_STEP * max(1, abs(parameters[index]))
            change = self.residual(parameters + step) - self.residual(parameters - step)
            columns.append(np.where(np.isfinite(change), change, 0) / (2 * step[index]))
        return np.transpose(columns)


class LinearProblem(Problem):
    """A residual that is linear in its `count` parameters, held as a matrix."""

    linear = True

    def __init__(self, residual: Callable[[Floats], Values], norm: Norm, count: int) -> None:
        constant = residual(np.zeros(count))
        system = np.transpose([residual(unit) - constant for unit in np.eye(count)] + [constant])
        if norm == "l2":
            # QR gives the same norm from count + 1 rows, which makes the nodes of a search cheap.
            system = np.asarray(np.linalg.qr(as_real(system), mode="r"))
        self._matrix = system[:, :-1]
        super().__init__(lambda parameters: self._matrix @ parameters + system[:, -1], norm)

    def jacobian(self, parameters: Floats, free: Sequence[int]) -> Values:
        return self._matrix[:, free]


def as_real(values: Values) -> Floats:
    """Stack the real parts above the imaginary parts, which keeps the L2 norm."""
    return np.concatenate([values.real, values.imag]) if np.iscomplexobj(values) else values


def descend(problem: Problem, start: Floats, free: Sequence[int], tolerance: float) -> Point:
    """Vary the `free` parameters until a step lowers the error by less than `tolerance` of it."""
    point = problem.at(start)
    for _ in range(_MAX_STEPS):
        if not free or not _ROUNDING < point.error < np.inf:
            break
        previous, point = point, _step(problem, point, free)
        if problem.linear or point.error >= previous.error * (1 - tolerance):
            break
    return point


def _step(problem: Problem, point: Point, free: Sequence[int]) -> Point:
    residual = problem.residual(point.parameters)
    jacobian = problem.jacobian(point.parameters, free)
    problem.work += jacobian.size * (10 + len(free)) // 20
    step = np.zeros_like(point.parameters)
    if problem.norm == "l2":
        step[free] = np.linalg.lstsq(as_real(jacobian), -as_real(residual))[0]
    else:
        step[free] = _minimax_step(problem, jacobian, residual / point.error) * point.error
    for halvings in range(1 if problem.linear else _MAX_HALVINGS):
        candidate = problem.at(point.parameters + step / 2**halvings)
        if candidate.error < point.error:
            return candidate
    return point


def _minimax_step(problem: Problem, jacobian: Values, residual: Values) -> Floats:
    """Return the step that minimises max |residual + jacobian @ step|, given max |residual| = 1.

    A modulus is the largest projection on any direction, so each point and direction gives one
    linear constraint. Few of them bind, so this cutting-plane method adds only violated ones.
    """
    from scipy.optimize import linprog

    # Orthogonal columns of unit RMS keep the programme well scaled, and its solution within ±2.
    _, singular, rotation = np.linalg.svd(as_real(jacobian), full_matrices=False)
    kept = singular > singular[0] * 1e-13
    to_step = rotation[kept].T / singular[kept] * np.sqrt(len(residual))
    columns = jacobian @ to_step
    count = columns.shape[1]

    best, lowest = np.zeros(count), 1.0
    rows, limits = np.empty((0, count + 1)), np.empty(0)
    current, bound = residual, 0.0
    for _ in range(_MAX_CUTS):
        violated = np.flatnonzero(np.abs(current) > bound)
        violated = violated[np.argsort(-np.abs(current[violated]))]
        points = violated[:: 1 + len(violated) // (64 + 8 * count)]
        direction = np.conj(np.sign(current[points]))
        cuts = (direction[:, None] * columns[points]).real
        rows = np.vstack([rows, np.column_stack([cuts, -np.ones(len(points))])])
        limits = np.append(limits, -(direction * residual[points]).real)
        programme = linprog(
            np.eye(count + 1)[-1], rows, limits, bounds=[(-2, 2)] * count + [(0, None)]
        )
        problem.work += _WORK_PER_PROGRAMME + 40 * rows.size + len(residual)
        if not programme.success:
            break
        current, bound = residual + columns @ programme.x[:-1], programme.x[-1]
        if np.abs(current).max() < lowest:
            best, lowest = programme.x[:-1], np.abs(current).max()
        if lowest <= bound + _MINIMAX_TOLERANCE:
            break
    return np.asarray(to_step @ best)

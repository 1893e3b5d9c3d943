"""The operation behind most derivatives: a bank of masks, and a rule for their responses."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...core import checks
from ...engine.operation import Context, Operation, OutputSpec
from . import primitives
from .primitives import Bank, Combination, CombineRule, reach

DERIVATIVE = OutputSpec("value", "derivative", 0)


class FilterBank(Operation):
    def __init__(
        self,
        masks: Bank,
        rule: CombineRule,
        results: tuple[OutputSpec, ...] = (DERIVATIVE,),
        result_type: Callable[..., Any] = tuple,
    ) -> None:
        self.halo, self.results, self.result_type = reach(masks), results, result_type
        self.is_linear = rule in ("each", "sums", "steered")
        self.temporaries = len(masks)  # if it cannot be fused
        self._masks, self._rule = masks, rule

    def apply(self, context: Context) -> None:
        primitives.filter_bank(
            context.backend, context.source, context.targets, self._masks, Combination(self._rule)
        )


class Angle(NamedTuple):
    """An argument that is a number or an image."""

    number: float
    aux_inputs: dict[str, Any]

    @classmethod
    def of(cls, angle: Any) -> "Angle":
        if checks.is_sequence(angle):
            return cls(0.0, {"angle": angle})
        return cls(checks.number(angle, "angle"), {})


def require_axes(operator: str, ndim: int, *allowed: int) -> None:
    if ndim not in allowed:
        counts = " or ".join(map(str, allowed))
        raise ValueError(f"{operator} works on {counts} axes, but `axes` names {ndim}")


def width(value: object, name: str) -> float:
    """A Gaussian's standard deviation, whose mask is of a sane length at any order."""
    return checks.positive(value, name, max=checks.MAX_TAPS // 16)

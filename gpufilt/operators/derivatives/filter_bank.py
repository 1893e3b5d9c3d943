"""The operation behind most derivatives: a bank of masks, and a rule for their responses."""

from collections.abc import Callable
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ...core import checks
from ...engine.operation import Context, Operation, OutputSpec
from . import primitives
from .primitives import Bank, Combination, CombineRule, bank_halo

DERIVATIVE = OutputSpec("value", "derivative", 0)


class FilterBank(Operation):
    """Correlates an image with several separable masks, and combines the responses by a rule."""

    def __init__(
        self,
        masks: Bank,
        rule: CombineRule,
        results: tuple[OutputSpec, ...] = (DERIVATIVE,),
        result_type: Callable[..., Any] = tuple,
    ) -> None:
        self.halo, self.results, self.result_type = bank_halo(masks), results, result_type
        self.is_linear = rule in ("each", "sums", "steered")
        self.temporaries = len(masks)  # needed only if the bank takes several launches
        self._masks, self._rule = masks, rule

    def apply(self, context: Context) -> None:
        primitives.filter_bank(
            context.backend, context.source, context.targets, self._masks, Combination(self._rule)
        )


class Angle(NamedTuple):
    """An angle in radians: one `number` for all pixels, or an image under `aux_inputs`."""

    number: float
    aux_inputs: dict[str, Any]

    @classmethod
    def of(cls, angle: ArrayLike) -> "Angle":
        if checks.is_sequence(angle):
            return cls(0.0, {"angle": angle})
        return cls(checks.number(angle, "angle"), {})

"""A backend that launches kernels. Its subclasses say how a GPU and a CPU do that."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from ...core.image import Array, DType
from ..base import Backend
from ..fft import FftPlan
from .tiles import TileLimits


class CompiledBackend(Backend):
    implementation = "compiled"
    limits: TileLimits

    @property
    def may_wait(self) -> bool:
        """Whether `download` is allowed. It is not while a GPU's stream is captured in a graph."""
        return True

    def kept(self, origin: object, key: Hashable, make: Callable[[], Array]) -> Array:
        """Return `make()`, which depends on nothing but `origin` and `key`, and is only read.

        A backend may keep the array for as long as `origin` lives, so that must never change.
        """
        return make()

    @abstractmethod
    def address(self, array: Array) -> int:
        """Return the address of an array's first element."""

    @abstractmethod
    def workers(self, work: int) -> int:
        """Return how many host threads should share `work` multiplications."""

    @abstractmethod
    def run(self, kernel: str, arguments: Any, tiles: int, workers: int) -> None:
        """Run a kernel instance on all its tiles. `arguments` is its struct."""

    @abstractmethod
    def bind_chain(self, kernels: Sequence[str], chain: Any, links: Sequence[Any]) -> str:
        """Prepare a chain of these instances, and return its name for `run`.

        `chain` is its struct, and `links` are the instances' arguments within that.
        """

    def can_pass(self, links: Sequence[Any]) -> bool:
        """Return whether one launch can take the arguments of all these links."""
        return True

    @abstractmethod
    def plan_fft(self, shape: tuple[int, ...], rank: int, work_dtype: DType) -> FftPlan:
        """Plan real transforms of arrays of this shape, over their last `rank` axes."""

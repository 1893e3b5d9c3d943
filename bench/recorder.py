"""Collects the timings of one run, and decides how much effort each may take."""

from datetime import UTC, datetime
from typing import NamedTuple

from bench import machine
from bench.runs import Run, Timing

_PATIENCE = 6


class Effort(NamedTuple):
    sides: tuple[int, ...]
    gpu_sides: tuple[int, ...]
    """Further ones, to fill a GPU."""
    seconds: float
    """To spend on the rounds of one timing."""
    least_rounds: int
    most_seconds: float
    """A size is left out if a smaller one shows that a call would take longer. The fastest
    backend and the fastest peer get `_PATIENCE` times as long."""


QUICK = Effort((256, 1024, 4096), (8192,), seconds=0.05, least_rounds=3, most_seconds=0.15)
FULL = Effort(
    (256, 512, 1024, 2048, 4096, 8192), (16384,), seconds=1, least_rounds=5, most_seconds=3
)


class Recorder:
    def __init__(self, effort: Effort, sides: tuple[int, ...] | None) -> None:
        self.effort = effort
        self.sides = sides or effort.sides + effort.gpu_sides * machine.has_gpu()
        self.timings: list[Timing] = []
        self.faulty: set[tuple[str, ...]] = set()
        """Peers that were wrong once, and are not waited for again."""
        self._left_out: dict[str, None] = {}
        self._latest: dict[tuple[str, ...], Timing] = {}

    def add(self, timing: Timing) -> None:
        self.timings.append(timing)
        self._latest[
            timing.case, timing.dtype, timing.library, timing.backend, timing.placement
        ] = timing

    def leave_out(self, line: str) -> None:
        self._left_out[line] = None

    def would_be_slow(self, key: tuple[str, ...], side: int) -> bool:
        """Never so for a GPU, whose small sizes tell its latency and not its speed."""
        smaller = self._latest.get(key)
        if smaller is None or smaller.placement in ("device", "bus"):
            return False
        rivals = (
            other.median
            for other in self.timings
            if other.contest == smaller.contest
            and (other.library == "gpufilt") == (smaller.library == "gpufilt")
        )
        allowed = self.effort.most_seconds * (_PATIENCE if smaller.median == min(rivals) else 1)
        return smaller.median * (side / smaller.side) ** 2 > allowed

    def run(self) -> Run:
        return Run(
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            commit=machine.commit(),
            hardware=machine.hardware(),
            software=machine.software(),
            bandwidth=machine.bandwidth(1 << 16 if machine.is_emulated() else 1 << 29),
            timings=self.timings,
            left_out=list(self._left_out),
        )

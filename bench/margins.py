"""The `cpu` backend's margin over the fastest peer, case by case.

This is for tuning: the contenders take turns, so that a slow moment of the machine hits all alike.
"""

import itertools
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from bench.cases.case import Case
from bench.peers import PEERS
from bench.prepared_case import PreparedCase

_OURS = "gpufilt"
_TURNS = 3
_FAR_BEHIND = 3
"""A peer that takes this many times as long as the fastest peer is not timed again."""


class Margin(NamedTuple):
    case: str
    dtype: str
    side: int
    seconds: float
    peer: str
    ratio: float
    """Our speed over the peer's."""

    @property
    def is_met(self) -> bool:
        return self.ratio >= (1 if self.side >= 1024 else 0.7)

    def settles(self, larger_side: int) -> bool:
        """Whether the peer is so far behind and so slow that a larger size would only cost time."""
        peer_seconds = self.seconds * self.ratio * (larger_side / self.side) ** 2
        return self.ratio > 8 and peer_seconds > 1

    def __str__(self) -> str:
        what = f"{self.case}, {self.dtype}, {self.side}"
        line = f"{what:64} {self.seconds * 1e3:9.2f} ms {self.ratio:7.2f}x {self.peer}"
        return line if self.is_met else f"{line}  BEHIND"


def margins(case: Case, dtype: str, sides: Sequence[int], seconds: float) -> Iterator[Margin]:
    """For each side in turn. Raises ValueError if a result is wrong."""
    peers = [peer for peer in PEERS if peer.backend == "cpu" and peer.dialect in case.peers]
    margin = None
    for side in sorted(sides):
        if margin and margin.settles(side):
            return
        prepared = PreparedCase(case, dtype, side)
        with ExitStack() as configured:
            calls = {_OURS: prepared.ours("cpu", "host", Path())}
            for peer in peers:
                library = peer.load()
                configured.enter_context(peer.configured(library))
                calls[peer.name] = prepared.theirs(peer, library, "host")
            for name, call in calls.items():
                if fault := prepared.fault(call.fetch(call.run()), is_ours=name == _OURS):
                    raise ValueError(f"{case.name}, {dtype}, {side}: {name}: {fault}")
            times = _in_turns({name: call.run for name, call in calls.items()}, seconds)
        ours = times.pop(_OURS)
        fastest = min(times, key=times.__getitem__)
        peers = [peer for peer in peers if times[peer.name] < _FAR_BEHIND * times[fastest]]
        yield (margin := Margin(case.name, dtype, side, ours, fastest, times[fastest] / ours))


def _in_turns(calls: dict[str, Callable[[], Any]], seconds: float) -> dict[str, float]:
    """Each call's median time. A peer that is far behind another drops out."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(_TURNS):
        for name, call in calls.items():
            times[name] += _repeated(call, seconds / _TURNS)
        best = min(min(taken) for name, taken in times.items() if name != _OURS)
        if best > max(_FAR_BEHIND * min(times[_OURS]), seconds):  # a slow peer, and a clear lead
            break
        calls = {
            name: call
            for name, call in calls.items()
            if name == _OURS or min(times[name]) < _FAR_BEHIND * best
        }
    return {name: statistics.median(taken) for name, taken in times.items()}


def _repeated(call: Callable[[], Any], seconds: float) -> list[float]:
    """A turn has many short calls, since the last library's threads may spin for a while."""
    moments = [time.perf_counter()]
    while moments[-1] < moments[0] + seconds:
        call()
        moments.append(time.perf_counter())
    return [end - start for start, end in itertools.pairwise(moments)]

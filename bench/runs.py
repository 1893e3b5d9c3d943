"""A run of the harness, and its file."""

import json
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from gpufilt.io import atomic

FORMAT = "gpufilt-bench"
VERSION = 1

PLACEMENTS = {
    "host": "in memory",
    "device": "on the device",
    "bus": "with transfers",
    "file": "file to file",
}


class Timing(NamedTuple):
    family: str
    case: str
    dtype: str
    side: int
    library: str
    """"gpufilt", or a peer."""
    backend: str
    """For a peer, "cpu" or "cuda" by where it runs."""
    placement: str
    median: float
    """In seconds, as the spread is: the range of the middle half of the rounds."""
    spread: float
    rounds: int
    bytes: int
    """Of the inputs and the results: the least that must be moved."""

    @property
    def megapixels_per_second(self) -> float:
        return self.side**2 / 1e6 / self.median

    @property
    def contest(self) -> tuple[str, str, int, str]:
        """Timings with the same one can be compared."""
        return self.case, self.dtype, self.side, self.placement


class Run(NamedTuple):
    created: str
    commit: str | None
    hardware: dict[str, Any]
    software: dict[str, str]
    bandwidth: dict[str, float]
    timings: list[Timing]
    left_out: list[str]
    """What was not timed, and why."""

    @property
    def title(self) -> str:
        gpu = self.hardware["gpu"]
        host = f"{self.hardware['processor']}, {self.hardware['threads']} threads"
        return f"{gpu['name']} with {host}" if gpu else host

    @property
    def ours(self) -> list[Timing]:
        return [timing for timing in self.timings if timing.library == "gpufilt"]

    def share(self, timing: Timing) -> float:
        """Of the rate at which a plain copy moves its bytes."""
        limit = self.bandwidth["host" if timing.placement == "file" else timing.placement]
        return timing.bytes / timing.median / limit

    def fastest_peer(self, timing: Timing) -> Timing | None:
        peers = (t for t in self.timings if t.library != "gpufilt" and t.contest == timing.contest)
        return min(peers, key=lambda peer: peer.median, default=None)

    def save(self, folder: Path) -> Path:
        """Under a new name. The figures that follow from the times are there for other readers."""

        def with_figures(timing: Timing) -> dict[str, Any]:
            peer = self.fastest_peer(timing) if timing.library == "gpufilt" else None
            figures = timing._asdict() | {
                "megapixels_per_second": timing.megapixels_per_second,
                "share_of_copy": self.share(timing),
                "fastest_peer": peer and peer.library,
                "ratio_to_peer": peer and peer.median / timing.median,
            }
            return {k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in figures.items()}

        head = {"format": FORMAT, "version": VERSION} | self._asdict()
        del head["timings"]
        rows = ",\n".join(f"  {json.dumps(with_figures(timing))}" for timing in self.timings)
        text = f'{json.dumps(head, indent=1)[:-2]},\n "timings": [\n{rows}\n ]\n}}\n'
        stem = re.sub(r"[^a-z0-9]+", "-", f"{self.created[:10]} {self.title}".lower())
        names = (folder / f"{stem}{f'-{n}' * (n > 1)}.json" for n in range(1, 1 << 30))
        atomic.write_atomically(
            path := next(name for name in names if not name.exists()), text.encode()
        )
        return path


def load(path: Path) -> Run:
    try:
        content = json.loads(path.read_bytes())
        if content["format"] != FORMAT:
            raise KeyError("format")
        if content["version"] <= VERSION:
            fields = {name: content[name] for name in Run._fields}
            return _checked(Run(**fields | {"timings": list(_timings(content["timings"]))}))
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"{path} is not a whole run of the harness ({error!r})") from None
    raise ValueError(
        f"{path} has format version {content['version']}, and this harness reads up to {VERSION}"
    )


def _timings(rows: Iterable[dict[str, Any]]) -> Iterable[Timing]:
    kinds = Timing.__annotations__
    return (Timing(*(kinds[name](row[name]) for name in Timing._fields)) for row in rows)


def _checked(run: Run) -> Run:
    """Tries all that a report asks of it, so that a damaged file is named at once."""
    rates = [*run.bandwidth.values(), *(v for t in run.timings for v in (t.median, t.side))]
    if not all(0 < rate < math.inf for rate in rates):
        raise ValueError("a time, a size or a bandwidth is not positive")
    for timing in run.timings:
        run.share(timing), PLACEMENTS[timing.placement]
    run.title, run.software.items(), list(run.left_out)
    return run

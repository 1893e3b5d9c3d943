"""Runs side by side, as a table for a terminal."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

from rich.console import Console
from rich.table import Table
from rich.text import Text

from bench.runs import PLACEMENTS, Run, Timing


class Row(NamedTuple):
    """One contest on one backend, with each run's timing if it has one."""

    first: Timing
    timings: list[Timing | None]

    @property
    def where(self) -> str:
        placement = self.first.placement
        return self.first.backend + f", {PLACEMENTS[placement]}" * (placement != "host")


def rows_of(runs: Sequence[Run]) -> list[Row]:
    rows: dict[object, Row] = {}
    for index, run in enumerate(runs):
        for timing in run.ours:
            row = rows.setdefault((timing.contest, timing.backend), Row(timing, [None] * len(runs)))
            row.timings[index] = timing
    order = list(dict.fromkeys((row.first.case, row.first.dtype) for row in rows.values()))
    return sorted(
        rows.values(),
        key=lambda r: (order.index((r.first.case, r.first.dtype)), r.where, r.first.side),
    )


def ratio(run: Run, timing: Timing) -> tuple[float, str] | None:
    """Our speed over that of the fastest peer, and its name."""
    peer = run.fastest_peer(timing)
    return peer and (peer.median / timing.median, peer.library)


def verdicts(run: Run) -> list[str]:
    """For each backend and placement, wins and losses alike."""
    ratios: dict[str, list[float]] = {}
    for row in rows_of([run]):
        if found := ratio(run, row.first):
            ratios.setdefault(row.where, []).append(found[0])
    return [
        f"{where}: ahead of the fastest peer in {sum(r >= 1 for r in all_)} cases and behind in "
        f"{sum(r < 1 for r in all_)}, from {min(all_):.2f}x to {max(all_):.2f}x, "
        f"{statistics.geometric_mean(all_):.2f}x in the geometric mean"
        for where, all_ in ratios.items()
    ]


def bandwidths(run: Run) -> str:
    return ", ".join(f"{name} {rate / 1e9:,.1f} GB/s" for name, rate in run.bandwidth.items())


def rate(timing: Timing) -> str:
    value = timing.megapixels_per_second
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def letter(index: int) -> str:
    return chr(ord("A") + index) if index < 26 else str(index + 1)


def print_table(runs: Sequence[Run]) -> None:
    table = Table("case", "type", "backend", box=None, pad_edge=False)
    table.add_column("side", justify="right")
    for index in range(len(runs)):
        for heading in (f"{letter(index)}: MP/s", "spread", "of copy"):
            table.add_column(heading, justify="right")
        table.add_column("x fastest peer")
    for row in rows_of(runs):
        cells = [row.first.case, row.first.dtype, row.where, str(row.first.side)]
        for run, timing in zip(runs, row.timings, strict=True):
            if timing is None:
                cells += [""] * 4
                continue
            found = ratio(run, timing)
            cells += [
                rate(timing),
                f"{timing.spread / timing.median:.0%}",
                f"{run.share(timing):.1%}",
            ]
            cells.append("{:6.2f} {}".format(*found) if found else "")
        table.add_row(*map(_plain, cells))
    console = Console(width=80 + 50 * len(runs))
    console.print(table)
    for index, run in enumerate(runs):
        console.print(_plain(f"{letter(index)}: {run.title}; copies at {bandwidths(run)}"))
        for line in verdicts(run):
            console.print(_plain(f"   {line}"))


def _plain(text: str) -> Text:
    """Neither markup nor a terminal's control codes, whatever a file holds."""
    return Text("".join(mark if mark.isprintable() else "?" for mark in text))

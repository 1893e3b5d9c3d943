"""Runs side by side, as one HTML page that needs nothing else.

It is built as a tree of elements, so whatever a file holds can only become text.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

from bench import tables
from bench.runs import Run, Timing
from bench.tables import Row

_COLOURS = ("#1f6fb2", "#d9822b", "#3b9c5a", "#9a4fb5", "#777777", "#c2404b")
_WIDEST_RATIO = 30
_STYLE = """
body { font: 14px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 1300px;
       margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.8em } summary { cursor: pointer }
table { border-collapse: collapse; width: 100% }
th, td { padding: 2px 8px; text-align: left; vertical-align: top; overflow-wrap: anywhere }
th { white-space: nowrap; color: #666; font-weight: 500; border-bottom: 1px solid #999 }
tr.first td { border-top: 1px solid #e3e3e3 }
.number { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap }
.chart { width: 16%; position: relative }
.bar { position: absolute; top: 6px; height: 12px; min-width: 1px }
.middle { position: absolute; top: 0; bottom: 0; left: 50%; border-left: 1px solid #444 }
"""


def _add(parent: Element, tag: str, text: Any = None, kind: str = "", style: str = "") -> Element:
    attributes = {"class": kind, "style": style}
    element = SubElement(parent, tag, {key: value for key, value in attributes.items() if value})
    element.text = None if text is None else str(text)
    return element


def html(runs: Sequence[Run]) -> bytes:
    root = Element("html", lang="en")
    head, body = _add(root, "head"), _add(root, "body")
    SubElement(head, "meta", charset="utf-8")
    _add(head, "title", "gpufilt benchmarks")
    _add(head, "style", _STYLE)
    _add(body, "h1", "gpufilt benchmarks")
    _machines(body, runs)
    _add(
        body,
        "p",
        "Each bar of speed is scaled to the fastest of its case and type. The bars against the "
        "fastest peer are logarithmic: a win goes to the right of the line, and a loss just as far "
        "to the left. An image that fits a cache can exceed 100 % of a copy in memory.",
    )
    rows = tables.rows_of(runs)
    for family in dict.fromkeys(row.first.family for row in rows):
        _add(body, "h2", family)
        _family(body, runs, [row for row in rows if row.first.family == family])
    return b"<!DOCTYPE html>\n" + tostring(root, "us-ascii", "html")


def _machines(body: Element, runs: Sequence[Run]) -> None:
    for index, run in enumerate(runs):
        _add(body, "h3", f"{tables.letter(index)}: {run.title}", style=f"color: {_colour(index)}")
        facts = _add(body, "ul")
        for line in (f"Copies at {tables.bandwidths(run)}", *tables.verdicts(run)):
            _add(facts, "li", line)
        about = {"created": run.created, "commit": run.commit} | run.hardware | run.software
        for title, lines in (
            ("Hardware and versions", [f"{key}: {value}" for key, value in about.items()]),
            (f"Not timed: {len(run.left_out)}", run.left_out),
        ):
            _add(details := _add(body, "details"), "summary", title)
            listing = _add(details, "ul")
            for line in lines:
                _add(listing, "li", line)


def _family(body: Element, runs: Sequence[Run], rows: list[Row]) -> None:
    table = _add(body, "table")
    heading = _add(table, "tr")
    for title in (
        "case",
        "backend",
        "side",
        "run",
        "MP/s",
        "",
        "spread",
        "of copy",
        "x peer",
        "",
        "fastest peer",
    ):
        is_number = title in ("side", "MP/s", "spread", "of copy", "x peer")
        _add(heading, "th", title, "number" * is_number)
    for (case, dtype), group in itertools.groupby(rows, lambda r: (r.first.case, r.first.dtype)):
        timed = [(row, i, t) for row in group for i, t in enumerate(row.timings) if t]
        fastest = max(timing.megapixels_per_second for *_, timing in timed)
        for position, (row, index, timing) in enumerate(timed):
            line = _add(table, "tr", kind="first" * (not position))
            _add(line, "td", "" if position else f"{case}, {dtype}")
            _add(line, "td", row.where)
            _add(line, "td", timing.side, "number")
            _add(line, "td", tables.letter(index), style=f"color: {_colour(index)}")
            _figures(line, runs[index], timing, fastest, _colour(index))


def _figures(line: Element, run: Run, timing: Timing, fastest: float, colour: str) -> None:
    def bar(cell: Element, left: float, width: float) -> None:
        _add(
            cell,
            "div",
            kind="bar",
            style=f"left: {left:.1%}; width: {width:.1%}; background: {colour}",
        )

    _add(line, "td", tables.rate(timing), "number")
    bar(_add(line, "td", kind="chart"), 0, timing.megapixels_per_second / fastest)
    _add(line, "td", f"{timing.spread / timing.median:.0%}", "number")
    _add(line, "td", f"{run.share(timing):.1%}", "number")
    found = tables.ratio(run, timing)
    _add(line, "td", found and f"{found[0]:.2f}", "number")
    cell = _add(line, "td", kind="chart")
    if found:
        reach = max(-1, min(1, math.log(found[0], _WIDEST_RATIO))) / 2
        bar(cell, 0.5 + min(reach, 0), abs(reach))
    _add(cell, "div", kind="middle")
    _add(line, "td", found and found[1])


def _colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]

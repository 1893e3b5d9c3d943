"""Shows how a batch goes: a bar on a terminal, plain lines in a log."""

import os
import re
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import click

from ..batch.report import SceneReport
from ..batch.runner import ProgressListener
from ..io import paths
from ..io.discovery import Scene
from ..io.redaction import printable

_SECONDS_BETWEEN_LINES = 30
_KEYWORD = re.compile(
    r"^(output|dtype|out_nodata|bands|devices|jobs|memory|tile|band|max_shift|window)="
)


def reword_as_flags(message: str) -> str:
    """Replace the Python keywords in a message by the flags that they came from."""
    message = _KEYWORD.sub(lambda found: f"--{found[1].replace('_', '-')} ", message)
    return message.replace("give out_nodata", "give --out-nodata").replace(
        "a max_shift of", "a --max-shift of"
    )


def _describe_registration(found: Mapping[str, Any]) -> str:
    text = "{} model; shift dy {:z.2f}, dx {:z.2f} pixels".format(found["model"], *found["shift"])
    if metres := found["shift_metres"]:
        text += " ({:z.2f} m north, {:z.2f} m east)".format(*metres)
    return f"{text}; residual {found['residual']:.2f} pixels; {found['matches']:,} matches"


class _Failures(ProgressListener):
    """A listener that prints failures and warnings only."""

    def finished(self, scene: Scene, report: SceneReport) -> None:
        if report.error:
            self._print(f"failed  {report.input}: {reword_as_flags(report.error)}")
        for warning in (report.registration or {}).get("warnings", ()):
            self._print(f"warning {report.input}: {warning}")

    def _print(self, line: str) -> None:
        click.echo(printable(line), err=True)


class _Log(_Failures):
    """A listener that prints a line for each scene, and now and then one of overall progress.

    Scenes are weighted by the sizes of their files, which are known without opening them.
    """

    def __init__(self, scenes: list[Scene]) -> None:
        files = (paths.local_file(scene.input) for scene in scenes)
        sizes = [os.stat(file).st_size if file else 0 for file in files]
        usual = max(sum(sizes) / len(sizes), 1)
        self._weights = {scene: size or usual for scene, size in zip(scenes, sizes, strict=True)}
        self._weight_left = sum(self._weights.values())
        self._weight_done = 0.0
        self._shares: dict[Scene, float] = {}
        self._counted: dict[Scene, int] = {}
        self._pixels = self._ended = 0
        self._start = self._last_line = time.monotonic()
        self._lock = threading.RLock()

    def advanced(self, scene: Scene, share: float, pixels: int) -> None:
        with self._lock:
            gain = (share - self._shares.get(scene, 0)) * self._weights[scene]
            self._pixels += pixels - self._counted.get(scene, 0)
            self._shares[scene], self._counted[scene] = share, pixels
            self._weight_done, self._weight_left = (
                self._weight_done + gain,
                self._weight_left - gain,
            )
            self._show()

    def finished(self, scene: Scene, report: SceneReport) -> None:
        with self._lock:
            self._ended += 1
            if report.status == "done":
                self.advanced(scene, 1, report.pixels)
                self._print(f"done    {report.input} -> {report.output} ({report.seconds:.1f} s)")
            else:
                self._weight_left -= (1 - self._shares.get(scene, 0)) * self._weights[scene]
            if report.status == "skipped":
                self._print(f"skipped {report.input}: {report.output} is up to date")
            if report.registration:
                self._print(f"        {_describe_registration(report.registration)}")
            super().finished(scene, report)

    @property
    def _share(self) -> float:
        return self._weight_done / max(self._weight_done + self._weight_left, 1e-9)

    def _format_state(self) -> str:
        seconds = max(time.monotonic() - self._start, 1e-9)
        seconds_left = seconds * max(self._weight_left, 0) / max(self._weight_done, 1e-9)
        left = timedelta(seconds=round(seconds_left))
        return (
            f"{self._share:.0%}, {self._ended} of {len(self._weights)} scenes, "
            f"{self._pixels / 1e6 / seconds:,.0f} megapixels/s, {left} left"
        )

    def _show(self) -> None:
        if time.monotonic() - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            self._print(f"        {self._format_state()}")


class _Bar(_Log):
    """A listener that keeps a progress bar below the lines of the log."""

    def __init__(self, scenes: list[Scene], bar: Any) -> None:
        super().__init__(scenes)
        self._bar, self._task = bar, bar.add_task("starting", total=1)

    def _show(self) -> None:
        self._bar.update(self._task, completed=self._share, description=self._format_state())

    def _print(self, line: str) -> None:
        self._bar.console.print(
            printable(line), markup=False, emoji=False, highlight=False, soft_wrap=True
        )


@contextmanager
def listener_for(scenes: list[Scene], quiet: bool) -> Iterator[ProgressListener]:
    """Yield the listener that suits `--quiet`, a log or a terminal."""
    if quiet or not sys.stderr.isatty():
        yield _Failures() if quiet else _Log(scenes)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = BarColumn(20), TextColumn("{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        yield _Bar(scenes, bar)

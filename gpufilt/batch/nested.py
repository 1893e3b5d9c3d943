"""A batch whose scenes each need steps of their own."""

import time
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

from ..io import gdal
from ..io.discovery import Scene
from ..io.redaction import redact
from ..streaming.progress import STAGES
from .report import Report, report_failure
from .runner import Batch, ProgressListener


class NestedBatch(Batch, ABC):
    """Runs its scenes in turn, each as a `Batch` of its own."""

    @abstractmethod
    def make_batch(self, scene: Scene) -> Batch:
        """Return the batch that writes this scene's result. An error fails only this scene."""

    def run(self, listener: ProgressListener, client: Any = None) -> Report:
        start = time.perf_counter()
        reports: list[Report] = []
        for scene in self.scenes:
            try:
                batch = self.make_batch(scene)
            except Exception as error:
                reports.append(_report_failed_batch(scene, gdal.error_message(error)))
            else:
                reports.append(_run_as(scene, batch, listener, client))
            listener.finished(scene, reports[-1].scenes[0])
        seconds = time.perf_counter() - start
        return Report(
            scenes=tuple(report.scenes[0] for report in reports),
            seconds=seconds,
            busy={s: sum(r.busy[s] * r.seconds for r in reports) / seconds for s in STAGES},
        )


class _Forwarder(ProgressListener):
    """A listener that passes on the progress of an inner batch as that of `scene`."""

    def __init__(self, scene: Scene, listener: ProgressListener) -> None:
        self._scene, self._listener = scene, listener

    def advanced(self, scene: Scene, share: float, pixels: int) -> None:
        self._listener.advanced(self._scene, share, pixels)


def _run_as(scene: Scene, batch: Batch, listener: ProgressListener, client: Any) -> Report:
    """Run a batch of one scene, and report it under the name of `scene`."""
    report = batch.run(_Forwarder(scene, listener), client)
    renamed = replace(report.scenes[0], input=redact(scene.input))
    return replace(report, scenes=(renamed,))


def _report_failed_batch(scene: Scene, error: str) -> Report:
    failed = report_failure(redact(scene.input), scene.output, error)
    return Report(scenes=(failed,), seconds=0, busy=dict.fromkeys(STAGES, 0.0))

"""Checks a batch as a whole, then runs its scenes here or on a cluster."""

import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from ..io import gdal
from ..io.discovery import Name, Scene, find_scenes
from ..io.reader import Raster
from ..streaming.pool import ResourcePool, Resources
from ..streaming.progress import STAGES
from .options import Job, check_job
from .report import Report, SceneReport
from .subprocesses import SubprocessPool


class ProgressListener:
    """Receives the progress of a batch. This base class ignores it."""

    def advanced(self, scene: Scene, share: float, pixels: int) -> None:
        """Take the share of a scene that is done, and its pixels so far. Any thread calls it."""

    def finished(self, scene: Scene, report: SceneReport) -> None:
        """Take the report of a scene that has ended. The thread that runs the batch calls it."""


class Batch:
    """Scenes with the job to do on each. `gpufilt.process` documents the arguments.

    Wrong usage raises ValueError or TypeError in the constructor, before any work is done.
    """

    def __init__(
        self, inputs: Name | Iterable[Name], output: Name, job: Job, resources: Resources
    ) -> None:
        self.resources = resources
        images = (image for step in job.steps for image in step.aux_inputs.values())
        self._aux_inputs = [image for image in images if isinstance(image, Raster)]
        with gdal.configured():
            self.job = check_job(job)
            also_read = [file for raster in self._aux_inputs for file in raster.files]
            self.scenes = find_scenes(inputs, output, also_read)

    def run(self, listener: ProgressListener, client: Any = None) -> Report:
        """Run every scene, in this process or on the cluster of a Dask `client`."""
        start = time.perf_counter()
        reports: dict[Scene, SceneReport] = {}

        def finished(scene: Scene, report: SceneReport) -> None:
            reports[scene] = report
            listener.finished(scene, report)

        if client is None:
            with (
                ResourcePool(self.resources) as pool,
                SubprocessPool(self.job, self.scenes, pool) as subprocesses,
            ):
                self._make_folder()
                for scene, report in self._run_here(pool, subprocesses, listener):
                    finished(scene, report)
            threads = {"read": pool.jobs, "compute": pool.windows}
            threads["write"] = min(len(self.scenes), pool.jobs + 1)
        else:
            from .cluster import run_on_cluster

            self._make_folder()
            threads = run_on_cluster(client, self.job, self.scenes, self.resources, finished)
        for raster in self._aux_inputs:
            raster.close()

        seconds = time.perf_counter() - start
        spent = {s: sum(report.stage_seconds[s] for report in reports.values()) for s in STAGES}
        return Report(
            scenes=tuple(reports[scene] for scene in self.scenes),
            seconds=seconds,
            busy={stage: min(spent[stage] / (seconds * threads[stage]), 1) for stage in STAGES},
        )

    def _run_here(
        self, pool: ResourcePool, subprocesses: SubprocessPool, listener: ProgressListener
    ) -> Iterator[tuple[Scene, SceneReport]]:
        """Submit every scene to the pool, and yield each with its report as it ends."""
        ended: SimpleQueue[Future[SceneReport]] = SimpleQueue()
        running = {}
        for scene in self.scenes:
            future = pool.scenes.submit(subprocesses.run, scene, partial(listener.advanced, scene))
            running[future] = scene
            future.add_done_callback(ended.put)
        while running:
            with suppress(Empty):  # poll, since a signal to another thread would not end a wait
                future = ended.get(timeout=0.1)
                yield running.pop(future), future.result()

    def _make_folder(self) -> None:
        self.scenes[0].output.parent.mkdir(parents=True, exist_ok=True)

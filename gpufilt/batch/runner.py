"""Checks a batch as a whole, then runs its scenes here or on a cluster."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from ..io import gdal, libgdal
from ..io.discovery import Name, Scene
from ..io.reader import Raster
from ..io.redaction import filtered_logs
from ..streaming.pool import ResourcePool, Resources
from ..streaming.progress import STAGES
from .options import Job, check_job
from .planning import choose_inputs, pair_with_results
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

    `also_read` names files that no result may replace, such as a recipe. `also_written` names
    further outputs, which are not taken for inputs. Wrong usage raises ValueError or TypeError in
    the constructor, before any work is done.
    """

    def __init__(
        self,
        inputs: Name | Iterable[Name],
        output: Name,
        job: Job,
        resources: Resources,
        *,
        also_read: Sequence[str] = (),
        also_written: Sequence[Name | None] = (),
    ) -> None:
        self.resources = resources
        self.also_read = [*also_read, *(f for source in job.aux_sources for f in source.files)]
        with gdal.configured(), filtered_logs("rasterio"):
            self.job = check_job(job)
            names = choose_inputs(inputs, [output, *also_written], self.job.overwrite)
            self.scenes = pair_with_results(names, output, self.also_read)
        is_one_file = self.scenes[0].output == Path(output)
        self._folder = Path(output).parent if is_one_file else Path(output)

    def run(self, listener: ProgressListener, client: Any = None) -> Report:
        """Run every scene, in this process or on the cluster of a Dask `client`."""
        start = time.perf_counter()
        reports: dict[Scene, SceneReport] = {}

        def finished(scene: Scene, report: SceneReport) -> None:
            reports[scene] = report
            listener.finished(scene, report)

        if client is None:
            threads = self._run_here(self.scenes, listener, finished)
        else:
            from .cluster import run_on_cluster

            self._folder.mkdir(parents=True, exist_ok=True)
            threads = run_on_cluster(client, self.job, self.scenes, self.resources, finished)
            if declined := [scene for scene in self.scenes if scene not in reports]:
                self._run_here(declined, listener, finished)
        for step in self.job.steps:
            for image in step.aux_inputs.values():
                if isinstance(image, Raster):
                    image.close()

        seconds = time.perf_counter() - start
        spent = {s: sum(report.stage_seconds[s] for report in reports.values()) for s in STAGES}
        return Report(
            scenes=tuple(reports[scene] for scene in self.scenes),
            seconds=seconds,
            busy={stage: min(spent[stage] / (seconds * threads[stage]), 1) for stage in STAGES},
        )

    def _run_here(
        self,
        scenes: list[Scene],
        listener: ProgressListener,
        finished: Callable[[Scene, SceneReport], None],
    ) -> dict[str, int]:
        """Run scenes in this process, and call `finished` as each ends.

        Return the number of threads that reading, computing and writing each had.
        """
        libgdal.clear_network_cache()
        with filtered_logs("rasterio"), ResourcePool(self.resources) as pool:
            self._folder.mkdir(parents=True, exist_ok=True)
            with SubprocessPool(self.job, scenes, pool, listener.advanced) as processes:
                for _ in scenes:
                    finished(*processes.next_report())
        writers = pool.jobs if self.job.writes_in_parallel else min(len(scenes), pool.jobs + 1)
        return {"read": pool.jobs, "compute": pool.windows, "write": writers}

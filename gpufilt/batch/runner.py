"""Checks a batch as a whole, then runs its scenes here or on a cluster."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from ..backends import dispatch
from ..core import checks
from ..core.dtypes import resolve_types
from ..core.memory import parse_bytes
from ..engine.step import Steps
from ..io import gdal, geotiff
from ..io.discovery import Name, Scene, scenes_of
from ..io.reader import Raster
from ..streaming.pool import ResourcePool, Resources
from ..streaming.progress import STAGES
from . import provenance
from .report import Report, SceneReport
from .scene import Job
from .subprocesses import SubprocessPool

_MIN_TILE = 16


class ProgressListener:
    """Hears how a batch goes. This one does nothing."""

    def advanced(self, scene: Scene, share: float, pixels: int) -> None:
        """From any thread: the share of the scene that is done, and its pixels so far."""

    def finished(self, scene: Scene, report: SceneReport) -> None:
        """In the thread that runs the batch."""


class Batch:
    """Wrong usage raises ValueError or TypeError here, before any work. See `gpufilt.process`."""

    def __init__(
        self,
        inputs: Name | Iterable[Name],
        output: Name,
        steps: Steps,
        recipe: provenance.Json,
        *,
        dtype: Any = None,
        nodata: Any = None,
        out_nodata: Any = None,
        bands: Sequence[int] | None = None,
        creation_options: Mapping[str, Any] | None = None,
        cog: bool = False,
        overwrite: bool = False,
        backend: str | None = None,
        devices: Sequence[int] | None = None,
        jobs: int | None = None,
        memory: int | str | None = None,
        tile: int | None = None,
    ) -> None:
        self.resources = Resources(
            dispatch.requested_backend(backend),
            _numbers(devices, "devices", min=0),
            None if jobs is None else checks.integer(jobs, "jobs", min=1, max=4096),
            None if memory is None else parse_bytes(memory),
        )
        if self.resources.devices and backend not in (None, "cuda"):
            raise ValueError(f"devices are GPUs, so they cannot go with backend={backend!r}")
        _check_types(dtype, nodata, out_nodata)
        images = (image for step in steps for image in step.aux_inputs.values())
        self._aux_inputs = [image for image in images if isinstance(image, Raster)]
        with gdal.configured():
            self.job = Job(
                steps,
                recipe,
                dtype,
                nodata.item() if isinstance(nodata, np.generic) else nodata,
                out_nodata,
                _numbers(bands, "bands", min=1),
                geotiff.checked_options(creation_options or {}, cog),
                bool(cog),
                bool(overwrite),
                None if tile is None else checks.integer(tile, "tile", min=_MIN_TILE),
            )
            also_read = [file for raster in self._aux_inputs for file in raster.files]
            self.scenes = scenes_of(inputs, output, also_read)

    def run(self, listener: ProgressListener, client: Any = None) -> Report:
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
        ended: SimpleQueue[Future[SceneReport]] = SimpleQueue()
        running = {}
        for scene in self.scenes:
            future = pool.scenes.submit(subprocesses.run, scene, partial(listener.advanced, scene))
            running[future] = scene
            future.add_done_callback(ended.put)
        while running:
            with suppress(Empty):  # a signal that reaches another thread does not end a wait
                future = ended.get(timeout=0.1)
                yield running.pop(future), future.result()

    def _make_folder(self) -> None:
        self.scenes[0].output.parent.mkdir(parents=True, exist_ok=True)


def _numbers(values: Any, name: str, min: int) -> tuple[int, ...] | None:
    if values is None:
        return None
    values = values if checks.is_sequence(values) else [values]
    numbers = tuple(checks.integer(value, name, min=min) for value in values)
    if not numbers or len(set(numbers)) < len(numbers):
        raise ValueError(f"{name}={values!r} must name at least one, and none twice")
    return numbers


def _check_types(dtype: Any, nodata: Any, out_nodata: Any) -> None:
    """What can be known without a scene."""
    if dtype is None or (isinstance(dtype, str) and dtype == "same"):
        dtype = np.float64
    is_complex = "complex" in str(dtype)
    resolve_types(np.dtype(np.complex128 if is_complex else np.float64), nodata, dtype, out_nodata)

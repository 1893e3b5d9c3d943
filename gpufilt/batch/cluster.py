"""Spreads the scenes of a batch over the workers of a Dask cluster, a task for each."""

import os
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import distributed

from ..backends.base import BackendUnavailable
from ..backends.cuda.devices import device_count, get_cuda_backend
from ..backends.threads import thread_count
from ..io import paths
from ..io.discovery import Scene
from ..io.gdal import error_message
from ..streaming.pool import ResourcePool, Resources
from .options import Job
from .report import SceneReport, report_failure
from .scene import run_scene


class WorkerSlot(NamedTuple):
    """A Dask worker's share of the GPUs and the cores of its host."""

    rank: int = 0
    """Its number among the workers that see the same list of GPUs.

    Under dask-cuda each worker sees its own GPU first, so each has rank 0.
    """
    jobs: int = 1
    """The number of cores for each of its tasks."""


def run_on_cluster(
    client: Any,
    job: Job,
    scenes: list[Scene],
    resources: Resources,
    finished: Callable[[Scene, SceneReport], None],
) -> dict[str, int]:
    """Run each scene as a task, and call `finished` as each ends.

    Return the number of threads that reading, computing and writing each had.
    """
    if resources.devices:
        raise ValueError("devices cannot be chosen for a cluster: each worker uses its own GPU")
    workers = client.run(_inspect_worker, on_error="ignore")
    slots = _assign_slots(workers)
    shared = client.submit(_share, _Opaque(job), pure=False)
    futures = {
        client.submit(
            _run_on_worker, shared, _Opaque((_make_absolute(scene), resources, slots)), pure=False
        ): scene
        for scene in scenes
    }
    try:
        for future in distributed.as_completed(futures):
            finished(futures[future], _collect_report(future, futures[future]))
    finally:
        client.cancel([*futures, shared])
    tasks = max(min(sum(info.threads for info in workers.values()), len(scenes)), 1)
    jobs = resources.jobs or max((slot.jobs for slot in slots.values()), default=1)
    return {"read": tasks * jobs, "compute": tasks * jobs, "write": tasks}


class _Opaque:
    """Hides its content from Dask, which would rebuild tuples or run them as tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _share(wrapped: _Opaque) -> _Opaque:
    """Return the argument.

    As a task, this sends the job once, and Dask restores it if it is lost.
    """
    return wrapped


class _WorkerInfo(NamedTuple):
    host: str
    visible_gpus: str | None
    threads: int
    cores: int


def _inspect_worker(dask_worker: Any) -> _WorkerInfo:
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return _WorkerInfo(dask_worker.ip, visible, dask_worker.state.nthreads, thread_count())


def _assign_slots(workers: dict[str, _WorkerInfo]) -> dict[str, WorkerSlot]:
    """Divide each host among its workers, which are keyed by their addresses."""
    threads: Counter[str] = Counter()
    for info in workers.values():
        threads[info.host] += info.threads
    ranks: Counter[tuple[str, str | None]] = Counter()
    slots = {}
    for address, (host, visible_gpus, _, cores) in sorted(workers.items()):
        slots[address] = WorkerSlot(ranks[host, visible_gpus], max(cores // threads[host], 1))
        ranks[host, visible_gpus] += 1
    return slots


def _make_absolute(scene: Scene) -> Scene:
    return Scene(paths.absolute(scene.input), scene.output.absolute())


def _run_on_worker(job: _Opaque, task: _Opaque) -> SceneReport:
    """Run one scene within the worker's slot and its share of the worker's memory."""
    scene, resources, slots = task.content
    worker = distributed.get_worker()
    slot = slots.get(worker.address, WorkerSlot())
    limit = worker.memory_manager.memory_limit
    resources = resources._replace(
        jobs=resources.jobs or slot.jobs,
        memory=resources.memory or (limit and limit // (2 * worker.state.nthreads)),
    )
    if resources.backend in (None, "cuda"):
        with suppress(BackendUnavailable):  # the pool raises it again if cuda was asked for
            own = get_cuda_backend(slot.rank % device_count())
            resources = resources._replace(devices=[own.device])
    with ResourcePool(resources) as pool:
        return run_scene(job.content, scene, pool, lambda share, pixels: None)


def _collect_report(future: Any, scene: Scene) -> SceneReport:
    """Return the report of a finished task, with the scene's names as the user gave them."""
    name = paths.redact(scene.input)
    try:
        report: SceneReport = future.result()
    except Exception as error:  # most often, the scene has killed one worker after another
        return report_failure(name, scene.output, error_message(error))
    return replace(report, input=name, output=str(scene.output))

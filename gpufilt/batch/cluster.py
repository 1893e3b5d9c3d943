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
from ..streaming.progress import STAGES
from .report import SceneReport
from .scene import Job, run_scene


class WorkerSlot(NamedTuple):
    """A worker's place among the others on its host."""

    rank: int = 0
    """Among those that see the same GPUs. Under dask-cuda each has its own first, and rank 0."""
    jobs: int = 1
    """Its tasks' share of the cores."""


def run_on_cluster(
    client: Any,
    job: Job,
    scenes: list[Scene],
    resources: Resources,
    finished: Callable[[Scene, SceneReport], None],
) -> dict[str, int]:
    """Returns the number of threads that each stage had."""
    if resources.devices:
        raise ValueError("devices cannot be chosen for a cluster: each worker uses its own GPU")
    facts = client.run(_facts, on_error="ignore")
    slots = _slots(facts)
    shared = client.submit(_unwrapped, _Opaque(job), pure=False)
    futures = {
        client.submit(
            _run, shared, _Opaque((_absolute(scene), resources, slots)), pure=False
        ): scene
        for scene in scenes
    }
    try:
        for future in distributed.as_completed(futures):
            finished(futures[future], _report(future, futures[future]))
    finally:
        client.cancel([*futures, shared])
    tasks = max(min(sum(fact.threads for fact in facts.values()), len(scenes)), 1)
    jobs = resources.jobs or max((slot.jobs for slot in slots.values()), default=1)
    return {"read": tasks * jobs, "compute": tasks * jobs, "write": tasks}


class _Opaque:
    """Dask would take the tuples inside for tasks, or build them anew."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _unwrapped(wrapped: _Opaque) -> _Opaque:
    """As a task, it sends the job once, and lets Dask restore it when a worker is lost."""
    return wrapped


class _WorkerInfo(NamedTuple):
    host: str
    visible_gpus: str | None
    threads: int
    cores: int


def _facts(dask_worker: Any) -> _WorkerInfo:
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return _WorkerInfo(dask_worker.ip, visible, dask_worker.state.nthreads, thread_count())


def _slots(facts: dict[str, _WorkerInfo]) -> dict[str, WorkerSlot]:
    threads: Counter[str] = Counter()
    for fact in facts.values():
        threads[fact.host] += fact.threads
    ranks: Counter[tuple[str, str | None]] = Counter()
    slots = {}
    for address, (host, visible_gpus, _, cores) in sorted(facts.items()):
        slots[address] = WorkerSlot(ranks[host, visible_gpus], max(cores // threads[host], 1))
        ranks[host, visible_gpus] += 1
    return slots


def _absolute(scene: Scene) -> Scene:
    return Scene(paths.absolute(scene.input), scene.output.absolute())


def _run(job: _Opaque, task: _Opaque) -> SceneReport:
    scene, resources, slots = task.content
    worker = distributed.get_worker()
    slot = slots.get(worker.address, WorkerSlot())
    limit = worker.memory_manager.memory_limit
    resources = resources._replace(
        jobs=resources.jobs or slot.jobs,
        memory=resources.memory or (limit and limit // (2 * worker.state.nthreads)),
    )
    if resources.backend in (None, "cuda"):
        with suppress(BackendUnavailable):  # the crew says so, if cuda was asked for
            own = get_cuda_backend(slot.rank % device_count())
            resources = resources._replace(devices=[own.device])
    with ResourcePool(resources) as pool:
        return run_scene(job.content, scene, pool, lambda share, pixels: None)


def _report(future: Any, scene: Scene) -> SceneReport:
    as_given: dict[str, Any] = {
        "input": paths.redact(scene.input),
        "output": str(scene.output),
    }
    try:
        report: SceneReport = future.result()
    except Exception as error:  # above all, a scene that has killed one worker after another
        return SceneReport(
            **as_given,
            status="failed",
            error=error_message(error),
            pixels=0,
            seconds=0,
            backend=None,
            devices=(),
            stage_seconds=dict.fromkeys(STAGES, 0.0),
        )
    return replace(report, **as_given)

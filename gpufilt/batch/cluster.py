"""Spreads the scenes of a batch over the workers of a Dask cluster, a task for each."""

import os
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import distributed

from ..backends.base import BackendUnavailable
from ..backends.cuda.devices import device_count, get_cuda_backend
from ..backends.threads import thread_count
from ..io import gdal, libgdal, paths
from ..io.discovery import Scene
from ..io.identity import parts
from ..io.redaction import filtered_logs, redact
from ..streaming.pool import ResourcePool, Resources
from .options import Job
from .report import SceneReport, report_failure
from .scene import run_scene

_GDAL_VARIABLE = re.compile(r"(GDAL|CPL|VSI|VRT|GTIFF|OSR)_\w+")
_NAMES_A_FILE = re.compile(r"GDAL_HTTP_(\w*FILE|COOKIEJAR|SSLCERT|SSLKEY)")
_ABOUT_THE_MACHINE = re.compile(
    r"GDAL_(DATA|CACHEMAX|NUM_THREADS|CONFIG|VERSION)|CPL_(TMPDIR|LOG)|.*(_PATH|_CA_BUNDLE)"
)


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

    A scene that a worker could not read as this process does is left to the caller. Return the
    number of threads that reading, computing and writing each had.
    """
    if resources.devices:
        raise ValueError("devices cannot be chosen for a cluster: each worker uses its own GPU")
    if client.asynchronous:
        raise ValueError("client is asynchronous, so call process in a thread: asyncio.to_thread")
    workers = client.run(_prepare_worker, on_error="ignore")
    slots = _assign_slots(workers)
    context = _Context(job, resources, slots, _collect_settings(), Path.cwd())
    shared = client.submit(_share, _Opaque(context), pure=False)
    futures = {
        client.submit(_run_on_worker, shared, _Opaque(_make_absolute(scene)), pure=False): scene
        for scene in scenes
    }
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            if report := _collect_report(future, futures[future]):
                finished(futures[future], report)
    finally:
        client.cancel([*futures, shared])
    tasks = max(min(sum(info.threads for info in workers.values()), len(scenes)), 1)
    jobs = resources.jobs or max((slot.jobs for slot in slots.values()), default=1)
    writers = tasks * jobs if job.writes_in_parallel else tasks
    return {"read": tasks * jobs, "compute": tasks * jobs, "write": writers}


class _Context(NamedTuple):
    """What every task of a batch needs."""

    job: Job
    resources: Resources
    slots: dict[str, WorkerSlot]
    settings: dict[str, Any]
    working_folder: Path


def _collect_settings() -> dict[str, Any]:
    """Return the caller's GDAL settings, from its environment variables and its `rasterio.Env`."""
    variables = {key: value for key, value in os.environ.items() if _GDAL_VARIABLE.fullmatch(key)}
    settings = variables | gdal.current_settings()
    return {
        key: paths.absolute(str(value)) if value and _NAMES_A_FILE.fullmatch(key) else value
        for key, value in settings.items()
        if not _ABOUT_THE_MACHINE.fullmatch(key)
    }


class _Opaque:
    """Hides its content from Dask, which would rebuild tuples or run them as tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _share(wrapped: _Opaque) -> _Opaque:
    """Return the argument.

    As a task, this sends the context once, and Dask restores it if it is lost.
    """
    return wrapped


class _WorkerInfo(NamedTuple):
    host: str
    visible_gpus: str | None
    threads: int
    cores: int


def _prepare_worker(dask_worker: Any) -> _WorkerInfo:
    """Have a worker forget the remote files of earlier batches, and describe itself."""
    libgdal.clear_network_cache()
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


def _run_on_worker(shared: _Opaque, task: _Opaque) -> SceneReport | None:
    """Run one scene within the worker's slot, or return None if only the caller can run it."""
    job, resources, slots, settings, working_folder = shared.content
    scene = task.content
    with gdal.environment(settings), gdal.configured(), filtered_logs("rasterio"):
        names = [scene.input, *(source.name for source in job.aux_sources)]
        if _needs_the_caller(names, working_folder):
            return None
        with ResourcePool(_fit_to_worker(resources, slots)) as pool:
            return run_scene(job, scene, pool, lambda share, pixels: None)


def _needs_the_caller(names: list[str], working_folder: Path) -> bool:
    """Return whether a raster lies in the caller's memory, or depends on its working folder.

    A VRT may name its sources relative to that folder, and a task cannot change a worker's.
    """
    referred_to = [part for name in names for part in parts.find_references(name)]
    if any(map(paths.is_in_memory, names + referred_to)):
        return True
    return Path.cwd() != working_folder and any(map(paths.is_relative, referred_to))


def _fit_to_worker(resources: Resources, slots: dict[str, WorkerSlot]) -> Resources:
    """Fill in this worker's share of the cores, the memory and the GPUs."""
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
    return resources


def _collect_report(future: Any, scene: Scene) -> SceneReport | None:
    """Return the report of a finished task, with the scene's names as the user gave them."""
    name, output = redact(scene.input), str(scene.output)
    try:
        report: SceneReport | None = future.result()
    except Exception as failure:  # most often, the scene has killed one worker after another
        return report_failure(name, scene.output, gdal.error_message(failure))
    if report is None:
        return None
    error = report.error and report.error.replace(report.output, output)
    return replace(report, input=name, output=output, error=error)

"""Runs worker processes for a batch of many small scenes.

Most of a small scene's time goes into opening and closing its files, and rasterio holds the GIL
meanwhile, so threads alone would not make such a batch faster.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Semaphore

from ..io import gdal
from ..io.discovery import Scene
from ..streaming.pool import ResourcePool, Resources
from ..streaming.progress import Progress
from .options import Job
from .report import SceneReport
from .scene import run_scene

_MAX_FILE_BYTES = 1 << 20
_MIN_SCENES_PER_PROCESS = 64  # fewer would not repay its start
_SCENES_SENT_AHEAD = 3
"""A worker filters one scene while another waits for the disk, and has the next at hand."""
_PIXEL_BYTES_PER_WORKER = 32 << 20
_TOTAL_BYTES_PER_WORKER = 256 << 20
_PIPE_FAULTS = (OSError, EOFError, ValueError, pickle.UnpicklingError)


class SubprocessPool:
    """Shares scenes between this process and workers, which take only the small ones.

    A scene that fails in a worker is retried in this process. Use the pool as a context manager,
    inside that of the `ResourcePool`. `progress` takes a scene, and then what a `Progress` takes.
    """

    def __init__(
        self,
        job: Job,
        scenes: Sequence[Scene],
        pool: ResourcePool,
        progress: Callable[[Scene, float, int], None],
    ) -> None:
        self._job, self._scenes, self._pool, self._progress = job, scenes, pool, progress
        self._processes: list[subprocess.Popen[bytes]] = []
        self._unclaimed: SimpleQueue[Scene] = SimpleQueue()
        """The small scenes that no process has begun."""
        self._ended: SimpleQueue[tuple[Scene, SceneReport] | BaseException] = SimpleQueue()

    def __enter__(self) -> "SubprocessPool":
        """Start the workers, and queue all the scenes in the pool's threads.

        Each worker keeps one of those threads busy, and the remaining ones run scenes themselves.
        """
        small = dict.fromkeys(filter(_is_small, self._scenes))
        for scene in small:
            self._unclaimed.put(scene)
        try:
            self._start_workers(self._count_workers(len(small)))
            claim = partial(self._claim, Semaphore(self._pool.jobs - len(self._processes)))
            for scene in self._scenes:
                self._submit(claim if scene in small else partial(self._run_here, scene))
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        _stop(self._processes)
        for process in self._processes:
            assert process.stdout
            process.stdout.close()

    def next_report(self) -> tuple[Scene, SceneReport]:
        """Wait until another scene has ended, and return it with its report."""
        while True:
            with suppress(Empty):  # poll, since a signal to another thread would not end a wait
                outcome = self._ended.get(timeout=0.1)
                break
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def _count_workers(self, small_scenes: int) -> int:
        """Return how many workers to start. This process is one of those that share the cores."""
        # In a program that embeds Python, the executable is that program.
        is_python = Path(sys.executable).name.startswith("python")
        has_callback = any(step.operation.has_callback for step in self._job.steps)
        if has_callback or not is_python or self._pool.backend_name(pixels=0) == "cuda":
            return 0
        processes = min(self._pool.jobs, small_scenes // _MIN_SCENES_PER_PROCESS)
        return min(processes - 1, self._pool.memory // (2 * _TOTAL_BYTES_PER_WORKER))

    def _start_workers(self, count: int) -> None:
        if count < 1:
            return
        backend = self._pool.backend_name(pixels=0)
        resources = Resources(backend, jobs=1, memory=_PIXEL_BYTES_PER_WORKER)
        setup = pickle.dumps((self._job, resources, gdal.current_settings()))
        with suppress(OSError):
            for _ in range(count):
                self._processes.append(process := _start_worker())
                self._submit(partial(self._feed, process, setup))

    def _submit(self, task: Callable[[], None]) -> None:
        def pass_on_error(future: Future[None]) -> None:
            if not future.cancelled() and (error := future.exception()):
                self._ended.put(error)

        self._pool.scenes.submit(task).add_done_callback(pass_on_error)

    def _run_here(self, scene: Scene) -> None:
        report = run_scene(self._job, scene, self._pool, partial(self._progress, scene))
        self._ended.put((scene, report))

    def _claim(self, cores: Semaphore) -> None:
        """Run the next small scene here, unless the workers have left none."""
        if scene := self._take():
            progress = partial(self._progress, scene)
            self._ended.put((scene, _run_in_turn(cores, self._job, scene, self._pool, progress)))

    def _take(self) -> Scene | None:
        with suppress(Empty):
            return self._unclaimed.get_nowait()
        return None

    def _feed(self, process: "subprocess.Popen[bytes]", setup: bytes) -> None:
        """Keep a worker supplied with small scenes until none is left, or until it dies."""
        assert process.stdin and process.stdout
        sent: set[Scene] = set()
        with self._pool.reserved(_PIXEL_BYTES_PER_WORKER, 1), suppress(*_PIPE_FAULTS):
            process.stdin.write(setup)
            while True:
                while len(sent) < _SCENES_SENT_AHEAD and (scene := self._take()):
                    sent.add(scene)
                    pickle.dump(scene, process.stdin)
                process.stdin.flush()
                if not sent:
                    break
                scene, report = pickle.load(process.stdout)
                sent.remove(scene)
                if report.status == "failed":  # a worker may fail only for lack of memory
                    self._submit(partial(self._run_here, scene))
                else:
                    self._ended.put((scene, report))
        _stop([process])  # until then, it may hold the temporary files of unanswered scenes
        for scene in sent:
            self._submit(partial(self._run_here, scene))


def _run_in_turn(
    cores: Semaphore, job: Job, scene: Scene, pool: ResourcePool, progress: Progress
) -> SceneReport:
    """Run a small scene on one of the process's cores, and free that while the result is flushed.

    More threads than cores would pass the GIL back and forth at every call to GDAL.
    """
    with ExitStack() as turn:
        turn.enter_context(cores)
        return run_scene(job, scene, pool, progress, turn.close)


def _is_small(scene: Scene) -> bool:
    with suppress(OSError, ValueError):
        return Path(scene.input).stat().st_size <= _MAX_FILE_BYTES
    return False


def _start_worker() -> "subprocess.Popen[bytes]":
    """Start a worker. `multiprocessing` is avoided, since it would run the caller's main again."""
    paths = os.pathsep.join(path or "." for path in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,  # Ctrl-C is for the batch, which then stops them
    )


def _stop(processes: Sequence["subprocess.Popen[bytes]"]) -> None:
    """Close each worker's input, and wait for its end. They also stop if this process is killed."""
    for process in processes:
        assert process.stdin
        with suppress(OSError):
            process.stdin.close()
    for process in processes:
        process.wait()


def _serve() -> None:
    """Act as a worker: read the setup message, then answer each scene with its report."""
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not pass for a reply
    job, resources, settings = pickle.load(requests)
    gc.freeze()  # the modules stay, so no collection need look through them again
    core = Semaphore()

    def answer(scene: Scene) -> None:
        try:
            report = _run_in_turn(core, job, scene, pool, lambda share, pixels: None)
            replies.write(pickle.dumps((scene, report)))  # at once, as two threads reply
            replies.flush()
        except BaseException:
            replies.close()  # otherwise the batch would wait for ever
            raise

    with gdal.environment(settings), ResourcePool(resources) as pool, suppress(EOFError):
        while True:
            pool.scenes.submit(answer, pickle.load(requests))


if __name__ == "__main__":
    _serve()

"""Runs worker processes for a batch of many small scenes.

Most of a small scene's time goes into opening and closing its files, and rasterio holds the GIL
meanwhile, so threads alone would not make such a batch faster.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue

from ..io import gdal
from ..io.discovery import Scene
from ..streaming.pool import ResourcePool, Resources
from ..streaming.progress import Progress
from .options import Job
from .report import SceneReport
from .scene import run_scene

_MAX_FILE_BYTES = 1 << 20
_MIN_SCENES_PER_WORKER = 64  # fewer would not repay the start of a process
_PIXEL_BYTES_PER_WORKER = 32 << 20
_TOTAL_BYTES_PER_WORKER = 256 << 20
_PIPE_FAULTS = (OSError, EOFError, ValueError, pickle.UnpicklingError)


class SubprocessPool:
    """Worker processes for small scenes. A scene that fails in a worker is retried in this process.

    Use it as a context manager, inside that of the `ResourcePool`.
    """

    def __init__(self, job: Job, scenes: Sequence[Scene], pool: ResourcePool) -> None:
        self._job, self._pool = job, pool
        self._small = {scene for scene in scenes if _is_small(scene)}
        self._processes: list[subprocess.Popen[bytes]] = []
        self._idle: SimpleQueue[subprocess.Popen[bytes]] = SimpleQueue()

    def __enter__(self) -> "SubprocessPool":
        pool, backend = self._pool, self._pool.backend_name(pixels=0)
        count = min(
            pool.jobs,
            len(self._small) // _MIN_SCENES_PER_WORKER,
            pool.memory // (2 * _TOTAL_BYTES_PER_WORKER),
        )
        # In a program that embeds Python, the executable is that program.
        is_python = Path(sys.executable).name.startswith("python")
        has_callback = any(step.operation.has_callback for step in self._job.steps)
        if count and pool.jobs > 1 and backend != "cuda" and is_python and not has_callback:
            resources = Resources(backend, jobs=1, memory=_PIXEL_BYTES_PER_WORKER)
            self._setup_message = pickle.dumps((self._job, resources, gdal.current_settings()))
            with suppress(OSError):
                for _ in range(count):
                    self._processes.append(_start_worker())
                    self._idle.put(self._processes[-1])
        self._awaiting_setup = set(self._processes)
        return self

    def __exit__(self, *_: object) -> None:
        """Close each worker's input, which stops it. The same happens if this process is killed."""
        for process in self._processes:
            assert process.stdin
            with suppress(OSError):
                process.stdin.close()
        for process in self._processes:
            assert process.stdout
            process.wait()
            process.stdout.close()

    def run(self, scene: Scene, progress: Progress) -> SceneReport:
        """Run a scene in an idle worker if it is small, and otherwise in this thread."""
        if scene in self._small:
            with suppress(Empty, *_PIPE_FAULTS):
                process = self._idle.get_nowait()
                with self._pool.reserved(_PIXEL_BYTES_PER_WORKER, 1):
                    report = self._run_in(process, scene)
                self._idle.put(process)
                if report.status != "failed":  # a worker may fail only for lack of memory
                    return report
        return run_scene(self._job, scene, self._pool, progress)

    def _run_in(self, process: "subprocess.Popen[bytes]", scene: Scene) -> SceneReport:
        """Send a scene to a worker, after the setup message if it is the first, and wait."""
        assert process.stdin and process.stdout
        if process in self._awaiting_setup:
            self._awaiting_setup.remove(process)
            process.stdin.write(self._setup_message)
        pickle.dump(scene, process.stdin)
        process.stdin.flush()
        report: SceneReport = pickle.load(process.stdout)
        return report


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


def _serve() -> None:
    """Act as a worker: read the setup message, then answer each scene with its report."""
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not pass for a reply
    job, resources, settings = pickle.load(requests)

    def answer(scene: Scene) -> None:
        try:
            pickle.dump(run_scene(job, scene, pool, lambda share, pixels: None), replies)
            replies.flush()
        except BaseException:
            replies.close()  # otherwise the batch would wait for ever
            raise

    with gdal.environment(settings), ResourcePool(resources) as pool, suppress(EOFError):
        while True:
            pool.scenes.submit(answer, pickle.load(requests))


if __name__ == "__main__":
    _serve()

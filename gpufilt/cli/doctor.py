"""`gpufilt doctor`: tell what this machine can run, and check that it runs it right."""

import platform
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..backends import dispatch
from ..backends.base import Backend, BackendUnavailable
from ..backends.cuda.backend import CudaBackend
from ..backends.cuda.devices import device_count, get_cuda_backend
from ..core import memory
from ..core.synthetic import synthetic_gaps, synthetic_image
from ..core.version import __version__
from ..io import gdal
from ..operators.registry import OPERATORS, Example, Operator
from ..operators.selfcheck import disagreement
from . import gpu_trials

_SHAPE = (2, 43, 75)
_REDUNDANT_PREFIX = "the cuda backend is not available: "


@click.command()
def doctor() -> None:
    """Name the hardware, and check every filter on it against the numpy backend.

    Each GPU also streams a scene, and is timed on a copy and on a Gaussian.
    The exit status is 1 if any result differs.
    """
    versions = {"gpufilt": __version__, "Python": platform.python_version()} | gdal.versions()
    click.echo(", ".join(f"{name} {version}" for name, version in versions.items()))
    click.echo(f"{processor()}, {memory.format_bytes(memory.machine_memory())} of memory\n")
    faults = 0
    for name in dispatch.NAMES:
        for backend in _find_backends(name):
            if isinstance(backend, BackendUnavailable):
                click.echo(f"{name:6} not usable: {str(backend).removeprefix(_REDUNDANT_PREFIX)}")
                continue
            click.echo(f"{name:6} usable: {backend.describe()}")
            faults += _check_operators(backend) if name != "numpy" else 0
            faults += 0 if backend.device is None else _check_gpu(get_cuda_backend(backend.device))
    sys.exit(1 if faults else 0)


def processor() -> str:
    """Return the model and the architecture of this machine's CPU."""
    with suppress(OSError):
        if found := re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.M):
            return f"{found[1]} ({platform.machine()})"
    return platform.processor() or platform.machine()


def _find_backends(name: str) -> Iterator[Backend | BackendUnavailable]:
    """Yield the backend of this name, once for each GPU if it is cuda, or why it is unavailable."""
    try:
        devices = range(device_count() if name == "cuda" else 1)
    except BackendUnavailable as reason:
        yield reason
        return
    for device in devices:
        try:
            yield get_cuda_backend(device) if name == "cuda" else dispatch.get_backend(name)
        except BackendUnavailable as reason:
            yield reason


def _check_operators(backend: Backend) -> int:
    """Compare every operator's examples with numpy, and return the number of mismatches.

    Together, the examples reach every kernel.
    """
    trials = faults = 0
    with backend.active():
        for entry in OPERATORS.values():
            for example in entry.examples:
                for image in _example_images(entry, example):
                    trials += 1
                    if fault := _find_fault(entry, example, image, backend.name):
                        faults += 1
                        click.echo(f"       MISMATCH in {entry.name} on {image.dtype}: {fault}")
    verdict = (
        f"{faults} of {trials} trials differ from" if faults else f"{trials} trials agree with"
    )
    click.echo(f"       {len(OPERATORS)} filters, {verdict} numpy")
    return faults


def _check_gpu(gpu: CudaBackend) -> int:
    """Stream a scene through a GPU and print its speed. Return 1 for a mismatch, or else 0."""
    scene = f"a scene of {gpu_trials.SCENE_SIDE} x {gpu_trials.SCENE_SIDE}, streamed in threads"
    if fault := gpu_trials.find_streaming_fault(gpu):
        click.echo(f"       MISMATCH in {scene}: {fault}")
        return 1
    click.echo(f"       {scene}, agrees with the CPU")
    side, bandwidth, share = gpu_trials.measure_speed(gpu)
    click.echo(
        f"       copy bandwidth {bandwidth / 1e9:.0f} GB/s; a Gaussian of sigma {gpu_trials.SIGMA} "
        f"reaches {100 * share:.1f} % of it (float32, {side} x {side})"
    )
    return 0


def _example_images(entry: Operator, example: Example) -> Iterator[Any]:
    image = synthetic_image(_SHAPE)
    with_gaps = np.where(synthetic_gaps(_SHAPE), np.nan, image)
    yield from (
        image.astype(np.float32),
        with_gaps.astype(np.float32),
        with_gaps,
        image.astype(np.uint8),
    )
    if entry.step((), example.keywords(entry, _SHAPE)).operation.keeps_type:
        yield from (image.astype(dtype) for dtype in (np.uint16, np.int32))


def _find_fault(entry: Operator, example: Example, image: Any, backend: str) -> str | None:
    """Return how a backend's result differs from numpy's, or None if they agree."""
    keywords = example.keywords(entry, _SHAPE)
    results = entry.step((), keywords).results
    try:
        actual = entry.function(image, **keywords, backend=backend)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    expected = entry.function(image, **keywords, backend="numpy")
    if len(results) == 1:
        actual, expected = [actual], [expected]
    differences = map(disagreement, actual, expected, results, [example] * len(results))
    return next(filter(None, differences), None)

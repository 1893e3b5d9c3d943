"""What `gpufilt doctor` tries on a GPU beyond the operators: a streamed scene, and its speed."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio

from ..backends import dispatch
from ..backends.cuda.backend import CudaBackend
from ..batch.process import process
from ..core.synthetic import synthetic_scene
from ..operators.linear.convolution import gaussian
from ..pipeline import Pipeline

SCENE_SIDE = 2048
SIGMA = 2

_WINDOWS_ACROSS = 4
_TOLERANCE = 1e-3  # in grey values of 8 bits

# The largest image is far beyond any GPU's cache. A slow GPU stops growing it earlier.
_TIMED_SIDES = (512, 1024, 2048, 4096, 8192)
_ENOUGH_SECONDS = 0.02
_MAX_REPEATS = 50


class Speed(NamedTuple):
    side: int
    """Of the float32 image that was timed."""
    copy_bandwidth: float
    """Bytes read and written in a second."""
    gaussian_share: float


def streaming_fault(gpu: CudaBackend) -> str | None:
    """Stream a scene with a collar through the GPU in threads. Return what went wrong, or None."""
    pixels = synthetic_scene(SCENE_SIDE // 2)[:1].repeat(2, axis=1).repeat(2, axis=2)
    expected = gaussian(pixels, SIGMA, nodata=0, backend=dispatch.best_host_backend().name)
    with tempfile.TemporaryDirectory() as folder:
        scene, result = Path(folder, "scene.tif"), Path(folder, "result.tif")
        place = "EPSG:32632", rasterio.Affine(10, 0, 500_000, 0, -10, 5_300_000)
        with rasterio.open(
            scene, "w", "GTiff", SCENE_SIDE, SCENE_SIDE, 1, *place, "uint8", 0
        ) as file:
            file.write(pixels)
        steps, tile = Pipeline().then(gaussian, SIGMA), SCENE_SIDE // _WINDOWS_ACROSS
        (report,) = process(scene, result, steps, devices=[gpu.device], tile=tile).scenes
        if report.error:
            return report.error
        with rasterio.open(result) as file:
            actual = file.read()
    wrong = np.count_nonzero(~np.isclose(actual, expected, 0, _TOLERANCE, equal_nan=True))
    return f"{wrong} of {expected.size} pixels differ from the CPU's" if wrong else None


def measure_speed(gpu: CudaBackend) -> Speed:
    """Time a plain copy and a Gaussian, which both read and write each pixel once."""
    with gpu.active():
        free_bytes, _ = gpu.cupy.cuda.runtime.memGetInfo()
        for side in _TIMED_SIDES:
            copying, filtering = _seconds_to_copy_and_filter(gpu, side)
            moved_bytes = 8 * side * side
            if filtering > _ENOUGH_SECONDS or 8 * moved_bytes > free_bytes:
                break
        gpu.cupy.get_default_memory_pool().free_all_blocks()
    return Speed(side, moved_bytes / copying, copying / filtering)


def _seconds_to_copy_and_filter(gpu: CudaBackend, side: int) -> tuple[float, float]:
    image, result = (gpu.zeros((side, side), np.dtype(np.float32)) for _ in range(2))
    return (
        _seconds(gpu, lambda: result.data.copy_from_device_async(image.data, image.nbytes)),
        _seconds(gpu, lambda: gaussian(image, SIGMA, out=result, backend="cuda")),
    )


def _seconds(gpu: CudaBackend, queue: Callable[[], object]) -> float:
    """Return the time of one call among several in a row, so that launches overlap with work."""

    def timed(repeats: int) -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            queue()
        gpu.cupy.cuda.get_current_stream().synchronize()
        return (time.perf_counter() - start) / repeats

    timed(1)  # it may compile
    return timed(min(int(_ENOUGH_SECONDS / timed(1)) + 1, _MAX_REPEATS))

"""The trials that `gpufilt doctor` runs on a GPU beyond the operators: streaming, and speed."""

import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backends import dispatch
from ..backends.cuda.backend import CudaBackend
from ..batch.process import process
from ..core.synthetic import synthetic_scene
from ..io import geotiff
from ..io.reader import Raster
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
    """The side of the float32 image that was timed."""
    copy_bandwidth: float
    """The bytes that a copy reads and writes in a second."""
    gaussian_share: float
    """The speed of the Gaussian, as a share of that of the copy."""


def find_streaming_fault(gpu: CudaBackend) -> str | None:
    """Stream a scene with a collar through the GPU into a COG. Return what went wrong, or None."""
    pixels = synthetic_scene(SCENE_SIDE // 2)[:1].repeat(2, axis=1).repeat(2, axis=2)
    expected = gaussian(pixels, SIGMA, nodata=0, backend=dispatch.best_host_backend().name)
    with tempfile.TemporaryDirectory() as folder:
        scene, result = Path(folder, "scene.tif"), Path(folder, "result.tif")
        transform = (10, 0, 500_000, 0, -10, 5_300_000)
        geotiff.write_array(scene, pixels, crs="EPSG:32632", transform=transform, nodata=0)
        steps, tile = Pipeline().then(gaussian, SIGMA), SCENE_SIDE // _WINDOWS_ACROSS
        (report,) = process(
            scene,
            result,
            steps,
            devices=[gpu.device],
            tile=tile,
            cog=True,
            creation_options={"BLOCKSIZE": tile},
        ).scenes
        if report.error:
            return report.error
        whole, half = slice(0, SCENE_SIDE), SCENE_SIDE // 2
        with closing(Raster(str(result))) as raster:
            image, overview = raster.read(whole, whole), raster.read(whole, whole, (half, half))
    means = np.ma.masked_invalid(image).reshape(half, 2, half, 2).mean(axis=(1, 3)).filled(np.nan)
    if fault := _difference(image, expected):
        return f"{fault} differ from the CPU's"
    fault = _difference(overview, means)
    return fault and f"{fault} of its overview differ from the CPU's"


def _difference(actual: NDArray[Any], expected: NDArray[Any]) -> str | None:
    wrong = np.count_nonzero(~np.isclose(actual, expected, 0, _TOLERANCE, equal_nan=True))
    return f"{wrong} of {expected.size} pixels" if wrong else None


def measure_speed(gpu: CudaBackend) -> Speed:
    """Time a plain copy and a Gaussian, which both read and write each pixel once."""
    with gpu.active():
        free_bytes, _ = gpu.cupy.cuda.runtime.memGetInfo()
        for side in _TIMED_SIDES:
            copying, filtering = _time_copy_and_filter(gpu, side)
            moved_bytes = 8 * side * side
            if filtering > _ENOUGH_SECONDS or 8 * moved_bytes > free_bytes:
                break
        gpu.cupy.get_default_memory_pool().free_all_blocks()
    return Speed(side, moved_bytes / copying, copying / filtering)


def _time_copy_and_filter(gpu: CudaBackend, side: int) -> tuple[float, float]:
    image, result = (gpu.zeros((side, side), np.dtype(np.float32)) for _ in range(2))
    return (
        _time_call(gpu, lambda: result.data.copy_from_device_async(image.data, image.nbytes)),
        _time_call(gpu, lambda: gaussian(image, SIGMA, out=result, backend="cuda")),
    )


def _time_call(gpu: CudaBackend, queue: Callable[[], object]) -> float:
    """Return the time of one call among several in a row, so that launches overlap with work."""

    def time_repeats(repeats: int) -> float:
        start = time.perf_counter()
        for _ in range(repeats):
            queue()
        gpu.cupy.cuda.get_current_stream().synchronize()
        return (time.perf_counter() - start) / repeats

    time_repeats(1)  # the first call may compile kernels
    return time_repeats(min(int(_ENOUGH_SECONDS / time_repeats(1)) + 1, _MAX_REPEATS))

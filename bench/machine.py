"""What a run was made on: the hardware, the software, and how fast the memory copies."""

import os
import platform
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import gpufilt as gf
from gpufilt.backends.cpu import backend as cpu
from gpufilt.backends.cuda.devices import device_count, get_cuda_backend
from gpufilt.backends.threads import thread_count
from gpufilt.cli.doctor import processor
from gpufilt.core.memory import machine_memory

_PACKAGES = (
    "numpy",
    "scipy",
    "pyfftw",
    "rasterio",
    "opencv",
    "scikit-image",
    "diplib",
    "cupy",
    "cucim",
)


def has_gpu() -> bool:
    return "cuda" in gf.available_backends()


def is_emulated() -> bool:
    """Whether the GPU is the tests' virtual one, whose times mean nothing."""
    return has_gpu() and "Virtual GPU" in get_cuda_backend().describe()


def device() -> int:
    """The one GPU that is timed."""
    return get_cuda_backend().device


def free_gpu_memory() -> None:
    if has_gpu():
        sys.modules["cupy"].get_default_memory_pool().free_all_blocks()


def synchronize() -> None:
    sys.modules["cupy"].cuda.runtime.deviceSynchronize()


def hardware() -> dict[str, Any]:
    found: dict[str, Any] = {
        "processor": processor(),
        "threads": thread_count(),
        "kernels": cpu.get_cpu_backend().variant if "cpu" in gf.available_backends() else None,
        "memory_bytes": machine_memory(),
        "gpu": None,
    }
    if has_gpu():
        runtime = sys.modules["cupy"].cuda.runtime
        gpu = runtime.getDeviceProperties(device())
        found["gpu"] = {
            "name": gpu["name"].decode(),
            "architecture": f"sm_{gpu['major']}{gpu['minor']}",
            "memory_bytes": gpu["totalGlobalMem"],
            "count": device_count(),
            "driver": _output("nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"),
            "cuda_driver": runtime.driverGetVersion(),
            "cuda_runtime": runtime.runtimeGetVersion(),
        }
    return found


def software() -> dict[str, str]:
    import rasterio

    versions = {
        "gpufilt": gf.__version__,
        "system": f"{platform.system()} {platform.release().partition('-')[0]}",
        "python": platform.python_version(),
        "gdal": rasterio.__gdal_version__,
    }
    installed = ((str(it.name).lower(), it.version) for it in metadata.distributions())
    return versions | {
        name: version for name, version in sorted(installed) if name.startswith(_PACKAGES)
    }


def commit() -> str | None:
    """With "-dirty" if there are changes. A container has no repository, and is told."""
    folder = str(Path(__file__).parent)
    described = (
        "git",
        "-C",
        folder,
        "describe",
        "--always",
        "--dirty",
        "--abbrev=12",
        "--exclude=*",
    )
    return os.environ.get("GPUFILT_COMMIT") or _output(*described)


def bandwidth(size: int) -> dict[str, float]:
    """Bytes a second at best, in copies of `size` bytes. A copy in memory moves each byte twice."""
    source, target = np.ones(size, np.uint8), np.ones(size, np.uint8)
    threads = thread_count()
    parts = np.array_split(target, threads), np.array_split(source, threads)
    with ThreadPoolExecutor(threads) as pool:
        rates = {"host": 2 * size / _least_seconds(lambda: list(pool.map(np.copyto, *parts)))}
    if not has_gpu():
        return rates
    cupy, cupyx = sys.modules["cupy"], __import__("cupyx")
    here, there = cupy.zeros((size,), np.uint8), cupy.zeros((size,), np.uint8)
    pinned = cupyx.empty_pinned((size,), np.uint8)
    copies = {
        "device": lambda: (cupy.copyto(there, here), synchronize()),
        "bus": lambda: (here.set(pinned), here.get(out=pinned), synchronize()),
    }
    return rates | {name: 2 * size / _least_seconds(copy) for name, copy in copies.items()}


def _least_seconds(function: Any) -> float:
    times = []
    for _ in range(9):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def _output(*command: str) -> str | None:
    """The first line that a command prints."""
    with suppress(OSError, subprocess.SubprocessError, IndexError):
        done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=30)
        return done.stdout.splitlines()[0]
    return None

"""Says why CUDA or a GPU cannot be used, and what the user can do about it."""

import os
from pathlib import Path
from typing import Any, NamedTuple

NO_MEMORY, _NOT_INITIALISED, _OLD_DRIVER, _BUSY, _NO_DEVICE = 2, 3, 35, 46, 100  # cudaError_t

_MIN_ARCHITECTURE = 70
_MIN_ARCHITECTURE_OF_CUDA_13 = 75

_AFTER_FORK = (
    "a forked process cannot use CUDA once its parent has; start it with 'spawn' or 'forkserver'"
)
_TAKE_CUDA_12 = "uninstall cupy-cuda13x, and install gpufilt with its cuda12 extra"


class Failure(NamedTuple):
    reason: str
    """The cause and the remedy."""
    is_gpu_present: bool = True
    may_pass: bool = False
    """Whether it is worth trying again later."""


def of_import(error: Exception) -> Failure:
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return Failure(
        f"CuPy does not import ({_first_line(error)}); install gpufilt with its cuda12 or cuda13 "
        "extra, whichever matches the version that nvidia-smi shows",
        is_gpu_present=has_device_files() and not is_hidden,
    )


def of_runtime(cupy: Any, error: Exception) -> Failure:
    """Explain why the GPUs cannot be counted."""
    status = getattr(error, "status", None)
    driver = cupy.cuda.runtime.driverGetVersion()  # 0 if there is none
    if status == _NO_DEVICE or not driver:
        reason = "CUDA finds no GPU; check that nvidia-smi lists one, and CUDA_VISIBLE_DEVICES"
        return Failure(reason, is_gpu_present=False)
    if status == _OLD_DRIVER:
        other_way = f", or {_TAKE_CUDA_12}" if driver // 1000 == 12 else ""
        return Failure(
            f"the driver supports CUDA {driver // 1000}.{driver % 1000 // 10}, which is too old "
            f"for this CuPy; update the driver{other_way}"
        )
    if status == _NOT_INITIALISED:
        return Failure(f"CUDA does not start ({_first_line(error)}); {_AFTER_FORK}")
    return Failure(f"CUDA does not start ({_first_line(error)}); check the driver with nvidia-smi")


def of_probe(cupy: Any, device: int, error: Exception) -> Failure:
    """Explain why a test kernel did not run."""
    status = getattr(error, "status", None)
    if status == _BUSY:
        reason = "another process holds it in exclusive mode; wait for that, or choose another GPU"
        return Failure(reason, may_pass=True)
    if status == NO_MEMORY or isinstance(error, MemoryError):
        reason = "its memory is full; nvidia-smi shows which processes hold it"
        return Failure(reason, may_pass=True)
    if status == _NOT_INITIALISED:
        return Failure(_AFTER_FORK)

    failed = f"a test kernel failed ({_first_line(error)})"
    runtime = cupy.cuda.runtime
    try:
        found, cuda = runtime.getDeviceProperties(device), runtime.runtimeGetVersion() // 1000
    except RuntimeError:
        return Failure(f"{failed}; check the GPU and its driver with nvidia-smi")
    architecture = 10 * found["major"] + found["minor"]
    what = f"{found['name'].decode()} is sm_{architecture}"
    if architecture < _MIN_ARCHITECTURE:
        return Failure(f"{what}, and the kernels need sm_{_MIN_ARCHITECTURE}; use a newer GPU")
    if architecture < _MIN_ARCHITECTURE_OF_CUDA_13 and cuda >= 13:
        return Failure(f"{what}, which CUDA {cuda} no longer supports; {_TAKE_CUDA_12}")
    if status is not None:
        return Failure(f"{failed}; check the GPU and its driver with nvidia-smi")
    return Failure(
        f"{failed}; NVRTC is missing or too old for sm_{architecture}: "
        f"pip install --upgrade 'cupy-cuda{cuda}x[ctk]'"
    )


def has_device_files() -> bool:
    """Whether Linux shows this process an NVIDIA GPU."""
    return any(Path("/dev").glob("nvidia[0-9]*"))


def _first_line(error: Exception) -> str:
    lines = (line.strip() for line in str(error).splitlines())
    return next((line for line in lines if line.strip("=")), type(error).__name__)

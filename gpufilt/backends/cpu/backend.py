"""The cpu backend: the kernels, compiled at install, on NumPy arrays."""

import ctypes
import weakref
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ...core.cancellation import raise_if_cancelled
from ...core.image import Array, DType
from ..base import BackendUnavailable, HostBackend
from ..compiled import recording, sources
from ..compiled.backend import CompiledBackend
from ..compiled.tiles import TileLimits
from ..fft import FftPlan
from ..threads import thread_count
from .fftw import FftwPlan
from .vector_fft import VectorFftPlan, suits_vectors

VARIANTS = ("baseline", "avx2", "avx512")

# Waking a thread takes about as long as this many multiplications.
_WORK_PER_THREAD = 1 << 21
_MAX_KEPT_BYTES = 96 << 20


class CpuBackend(HostBackend, CompiledBackend):
    name = "cpu"

    def __init__(self, library: Path) -> None:
        self.variant = library.stem
        self._library = ctypes.CDLL(str(library))  # calls through it release the GIL
        self._functions: dict[str, Any] = {}
        self._kept: dict[Hashable, tuple[Array, weakref.ref[object]]] = {}
        self.limits = TileLimits(
            vector_bytes=self._library.vector_bytes(),
            run_vectors=sources.constant("runtime/cpu.h", "RUN_VECTORS"),
            run_height=sources.constant("runtime/cpu.h", "RUN_HEIGHT"),
            tiles=((64, 256), (128, 256), (256, 256), (512, 128), (1024, 64), (2048, 64)),
            strips=(128,),
            scratch_bytes=8 << 20,
        )

    def describe(self) -> str:
        return f"{self.variant} kernels, {thread_count()} threads"

    def empty(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return recording.allocated(super().empty(shape, dtype), self.empty)

    def zeros(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return recording.allocated(super().zeros(shape, dtype), self.zeros)

    def download(self, array: Array) -> NDArray[Any]:
        recording.forbid()
        return super().download(array)

    def address(self, array: Array) -> int:
        if array.flags.carray and array.size:  # this way takes a third of the time
            return ctypes.addressof(ctypes.c_char.from_buffer(array))
        return int(array.ctypes.data)

    def workers(self, work: int) -> int:
        return 1 if work < 2 * _WORK_PER_THREAD else min(thread_count(), work // _WORK_PER_THREAD)

    def run(self, kernel: str, arguments: Any, tiles: int, workers: int) -> None:
        function = self._function(kernel, arguments)
        raise_if_cancelled()
        is_done = function(ctypes.byref(arguments), workers)
        while not is_done:  # a long launch pauses, so that Python can act on Ctrl-C
            if not self._library.is_paused():
                raise MemoryError(f"no memory for {arguments.grid.scratch_bytes} bytes of scratch")
            raise_if_cancelled()
            is_done = self._library.resume()

    def bind_chain(self, kernels: Sequence[str], chain: Any, links: Sequence[Any]) -> str:
        for field, kernel, arguments in zip(chain.links, kernels, links, strict=False):
            self._function(kernel, arguments)
            function = getattr(self._library, f"{kernel}_tile")
            field.tile_function = ctypes.cast(function, ctypes.c_void_p)
        name = f"chain_{kernels[0].rpartition('_')[2]}"
        self._function(name, sources.struct("Chain")())
        return name

    def plan_fft(self, shape: tuple[int, ...], rank: int, work_dtype: DType) -> FftPlan:
        if suits_vectors(shape, rank):
            return VectorFftPlan(self, shape, rank, work_dtype)
        recording.forbid()
        return FftwPlan(shape, rank, work_dtype)

    def kept(self, origin: object, key: Hashable, make: Callable[[], Array]) -> Array:
        key = id(origin), key
        if found := self._kept.get(key):
            return found[0]
        with recording.unnoted():
            array = make()
        if array.nbytes <= _MAX_KEPT_BYTES:
            if (
                sum(it.nbytes for it, _ in self._kept.copy().values()) + array.nbytes
                > _MAX_KEPT_BYTES
            ):
                self._kept.clear()
            self._kept[key] = array, weakref.ref(origin, lambda _: self._kept.pop(key, None))
        return array

    def _function(self, kernel: str, arguments: Any) -> Any:
        """Return an entry point. The first time, check that it takes arguments of this size."""
        if kernel in self._functions:
            return self._functions[kernel]
        compiled_bytes = getattr(self._library, f"{kernel}_argument_bytes", None)
        if compiled_bytes is None or compiled_bytes() != ctypes.sizeof(arguments):
            raise BackendUnavailable(
                f"the cpu backend was built from other sources than those in {sources.folder()}; "
                "install gpufilt again"
            )
        function = self._functions[kernel] = getattr(self._library, kernel)
        function.restype = ctypes.c_bool
        return function


@cache
def get_cpu_backend(variant: str | None = None) -> CpuBackend:
    """Return the backend of a variant; by default, of the widest that this processor runs."""
    library = _library_folder() / f"{variant or _best_built_variant()}.so"
    try:
        return CpuBackend(library)
    except OSError as error:
        raise _does_not_load(error) from error


def _best_built_variant() -> str:
    """Pick among those that exist, since a checkout builds only its own processor's."""
    for variant in reversed(supported_variants()):
        if (_library_folder() / f"{variant}.so").exists():
            return variant
    raise BackendUnavailable(
        "the cpu backend was built for a newer processor than this one; install gpufilt again"
    )


def _does_not_load(error: OSError) -> BackendUnavailable:
    return BackendUnavailable(
        f"the cpu backend's library does not load ({error}); install gpufilt from source"
    )


def supported_variants() -> tuple[str, ...]:
    """Return the variants that this processor can run, from the narrowest to the widest."""
    try:
        best_variant = ctypes.CDLL(str(_library_folder() / "detect.so")).best_variant
    except OSError as error:
        raise _does_not_load(error) from error
    best_variant.restype = ctypes.c_char_p
    return VARIANTS[: VARIANTS.index(best_variant().decode()) + 1]


@cache
def _library_folder() -> Path:
    folder = Path(__file__).parents[2] / "lib"
    if not folder.exists():  # this is a checkout, and its libraries are wherever pip put them
        from importlib import metadata

        with suppress(metadata.PackageNotFoundError):
            folder = Path(str(metadata.distribution("gpufilt").locate_file("gpufilt/lib")))
    if not (folder / "detect.so").exists():
        raise BackendUnavailable(
            "the cpu backend was not built: there was no C++ compiler at install. "
            "Install GCC or Clang, then install gpufilt again with pip's --no-cache-dir"
        )
    return folder

"""Launches of kernels that hold many planes at once."""

from collections.abc import Callable
from typing import Any

from ...core.image import DType, Target
from .backend import CompiledBackend
from .launch import Launch
from .tiles import Scratch, Shape

# These kernels hold many planes at once, so their tiles are smaller than a filter's.
_CPU_TILE = (48, 128)
_GPU_TILES = ((32, 32), (24, 32), (16, 32), (16, 24), (16, 16), (8, 16), (8, 8))


class Planes(Scratch):
    """Scratch for one shape of tile, whose planes are named by their halos."""

    def __init__(self, backend: CompiledBackend, work_dtype: DType, tile: Shape) -> None:
        super().__init__(backend.limits, work_dtype.itemsize)
        self.tile = tile
        # A CPU stage ends each row with a whole vector, wherever the row began.
        self._slack = (backend.limits.vector_bytes or 0) // work_dtype.itemsize

    def shape(self, halo_y: int = 0, halo_x: int = 0) -> Shape:
        return self.tile[0] + 2 * halo_y, self.tile[1] + 2 * halo_x + self._slack

    def one(self, halo_y: int = 0, halo_x: int = 0) -> tuple[int, int]:
        return self.plane(*self.shape(halo_y, halo_x))

    def several(self, count: int, halo_y: int = 0, halo_x: int = 0) -> tuple[tuple[int, int], ...]:
        return tuple(self.one(halo_y, halo_x) for _ in range(count))


class MotionLaunch(Launch):
    def __init__(
        self, backend: CompiledBackend, kernel: str, work_dtype: DType, like: Target, axes: int = 2
    ) -> None:
        shape = like.pixels.shape
        super().__init__(backend, kernel, work_dtype, shape, range(len(shape))[-axes:])

    def run_with(
        self,
        slots: Callable[[Planes], dict[str, Any]],
        work_per_pixel: int,
        on_cpu: Shape = _CPU_TILE,
    ) -> None:
        """Run on the largest tiles whose scratch fits. `slots` lays that out."""
        limits = self._backend.limits
        for tile in _GPU_TILES if limits.is_gpu else [on_cpu]:
            tile = limits.fitted(tile, self.image, self._work_dtype.itemsize)
            planes = Planes(self._backend, self._work_dtype, tile)
            laid_out = slots(planes)
            if planes.fits:
                break
        for name, slot in laid_out.items():
            setattr(self.arguments, name, slot)
        self.run_tiles(tile, planes.size, self.workers(work_per_pixel))

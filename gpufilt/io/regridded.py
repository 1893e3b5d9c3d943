"""Rasters that are read on the pixel grid of another."""

import itertools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio import Affine, MemoryFile
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.env import GDALVersion
from rasterio.vrt import WarpedVRT

from .blocks import Decoding
from .dataset import Dataset
from .grids import GridMap, starting_at
from .integrity.sources import Sources
from .reader import Raster, Shape

_MAX_BLOCK = (512, 256)
_MAX_PIECE_PIXELS = 1 << 19
_WORKING_BYTES = 16 << 20
_LANCZOS_RADIUS = 3
# In GDAL 3.9, Lanczos misplaces an image that it shrinks by up to a pixel. In 3.10.3 it is right.
_RESAMPLING = Resampling.lanczos if GDALVersion.runtime().at_least("3.10") else Resampling.cubic
_TOLERANCE = 1e-3  # pixels; by default, GDAL lets positions be an eighth of a pixel off
_ANY_SYSTEM = CRS.from_wkt('LOCAL_CS["any",UNIT["metre",1]]')


class RegriddedRaster(Raster, ABC):
    """The bands and the metadata of `source`, with the size and the georeferencing of `grid`.

    Closing it closes both.
    """

    def __init__(self, source: Raster, grid: Raster) -> None:
        vars(self).update(vars(source))
        self.source, self._grid = source, grid
        self.shape, self.crs, self.transform = (
            (len(source), *grid.shape[1:]),
            grid.crs,
            grid.transform,
        )
        self.to_source = GridMap.between(grid, source)

    @abstractmethod
    def resample(self, rows: slice, columns: slice) -> Any:
        """Return a rectangle of the grid, as `read` does."""

    def read(self, rows: slice, columns: slice, size: Shape | None = None, threads: int = 1) -> Any:
        assert size is None
        return self.resample(rows, columns)

    @property
    def grid(self) -> Raster:
        return self._grid

    @property
    def dataset(self) -> Dataset:
        return self.source.dataset

    @property
    def sources(self) -> Sources:
        return self.source.sources

    @property
    def block_shape(self) -> Shape:
        return min(self.source.block_shape[0], _MAX_BLOCK[0]), _MAX_BLOCK[1]

    @property
    def decoding(self) -> Decoding:
        own = self.source.decoding
        return own._replace(buffer_bytes=own.buffer_bytes + _WORKING_BYTES)

    def release(self) -> None:
        self.source.release()

    def close(self) -> None:
        self.source.close()
        self._grid.close()


class WarpedRaster(RegriddedRaster):
    """A raster of one band as GDAL's warper puts it on another grid: floats, with NaN if missing.

    Pixels are only copied if the grids are whole pixels apart. `slopes` is the 2 x 2 derivative of
    `to_source`, and sets the smoothing. It is the same for each rectangle that is read, so that
    they leave no seams.
    """

    def __init__(self, source: Raster, grid: Raster, slopes: NDArray[Any]) -> None:
        super().__init__(source, grid)
        self.dtype = np.result_type(source.dtype, np.float32)
        self.nodata, self.is_masked = None, False
        self._shrink = np.maximum(np.linalg.norm(slopes, axis=1), 1)
        self._offset = self.to_source.whole_offset(grid.shape[1:])

    def resample(self, rows: slice, columns: slice) -> NDArray[Any]:
        start, stop = np.array([[rows.start, columns.start], [rows.stop, columns.stop]])
        if self._offset is not None:
            return self._read_padded(start + self._offset, stop + self._offset)
        result = np.empty((1, *(stop - start)), self.dtype)
        side = max(math.isqrt(int(_MAX_PIECE_PIXELS / self._shrink.prod())), 1)
        for y, x in itertools.product(*(range(0, size, side) for size in stop - start)):
            first = np.add(start, (y, x))
            result[:, y : y + side, x : x + side] = self._warp(
                first, np.minimum(first + side, stop)
            )
        return result

    def _read_padded(self, start: NDArray[Any], stop: NDArray[Any]) -> NDArray[Any]:
        """Read a rectangle of the source that may extend beyond it."""
        result = np.full((1, *(stop - start)), np.nan, self.dtype)
        first, last = np.clip([start, stop], 0, self.source.shape[1:])
        if (last > first).all():
            (top, left), (bottom, right) = first.tolist(), last.tolist()
            pixels = self.source.read(slice(top, bottom), slice(left, right))
            pixels = np.ma.filled(self.source.mask_nodata(pixels).astype(self.dtype), np.nan)
            y, x = first - start
            inside = result[:, y : y + bottom - top, x : x + right - left]
            np.copyto(inside, pixels, where=np.isfinite(pixels))
        return result

    def _warp(self, start: NDArray[Any], stop: NDArray[Any]) -> NDArray[Any] | float:
        """Warp a rectangle from a copy in memory, since only `Raster.read` notices all faults."""
        probes = np.stack(np.meshgrid(*np.linspace(start, stop, 9).T), axis=-1).reshape(-1, 2)
        positions = self.to_source(probes)
        positions = positions[np.isfinite(positions).all(axis=1)]
        margin = np.ceil(_LANCZOS_RADIUS * self._shrink) + 2
        low, high = positions.min(axis=0, initial=np.inf), positions.max(axis=0, initial=-np.inf)
        first, last = np.clip([low - margin, high + margin], 0, self.source.shape[1:]).astype(int)
        if (last <= first).any():
            return math.nan
        pixels = self._read_padded(first, last)

        def place(transform: Affine, crs: CRS, start: Any, stop: Any) -> dict[str, Any]:
            height, width = (stop - start).tolist()
            moved = starting_at(transform, start)
            return {"crs": crs, "transform": moved, "height": height, "width": width}

        crs, source_crs = self.to_source.systems or (_ANY_SYSTEM, _ANY_SYSTEM)
        own = place(self.to_source.end, source_crs, first, last)
        with MemoryFile() as file:
            with file.open(driver="GTiff", count=1, dtype=self.dtype, nodata=np.nan, **own) as copy:
                copy.write(pixels)
            with (
                file.open() as copy,
                WarpedVRT(
                    copy,
                    src_crs=source_crs,
                    src_transform=own["transform"],
                    resampling=_RESAMPLING,
                    tolerance=_TOLERANCE,
                    YSCALE=1 / self._shrink[0],
                    XSCALE=1 / self._shrink[1],
                    **place(self.to_source.start, crs, start, stop),
                ) as warped,
            ):
                return np.asarray(warped.read())

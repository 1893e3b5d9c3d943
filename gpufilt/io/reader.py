"""Reads rasters from any thread, and marks their missing pixels."""

import math
import os
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from ..core.dtypes import can_hold, resolve_types
from ..core.image import DType, Number
from . import paths, validation
from .gdal import open_local

Shape = tuple[int, int]
"""A height and a width, in pixels."""

_DECODED_FROM_THE_START = ("PNG", "JPEG", "GIF", "BIGGIF", "AAIGrid", "XYZ")
_GRID_TOLERANCE = 1e-3  # pixels
_RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)


class Raster:
    """Some bands of a file, shaped (bands, y, x). It pickles, and can be an operator's argument.

    `bands` are numbered from 1. An alpha band among others is a mask, not data. `nodata` takes the
    place of the value that the file declares.
    """

    ndim = 3

    def __init__(
        self, name: str, bands: Sequence[int] | None = None, nodata: Number | None = None
    ) -> None:
        self.name = name
        self._handles: dict[int, Any] = {}
        try:
            self._inspect(self.dataset, bands, nodata)
        except BaseException:
            self.close()
            raise

    def _inspect(self, dataset: Any, bands: Sequence[int] | None, nodata: Number | None) -> None:
        """Validate the header, and work out the bands, their type and what marks missing pixels."""
        self.files: list[str] = dataset.files
        validation.validate_header(self.name, dataset, self.files)
        chosen = list(bands or dataset.indexes)
        if max(chosen) > dataset.count:
            raise ValueError(f"it has no band {max(chosen)}, only {dataset.count}")
        colours = dict(zip(dataset.indexes, dataset.colorinterp, strict=True))
        alphas = [band for band, colour in colours.items() if colour == ColorInterp.alpha]
        self.bands = [band for band in chosen if band not in alphas] or chosen
        self.alpha = alphas[-1] if alphas and alphas[-1] not in self.bands else None
        self.keeps_alpha = self.alpha in chosen
        self.has_palette = any(colours[band] == ColorInterp.palette for band in self.bands)

        self.shape = (len(self.bands), int(dataset.height), int(dataset.width))
        self.block_shape: Shape = dataset.block_shapes[self.bands[0] - 1]
        self.crs, self.transform = dataset.crs, dataset.transform
        self.is_sequential = dataset.driver in _DECODED_FROM_THE_START
        types = {dataset.dtypes[band - 1] for band in self.bands}
        self._has_one_type = len(types) == 1
        self.dtype: DType = np.result_type(*(t.replace("_int16", "64") for t in types))

        declared = {repr(value): value for value in (dataset.nodatavals[b - 1] for b in self.bands)}
        self._band_nodata: list[Number | None] = []
        if nodata is None and len(declared) == 1:
            (nodata,) = declared.values()
        elif nodata is None:
            self._band_nodata = [dataset.nodatavals[band - 1] for band in self.bands]
        # NaN is missing anyway, and a value that no pixel can have says nothing.
        self.nodata = nodata if nodata is not None and can_hold(self.dtype, nodata) else None

        flags = [set(dataset.mask_flag_enums[band - 1]) for band in self.bands]
        self._mask_bands: list[int] = []
        if not all(flags):  # each band has a mask of its own
            self._mask_bands = self.bands
        elif MaskFlags.per_dataset in flags[0] and MaskFlags.alpha not in flags[0]:
            self._mask_bands = self.bands[:1]
        self.is_masked = bool(self.alpha or self._mask_bands or self._band_nodata)

    @property
    def dataset(self) -> Any:
        """The rasterio dataset of the calling thread, which is opened at its first use."""
        thread = threading.get_ident()
        if thread not in self._handles:
            if paths.is_path(self.name) and not os.path.exists(self.name):
                raise FileNotFoundError("there is no such file")
            # In a relative path, rasterio would take a colon for the end of a URL's scheme.
            is_path = paths.is_path(self.name)
            self._handles[thread] = (
                open_local(paths.absolute(self.name)) if is_path else rasterio.open(self.name)
            )
        return self._handles[thread]

    def read(self, rows: slice, columns: slice, size: Shape | None = None) -> Any:
        """Read a rectangle of the bands, as a masked array if `is_masked`.

        Pixels that equal `nodata` are not masked. A smaller `size` decimates the rectangle.
        """
        dataset, window = self.dataset, ((rows.start, rows.stop), (columns.start, columns.stop))
        size = size or (rows.stop - rows.start, columns.stop - columns.start)
        pixels = np.empty((len(self.bands), *size), self.dtype)
        if self._has_one_type:
            dataset.read(self.bands, out=pixels, window=window)
        else:
            for band, plane in zip(self.bands, pixels, strict=True):
                plane[...] = dataset.read(band, window=window, out_shape=size)
        if not self.is_masked:
            return pixels
        mask = np.zeros(pixels.shape, bool)
        if self.alpha:
            mask |= dataset.read(self.alpha, window=window, out_shape=size) == 0
        if self._mask_bands:
            shape = (len(self._mask_bands), *size)
            mask |= dataset.read_masks(self._mask_bands, window=window, out_shape=shape) == 0
        for plane, missing, nodata in zip(pixels, mask, self._band_nodata, strict=False):
            missing |= _is_nodata(plane, nodata)
        return np.ma.MaskedArray(pixels, mask)

    def mask_nodata(self, pixels: Any) -> Any:
        """Return pixels from `read` with those that equal `nodata` masked too."""
        if self.nodata is None:
            return pixels
        return np.ma.MaskedArray(pixels, _is_nodata(np.ma.getdata(pixels), self.nodata))

    def close(self) -> None:
        """Close the datasets of all threads, none of which may be reading.

        A later read opens the file again.
        """
        while self._handles:
            self._handles.popitem()[1].close()

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int) -> "Raster":
        """Return one band, for an argument that consists of several images, such as a tensor."""
        (band := Raster(self.name, [self.bands[index]], self.nodata)).close()
        return band

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"name": paths.absolute(self.name), "_handles": {}}

    def __repr__(self) -> str:
        return repr(paths.redact(self.name))


def _is_nodata(pixels: NDArray[Any], nodata: Number | None) -> Any:
    missing = resolve_types(pixels.dtype, nodata, None, None).missing
    return missing is not None and (pixels >= missing[0]) & (pixels <= missing[1])


def grid_difference(one: Raster, other: Raster) -> str | None:
    """Describe how the pixel grids of two rasters differ, or return None if they coincide."""
    if one.shape[1:] != other.shape[1:]:
        sizes = (f"{raster.shape[2]} x {raster.shape[1]}" for raster in (one, other))
        return "their sizes are {} and {} pixels".format(*sizes)
    if one.crs and other.crs and one.crs != other.crs:
        return f"their coordinate systems are {one.crs} and {other.crs}"
    a, b = one.transform, other.transform
    if a.is_identity or b.is_identity or a.is_degenerate:  # not georeferenced
        return None
    excess = np.linalg.solve(np.reshape(a, (3, 3)), np.reshape(b, (3, 3))) - np.eye(3)
    if np.abs(excess[:2, :2] * one.shape[:0:-1]).max() > _GRID_TOLERANCE:
        steps = (f"({t.a:g}, {t.e:g})" if t.is_rectilinear else f"{t[:2] + t[3:5]}" for t in (a, b))
        return "their pixel steps are {} and {}".format(*steps)
    if np.abs(excess[:2, 2]).max() > _GRID_TOLERANCE:
        return "their origins are {:g} columns and {:g} rows apart".format(*excess[:2, 2].round(3))
    return None


def shown_bands(raster: Raster) -> list[int]:
    """Return the indices into `raster.bands` that a preview shows.

    They are red, green and blue if the file names them, and otherwise its first three or its first.
    """
    colours = [raster.dataset.colorinterp[band - 1] for band in raster.bands]
    if all(colour in colours for colour in _RGB):
        return [colours.index(colour) for colour in _RGB]
    return [0, 1, 2] if len(colours) >= 3 else [0]


def sample_windows(path: Path, side: int, per_axis: int, max_bands: int) -> list[Any]:
    """Read windows that are spread evenly over a raster, as 2-D masked arrays of one shape.

    A window has at most `side` pixels along each axis. Up to `per_axis` squared of them come from
    each of up to `max_bands` bands, alpha excepted. Return [] if the raster is complex or has no
    such band, and raise OSError if it cannot be read.
    """

    def spans(length: int) -> list[tuple[int, int]]:
        size = min(length, side)
        count = min(math.ceil(length / size), per_axis)
        return [(int(start), int(start) + size) for start in np.linspace(0, length - size, count)]

    try:
        with (
            warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
            rasterio.open(path) as dataset,
        ):
            colours = zip(dataset.indexes, dataset.colorinterp, strict=True)
            bands = [index for index, colour in colours if colour != ColorInterp.alpha]
            if not bands or any("complex" in dtype for dtype in dataset.dtypes):
                return []
            return [
                dataset.read(band, window=(rows, columns), masked=True)
                for band in bands[:: math.ceil(len(bands) / max_bands)]
                for rows in spans(dataset.height)
                for columns in spans(dataset.width)
            ]
    except RasterioError as error:
        raise OSError(str(error)) from None

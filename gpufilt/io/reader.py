"""Reads rasters from any thread, and marks their missing pixels."""

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import RasterioError

from ..core.dtypes import can_hold
from ..core.image import DType, Number
from . import gdal, jpeg2000, libgdal, paths, validation
from .blocks import Decoding
from .dataset import Dataset, gdal_name, open_handle
from .integrity import network, strict
from .integrity.opening import open_whole
from .integrity.sources import Sources
from .libgdal import Handle, Window
from .nodata import is_nodata
from .redaction import redact

T = TypeVar("T")

Shape = tuple[int, int]
"""A height and a width, in pixels."""

_BLACK_AND_WHITE = {(0, 0, 0, 255), (255, 255, 255, 255)}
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
        self.name, self._chosen = name, bands
        self._datasets: dict[int, Dataset] = {}
        self._handles: dict[int, Handle] = {}
        self._spoilt: list[Dataset | Handle] = []
        self._sources: Sources | None = None
        self._lock = threading.Lock()
        try:
            network.forget(gdal_name(name))
            dataset = self._retrying(lambda: self._open_dataset(shared=not self._spoilt))
            self._inspect(dataset, bands, nodata)
        except BaseException:
            self.close()
            raise

    def _inspect(
        self, dataset: Dataset, bands: Sequence[int] | None, nodata: Number | None
    ) -> None:
        """Validate the header, and work out the bands, their type and what marks missing pixels."""
        self.files = dataset.listed_files
        validation.validate_header(self.name, dataset)
        chosen = list(bands or dataset.indexes)
        if max(chosen) > dataset.count:
            raise ValueError(f"it has no band {max(chosen)}, only {dataset.count}")
        colours = dict(zip(dataset.indexes, dataset.colorinterp, strict=True))
        alphas = [band for band, colour in colours.items() if colour == ColorInterp.alpha]
        self.bands = [band for band in chosen if band not in alphas] or chosen
        self.alpha = alphas[-1] if alphas and alphas[-1] not in self.bands else None
        self.keeps_alpha = self.alpha in chosen
        flagged = [band for band in self.bands if colours[band] == ColorInterp.palette]
        self.has_palette = any(_has_palette(dataset, band) for band in flagged)

        self.shape = (len(self.bands), int(dataset.height), int(dataset.width))
        self.crs, self.transform = dataset.crs, dataset.transform
        self._is_jpeg_2000 = dataset.driver == jpeg2000.DRIVER
        self.alpha_dtype = dataset.dtype_of(self.alpha or 1)
        self.dtype: DType = np.result_type(*{dataset.dtype_of(band) for band in self.bands})

        declared = [dataset.exact_nodata(band) for band in self.bands]
        self._band_nodata: list[Number | None] = []
        if nodata is None and len(set(map(repr, declared))) == 1:
            nodata = declared[0]
        elif nodata is None:
            self._band_nodata = declared
        # NaN is missing anyway, and a value that no pixel can have says nothing.
        self.nodata = nodata if nodata is not None and can_hold(self.dtype, nodata) else None

        self._mask_bands = _find_masks(dataset, self.bands)
        self.is_masked = bool(self.alpha or self._mask_bands or self._band_nodata)

    @property
    def dataset(self) -> Dataset:
        """The dataset of the calling thread, for its metadata. It is opened at its first use."""
        return self._datasets.get(threading.get_ident()) or self._retrying(self._open_dataset)

    @property
    def sources(self) -> Sources:
        """The files that hold the pixels. They are checked at the first use."""
        with self._lock:
            if self._sources is None:
                bands = [*self.bands, self.alpha] if self.alpha else self.bands
                self._sources = Sources(self.name, self.dataset, bands)
            return self._sources

    @property
    def block_shape(self) -> Shape:
        """The shape of the blocks in which the pixels are stored, here or behind a VRT."""
        return self.sources.block_shape

    @property
    def decoding(self) -> Decoding:
        """What one thread needs to read any part of it."""
        return self.sources.decoding

    @property
    def grid(self) -> "Raster":
        """The raster whose georeferencing holds for these pixels."""
        return self

    def open_alpha(self) -> "Raster":
        """Return its alpha band, which it must have, as a raster."""
        assert self.alpha is not None
        return Raster(self.name, [self.alpha])

    def _open_dataset(self, shared: bool = False) -> Dataset:
        dataset = self._datasets[threading.get_ident()] = open_whole(
            self.name, self._chosen, shared
        )
        return dataset

    def _handle(self, name: str) -> Handle:
        """Return the calling thread's handle for reading pixels."""
        thread = threading.get_ident()
        if name == self.name and thread in self._datasets:
            return self._datasets[thread].handle
        if thread not in self._handles:
            self._handles[thread] = open_handle(name, bool(self._mask_bands))
        return self._handles[thread]

    def _retrying(self, action: Callable[[], T]) -> T:
        is_remote = self._sources.is_remote if self._sources else paths.is_remote(self.name)
        return network.retrying(action, self.name, is_remote, reset=self._set_aside)

    def _set_aside(self) -> None:
        """Make the calling thread open the file anew, after a failure.

        What it had open stays so. GDAL remembers a source that would not open under the address of
        its VRT, and a new handle would get the address of one that was just closed.
        """
        for opened in (self._datasets, self._handles):
            if own := opened.pop(threading.get_ident(), None):
                self._spoilt.append(own)

    def read(self, rows: slice, columns: slice, size: Shape | None = None, threads: int = 1) -> Any:
        """Read a rectangle of the bands, as a masked array if `is_masked`.

        Pixels that equal `nodata` are not masked. A smaller `size` decimates the rectangle. Only
        the codec of JPEG 2000 can use several `threads`.
        """
        sources, window = self.sources, ((rows.start, rows.stop), (columns.start, columns.stop))
        with libgdal.larger_cache(sources.decoding.cached_bytes):
            return self._retrying(
                lambda: self._read(self._handle(sources.name), window, size, threads)
            )

    def _read(self, handle: Handle, window: Window, size: Shape | None, threads: int) -> Any:
        (top, bottom), (left, right) = window
        shape = size or (bottom - top, right - left)

        def decode(bands: Sequence[int], dtype: DType) -> NDArray[Any]:
            out = np.empty((len(bands), *shape), dtype)
            if self._is_jpeg_2000 and size is None:
                strict.read_by_tile(handle, bands, window, out, self.block_shape, threads)
            else:
                strict.read(handle, bands, window, out)
            return out

        pixels = decode(self.bands, self.dtype)
        if not self.is_masked:
            return pixels
        mask = np.zeros(pixels.shape, bool)
        if self.alpha:
            mask |= decode([self.alpha], self.alpha_dtype) == 0
        for index, band in self._mask_bands:
            mask[index] |= strict.read_mask(handle, band, window, shape)
        for plane, missing, nodata in zip(pixels, mask, self._band_nodata, strict=False):
            missing |= is_nodata(plane, nodata)
        return np.ma.MaskedArray(pixels, mask)

    def mask_nodata(self, pixels: Any) -> Any:
        """Return pixels from `read` with those that stand for `nodata` masked too."""
        if self.nodata is None:
            return pixels
        return np.ma.MaskedArray(pixels, is_nodata(np.ma.getdata(pixels), self.nodata))

    def release(self) -> None:
        """Close the calling thread's handle, and so free what GDAL has decoded for it."""
        if handle := self._handles.pop(threading.get_ident(), None):
            handle.close()

    def close(self) -> None:
        """Close the datasets of all threads, none of which may be reading.

        A later read opens the file again.
        """
        for opened in (self._datasets, self._handles):
            while opened:
                opened.popitem()[1].close()
        while self._spoilt:
            self._spoilt.pop().close()
        if self._sources:
            self._sources.close()
            self._sources = None

    def select(self, indices: Sequence[int]) -> "Raster":
        """Return a raster of some of the bands, by their indices into `bands`. It is closed."""
        (chosen := Raster(self.name, [self.bands[index] for index in indices], self.nodata)).close()
        return chosen

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int) -> "Raster":
        """Return one band, for an argument that consists of several images, such as a tensor."""
        return self.select([index])

    def __getstate__(self) -> dict[str, Any]:
        closed: dict[str, Any] = {
            "_datasets": {},
            "_handles": {},
            "_spoilt": [],
            "_sources": None,
            "_lock": None,
        }
        return vars(self) | closed | {"name": paths.absolute(self.name)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def __repr__(self) -> str:
        return repr(redact(self.name))


def _find_masks(dataset: Dataset, bands: list[int]) -> list[tuple[slice, int]]:
    """Return the masks that are neither nodata nor alpha: the planes each covers, and its band."""
    flags = [set(dataset.mask_flag_enums[band - 1]) for band in bands]
    is_shared = [MaskFlags.per_dataset in each and MaskFlags.alpha not in each for each in flags]
    if all(is_shared):
        return [(slice(None), bands[0])]
    return [(slice(i, i + 1), band) for i, band in enumerate(bands) if is_shared[i] or not flags[i]]


def _has_palette(dataset: Dataset, band: int) -> bool:
    """Return whether a band that is flagged so has a table, and not one that GDAL made up."""
    table = colour_table(dataset, band)
    is_one_bit = dataset.get_tag_item("NBITS", "IMAGE_STRUCTURE", bidx=band) == "1"
    return bool(table) and not (is_one_bit and set(table.values()) == _BLACK_AND_WHITE)


def colour_table(dataset: Dataset, band: int) -> dict[int, tuple[int, ...]]:
    """Return the red, green, blue and alpha of each value, or {} if the band has no table."""
    try:
        return dict(dataset.colormap(band))
    except ValueError:
        return {}


def grid_difference(one: Raster, other: Raster) -> str | None:
    """Describe how the pixel grids of two rasters differ, or return None if they coincide."""
    if one.shape[1:] != other.shape[1:]:
        sizes = (f"{raster.shape[2]} x {raster.shape[1]}" for raster in (one, other))
        return "their sizes are {} and {} pixels".format(*sizes)
    if one.crs and other.crs and horizontal(one.crs) != horizontal(other.crs):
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


def horizontal(crs: CRS) -> CRS:
    """Return a coordinate system without its vertical part, which says nothing of the grid."""
    parts = crs.to_dict(projjson=True).get("components")
    return CRS.from_dict(parts[0]) if parts else crs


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
        starts = np.linspace(0, length - size, count).astype(int).tolist()
        return [(start, start + size) for start in starts]

    try:
        with gdal.configured(), closing(open_whole(str(path))) as dataset, strict.checked():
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
    except (RasterioError, ValueError) as error:
        raise OSError(str(error)) from None

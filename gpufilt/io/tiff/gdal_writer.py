"""Has GDAL encode a result's blocks, and checks that each of them reached the disk."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil

from .. import libgdal
from ..dataset import SHOW_VERTICAL
from ..gdal import open_local
from ..georeferencing import RAW_TIE_POINTS
from ..profile import OutputBlock
from ..reader import Shape
from .errors import as_write_errors
from .header import Description, amend, created
from .options import BLOCK_SIDE

# Every block is written when it is given, and none is made up at closing. So a block that could
# not be written stays absent, where `check_complete` finds it.
_NO_MADE_UP_BLOCKS = {"@WRITE_EMPTY_TILES_SYNCHRONOUSLY": "YES"}


class GdalWriter:
    """A new GeoTIFF with any creation options. Only the thread that made it may write to it."""

    def __init__(
        self, path: Path, description: Description, given: Mapping[str, str], threads: int
    ) -> None:
        self._path, self._description = path.absolute(), description
        options = {"NUM_THREADS": str(threads if max(description.size) > BLOCK_SIDE else 1)}
        options |= description.plain_options(given) | _NO_MADE_UP_BLOCKS
        self._exits = ExitStack()
        self._dataset = self._exits.enter_context(created(str(self._path), description, options))

    @property
    def block_shape(self) -> Shape:
        """The height and width of the file's own tiles or strips."""
        height, width = self._dataset.block_shapes[0]
        return height, width

    def write(self, block: OutputBlock, rows: slice, columns: slice) -> None:
        """Write a block, and its part of the mask, at these rows and columns of the file."""
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        with as_write_errors(self._path):
            self._dataset.write(block.pixels, window=window)
            if block.valid is not None:
                self._dataset.write_mask(block.valid.view(np.uint8) * np.uint8(255), window=window)

    def finish(self) -> None:
        """Encode the last blocks, and check the file."""
        self.close()
        amend(str(self._path), self._description)
        check_complete(self._path, 1 + self._description.profile.has_mask)

    def close(self) -> None:
        self._exits.close()


def copy_as_cog(
    source: Path, path: Path, description: Description, given: Mapping[str, str], threads: int
) -> None:
    """Copy the GeoTIFF `source` to `path` as a cloud-optimised one, and check the copy."""
    options = {"NUM_THREADS": str(threads)} | description.cog_options(given)
    with libgdal.thread_settings(RAW_TIE_POINTS | SHOW_VERTICAL):
        rasterio.shutil.copy(source.absolute(), path.absolute(), driver="COG", **options)
    with rasterio.open(path.absolute()) as dataset:
        levels = 1 + len(dataset.overviews(1))
        has_new_alpha = dataset.count > description.profile.bands  # reprojecting makes a mask one
    check_complete(path, levels * (1 + (description.profile.has_mask and not has_new_alpha)))


def check_complete(path: Path, directories: int) -> None:
    """Raise OSError unless every block has bytes of its own in the file.

    GDAL does not report errors at closing, so the file itself is inspected. `directories` counts
    its TIFF directories: the image, its overviews, and a mask for each.
    """
    numbers = range(1, directories + 1)
    extents = sorted(extent for number in numbers for extent in _block_extents(path, number))
    pairs = itertools.pairwise([*extents, (path.stat().st_size, 0)])
    if not all(start and size and start + size <= after[0] for (start, size), after in pairs):
        raise OSError("some of its blocks did not reach the disk")


def _block_extents(path: Path, directory: int) -> Iterator[tuple[int, int]]:
    """Yield the offset and the length in bytes of each block. An absent block has zeros."""
    name = f"GTIFF_DIR:{directory}:{path.absolute()}" if directory > 1 else path.absolute()
    with open_local(name, driver="GTiff", GEOREF_SOURCES="NONE") as dataset:
        is_interleaved = dataset.get_tag_item("INTERLEAVE", "IMAGE_STRUCTURE") == "PIXEL"
        height, width = dataset.block_shapes[0]
        rows, columns = range(-(-dataset.height // height)), range(-(-dataset.width // width))
        bands = [1] if is_interleaved else dataset.indexes
        for band, y, x in itertools.product(bands, rows, columns):
            start = dataset.get_tag_item(f"BLOCK_OFFSET_{x}_{y}", "TIFF", bidx=band)
            size = dataset.get_tag_item(f"BLOCK_SIZE_{x}_{y}", "TIFF", bidx=band)
            yield int(start or 0), int(size or 0)

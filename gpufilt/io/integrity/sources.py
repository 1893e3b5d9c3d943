"""Follows a raster to the files that hold its pixels, however deep behind VRTs they lie."""

import math
import os
import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Sequence
from contextlib import closing, suppress
from functools import cached_property, partial
from pathlib import Path

from rasterio.errors import RasterioError

from ...core.memory import round_up
from .. import paths
from ..blocks import Decoding, decoding_of
from ..dataset import Dataset, open_dataset
from ..gdal import error_message
from ..redaction import redact
from . import network, truncation, vrt
from .opening import open_whole
from .vrt import Part, Reference

_REPORT_SHORT_READS = (".tif", ".tiff", ".jp2")
_HIDE_SHORT_READS = ("ENVI", "GPKG", "HFA", "MBTiles", "netCDF", "PCIDSK", "PCRaster", "WEBP")
_HEADER = ("shape", "dtypes", "nodatavals", "scales", "offsets", "transform")
_MAX_DEPTH = 32
_MAX_ADOPTED_BLOCK_PIXELS = 4096 * 4096


class Sources:
    """The checked sources of some bands of a dataset.

    Pixels must be read from `name`. That is the dataset's own name, unless a remote source is in a
    format that hides failed reads. Such a source is downloaded, and kept until `close`.
    """

    def __init__(self, name: str, dataset: Dataset, bands: Sequence[int]) -> None:
        self.is_remote = paths.is_remote(name)
        """Whether any of the pixels come over the network."""
        self.decoding = Decoding()
        """The most that decoding any one of the sources takes."""
        self._own_block: tuple[int, int] = dataset.block_shapes[bands[0] - 1]
        self._largest_block = (1, 1)
        self._files: dict[str, str] = {}
        """The name to read each checked source by, other than VRTs."""
        self._depth = 0
        try:
            self.name = self._follow(name, dataset, Part(bands))
        except BaseException:
            self.close()
            raise

    @property
    def block_shape(self) -> tuple[int, int]:
        """The height and width in whose multiples to read, so that each block is decoded once.

        The blocks that a VRT claims say nothing of those of its sources.
        """
        height, width = map(round_up, self._largest_block, self._own_block)
        return height, width

    def close(self) -> None:
        if folder := vars(self).pop("_folder", None):
            folder.cleanup()

    @cached_property
    def _folder(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory(prefix="gpufilt-", ignore_cleanup_errors=True)

    def _new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self._folder.name))

    def _follow(self, name: str, dataset: Dataset, part: Part) -> str:
        """Check the sources of a part of an open dataset, and return the name to read it by."""
        if dataset.driver == "VRT":
            return self._follow_vrt(name, dataset, part)
        self._note_layout(dataset)
        if dataset.driver == "SENTINEL2":  # it is a VRT inside, and all its files are alike
            for file in [file for file in dataset.listed_files if file.endswith(".jp2")][:1]:
                with suppress(RasterioError, OSError), closing(open_dataset(file)) as first:
                    self._note_layout(first)
        self._files[name] = name
        if dataset.driver == "Zarr" and "/vsicurl/" in dataset.gdal_name:
            # GDAL streams the chunks of a URL, and takes any that fails to come for an empty one.
            # Behind another prefix it first asks whether each exists, and says if it cannot.
            self._files[name] = dataset.gdal_name.replace("/vsicurl/", "/vsisubfile/0,/vsicurl/", 1)
        elif paths.is_remote(name) and dataset.driver in _HIDE_SHORT_READS:
            self._files[name] = _download_dataset(dataset, self._new_folder())
        return self._files[name]

    def _note_layout(self, source: Dataset) -> None:
        self.decoding = self.decoding.join(decoding_of(source))
        for block in source.block_shapes[:1]:
            if math.prod(self._largest_block) < math.prod(block) <= _MAX_ADOPTED_BLOCK_PIXELS:
                self._largest_block = block

    def _follow_vrt(self, name: str, dataset: Dataset, part: Part) -> str:
        """Check a VRT's sources. If any was downloaded, return a VRT of the downloads."""
        if self._depth > _MAX_DEPTH:
            raise ValueError("it is a source of itself")
        root, is_changed = vrt.read_xml(dataset), False
        self._depth += 1
        for reference in vrt.find_references(root, dataset, part):
            try:
                reference.element.text = self._follow_reference(reference)
            except (RasterioError, OSError, ValueError) as error:
                cause = error_message(error)
                if not cause.startswith("its source "):  # name only the innermost
                    cause = f"its source {redact(reference.name)}: {cause}"
                raise OSError(cause) from None
            reference.element.set("relativeToVRT", "0")
            is_changed |= reference.element.text != reference.name
        self._depth -= 1
        if len(self._files) > 1:  # several files can be decoded side by side
            self.decoding = self.decoding._replace(is_sequential=False)
        if not is_changed:
            return name
        ET.ElementTree(root).write(copy := self._new_folder() / "local.vrt", encoding="utf-8")
        return str(copy)

    def _follow_reference(self, reference: Reference) -> str:
        name, is_remote = reference.name, paths.is_remote(reference.name)
        self.is_remote |= is_remote
        if reference.raw_bytes is not None:
            if name not in self._files:
                self._files[name] = _download(name, self._new_folder()) if is_remote else name
            truncation.require_bytes(self._files[name], reference.raw_bytes)
        if name in self._files:
            return self._files[name]
        reports_faults = redact(name).lower().endswith(_REPORT_SHORT_READS)
        if is_remote and reports_faults and not reference.uses_mask:
            return name  # a mosaic of thousands need not be opened twice
        network.forget(name)
        try:
            opener = partial(open_whole, name, reference.part.bands)
            dataset = network.retrying(opener, name, is_remote)
        except RasterioError:  # it may need the VRT's options; if not, reading it will fail
            return name
        with closing(dataset):
            return self._follow(name, dataset, reference.part)


def _download_dataset(dataset: Dataset, folder: Path) -> str:
    """Download and check all the files of a dataset, and return its new name."""
    copies = [_download(file, folder) for file in dataset.listed_files]
    name = dataset.gdal_name.replace(dataset.listed_files[0], copies[0])
    with closing(open_whole(name)) as copy:
        if any(repr(getattr(copy, key)) != repr(getattr(dataset, key)) for key in _HEADER):
            raise ConnectionError("the connection failed while its header was read")
    return name


def _download(name: str, folder: Path) -> str:
    path = folder / os.path.basename(redact(name))
    network.download(name, path)
    return str(path)

"""Follows a raster to the files that hold its pixels, however deep behind VRTs they lie."""

import os
import re
import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cached_property
from pathlib import Path

import rasterio
import rasterio.shutil
from rasterio.errors import RasterioError

from .. import libgdal, paths
from ..blocks import Decoding, decoding_of
from ..dataset import Dataset
from ..gdal import error_message
from . import network, truncation
from .opening import open_whole

_REPORT_SHORT_READS = (".tif", ".tiff", ".jp2")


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
        self._names_to_read: dict[str, str] = {}
        try:
            self.name = self._follow(name, dataset, bands)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if folder := vars(self).pop("_folder", None):
            folder.cleanup()

    @cached_property
    def _folder(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory(prefix="gpufilt-", ignore_cleanup_errors=True)

    def _new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self._folder.name))

    def _follow(self, name: str, dataset: Dataset, bands: Sequence[int] | None) -> str:
        """Check an open dataset's sources, and return the name to read it by."""
        if dataset.driver == "VRT":
            return self._follow_vrt(name, dataset, bands)
        self.is_remote |= paths.is_remote(name)
        self.decoding = self.decoding.join(decoding_of(dataset))
        if not (paths.is_remote(name) and truncation.is_padded(dataset)):
            return name
        folder = self._new_folder()
        copies = [self._download(file, folder) for file in dataset.listed_files]
        name = dataset.gdal_name.replace(dataset.listed_files[0], copies[0])
        open_whole(name).close()
        return name

    def _download(self, file: str, folder: Path) -> str:
        path = folder / os.path.basename(paths.redact(file))
        network.download(file, path)
        return str(path)

    def _follow_vrt(self, name: str, dataset: Dataset, bands: Sequence[int] | None) -> str:
        """Check a VRT's sources. If any was downloaded, return a VRT of the downloads."""
        root, is_changed = _read_vrt(dataset), False
        uses_masks = any(element.text == "true" for element in root.iter("UseMaskBand"))
        for parent, element in _file_elements(root, bands):
            source = element.text or ""
            if element.get("relativeToVRT") == "1":
                source = os.path.join(os.path.dirname(dataset.gdal_name), source)
            if parent.get("subClass") == "VRTRawRasterBand":
                element.text = self._follow_raw_band(source, parent, dataset.shape)
            else:
                wants_mask = uses_masks or parent.findtext("SourceBand", "").startswith("mask")
                element.text = self._follow_source(source, wants_mask)
            element.set("relativeToVRT", "0")
            is_changed |= element.text != source
        if len(self._names_to_read) > 1:  # several files can be decoded side by side
            self.decoding = self.decoding._replace(is_sequential=False)
        if not is_changed:
            return name
        ET.ElementTree(root).write(copy := self._new_folder() / "local.vrt", encoding="utf-8")
        return str(copy)

    def _follow_source(self, name: str, wants_mask: bool) -> str:
        is_remote = paths.is_remote(name)
        self.is_remote |= is_remote
        if (
            is_remote
            and not wants_mask
            and paths.redact(name).lower().endswith(_REPORT_SHORT_READS)
        ):
            return name  # a mosaic of thousands need not be opened twice
        if name not in self._names_to_read:
            self._names_to_read[name] = name  # a VRT may refer to itself
            try:
                dataset = network.retrying(lambda: open_whole(name), name, is_remote)
                with closing(dataset):
                    self._names_to_read[name] = self._follow(name, dataset, None)
            except (RasterioError, OSError, ValueError) as error:
                if is_remote or not _is_absent(name, error):
                    raise _blame(name, error) from None
        return self._names_to_read[name]

    def _follow_raw_band(self, name: str, band: ET.Element, shape: tuple[int, int]) -> str:
        if name not in self._names_to_read:
            is_remote = paths.is_remote(name)
            self._names_to_read[name] = (
                self._download(name, self._new_folder()) if is_remote else name
            )
        try:
            truncation.require_bytes(self._names_to_read[name], _end_of_raw_band(band, shape))
        except ValueError as error:
            raise _blame(name, error) from None
        return self._names_to_read[name]


def _is_absent(name: str, error: Exception) -> bool:
    """Return whether a source does not open at all. GDAL reports that, if it needs the source."""
    return isinstance(error, RasterioError) or (paths.is_path(name) and not os.path.exists(name))


def _blame(source: str, error: Exception) -> OSError:
    return OSError(f"its source {paths.redact(source)}: {error_message(error)}")


def _read_vrt(dataset: Dataset) -> ET.Element:
    """Return a VRT's XML. Copying it elsewhere makes GDAL spell out the paths of its sources."""
    with rasterio.MemoryFile(ext="vrt") as file:
        rasterio.shutil.copy(dataset, file.name, driver="VRT")
        return ET.fromstring(libgdal.decode(file.read()))


def _file_elements(
    root: ET.Element, bands: Sequence[int] | None
) -> Iterator[tuple[ET.Element, ET.Element]]:
    """Yield each element that names a file of these bands or of the whole, after its parent."""
    for part in root:
        is_band = part.tag == "VRTRasterBand"
        if is_band and bands is not None and int(part.get("band", 0)) not in bands:
            continue
        for parent in part.iter():
            for element in parent:
                if element.tag in ("SourceFilename", "SourceDataset") and parent.tag != "Overview":
                    yield parent, element


def _end_of_raw_band(band: ET.Element, shape: tuple[int, int]) -> int:
    """Return the offset at which the last value of a VRTRawRasterBand ends."""
    kind = band.get("dataType", "Byte")
    value_bytes = int(re.sub(r"\D", "", kind) or 8) // 8 * (2 if kind.startswith("C") else 1)
    steps = (int(band.findtext(tag, "0")) for tag in ("LineOffset", "PixelOffset"))
    extent = sum(max(step, 0) * (side - 1) for step, side in zip(steps, shape, strict=True))
    return int(band.findtext("ImageOffset", "0")) + extent + value_bytes

"""Lists the files that a raster is made of, and keeps them from being overwritten."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from .. import paths
from ..dataset import Dataset, open_dataset
from ..redaction import hiding, printable

MAX_REMOTE_PARTS = 500
"""Each costs several requests, so a larger mosaic could take longer to list than to filter."""

# These drivers read tiles from a service or by an index, and do not tell which.
_HIDE_THEIR_PARTS = (
    *("DAAS", "EEDAI", "GTI", "HTTP", "NGW", "OGCAPI", "PLMOSAIC", "PostGISRaster"),
    *("STACTA", "WCS", "WMS", "WMTS"),
)
_REFER_TO_RASTERS = ("VRT", "DERIVED", "GDALG", "SENTINEL2", "STACIT", "DIMAP", "TIL")
_VRT_REFERENCES = ("SourceFilename", "SourceDataset", "DEMPath")
_MRF_DATA = (".idx", ".ppg", ".pjg", ".pjp", ".ptf", ".pzp", ".pzs", ".til", ".lrc", ".pq3")
_SELF_CONTAINED = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89PNG", b"\xff\xd8", b"\0\0\0\x0cjP")


class Parts(NamedTuple):
    """The files of a raster, each by a name from `paths.outer_file`. Its own comes first."""

    files: list[str]
    is_complete: bool
    """False if the raster also reads something that cannot be listed."""
    references: list[str]
    """The names by which it refers to other rasters, at any depth."""


def list_parts(name: str, dataset: Dataset) -> Parts:
    """List the files of an open raster, and those of all the rasters that it refers to.

    GDAL itself lists only the direct sources of a VRT, and not their sidecars.
    """
    found = dict.fromkeys([name, *_list_own(dataset)])
    is_complete = _shows_its_parts(dataset)
    references = _list_references(name, dataset)
    seen, remote_count = {_normalise(name)}, 0
    for reference in references:  # the list grows as its members are opened
        if (source := _normalise(reference)) in seen:
            continue
        seen.add(source)
        found[source] = None
        remote_count += paths.is_remote(source)
        if paths.is_remote(source) and remote_count > MAX_REMOTE_PARTS:
            is_complete = False
            continue
        # What does not open is a header, raw pixels, or a fault that reading will report.
        with suppress(Exception), hiding([source]), _open(source) as inner:
            found |= dict.fromkeys(_list_own(inner))
            is_complete &= _shows_its_parts(inner)
            references += _list_references(source, inner)
    files = (paths.outer_file(part) for part in found)
    unique = dict.fromkeys(paths.absolute(_normalise(file)) for file in files if file)
    return Parts(list(unique), is_complete and bool(unique), references)


def find_references(name: str) -> list[str]:
    """Return the names by which a local raster refers to others."""
    return [] if paths.is_remote(name) or is_self_contained(name) else _find_parts(name).references


def is_self_contained(name: str) -> bool:
    """Return whether a file is a TIFF, PNG or JPEG of any kind, which has no part but sidecars."""
    if os.path.isfile(name):
        with suppress(OSError), open(name, "rb", buffering=0) as file:
            return file.read(8).startswith(_SELF_CONTAINED)
    return False


def local_files(names: Iterable[str], *, with_sidecars: bool = False) -> Iterator[str]:
    """Yield the local files behind some rasters. Few need opening, unless `with_sidecars`."""
    for name in names:
        if paths.is_remote(name) or (not with_sidecars and is_self_contained(name)):
            yield name
        else:
            yield from _find_parts(name).files


def refuse_to_overwrite(outputs: Iterable[str | Path], inputs: Iterable[str]) -> None:
    """Raise ValueError if one of the outputs is one of these files, or is their archive.

    Files are compared by device and inode, since one file may have several names.
    """
    existing = {inode: output for output in outputs if (inode := _inode(output))}
    for name in inputs if existing else ():
        if (file := paths.local_file(name)) and (inode := _inode(file)) in existing:
            shown = printable(str(existing[inode]))
            raise ValueError(f"{shown} is an input, and is never overwritten; write elsewhere")


def _find_parts(name: str) -> Parts:
    with suppress(Exception), _open(name) as dataset:
        return list_parts(paths.absolute(name), dataset)
    return Parts([name], False, [])


def _open(name: str) -> Dataset:
    paths.refuse_unopenable(name)
    return open_dataset(name)


def _inode(file: str | Path) -> tuple[int, int] | None:
    with suppress(OSError, ValueError):
        status = os.stat(file)
        return status.st_dev, status.st_ino
    return None


def _normalise(name: str) -> str:
    """Give a path one spelling, so that VRTs that refer to each other are listed once."""
    return os.path.realpath(name) if "./" in name and paths.is_path(name) else name


def _shows_its_parts(dataset: Dataset) -> bool:
    if dataset.driver == "Zarr":  # the chunks on a server cannot be listed
        return all(map(paths.local_file, dataset.listed_files))
    return dataset.driver not in _HIDE_THEIR_PARTS


def _list_own(dataset: Dataset) -> list[str]:
    """Return the files that GDAL lists for a dataset, and those that its driver leaves out."""
    files = dataset.listed_files
    if dataset.driver == "Zarr" and files and os.path.isfile(files[0]):
        tree = os.walk(os.path.dirname(files[0]) or ".", followlinks=True)
        return [*files, *(os.path.join(up, name) for up, _, names in tree for name in ["", *names])]
    if dataset.driver == "MRF" and files:
        base = os.path.splitext(files[0])[0]
        return [*files, *(base + suffix for suffix in _MRF_DATA if os.path.exists(base + suffix))]
    return files


def _list_references(name: str, dataset: Dataset) -> list[str]:
    """Return the names that a dataset may read as rasters of their own."""
    if dataset.driver not in _REFER_TO_RASTERS:
        return []
    references = list(dataset.listed_files)
    if name.startswith("vrt://"):
        references.append(name.removeprefix("vrt://").partition("?")[0])
    elif dataset.driver == "VRT":  # GDAL does not list the sources of a mask
        (document,) = dataset.handle.metadata(0, "xml:VRT")
        for element in ElementTree.fromstring(document).iter():
            if element.tag in _VRT_REFERENCES and element.text:
                is_relative = element.get("relativeToVRT") == "1" and paths.is_path(element.text)
                folder = os.path.dirname(references[0]) if is_relative else ""
                references.append(os.path.join(folder, element.text))
    return references

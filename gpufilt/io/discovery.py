"""Finds the rasters among files, in folders and by patterns, and leaves out their sidecars."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import rasterio
from rasterio.drivers import raster_driver_extensions

from . import paths
from .identity.parts import is_self_contained
from .redaction import printable

Name = str | os.PathLike[str]

_SIDECAR_EXTENSIONS = """
    aux bilw blw bpw bqw clr cpg csv dbf db enp gfw hdr html idx ige imd ini j2w jgw jp2w jpw jpgw
    json kml log md msk ovr part pdf pgw pngw prj qmd qml rde roi rpb rpc rrd sdw shp shx sld sta
    stx tab tfw tfwx tifw tiffw txt wld xml yaml yml
"""
_SIDECARS = tuple(f".{extension}" for extension in _SIDECAR_EXTENSIONS.split())
_CHECKSUM = re.compile(
    r".*\.(md5|sha\d*|crc(32)?|blake\w+|b2|xxh\d*|sfv|sig|ck|check)(sums?)?(\.txt)?"
    r"|(md5|sha\d*|b2|check)sums?(\.txt)?",
    re.IGNORECASE,
)
_RAW_PIXELS = ("", ".bil", ".bin", ".bip", ".bsq", ".dat", ".flt", ".img", ".raw")


class Scene(NamedTuple):
    """One input of a batch, by a name that GDAL opens, and the path of its result."""

    input: str
    output: Path


def find_inputs(given: Name | Iterable[Name]) -> dict[str, str | None]:
    """Expand folders and patterns, and drop sidecars and repeats.

    Return each input with the folder in which the search for it began, or with None if it was
    named itself. Raise ValueError if there is no input, or if a pattern matches no raster.
    """
    names = [os.fspath(one) for one in ([given] if isinstance(given, str | os.PathLike) else given)]
    if not names:
        raise ValueError("inputs is empty; name at least one raster")
    found: dict[str, str | None] = {}
    empty_folders = []
    for name in names:
        if os.path.isdir(name) and not _open(name):  # some formats are folders
            rasters = _keep_rasters(str(Path(name, entry)) for entry in _list_folder(name))
            empty_folders += [name] * (not rasters)
            found |= {raster: name for raster in rasters or [name] if raster not in found}
        elif os.path.lexists(name) or not paths.is_path(name) or not set(name) & set("*?["):
            found[name] = None
        else:
            pattern = os.path.expanduser(name)
            if not (rasters := _keep_rasters(glob.glob(pattern, recursive=True))):
                raise ValueError(f"no raster matches {printable(name)}")
            root = os.path.dirname(re.split(r"[*?[]", pattern)[0])
            found |= {raster: root for raster in rasters if raster not in found}
    if len(empty_folders) == len(names):  # beside other inputs, such a folder fails alone
        shown = printable(names[0])
        raise ValueError(f"the folder {shown} holds no raster; its subfolders are not searched")
    return {name: found[name] for name in _drop_parts(_drop_sidecars(_drop_repeats(found)))}


def _list_folder(folder: str) -> list[str]:
    with suppress(OSError):
        return os.listdir(folder)
    return []


def _keep_rasters(names: Iterable[str]) -> list[str]:
    """Return the paths that are rasters, sorted.

    A raster's extension is enough, so that a corrupt file fails instead of being passed over.
    """
    extensions = raster_driver_extensions()

    def is_raster(name: str) -> bool:
        path = Path(name)
        if path.name.startswith(".") or _has_sidecar_name(name):
            return False
        if os.path.isdir(name):
            return bool(_open(name))
        if os.path.exists(name) and not os.path.isfile(name):  # opening a pipe would never return
            return False
        return path.suffix[1:].lower() in extensions or bool(_find_header(name) or _open(name))

    return sorted(filter(is_raster, names))


class _Opened(NamedTuple):
    driver: str
    files: list[str]


def _open(name: str) -> _Opened | None:
    """Return what GDAL makes of a path, or None if it cannot open it for whatever reason."""
    with suppress(Exception), rasterio.open(paths.absolute(name)) as dataset:
        return _Opened(dataset.driver, dataset.files)
    return None


def _has_sidecar_name(name: str) -> bool:
    return name.lower().endswith(_SIDECARS) or bool(_CHECKSUM.fullmatch(os.path.basename(name)))


def _find_header(name: str) -> str | None:
    """Return the header by which GDAL would read a file as raw pixels."""
    bases = (name, os.path.splitext(name)[0])
    return next(filter(os.path.isfile, (b + e for b in bases for e in (".hdr", ".HDR"))), None)


def _drop_repeats(names: Iterable[str]) -> list[str]:
    """Keep the first name of each input, also where links or `..` lead to one folder."""
    folders: dict[str, str] = {}
    first: dict[tuple[str, str], str] = {}
    for name in names:
        if paths.is_path(name):
            folder, last = os.path.split(name.rstrip("/"))
            if folder not in folders:
                folders[folder] = os.path.realpath(folder)
            first.setdefault((folders[folder], last), name)
        else:
            first.setdefault(("", paths.absolute(name)), name)
    return list(first.values())


def _drop_sidecars(names: list[str]) -> list[str]:
    """Drop the sidecars and the checksums that a shell's `*` names along with the rasters."""
    rasters = {name for name in names if not _has_sidecar_name(name)}
    owners = {owner.lower() for name in rasters for owner in (name, os.path.splitext(name)[0])}

    def is_owned(name: str) -> bool:
        once = os.path.splitext(name)[0].lower()
        is_checksum = bool(rasters and _CHECKSUM.fullmatch(os.path.basename(name)))
        return is_checksum or once in owners or os.path.splitext(once)[0] in owners

    return [name for name in names if name in rasters or not is_owned(name)]


def _drop_parts(names: list[str]) -> list[str]:
    """Among files that differ in their extensions only, drop those that belong to another."""
    families = defaultdict(list)
    for name in filter(paths.is_path, names):
        folder, last = os.path.split(name)
        families[folder, last.partition(".")[0]].append(name)
    dropped: set[str] = set()
    for family in (family for family in families.values() if len(family) > 1):
        family = [name for name in family if os.path.isfile(name) and not is_self_contained(name)]
        if len(family) < 2:
            continue
        dropped |= _find_stowaways(family)
        by_path = {os.path.abspath(name): name for name in family}
        for name in family:
            opened = None if name in dropped else _open(name)
            if opened and opened.driver != "VRT":  # a VRT's sources are scenes in their own right
                parts = (by_path.get(os.path.abspath(file)) for file in opened.files)
                dropped |= {part for part in parts if part and part != name}
    return [name for name in names if name not in dropped]


def _find_stowaways(names: list[str]) -> set[str]:
    """Return the files that GDAL would open only because another file's header fits their name.

    The header belongs to a file with an extension for raw pixels, or else to the largest.
    """
    extensions = raster_driver_extensions()
    by_header = defaultdict(list)
    for name in names:
        suffix = os.path.splitext(name)[1].lower()
        if (suffix in _RAW_PIXELS or suffix[1:] not in extensions) and (hdr := _find_header(name)):
            by_header[hdr].append((suffix in _RAW_PIXELS, os.path.getsize(name), name))
    stowaways = set()
    for files in by_header.values():
        _, pixel_bytes, _ = max(files)
        others = (name for is_raw, size, name in files if not is_raw and size != pixel_bytes)
        for name in others:
            opened = _open(name)
            if opened is None or opened.driver in ("ENVI", "EHdr", "GenBin"):
                stowaways.add(name)
    return stowaways

"""Finds the scenes of a batch, and names their results."""

import glob
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import rasterio
from rasterio.drivers import raster_driver_extensions
from rasterio.errors import RasterioError

from .paths import absolute, is_path, local_file, redact, stem

Name = str | os.PathLike[str]

_GEOTIFF = (".tif", ".tiff", ".gtif", ".gtiff", ".cog")
_OTHER_FORMATS = (".png", ".jpg", ".jpeg", ".jp2", ".img", ".nc", ".vrt", ".npy", ".webp", ".bmp")
_SIDE_FILE_TEXT = """
    aux cpg csv dbf db gfw hdr html ige imd ini j2w jgw jpw jpgw json kml log md msk ovr part pdf
    pgw pngw prj qml rpb rpc rrd shp shx sta stx tab tfw tifw tiffw txt wld xml yaml yml
"""
_SIDE_FILES = tuple(f".{extension}" for extension in _SIDE_FILE_TEXT.split())


class Scene(NamedTuple):
    input: str
    output: Path


def scenes_of(inputs: Name | Iterable[Name], output: Name, also_read: Iterable[str]) -> list[Scene]:
    """Raises ValueError for whatever would make the batch as a whole go wrong."""
    given = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    found = _without_side_files([name for one in given for name in _expanded(os.fspath(one))])
    if not found:
        raise ValueError("inputs is empty; name at least one raster")
    unique = {absolute(name): name for name in reversed(found)}
    found = list(reversed(unique.values()))

    if _is_folder(os.fspath(output), len(found)):
        scenes = [Scene(name, Path(output) / f"{stem(name)}.tif") for name in found]
    else:
        scenes = [Scene(found[0], Path(output))]
    _refuse_shared_outputs(scenes)
    if existing := [scene.output for scene in scenes if scene.output.exists()]:
        sources = (file for name in found if name.lower().endswith(".vrt") for file in _files(name))
        refuse_to_overwrite(existing, [*found, *sources, *also_read])
    return scenes


def refuse_to_overwrite(outputs: Iterable[Path], inputs: Iterable[str]) -> None:
    """By identity, not by name, since a file may have several."""

    def identity(file: Name) -> tuple[int, int]:
        status = os.stat(file)
        return status.st_dev, status.st_ino

    read = {identity(file) for name in inputs if (file := local_file(name))}
    for output in outputs:
        if identity(output) in read:
            raise ValueError(f"{output} is an input, and is never overwritten; write elsewhere")


def _expanded(name: str) -> list[str]:
    if os.path.isdir(name) and not _files(name):  # some formats are folders
        found = _rasters_among(str(path) for path in Path(name).iterdir())
        if not found:
            raise ValueError(f"the folder {name} holds no raster; its subfolders are not searched")
        return found
    if os.path.lexists(name) or not is_path(name) or not set(name) & set("*?["):
        return [name]
    found = _rasters_among(glob.glob(os.path.expanduser(name), recursive=True))
    if not found:
        raise ValueError(f"no raster matches {name}")
    return found


def _rasters_among(paths: Iterable[str]) -> list[str]:
    """A raster's extension is enough, so that a corrupt one fails instead of being passed over."""
    extensions = raster_driver_extensions()

    def is_raster(path: Path) -> bool:
        if path.name.startswith(".") or path.name.lower().endswith(_SIDE_FILES):
            return False
        if not path.is_dir() and path.suffix[1:].lower() in extensions:
            return True
        headers = (f"{base}.{e}" for base in (path, path.with_suffix("")) for e in ("hdr", "HDR"))
        return (path.is_file() and any(map(os.path.exists, headers))) or bool(_files(str(path)))

    return sorted(path for path in paths if is_raster(Path(path)))


def _files(name: str) -> list[str]:
    """The files of a dataset; none if GDAL does not open it."""
    with suppress(RasterioError), rasterio.open(absolute(name)) as dataset:
        return list(dataset.files)
    return []


def _without_side_files(found: list[str]) -> list[str]:
    """A shell's `*` names them along with the rasters that they belong to."""
    rasters = {name for name in found if not name.lower().endswith(_SIDE_FILES)}
    owners = rasters | {os.path.splitext(name)[0] for name in rasters}

    def is_owned(name: str) -> bool:
        once = os.path.splitext(name)[0]
        return once in owners or os.path.splitext(once)[0] in owners

    return [name for name in found if name in rasters or not is_owned(name)]


def _is_folder(output: str, inputs: int) -> bool:
    suffix = Path(output).suffix.lower()
    if not output or not is_path(output):
        raise ValueError(f"output={redact(output)!r} is not a path on this machine")
    if os.path.isdir(output) or output.endswith(("/", os.sep)):
        return True
    if suffix in _OTHER_FORMATS:
        raise ValueError(f"output={output!r}: results are GeoTIFFs, so end the name with .tif")
    is_file = suffix in _GEOTIFF or os.path.exists(output)
    if is_file and inputs > 1:
        raise ValueError(
            f"output={output!r} is a file, but there are {inputs} inputs; name a folder"
        )
    return not is_file


def _refuse_shared_outputs(scenes: list[Scene]) -> None:
    first: dict[Path, str] = {}
    for name, output in scenes:
        if first.setdefault(output, name) != name:
            both = redact(f"{first[output]} and {name}")
            raise ValueError(
                f"{both} would both be written to {output}; rename one, or filter them into "
                "different folders"
            )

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
_SIDECAR_EXTENSIONS = """
    aux cpg csv dbf db gfw hdr html ige imd ini j2w jgw jpw jpgw json kml log md msk ovr part pdf
    pgw pngw prj qml rpb rpc rrd shp shx sta stx tab tfw tifw tiffw txt wld xml yaml yml
"""
_SIDECARS = tuple(f".{extension}" for extension in _SIDECAR_EXTENSIONS.split())


class Scene(NamedTuple):
    """One input of a batch, by a name that GDAL opens, and the path of its result."""

    input: str
    output: Path


def find_scenes(
    inputs: Name | Iterable[Name], output: Name, also_read: Iterable[str]
) -> list[Scene]:
    """Expand folders and patterns, drop repeats, and pair each input with its output.

    | `also_read` names further files that no output may replace. Whatever would make the batch as a
    whole go wrong raises ValueError.
    """
    given = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    found = _drop_sidecars([name for one in given for name in _expand(os.fspath(one))])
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
        sources = (
            file for name in found if name.lower().endswith(".vrt") for file in _list_files(name)
        )
        refuse_to_overwrite(existing, [*found, *sources, *also_read])
    return scenes


def refuse_to_overwrite(outputs: Iterable[Path], inputs: Iterable[str]) -> None:
    """Raise ValueError if one of these existing outputs is an input.

    Files are compared by device and inode, since one file may have several names.
    """

    def identity(file: Name) -> tuple[int, int]:
        status = os.stat(file)
        return status.st_dev, status.st_ino

    read = {identity(file) for name in inputs if (file := local_file(name))}
    for output in outputs:
        if identity(output) in read:
            raise ValueError(f"{output} is an input, and is never overwritten; write elsewhere")


def _expand(name: str) -> list[str]:
    """Return the rasters in a folder or matching a pattern. Any other name stands for itself."""
    if os.path.isdir(name) and not _list_files(name):  # some formats are folders
        found = _keep_rasters(str(path) for path in Path(name).iterdir())
        if not found:
            raise ValueError(f"the folder {name} holds no raster; its subfolders are not searched")
        return found
    if os.path.lexists(name) or not is_path(name) or not set(name) & set("*?["):
        return [name]
    found = _keep_rasters(glob.glob(os.path.expanduser(name), recursive=True))
    if not found:
        raise ValueError(f"no raster matches {name}")
    return found


def _keep_rasters(paths: Iterable[str]) -> list[str]:
    """Return the paths that are rasters, sorted.

    A raster's extension is enough, so that a corrupt file fails instead of being passed over.
    """
    extensions = raster_driver_extensions()

    def is_raster(path: Path) -> bool:
        if path.name.startswith(".") or path.name.lower().endswith(_SIDECARS):
            return False
        if not path.is_dir() and path.suffix[1:].lower() in extensions:
            return True
        headers = (f"{base}.{e}" for base in (path, path.with_suffix("")) for e in ("hdr", "HDR"))
        return (path.is_file() and any(map(os.path.exists, headers))) or bool(
            _list_files(str(path))
        )

    return sorted(path for path in paths if is_raster(Path(path)))


def _list_files(name: str) -> list[str]:
    """Return the files of a dataset, or [] if GDAL cannot open it."""
    with suppress(RasterioError), rasterio.open(absolute(name)) as dataset:
        return list(dataset.files)
    return []


def _drop_sidecars(found: list[str]) -> list[str]:
    """Drop the sidecars of the rasters in the list, which a shell's `*` names along with them."""
    rasters = {name for name in found if not name.lower().endswith(_SIDECARS)}
    owners = rasters | {os.path.splitext(name)[0] for name in rasters}

    def is_owned(name: str) -> bool:
        once = os.path.splitext(name)[0]
        return once in owners or os.path.splitext(once)[0] in owners

    return [name for name in found if name in rasters or not is_owned(name)]


def _is_folder(output: str, inputs: int) -> bool:
    """Return whether `output` names a folder. Refuse a name that cannot take the results."""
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

"""Chooses who encodes a result's blocks, and sees its file through to the end."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from .. import atomic
from ..georeferencing import add_to_sidecar
from . import options
from .block_writer import BlockWriter, can_write
from .cog_writer import CogWriter
from .directories import read_levels
from .errors import as_write_errors
from .gdal_writer import GdalWriter, copy_as_cog
from .header import Description, cog_header, plain_header

Writer: TypeAlias = BlockWriter | GdalWriter

_COG_BLOCKS_AT_ONCE = 20
"""The smallest plan for a COG holds about as much as so many blocks, from decoding to overviews."""


@contextmanager
def writing_geotiff(
    path: Path, description: Description, given: Mapping[str, str], threads: int
) -> Iterator[Writer]:
    """Yield a writer for a plain GeoTIFF with the user's creation options.

    If the body ends well, the file is finished, or OSError says why it could not be.
    """
    options.check_codec(description.profile, given)
    with as_write_errors(path):
        writer: Writer | None = _own_writer(path, description, given, threads)
        writer = writer or GdalWriter(path, description, given, threads)
    with _finishing(writer, path, description):
        yield writer


@contextmanager
def writing_cog(
    path: Path,
    description: Description,
    given: Mapping[str, str],
    threads: int,
    final: Path,
    memory: int,
) -> Iterator[Writer]:
    """Do the same for a COG. Its blocks wait in a temporary file that is named after `final`.

    A COG's block holds all bands. If `memory` has room for only a few such blocks, GDAL copies the
    COG from a plain file, as it does for the options that need it.
    """
    options.check_codec(profile := description.profile, given)
    with atomic.temporary_file(final, ".tiles") as spool:
        with as_write_errors(path):
            side = options.cog_block_side(given)
            block = side**2 * profile.bands * profile.types.work_dtype.itemsize
            fits = _COG_BLOCKS_AT_ONCE * block <= memory
            writer = _own_writer(path, description, given, threads, spool) if fits else None
        if writer:
            with _finishing(writer, path, description):
                yield writer
            return
        with writing_geotiff(spool, description._replace(is_temporary=True), {}, threads) as plain:
            yield plain
        with as_write_errors(path):
            copy_as_cog(spool, path, description, given, threads)
            add_to_sidecar(path, description.place.sidecar)


def _own_writer(
    path: Path,
    description: Description,
    given: Mapping[str, str],
    threads: int,
    spool: Path | None = None,
) -> BlockWriter | None:
    """Return a writer that needs GDAL for the header alone, if one can. A COG's has a `spool`."""
    cog = spool is not None
    is_complex = description.profile.types.result.kind == "c"
    if options.needs_gdal(given, cog) or (is_complex and (cog or "PREDICTOR" in given)):
        return None
    header, sidecar = (cog_header if cog else plain_header)(description, given)
    levels = read_levels(header)
    if levels is None or not can_write(levels, description.profile.has_mask):
        return None
    if sidecar is not None:
        atomic.sidecar_of(path).write_bytes(sidecar)
    level = options.zstd_level(given, cog)
    if spool is None:
        return BlockWriter(path, header, levels, level, description.is_temporary)
    return CogWriter(path, spool, header, levels, level, threads)


@contextmanager
def _finishing(writer: Writer, path: Path, description: Description) -> Iterator[None]:
    try:
        yield
        with as_write_errors(path):
            writer.finish()
            writer.close()
            add_to_sidecar(path, description.place.sidecar)
    finally:
        with suppress(OSError):  # it could only hide the first error
            writer.close()

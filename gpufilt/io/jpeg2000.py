"""Reads what GDAL does not tell of a JPEG 2000 file."""

import struct

from .libgdal import VirtualFile

DRIVER = "JP2OpenJPEG"

_CODESTREAM_START = b"\xff\x4f\xff\x51"  # the markers SOC and SIZ


def is_one_tile(name: str) -> bool:
    """Return whether the image is a single tile. GDAL presents a large one as many blocks.

    Return False if the header cannot be read, which decoding will then report.
    """
    try:
        with VirtualFile(name) as file:
            _skip_to_codestream(file)
            right, bottom, _, _, width, height, left, top = struct.unpack(">4x8I", file.read(36))
    except (OSError, struct.error):
        return False
    return bool(left + width >= right and top + height >= bottom)


def _skip_to_codestream(file: VirtualFile) -> None:
    """Pass over the boxes of a JP2 file, if it has any, and over the first two markers."""
    start = 0
    while (head := file.read(4)) != _CODESTREAM_START:
        length, kind = struct.unpack(">I4s", head + file.read(4))
        header = 8
        if length == 1:
            (length,), header = struct.unpack(">Q", file.read(8)), 16
        if kind != b"jp2c" and length < header:
            raise OSError("it has no codestream")
        start = file.seek(start + (header if kind == b"jp2c" else length))

"""Finds how long the files of an Erdas Imagine raster must be. GDAL reads zeros beyond the end."""

import struct

from ..blocks import value_bytes
from ..dataset import Dataset
from ..libgdal import VirtualFile

_ENTRY = struct.Struct(
    "<I8xIII64x32s"
)  # the next one, its child, its data and their size, its type
_BLOCK = struct.Struct("<2xIIH2x")  # the offset, the size, and whether it is valid
_BLOCK_LIST_START = 22
_SPILL_HEADER_BYTES = 49
_SPILL_MAP_HEADER_BYTES = 20


def end_of_blocks(file: VirtualFile) -> int:
    """Return the offset at which the last block of pixels in the main file ends."""

    def read(offset: int, size: int) -> bytes:
        file.seek(offset)
        if len(content := file.read(size)) < size:
            raise ValueError("it is cut short, within its header")
        return content

    def pointer(offset: int) -> int:
        return int.from_bytes(read(offset, 4), "little")

    end, waiting, seen = 0, [pointer(pointer(16) + 8)], {0}
    while waiting:
        if (offset := waiting.pop()) in seen:
            continue
        seen.add(offset)
        following, child, data, size, kind = _ENTRY.unpack(read(offset, _ENTRY.size))
        waiting += [following, child]
        if kind.startswith(b"Edms_State\0") and data:
            count = min(pointer(data + _BLOCK_LIST_START - 8), size // _BLOCK.size)
            blocks = _BLOCK.iter_unpack(read(data + _BLOCK_LIST_START, count * _BLOCK.size))
            end = max([end, *(start + length for start, length, is_valid in blocks if is_valid)])
    return end


def spill_file_bytes(dataset: Dataset) -> int:
    """Return the least size of the .ige file, in which a large raster keeps its blocks."""
    bits = dataset.get_tag_item("NBITS", "IMAGE_STRUCTURE", bidx=1)
    (height, width), dtype = dataset.block_shapes[0], dataset.dtypes[0]
    rows, columns = -(-dataset.height // height), -(-dataset.width // width)
    block = height * width * int(bits or 8 * value_bytes(dtype)) // 8
    block_map = _SPILL_MAP_HEADER_BYTES + rows * -(-columns // 8)
    return int(_SPILL_HEADER_BYTES + dataset.count * (block_map + rows * columns * block))

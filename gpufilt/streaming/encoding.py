"""Turns the parts of a result into the encoded blocks of its file, and of its overviews."""

from typing import NamedTuple

from ..backends.threads import share
from ..core.image import Array, Number
from ..engine.transfers import Bus
from ..engine.windows import length
from ..io.profile import OutputProfile
from ..io.tiff.block_writer import BlockWriter
from ..io.tiff.directories import Blocks, Directory
from ..io.tiff.errors import as_write_errors
from .blocks.primitives import lay_out
from .overviews import Assembler, Part, halved, margin_of
from .pool import ResourcePool

_MAX_WAITING_BYTES = 16 << 20
_MAX_WAITING_SHARE = 1 / 16  # of the memory


class Packed(NamedTuple):
    """What comes of a part, on the host: its file blocks, and its piece of the next overview."""

    blocks: list[Blocks]
    piece: Part | None


class Encoder:
    """Serves one file, and any number of threads."""

    def __init__(self, writer: BlockWriter, profile: OutputProfile, pool: ResourcePool) -> None:
        self._writer, self._profile, self._pool = writer, profile, pool
        sizes = [level.image.size for level in writer.levels]
        self.margin = margin_of(sizes, 0)
        """The rows and columns that a part of the full image must bring along."""
        overviews = profile.pixel_bytes * sum(height * width for height, width in sizes[1:])
        self.memory = min(overviews, _MAX_WAITING_BYTES, int(pool.memory * _MAX_WAITING_SHARE))
        """The bytes that it holds between calls."""
        self._assembler = Assembler(
            profile, sizes, writer.block_shape, self.memory, writer.path.parent
        )

    def pack(self, bus: Bus, part: Part) -> Packed:
        """Lay out and halve a part where it lies, and bring both to the host."""
        image, mask = self._writer.levels[part.level]
        pixels, valid = part.block.part(slice(length(part.rows)), slice(length(part.columns)))
        blocks = [_blocks_of(bus, image, pixels, part, self._profile.nodata or 0)]
        if mask is not None and valid is not None:
            blocks.append(_blocks_of(bus, mask, valid[None], part, 0))
        is_last = part.level + 1 == len(self._writer.levels)
        piece = None if is_last else halved(bus.backend, part, image.size, self._profile)
        return Packed(blocks, piece and piece._replace(block=piece.block.moved(bus.download)))

    def store(self, packed: Packed, turn: int) -> None:
        """Encode and write the blocks, and then each block of an overview that they complete.

        `turn` numbers the parts of the full image, from 0.
        """
        complete = self._store(packed, turn)
        while complete:
            complete = self._store_overviews(complete)

    def close(self) -> None:
        self._assembler.close()

    def _store(self, packed: Packed, turn: int | None) -> list[Part]:
        laid_out, piece = packed
        encoded = [self._writer.encode(blocks, share) for blocks in laid_out]
        laid_out.clear()  # frees the pixels before overviews need room
        self._writer.write(encoded, turn)
        del encoded
        if piece is None:
            return []
        with as_write_errors(self._writer.path):
            return list(self._assembler.add(piece))

    def _store_overviews(self, parts: list[Part]) -> list[Part]:
        bus = Bus(self._pool.host_backend())
        complete: list[Part] = []

        def store(index: int) -> None:
            complete.extend(self._store(self.pack(bus, parts[index]), None))

        share(store, len(parts))
        return complete


def _blocks_of(bus: Bus, directory: Directory, pixels: Array, part: Part, fill: Number) -> Blocks:
    (bands, rows, columns), ((height, width), samples, predictor) = pixels.shape, directory.layout
    shape = bands // samples, -(-rows // height), -(-columns // width), height, width, samples
    lay_out(bus.backend, pixels, blocks := bus.backend.empty(shape, pixels.dtype), fill, predictor)
    return directory.blocks(bus.download(blocks), part.rows.start, part.columns.start)

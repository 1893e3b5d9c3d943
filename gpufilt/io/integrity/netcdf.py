"""Finds how long a classic netCDF file must be. The netCDF library reads zeros beyond its end."""

import math
import os

from ...core.memory import round_up
from ..libgdal import VirtualFile

_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


class ClassicHeader:
    """Reads the header of a netCDF file of version 1, 2 or 5, from just after its magic number."""

    def __init__(self, file: VirtualFile, version: int) -> None:
        self._file = file
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        """Return the offset at which the last value of any variable ends."""
        records = self._count()
        if records == 256**self._count_bytes - 1:  # a stream, whose length tells its records
            records = 0
        lengths = []
        for _ in self._list():
            self._skip(self._count())
            lengths.append(self._count())
        self._skip_attributes()

        ends, in_records = [0], []
        for _ in self._list():
            self._skip(self._count())
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._integer(4)] * math.prod(filter(None, shape))
            self._count()  # its padded size, which overflows for a large variable
            start = self._integer(self._offset_bytes)
            if 0 in shape:  # the dimension of the records has no length
                in_records.append((start, size))
            else:
                ends.append(start + size)
        if records:
            # The variables of a record are padded, unless there is only one.
            stride = sum(round_up(size, 4 if len(in_records) > 1 else 1) for _, size in in_records)
            ends += [start + (records - 1) * stride + size for start, size in in_records]
        return max(ends)

    def _integer(self, size: int) -> int:
        content = self._file.read(size)
        if len(content) < size:
            raise ValueError("it is cut short, within its header")
        return int.from_bytes(content)

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _list(self) -> range:
        self._integer(4)  # the kind of its items
        return range(self._count())

    def _skip(self, size: int) -> None:
        self._file.seek(round_up(size, 4), os.SEEK_CUR)

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            size = _TYPE_BYTES[self._integer(4)]
            self._skip(size * self._count())

"""Launches whose arguments hold statistics, as kernels/pointwise/records.cuh reads them."""

from collections.abc import Sequence
from typing import Any

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....core.image import Array, Source
from ..radix import RadixKeys


class PlanesLaunch(Launch):
    """A launch that reads `source`, whose last `ndim` axes are those of one plane."""

    def __init__(
        self,
        backend: CompiledBackend,
        kernel: str,
        source: Source,
        ndim: int,
        struct: str | None = None,
    ) -> None:
        shape = source.pixels.shape
        super().__init__(backend, kernel, source.work_dtype, shape, min(ndim, 2), struct)
        self._source, self._ndim = source, ndim
        self.read(self.arguments.source, source)

    def point_to_planes(self, field: Any, records: Array) -> None:
        """Describe an array whose first axis numbers the planes."""
        self.point(field, by_planes(records, self._shape, self._ndim))

    def point_to_slices(self, field: Any, records: Array) -> None:
        """Describe such an array, whose records are cut up among the 2-D slices of each plane."""
        self.point(field, by_planes(records, self._shape, min(self._ndim, 2)))

    def set_keys(self, splits: Sequence[Array]) -> RadixKeys:
        """Set the arguments `rule` and `splits`, and return the source's keys."""
        keys, arguments = RadixKeys.of_source(self._source), self.arguments
        arguments.rule, arguments.splits.count = key_rule(keys), len(splits)
        for field, level in zip(arguments.splits.levels, splits, strict=False):
            self.point_to_planes(field, level)
        return keys


def by_planes(records: Array, shape: tuple[int, ...], ndim: int) -> Array:
    """Return a view of the records' first values that broadcasts to an image of this shape."""
    return records.reshape(*shape[:-ndim], *[1] * (ndim - 1), -1)[..., :1]


def key_rule(keys: RadixKeys) -> tuple[int, int]:
    """Return the members of the `KeyRule` in kernels/pointwise/radix.cuh."""
    return keys.bits, keys.min_value or 0

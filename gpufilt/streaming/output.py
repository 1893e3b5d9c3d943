"""What the result of one scene holds: its bands, its type, and how it shows missing pixels."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.dtypes import Types, unstorable_missing
from ..core.image import DType, Number, Target
from ..engine.options import CallOptions
from ..engine.step import Steps, result_shape
from ..io.reader import Raster

_OPAQUE = {np.dtype(np.uint8): 255, np.dtype(np.uint16): 65535}


class OutputBlock(NamedTuple):
    """Part of a file, ready to be written."""

    pixels: NDArray[Any]
    valid: NDArray[np.bool_] | None

    def part(self, rows: slice, columns: slice) -> "OutputBlock":
        valid = None if self.valid is None else self.valid[rows, columns]
        return OutputBlock(self.pixels[:, rows, columns], valid)


class OutputProfile(NamedTuple):
    """The bands of the first result come first, then those of the next. Alpha is last."""

    types: Types
    results: int
    planes: int
    """The bands of each result."""
    has_alpha: bool = False
    has_mask: bool = False

    @classmethod
    def of(
        cls, raster: Raster, steps: Steps, dtype: Any, out_nodata: Number | None
    ) -> "OutputProfile":
        if isinstance(dtype, str) and dtype == "same":
            dtype, out_nodata = raster.dtype, raster.nodata if out_nodata is None else out_nodata
        types = CallOptions(raster.nodata, dtype, out_nodata).types(steps, raster.dtype)
        if raster.has_palette:
            _check_palette(steps, raster.dtype, types.result)
        results, planes = len(steps[-1].results), result_shape(steps, raster.shape)[0]
        has_alpha = raster.keeps_alpha and results == 1 and planes == raster.shape[0]
        gdal_sees_alpha = has_alpha and planes in (1, 3) and types.result in _OPAQUE
        has_no_value = types.result.kind in "iu" and types.result_nodata is None
        has_mask = has_no_value and not gdal_sees_alpha and _may_have_missing(raster, steps)
        return cls(types, results, planes, has_alpha, has_mask)

    @property
    def bands(self) -> int:
        return self.results * self.planes + self.has_alpha

    @property
    def nodata(self) -> Number | None:
        """The value that the file declares."""
        types = self.types
        is_nan = types.result_nodata is None and types.result.kind in "fc"
        return math.nan if is_nan else types.result_nodata

    @property
    def needs_nodata_mask(self) -> bool:
        """Whether `fill` must be told where results are missing."""
        return self.has_alpha or self.has_mask

    def empty(self, height: int, width: int) -> OutputBlock:
        pixels = np.empty((self.bands, height, width), self.types.result)
        return OutputBlock(pixels, np.empty((height, width), bool) if self.has_mask else None)

    def fill(
        self, piece: OutputBlock, targets: Sequence[Target], alpha: NDArray[Any] | None
    ) -> None:
        for index, target in enumerate(targets):
            piece.pixels[index * self.planes : (index + 1) * self.planes] = target.pixels
        if not self.needs_nodata_mask:
            return
        holes = np.concatenate([np.asarray(target.nodata_mask) for target in targets])
        valid = ~holes.all(axis=0)
        if self.nodata is None and (holes & valid).any():  # one mask serves all bands
            raise unstorable_missing(self.types.result)
        if piece.valid is not None:
            piece.valid[...] = valid
        if alpha is not None:
            piece.pixels[-1] = _converted_alpha(alpha, self.types.result) * valid


def _may_have_missing(raster: Raster, steps: Steps) -> bool:
    return (
        raster.is_masked
        or raster.dtype.kind == "f"
        or any(step.operation.nodata_effect not in ("kept", "filled") for step in steps)
    )


def _check_palette(steps: Steps, stored: DType, result: DType) -> None:
    if result != stored or not all(step.operation.keeps_classes for step in steps):
        raise ValueError(
            "it has a palette, so its values are classes, and this would mix them. Use filters "
            "that pick one of the values, such as median, and keep the type; or make it a colour "
            "image first, with gdal_translate -expand rgb"
        )


def _converted_alpha(alpha: NDArray[Any], dtype: DType) -> NDArray[Any]:
    """As opaque as it was. A pixel that was transparent may have been filled, and is opaque."""
    was = _OPAQUE.get(alpha.dtype, 255)
    most = min(was, np.iinfo(dtype).max) if dtype.kind in "iu" else was
    now = _OPAQUE.get(dtype, most)
    converted: NDArray[Any] = np.where(alpha > 0, np.ceil(np.minimum(alpha / was, 1) * now), now)
    return converted

"""Tells which bands of a raster hold classes, whose values must never be averaged."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import ColorInterp

from .reader import Raster

_SAMPLE_SIDE, _SAMPLES_PER_AXIS, _MAX_SAMPLE_VALUES = 128, 4, 1 << 21
_FEW_VALUES, _MAX_CLASSES = 8, 64


def declares_classes(raster: Raster) -> NDArray[np.bool_]:
    """Return whether each band has a palette, CF's flags, or the mark of a thematic layer."""

    def declares(band: int) -> bool:
        tags = {key.lower(): value for key, value in raster.dataset.tags(band).items()}
        is_palette = raster.dataset.colorinterp[band - 1] == ColorInterp.palette
        has_flags = bool({"flag_values", "flag_masks"} & tags.keys())
        return is_palette or has_flags or tags.get("layer_type") == "thematic"

    return np.array([declares(band) for band in raster.bands])


def seems_classes(raster: Raster) -> NDArray[np.bool_]:
    """Return whether each band has few values, all whole and in patches. It reads samples."""
    bands, *size = raster.shape
    side = min(_SAMPLE_SIDE, max(int((_MAX_SAMPLE_VALUES / bands) ** 0.5) // _SAMPLES_PER_AXIS, 3))
    starts = (np.linspace(0, max(it - side, 0), _SAMPLES_PER_AXIS).astype(int) for it in size)
    spans = (
        [slice(first, min(first + side, length)) for first in dict.fromkeys(firsts.tolist())]
        for firsts, length in zip(starts, size, strict=True)
    )
    windows = [raster.mask_nodata(raster.read(y, x)) for y, x in itertools.product(*spans)]
    samples = np.ma.masked_invalid(np.ma.hstack(windows))
    return np.array([_is_patchy(sample) for sample in samples])


def _is_patchy(sample: Any) -> bool:
    values = np.unique(sample.compressed())
    if not 1 < len(values) <= _MAX_CLASSES or (values % 1).any():
        return False
    # In an image, a pixel that differs from the last one mostly differs from the next one too.
    changes = np.ma.filled(sample[:, 1:] != sample[:, :-1], False)
    changes_again = changes[:, 1:] & changes[:, :-1]
    return len(values) <= _FEW_VALUES or bool(changes_again.sum() < changes.sum() / 2)

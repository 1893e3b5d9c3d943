"""Draws a raster over its reference, before and after registration."""

from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from ..batch.options import Job
from ..batch.registered import find_common_ground
from ..io import gdal
from ..io.discovery import Scene
from ..io.reader import Raster
from ..io.regridded import WarpedRaster
from . import preview
from .preview import Floats

_SIDE = 600


def draw_registration(job: Job, scene: Scene, path: Path) -> None:
    """Draw the middle of the overlap, pixel for pixel, into a PNG file of two panels.

    The reference is magenta and the other raster green, so that a shift shows as coloured fringes.
    """
    assert job.registering
    name, reference_band, band, *_ = job.registering
    with gdal.configured(32 << 20), ExitStack() as exits:
        reference, moving, result = (
            exits.enter_context(closing(raster))
            for raster in (
                Raster(name, [reference_band], job.nodata),
                Raster(scene.input, [band], job.nodata),
                Raster(str(scene.output), [band]),
            )
        )
        overlap, slopes = find_common_ground(reference, moving)
        middle = overlap.widened(-(np.maximum(overlap.size - _SIDE, 0) // 2)).slices()

        def grey(raster: Raster) -> Floats:
            image = WarpedRaster(raster, reference, slopes).resample(*middle)
            return preview.stretch(image, like=image)[:1]

        fixed = grey(reference)
        preview.save([np.concatenate([fixed, grey(it), fixed]) for it in (moving, result)], path)

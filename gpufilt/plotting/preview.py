"""Draws a scene beside its result, for `--preview`."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..batch.options import Job
from ..engine.operation import offset_gain
from ..io import gdal, png
from ..io.discovery import Scene
from ..io.reader import Raster, shown_bands

Floats = NDArray[np.floating[Any]]
"""An image of shape (bands, y, x), with NaN where a pixel is missing.

A *panel* is one part of a picture: such an image with red, green and blue from 0 to 1.
"""

_MAX_SIDE = 1000
_MIN_SIDE = 250
_GAP = 8
_PANELS_PER_ROW = 3


def draw(job: Job, scene: Scene, path: Path) -> None:
    """Draw the input and then each result into a PNG file.

    A result that is in the input's unit and at its level gets the input's stretch.
    """
    with (
        gdal.configured(32 << 20),
        closing(Raster(scene.input, job.bands, job.nodata)) as source,
        closing(Raster(str(scene.output))) as output,
    ):
        shown = shown_bands(source)
        before = decimate(source)[shown]
        results = job.steps[-1].results
        stacks = np.split(decimate(output), len(results))
    earlier = [step.results[0] for step in job.steps[:-1]]
    after = {result.name: stack for result, stack in zip(results, stacks, strict=True)}

    panels = [stretch(before, like=before)]
    for result in results:
        image = after[result.name]
        image = image[shown] if len(image) > max(shown) else image[:1]
        if result.kind == "angle":
            coherence = after.get("coherence", np.ones_like(image))[0]
            panels.append(colourise(image[0] / np.pi, coherence))
        else:
            is_alike = offset_gain([*earlier, result]) is not None and result.kind == "value"
            is_alike = is_alike and abs(result.total - 1) < 0.01 and len(image) == len(before)
            is_alike = is_alike and all(r.kind == "value" for r in earlier)
            panels.append(stretch(image, like=before if is_alike else image))
    save(panels, path)


def decimate(raster: Raster) -> Floats:
    """Read the whole raster at no more than `_MAX_SIDE` pixels a side.

    It picks single pixels, because averages would hide what a filter did.
    """
    _, height, width = raster.shape
    step = -(-max(height, width) // _MAX_SIDE)
    size = -(-height // step), -(-width // step)
    pixels = raster.mask_nodata(raster.read(slice(0, height), slice(0, width), size))
    pixels = abs(pixels) if pixels.dtype.kind == "c" else pixels
    values: Floats = np.ma.filled(np.ma.masked_invalid(pixels.astype(np.float64)), np.nan)
    return values


def stretch(image: Floats, like: Floats) -> Floats:
    """Return a panel in which the 2nd to 98th percentile of `like` spans black to white.

    All bands get the same stretch, so that colours are kept.
    """
    valid = like[np.isfinite(like)]
    low, high = np.percentile(valid, (2, 98)) if valid.size else (0, 1)
    if low == high:  # nearly flat, as an image of sparse edges is
        low, high = valid.min(), valid.max()
    shades = (image - low) / (high - low) if high > low else image * 0 + 0.5
    return np.broadcast_to(np.clip(shades, 0, 1), (3, *image.shape[1:]))


def colourise(hue: Floats, saturation: Floats) -> Floats:
    """Return a panel from two planes: the hue in turns from red, and the saturation from 0 to 1."""
    sector = (np.array([5, 3, 1])[:, None, None] + 6 * hue) % 6
    panel: Floats = 1 - np.clip(saturation, 0, 1) * np.clip(np.minimum(sector, 4 - sector), 0, 1)
    return panel


def save(panels: Sequence[Floats], path: Path) -> None:
    """Arrange panels of one size in a grid, and write a PNG. Missing pixels are chequered."""
    zoom = max(_MIN_SIDE // max(panels[0].shape[1:]), 1)
    height, width = (zoom * side for side in panels[0].shape[1:])
    y, x = np.ogrid[:height, :width]
    ground = np.where((y // 8 + x // 8) % 2, 0.8, 0.9)
    across = 2 if len(panels) == 4 else min(len(panels), _PANELS_PER_ROW)
    down = -(-len(panels) // across)
    shape = (3, down * (height + _GAP) - _GAP, across * (width + _GAP) - _GAP)
    picture = np.full(shape, 255, np.uint8)
    for index, panel in enumerate(panels):
        top, left = index // across * (height + _GAP), index % across * (width + _GAP)
        panel = panel.repeat(zoom, axis=1).repeat(zoom, axis=2)
        panel = np.where(np.isnan(panel).all(axis=0), ground, np.nan_to_num(panel))
        picture[:, top : top + height, left : left + width] = np.rint(255 * panel)
    png.write(path, picture)

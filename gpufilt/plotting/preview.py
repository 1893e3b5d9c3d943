"""Draws a scene beside its result, for `--preview`."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..batch.options import Job
from ..engine.operation import offset_gain
from ..engine.step import Steps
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
        save(_panels(job.steps, source, output), path)


def _panels(steps: Steps, source: Raster, output: Raster) -> Iterator[Floats]:
    """Yield the panels one by one. Only the bands that are shown are ever read."""
    results, earlier = steps[-1].results, [step.results[0] for step in steps[:-1]]
    shown, count = shown_bands(source), len(output) // len(results)
    first_bands = {result.name: index * count for index, result in enumerate(results)}

    def read(name: str, bands: Sequence[int]) -> Floats:
        return decimate(output.select([first_bands[name] + band for band in bands]))

    before = decimate(source.select(shown))
    yield stretch(before, like=before)
    shown = shown if count > max(shown) else [0]
    for result in results:
        if result.kind == "angle":
            (angle,) = read(result.name, shown[:1])
            has_coherence = "coherence" in first_bands
            coherence = read("coherence", shown[:1])[0] if has_coherence else np.ones_like(angle)
            yield colourise(angle / np.pi, coherence)
        else:
            image = read(result.name, shown)
            is_alike = offset_gain([*earlier, result]) is not None and result.kind == "value"
            is_alike = is_alike and abs(result.total - 1) < 0.01 and len(image) == len(before)
            is_alike = is_alike and all(r.kind == "value" for r in earlier)
            yield stretch(image, like=before if is_alike else image)


def decimate(raster: Raster) -> Floats:
    """Read the whole raster at no more than `_MAX_SIDE` pixels a side, and close it.

    It picks single pixels, because averages would hide what a filter did.
    """
    _, height, width = raster.shape
    step = -(-max(height, width) // _MAX_SIDE)
    size = -(-height // step), -(-width // step)
    with closing(raster):
        pixels = raster.mask_nodata(raster.read(slice(0, height), slice(0, width), size))
    pixels = abs(pixels) if pixels.dtype.kind == "c" else pixels
    values: Floats = np.ma.getdata(pixels).astype(np.float64)
    values[np.ma.getmaskarray(pixels) | np.isinf(values)] = np.nan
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
    return np.broadcast_to(np.clip(shades, 0, 1, out=shades), (3, *image.shape[1:]))


def colourise(hue: Floats, saturation: Floats) -> Floats:
    """Return a panel from two planes: the hue in turns from red, and the saturation from 0 to 1."""
    sector = (np.array([5, 3, 1])[:, None, None] + 6 * hue) % 6
    panel: Floats = 1 - np.clip(saturation, 0, 1) * np.clip(np.minimum(sector, 4 - sector), 0, 1)
    return panel


def save(panels: Iterable[Floats], path: Path) -> None:
    """Arrange panels of one size in a grid, and write a PNG. Missing pixels are chequered."""
    tiles = list(map(_to_bytes, panels))
    height, width = tiles[0].shape[1:]
    across = 2 if len(tiles) == 4 else min(len(tiles), _PANELS_PER_ROW)
    down = -(-len(tiles) // across)
    shape = (3, down * (height + _GAP) - _GAP, across * (width + _GAP) - _GAP)
    picture = np.full(shape, 255, np.uint8)
    for index, tile in enumerate(tiles):
        top, left = index // across * (height + _GAP), index % across * (width + _GAP)
        picture[:, top : top + height, left : left + width] = tile
    png.write(path, picture)


def _to_bytes(panel: Floats) -> NDArray[np.uint8]:
    """Return a panel from 0 to 255, enlarged if it is small, and chequered where it is missing."""
    if (zoom := _MIN_SIDE // max(panel.shape[1:])) > 1:
        panel = panel.repeat(zoom, axis=1).repeat(zoom, axis=2)
    y, x = np.ogrid[: panel.shape[1], : panel.shape[2]]
    ground = np.where((y // 8 + x // 8) % 2, 0.8, 0.9)
    is_missing = np.isnan(panel).all(axis=0)
    planes = (np.where(is_missing, ground, np.nan_to_num(plane)) for plane in panel)
    return np.stack([np.rint(255 * plane).astype(np.uint8) for plane in planes])

"""Draws a flow in three panels: the reference, the flow in colours and arrows, the confidence."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..io import gdal
from ..io.reader import Raster
from ..operators.motion.map_units import MapUnits
from . import preview
from .preview import Floats

Vectors = NDArray[np.complexfloating[Any, Any]]
"""A flow of shape (y, x), as the complex numbers dx + i dy."""

_MIN_SIDE = 400
_ARROWS_ACROSS = 20
_BARB = 0.35 * np.exp(0.85j * np.pi)


def draw_flow(reference: Raster, flow: Path, units: MapUnits | None, path: Path) -> float:
    """Draw a flow into a PNG file, and return the length in pixels that has full colour.

    Colours and arrows show directions in the picture, even if the flow is in map units.
    """
    with gdal.configured(32 << 20):
        planes = np.concatenate([preview.decimate(reference), preview.decimate(Raster(str(flow)))])
    zoom = max(_MIN_SIDE // max(planes.shape[1:]), 1)
    image, dy, dx, confidence = planes[:4].repeat(zoom, axis=1).repeat(zoom, axis=2)
    if units:
        dy, dx = np.tensordot(units.inverse, [dy, dx], 1)
    full_length = _choose_full_length(np.hypot(dy, dx), confidence)
    motion = (dx + 1j * dy) / full_length

    panel = _colourise(motion)
    _draw_arrows(panel, motion)
    _draw_wheel(panel)
    grey = preview.stretch(image[None], like=image[None])
    preview.save([grey, panel, np.broadcast_to(confidence, panel.shape)], path)
    return full_length


def _choose_full_length(lengths: Floats, confidence: Floats) -> float:
    """Return the 99th percentile of the lengths, or 1 if there is no motion.

    Only the more confident half counts, so that false matches do not set the scale.
    """
    known = np.isfinite(lengths)
    if not known.any():
        return 1
    trusted = lengths[known & (confidence >= np.median(confidence[known]))]
    return float(np.percentile(trusted, 99)) or 1


def _colourise(motion: Vectors) -> Floats:
    """Return a panel with the direction as hue, from red for +x, and the length as saturation."""
    with np.errstate(invalid="ignore"):
        return preview.colourise(np.angle(motion) / (2 * np.pi), np.abs(motion))


def _draw_arrows(panel: Floats, motion: Vectors) -> None:
    height, width = motion.shape
    spacing = max(max(height, width) // _ARROWS_ACROSS, 1)
    y, x = np.mgrid[
        min(spacing, height) // 2 : height : spacing, min(spacing, width) // 2 : width : spacing
    ]
    known = np.isfinite(motion[y, x])
    centres, arrows = (x + 1j * y)[known], motion[y, x][known]
    arrows = arrows * 0.8 * spacing / np.maximum(np.abs(arrows), 1)
    tips, along = centres + arrows / 2, np.linspace(0, 1, 2 * spacing)[:, None]
    for stroke in -1, _BARB, np.conj(_BARB):
        points = np.round(tips + along * arrows * stroke)
        rows, columns = points.imag.clip(0, height - 1), points.real.clip(0, width - 1)
        panel[:, rows.astype(int), columns.astype(int)] = 0


def _draw_wheel(panel: Floats) -> None:
    """Draw the colour key into the panel's bottom right corner."""
    radius = min(panel.shape[1:]) // 12
    if radius < 4:
        return
    y, x = np.mgrid[-radius - 1 : radius + 2, -radius - 1 : radius + 2]
    wheel, distance = (x + 1j * y) / radius, np.hypot(y, x)
    key = np.where(distance > radius - 0.5, 0, _colourise(wheel))
    corner = panel[:, -len(y) :, -len(x) :]
    corner[...] = np.where(distance <= radius + 0.7, key, corner)

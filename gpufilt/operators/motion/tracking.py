"""Follows points through a sequence, by adding up its flow."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core import checks
from ...engine.call import as_frames
from ...engine.containers import on_host
from ..derivatives.masks import GradientFamily
from ..geometry.fitting import as_points
from ..linear.convolution import gaussian
from ..registry import find_operator
from .sequence_flow import FULL_FLOW, WINDOW_RADIUS, sequence_flow

Points = NDArray[np.float64]

_FRAMES_AT_ONCE = 24
_MISSING_OUTSIDE = {"axes": (-2, -1), "mode": "constant", "cval": math.nan}


class Tracks(NamedTuple):
    """The position of each point in each frame, and the reason why any was lost."""

    positions: Points
    left_image: NDArray[np.bool_]
    lost_structure: NDArray[np.bool_]


def track(
    frames: Any,
    points: ArrayLike,
    *,
    max_shift: float = 1,
    family: GradientFamily = "optimal5",
    floor: float = 0,
    aperture: float = 0.01,
    misfit: float = 0.25,
    nodata: float | np.number[Any] | None = None,
    backend: str | None = None,
) -> Tracks:
    """Follow points from the first frame through all the others.

    Each moves with the `sequence_flow` at its position. Nothing corrects drift. If the lighting
    changes, high-pass the frames first.

    Parameters
    ----------
    frames : image of shape (t, y, x)
        At least as many as the gradient has taps. They are read a few at a time.
    points : array of shape (n, 2)
        Their (y, x) in the first frame.
    max_shift : float
        The fastest motion, in pixels per frame. Frames are smoothed and shrunk by this factor,
        rounded up.
    family, floor, aperture, misfit, nodata, backend
        As in `sequence_flow`.

    Returns
    -------
    positions : NumPy array of shape (t, n, 2)
        The (y, x) of each point in each frame; NaN from where it is lost.
    left_image, lost_structure : NumPy arrays of shape (n,)
        True for a point that was lost at the image's edge, or for want of a full flow.

    See Also
    --------
    sequence_flow : Measures the velocity at every pixel.
    fit_affine : Fits a map to the first and last positions.

    Notes
    -----
    The velocity v of each frame is interpolated bilinearly, and integrated by Heun's method::

        ahead = p[t] + v[t](p[t])
        p[t + 1] = p[t] + (v[t](p[t]) + v[t + 1](ahead)) / 2

    Examples
    --------
    >>> t, y, x = np.indices((21, 32, 32))
    >>> frames = np.sin(0.7 * (y + 0.25 * t)) + np.sin(0.8 * (x - 0.5 * t))
    >>> tracks = gf.track(frames, [(20, 10), (20, 25)])
    >>> tracks.positions[-1].round(2), tracks.left_image
    (array([[15., 20.],
           [nan, nan]]), array([False,  True]))
    """
    frames, here = as_frames(frames), as_points(points, "points")
    if not np.isfinite(here).all():
        raise ValueError("points holds NaN or an infinity; every position must be finite")
    shrink = math.ceil(checks.positive(max_shift, "max_shift", max=64))
    method = {"family": family, "floor": floor, "aperture": aperture, "misfit": misfit}
    halo = find_operator(sequence_flow).plan(2, **method).halo[0]
    radius = halo - WINDOW_RADIUS
    if len(frames.shape) != 3 or frames.shape[0] <= 2 * radius or 0 in frames.shape:
        raise ValueError(
            f"frames has shape {tuple(frames.shape)}; it must be (t, y, x), "
            f"with at least {2 * radius + 1} frames"
        )

    last = np.subtract(frames.shape[1:], 1)
    left = ~_is_within(here, 0, last)
    positions = [np.where(left[:, None], np.nan, here)]
    fields = _velocities(frames, shrink, radius, nodata, method | {"backend": backend})
    for now, then in itertools.pairwise(fields):  # Heun's method, so that curved paths stay true
        here = positions[-1]
        ahead = here + _sample(now, here / shrink)
        there = (here + ahead + _sample(then, ahead / shrink)) / 2
        # Gradients end short of the edge, and so does the flow.
        latest = np.where(np.isnan(ahead), here, ahead)
        is_at_edge = np.isfinite(latest[:, 0]) & ~_is_within(latest, halo * shrink / 2, last)
        is_lost = ~_is_within(there, 0, last)
        left |= is_lost & is_at_edge
        positions.append(np.where(is_lost[:, None], np.nan, there))
    return Tracks(np.array(positions), left, np.isnan(positions[-1][:, 0]) & ~left)


def _is_within(points: Points, margin: float, last: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray(((points >= margin) & (points <= last - margin)).all(axis=1))


def _velocities(
    frames: Any, shrink: int, radius: int, nodata: Any, keywords: dict[str, Any]
) -> Iterator[NDArray[Any]]:
    """Yield each frame's full flow, of shape (y, x, 2), in pixels of the unshrunk frames.

    The first and last frames have no gradient in time, and take the flow of the nearest that has.
    """
    count, halo = frames.shape[0], radius + WINDOW_RADIUS
    times = np.clip(np.arange(count), radius, count - 1 - radius)
    for batch in np.array_split(times, math.ceil(count / _FRAMES_AT_ONCE)):
        start = max(int(batch[0]) - halo, 0)
        part, part_nodata = frames[start : int(batch[-1]) + halo + 1], nodata
        if shrink > 1:
            reading = {"nodata": nodata, "backend": keywords["backend"]}
            part = gaussian(part, shrink * 0.75, **reading, **_MISSING_OUTSIDE)
            part, part_nodata = part[:, ::shrink, ::shrink], None
        flow = sequence_flow(part, nodata=part_nodata, **keywords, **_MISSING_OUTSIDE)
        dy, dx, case = on_host(flow.dy), on_host(flow.dx), on_host(flow.case)
        for t in batch - start:
            yield np.where(
                case[t, ..., None] == FULL_FLOW, shrink * np.dstack((dy[t], dx[t])), np.nan
            )


def _sample(field: NDArray[Any], points: Points) -> Points:
    """Interpolate a field bilinearly at the points. Points outside it give NaN."""
    last = np.subtract(field.shape[:2], 1)
    is_inside = _is_within(points, 0, last)[:, None]
    points = np.where(is_inside, points, 0)
    (top, left), (bottom, right) = np.floor(points).astype(int).T, np.ceil(points).astype(int).T
    down, across = (points % 1).T[..., None]
    upper = field[top, left] * (1 - across) + field[top, right] * across
    lower = field[bottom, left] * (1 - across) + field[bottom, right] * across
    return np.where(is_inside, upper * (1 - down) + lower * down, np.nan)

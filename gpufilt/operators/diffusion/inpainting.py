"""Inpainting: fills missing pixels within an image, or along a motion through a series."""

import reprlib
from collections.abc import Sized
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ...core import checks
from ...engine.operation import Operation
from ..registry import Example, operator
from .filling import Inpainting
from .series import SeriesInpainting
from .time_stepping import Progress, check_deviation, check_progress

_MAX_DISTANCE = 10_000
_WORDS = ("all", "enclosed")


def _example_velocity(shape: tuple[int, ...]) -> tuple[NDArray[np.float64], float]:
    y, x = np.indices(shape[-2:])
    return np.asarray((y % 8 - x % 5) / 8), -1.25


@operator(
    Example(distance=1, rho=0.3),
    Example(distance=1, direction=0.5, where="enclosed"),
    Example(distance=1, rho=0.3, direction=_example_velocity, axes=(-3, -2, -1), tolerance=1e-4),
    images=("direction", "where"),
    words=_WORDS,
)
def inpaint(
    ndim: int,
    *,
    distance: int = 32,
    rho: float = 2.5,
    direction: Any = None,
    where: Any = "all",
    progress: Progress | None = None,
) -> Operation:
    """Fill missing pixels by diffusion from the valid ones, which stay as they are.

    Lines and slopes continue across a gap, such as the scan-line gaps of Landsat 7 or a void in
    an elevation model. The fill stays within the range of the valid pixels around its hole. The
    border `mode` is "reflect" or "wrap".

    With three `axes` (t, y, x) and a velocity as its `direction`, it fills a series of frames along
    that motion: a missing frame, or the ground under a cloud, comes from the frames around it.

    Parameters
    ----------
    distance : int
        Pixels that have no valid one within this many rows and columns stay missing. In a
        series it also counts frames along the motion. The halo grows with it.
    rho : float
        The scale, in pixels, at which the image's own direction is measured.
    direction : float or image, or (vy, vx) for a series, optional
        Fill along this angle instead, in radians from +x towards +y. Where it is missing, all
        directions count alike. A series needs the velocity along y and x in pixels per frame, each
        a number or an image. Where that is missing, a path keeps its last velocity, or else rests.
    where : {"all", "enclosed"} or image
        The missing pixels to fill. "enclosed" leaves a scene's collar alone: it skips the holes
        that reach the image's edge, or that are too wide for `distance`. It follows a narrow inlet
        of such a hole for 8 `distance` pixels, and at least 32, and fills the rest. An image is a
        mask: pixels stay missing where it is 0 or missing. In a series, "enclosed" also skips the
        paths that have a valid pixel on one side alone.
    progress : callable, optional
        Called as ``progress(done, total)`` after each step. It may raise, to stop the run.

    See Also
    --------
    coherence_diffusion : Closes gaps in lines whose pixels are valid.
    despike : Replaces outliers that are not marked as missing.
    optical_flow : Measures the velocity for a series.

    Notes
    -----
    The first guess at a pixel interpolates linearly along its row, its column and its diagonals,
    wherever these meet valid pixels on both sides within 4 `distance`. This restores a plane. Where
    none does, as in a collar, the guess levels off from the rim. It is then averaged with taps 8,
    4, 2 and 1 pixels apart, and evolves towards the steady state of::

        du/dt = div(D grad u) - stiffness * (u_yyyy + u_xxxx) / 16

    D is 1 along the structure and 0.001 + 0.999 * mu2 / mu1 across it, where mu1 >= mu2 are the
    eigenvalues of the structure tensor. The solver runs two fast semi-iterative cycles (Hafner et
    al. 2016). The first has a stiffness of 6 and a Gaussian window of 2 `rho`, and the second 4
    and 0.9 `rho`. With a `direction`, D is 0.001 across it and the stiffness is 0.1. No step takes
    a pixel outside the range of the 5 x 5 around it.

    In a series, D is w w^T / |w|^2 for w = (1, vy, vx), after Scharr 2000. Its steady state is
    linear along each path of the motion, and is computed directly::

        u = (b * before + a * after) / (a + b)

    Here `before` and `after` are the first valid values on the path, a and b frames away. They are
    sought for 2 `distance` frames; if the velocity is an image, only within max(4 `distance`, 128)
    rows and columns. They are interpolated from 6 x 6 pixels, and so may overshoot at an edge as
    `warp` does. A path with one such end takes its value. What no path reaches is then filled
    within its frame, as above.

    Examples
    --------
    >>> slope = np.tile(np.arange(8.0), (4, 1))
    >>> slope[:, 3:5] = np.nan
    >>> gf.inpaint(slope)[0].round(1)
    array([0., 1., 2., 3., 4., 5., 6., 7.])

    A spot moves by two columns a frame, and the middle frame is lost:

    >>> frames = 9 * np.eye(8)[1:6:2, None]
    >>> frames[1] = np.nan
    >>> gf.inpaint(frames, direction=(0, 2), axes=(0, 1, 2))[:, 0]
    array([[0., 9., 0., 0., 0., 0., 0., 0.],
           [0., 0., 0., 9., 0., 0., 0., 0.],
           [0., 0., 0., 0., 0., 9., 0., 0.]])
    """
    checks.require_axes(ndim, "inpaint", 2, 3)
    distance = checks.integer(distance, "distance", min=1, max=_MAX_DISTANCE)
    rho, progress = check_deviation(rho, "rho"), check_progress(progress)
    if not checks.is_sequence(where):
        where = checks.choice(where, "where", _WORDS)
    if ndim == 3:
        return SeriesInpainting(distance, rho, _check_velocity(direction), where, progress)
    if direction is not None:
        direction = _number_or_image(direction)
    return Inpainting(distance, rho, direction, where, progress)


def _check_velocity(direction: Any) -> tuple[Any, Any]:
    if not (checks.is_sequence(direction) and isinstance(direction, Sized) and len(direction) == 2):
        raise ValueError(
            f"direction={reprlib.repr(direction)} is not a velocity (vy, vx), which three axes "
            "(t, y, x) need; for a scene at rest, give (0, 0)"
        )
    vy, vx = cast(Any, direction)
    return _number_or_image(vy), _number_or_image(vx)


def _number_or_image(direction: Any) -> Any:
    return direction if checks.is_sequence(direction) else checks.number(direction, "direction")

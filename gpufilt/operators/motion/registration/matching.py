"""Matches windows by the orientation of their structure, which no change of contrast alters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....backends.base import Backend, temporary_image
from ....core.dtypes import FLOAT32, Floats
from ....core.image import Source
from ....core.masks import Blend, SeparableMask
from ....core.taps import gaussian_taps
from ...derivatives.masks import gradient_bank
from ...derivatives.primitives import TensorMasks, structure_tensor
from ...linear.primitives import correlate_separable
from ...pointwise import formulas
from ...pointwise.primitives import evaluate
from . import primitives
from .sampling import MISSING_OUTSIDE, Pixel, Points, Sampler

WINDOW = 31
"""The usual side of a window."""
TRUSTED, STRONG = 5, 8
"""Strengths that chance reaches in few windows, and in none."""

_TENSOR = TensorMasks(
    tuple(gradient_bank("optimal3", 2, 1)), SeparableMask([gaussian_taps(0.6, radius=2)] * 2)
)
_LOCAL_MEAN = SeparableMask([gaussian_taps(2, radius=5)] * 2)
_ONE_TAP = SeparableMask([np.ones(1)] * 2)
_HALO = 8
"""How far the channels depend on the image."""

_MIN_VALID_SHARE = 0.25  # of a window
_NOISE = 1e-6
_MAX_RUNNER_UP = 0.8  # of the peak
_ERROR_SCALE = 1.3  # as measured on pairs of bands and of dates
_MAX_SCORES = 1 << 19  # at once


class Orientations(NamedTuple):
    """A part of an image as two channels: the cosine and the sine of twice its local angle."""

    channels: tuple[Source, Source]
    corner: Pixel
    """Where its first pixel lies on the grid."""


class Matches(NamedTuple):
    """What each of some windows matched. Where nothing did, the error is infinite."""

    shifts: Points
    errors: Floats
    """The standard error of each shift, in pixels, along the direction that is fixed least."""
    strengths: Floats
    """How far each peak stands above chance, in standard deviations."""
    is_unique: NDArray[np.bool_]
    """Whether no other shift fits nearly as well, as one would in a repeating pattern."""


def read_orientations(backend: Backend, image: Sampler, start: Pixel, stop: Pixel) -> Orientations:
    """Return the orientations of a rectangle of the grid. They are missing where it is flat.

    The structure tensor divided by its trace holds the doubled angle, weighted by the coherence. So
    a cloud's edge counts no more than a field's, and reversed contrast changes nothing.
    """
    corner, shape = start - _HALO, tuple((stop - start + 2 * _HALO).tolist())
    like = Source(None, FLOAT32, MISSING_OUTSIDE)

    (into, pixels), (into_trace, trace), *tensor = (
        temporary_image(backend, like, shape) for _ in range(5)
    )
    image.sample(backend, corner, into)
    targets, (yy, yx, xx) = [it[0] for it in tensor], [it[1] for it in tensor]
    structure_tensor(backend, pixels, targets, _TENSOR)
    correlate_separable(backend, yy, into_trace, _ONE_TAP, Blend(1, xx, 1))
    for part, target in zip((yy, yx), targets, strict=False):
        evaluate(backend, formulas.flattened, part, into, trace, 0, 1)
        correlate_separable(backend, pixels, target, _LOCAL_MEAN, Blend(-1, pixels, 1))
    return Orientations((yy, yx), corner)


def match_windows(
    backend: Backend,
    pair: Sequence[Orientations],
    centres: Points,
    side: int,
    reach: Pixel,
    guesses: Points | int = 0,
) -> Matches:
    """Match the square window at each centre, at up to `reach` pixels from its guessed shift.

    `side` is odd, and the centres lie on pixels.
    """
    reference, moving = pair
    # One shift more on each side tells a peak from a slope that goes on rising.
    first_shifts = np.rint(guesses) - np.add(reach, 1) + np.zeros_like(centres)
    starts = centres - side // 2
    corners = np.hstack([starts - reference.corner, starts + first_shifts - moving.corner])
    shape = (2 * reach + 3).tolist()
    step = max(_MAX_SCORES // (shape[0] * shape[1]), 1)
    channels = *reference.channels, *moving.channels
    window = primitives.Correlation(side, round(_MIN_VALID_SHARE * side**2), _NOISE)
    tables = [np.empty((0, primitives.PEAK_COLUMNS), FLOAT32)]
    for first in range(0, len(corners), step):
        some = corners[first : first + step].astype(np.int32)
        scores, counts = (backend.empty((len(some), *shape), FLOAT32) for _ in range(2))
        primitives.score_shifts(backend, channels, some, window, scores, counts)
        tables.append(primitives.find_peaks(backend, scores, counts))
    return _read_peaks(np.concatenate(tables).astype(np.float64), first_shifts)


@np.errstate(invalid="ignore", divide="ignore")  # a window without a peak gives NaN
def _read_peaks(table: Floats, first_shifts: Points) -> Matches:
    """Locate each peak between pixels, and judge it by its height and its sharpness."""
    around, counts, runners_up = table[:, 2:11].reshape(-1, 3, 3), table[:, 11], table[:, 12]
    (nw, n, ne), (w, middle, e), (sw, s, se) = around.transpose(1, 2, 0)
    slope_y, slope_x = (s - n) / 2, (e - w) / 2
    yy, yx, xx = 2 * middle - n - s, (ne + sw - nw - se) / 4, 2 * middle - w - e
    determinant = yy * xx - yx**2
    dy, dx = (xx * slope_y - yx * slope_x, yy * slope_x - yx * slope_y) / determinant
    heights = np.minimum(middle + (slope_y * dy + slope_x * dx) / 2, 1)
    least_bend = (yy + xx) / 2 - np.hypot((yy - xx) / 2, yx)

    is_peak = (least_bend > 0) & (np.maximum(np.abs(dy), np.abs(dx)) < 1) & (middle > 0)
    # A sharper peak means finer structure, and so more independent pixels in the window.
    # Even texture has an effective count of two thirds of its pixels.
    strengths = np.sqrt(1.5 * counts * least_bend * heights)
    errors = _ERROR_SCALE * np.sqrt(1.02 - heights**2) / strengths
    offsets = dy + _gaussian_correction(n, middle, s), dx + _gaussian_correction(w, middle, e)
    return Matches(
        first_shifts + table[:, :2] + np.where(is_peak, offsets, 0).T,
        np.where(is_peak, errors, np.inf),
        np.where(is_peak, strengths, 0),
        runners_up < _MAX_RUNNER_UP * heights,
    )


def _gaussian_correction(before: Floats, middle: Floats, after: Floats) -> Floats:
    """Return how far the top of a Gaussian through three scores lies from that of a parabola."""

    def top(before: Floats, middle: Floats, after: Floats) -> Floats:
        return (after - before) / (2 * (2 * middle - before - after))

    logarithms = np.log(np.maximum([before, middle, after], middle / 10))
    return top(*logarithms) - top(before, middle, after)

"""The primitives of `optical_flow` and `sequence_flow`, and the types of their arguments."""

from collections.abc import Sequence
from typing import NamedTuple

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Array, Source, Target
from ...core.masks import SeparableMask, Weights

CELL = 4
"""The side of the squares that `match_blocks` finds a match for, in pixels."""


class ContrastNormalisation(NamedTuple):
    """The windows and thresholds of `normalise_contrast`."""

    mean: Weights
    """The five taps, along each axis, that average the pixels."""
    spread: Weights
    """The seven taps, along each axis, that average |detail|."""
    min_support: float
    """A result is missing unless this share of the mean's weight falls on valid pixels."""
    rounding: float
    """|detail| is reduced by this share of |mean|, so that rounding errors are not amplified."""


class BlockMatching(NamedTuple):
    """The range, window and constants of `match_blocks`."""

    reach: int
    """The longest shift to try along each axis, in pixels."""
    window: Weights
    """The taps along each axis, one for each cell."""
    penalty: float
    finds_fractions: bool = False
    checks_backwards: bool = False
    clip: float = 1.5
    min_score: float = 0.01
    max_disagreement: float = 1.5


class Matches(NamedTuple):
    """The results of `match_blocks`."""

    fields: Array
    """It stacks dy, dx and the margin of each cell, in float32 with packed rows."""
    scale: int = 1
    """The size of the pixels that were matched, in those of the image that now uses the matches."""


class Propagation(NamedTuple):
    """The candidates, window and constants of `propagate_flow`."""

    neighbours: tuple[tuple[int, int], ...]
    """Eight offsets along y and x."""
    window: Weights
    """The seven taps along each axis."""
    max_cost: float
    missing_cost: float
    handicap: float
    match_handicap: float
    min_margin: float

    @property
    def reach(self) -> int:
        return max(abs(part) for offset in self.neighbours for part in offset)


class Relaxation(NamedTuple):
    """The energy that `relax_flow` lowers, and how it does so."""

    smoothness: float
    limit: float
    """|dy| and |dx| are clipped to this, in pixels."""
    derivative: Weights
    """Five taps."""
    softening: float
    misfit_floor: float
    slope_floor: float
    sweeps: int
    """An even number, up to 8."""
    momentum: float


class Rating(NamedTuple):
    """The constants of `rate_flow`."""

    limit: float
    caution: float
    half_margin: float
    half_bend: float
    span: int


class LucasKanadeStep(NamedTuple):
    """The window, gradient and constants of `refine_flow`."""

    window: SeparableMask
    """The window, which is the same along both axes. Only terms inside the image count."""
    limit: float
    """|dy| and |dx| are clipped to this, in pixels."""
    derivative: Weights
    smoother: Weights
    softening: float
    stiffness: float
    rim_weight: float
    """It scales g and t beside a missing pixel or the image's edge, where both are biased."""
    misfit_weight: float
    min_misfit: float


class TensorFlow(NamedTuple):
    """The gradient and thresholds of `solve_sequence_flow`, named as in `sequence_flow`."""

    derivative: Weights
    smoother: Weights
    """It has the same odd number of taps as `derivative`."""
    floor: float
    aperture: float
    misfit: float
    min_support: float
    """The share of the window in which gradients must touch no missing pixel."""
    rounding: float
    """Eigenvalues below this share of the spatial gradient's mean square count as 0."""
    max_speed: float
    """The confidence falls to 0 between half of this speed and all of it."""


@Primitive
def halve_image(
    backend: Backend, source: Source, halved: Array, taps: Weights, min_support: float
) -> None:
    """Write the weighted mean of the valid pixels around every second one, from the first on.

    It is missing unless the share `min_support` of the weights falls on valid pixels, whether or
    not the pixel itself is one of them.
    """


@Primitive
def normalise_contrast(
    backend: Backend, source: Source, target: Target, normalisation: ContrastNormalisation
) -> None:
    """Remove an image's local mean, and divide by its local spread.

    Both means are weighted, and take valid pixels only. A flat region gives 0 / 0, and is missing::

        detail = pixel - mean(pixel)
        result = detail / mean(|detail|)
    """


@Primitive
def match_blocks(
    backend: Backend, images: Sequence[Source], matches: Matches, matching: BlockMatching
) -> None:
    """Find the shift at which each cell of one normalised image matches another best.

    Both are clipped to ±`clip`, and are 0 where they are missing. With a the first and b the second
    after a shift by whole pixels, that shift has the score::

        sum(window * mean_in_each_cell(a * b)) - penalty * (|dy| + |dx|)

    The margin is ``1 - second / best``, or 0 unless the best score exceeds `min_score`. The second
    best is at least 0, and leaves out the peak's own slopes: along each axis the next shift, and
    the one after it if the best score falls further there. With `finds_fractions`, a parabola along
    each axis places the peak between whole pixels.

    With `checks_backwards`, the images are also matched the other way. The margin is then the mean
    of both, or 0 if the two shifts fail to cancel by `max_disagreement` along either axis.
    """


@Primitive
def propagate_flow(
    backend: Backend,
    images: Sequence[Source],
    flow: Sequence[Source],
    matches: Matches | None,
    results: Sequence[Target],
    propagation: Propagation,
) -> None:
    """Give each pixel the flow that fits best of its own, its neighbours' and its cell's match.

    A candidate is a whole field: the flow, the flow moved by each offset, or the flow with those
    matches put in that differ from it by over half a pixel and have a margin above `min_margin`.
    With a the first of two normalised images and b the second, interpolated linearly where the
    candidate leads, its cost is::

        sum(window * min(|a - b|, max_cost))

    A missing difference counts as `missing_cost`. A neighbour's cost is multiplied by `handicap`,
    and that of the match, which is the best of many and so may fit by chance, by `match_handicap`.
    """


@Primitive
def refine_flow(
    backend: Backend,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    step: LucasKanadeStep,
) -> None:
    """Take one Lucas-Kanade step, and write a better dy and dx, and how well they are fixed.

    The second of the two `images` has been warped by the flow so far, v. With g the gradient of
    their mean and t their smoothed difference, the new flow u minimises the window's sum of::

        (g·(u - v) + t)² / (|g|² + t² + softening) + stiffness · |u - v|²

    Six terms are summed: this quadratic's matrix (yy, yx, xx), its right-hand side (y, x), and the
    misfit, which is its value at v. With e the matrix's smaller eigenvalue less the stiffness::

        fit = e / (e + misfit_weight · misfit + min_misfit)
    """


@Primitive
def relax_flow(
    backend: Backend,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    relaxation: Relaxation,
) -> None:
    """Move the flow towards the minimum of an energy that lets it jump at the edges of things.

    The second of the two `images` has been warped by the flow so far, v. With g the gradient of
    their mean and t their difference, the energy of a flow u is the sum over all pixels of::

        misfit = (g·(u - v) + t) / sqrt(|g|² + softening)
        sqrt(misfit² + misfit_floor²) + smoothness · sqrt(|∇u|² + slope_floor²)

    The misfit is 0 where it would draw on a missing pixel, as beyond the image's edges. The roots
    are replaced by squares, weighted to agree with them at v, and Jacobi sweeps solve for u. All
    but the first sweep add `momentum` times the change over the last two.
    """


@Primitive
def rate_flow(
    backend: Backend,
    images: Sequence[Source],
    flow: Sequence[Source],
    matches: Matches,
    nearby: Matches | None,
    results: Sequence[Target],
    rating: Rating,
) -> None:
    """Write dy, dx and a confidence, given dy, dx and the fit of `refine_flow`::

        doubt = caution · (1 / fit - 1) + (half_margin / margin)² + (bend / half_bend)²
        confidence = 1 / (1 + doubt)

    The margin is the widest of those among the four nearest `matches` that are within one of their
    own pixels of the flow, and at most that of `nearby`. The bend is the largest second difference
    of dy or dx, over `span` pixels to either side. The confidence is 0 where a pixel leaves the
    image, and where |dy| or |dx| exceeds `limit`.

    All three are missing where either of the two `images` is, and where the second one is at the
    pixel nearest to (y + dy, x + dx).
    """


@Primitive
def solve_sequence_flow(
    backend: Backend, frames: Source, results: Sequence[Target], method: TensorFlow, first: int = 0
) -> None:
    """Write the total-least-squares flow of frames whose last axes are (t, y, x).

    The results are dy, dx, the confidence and the case. They come from the eigenvectors of the
    structure tensor in space and time, by the formulas in the notes of `sequence_flow`. The
    results begin at the frame `first`, and may end before the frames do.
    """

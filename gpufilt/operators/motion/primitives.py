"""The primitives of `optical_flow` and `sequence_flow`, and the types of their arguments."""

from collections.abc import Sequence
from typing import NamedTuple

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Source, Target
from ...core.masks import SeparableMask, Weights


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
    """The range, window and penalty of `match_blocks`."""

    reach: int
    """The longest shift to try along each axis, in pixels."""
    window: Weights
    """The taps along each axis."""
    penalty: float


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
    backend: Backend,
    reference: Source,
    moving: Source,
    flow: Sequence[Target],
    matching: BlockMatching,
) -> None:
    """Write the whole-pixel dy and dx at which two normalised images match best.

    With a the reference and b the shifted moving image, a shift has the score::

        sum(window * max(|a| - |a - b|, -|a|)) - penalty * (|dy| + |dx|)

    A missing pixel adds 0 to the sum. Of equal scores, the first in row-major order wins.
    """


@Primitive
def refine_flow(
    backend: Backend,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    step: LucasKanadeStep,
) -> None:
    """Take one Lucas-Kanade step, and write a better dy and dx, and a confidence.

    The second of the two `images` has been warped by the flow so far, v. With g the gradient of
    their mean and t their smoothed difference, the new flow u minimises the window's sum of::

        (g·(u - v) + t)² / (|g|² + t² + softening) + stiffness · |u - v|²

    Six terms are summed: this quadratic's matrix (yy, yx, xx), its right-hand side (y, x), and the
    misfit, which is its value at v. With e the matrix's smaller eigenvalue less the stiffness::

        confidence = e / (e + misfit_weight · misfit + min_misfit)
    """


@Primitive
def mask_flow(
    backend: Backend, images: Sequence[Source], flow: Sequence[Source], results: Sequence[Target]
) -> None:
    """Copy dy, dx and the confidence, and make them missing where nothing could be matched.

    That is where either of the two `images` is missing, and where the second one is at the pixel
    nearest to (y + dy, x + dx). Beyond its edges it counts as valid.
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

"""Resampling, and the stages of the two kinds of flow."""

from collections.abc import Sequence
from typing import NamedTuple

from ...backends.base import Backend
from ...backends.primitive import Primitive
from ...core.image import Source, Target
from ...core.masks import SeparableMask, Weights


class ContrastNormalisation(NamedTuple):
    """(pixel - mean) / spread, where `spread` is the local mean of |pixel - mean|."""

    mean: Weights
    """Five taps."""
    spread: Weights
    """Seven taps."""
    min_support: float
    """A result is missing unless this share of the mean's weight falls on valid pixels."""
    rounding: float
    """|pixel - mean| is lessened by this share of |mean|, so that a flat field has no texture."""


class BlockMatching(NamedTuple):
    """A shift scores the window's sum of max(|a| - |a - b|, -|a|), less a toll for its length."""

    reach: int
    window: Weights
    penalty: float


class LucasKanadeStep(NamedTuple):
    """The least-squares problem for the flow u, given the flow so far, v.

    With g the gradient of the mean of both images and t their smoothed difference, each pixel asks
    for the least `(g·(u - v) + t)² / (|g|² + t² + softening) + stiffness · |u - v|²`. Its six terms
    are that quadratic's matrix (yy, yx, xx), its right-hand side (y, x), and its value at v.
    """

    window: SeparableMask
    """It sums the terms inside the image, and is the same along both axes."""
    limit: float
    """dy and dx are clipped to it."""
    derivative: Weights
    smoother: Weights
    softening: float
    stiffness: float
    misfit_weight: float
    min_misfit: float
    """The confidence is e / (e + misfit_weight · the last term + least_misfit), where e is the
    matrix's smaller eigenvalue without the stiffness."""


class TensorFlow(NamedTuple):
    derivative: Weights
    smoother: Weights
    """As long as `derivative`, which is odd."""
    floor: float
    aperture: float
    misfit: float
    min_support: float
    """The share of the window in which gradients must be free of holes."""


@Primitive
def flow_texture(
    backend: Backend, source: Source, target: Target, texture: ContrastNormalisation
) -> None: ...


@Primitive
def flow_search(
    backend: Backend,
    reference: Source,
    moving: Source,
    flow: Sequence[Target],
    search: BlockMatching,
) -> None:
    """The whole-pixel dy and dx that score best. Of equals, the first in row-major order."""


@Primitive
def flow_step(
    backend: Backend,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    step: LucasKanadeStep,
) -> None:
    """A better dy and dx, and a confidence. The second image has been warped by the flow."""


@Primitive
def tensor_flow(
    backend: Backend, frames: Source, results: Sequence[Target], method: TensorFlow
) -> None:
    """The last axes are (t, y, x). The results are dy, dx, the confidence and the case."""

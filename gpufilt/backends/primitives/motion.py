"""Resampling, and the stages of the two kinds of flow."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..images import Source, Target
from ..masks import SeparableMask, Weights
from ..primitive import Primitive
from ..protocol import Backend


class Interpolator(NamedTuple):
    """Missing taps follow the rule for linear masks, with the nearest pixel as the centre."""

    coefficients: Weights
    """Row k multiplies offset ** k. There is a column for each tap, and their number is even."""
    snaps: bool = False
    """Positions are rounded to the nearest pixel."""
    least_support: float = 0
    """A result is missing unless this share of |w| falls on valid pixels."""
    gain: float = 1


class Positions(NamedTuple):
    """Pixel (y, x) of the result is read at `matrix @ (y, x, 1) + (dy, dx)`."""

    matrix: Weights
    dy: Source | None = None
    dx: Source | None = None
    longest_shift: float = math.inf
    """A result is missing where dy or dx is larger."""


def farthest_position(shape: Sequence[int]) -> int:
    """Beyond it a result is missing: a GPU applies the border rule in 32 bits."""
    return max(1 << 30, *shape[-2:])


class Texture(NamedTuple):
    """(pixel - mean) / spread, where `spread` is the local mean of |pixel - mean|."""

    mean: Weights
    """Five taps."""
    spread: Weights
    """Seven taps."""
    least_support: float
    """A result is missing unless this share of the mean's weight falls on valid pixels."""
    rounding: float
    """|pixel - mean| is lessened by this share of |mean|, so that a flat field has no texture."""


class Search(NamedTuple):
    """A shift scores the window's sum of max(|a| - |a - b|, -|a|), less a toll for its length."""

    reach: int
    window: Weights
    toll: float


class FlowStep(NamedTuple):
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
    least_misfit: float
    """The confidence is e / (e + misfit_weight · the last term + least_misfit), where e is the
    matrix's smaller eigenvalue without the stiffness."""


class TensorFlow(NamedTuple):
    derivative: Weights
    smoother: Weights
    """As long as `derivative`, which is odd."""
    floor: float
    aperture: float
    misfit: float
    least_support: float
    """The share of the window in which gradients must be free of holes."""


# The flow of a pair is float32 from its textures on.


@Primitive
def resample(
    backend: Backend,
    source: Source,
    target: Target,
    positions: Positions,
    interpolator: Interpolator,
) -> None:
    """The source has its working type, no nodata or mask, and any height and width."""


@Primitive
def flow_texture(backend: Backend, source: Source, target: Target, texture: Texture) -> None: ...


@Primitive
def flow_search(
    backend: Backend, reference: Source, moving: Source, flow: Sequence[Target], search: Search
) -> None:
    """The whole-pixel dy and dx that score best. Of equals, the first in row-major order."""


@Primitive
def flow_step(
    backend: Backend,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    step: FlowStep,
) -> None:
    """A better dy and dx, and a confidence. The second image has been warped by the flow."""


@Primitive
def veil(backend: Backend, source: Source, target: Target, others: Sequence[Source]) -> None:
    """A copy that is also missing wherever one of up to three others is."""


@Primitive
def tensor_flow(
    backend: Backend, frames: Source, results: Sequence[Target], method: TensorFlow
) -> None:
    """The last axes are (t, y, x). The results are dy, dx, the confidence and the case."""

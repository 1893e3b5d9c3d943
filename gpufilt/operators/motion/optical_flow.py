"""Dense flow between two images, by pyramidal Lucas-Kanade.

Each level of a pyramid is normalised in contrast. Block matching on the coarsest level gives a
first flow. That needs fewer levels than gradients alone would, and so a far smaller halo. From
there on, each iteration warps the moving image by the flow so far, solves for the whole flow again
in a window around each pixel, and takes a median.
"""

import math
import reprlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend, temporary_image
from ...core import checks
from ...core.dtypes import FLOAT32
from ...core.footprints import Footprint
from ...core.image import Array, Border, Source, Target
from ...core.masks import SeparableMask
from ...core.optional import is_labelled
from ...core.synthetic import synthetic_image
from ...core.taps import binomial_taps, gaussian_taps
from ...design import builtin
from ...engine.operation import Context, Operation, OutputSpec
from ..geometry.primitives import Positions, resample
from ..geometry.warps import INTERPOLATORS
from ..linear.primitives import correlate_separable
from ..morphology.primitives import rank
from ..registry import Example, operator
from . import primitives
from .primitives import BlockMatching, ContrastNormalisation, LucasKanadeStep

_MAX_MATCHING_SHIFT = 4  # in pixels of the coarsest level
_MAX_MATCHING_RADIUS = 12
_MATCHING_PENALTY = 0.002
_MIN_COARSE_RADIUS = 8  # a wider window shrinks with the image, down to this
_ITERATIONS = 2  # on each level

_MISSING_OUTSIDE = Border("constant", math.nan)
_ANTI_ALIAS = SeparableMask([binomial_taps(5)] * 2)
_MEAN, _SPREAD = gaussian_taps(1, radius=2), gaussian_taps(2, radius=3)
_MEDIAN = Footprint.box((5, 5))
_GRADIENT = builtin.GRADIENTS["optimal5", 2]
_DOUBLING = INTERPOLATORS["linear"]._replace(gain=2)


class Flow(NamedTuple):
    """The displacement of each pixel along y and x, in pixels, and a confidence from 0 to 1."""

    dy: Any
    dx: Any
    confidence: Any


class _Level(NamedTuple):
    """One level of the pyramid."""

    scale: int
    """The size of its pixels, in pixels of the image."""
    limit: float
    """The longest shift, in its own pixels."""
    radius: int
    """The radius of its window, in its own pixels."""

    @property
    def min_support(self) -> float:
        """The share of a kernel's weight that must fall on valid pixels.

        Pixels beside a hole are biased, but coarse levels have too few pixels to do without them.
        """
        return 0.78 if self.scale <= 2 else 0

    @property
    def matching(self) -> BlockMatching:
        radius = min(2 * self.radius, _MAX_MATCHING_RADIUS)
        return BlockMatching(
            math.ceil(self.limit), gaussian_taps(0.75 * radius, radius=radius), _MATCHING_PENALTY
        )

    @property
    def step(self) -> LucasKanadeStep:
        return LucasKanadeStep(
            SeparableMask([gaussian_taps(self.radius / 2, radius=self.radius)] * 2),
            self.limit + 1,
            _GRADIENT.derivative,
            _GRADIENT.smoother,
            softening=0.5,
            stiffness=0.01,
            misfit_weight=4,  # the confidence is 1/2 where a shift of 1/2 pixel would fit as badly
            min_misfit=0.005,
        )


class _PyramidalLucasKanade(Operation):
    """The flow from the source to the aux input `moving`, found from coarse to fine."""

    results = (
        OutputSpec("dy", "other", unit="pixel"),
        OutputSpec("dx", "other", unit="pixel"),
        OutputSpec("confidence", "other"),
    )
    result_type = Flow
    shares_nodata = ("moving",)
    modes = ("reflect",)
    nodata_effect = "added"
    # Two pyramids, two flows, a warped image, a confidence, and eight images for a split step.
    temporaries = 16

    def __init__(self, moving: Any, max_shift: float, radius: int) -> None:
        self.aux_inputs = {"moving": moving}
        depth = math.ceil(math.log2(max(max_shift / _MAX_MATCHING_SHIFT, 1)))
        min_radius = min(radius, _MIN_COARSE_RADIUS)
        self._levels = [
            _Level(2**n, max_shift / 2**n, max(radius >> n, min_radius)) for n in range(depth + 1)
        ]
        self.alignment = 2**depth
        self.halo = (_halo(self._levels),) * 2

    def apply(self, context: Context) -> None:
        backend, images = context.backend, [context.source, context.aux_inputs["moving"]]
        pyramids = [_build_pyramid(backend, image, self._levels) for image in images]
        flow: Array = None
        for level in reversed(self._levels):
            reference, moving = (pyramid.pop() for pyramid in pyramids)
            if flow is None:
                flow = _match_blocks(backend, reference, moving, level.matching)
            else:
                flow = _upsample(backend, flow, reference.pixels.shape)
            confidence = _refine(backend, reference, moving, flow, level)
        fields = [Source(it, context.source.work_dtype) for it in (flow[0], flow[1], confidence)]
        primitives.mask_flow(backend, images, fields, context.targets)


def _halo(levels: list[_Level]) -> int:
    """Return the distance, in pixels, over which the flow depends on the images."""
    median, gradient, interpolation = 2, 2, 3
    halo = 0
    for level in reversed(levels):
        pyramid = 2 * (level.scale - 1)
        normalised = pyramid + level.scale * (len(_MEAN) // 2 + len(_SPREAD) // 2)
        matched = normalised + level.scale * math.ceil(level.limit)
        if level is levels[-1]:
            halo = matched + level.scale * (len(level.matching.window) // 2 + median)
        else:  # doubling reaches one pixel, and doubles the margin that clipping leaves
            halo = max(halo + level.scale, matched + level.scale * (2 + interpolation))
        halo += level.scale * _ITERATIONS * (gradient + level.radius + median)
    return halo


def _build_pyramid(backend: Backend, image: Source, levels: list[_Level]) -> list[Source]:
    """Return the image at each level, finest first, normalised in contrast and in float32."""
    image, pyramid = image._replace(border=_MISSING_OUTSIDE), []
    rounding = 8 * float(np.finfo(image.work_dtype).eps)
    for level in levels:
        if level.scale > 1:
            target, smoothed = temporary_image(backend, image)
            correlate_separable(backend, image, target, _ANTI_ALIAS)
            image = smoothed.part(np.s_[..., ::2, ::2])
        target, normalised = temporary_image(backend, image._replace(work_dtype=FLOAT32))
        method = ContrastNormalisation(_MEAN, _SPREAD, level.min_support, rounding)
        primitives.normalise_contrast(backend, image, target, method)
        pyramid.append(normalised)
    return pyramid


def _match_blocks(
    backend: Backend, reference: Source, moving: Source, matching: BlockMatching
) -> Array:
    """Return a first flow in whole pixels. A flow is an array that stacks dy and dx."""
    rough, flow = (_empty(backend, (2, *reference.pixels.shape)) for _ in range(2))
    primitives.match_blocks(
        backend, reference, moving, [Target(rough[0]), Target(rough[1])], matching
    )
    _take_median(backend, rough, flow)
    return flow


def _upsample(backend: Backend, coarse: Array, shape: tuple[int, ...]) -> Array:
    """Return the flow on the next finer level, which has this shape and shifts twice as long."""
    flow = _empty(backend, (2, *shape))
    source = Source(coarse, FLOAT32, Border("nearest"))
    resample(backend, source, Target(flow), Positions(np.eye(2, 3) / 2), _DOUBLING)
    return flow


def _refine(
    backend: Backend, reference: Source, moving: Source, flow: Array, level: _Level
) -> Array:
    """Improve the flow in place, and return the confidence."""
    interpolator = INTERPOLATORS["optimal6"]._replace(min_support=level.min_support)
    into_warped, warped = temporary_image(backend, reference)
    confidence = _empty(backend, reference.pixels.shape)
    rough, step = _empty(backend, flow.shape), level.step
    shifts = Source(flow[0], FLOAT32), Source(flow[1], FLOAT32)
    results = Target(rough[0]), Target(rough[1]), Target(confidence)
    for _ in range(_ITERATIONS):
        resample(backend, moving, into_warped, Positions(np.eye(2, 3), *shifts), interpolator)
        primitives.refine_flow(backend, (reference, warped), shifts, results, step)
        _take_median(backend, rough, flow)
    return confidence


def _empty(backend: Backend, shape: tuple[int, ...]) -> Array:
    """Allocate float32 with aligned rows, so that on a GPU all levels share their instances."""
    return backend.empty(backend.aligned_shape(shape, FLOAT32), FLOAT32)[..., : shape[-1]]


def _take_median(backend: Backend, rough: Array, flow: Array) -> None:
    rank(backend, Source(rough, FLOAT32), Target(flow), _MEDIAN, _MEDIAN.count // 2)


def _example_moving(shape: tuple[int, ...]) -> NDArray[np.float64]:
    return np.roll(np.rint(synthetic_image(shape)), (1, -1), axis=(-2, -1))


@operator(
    Example(moving=_example_moving, max_shift=1, window=9, tolerance=1e-3, outliers=0.01),
    Example(moving=_example_moving, max_shift=4.5, window=5, tolerance=1e-3, outliers=0.01),
    Example(moving=_example_moving, max_shift=1, window=35, tolerance=1e-3, outliers=0.01),
    images=("moving",),
    subject="reference",
)
def optical_flow(ndim: int, moving: Any, *, max_shift: float = 32, window: int = 13) -> Operation:
    """Measure how far each pixel has moved from one image to another.

    ``moving[y + dy, x + dx]`` matches ``reference[y, x]``. The images may differ in gain, offset
    and lighting. Each band is matched separately. Nothing is matched against a hole or beyond an
    edge, so `mode` has no other choices.

    Parameters
    ----------
    moving : image
        The second image, of the same shape. `nodata` describes both.
    max_shift : float
        The longest motion to look for along each axis, in pixels, up to 1024. A smaller one gives
        fewer false matches, and less overlap between chunks.
    window : int
        The width of the neighbourhood that moves as one: odd, from 5 to 255 pixels. A wider one
        averages more noise and blurs the edges of moving things.

    Returns
    -------
    dy, dx : images
        In pixels. They are missing where either image is, and where a pixel has moved into a hole.
        Elsewhere, if there is nothing to match, they continue the flow of the surroundings.
    confidence : image
        From 0 to 1. It is 0.5 where the images differ as much as a shift of half a pixel would
        make them, in the direction that their structure fixes least. It falls to 0 in flat areas,
        along straight edges, and where a pixel has left the image.

    See Also
    --------
    warp : Registers the moving image with the flow.
    phase_correlate : Measures one shift for the whole image.
    sequence_flow : Measures slow motion through many frames.

    Notes
    -----
    The method is pyramidal Lucas-Kanade, on images whose local mean and contrast are normalised.
    Block matching on the coarsest level gives the first flow. Each level then takes two steps. A
    step warps the moving image by the flow so far, v, and finds the flow u that minimises the sum,
    over a Gaussian window, of::

        (g·(u - v) + t)² / (|g|² + t² + 0.5) + 0.01 · |u - v|²

    Here g is the gradient of the mean of the two images, and t is their smoothed difference. A
    5 x 5 median of the flow follows each step.

    References
    ----------
    B. Lucas and T. Kanade, An iterative image registration technique, 1981. G. Le Besnerais and
    F. Champagnat, Dense optical flow by iterative local window registration, 2005.

    Examples
    --------
    >>> scene = gf.gaussian(np.random.default_rng(0).random((96, 96)), 1)
    >>> flow = gf.optical_flow(scene, 2 * gf.warp(scene, -3.25, 6.5) + 1)
    >>> print(f"{np.median(flow.dy):.2f} {np.median(flow.dx):.2f}")
    3.25 -6.50
    """
    checks.require_axes(ndim, "optical_flow", 2)
    shape = moving.sizes if is_labelled(moving) else getattr(moving, "shape", None)
    if len(np.shape(moving) if shape is None else shape) < 2:
        raise ValueError(f"moving={reprlib.repr(moving)} is not an image; it needs two axes")
    max_shift = checks.positive(max_shift, "max_shift", max=1024)
    width = checks.integer(window, "window", min=5, max=255)
    if width % 2 == 0:
        raise ValueError(f"window={window} is even; it must be odd, to be centred on a pixel")
    return _PyramidalLucasKanade(moving, max_shift, width // 2)

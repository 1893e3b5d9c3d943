"""Dense flow between two images, from coarse to fine.

Each level of a pyramid is reduced to its texture. The coarsest is searched, which needs fewer
levels than gradients alone would, and so a far smaller halo. From there on, each round warps the
moving texture by the flow so far, solves for the whole flow again in a window around each pixel,
and takes a median.
"""

import math
import reprlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend
from ...core import checks
from ...core.dtypes import FLOAT32
from ...core.footprints import Footprint
from ...core.image import Array, Border, Source, Target
from ...core.masks import SeparableMask
from ...core.synthetic import synthetic_image
from ...core.taps import binomial_taps, gaussian_taps
from ...design import builtin
from ...engine.operation import Context, Operation, OutputSpec
from ..geometry.primitives import Positions, resample
from ..geometry.warps import INTERPOLATORS, decoded, require_two_axes
from ..linear.primitives import correlate_separable
from ..morphology.primitives import rank
from ..pointwise.primitives import copy
from ..registry import Example, operator
from . import primitives
from .primitives import BlockMatching, ContrastNormalisation, LucasKanadeStep

_LONGEST_SEARCH = 4  # in pixels of the coarsest level
_WIDEST_SEARCH_RADIUS = 12
_SEARCH_TOLL = 0.002
_MIN_COARSE_RADIUS = 8  # a wider window shrinks with the image, down to this
_ROUNDS = 2  # on each level

_UNKNOWN_OUTSIDE = Border("constant", math.nan)
_ANTI_ALIAS = SeparableMask([binomial_taps(5)] * 2)
_MEAN, _SPREAD = gaussian_taps(1, radius=2), gaussian_taps(2, radius=3)
_MEDIAN = Footprint.box((5, 5))
_GRADIENT = builtin.GRADIENTS["optimal5", 2]
_DOUBLING = INTERPOLATORS["linear"]._replace(gain=2)


class Flow(NamedTuple):
    dy: Any
    dx: Any
    confidence: Any


class _Level(NamedTuple):
    scale: int
    """Its pixels' size in those of the image."""
    limit: float
    """The longest shift, in its own pixels."""
    radius: int
    """Of its window."""

    @property
    def min_support(self) -> float:
        """Pixels beside a hole are biased. Coarse levels have too few to do without them."""
        return 0.78 if self.scale <= 2 else 0

    @property
    def search(self) -> BlockMatching:
        radius = min(2 * self.radius, _WIDEST_SEARCH_RADIUS)
        return BlockMatching(
            math.ceil(self.limit), gaussian_taps(0.75 * radius, radius=radius), _SEARCH_TOLL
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
    results = (
        OutputSpec("dy", "other", unit="pixel"),
        OutputSpec("dx", "other", unit="pixel"),
        OutputSpec("confidence", "other"),
    )
    result_type = Flow
    shares_nodata = ("moving",)
    modes = ("reflect",)
    nodata_effect = "added"
    temporaries = 16  # two textures, two flows, a warp, a confidence, and eight for a split step

    def __init__(self, moving: Any, max_shift: float, radius: int) -> None:
        self.aux_inputs = {"moving": moving}
        depth = max(0, math.ceil(math.log2(max_shift / _LONGEST_SEARCH)))
        min_radius = min(radius, _MIN_COARSE_RADIUS)
        self._levels = [
            _Level(2**n, max_shift / 2**n, max(radius >> n, min_radius)) for n in range(depth + 1)
        ]
        self.alignment = 2**depth
        self.halo = (_halo(self._levels),) * 2

    def apply(self, context: Context) -> None:
        backend, images = context.backend, [context.source, context.aux_inputs["moving"]]
        pyramids = [_textures(backend, image, self._levels) for image in images]
        flow: Array = None
        for level in reversed(self._levels):
            reference, moving = (pyramid.pop() for pyramid in pyramids)
            if flow is None:
                flow = _searched(backend, reference, moving, level.search)
            else:
                flow = _doubled(backend, flow, reference.pixels.shape)
            confidence = _refine(backend, reference, moving, flow, level)
        if images[1].may_have_missing:
            images.append(_matches(backend, images[1], flow))
        for result, target in zip((flow[0], flow[1], confidence), context.targets, strict=True):
            copy(backend, Source(result, context.source.work_dtype), target, missing_in=images)


def _halo(levels: list[_Level]) -> int:
    median, gradient, interpolation = 2, 2, 3
    halo = 0
    for level in reversed(levels):
        pyramid = 2 * (level.scale - 1)
        texture = pyramid + level.scale * (len(_MEAN) // 2 + len(_SPREAD) // 2)
        matched = texture + level.scale * math.ceil(level.limit)
        if level is levels[-1]:
            halo = matched + level.scale * (len(level.search.window) // 2 + median)
        else:  # doubling reaches one pixel, and doubles the margin that clipping leaves
            halo = max(halo + level.scale, matched + level.scale * (2 + interpolation))
        halo += level.scale * _ROUNDS * (gradient + level.radius + median)
    return halo


def _textures(backend: Backend, image: Source, levels: list[_Level]) -> list[Source]:
    image, textures = image._replace(border=_UNKNOWN_OUTSIDE), []
    rounding = 8 * float(np.finfo(image.work_dtype).eps)
    for level in levels:
        if level.scale > 1:
            smooth = backend.empty(image.pixels.shape, image.work_dtype)
            correlate_separable(backend, image, Target(smooth), _ANTI_ALIAS)
            image = Source(smooth[..., ::2, ::2], image.work_dtype, _UNKNOWN_OUTSIDE)
        texture = backend.empty(image.pixels.shape, FLOAT32)
        method = ContrastNormalisation(_MEAN, _SPREAD, level.min_support, rounding)
        primitives.flow_texture(backend, image, Target(texture), method)
        textures.append(Source(texture, FLOAT32, _UNKNOWN_OUTSIDE))
    return textures


def _searched(backend: Backend, reference: Source, moving: Source, search: BlockMatching) -> Array:
    """A flow is one array, with dy and dx along its first axis."""
    rough, flow = (backend.empty((2, *reference.pixels.shape), FLOAT32) for _ in range(2))
    primitives.flow_search(backend, reference, moving, [Target(rough[0]), Target(rough[1])], search)
    _median(backend, rough, flow)
    return flow


def _doubled(backend: Backend, coarse: Array, shape: tuple[int, ...]) -> Array:
    flow = backend.empty((2, *shape), FLOAT32)
    source = Source(coarse, FLOAT32, Border("nearest"))
    resample(backend, source, Target(flow), Positions(np.eye(2, 3) / 2), _DOUBLING)
    return flow


def _refine(
    backend: Backend, reference: Source, moving: Source, flow: Array, level: _Level
) -> Array:
    """Improve the flow in place, and return the confidence."""
    interpolator = INTERPOLATORS["optimal6"]._replace(min_support=level.min_support)
    warped, confidence = (backend.empty(reference.pixels.shape, FLOAT32) for _ in range(2))
    rough, step = backend.empty(flow.shape, FLOAT32), level.step
    shifts = Source(flow[0], FLOAT32), Source(flow[1], FLOAT32)
    results = Target(rough[0]), Target(rough[1]), Target(confidence)
    for _ in range(_ROUNDS):
        resample(backend, moving, Target(warped), Positions(np.eye(2, 3), *shifts), interpolator)
        primitives.flow_step(backend, (reference, Source(warped, FLOAT32)), shifts, results, step)
        _median(backend, rough, flow)
    return confidence


def _matches(backend: Backend, moving: Source, flow: Array) -> Source:
    """The pixel that each one has moved to; 0 beyond the edges."""
    work_dtype, moving = (
        moving.work_dtype,
        decoded(backend, moving)._replace(border=Border("constant")),
    )
    matches = backend.empty(moving.pixels.shape, work_dtype)
    positions = Positions(np.eye(2, 3), Source(flow[0], work_dtype), Source(flow[1], work_dtype))
    resample(backend, moving, Target(matches), positions, INTERPOLATORS["nearest"])
    return Source(matches, work_dtype)


def _median(backend: Backend, rough: Array, flow: Array) -> None:
    rank(backend, Source(rough, FLOAT32), Target(flow), _MEDIAN, _MEDIAN.count // 2)


def _example_moving(shape: tuple[int, ...]) -> NDArray[np.float64]:
    return np.roll(np.rint(synthetic_image(shape)), (1, -1), axis=(-2, -1))


@operator(
    Example(moving=_example_moving, max_shift=1, window=9, tolerance=1e-3, outliers=0.01),
    Example(moving=_example_moving, max_shift=4.5, window=5, tolerance=1e-3, outliers=0.01),
    images=("moving",),
    subject="reference",
)
def optical_flow(ndim: int, moving: Any, *, max_shift: float = 32, window: int = 13) -> Operation:
    """Measure how far each pixel has moved from one image to another.

    ``moving[y + dy, x + dx]`` matches ``reference[y, x]``. The images may differ in gain, offset
    and lighting. Each band is matched apart. Nothing is matched against a hole or beyond an edge,
    so `mode` has no other choices.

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
        Where else there is nothing to match, they carry on from the surroundings.
    confidence : image
        From 0 to 1. It is 0.5 where the images differ as much as a shift of half a pixel would
        make them, in the direction that their structure fixes least. It falls to 0 in flat areas,
        along straight edges, and where a pixel has left the image.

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
    require_two_axes(ndim, "optical_flow")
    if len(moving.shape if hasattr(moving, "shape") else np.shape(moving)) < 2:
        raise ValueError(f"moving={reprlib.repr(moving)} is not an image; it needs two axes")
    max_shift = checks.positive(max_shift, "max_shift", max=1024)
    width = checks.integer(window, "window", min=5, max=255)
    if width % 2 == 0:
        raise ValueError(f"window={window} is even; it must be odd, to be centred on a pixel")
    return _PyramidalLucasKanade(moving, max_shift, width // 2)

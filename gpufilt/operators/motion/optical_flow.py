"""Dense flow between two images, from coarse to fine.

Each level of a pyramid is normalised in contrast. Block matching in wide windows on the coarsest
level gives a first flow, which needs fewer levels than gradients alone would, and so a far smaller
halo. Each level takes a Lucas-Kanade step, which is precise but blurs, and then propagates flows
between neighbours, which makes their edges sharp again. A variational refinement ends the last.

A second search, in narrow windows on a finer level, finds the thin things that the coarse levels
lose. It also tells the confidence whether some other shift would fit as well.
"""

import math
import reprlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...backends.base import Backend, temporary_image
from ...core import checks
from ...core.dtypes import FLOAT32
from ...core.footprints import Footprint
from ...core.image import Array, Border, Source, Target
from ...core.masks import SeparableMask, Weights
from ...core.optional import is_labelled
from ...core.synthetic import synthetic_image
from ...core.taps import binomial_taps, gaussian_taps
from ...design import builtin
from ...engine.operation import Context, Operation, OutputSpec
from ..geometry.primitives import InterpolationKernel, Positions, resample
from ..geometry.warps import INTERPOLATORS
from ..morphology.primitives import rank
from ..registry import Example, operator
from . import primitives
from .primitives import (
    CELL,
    BlockMatching,
    ContrastNormalisation,
    LucasKanadeStep,
    Matches,
    Propagation,
    Rating,
    Relaxation,
)

_MAX_FIRST_SHIFT = 8  # in pixels of the coarsest level
_MAX_UNHALVED_SHIFT = 4  # a longer one is searched for in halved images, which is far cheaper
_MIN_COARSE_RADIUS = 8  # a wider window shrinks with the image, down to this
_USUAL_RADIUS = 6

_MISSING_OUTSIDE = Border("constant", math.nan)
_MIN_HALVING_SUPPORT = 0.01
_MEAN, _SPREAD = gaussian_taps(1, radius=2), gaussian_taps(2, radius=3)
_WIDE_BLOCK, _NARROW_BLOCK = np.full(7, 1 / 7), np.array([0.2, 0.6, 0.2])
_NEARBY = BlockMatching(8, _NARROW_BLOCK, penalty=1e-4)
_PROPAGATION = Propagation(
    ((-4, 0), (0, -4), (0, 4), (4, 0), (-8, -8), (-8, 8), (8, -8), (8, 8)),
    gaussian_taps(2, radius=3),
    max_cost=3,
    missing_cost=0.7,  # between the costs of a match and a mismatch
    handicap=1.1,
    match_handicap=0.05,
    min_margin=0.1,
)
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
    def anti_alias(self) -> Weights:
        """The taps that smooth the finer level, before it is halved to give this one.

        The first halving keeps the detail that thin things are found by. Later ones smooth more, or
        regular patterns would alias into coarse ones that move differently.
        """
        return binomial_taps(5 if self.scale == 2 else 11)

    @property
    def min_support(self) -> float:
        """The share of a kernel's weight that must fall on valid pixels.

        Pixels beside a hole are biased, but coarse levels have too few pixels to do without them.
        """
        return 0.78 if self.scale == 1 else 0

    @property
    def wide_search(self) -> BlockMatching:
        """Of shifts that fit about as well, it takes the shortest. It leaves still things at 0."""
        return BlockMatching(self.reach, _WIDE_BLOCK, penalty=0.05 / self.reach)

    @property
    def narrow_search(self) -> BlockMatching:
        """Its penalty only breaks ties, since a larger one would pass for a margin."""
        return BlockMatching(
            self.reach, _NARROW_BLOCK, penalty=1e-4, finds_fractions=True, checks_backwards=True
        )

    @property
    def reach(self) -> int:
        return max(math.ceil(self.limit), 2)  # a second best match lies two pixels from the best

    @property
    def step(self) -> LucasKanadeStep:
        return LucasKanadeStep(
            SeparableMask([gaussian_taps(self.radius / 2, radius=self.radius)] * 2),
            self.limit + 1,
            _GRADIENT.derivative,
            _GRADIENT.smoother,
            softening=1,
            stiffness=0.003,
            rim_weight=0.5,
            misfit_weight=1 / 6,
            min_misfit=0.0003,
        )

    @property
    def rating(self) -> Rating:
        """The fewer shifts a search compares, the more often one of them stands out by chance."""
        caution = min(max(16 / self.reach, 1), 4)
        return Rating(
            self.limit * self.scale + 0.5, caution, half_margin=0.085, half_bend=2, span=4
        )

    @property
    def relaxation(self) -> Relaxation:
        return Relaxation(
            smoothness=3 * (self.radius / _USUAL_RADIUS) ** 2,
            limit=self.limit + 1,
            derivative=np.array([1, -8, 0, 8, -1]) / 12,
            softening=0.5,
            misfit_floor=0.1,
            slope_floor=0.03,
            sweeps=8,
            momentum=0.7,
        )


class _CoarseToFineFlow(Operation):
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
        depth = math.ceil(math.log2(max(max_shift / _MAX_FIRST_SHIFT, 1)))
        depth = max(depth, int(max_shift > _MAX_UNHALVED_SHIFT))
        min_radius = min(radius, _MIN_COARSE_RADIUS)
        self._levels = [
            _Level(2**n, max_shift / 2**n, max(radius >> n, min_radius)) for n in range(depth + 1)
        ]
        self._searched = self._levels[depth - 1 if depth > 1 else depth]
        self.alignment = CELL * 2**depth
        self.halo = (_halo(self._levels, self._searched),) * 2

    def apply(self, context: Context) -> None:
        backend, images = context.backend, [context.source, context.aux_inputs["moving"]]
        pyramids = [_build_pyramid(backend, image, self._levels) for image in images]
        flow: Array = None
        nearby = None
        for level in reversed(self._levels):
            pair = _Pair(backend, level, *(pyramid.pop() for pyramid in pyramids))
            flow = pair.find_first_flow() if flow is None else pair.upsample(flow)
            if len(self._levels) == 1:
                # No coarser level has brought the flow within a fraction of a pixel.
                flow, _ = pair.take_step(flow)
            if level.scale == 1:
                flow = pair.propagate(flow)
            if level.scale == 2 < self._searched.scale:
                # The narrow search was too coarse to see patterns that repeat within a few pixels.
                nearby = _match_blocks(backend, pair.warped_by(flow), _NEARBY)._replace(scale=2)
            flow, fit = pair.take_step(flow)
            if level is self._searched:
                matches = _match_blocks(backend, pair.images, level.narrow_search)
                flow = pair.propagate(flow, matches)
            else:
                flow = pair.propagate(flow)
        flow = pair.relax(flow)
        fields = [Source(it, context.source.work_dtype) for it in (flow[0], flow[1], fit)]
        matches, rating = matches._replace(scale=self._searched.scale), self._searched.rating
        primitives.rate_flow(backend, images, fields, matches, nearby, context.targets, rating)


class _Pair:
    """The normalised images of one level. A flow is an array that stacks dy and dx."""

    def __init__(self, backend: Backend, level: _Level, reference: Source, moving: Source) -> None:
        self._backend, self._level, self.images = backend, level, (reference, moving)
        self._shape = reference.pixels.shape

    def find_first_flow(self) -> Array:
        matches = _match_blocks(self._backend, self.images, self._level.wide_search)
        cells = np.array([[1, 0, 0.5 - CELL / 2], [0, 1, 0.5 - CELL / 2]]) / CELL
        return self._enlarge(matches.fields[:2], Positions(cells), INTERPOLATORS["nearest"])

    def upsample(self, coarse: Array) -> Array:
        """Return the flow of the next coarser level in the pixels of this one."""
        return self._enlarge(coarse, Positions(np.eye(2, 3) / 2), _DOUBLING)

    def warped_by(self, flow: Array) -> tuple[Source, Source]:
        """Return the reference, and the moving image warped onto it."""
        reference, moving = self.images
        interpolator = INTERPOLATORS["optimal6"]._replace(min_support=self._level.min_support)
        target, warped = temporary_image(self._backend, reference)
        resample(
            self._backend, moving, target, Positions(np.eye(2, 3), *_parts(flow)), interpolator
        )
        return reference, warped

    def take_step(self, flow: Array) -> tuple[Array, Array]:
        """Return the flow after a Lucas-Kanade step, and its fit."""
        (better, targets), fit = self._new_flow(), _empty(self._backend, self._shape)
        images, results = self.warped_by(flow), (*targets, Target(fit))
        primitives.refine_flow(self._backend, images, _parts(flow), results, self._level.step)
        return better, fit

    def propagate(self, flow: Array, matches: Matches | None = None) -> Array:
        better, targets = self._new_flow()
        primitives.propagate_flow(
            self._backend, self.images, _parts(flow), matches, targets, _PROPAGATION
        )
        return better

    def relax(self, flow: Array) -> Array:
        """Refine the flow variationally and take its median, in place."""
        (relaxed, targets), images = self._new_flow(), self.warped_by(flow)
        primitives.relax_flow(self._backend, images, _parts(flow), targets, self._level.relaxation)
        rank(self._backend, Source(relaxed, FLOAT32), Target(flow), _MEDIAN, _MEDIAN.count // 2)
        return flow

    def _enlarge(
        self, coarse: Array, positions: Positions, interpolator: InterpolationKernel
    ) -> Array:
        flow, _ = self._new_flow()
        source = Source(coarse, FLOAT32, Border("nearest"))
        resample(self._backend, source, Target(flow), positions, interpolator)
        return flow

    def _new_flow(self) -> tuple[Array, tuple[Target, Target]]:
        flow = _empty(self._backend, (2, *self._shape))
        return flow, (Target(flow[0]), Target(flow[1]))


def _halo(levels: list[_Level], searched: _Level) -> int:
    """Return the distance, in pixels, over which the results depend on the images."""
    median, gradient, interpolation = 2, 2, 3
    propagation = _PROPAGATION.reach + len(_PROPAGATION.window) // 2

    def block(search: BlockMatching) -> int:
        return CELL * (len(search.window) // 2 + 1) - 1 + search.reach

    halo = rated = 0
    for depth, level in reversed(list(enumerate(levels))):
        scale = level.scale
        pyramid = sum(it.scale // 2 * (len(it.anti_alias) // 2) for it in levels[1 : depth + 1])
        normalised = pyramid + scale * (len(_MEAN) // 2 + len(_SPREAD) // 2)
        if level is levels[-1]:
            halo = normalised + scale * block(level.wide_search)
        else:  # doubling reaches one pixel, and doubles the margin that clipping leaves
            halo += scale
        halo = max(halo, normalised + scale * (level.reach + 2 + interpolation))
        if scale == 2 < searched.scale:
            rated = max(rated, halo + scale * block(_NEARBY))
        halo += scale * (gradient + level.radius) * (2 if len(levels) == 1 else 1)
        if level is searched:  # there and back again
            matched = normalised + scale * (level.reach + CELL // 2 + block(level.narrow_search))
            halo, rated = max(halo, matched), matched + scale * CELL // 2
        halo += scale * propagation * (2 if scale == 1 else 1)
    relaxation = levels[0].relaxation
    return max(halo + relaxation.sweeps - 1 + gradient + median + searched.rating.span, rated)


def _build_pyramid(backend: Backend, image: Source, levels: list[_Level]) -> list[Source]:
    """Return the image at each level, finest first, normalised in contrast and in float32."""
    image, pyramid = image._replace(border=_MISSING_OUTSIDE), []
    rounding = 8 * float(np.finfo(image.work_dtype).eps)
    for level in levels:
        if level.scale > 1:
            _, halved = temporary_image(backend, image, _shrunk(image.pixels.shape, 2))
            primitives.halve_image(
                backend, image, halved.pixels, level.anti_alias, _MIN_HALVING_SUPPORT
            )
            image = halved
        target, normalised = temporary_image(backend, image._replace(work_dtype=FLOAT32))
        method = ContrastNormalisation(_MEAN, _SPREAD, level.min_support, rounding)
        primitives.normalise_contrast(backend, image, target, method)
        pyramid.append(normalised)
    return pyramid


def _match_blocks(backend: Backend, images: Sequence[Source], matching: BlockMatching) -> Matches:
    matches = Matches(_empty(backend, (3, *_shrunk(images[0].pixels.shape, CELL))))
    primitives.match_blocks(backend, images, matches, matching)
    return matches


def _parts(flow: Array) -> tuple[Source, Source]:
    return Source(flow[0], FLOAT32), Source(flow[1], FLOAT32)


def _shrunk(shape: tuple[int, ...], factor: int) -> tuple[int, ...]:
    return (*shape[:-2], *(-(-length // factor) for length in shape[-2:]))


def _empty(backend: Backend, shape: tuple[int, ...]) -> Array:
    """Allocate float32 with aligned rows, so that on a GPU all levels share their instances."""
    return backend.empty(backend.aligned_shape(shape, FLOAT32), FLOAT32)[..., : shape[-1]]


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
        fewer false matches and less overlap between chunks, and keeps thinner things.
    window : int
        The width of the neighbourhood that moves as one: odd, from 5 to 255 pixels. A wider one
        averages more noise and blurs the edges of moving things.

    Returns
    -------
    dy, dx : images
        In pixels. They are missing where either image is, and where a pixel has moved into a hole.
        Elsewhere, if there is nothing to match, they continue the flow of the surroundings.
    confidence : image
        From 0 to 1. Above 0.8, about one result in a hundred is over a pixel wrong, at most. It is
        low where the images differ, in flat areas, along straight edges, where the flow jumps, and
        where another shift fits about as well. It is 0 where the match back leads elsewhere, where
        a pixel has left the image, and beyond `max_shift`.

    See Also
    --------
    warp : Registers the moving image with the flow.
    phase_correlate : Measures one shift for the whole image.
    sequence_flow : Measures slow motion through many frames.

    Notes
    -----
    The method works on a pyramid of images whose local mean and contrast are normalised. Block
    matching on the coarsest level gives the first flow. Each level warps the moving image by the
    flow so far, v, and takes a Lucas-Kanade step, to the u that minimises a Gaussian window's sum
    of::

        (g·(u - v) + t)² / (|g|² + t² + 0.5) + 0.005 · |u - v|²

    Here g is the gradient of the mean of the two images, and t is their difference. Each pixel then
    takes a neighbour's flow if that fits clearly better, or the match of a narrow block that was
    found both forwards and backwards. The finest level ends with a 5 x 5 median, after a
    variational refinement that lowers the image's sum of::

        |g·(u - v) + t| / sqrt(|g|² + 0.5) + 3 · |∇u|

    The first term is left out at holes. The weight of the second is 3 at the default `window`, and
    goes with the square of its radius.

    References
    ----------
    B. Lucas and T. Kanade, An iterative image registration technique, 1981. G. Le Besnerais and
    F. Champagnat, Dense optical flow by iterative local window registration, 2005. T. Brox et al.,
    High accuracy optical flow estimation based on a theory for warping, 2004.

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
    return _CoarseToFineFlow(moving, max_shift, width // 2)

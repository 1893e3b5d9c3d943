"""Dense flow between two images, from coarse to fine.

Each level of a pyramid is normalised in contrast. Block matching in wide windows on the coarsest
level gives a first flow, which needs fewer levels than gradients alone would, and so a far smaller
halo. Each level takes a Lucas-Kanade step, which is precise but blurs, and then propagates flows
between neighbours, which makes their edges sharp again. A variational refinement ends the last.

A second search, in narrow windows on a finer level, finds the thin things that the coarse levels
lose. It also tells the confidence whether some other shift would fit as well.
"""

import reprlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core import checks
from ...core.image import Array, Source
from ...core.optional import is_labelled
from ...core.synthetic import synthetic_image
from ...engine.operation import Context, Operation, OutputSpec
from ..registry import Example, operator
from . import primitives
from .flow_levels import NEARBY, halo_of, plan_levels
from .flow_pyramid import ImagePair, build_pyramid
from .primitives import (
    CELL,
)


class Flow(NamedTuple):
    """The displacement of each pixel along y and x, in pixels, and a confidence from 0 to 1."""

    dy: Any
    dx: Any
    confidence: Any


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
    # Two pyramids, two flows, a warped image, two fits, and eight images for a split step.
    temporaries = 17

    def __init__(self, moving: Any, max_shift: float, radius: int) -> None:
        self.aux_inputs = {"moving": moving}
        self._levels = plan_levels(max_shift, radius)
        self.alignment = CELL * self._levels[-1].scale
        self.halo = (halo_of(self._levels),) * 2

    def apply(self, context: Context) -> None:
        backend, images = context.backend, [context.source, context.aux_inputs["moving"]]
        pyramids = [build_pyramid(backend, image, self._levels) for image in images]
        flow: Array = None
        nearby = None
        for level in reversed(self._levels):
            pair = ImagePair(backend, level, *(pyramid.pop() for pyramid in pyramids))
            flow = pair.find_first_flow() if flow is None else pair.upsample(flow)
            if level.scale == 1:  # sharpen what doubling has blurred, before a step blurs it more
                flow = pair.propagate(flow)
            for _ in range(level.steps):
                flow, fit = pair.take_step(flow)
            if level.scale == 2 and not level.is_searched:
                # A coarser search cannot see the patterns that repeat within a few pixels.
                nearby = pair.match_blocks(NEARBY, flow)._replace(scale=2)
            if level.is_searched:
                searched, matches = level, pair.match_blocks(level.narrow_search)
            flow = pair.propagate(flow, matches if level.is_searched else None)
        flow = pair.relax(flow)
        fields = [Source(it, context.source.work_dtype) for it in (flow[0], flow[1], fit)]
        matches, targets = matches._replace(scale=searched.scale), context.targets
        primitives.rate_flow(backend, images, fields, matches, nearby, targets, searched.rating)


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

        (g·(u - v) + t)² / (|g|² + t² + 1) + 0.003 · |u - v|²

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

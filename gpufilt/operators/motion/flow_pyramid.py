"""The images in the pyramid of `optical_flow`, and the steps that improve a flow between them."""

import math

import numpy as np

from ...backends.base import Backend, temporary_image
from ...core.dtypes import FLOAT32
from ...core.image import Array, Border, Source, Target
from ..geometry.primitives import InterpolationKernel, Positions, resample
from ..geometry.warps import INTERPOLATORS
from ..morphology.primitives import rank
from . import primitives
from .flow_levels import MEAN, MEDIAN, PROPAGATION, SPREAD, Level
from .primitives import (
    CELL,
    BlockMatching,
    ContrastNormalisation,
    Matches,
)

_MISSING_OUTSIDE = Border("constant", math.nan)
_MIN_HALVING_SUPPORT = 0.01
_DOUBLING = INTERPOLATORS["linear"]._replace(gain=2)


def build_pyramid(backend: Backend, image: Source, levels: list[Level]) -> list[Source]:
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
        method = ContrastNormalisation(MEAN, SPREAD, level.min_support, rounding)
        primitives.normalise_contrast(backend, image, target, method)
        pyramid.append(normalised)
    return pyramid


class ImagePair:
    """The normalised images of one level. A flow is an array that stacks dy and dx."""

    def __init__(self, backend: Backend, level: Level, reference: Source, moving: Source) -> None:
        self._backend, self._level, self._images = backend, level, (reference, moving)
        self._shape = reference.pixels.shape

    def find_first_flow(self) -> Array:
        matches = self.match_blocks(self._level.wide_search)
        cells = np.array([[1, 0, 0.5 - CELL / 2], [0, 1, 0.5 - CELL / 2]]) / CELL
        return self._enlarge(matches.fields[:2], Positions(cells), INTERPOLATORS["nearest"])

    def match_blocks(self, matching: BlockMatching, flow: Array = None) -> Matches:
        """Match the images, or what is left to match after a flow."""
        matches = Matches(_empty(self._backend, (3, *_shrunk(self._shape, CELL))))
        images = self._images if flow is None else self._warped_by(flow)
        primitives.match_blocks(self._backend, images, matches, matching)
        return matches

    def upsample(self, coarse: Array) -> Array:
        """Return the flow of the next coarser level in the pixels of this one."""
        return self._enlarge(coarse, Positions(np.eye(2, 3) / 2), _DOUBLING)

    def take_step(self, flow: Array) -> tuple[Array, Array]:
        """Return the flow after a Lucas-Kanade step, and its fit."""
        (better, targets), fit = self._new_flow(), _empty(self._backend, self._shape)
        images, results = self._warped_by(flow), (*targets, Target(fit))
        primitives.refine_flow(self._backend, images, _parts(flow), results, self._level.step)
        return better, fit

    def propagate(self, flow: Array, matches: Matches | None = None) -> Array:
        better, targets = self._new_flow()
        primitives.propagate_flow(
            self._backend, self._images, _parts(flow), matches, targets, PROPAGATION
        )
        return better

    def relax(self, flow: Array) -> Array:
        """Refine the flow variationally and take its median, in place."""
        (relaxed, targets), images = self._new_flow(), self._warped_by(flow)
        primitives.relax_flow(self._backend, images, _parts(flow), targets, self._level.relaxation)
        rank(self._backend, Source(relaxed, FLOAT32), Target(flow), MEDIAN, MEDIAN.count // 2)
        return flow

    def _warped_by(self, flow: Array) -> tuple[Source, Source]:
        """Return the reference, and the moving image warped onto it."""
        reference, moving = self._images
        interpolator = INTERPOLATORS["optimal6"]._replace(min_support=self._level.min_support)
        target, warped = temporary_image(self._backend, reference)
        positions = Positions(np.eye(2, 3), *_parts(flow))
        resample(self._backend, moving, target, positions, interpolator)
        return reference, warped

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


def _parts(flow: Array) -> tuple[Source, Source]:
    return Source(flow[0], FLOAT32), Source(flow[1], FLOAT32)


def _shrunk(shape: tuple[int, ...], factor: int) -> tuple[int, ...]:
    return (*shape[:-2], *(-(-length // factor) for length in shape[-2:]))


def _empty(backend: Backend, shape: tuple[int, ...]) -> Array:
    """Allocate float32 with aligned rows, so that on a GPU all levels share their instances."""
    return backend.empty(backend.aligned_shape(shape, FLOAT32), FLOAT32)[..., : shape[-1]]

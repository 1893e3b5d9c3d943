"""The levels of the pyramid of `optical_flow`: what each does, with which constants, how far."""

import math
from typing import NamedTuple

import numpy as np

from ...core.footprints import Footprint
from ...core.masks import SeparableMask, Weights
from ...core.taps import binomial_taps, gaussian_taps
from ...design import builtin
from .primitives import (
    CELL,
    BlockMatching,
    LucasKanadeStep,
    Propagation,
    Rating,
    Relaxation,
)

_MAX_FIRST_SHIFT = 8  # in pixels of the coarsest level
_MAX_UNHALVED_SHIFT = 4  # a longer one is searched for in halved images, which is far cheaper
_MIN_COARSE_RADIUS = 8  # a wider window shrinks with the image, down to this
_USUAL_RADIUS = 6

MEAN, SPREAD = gaussian_taps(1, radius=2), gaussian_taps(2, radius=3)
_WIDE_BLOCK, _NARROW_BLOCK = np.array([1, *[2] * 9, 1]) / 20, np.array([1, 3, 1]) / 5  # in cells
NEARBY = BlockMatching(8, _NARROW_BLOCK, penalty=1e-4)
PROPAGATION = Propagation(
    ((-4, 0), (0, -4), (0, 4), (4, 0), (-8, -8), (-8, 8), (8, -8), (8, 8)),
    gaussian_taps(2, radius=3),
    max_cost=3,
    missing_cost=0.7,  # between the costs of a match and a mismatch
    handicap=1.1,
    match_handicap=1.35,
    min_margin=0.1,
)
MEDIAN = Footprint.box((5, 5))
_GRADIENT = builtin.GRADIENTS["optimal5", 2]


class Level(NamedTuple):
    """One level of the pyramid."""

    scale: int
    """The size of its pixels, in pixels of the image."""
    limit: float
    """The longest shift, in its own pixels."""
    radius: int
    """The radius of its window, in its own pixels."""
    steps: int
    """The number of its Lucas-Kanade steps."""
    is_searched: bool
    """Whether it is the one level on which narrow blocks are matched."""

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
        return max(math.ceil(self.limit), 2)  # or no shift could be a second best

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
        limit = self.limit * self.scale + 0.5
        return Rating(limit, caution, half_margin=0.085, half_bend=2, span=4)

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


def plan_levels(max_shift: float, radius: int) -> list[Level]:
    """Return the levels, finest first."""
    depth = math.ceil(math.log2(max(max_shift / _MAX_FIRST_SHIFT, 1)))
    depth = max(depth, int(max_shift > _MAX_UNHALVED_SHIFT))
    searched = depth - 1 if depth > 1 else depth
    return [
        Level(
            scale=2**n,
            limit=max_shift / 2**n,
            radius=max(radius >> n, min(radius, _MIN_COARSE_RADIUS)),
            # The coarsest level starts from whole pixels, and a wide window is chosen for noisy
            # images. In both cases one step falls short.
            steps=2 if n == depth or radius > _USUAL_RADIUS else 1,
            is_searched=n == searched,
        )
        for n in range(depth + 1)
    ]


def halo_of(levels: list[Level]) -> int:
    """Return the distance, in pixels, over which the results depend on the images."""
    median, gradient, interpolation = 2, 2, 3
    propagation = PROPAGATION.reach + len(PROPAGATION.window) // 2

    def block(search: BlockMatching) -> int:
        return CELL * (len(search.window) // 2 + 1) - 1 + search.reach

    halo = rated = 0  # of the flow so far, and of the matches that the confidence draws on
    for depth, level in reversed(list(enumerate(levels))):
        scale = level.scale
        pyramid = sum(it.scale // 2 * (len(it.anti_alias) // 2) for it in levels[1 : depth + 1])
        normalised = pyramid + scale * (len(MEAN) // 2 + len(SPREAD) // 2)
        if level is levels[-1]:
            halo = normalised + scale * block(level.wide_search)
        else:  # doubling reaches one pixel, and doubles the margin that clipping leaves
            halo += scale
        halo = max(halo, normalised + scale * (level.reach + 2 + interpolation))
        halo += scale * (gradient + level.radius) * level.steps
        if scale == 2 and not level.is_searched:
            rated = max(rated, halo + scale * block(NEARBY))
        if level.is_searched:  # there and back again
            matched = normalised + scale * (level.reach + CELL // 2 + block(level.narrow_search))
            halo, rated = max(halo, matched), matched + scale * CELL // 2
        halo += scale * propagation * (2 if scale == 1 else 1)
    halo += levels[0].relaxation.sweeps - 1 + gradient + median
    return max(halo + levels[0].rating.span, rated)

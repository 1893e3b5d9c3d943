"""Diffusion as an operation: many equal steps, and the contrast that they share."""

import copy
import math
import reprlib
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ...backends.base import Backend
from ...core import checks
from ...core.image import DType, Source, Target
from ...core.masks import SeparableMask
from ...core.taps import window_radius, window_taps
from ...engine.cancellation import raise_if_cancelled
from ...engine.operation import FULL_AXIS, Context, Operation, Reduction, Region
from ..linear.primitives import correlate_separable
from ..pointwise.radix import RadixKeys
from ..pointwise.statistics import Counts, Percentiles
from . import primitives
from .primitives import DiffusionTensor, Scheme, Structure

Progress = Callable[[int, int], Any]

MODES = ("reflect", "wrap")
AOS_TEMPORARIES = 5  # the tensor, the explicit part and the solution along x

# Only the faintest structure is taken for noise. Above the lower quartile, coherence diffusion
# leaves scenes all but unchanged, and edge diffusion blurs dense lines.
_NOISE_PERCENTILE = 10
# Up to this radius, every backend keeps a 2-D structure tensor within its tiles.
_LARGEST_FUSED_RADIUS = 6

_LARGEST_DEVIATION = 1000


class Scales(NamedTuple):
    """How the structure of an image is measured."""

    rho: float
    sigma: float = 0.0
    ndim: int = 2
    couples_bands: bool = False

    @property
    def reach(self) -> int:
        return 1 + window_radius(self.rho) + window_radius(self.sigma)

    @property
    def tensor_temporaries(self) -> int:
        """A tensor in memory has each entry twice, and once more is allowed for their margins."""
        return 3 * math.comb(self.ndim + 1, 2)

    @property
    def temporaries(self) -> int:
        """A Gaussian of several passes needs three images besides its result."""
        is_fused = self.ndim == 2 and 3 * self.rho <= _LARGEST_FUSED_RADIUS
        return (0 if is_fused else self.tensor_temporaries) + 4 * (self.sigma > 0)

    def structure(self, backend: Backend, image: Source) -> Structure:
        if self.sigma:
            smooth = backend.empty(image.pixels.shape, image.work_dtype)
            mask = SeparableMask([window_taps(self.sigma)] * self.ndim)
            correlate_separable(backend, image, Target(smooth), mask)
            image = Source(smooth, image.work_dtype, image.border)
        return Structure(image, window_taps(self.rho), self.ndim, self.couples_bands)


class Automatic(NamedTuple):
    """A contrast of `factor` times a low percentile of the structure's strength."""

    factor: float


@dataclass(frozen=True)
class _Strengths:
    """The survey of a structure's strength, over the valid pixels that have any."""

    scales: Scales
    percentiles: Percentiles

    @property
    def passes(self) -> int:
        return self.percentiles.passes

    def partial(self, backend: Backend, source: Source, core: Region) -> Counts:
        structure = self.scales.structure(backend, source)
        strength = backend.empty(structure.shape, source.work_dtype)
        primitives.structure_strength(backend, structure, Target(strength))
        return self.percentiles.partial(backend, Source(strength, source.work_dtype), core)

    def update(self, total: Counts) -> "_Strengths":
        return replace(self, percentiles=self.percentiles.update(total))


class TimeStepper(Operation):
    """`count` steps, between two buffers."""

    modes = MODES

    def __init__(
        self,
        scales: Scales,
        contrast: float | Automatic,
        count: int,
        scheme: Scheme,
        progress: Progress | None,
    ) -> None:
        self._scales, self._contrast, self._scheme = scales, contrast, scheme
        self._progress, self._total = progress, count
        self.has_callback = progress is not None
        self.bands = "coupled" if scales.couples_bands else "apart"
        self._take(range(count))

    @property
    @abstractmethod
    def _reach(self) -> int:
        """Of one step."""

    @abstractmethod
    def _step(self, backend: Backend, source: Source, target: Target, contrast: float) -> None: ...

    def _take(self, steps: range) -> None:
        self._steps = steps
        halo = min(len(steps) * self._reach, FULL_AXIS)
        reductions = bool(steps) and isinstance(self._contrast, Automatic)
        self.halo = (max(halo, self._scales.reach * reductions),) * self._scales.ndim
        buffers = max(min(len(steps) - 1, 2), reductions)
        own = AOS_TEMPORARIES if self._scheme.name == "aos" else 3 * (self._scales.ndim == 3)
        self.temporaries = buffers + self._scales.temporaries + own

    def reduction(self, stored: DType, work_dtype: DType) -> Reduction | None:
        if not self._steps or not isinstance(self._contrast, Automatic):
            return None
        return _Strengths(
            self._scales, Percentiles((_NOISE_PERCENTILE,), RadixKeys.of(work_dtype, work_dtype))
        )

    def split(self, max_halo: int) -> tuple[Operation, Operation] | None:
        count = max(max_halo // self._reach, 1)
        if count >= len(self._steps) or self._reach == FULL_AXIS:
            return None
        first, rest = copy.copy(self), copy.copy(self)
        first._take(self._steps[:count])
        rest._take(self._steps[count:])
        return first, rest

    def apply(self, context: Context) -> None:
        backend, source, contrast = context.backend, context.source, self._contrast
        if not self._steps:
            correlate_separable(backend, source, context.target, SeparableMask([np.ones(1)]))
            return
        if isinstance(contrast, Automatic):  # without any structure, its value does not matter
            contrast = contrast.factor * context.statistics.percentiles.values()[0] or 1.0
        buffers = [backend.empty(source.pixels.shape, source.work_dtype) for _ in self._steps[1:3]]
        for turn, number in enumerate(self._steps):
            target = context.target if number == self._steps[-1] else Target(buffers[turn % 2])
            self._step(backend, source, target, contrast)
            source = Source(target.pixels, source.work_dtype, source.border)
            raise_if_cancelled()
            if self._progress is not None:
                self._progress(number + 1, self._total)


class TensorDiffusion(TimeStepper):
    def __init__(
        self, diffusivity: Literal["coherence", "edge"], floor: float, *common: Any
    ) -> None:
        self._law, self._floor = diffusivity, floor
        super().__init__(*common)

    @property
    def _reach(self) -> int:
        return FULL_AXIS if self._scheme.name == "aos" else self._scales.reach + 1

    def _step(self, backend: Backend, source: Source, target: Target, contrast: float) -> None:
        tensor = DiffusionTensor(
            self._scales.structure(backend, source), self._law, contrast, self._floor
        )
        primitives.diffuse(backend, source, target, tensor, self._scheme)


class PeronaMalik(TimeStepper):
    @property
    def _reach(self) -> int:
        return 1

    def _step(self, backend: Backend, source: Source, target: Target, contrast: float) -> None:
        primitives.diffuse_perona_malik(backend, source, target, contrast, self._scheme.step)


def checked_deviation(value: Any, name: str) -> float:
    return checks.number(value, name, min=0, max=_LARGEST_DEVIATION)


def checked_progress(callback: Any) -> Progress | None:
    if callback is not None and not callable(callback):
        raise TypeError(f"progress={reprlib.repr(callback)} is not a function of (done, total)")
    return callback  # type: ignore[no-any-return]

"""The operations that run a diffusion: many equal steps, which share one contrast."""

import copy
import math
import reprlib
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from ...backends.base import Backend, temporary_image
from ...core import checks
from ...core.cancellation import raise_if_cancelled
from ...core.image import DType, Source, Target
from ...core.masks import SeparableMask
from ...core.taps import window_radius, window_taps
from ...engine.operation import FULL_AXIS, Context, Operation
from ..linear.primitives import correlate_separable
from ..pointwise import primitives as pointwise
from ..pointwise.radix import RadixKeys
from ..pointwise.statistics import Percentiles
from . import primitives
from .primitives import DiffusionTensor, Scheme, Structure

Progress = Callable[[int, int], object]
"""A callback that is given the number of steps done, and their total."""

MODES = ("reflect", "wrap")
AOS_TEMPORARIES = 5  # the tensor, the explicit part and the solution along x

# Only the faintest structure is taken for noise. Above the lower quartile, coherence diffusion
# leaves scenes all but unchanged, and edge diffusion blurs dense lines.
_NOISE_PERCENTILE = 10
# Up to this radius, every backend keeps a 2-D structure tensor within its tiles.
_MAX_FUSED_RADIUS = 6

_MAX_DEVIATION = 1000


class StructureScales(NamedTuple):
    """The scales at which the structure tensor of an image is measured.

    `rho` is the deviation of the window, and `sigma` that of a Gaussian which smooths the image
    first. Both are in pixels.
    """

    rho: float
    sigma: float = 0.0
    ndim: int = 2
    couples_bands: bool = False

    @property
    def reach(self) -> int:
        """The distance, in pixels, over which the tensor depends on the image."""
        return 1 + window_radius(self.rho) + window_radius(self.sigma)

    @property
    def tensor_temporaries(self) -> int:
        """The images that a stored tensor takes: two for each entry, and one for their margins."""
        return 3 * math.comb(self.ndim + 1, 2)

    @property
    def temporaries(self) -> int:
        """The images that measuring takes. A Gaussian may need three besides its result."""
        is_fused = self.ndim == 2 and window_radius(self.rho) <= _MAX_FUSED_RADIUS
        return (0 if is_fused else self.tensor_temporaries) + 4 * (self.sigma > 0)

    def structure(self, backend: Backend, image: Source) -> Structure:
        """Smooth the image by `sigma`, and describe the structure tensor of the result."""
        if self.sigma:
            target, smoothed = temporary_image(backend, image)
            mask = SeparableMask([window_taps(self.sigma)] * self.ndim)
            correlate_separable(backend, image, target, mask)
            image = smoothed
        return Structure(image, window_taps(self.rho), self.ndim, self.couples_bands)


class AutomaticContrast(NamedTuple):
    """A contrast that is `factor` times a low percentile of the structure's strength."""

    factor: float


class TimeStepper(Operation):
    """An operation that takes `count` equal steps, and alternates between two buffers."""

    modes = MODES

    def __init__(
        self,
        scales: StructureScales,
        contrast: float | AutomaticContrast,
        count: int,
        scheme: Scheme,
        progress: Progress | None,
    ) -> None:
        self._scales, self._contrast, self._scheme = scales, contrast, scheme
        self._progress, self._total = progress, count
        self.has_callback = progress is not None
        self.bands = "coupled" if scales.couples_bands else "apart"
        self._select_steps(range(count))

    @property
    @abstractmethod
    def _reach(self) -> int:
        """The halo of one step."""

    @abstractmethod
    def _step(self, backend: Backend, source: Source, target: Target, contrast: float) -> None:
        """Take one step from `source` into `target`."""

    def _select_steps(self, steps: range) -> None:
        """Make this operation run the given steps, and set the halo and memory that they need."""
        self._steps = steps
        halo = min(len(steps) * self._reach, FULL_AXIS)
        is_automatic = bool(steps) and isinstance(self._contrast, AutomaticContrast)
        self.halo = (max(halo, self._scales.reach * is_automatic),) * self._scales.ndim
        buffers = max(min(len(steps) - 1, 2), is_automatic)
        for_scheme = AOS_TEMPORARIES if self._scheme.name == "aos" else 3 * (self._scales.ndim == 3)
        self.temporaries = buffers + self._scales.temporaries + for_scheme

    def reduction(self, stored: DType, work_dtype: DType) -> Percentiles | None:
        if not self._steps or not isinstance(self._contrast, AutomaticContrast):
            return None
        wanted = _NOISE_PERCENTILE, _NOISE_PERCENTILE
        return Percentiles(wanted=wanted, keys=RadixKeys.of(work_dtype, work_dtype))

    def reduced_image(self, context: Context) -> Source:
        """Return the structure's strength, where that is valid and not 0."""
        structure = self._scales.structure(context.backend, context.source)
        target, strength = context.temporary(context.source, structure.shape)
        primitives.measure_strength(context.backend, structure, target)
        return strength

    def split(self, max_halo: int) -> tuple[Operation, Operation] | None:
        count = max(max_halo // self._reach, 1)
        if count >= len(self._steps) or self._reach == FULL_AXIS:
            return None
        first, rest = copy.copy(self), copy.copy(self)
        first._select_steps(self._steps[:count])
        rest._select_steps(self._steps[count:])
        return first, rest

    def apply(self, context: Context) -> None:
        backend, source, contrast = context.backend, context.source, self._contrast
        if not self._steps:
            pointwise.copy(backend, source, context.target)
            return
        if isinstance(contrast, AutomaticContrast):
            # An image without any structure gives 0, and then any contrast will do.
            contrast = contrast.factor * float(context.statistics.spans[0, 0]) or 1.0
        buffers = [context.temporary(source) for _ in self._steps[1:3]]
        for turn, number in enumerate(self._steps):
            if number == self._steps[-1]:
                self._step(backend, source, context.target, contrast)
            else:
                target, result = buffers[turn % 2]
                self._step(backend, source, target, contrast)
                source = result
            raise_if_cancelled()
            if self._progress is not None:
                self._progress(number + 1, self._total)


class TensorDiffusion(TimeStepper):
    """Coherence- or edge-enhancing diffusion, which measures its tensor anew at every step."""

    def __init__(
        self, diffusivity: Literal["coherence", "edge"], floor: float, *common: Any
    ) -> None:
        self._diffusivity, self._floor = diffusivity, floor
        super().__init__(*common)

    @property
    def _reach(self) -> int:
        return FULL_AXIS if self._scheme.name == "aos" else self._scales.reach + 1

    def _step(self, backend: Backend, source: Source, target: Target, contrast: float) -> None:
        tensor = DiffusionTensor(
            self._scales.structure(backend, source), self._diffusivity, contrast, self._floor
        )
        primitives.diffuse(backend, source, target, tensor, self._scheme)


class PeronaMalik(TimeStepper):
    """Perona and Malik's diffusion. Its scales serve only to find an automatic contrast."""

    @property
    def _reach(self) -> int:
        return 1

    def _step(self, backend: Backend, source: Source, target: Target, contrast: float) -> None:
        primitives.diffuse_perona_malik(backend, source, target, contrast, self._scheme.step)


def check_deviation(value: Any, name: str) -> float:
    return checks.number(value, name, min=0, max=_MAX_DEVIATION)


def check_progress(callback: Any) -> Progress | None:
    if callback is not None and not callable(callback):
        raise TypeError(f"progress={reprlib.repr(callback)} is not a function of (done, total)")
    return callback  # type: ignore[no-any-return]

"""The contract between operators and the engine.

An operator turns its arguments into an `Operation`, which can run on any image and backend.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from ..backends.base import Backend, temporary_image
from ..backends.reference.backend import NumpyBackend
from ..core.image import MODES, Array, DType, Source, Target

Region = tuple[slice, ...]

FULL_AXIS = 1 << 48
"""The halo of an operation that needs all of an axis."""


class OutputSpec(NamedTuple):
    """The name and the meaning of one result of an operation."""

    name: str = "value"
    kind: Literal["value", "derivative", "angle", "other"] = "value"
    """A value or a derivative is in the image's unit. The other kinds have another unit or none."""
    total: float = 1.0
    """The change in the result when 1 is added to every pixel. For a derivative it is 0."""
    unit: str | None = None
    """The unit of a raster's band, if it is neither the image's unit nor that of an angle."""
    classes: int = 0
    """How many classes there are, if the result numbers them from 0. A mask has 2."""


def offset_gain(results: Iterable[OutputSpec]) -> float | None:
    """Return the factor that a chain of results applies to an image's offset.

    Return None if any of them is not in the image's unit, so that scale and offset do not apply.
    """
    gain = 1.0
    for result in results:
        if result.kind not in ("value", "derivative"):
            return None
        gain *= result.total if result.kind == "value" else 0
    return gain


class Placement(NamedTuple):
    """Where a window lies in its image, along the filtered axes."""

    shape: tuple[int, ...]
    """The shape of the whole image."""
    indices: tuple[Sequence[int], ...]
    """For each axis, the index in the image of each of the window's pixels.

    They rise, and they jump in a window that holds both ends of an axis for a border that wraps.
    """

    @classmethod
    def whole(cls, shape: Sequence[int]) -> "Placement":
        return cls(tuple(shape), tuple(map(range, shape)))


@dataclass(frozen=True)
class Calibration:
    """What a band says of itself: a stored value means `value * scale + offset`, in `unit`."""

    scale: float = 1.0
    offset: float = 0.0
    unit: str | None = None

    def after(self, results: Sequence[OutputSpec]) -> "Calibration":
        """Return the calibration that holds after a chain of results."""
        if (gain := offset_gain(results)) is not None:
            return replace(self, offset=self.offset * gain)
        unit = "radian" if results[-1].kind == "angle" else results[-1].unit
        return replace(self, scale=1.0, offset=0.0, unit=unit)


class Reduction(Protocol):
    """An immutable statistic of one whole image, which is computed in passes over its windows."""

    @property
    def passes(self) -> int:
        """The number of passes that remain. Each `update` lowers it by one."""

    def partial(self, backend: Backend, source: Source, core: Region, placement: Placement) -> Any:
        """Return the partial statistic of a window's `core`. Partials add up with `+`."""

    def update(self, total: Any) -> "Reduction":
        """Return the state after this pass, given the sum of all its partials."""


class Context(NamedTuple):
    """One application of an operation, in the backend's own memory.

    The filtered axes are the last. If the operation couples bands, their axis comes just before.
    """

    backend: Backend
    source: Source
    targets: tuple[Target, ...]
    aux_inputs: Mapping[str, Source]
    """The further input images by name, each broadcast to the shape of the source."""
    placement: Placement
    statistics: Any = None
    """The finished reduction, if there is one; see `Operation.maps_batches`."""
    calibration: Calibration = Calibration()
    """That of the source, if the operation `needs_calibration`. Bands that differ come apart."""

    @property
    def target(self) -> Target:
        """The target of an operation that has a single result."""
        (only,) = self.targets
        return only

    def temporary(
        self, like: Source, shape: tuple[int, ...] | None = None
    ) -> tuple[Target, Source]:
        """Allocate an intermediate image. Write it through the target, then read the source."""
        return temporary_image(self.backend, like, shape)

    def viewed(self, view: Callable[[Array], Array]) -> "Context":
        """Return the context with `view` applied to all of its images."""
        return self._replace(
            source=self.source.viewed(view),
            targets=tuple(target.viewed(view) for target in self.targets),
            aux_inputs={name: image.viewed(view) for name, image in self.aux_inputs.items()},
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class BatchReduction(ABC):
    """A reduction that takes many planes at once. A pass is `measure`, and then `advance`.

    The first axis of its arrays numbers the planes. Where whole planes are at hand, the arrays stay
    in the backend's memory. Between windows, which may hold other planes each, they are on the host
    in one such object for each plane.
    """

    passes: int = 1
    """The number of passes that remain."""
    known: tuple[Array, ...] = ()
    """What the passes so far have found."""

    def for_planes_of(self, pixels: int) -> Self:
        """Return the initial state of the method that suits whole planes of this size."""
        return self

    @abstractmethod
    def bytes_per_plane(self, pixels: int) -> int:
        """Return about how much memory a pass needs for a plane of which `pixels` are at hand."""

    @abstractmethod
    def measure(self, context: Context, ndim: int) -> Array:
        """Make a pass over a context without targets, whose last `ndim` axes are a plane's."""

    @abstractmethod
    def advance(self, backend: Backend, measured: Array) -> Self:
        """Return the state after this pass, given the measurements of whole planes."""

    @abstractmethod
    def partial(self, measured: NDArray[Any]) -> Any:
        """Return a window's measurement of one plane, in a form that adds up with `+`.

        `numpy.asarray` turns the sum back into a measurement.
        """

    def update(self, total: Any) -> Self:
        """Return one plane's state after this pass, given the sum of all its partials."""
        return self.advance(NumpyBackend(), np.asarray(total)[None])


AnyReduction = Reduction | BatchReduction


class Operation(ABC):
    """A filter with its parameters, which declares what it needs and what it yields.

    The engine handles containers, axes, windows and types from these declarations. An operation
    must be picklable.
    """

    halo: tuple[int, ...]
    """The radius in pixels that a result depends on, or `FULL_AXIS`, for each filtered axis."""
    alignment = 1
    """Windows must start at a multiple of this, as a pyramid's do."""
    temporaries = 0
    """The number of working-type images that it holds at once, besides source and targets."""

    results: tuple[OutputSpec, ...] = (OutputSpec(),)
    result_type: Callable[..., Any] = tuple
    """The named tuple that holds the results, if there are several."""
    aux_inputs: Mapping[str, Any] = {}
    """The arguments that are images, as they were given. They are windowed along with the image."""
    shares_nodata: tuple[str, ...] = ()
    """The names of the aux inputs to which the call's `nodata` applies, as it does to the image."""
    bands: Literal["apart", "coupled", "pooled"] = "apart"
    """Coupled bands are filtered together. Pooled ones also share one result."""
    couples_time = False
    """Whether those bands are frames in time. It picks their dimension in a DataArray."""

    modes: tuple[str, ...] = MODES
    is_linear = False
    """Whether it is linear, and so takes complex images."""
    needs_calibration = False
    """Whether it reads the scale, offset and unit of its input from `Context.calibration`."""
    maps_batches = False
    """Whether `apply` takes many planes, with their `BatchReduction` in the backend's memory.

    Otherwise an operation that has a reduction gets one plane at a time, and that on the host.
    """
    has_callback = False
    """Whether it calls a function of the user's, which rules out replays and worker processes."""
    keeps_type = False
    """Whether its result has the input's type unless the caller says otherwise."""
    keeps_classes = False
    """Whether each result is one of the input's values, so that a palette stays meaningful."""
    nodata_effect: Literal["kept", "joined", "moved", "filled", "added"] = "kept"
    """Its effect on missing pixels. "joined" adds those of the aux inputs to the image's."""

    def reduction(self, stored: DType, work_dtype: DType) -> AnyReduction | None:
        """Return the initial state of the statistic that `apply` needs, or None."""
        return None

    def reduced_image(self, context: Context) -> Source:
        """Return the image that the reduction reads, which may be derived from aux inputs.

        The context has no targets.
        """
        return context.source

    def may_lose_positions(self, size: Sequence[int]) -> bool:
        """Return whether a moved result of this size may be missing for want of a position."""
        return True

    def split(self, max_halo: int) -> "tuple[Operation, Operation] | None":
        """Split an iteration into a first stage, as long as `max_halo` allows, and the rest.

        Both get the statistics of the first stage's input. Return None if there is nothing to
        split.
        """
        return None

    @abstractmethod
    def apply(self, context: Context) -> None:
        """Filter the context's source into its targets."""

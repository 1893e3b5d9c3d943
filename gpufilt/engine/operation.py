"""What an operator makes of its arguments: work that is ready for any image and backend."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple, Protocol

from ..backends.base import Backend, temporary_image
from ..core.image import MODES, DType, Source, Target

Region = tuple[slice, ...]

FULL_AXIS = 1 << 48
"""The halo of an operation that needs all of an axis."""


class OutputSpec(NamedTuple):
    name: str = "value"
    kind: Literal["value", "derivative", "angle", "other"] = "value"
    """A value or a derivative is in the image's unit. The others have none, or another."""
    total: float = 1.0
    """What becomes of a constant 1 that is added to the image. A derivative has 0."""
    unit: str | None = None
    """For a raster's band, if it is neither the image's unit nor an angle's."""


def offset_gain(results: Iterable[OutputSpec]) -> float | None:
    """The factor on an image's offset after these steps; None if scale and offset are void."""
    gain = 1.0
    for result in results:
        if result.kind not in ("value", "derivative"):
            return None
        gain *= result.total if result.kind == "value" else 0
    return gain


class Reduction(Protocol):
    """What is known so far about the statistics of one whole image. It never changes in place."""

    @property
    def passes(self) -> int:
        """How many more times the image must be measured. It falls by one with each `update`."""

    def partial(self, backend: Backend, source: Source, core: Region) -> Any:
        """Measure the `core` of a window. The measures of several windows add up with `+`."""

    def update(self, total: Any) -> "Reduction": ...


class Context(NamedTuple):
    """One application of an operation, in the backend's own memory.

    The filtered axes are the last. If the operation couples bands, their axis comes just before.
    """

    backend: Backend
    source: Source
    targets: tuple[Target, ...]
    aux_inputs: Mapping[str, Source]
    """Shaped like the source, perhaps by broadcasting."""
    statistics: Any = None
    """The finished survey, if the operation has one. It then gets one image at a time."""

    @property
    def target(self) -> Target:
        (only,) = self.targets
        return only

    def temporary(
        self, like: Source, shape: tuple[int, ...] | None = None
    ) -> tuple[Target, Source]:
        """Allocate an intermediate image. Write it through the target, then read the source."""
        return temporary_image(self.backend, like, shape)


class Operation(ABC):
    """It declares what it needs and yields; the engine does the rest. It must pickle."""

    halo: tuple[int, ...]
    """How far a result depends on the input, for each filtered axis; or `FULL_AXIS`."""
    alignment = 1
    """Windows must start at a multiple of this, as a pyramid's do."""
    temporaries = 0
    """How many images of the working type it holds at once, besides its source and targets."""

    results: tuple[OutputSpec, ...] = (OutputSpec(),)
    result_type: Callable[..., Any] = tuple
    """The named tuple for several results."""
    aux_inputs: Mapping[str, Any] = {}
    """The arguments that are images, as they were given. They are windowed along with the image."""
    shares_nodata: tuple[str, ...] = ()
    """The companions that are pictures like the image: the call's `nodata` is theirs too."""
    bands: Literal["apart", "coupled", "pooled"] = "apart"
    """Coupled bands are filtered together. Pooled ones also share one result."""

    modes: tuple[str, ...] = MODES
    is_linear = False
    """If so, it takes complex images."""
    has_callback = False
    """It runs a function of the caller's, so it cannot be replayed or sent to a helping process."""
    keeps_type = False
    """Its result has the input's type unless the caller says otherwise."""
    keeps_classes = False
    """Each result is one of the input's values, so a palette stays meaningful."""
    nodata_effect: Literal["kept", "joined", "moved", "filled", "added"] = "kept"
    """What becomes of missing pixels. "joined" adds those of the companions."""

    def reduction(self, stored: DType, work_dtype: DType) -> Reduction | None:
        """The start of the whole-image statistics that it needs first, if it needs any."""
        return None

    def reduced_image(self, context: Context) -> Source:
        """What its survey measures, which may be made of companions. `work` has no targets."""
        return context.source

    def split(self, max_halo: int) -> "tuple[Operation, Operation] | None":
        """An iteration's first round, as long as this halo allows, and all the rest.

        Both get the statistics of the first one's input. None if there is nothing to split.
        """
        return None

    @abstractmethod
    def apply(self, context: Context) -> None: ...

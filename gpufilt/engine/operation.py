"""What an operator makes of its arguments: work that is ready for any image and backend."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple, Protocol

from ..backends.base import Backend
from ..core.image import MODES, DType, Source, Target

Region = tuple[slice, ...]

WHOLE = 1 << 48
"""The halo of an operation that needs all of an axis."""


class Result(NamedTuple):
    name: str = "value"
    kind: Literal["value", "derivative", "angle", "other"] = "value"
    """A value or a derivative is in the image's unit. The others have none, or another."""
    total: float = 1.0
    """What becomes of a constant 1 that is added to the image. A derivative has 0."""
    unit: str | None = None
    """For a raster's band, if it is neither the image's unit nor an angle's."""


def offset_gain(results: Iterable[Result]) -> float | None:
    """The factor on an image's offset after these steps; None if scale and offset are void."""
    gain = 1.0
    for result in results:
        if result.kind not in ("value", "derivative"):
            return None
        gain *= result.total if result.kind == "value" else 0
    return gain


class Survey(Protocol):
    """What is known so far about the statistics of one whole image. It never changes in place."""

    @property
    def passes(self) -> int:
        """How many more times the image must be measured. It falls by one with each `learn`."""

    def measure(self, backend: Backend, source: Source, core: Region) -> Any:
        """Measure the `core` of a window. The measures of several windows add up with `+`."""

    def learn(self, total: Any) -> "Survey": ...


class Work(NamedTuple):
    """One application of an operation, in the backend's own memory.

    The filtered axes are the last. If the operation couples bands, their axis comes just before.
    """

    backend: Backend
    source: Source
    targets: tuple[Target, ...]
    companions: Mapping[str, Source]
    """Shaped like the source, perhaps by broadcasting."""
    statistics: Any = None
    """The finished survey, if the operation has one. It then gets one image at a time."""

    @property
    def target(self) -> Target:
        (only,) = self.targets
        return only


class Operation(ABC):
    """It declares what it needs and yields; the engine does the rest. It must pickle."""

    halo: tuple[int, ...]
    """How far a result depends on the input, for each filtered axis; or `WHOLE`."""
    alignment = 1
    """Windows must start at a multiple of this, as a pyramid's do."""
    temporaries = 0
    """How many images of the working type it holds at once, besides its source and targets."""

    results: tuple[Result, ...] = (Result(),)
    bundle: Callable[..., Any] = tuple
    """The named tuple for several results."""
    companions: Mapping[str, Any] = {}
    """The arguments that are images, as they were given. They are windowed along with the image."""
    peers: tuple[str, ...] = ()
    """The companions that are pictures like the image: the call's `nodata` is theirs too."""
    bands: Literal["apart", "coupled", "pooled"] = "apart"
    """Coupled bands are filtered together. Pooled ones also share one result."""

    modes: tuple[str, ...] = MODES
    is_linear = False
    """If so, it takes complex images."""
    calls_back = False
    """It runs a function of the caller's, so it cannot be replayed or sent to a helping process."""
    keeps_type = False
    """Its result has the input's type unless the caller says otherwise."""
    keeps_classes = False
    """Each result is one of the input's values, so a palette stays meaningful."""
    holes: Literal["kept", "joined", "moved", "filled", "added"] = "kept"
    """What becomes of missing pixels. "joined" adds those of the companions."""

    def survey(self, stored: DType, real: DType) -> Survey | None:
        """The start of the whole-image statistics that it needs first, if it needs any."""
        return None

    def surveyed_image(self, work: Work) -> Source:
        """What its survey measures, which may be made of companions. `work` has no targets."""
        return work.source

    def split(self, most_halo: int) -> "tuple[Operation, Operation] | None":
        """An iteration's first round, as long as this halo allows, and all the rest.

        Both get the statistics of the first one's input. None if there is nothing to split.
        """
        return None

    @abstractmethod
    def apply(self, work: Work) -> None: ...

"""Says what one pass over a raster is to compute, and what that takes."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..engine.routes import Route, Tracer
from ..engine.step import Steps, result_shape
from ..engine.windows import Reach
from ..io.profile import OutputProfile
from ..io.reader import Raster, Shape
from .overviews import with_margin
from .plan import InputBlocking, StreamRequirements


class StreamTask(NamedTuple):
    """A raster, the steps to run on it, and the profile of the result.

    `alpha` is the source's alpha band, if the result has one. It bypasses the steps, and lies on
    the result's grid.
    """

    raster: Raster
    steps: Steps
    profile: OutputProfile
    alpha: Raster | None = None
    margin: Shape = (0, 0)
    """The rows and columns past each output block that are filtered too, for the overviews."""

    @property
    def rasters(self) -> list[Raster]:
        """Every raster that is read: the image first, then the aux inputs and alpha."""
        aux_inputs = (image for step in self.steps for image in step.aux_inputs.values())
        others = [image for image in (*aux_inputs, self.alpha) if isinstance(image, Raster)]
        return list(dict.fromkeys([self.raster, *others]))

    @property
    def size(self) -> Shape:
        """The height and the width of the result."""
        _, height, width = result_shape(self.steps, self.raster.shape)
        return height, width

    def tracer(self, steps: Steps) -> Tracer:
        """Return the tracer for some of the steps."""
        return Tracer(steps, self.raster.shape, [Reach(side) for side in (0, *self.margin)])

    def routes(self, steps: Steps, cores: Iterable[tuple[slice, ...]]) -> Iterator[Route]:
        """Yield the route, in all bands, of each core of some rows and columns."""
        tracer = self.tracer(steps)
        return (tracer.route((slice(0, self.raster.shape[0]), *core)) for core in cores)

    def with_margin(self, rows: slice, columns: slice) -> tuple[slice, ...]:
        return tuple(map(with_margin, (rows, columns), self.margin, self.size))

    def requirements(self, output_file_block: Shape) -> StreamRequirements:
        """Return what a plan must know of this task, given the file blocks of its output."""
        types, bands = self.profile.types, self.raster.shape[0]
        inputs = tuple(map(InputBlocking.of, self.rasters))
        # Each step holds its source and its targets; one more image allows for a split launch.
        images = max(
            step.operation.temporaries + len(step.operation.results) + len(step.aux_inputs) + 1
            for step in self.steps
        ) + min(len(self.steps) - 1, 1)
        parts = 2 if self.raster.dtype.kind == "c" else 1
        working = bands * (images * parts * types.work_dtype.itemsize + self.profile.results)
        return StreamRequirements(
            self.raster.shape,
            self.tracer(self.steps).reach[1:],
            inputs,
            output_file_block,
            working + sum(blocking.pixel_bytes for blocking in inputs),
            self.profile.pixel_bytes,
        )

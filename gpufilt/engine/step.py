"""Steps, and the shapes and halos that follow from a chain of them."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core import checks
from ..core.image import Array, Border, DType, Target
from .operation import (
    FULL_AXIS,
    AnyReduction,
    BatchReduction,
    Calibration,
    Operation,
    OutputSpec,
    Placement,
)
from .remapping import Remapping
from .windows import Reach, Span, Window

Plane = tuple[int, ...]
"""An index into the axes that a step does not span: one image of a batch."""

Dims = tuple[str | int, ...] | None
"""The names of the axes to filter, () for those that the image marks as y and x, or None."""

Targets = tuple[Target, ...]

DEFAULT_AXES = (-2, -1)


class Step(NamedTuple):
    """An operation, with the axes that it filters and the rule for their borders."""

    operation: Operation
    axes: tuple[int, ...]
    border: Border
    aux_inputs: Mapping[str, Any]
    """The operation's aux inputs, or the parts of them that belong to a window."""
    selected: int | None = None
    """The index of the only result to keep, or None to keep all."""
    reductions: dict[Plane, AnyReduction] | None = None
    """Statistics of the whole image, for a step that is to run on a window of it."""
    windows: tuple[Window, ...] = ()
    """The window of the image that it is to run on, and then any window within that one."""
    aux_nodata: Any = None
    """The nodata value of the aux inputs that the operation lists in `shares_nodata`."""
    calibrations: NDArray[Any] | None = None
    """The `Calibration` of each band, in an array that broadcasts to the step's input."""
    dims: Dims = None
    """Unless this is None, a DataArray's labels overrule `axes`."""
    coupled_axis: int | None = None
    """The axis of the coupled bands, if a DataArray's labels have told it."""

    @property
    def results(self) -> tuple[OutputSpec, ...]:
        results = self.operation.results
        return results if self.selected is None else (results[self.selected],)

    @property
    def differs_by_image(self) -> bool:
        """Whether it carries statistics or calibrations with which it takes images one by one."""
        has_calibrations = self.calibrations is not None and self.calibrations.size > 1
        has_statistics = len(self.reductions or ()) > 1 and not self.operation.maps_batches
        return has_calibrations or has_statistics

    def all_targets(self, kept: Targets, spare: Callable[[], Array]) -> Targets:
        """Return a target for each result of the operation, with a `spare` for those not kept."""
        if self.selected is None:
            return kept
        indices = range(len(self.operation.results))
        return tuple(kept[0] if it == self.selected else Target(spare()) for it in indices)

    def band_axis(self, ndim: int) -> int | None:
        """Return the axis of the coupled bands, by default the last unfiltered one, or None."""
        if self.operation.bands == "apart":
            return None
        if self.coupled_axis is not None:
            return self.coupled_axis
        return max(set(range(ndim)) - {axis % ndim for axis in self.axes}, default=None)

    def spanned_axes(self, ndim: int) -> list[int]:
        """Return the axes of one image in the operation's order: coupled bands, then filtered."""
        band = self.band_axis(ndim)
        return [*([] if band is None else [band]), *(axis % ndim for axis in self.axes)]

    def batch_axes(self, ndim: int) -> list[int]:
        """Return the axes along which images are filtered independently."""
        spanned = self.spanned_axes(ndim)
        return [axis for axis in range(ndim) if axis not in spanned]

    def planes(self, shape: Sequence[int]) -> Iterable[Plane]:
        """Iterate over the index of each image in the batch."""
        return np.ndindex(*(shape[axis] for axis in self.batch_axes(len(shape))))

    def plane_pixels(self, shape: Sequence[int]) -> int:
        """Return the number of pixels in each image of the batch."""
        return math.prod(shape[axis] for axis in self.spanned_axes(len(shape)))

    def initial_reduction(
        self, shape: Sequence[int], stored: DType, work_dtype: DType
    ) -> AnyReduction | None:
        """Return the state of its reduction before the first pass over a whole input, or None."""
        start = self.operation.reduction(stored, work_dtype)
        if isinstance(start, BatchReduction):
            return start.for_planes_of(self.plane_pixels(shape))
        return start

    @property
    def changes_grid(self) -> bool:
        """Whether its result lies on a grid of its own, even if that has the input's shape."""
        return isinstance(self.operation, Remapping) and self.operation.shape is not None

    def result_grid(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the result's shape as if no bands were pooled, which is that of the aux inputs."""
        if not isinstance(self.operation, Remapping) or self.operation.shape is None:
            return shape
        sizes = dict(zip((a % len(shape) for a in self.axes), self.operation.shape, strict=True))
        return tuple(sizes.get(axis, size) for axis, size in enumerate(shape))

    def result_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the result's shape. Pooled bands leave a length-1 axis, so no axis moves."""
        if self.operation.bands != "pooled":
            return self.result_grid(shape)
        band = self.band_axis(len(shape))
        return tuple(min(size, 1) if axis == band else size for axis, size in enumerate(shape))

    def placement(self, shape: Sequence[int]) -> Placement:
        """Return where the pixels that it runs on, which have this shape, lie in the image."""
        placement = _whole_placement(tuple(shape), self.axes)
        for window in reversed(self.windows):
            spans = [window.spans[axis] for axis in self.axes]
            placement = Placement(
                tuple(span.image_size for span in spans),
                tuple(map(Span.in_image, spans, placement.indices)),
            )
        return placement

    def within(self, window: Window) -> "Step":
        """Return the step for a window: aux inputs cropped to it, and planes numbered from 0."""
        step = self._replace(
            aux_inputs={name: window.read(image) for name, image in self.aux_inputs.items()},
            windows=(*self.windows, window),
        )
        if self.calibrations is not None:
            step = step._replace(calibrations=window.read(self.calibrations))
        if self.reductions is None:
            return step
        batch = self.batch_axes(len(window.spans))
        indices = itertools.product(*(window.spans[axis].indices() for axis in batch))
        pairs = zip(self.planes(window.shape), indices, strict=True)
        # Pooling by an earlier step leaves fewer planes than the window has.
        return step._replace(
            reductions={a: self.reductions[b] for a, b in pairs if b in self.reductions}
        )


Steps = tuple[Step, ...]


@lru_cache(maxsize=64)
def _whole_placement(shape: tuple[int, ...], axes: tuple[int, ...]) -> Placement:
    return Placement.whole([shape[axis] for axis in axes])


def parse_axes(value: Any) -> tuple[tuple[int, ...], Dims]:
    """Check an `axes` argument, and return a step's `axes` and `dims`.

    Where it has names, the last axes stand in until the image is known.
    """
    given = value if checks.is_sequence(value) else [value]
    if not any(isinstance(axis, str) for axis in given):
        return checks.axes(value), None
    dims = tuple(axis if isinstance(axis, str) else checks.integer(axis, "axes") for axis in given)
    return tuple(range(-len(dims), 0)), dims


def within(steps: Steps, window: Window) -> Steps:
    return tuple(step.within(window) for step in steps)


def calibrate(steps: Steps, bands: Sequence[Calibration], axis: int, ndim: int) -> Steps:
    """Tell the steps that need it the calibration of their input, given that of the image.

    `bands` holds one for each index along `axis`, or one for the whole image.
    """
    calibrated = list(steps)
    for index, step in enumerate(steps):
        if not step.operation.needs_calibration:
            continue
        earlier = steps[:index]
        current = [band.after([it.results[0] for it in earlier]) for band in bands]
        if len(set(current)) == 1 or axis in pooled_axes(earlier, ndim):
            current = current[:1]  # a pooled result is described as its first band is
        elif axis in step.spanned_axes(ndim):
            raise ValueError(
                "the bands differ in scale, offset or unit, so they cannot be filtered together"
            )
        shape = [len(current) if other == axis else 1 for other in range(ndim)]
        calibrated[index] = step._replace(calibrations=np.array(current).reshape(shape))
    return tuple(calibrated)


def result_shape(steps: Steps, shape: tuple[int, ...]) -> tuple[int, ...]:
    for step in steps:
        shape = step.result_shape(shape)
    return shape


def remaps(steps: Steps) -> bool:
    """Return whether any step is a remapping, so that they cannot all share one window."""
    return any(isinstance(step.operation, Remapping) for step in steps)


def may_add_missing(steps: Steps, shape: tuple[int, ...]) -> bool:
    """Return whether an image of this shape that has no missing pixels may get some."""
    for step in steps:
        operation, shape = step.operation, step.result_shape(shape)
        if operation.nodata_effect == "moved" and not step.border.is_missing:
            if operation.may_lose_positions([shape[axis] for axis in step.axes]):
                return True
        elif operation.nodata_effect not in ("kept", "filled"):
            return True
    return False


def class_count(steps: Steps) -> int:
    """Return how many classes the steps' results number, or 0 if none of them is a class map.

    A class map remains one through rank filters.
    """
    for step in reversed(steps):
        if not step.operation.keeps_type:
            return int(max(result.classes for result in step.results))
    return 0


def pooled_axes(steps: Steps, ndim: int) -> set[int]:
    """Return the axes of bands that some step pools into a single result."""
    axes = (step.band_axis(ndim) for step in steps if step.operation.bands == "pooled")
    return {axis for axis in axes if axis is not None}


def reach_of(steps: Steps, ndim: int) -> tuple[Reach, ...]:
    """Return the combined reach of all the steps along each axis."""
    reach = [Reach()] * ndim
    for step in steps:
        operation = step.operation
        for axis, halo in zip(step.axes, operation.halo, strict=True):
            wraps = halo > 0 and step.border.mode == "wrap"
            reach[axis] = reach[axis].then(Reach(halo, wraps, operation.alignment))
        if (band := step.band_axis(ndim)) is not None:
            reach[band] = Reach(FULL_AXIS)
    return tuple(reach)


def split_first_stage(steps: Steps, max_halo: int) -> tuple[Steps, Steps]:
    """Split the steps into a first stage and the rest, where an iteration outgrows `max_halo`."""
    used = 0
    for index, step in enumerate(steps):
        halo = max(step.operation.halo)
        if used + halo > max_halo and (halves := step.operation.split(max(max_halo - used, 0))):
            first = step._replace(operation=halves[0])
            return (*steps[:index], first), (
                step._replace(operation=halves[1]),
                *steps[index + 1 :],
            )
        used += halo
    return steps, ()

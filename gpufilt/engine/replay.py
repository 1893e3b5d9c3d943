"""Repeats a call that was a single launch, without planning it again.

On a small image or on a GPU, checking and packing the arguments takes longer than the kernel.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..backends import dispatch
from ..backends.compiled.launch import WIDEST_ACCESS
from ..backends.compiled.recording import Recording, recorded
from ..core.image import Array, DType
from ..core.optional import is_instance
from .containers import may_overlap
from .eager import on_device
from .operation import Operation
from .options import CallOptions
from .step import Steps

_MAX_REPLAYS_PER_OPERATION = 16


class _Replay(NamedTuple):
    """A recorded launch, with the shape and the type of each of its results."""

    launch: Recording
    results: list[tuple[tuple[int, ...], DType]]

    def run(self, image: Array, outs: list[Array] | None) -> list[Array]:
        results = outs or [self.launch.backend.empty(*like) for like in self.results]
        self.launch.run((image, *results))
        return results


_replays: "WeakKeyDictionary[Operation, dict[Hashable, _Replay | None]]" = WeakKeyDictionary()


def replay_or_plan(
    steps: Steps,
    image: Any,
    options: CallOptions,
    outs: list[Any] | None,
    planned: Callable[[], list[Array]],
) -> list[Array]:
    """Replay the launch of an earlier call like this one, or else run `planned` and record it."""
    if (key := _key(steps, image, options, outs or ())) is None:
        return planned()
    known = _replays.setdefault(steps[-1].operation, {})
    try:
        replay = known.get(key)
    except TypeError:  # an option is unhashable, and planning will say which
        return planned()
    if replay:
        if type(image) is np.ndarray:
            return replay.run(image, outs)
        with on_device(image.device.id, options):
            return replay.run(image, outs)
    if key in known:  # it was not a single launch
        return planned()
    with recorded() as launches:
        results = planned()
    if len(known) >= _MAX_REPLAYS_PER_OPERATION:
        known.clear()
    launch = Recording.of(launches, (image, *results))
    known[key] = launch and _Replay(launch, [(it.shape, it.dtype) for it in results])
    return results


def _key(steps: Steps, image: Any, options: CallOptions, outs: Any) -> Hashable | None:
    """Return everything that the launch depends on, except for the arrays' addresses.

    Return None if the call cannot be replayed.
    """
    kind = type(image)
    if kind is np.ndarray:
        backend = dispatch.backend_for_host(options.backend, image.size)
        if backend.device is not None or backend.implementation != "compiled":
            return None
        key: list[Any] = [backend]
    elif is_instance(image, "cupy", "ndarray"):
        gpu = dispatch.backend_for_device(options.backend, image.device.id)
        key = [gpu, gpu.stream_key()]  # the stream in which its tables were sent
    else:
        return None
    for out in outs:
        if type(out) is not kind or may_overlap(image, out):
            return None
    for array in image, *outs:
        key += array.shape, array.strides, array.dtype
        if kind is np.ndarray:
            key.append(array.flags.num)  # aligned, writeable
        else:
            key += array.device.id, array.data.ptr % WIDEST_ACCESS
    for step in steps:
        if step.aux_inputs or step.operation.has_callback or step.calibrations is not None:
            return None
        key += step.axes, step.border, step.selected
    key += (step.operation for step in steps[:-1])  # the last one owns the key
    # The key holds the types too: 0 and False are equal, but only one of them is a valid nodata.
    key += options, type(options.nodata), type(options.out_nodata)
    return tuple(key)

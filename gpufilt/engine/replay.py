"""Repeats the launches of an earlier call, without planning them again.

On a small image or on a GPU, checking and packing the arguments takes longer than the kernels.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import combinations
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..backends import dispatch
from ..backends.compiled.launch import WIDEST_ACCESS
from ..backends.compiled.recorded_call import RecordedCall
from ..backends.compiled.recording import recorded
from ..core.image import Array, DType
from ..core.optional import is_instance
from .containers import may_overlap
from .eager import on_device
from .operation import Operation
from .options import CallOptions
from .step import Steps
from .stored import is_on_disk

_MAX_REPLAYS_PER_OPERATION = 16
_MAX_HELD_BYTES = 64 << 20  # in the tables and spectra of all replays


class _Replay(NamedTuple):
    """A recorded call, with the shape and the type of each of its results."""

    call: RecordedCall
    results: list[tuple[tuple[int, ...], DType]]

    def run(self, inputs: list[Array], outs: list[Array] | None) -> list[Array] | None:
        results = outs or [self.call.backend.empty(*like) for like in self.results]
        return results if self.call.run(inputs + results) else None


_replays: "WeakKeyDictionary[Operation, dict[Hashable, _Replay | None]]" = WeakKeyDictionary()
_held_bytes = 0  # by all that were recorded since `_replays` was last emptied


def replay_or_plan(
    steps: Steps,
    image: Any,
    options: CallOptions,
    outs: list[Any] | None,
    planned: Callable[[], list[Array]],
) -> list[Array]:
    """Replay the launches of an earlier call like this one, or else run `planned` and record it."""
    inputs = [image]
    for step in steps:
        inputs += step.aux_inputs.values()
    if (key := _key(steps, inputs, options, outs or ())) is None:
        return planned()
    known = _replays.setdefault(steps[-1].operation, {})
    try:
        replay = known.get(key)
    except TypeError:  # an option is unhashable, and planning will say which
        return planned()
    if replay:
        if type(image) is np.ndarray:
            replayed = replay.run(inputs, outs)
        else:
            with on_device(image.device.id, options):
                replayed = replay.run(inputs, outs)
        if replayed:
            return replayed
        known.pop(key, None)  # these pixels need other launches, as the next ones probably do
    if key in known or not _can_be_recorded([*inputs, *(outs or ())]):
        return planned()
    with recorded() as notes:
        results = planned()
    call = RecordedCall.of(notes, inputs + results)
    replay = call and _Replay(call, [(it.shape, it.dtype) for it in results])
    _keep(steps[-1].operation, key, replay)
    return results


def _keep(operation: Operation, key: Hashable, replay: _Replay | None) -> None:
    """Keep a replay, or the fact that there is none. Others make room for it if need be."""
    global _held_bytes
    size = replay.call.held_bytes if replay else 0
    _held_bytes += size
    if size and _held_bytes > _MAX_HELD_BYTES:
        _replays.clear()
        _held_bytes = size
    known = _replays.setdefault(operation, {})
    if len(known) >= _MAX_REPLAYS_PER_OPERATION:
        known.clear()
    known[key] = replay


def _can_be_recorded(arrays: Sequence[Array]) -> bool:
    """Return whether only kernels will touch the arrays, and each address lies in just one."""
    if any(is_on_disk(array) or array.dtype.kind == "c" for array in arrays):
        return False
    return not any(may_overlap(*pair) for pair in combinations(arrays, 2))


def _key(
    steps: Steps, inputs: list[Any], options: CallOptions, outs: Sequence[Any]
) -> Hashable | None:
    """Return everything that the launches depend on, except for the arrays' addresses.

    Return None if the call cannot be replayed.
    """
    kind = type(image := inputs[0])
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
    for array in *inputs, *outs:
        if type(array) is not kind:
            return None
        key += array.shape, array.strides, array.dtype
        if kind is np.ndarray:
            key.append(array.flags.num)  # aligned, writeable
        else:
            key += array.device.id, array.data.ptr % WIDEST_ACCESS
    for out in outs:
        for array in inputs:
            if may_overlap(array, out):
                return None
    for step in steps:
        if step.operation.has_callback or step.calibrations is not None:
            return None
        key += step.operation, step.axes, step.border, step.selected
    del key[-4]  # the last operation owns the key, which must not keep it alive
    # The key holds the types too: 0 and False are equal, but only one of them is a valid nodata.
    key += options, type(options.nodata), type(options.out_nodata)
    return tuple(key)

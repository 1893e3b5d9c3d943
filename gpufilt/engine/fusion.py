"""Finds the steps at the start of a pipeline that can share one launch.

No operation knows of this. Each is planned as always, but in a rehearsal, and joins a chain if its
launches turn out to allow that.
"""

import math
from collections.abc import Callable
from functools import partial

from ..backends.base import Backend
from ..backends.compiled import recording
from ..backends.compiled.backend import CompiledBackend
from ..backends.compiled.chains import Chain
from ..core.image import Source, Target
from .operation import FULL_AXIS
from .step import Step, Steps, Targets, reach_of

_MIN_PIXELS = 1 << 18


def longest_chain(
    backend: Backend,
    steps: Steps,
    source: Source,
    targets: Targets | None,
    apply: Callable[[Step, Source, Targets, Backend], None],
) -> Chain | None:
    """Plan as many of the first steps as can join one launch. Return None if there are none.

    The last of all steps writes to `targets`, if there are any. `apply` runs a step, given a target
    for each result of its operation.
    """
    shape, dtype = source.pixels.shape, source.work_dtype
    if not isinstance(backend, CompiledBackend) or not backend.limits.chains(shape):
        return None
    # A small image repays the planning only if the whole call becomes one launch, and is replayed.
    is_small = backend.device is None and source.pixels.size < _MIN_PIXELS
    if is_small and not _may_be_replayed(source, targets):
        return None
    chain = Chain(backend, shape, dtype)
    for index, step in enumerate(steps):
        reach = reach_of((step,), len(shape))
        if any(axis.halo == FULL_AXIS for axis in reach):
            break
        kept = targets if targets and index == len(steps) - 1 else (Target(chain.placeholder()),)
        written = step.all_targets(kept, chain.placeholder)
        results = [target.pixels for target in (*kept, *written)]
        halos = [math.inf if axis.wraps else axis.halo for axis in reach]
        if not chain.extend(partial(apply, step, source, written), results, halos):
            break
        source = Source(results[0], dtype)
    return chain if chain.filters >= (len(steps) if is_small else 1) else None


def _may_be_replayed(source: Source, targets: Targets | None) -> bool:
    if not targets or not recording.awaits_a_launch():
        return False
    return source.nodata_mask is None and all(it.nodata_mask is None for it in targets)

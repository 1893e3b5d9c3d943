"""Fills the gaps in a series of frames along a motion."""

import math
from typing import Any

from ...engine.operation import Context, Operation
from . import primitives
from .filling import Inpainting, without_mirror
from .primitives import PATCH_RADIUS, Paths
from .time_stepping import MODES, Progress

_REACH_IN_DISTANCES, _SHORTEST_REACH, _LONGEST_REACH = 4, 128, 1 << 20
_COMPONENTS = ("direction vy", "direction vx")


class SeriesInpainting(Operation):
    """Interpolates along the paths of a motion, and then fills what is left within each frame."""

    modes = MODES
    nodata_effect = "filled"

    def __init__(
        self,
        distance: int,
        rho: float,
        velocity: tuple[Any, Any],
        where: Any,
        progress: Progress | None,
    ) -> None:
        word = where if isinstance(where, str) else "all"
        given = dict(zip(_COMPONENTS, velocity, strict=True))
        self._steady = {name: it for name, it in given.items() if isinstance(it, float)}
        self.aux_inputs = {name: it for name, it in given.items() if name not in self._steady}
        if not isinstance(where, str):
            self.aux_inputs["where"] = where

        # The halo must be known before an image of velocities is read, so its paths are cut short.
        is_steady = len(self._steady) == len(_COMPONENTS)
        reach = (
            _LONGEST_REACH if is_steady else max(_REACH_IN_DISTANCES * distance, _SHORTEST_REACH)
        )
        self._paths = Paths((), distance, reach, needs_both_ends=word == "enclosed")
        self._within_frames = Inpainting(distance, rho, None, word, progress)
        self.has_callback = progress is not None
        self.temporaries = self._within_frames.temporaries + 2

        frames = self._paths.most_frames
        drifts = (min(frames * abs(self._steady.get(name, reach)), reach) for name in _COMPONENTS)
        around = PATCH_RADIUS + max(self._within_frames.halo)
        self.halo = (frames, *(math.ceil(drift) + around for drift in drifts))

    def apply(self, context: Context) -> None:
        backend, original = context.backend, context.source
        given: dict[str, Any] = {**self._steady, **context.aux_inputs}
        paths = self._paths._replace(velocity=tuple(given[name] for name in _COMPONENTS))
        traced = original
        if original.may_have_missing:
            target, traced = context.temporary(original)
            primitives.interpolate_paths(backend, without_mirror(original), target, paths)

        rest = context._replace(source=traced, aux_inputs={})
        if (wanted := context.aux_inputs.get("where")) is None:
            self._within_frames.apply(rest)
            return
        target, filled = context.temporary(original)
        self._within_frames.apply(rest._replace(targets=(target,)))
        primitives.reopen_holes(backend, filled, context.target, original, wanted, 0)

"""Keeps the steps of recent calls, so that a call with equal arguments can be replayed."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import zip_longest
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..core.image import Array, DType
from ..core.optional import is_instance
from ..engine.step import Step

Planner = Callable[[tuple[Any, ...], dict[str, Any]], Step]

_PLAIN_TYPES = frozenset((int, float, str, bool, type(None)))
_MAX_MASK_BYTES = 64 << 10
_MAX_ITEMS = 256


class _NotKept(Exception):
    """An argument cannot be part of a key, or a plan needs more of an image than its layout."""


@dataclass(frozen=True)
class _Image:
    """Stands in for an image while a step is planned, so that the step serves any such image."""

    number: int
    shape: tuple[int, ...]
    dtype: DType

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def _refuse(self, *args: Any, **keywords: Any) -> NoReturn:
        raise _NotKept

    __array__ = __getitem__ = __iter__ = __len__ = _refuse


class HostImage(_Image):
    """Stands in for a NumPy array. A plan that checks its values is made anew for each call."""


class _Values(NamedTuple):
    """A small array, such as a mask."""

    content: bytes
    shape: tuple[int, ...]
    dtype: DType


class StepCache:
    """Plans the steps of one operator. `images` are the names of its arguments that are images."""

    def __init__(self, plan: Planner, parameters: tuple[str, ...], images: tuple[str, ...]) -> None:
        self._plan, self._parameters, self._images = plan, parameters, images

    def step(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> Step:
        values = (*args, *keywords.values())
        if _PLAIN_TYPES.issuperset(map(type, values)):
            return _plain_step(self._plan, *args, **keywords)
        images: list[Array] = []
        named = zip_longest((*self._parameters[: len(args)], *keywords), values)
        try:
            key = [_frozen(it, images if name in self._images else None) for name, it in named]
        except _NotKept:
            return self._plan(args, keywords)
        if (step := _frozen_step(self._plan, tuple(key), tuple(keywords))) is None:
            return self._plan(args, keywords)
        return step._replace(aux_inputs=_with_images(step.aux_inputs, images)) if images else step


@lru_cache(maxsize=64, typed=True)
def _plain_step(plan: Planner, /, *args: Any, **keywords: Any) -> Step:
    return plan(args, keywords)


@lru_cache(maxsize=64)
def _frozen_step(plan: Planner, key: tuple[Hashable, ...], names: tuple[str, ...]) -> Step | None:
    """The last values of the key are the keywords of these names."""
    values, count = tuple(map(_thawed, key)), len(key) - len(names)
    try:
        step = plan(values[:count], dict(zip(names, values[count:], strict=True)))
    except (_NotKept, TypeError, ValueError):  # the true arguments make the clearer error
        return None
    # An image that is given as a list of planes would keep their stand-ins.
    return None if any(type(it) in (tuple, list) for it in step.aux_inputs.values()) else step


def _frozen(value: Any, images: list[Array] | None) -> Hashable:
    """Return a key that no later change can reach. Where `images` are allowed, add them to it."""
    kind = type(value)
    if kind in _PLAIN_TYPES or isinstance(value, np.number):
        return kind, value
    if kind in (tuple, list) and len(value) <= _MAX_ITEMS:
        return kind, tuple(_frozen(item, images) for item in value)
    is_array = kind is np.ndarray or is_instance(value, "cupy", "ndarray")
    if images is not None and is_array and value.ndim > 1:
        images.append(value)
        stand_in = HostImage if kind is np.ndarray else _Image
        return _Image, stand_in(len(images) - 1, value.shape, value.dtype)
    if kind is np.ndarray and value.dtype.kind in "biuf" and value.nbytes <= _MAX_MASK_BYTES:
        return kind, _Values(value.tobytes(), value.shape, value.dtype)
    raise _NotKept


def _thawed(key: Any) -> Any:
    kind, value = key
    if kind is np.ndarray:
        return np.frombuffer(value.content, value.dtype).reshape(value.shape).copy()
    return kind(map(_thawed, value)) if kind in (tuple, list) else value


def _with_images(aux_inputs: Mapping[str, Any], images: list[Array]) -> dict[str, Any]:
    return {
        name: images[it.number] if isinstance(it, _Image) else it for name, it in aux_inputs.items()
    }

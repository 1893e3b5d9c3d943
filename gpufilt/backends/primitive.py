"""A primitive: one computation, declared once and implemented for each kind of backend."""

from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from .base import Backend

P = ParamSpec("P")
R = TypeVar("R")
B = TypeVar("B", bound=Backend)

PRIMITIVES: list["Primitive[Any, Any]"] = []


class Primitive(Generic[P, R]):
    """Decorates a declaration, whose signature and docstring say what the primitive computes.

    A call runs the implementation that suits the backend in its first argument. Unless the
    declaration says otherwise, its sources and targets have the same shape, do not overlap, and
    lie in that backend's memory. A primitive does not pickle, so an operation never stores one.
    """

    def __init__(self, declaration: Callable[Concatenate[Backend, P], R]) -> None:
        self.name, self.__doc__ = declaration.__name__, declaration.__doc__
        self.implementations: dict[str, Callable[..., R]] = {}
        PRIMITIVES.append(self)

    def __call__(self, backend: Backend, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.implementations[backend.implementation](backend, *args, **kwargs)

    def reference(self, function: Callable[Concatenate[B, P], R]) -> None:
        """Register the implementation in NumPy."""
        self.implementations["reference"] = function

    def compiled(self, function: Callable[Concatenate[B, P], R]) -> None:
        """Register the implementation that launches kernels, on a GPU or a CPU."""
        self.implementations["compiled"] = function

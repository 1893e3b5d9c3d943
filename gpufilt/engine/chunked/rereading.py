"""Copies the graph of a Dask array under new keys, so that its chunks are computed once more.

Dask keeps a chunk in memory until the last task that needs it has run. If every pass over an image
shared its chunks, the whole image would be held from the first pass to the last. Dask's own
`graph_manipulation.clone` does not rename the dependencies of `Task` objects.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any

import dask.array as da
from dask.core import istask
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer

STATISTICS = "gpufilt-statistics"
"""The prefix of the layers that hold an image's statistics, which are small and so are shared."""


def reread(array: Any, suffix: str) -> Any:
    """Return the same array, with tasks of its own whose keys end in `suffix`."""
    graph = array.__dask_graph__()
    copied: dict[str, Layer] = {}
    shared, waiting = set(), list(array.__dask_layers__())
    while waiting:
        name = waiting.pop()
        if name in copied or name in shared:
            continue
        layer, inputs = graph.layers[name], graph.dependencies[name]
        if name.startswith(STATISTICS) or not (inputs or _has_tasks(layer)):
            shared.add(name)
        else:
            copied[name] = layer
            waiting += inputs
    if not copied:
        return array

    name = _renamed(array.name, suffix)
    layers = {**graph.layers, name: _RenamedLayer(list(copied.values()), suffix)}
    graph = HighLevelGraph(layers, {**graph.dependencies, name: shared})
    return da.Array(graph, name, array.chunks, meta=array._meta)


def _has_tasks(layer: Any) -> bool:
    """Return whether a layer computes anything. One that was persisted just holds its chunks."""
    return not layer.is_materialized() or any(map(istask, layer.values()))


class _RenamedLayer(Layer):  # type: ignore[misc]
    """The tasks of some layers under new keys. Like theirs, they are made at their first use."""

    def __init__(self, layers: list[Any], suffix: str) -> None:
        super().__init__()
        self._layers, self._suffix = layers, suffix

    @cached_property
    def _tasks(self) -> dict[Hashable, Any]:
        tasks = {key: task for layer in self._layers for key, task in layer.items()}
        keys = {key: _renamed(key, self._suffix) for key in tasks}
        return {keys[key]: _substituted(task, keys, keys[key]) for key, task in tasks.items()}

    def __getitem__(self, key: Hashable) -> Any:
        return self._tasks[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return MaterializedLayer, (self._tasks,)

    def is_materialized(self) -> bool:
        return "_tasks" in vars(self)

    def get_output_keys(self) -> Any:
        return self._tasks.keys()


def _renamed(key: Any, suffix: str) -> Any:
    return (_renamed(key[0], suffix), *key[1:]) if isinstance(key, tuple) else f"{key}-{suffix}"


def _substituted(task: Any, keys: Mapping[Hashable, Hashable], own_key: Any = None) -> Any:
    """Return a task that refers to the new keys. It is a `Task` object, or tuples and lists."""
    kind = type(task)
    if any(base.__module__ == "dask._task_spec" for base in kind.__mro__):
        needed = getattr(task, "dependencies", None)
        if needed is None:  # a mere reference to a key
            return task.substitute({task.key: keys.get(task.key, task.key)})
        return task.substitute({key: keys[key] for key in needed if key in keys}, key=own_key)
    if kind is list:
        return [_substituted(item, keys) for item in task]
    if kind is dict:
        return {name: _substituted(item, keys) for name, item in task.items()}
    if kind is tuple and istask(task):
        return (task[0], *(_substituted(item, keys) for item in task[1:]))
    try:
        return keys.get(task, task) if kind in (str, tuple) else task
    except TypeError:  # an unhashable tuple is no key
        return task

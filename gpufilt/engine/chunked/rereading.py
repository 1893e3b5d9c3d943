"""Copies the graph of a Dask array under new keys, so that its chunks are computed once more.

Dask keeps a chunk in memory until the last task that needs it has run. If the passes over an image
shared its chunks, the whole image would be held from the first pass to the last. It would also be
held if idle workers could read for one pass while the pass before it is still being added up.

Dask's own `graph_manipulation.bind` cannot serve. It does not rename the dependencies of `Task`
objects, and it would make every image of a stack wait for the statistics of all the others.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import dask.array as da
from dask.core import istask
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer

STATISTICS = "gpufilt-statistics"
"""The prefix of the layers that hold an image's statistics, which are small and so are shared."""

Key = Any
Uses = Callable[[], Iterable[tuple[Key, frozenset[Key]]]]
"""Lists each use of a chunk: its key, and the keys of the statistics that the use waits for."""


def reread(array: Any, suffix: str, uses: Uses, awaited_layers: Iterable[str]) -> Any:
    """Return the same array, with tasks of its own that start only when their chunks can be used.

    Their keys end in `suffix`. The statistics that they wait for are in `awaited_layers`.
    """
    graph = array.__dask_graph__()
    copied: dict[str, Layer] = {}
    shared, waiting = set(awaited_layers), list(array.__dask_layers__())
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
    layers = {**graph.layers, name: _CopiedLayer(list(copied.values()), suffix, uses)}
    graph = HighLevelGraph(layers, {**graph.dependencies, name: shared})
    return da.Array(graph, name, array.chunks, meta=array._meta)


def _has_tasks(layer: Any) -> bool:
    """Return whether a layer computes anything. One that was persisted just holds its chunks."""
    return not layer.is_materialized() or any(map(istask, layer.values()))


class _CopiedLayer(Layer):  # type: ignore[misc]
    """The tasks of some layers under new keys. Like theirs, they are made at their first use."""

    def __init__(self, layers: list[Any], suffix: str, uses: Uses) -> None:
        notes = (note for layer in layers for note in (layer.annotations or {}).items())
        super().__init__({name: value for name, value in notes if not callable(value)})
        self._layers, self._suffix, self._uses = layers, suffix, uses

    @cached_property
    def _tasks(self) -> dict[Key, Any]:
        originals = {key: task for layer in self._layers for key, task in layer.items()}
        keys = {key: _renamed(key, self._suffix) for key in originals}
        inputs: dict[Key, list[Key]] = {key: [] for key in originals}
        tasks = {
            keys[key]: _substituted(task, keys, inputs[key], keys[key])
            for key, task in originals.items()
        }
        awaited = _awaited(self._uses(), inputs)
        for key, own in awaited.items():
            earlier = (awaited[it] for it in inputs[key] if istask(originals[it]))
            if istask(originals[key]) and (missing := own.difference(*earlier)):
                tasks[keys[key]] = (_after, tasks[keys[key]], sorted(missing))
        return tasks

    def __getitem__(self, key: Key) -> Any:
        return self._tasks[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return MaterializedLayer, (self._tasks, self.annotations)

    def is_materialized(self) -> bool:
        return "_tasks" in vars(self)

    def get_output_keys(self) -> Any:
        return self._tasks.keys()


def _after(value: Any, _awaited: Any) -> Any:
    return value


def _awaited(
    uses: Iterable[tuple[Key, frozenset[Key]]], inputs: Mapping[Key, list[Key]]
) -> dict[Key, frozenset[Key]]:
    """Return for each task the statistics that all the uses of its result wait for."""
    awaited: dict[Key, frozenset[Key]] = {}
    waiting = list(uses)
    while waiting:
        key, wanted = waiting.pop()
        common = awaited.get(key, wanted) & wanted
        if common != awaited.get(key):
            awaited[key] = common
            waiting += [(earlier, common) for earlier in inputs[key]]
    return awaited


def _renamed(key: Key, suffix: str) -> Key:
    return (_renamed(key[0], suffix), *key[1:]) if isinstance(key, tuple) else f"{key}-{suffix}"


def _substituted(task: Any, keys: Mapping[Key, Key], found: list[Key], own_key: Key = None) -> Any:
    """Return a task that refers to the new keys, and add the old ones that it had to `found`.

    A task is made of tuples and lists, and in later versions of Dask also of objects.
    """
    kind = type(task)
    if kind is list:
        return [_substituted(item, keys, found) for item in task]
    if kind is dict:
        return {name: _substituted(item, keys, found) for name, item in task.items()}
    if kind is tuple and istask(task):
        return (task[0], *(_substituted(item, keys, found) for item in task[1:]))
    if kind in (str, tuple):
        try:
            new_key = keys[task]
        except (KeyError, TypeError):  # it is a plain value, and may be unhashable
            return task
        found.append(task)
        return new_key
    if not any(base.__module__ == "dask._task_spec" for base in kind.__mro__):
        return task
    is_reference = not hasattr(task, "dependencies")
    own = {
        key: keys[key] for key in ([task.key] if is_reference else task.dependencies) if key in keys
    }
    found += own
    if is_reference:
        return task.substitute(own) if own else task
    return task.substitute(own, key=own_key)

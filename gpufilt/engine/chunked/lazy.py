"""Runs steps on a Dask array: each chunk becomes the core of a window.

Whole-image statistics are taken in passes, for each chunk of a batch apart. So one image of a stack
depends on no chunk of another.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from ...core.optional import is_instance
from .. import reductions
from ..options import CallOptions
from ..routes import Route
from ..step import Steps, pooled_axes, result_shape
from ..stored import StoredArray, is_on_disk
from ..survey import surveyed
from . import tasks
from .grid import Position, WindowGrid, chunk_key
from .rereading import STATISTICS, Key, reread
from .tasks import Job

_PARTIALS_PER_MERGE = 8


def filter_lazily(steps: Steps, image: Any, options: CallOptions) -> list[Any]:
    """Return a Dask array for each result. Nothing is computed yet, not even the statistics."""
    if np.isnan(image.shape).any():
        raise ValueError("image has chunks of unknown size; call its compute_chunk_sizes() first")
    steps = surveyed(steps, image.shape)
    job, count = Job.of(steps, image.dtype, options), len(steps[-1].results)
    meta = np.zeros_like(image._meta, job.types.result)
    if image.size == 0:
        empty = np.zeros_like(meta, shape=result_shape(steps, image.shape))
        return [da.from_array(empty, chunks=-1, asarray=False)] * count

    graph, grid = _Graph(job, steps, image), WindowGrid(steps, image)
    for index in range(len(steps)):
        graph.add_statistics(index)
    pooled = pooled_axes(steps, image.ndim)
    chunks = tuple((1,) if axis in pooled else sizes for axis, sizes in enumerate(grid.chunks))
    names = graph.add_results(grid, count)
    whole = HighLevelGraph(graph.layers, graph.dependencies)
    return [da.Array(whole, name, chunks, meta=meta) for name in names]


class _Statistics(NamedTuple):
    """The tasks that hold one step's reductions after a pass, one for each chunk of its batch."""

    name: str
    grid: WindowGrid
    batch_axes: list[int]
    step_index: int

    def keys_for(self, route: Route) -> list[Key]:
        """Return the keys that cover all the planes of the step's window on a route."""
        window = route.window_of(self.step_index)
        along = (self.grid.chunks_under(window.spans[axis], axis) for axis in self.batch_axes)
        return [(self.name, 0, *group) for group in itertools.product(*along)]


class _Graph:
    """The task graph of one call, which is built layer by layer."""

    def __init__(self, job: Job, steps: Steps, image: Any) -> None:
        self._job, self._steps, self._image = job, steps, image
        self._inputs = [[_chunked(it, image) for it in step.aux_inputs.values()] for step in steps]
        names = [array.name for arrays in ([image], *self._inputs) for array in arrays]
        self._token = tokenize(job, names)
        self._job_key = f"{STATISTICS}-job-{self._token}"
        self._statistics: dict[int, _Statistics] = {}
        self.layers: dict[str, Any] = {self._job_key: {self._job_key: job}}
        self.dependencies: dict[str, set[str]] = {self._job_key: set()}

    def add_statistics(self, index: int) -> None:
        """Add all the passes of one step's reductions, if it has any."""
        shape = result_shape(self._steps[:index], self._image.shape)
        start = self._job.initial_reduction(index, shape)
        if start is None:
            return
        grid = WindowGrid(self._steps[: index + 1], self._image)
        axes = self._steps[index].batch_axes(self._image.ndim)
        name = f"{STATISTICS}-{self._token}-{index}"
        initial = {}
        for group in itertools.product(*(range(len(grid.spans[axis])) for axis in axes)):
            cores = zip(axes, group, strict=True)
            planes = [range(shape[axis])[grid.spans[axis][at].core] for axis, at in cores]
            initial[name, 0, *group] = (partial(tasks.start_reductions, start, planes),)
        self._add_layer(name, initial, [])
        self._statistics[index] = _Statistics(name, grid, axes, index)
        arrays = self._windowed(grid, index + 1)
        for number in range(start.passes):
            token = tokenize(self._token, index, number)
            self._add_pass(index, token, self._reread(grid, arrays, token))

    def _add_pass(self, index: int, token: str, arrays: Sequence[Any]) -> None:
        before, name = self._statistics[index], f"{STATISTICS}-{token}"
        layer: dict[Key, Any] = {}
        groups = defaultdict(list)
        for position, route, arguments in self._arguments(before.grid, arrays):
            key = (f"gpufilt-partial-{token}", *position)
            layer[key] = (partial(tasks.reduce_chunk, index, route), *arguments)
            groups[tuple(position[axis] for axis in before.batch_axes)].append(key)
        for group, keys in groups.items():
            total = _add_in_a_tree(layer, keys, (f"gpufilt-merge-{token}", *group))
            layer[name, 0, *group] = (tasks.advance_reductions, (before.name, 0, *group), total)
        self._add_layer(name, layer, arrays)
        self._statistics[index] = before._replace(name=name)

    def add_results(self, grid: WindowGrid, count: int) -> list[str]:
        """Add the tasks that filter the chunks, and return the name of each result."""
        name = f"gpufilt-{self._token}"
        arrays = self._windowed(grid, len(self._steps))
        if self._statistics:
            arrays = self._reread(grid, arrays, self._token)
        layer = {
            (name, *position): (partial(tasks.filter_chunk, route), *arguments)
            for position, route, arguments in self._arguments(grid, arrays)
        }
        self._add_layer(name, layer, arrays)
        if count == 1:
            return [name]
        names = [f"gpufilt-result-{self._token}-{number}" for number in range(count)]
        for number, own in enumerate(names):
            self.layers[own] = {(own, *key[1:]): (itemgetter(number), key) for key in layer}
            self.dependencies[own] = {name}
        return names

    def _windowed(self, grid: WindowGrid, count: int) -> list[Any]:
        """Return the windows of the image, and of the aux inputs of the first `count` steps."""
        by_step = enumerate([[self._image], *self._inputs[:count]], start=-1)
        return [grid.overlapping(array, index) for index, arrays in by_step for array in arrays]

    def _reread(self, grid: WindowGrid, arrays: Sequence[Any], token: str) -> list[Any]:
        """Return the arrays for another pass, which waits for the statistics so far."""
        known = list(self._statistics.values())
        layers = [it.name for it in known]
        return [reread(it, token, partial(_uses, grid, it, known), layers) for it in arrays]

    def _arguments(
        self, grid: WindowGrid, arrays: Sequence[Any]
    ) -> Iterator[tuple[Position, Route, tuple[Any, ...]]]:
        """Yield each route, with the keys of the job, of its statistics and of its chunks."""
        for position, route in grid.routes.items():
            statistics = [it.keys_for(route) for it in self._statistics.values()]
            chunks = [chunk_key(array, position) for array in arrays]
            yield position, route, (self._job_key, statistics, *chunks)

    def _add_layer(self, name: str, layer: dict[Key, Any], arrays: Sequence[Any]) -> None:
        """Add tasks that need the arrays' chunks, and the statistics so far."""
        needed = {self._job_key, *(it.name for it in self._statistics.values())}
        for array in arrays:
            graph = array.__dask_graph__()
            self.layers.update(graph.layers)
            self.dependencies.update(graph.dependencies)
            needed.update(array.__dask_layers__())
        self.layers[name], self.dependencies[name] = layer, needed


def _uses(
    grid: WindowGrid, array: Any, statistics: Sequence[_Statistics]
) -> Iterator[tuple[Key, frozenset[Key]]]:
    """Yield the key of each window's chunk, with the keys of the statistics that it needs."""
    for position, route in grid.routes.items():
        needed = frozenset(key for it in statistics for key in it.keys_for(route))
        yield chunk_key(array, position), needed


def _add_in_a_tree(layer: dict[Key, Any], keys: list[Key], prefix: Key) -> Key:
    """Add tasks that merge the partials under `keys`, and return the key of their total."""
    depth = 0
    while len(keys) > 1:
        merges = {
            (*prefix, depth, at): (reductions.merge_partials, keys[at : at + _PARTIALS_PER_MERGE])
            for at in range(0, len(keys), _PARTIALS_PER_MERGE)
        }
        layer.update(merges)
        keys, depth = list(merges), depth + 1
    return keys[0]


def _chunked(aux_input: Any, image: Any) -> Any:
    """Return an aux input as a Dask array, in the image's chunks unless it has its own."""
    if is_instance(aux_input, "dask.array", "Array"):
        return aux_input
    sizes = zip(aux_input.shape, image.chunks, strict=True)
    chunks = tuple(along if size == sum(along) else min(size, max(along)) for size, along in sizes)
    if not is_on_disk(aux_input):
        return da.from_array(aux_input, chunks, asarray=False)
    # Dask would read all of a memory map, once to copy it and once to name it.
    meta = np.empty((0,) * image.ndim, aux_input.dtype)
    return da.from_array(StoredArray.of(aux_input), chunks, name=False, asarray=False, meta=meta)

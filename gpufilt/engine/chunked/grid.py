"""The windows around the chunks of a Dask array, and the tasks that gather their pixels."""

import bisect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import dask.array as da
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from ..operation import FULL_AXIS, Region
from ..routes import Route, Tracer
from ..step import Steps
from ..windows import Span, Window, join, length

Position = tuple[int, ...]
"""The index of a chunk along each axis."""

_CHUNKS_PER_WINDOW = 3
"""A remapped window may be as large as so many of the image's chunks. A rotation needs two."""
_SMALL_WINDOW = 1 << 20


class WindowGrid:
    """The windows of a Dask array, one around each chunk of the steps' result.

    Chunks are merged along an axis that the steps need in full, and empty ones are left out.
    """

    def __init__(self, steps: Steps, image: Any) -> None:
        self._tracer = tracer = Tracer(steps, image.shape)
        self.chunks = (
            _remapped_chunks(tracer, image)
            if tracer.remaps
            else tuple(
                (size,) if along.halo == FULL_AXIS else tuple(filter(None, chunks))
                for size, chunks, along in zip(image.shape, image.chunks, tracer.reach, strict=True)
            )
        )
        self._edges = [_edges(chunks) for chunks in self.chunks]
        self.spans = [
            [Span.around(slice(*ends), edges[-1], along) for ends in itertools.pairwise(edges)]
            for edges, along in zip(self._edges, tracer.reach, strict=True)
        ]

    @cached_property
    def routes(self) -> dict[Position, Route]:
        positions = itertools.product(*(range(len(spans)) for spans in self.spans))
        windows = zip(positions, map(Window, itertools.product(*self.spans)), strict=True)
        if self._tracer.remaps:
            return {at: self._tracer.route(window.core) for at, window in windows}
        return {at: Route(window) for at, window in windows}

    def chunks_under(self, span: Span, axis: int) -> list[int]:
        """Return the index along `axis` of each chunk that a span reads from."""
        return sorted({index for index, _ in _pieces(span, self._edges[axis])})

    def overlapping(self, image: Any, index: int) -> Any:
        """Return an array whose chunks are the windows. A length-1 axis is left to broadcast.

        The image is an aux input of the step with this index, or the steps' own if that is -1.
        """
        if self._tracer.remaps:
            windows = {at: route.window_of(index) for at, route in self.routes.items()}
            return _gather_windows(image, windows, tuple(map(len, self.chunks)))
        for axis, spans in enumerate(self.spans):
            if image.shape[axis] == 1:
                spans = [Span.of_one()]
            if tuple(span.size for span in spans) != image.chunks[axis]:
                image = _gather(image, axis, spans)
        return image


def _remapped_chunks(tracer: Tracer, image: Any) -> tuple[tuple[int, ...], ...]:
    """Return chunks for the result like the image's, but smaller if each would read many."""

    def around_middle(sides: Sequence[int]) -> Region:
        pairs = zip(sides, tracer.grid, strict=True)
        return tuple(slice((size - side) // 2, (size + side) // 2) for side, size in pairs)

    sides = list(map(min, image.chunksize, tracer.grid))
    for axis, extent in enumerate(tracer.extent(around_middle(sides))):
        if extent >= FULL_AXIS:  # each chunk would read all of this axis
            sides[axis] = tracer.grid[axis]
    limit = max(_CHUNKS_PER_WINDOW * math.prod(image.chunksize), _SMALL_WINDOW)
    while math.prod(map(min, tracer.extent(core := around_middle(sides)), image.shape)) > limit:
        if not (halves := tracer.halves(core, 0)):
            break
        sides = list(map(length, halves[1]))
    kept = zip(sides, tracer.grid, image.chunksize, image.shape, image.chunks, strict=True)
    return tuple(
        tuple(filter(None, own))
        if (side, size) == (own_side, own_size)
        else normalize_chunks(side, (size,))[0]
        for side, size, own_side, own_size, own in kept
    )


def chunk_key(array: Any, position: Position) -> tuple[Any, ...]:
    """Return the key of the chunk at a position, in an array that may broadcast."""
    counts = array.numblocks
    return (array.name, *[at if n > 1 else 0 for at, n in zip(position, counts, strict=True)])


def _edges(chunks: Sequence[int]) -> list[int]:
    return list(itertools.accumulate(chunks, initial=0))


def _pieces(span: Span, edges: list[int]) -> Iterator[tuple[int, slice | None]]:
    """Yield the index of each chunk that a span reads, with the slice of it or None for all."""
    for part in span.parts:
        for index in range(
            bisect.bisect(edges, part.start) - 1, bisect.bisect(edges, part.stop - 1)
        ):
            start, size = edges[index], edges[index + 1] - edges[index]
            piece = slice(max(part.start - start, 0), min(part.stop - start, size))
            if size:
                yield index, None if piece == slice(0, size) else piece


def _gather(image: Any, axis: int, spans: Sequence[Span]) -> Any:
    """Return an array with one chunk for each span along `axis`.

    Dask's own slicing and concatenation would take time in the square of the number of chunks.
    """
    token = tokenize(image.name, axis, repr([span.parts for span in spans]))
    name, rims = f"gpufilt-window-{token}", f"gpufilt-rim-{token}"
    ranges = [range(count) for count in image.numblocks]
    others = list(
        itertools.product(itertools.product(*ranges[:axis]), itertools.product(*ranges[axis + 1 :]))
    )
    edges, joined = _edges(image.chunks[axis]), partial(join, axis=axis)
    tasks: dict[Any, Any] = {}
    for at, span in enumerate(spans):
        cuts = [
            (index, piece and partial(_cut, (slice(None),) * axis + (piece,)))
            for index, piece in _pieces(span, edges)
        ]
        for before, after in others:
            keys = []
            for number, (index, cut) in enumerate(cuts):
                key = (image.name, *before, index, *after)
                if cut:  # a task of its own, so that only the rim travels and stays in memory
                    task, key = (cut, key), (rims, *before, at, *after, number)
                    tasks[key] = task
                keys.append(key)
            tasks[name, *before, at, *after] = (joined, keys)
    chunks = (*image.chunks[:axis], tuple(span.size for span in spans), *image.chunks[axis + 1 :])
    graph = HighLevelGraph.from_collections(name, tasks, [image])
    return da.Array(graph, name, chunks, meta=image._meta)


def _gather_windows(image: Any, windows: Mapping[Position, Window], counts: Position) -> Any:
    """Return an array with a chunk for each window. They form no grid, so it has no shape."""
    token = tokenize(image.name, repr([[it.parts for it in w.spans] for w in windows.values()]))
    name, edges = f"gpufilt-window-{token}", list(map(_edges, image.chunks))
    tasks: dict[Any, Any] = {}
    for at, window in windows.items():
        spans = window.broadcasting(image.shape).spans
        along = [list(_pieces(*pair)) for pair in zip(spans, edges, strict=True)]
        keys = []
        for number, pieces in enumerate(itertools.product(*along)):
            key = (image.name, *(index for index, _ in pieces))
            if any(piece for _, piece in pieces):
                region = tuple(piece or slice(None) for _, piece in pieces)
                task, key = (partial(_cut, region), key), (f"gpufilt-rim-{token}", *at, number)
                tasks[key] = task
            keys.append(key)
        tasks[name, *at] = (partial(_join_all, tuple(map(len, along))), keys)
    graph = HighLevelGraph.from_collections(name, tasks, [image])
    return da.Array(graph, name, tuple((math.nan,) * count for count in counts), meta=image._meta)


def _join_all(counts: Sequence[int], pieces: Sequence[Any]) -> Any:
    """Join the pieces of a window, which come row by row, with so many along each axis."""
    for axis, count in reversed(list(enumerate(counts))):
        pieces = [join(pieces[at : at + count], axis) for at in range(0, len(pieces), count)]
    return pieces[0]


def _cut(region: tuple[slice, ...], chunk: Any) -> Any:
    """Return a copy of a part of a chunk, since a view would keep all of it alive."""
    return chunk[region].copy()

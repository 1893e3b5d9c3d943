"""The windows around the chunks of a Dask array, and the tasks that gather their pixels."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import dask.array as da
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from ..operation import FULL_AXIS
from ..step import Steps, reach_of
from ..windows import Span, Window, join

Position = tuple[int, ...]
"""The index of a chunk along each axis."""


class WindowGrid:
    """The windows of a Dask array, one around each chunk.

    Chunks are merged along an axis that the steps need in full, and empty ones are left out.
    """

    def __init__(self, steps: Steps, image: Any) -> None:
        reach = reach_of(steps, image.ndim)
        self.chunks = tuple(
            (size,) if along.halo == FULL_AXIS else tuple(filter(None, chunks))
            for size, chunks, along in zip(image.shape, image.chunks, reach, strict=True)
        )
        self._edges = [_edges(chunks) for chunks in self.chunks]
        self.spans = [
            [Span.around(slice(*ends), edges[-1], along) for ends in itertools.pairwise(edges)]
            for edges, along in zip(self._edges, reach, strict=True)
        ]

    def __iter__(self) -> Iterator[tuple[Position, Window]]:
        positions = itertools.product(*(range(len(spans)) for spans in self.spans))
        return zip(positions, map(Window, itertools.product(*self.spans)), strict=True)

    def chunks_under(self, span: Span, axis: int) -> list[int]:
        """Return the index along `axis` of each chunk that a span reads from."""
        return sorted({index for index, _ in _pieces(span, self._edges[axis])})

    def overlapping(self, image: Any) -> Any:
        """Return an array whose chunks are the windows. A length-1 axis is left to broadcast."""
        for axis, spans in enumerate(self.spans):
            if image.shape[axis] == 1:
                spans = [Span(slice(0, 1), (slice(0, 1),), slice(0, 1), 1)]
            if tuple(span.size for span in spans) != image.chunks[axis]:
                image = _gather(image, axis, spans)
        return image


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


def _cut(region: tuple[slice, ...], chunk: Any) -> Any:
    """Return a copy of a part of a chunk, since a view would keep all of it alive."""
    return chunk[region].copy()

"""Joins launches into one, in which they hand their results over in scratch.

This is the Python side of kernels/runtime/chain.cuh. The links are ordinary launches, which were
planned in a rehearsal.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

from ...core.image import Array, DType
from . import sources
from .backend import CompiledBackend
from .chain_layout import ChainLayout, Lifetime, LinkShape, lay_out_chain
from .members import images_of, members_of, offset_in
from .recording import Launched, note
from .rehearsal import NotChainable, Placeholder, Rehearsal, is_placeholder
from .tiles import Shape

# What it costs to store an image and to read it again, in multiplications for each pixel.
_WORK_OF_A_ROUND_TRIP = 32
# Beyond this a link would gain nothing, and a chain's tile might keep Ctrl-C waiting.
_MAX_WORK_PER_PIXEL = 1 << 12

_AxisKey = tuple[int, int]
"""A length and a stride. They tell an axis of a placeholder, wherever a launch has put it."""


class _Link(NamedTuple):
    launch: Launched
    shape: LinkShape
    reads: set[int]
    writes: set[int]
    """The addresses of its images."""


class Chain:
    """The launches of consecutive filters, on images of one shape and working type."""

    def __init__(self, backend: CompiledBackend, shape: tuple[int, ...], dtype: DType) -> None:
        self._backend, self._rehearsal = backend, Rehearsal(backend, shape, dtype)
        self._links: list[_Link] = []
        self._axes: tuple[Any, ...] = ()
        self._layout: ChainLayout | None = None
        self._result: Array = None
        self.filters = 0

    def placeholder(self) -> Placeholder:
        """Return an image for one filter to write and the next to read."""
        return self._rehearsal.placeholder()

    def extend(
        self, apply: Callable[[Any], None], results: Sequence[Array], halos: Sequence[float]
    ) -> bool:
        """Add the launches of `apply(backend)` if they can join and that pays. Say if they did.

        They write `results`, of which the next filter reads the first. These depend on the source
        within `halos` along the image's axes.
        """
        room = sources.constant("runtime/chain.cuh", "MAX_LINKS") - len(self._links)
        try:
            launches = self._rehearsal.launches_of(apply, room)
            axes = self._common_axes(launches)
            halo = self._halo(axes, halos, is_alone=len(launches) + len(self._links) == 1)
            added = self._as_links(launches, set(map(self._rehearsal.address, results)), halo)
            links = [*(_reaching(link, halo) for link in self._links), *added]
            layout = self._lay_out(links)
            round_trips = len(added) - (not self._links)
            apart = sum(self._lay_out([_alone(link)]).work_per_pixel for link in added)
        except NotChainable:
            return False
        apart += self._layout.work_per_pixel if self._layout else 0
        if layout.work_per_pixel > apart + round_trips * _WORK_OF_A_ROUND_TRIP:
            return False
        if not self._backend.can_pass([link.launch.arguments for link in links]):
            return False
        self._links, self._axes, self._layout, self._result = links, axes, layout, results[0]
        self.filters += 1
        return True

    def run(self, result: Array) -> None:
        """Launch the chain. If the last filter's result is a placeholder, `result` replaces it."""
        if isinstance(self._result, Placeholder):
            for link in self._links:
                for target in images_of(link.launch.arguments, "Target"):
                    if target.pixels.data == self._result.address:
                        target.pixels.data = self._backend.address(result)
        self._set_handovers()
        launch = self._links[0].launch if len(self._links) == 1 else self._joined()
        arrays = members_of(launch.arguments, "Array") if len(self._links) == 1 else launch.images
        workers = self._backend.workers(launch.work)
        self._backend.run(launch.kernel, launch.arguments, launch.tiles, workers)
        note(launch._replace(images=[a for a in arrays if a.data and not is_placeholder(a.data)]))

    def _common_axes(self, launches: Sequence[Launched]) -> tuple[Any, ...]:
        """Return how the links go through the placeholders, which all must take whole and alike."""
        found = {self._axes} if self._links else set()
        for launch in launches:
            arguments, size = launch.arguments, self._rehearsal.layout.size
            read, written = (
                [it for it in images_of(arguments, kind) if is_placeholder(it.pixels.data)]
                for kind in ("Source", "Target")
            )
            is_plain = all(it.verbatim for it in written) and not any(
                it.nodata_mask.data for it in read
            )
            if not (read or written) or not is_plain or math.prod(_sizes(arguments)) != size:
                raise NotChainable
            found |= {_axes_of(launch, image.pixels) for image in (*read, *written)}
        if len(found) != 1 or not launches:
            raise NotChainable
        return found.pop()

    def _halo(self, axes: tuple[Any, ...], halos: Sequence[float], is_alone: bool) -> Shape:
        """Return a filter's halo along y and x. Only a lone first link may have another."""
        layout = self._rehearsal.layout
        keys = zip(layout.shape, layout.strides, strict=True)
        halo_of = {key: halo for key, halo in zip(keys, halos, strict=True) if key[0] > 1}
        down, across = (halo_of.pop(axis, 0) for axis in axes[-2:])
        if not is_alone and (any(halo_of.values()) or math.inf in (down, across)):
            raise NotChainable
        return (0, 0) if math.inf in (down, across) else (int(down), int(across))

    def _as_links(self, launches: list[Launched], results: set[int], halo: Shape) -> list[_Link]:
        """Describe a filter's launches. Its temporaries cover all the region that it reads."""
        links, itemsize = [], self._rehearsal.layout.itemsize
        for launch in launches:
            grid, work = launch.arguments.grid, launch.work // self._rehearsal.layout.size
            reads, writes = (
                {image.pixels.data for image in images_of(launch.arguments, kind)}
                for kind in ("Source", "Target")
            )
            is_final = writes <= results
            is_temporary = all(map(is_placeholder, writes)) and not writes & results
            is_sound = (is_final or is_temporary) and not reads & (writes | results)
            tile, reach = (grid.tile_height, grid.tile_width), (0, 0) if is_final else halo
            has_whole_runs = tile == self._backend.limits.fitted(tile, tile, itemsize)
            if not (is_sound and has_whole_runs) or work > _MAX_WORK_PER_PIXEL:
                raise NotChainable
            shape = LinkShape(tile, grid.scratch_bytes, halo, reach, work)
            links.append(_Link(launch, shape, reads, writes))
        return links

    def _lay_out(self, links: Sequence[_Link]) -> ChainLayout:
        layout = lay_out_chain(
            self._backend.limits,
            self._rehearsal.layout.itemsize,
            _sizes(links[0].launch.arguments)[-2:],
            tuple(link.shape for link in links),
            tuple(_lifetimes(links).values()),
        )
        if layout is None:
            raise NotChainable
        return layout

    def _set_handovers(self) -> None:
        assert self._layout is not None
        storage, lives = sources.enum("Storage"), _lifetimes(self._links)
        handovers = {
            address: (storage["scratch"], *self._links[life.first].shape.reach, slot)
            for (address, life), slot in zip(lives.items(), self._layout.handovers, strict=True)
        }
        for arguments in (link.launch.arguments for link in self._links):
            for image in (*images_of(arguments, "Source"), *images_of(arguments, "Target")):
                if is_placeholder(image.pixels.data):
                    image.handover = handovers.get(image.pixels.data, (storage["nowhere"],))

    def _joined(self) -> Launched:
        """Return the one launch that does the work of all links."""
        assert self._layout is not None
        launches, tile = [link.launch for link in self._links], self._layout.tile
        kind = _joined_struct(tuple(type(launch.arguments) for launch in launches))
        chain = kind(**{f"link{index}": it.arguments for index, it in enumerate(launches)})
        parts = [getattr(chain, f"link{index}") for index in range(len(launches))]
        chain.grid = parts[-1].grid
        grid = chain.grid
        grid.tile_height, grid.tile_width = tile
        grid.tiles_down, grid.tiles_across = -(-grid.height // tile[0]), -(-grid.width // tile[1])
        grid.scratch_bytes, chain.count = self._layout.scratch_bytes, len(parts)
        for field, link, part in zip(chain.links, self._links, parts, strict=False):
            field.reach_y, field.reach_x = link.shape.reach
            field.regroups = part.grid.depth != grid.depth
            field.arguments_at = offset_in(chain, part)
            for target in images_of(part, "Target"):
                if not is_placeholder(target.pixels.data):
                    field.writes_memory, chain.target_at = True, offset_in(chain, target)
        return Launched(
            self._backend,
            self._backend.bind_chain([launch.kernel for launch in launches], chain, parts),
            chain,
            grid.batch * grid.depth * grid.tiles_down * grid.tiles_across,
            sum(launch.work for launch in launches),
            members_of(chain, "Array"),
            [table for launch in launches for table in launch.tables],
        )


def _reaching(link: _Link, halo: Shape) -> _Link:
    """Return a link whose region is larger by the halo of a later filter."""
    down, across = link.shape.reach
    return link._replace(shape=link.shape._replace(reach=(down + halo[0], across + halo[1])))


def _alone(link: _Link) -> _Link:
    return link._replace(shape=link.shape._replace(reach=(0, 0)), reads=set())


def _lifetimes(links: Sequence[_Link]) -> dict[int, Lifetime]:
    """Return the lifetime of each placeholder that some link reads, by its address."""
    lives = {}
    for address in (it for link in links for it in sorted(link.reads) if is_placeholder(it)):
        users = [index for index, link in enumerate(links) if address in link.reads | link.writes]
        lives[address] = Lifetime(users[0], users[-1])
    return lives


def _sizes(arguments: Any) -> tuple[int, int, int, int]:
    grid = arguments.grid
    return grid.batch, grid.depth, grid.height, grid.width


def _axes_of(launch: Launched, array: Any) -> tuple[str, Any, _AxisKey, _AxisKey]:
    """Return how a launch goes through an array: its working type, planes, rows and columns."""
    strides = zip(_sizes(launch.arguments), array.stride, strict=True)
    batch, z, y, x = ((size, stride if size > 1 else 0) for size, stride in strides)
    is_even = 1 in (batch[0], z[0]) or batch[1] == math.prod(z)
    planes = (batch[0] * z[0], z[1] or batch[1]) if is_even else (batch, z)
    return launch.kernel.rpartition("_")[2], planes, y, x


@cache
def _joined_struct(links: tuple[Any, ...]) -> Any:
    fields = [(f"link{index}", kind) for index, kind in enumerate(links)]
    return type("Joined", (sources.struct("Chain"),), {"_fields_": fields, "__slots__": ()})

"""Launches the kernels of block matching."""

from collections.abc import Sequence
from typing import Any

from ....backends.base import temporary_image
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import WIDEST_VECTOR, Launch
from ....backends.compiled.tiles import TileLayout, TilePlanes
from ....core.dtypes import FLOAT32
from ....core.image import Array, Border, Source, Target
from .. import primitives
from ..primitives import CELL, BlockMatching, Matches
from .constants import copy_constants
from .tiles import best_layout

_CPU_TILES = ((16, 64),)  # of cells, each of which has a score for every dy and every dx


@primitives.match_blocks.compiled
def _match_blocks(
    backend: CompiledBackend, images: Sequence[Source], matches: Matches, matching: BlockMatching
) -> None:
    dealt = [_deal(backend, image, matches.fields.shape[1:], matching) for image in images]
    backward = None
    if matching.checks_backwards:
        backward = Matches(temporary_image(backend, Source(matches.fields, FLOAT32))[0].pixels)
        _search(backend, dealt[::-1], None, backward, matching)
    _search(backend, dealt, backward, matches, matching)


def read_matches(launch: Launch, field: Any, matches: Matches) -> None:
    """Describe matches in a `Matches` of a kernel's arguments."""
    for k, member in enumerate((field.dy, field.dx, field.margin)):
        launch.point(member, matches.fields[k])
    field.height, field.width = matches.fields.shape[-2:]
    field.cell_bits = (CELL * matches.scale).bit_length() - 1


def _padding(matching: BlockMatching) -> int:
    """Return how many cells beyond the image a search reads."""
    return len(matching.window) // 2 + -(-matching.reach // CELL)


def _deal(
    backend: CompiledBackend, image: Source, cells: tuple[int, ...], matching: BlockMatching
) -> Array:
    """Return an image in the layout that flow_search reads."""
    padding = _padding(matching)
    rows, columns = (count + 2 * padding for count in cells[-2:])
    shape = (*cells[:-2], CELL * rows, CELL * (columns + WIDEST_VECTOR))
    dealt = backend.empty(shape, FLOAT32)
    launch = Launch(backend, "flow_deal", FLOAT32, shape)
    launch.read_resized(launch.arguments.source, image._replace(border=Border("constant")))
    launch.point(launch.arguments.dealt, dealt)
    launch.arguments.padding, launch.arguments.clip = padding, matching.clip
    launch.run_with_planes("values")
    return dealt


def _search(
    backend: CompiledBackend,
    dealt: Sequence[Array],
    backward: Matches | None,
    matches: Matches,
    matching: BlockMatching,
) -> None:
    launch = Launch(backend, "flow_search", FLOAT32, matches.fields.shape[1:])
    launch.is_specialised = backend.limits.specialises(dealt[0].shape)  # it works on the pixels
    arguments, radius, shifts = launch.arguments, len(matching.window) // 2, 2 * matching.reach + 1
    launch.point(arguments.reference, dealt[0])
    launch.point(arguments.moving, dealt[1])
    if backward is not None:
        read_matches(launch, arguments.backward, backward)
    launch.write_all(arguments.results, (Target(matches.fields[k]) for k in range(3)))
    arguments.dealt_cells, arguments.padding = dealt[0].shape[-1] // CELL, _padding(matching)
    arguments.radius = radius
    copy_constants(matching, arguments)
    launch.set_weights(arguments.weights, matching.window / CELL)

    def lay_out(planes: TilePlanes) -> TileLayout:
        height, width = planes.tile
        return planes.layout(
            products=planes.several(CELL, radius),
            columns=planes.several(CELL, 0, radius),
            best_by_dy=planes.plane(shifts * height, width),
            best_by_dx=planes.plane(shifts * height, width),
        )

    layout = best_layout(backend, launch, FLOAT32, lay_out, _CPU_TILES)
    launch.run(layout, work_per_pixel=2 * (CELL * shifts) ** 2)

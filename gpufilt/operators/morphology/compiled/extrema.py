"""Launches kernels/morphology/extremum.cu, which takes the minimum or maximum of a box."""

from collections.abc import Iterator
from functools import lru_cache

from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.neighbourhood import Arrangement, arrange_footprint
from ....backends.compiled.tiles import TileLimits
from ....core.footprints import Footprint
from ....core.image import Source, Target
from ..primitives import copies_integers
from .stretches import Tiling, best_layout, fitted_layout

# The last few tiles suit boxes that are long along one axis.
_TILING = Tiling(
    cpu_tiles=((32, 1024), (64, 1024), (128, 1024), (256, 1024), (16, 4096), (2048, 128)),
    gpu_tiles=((32, 64), (64, 32), (32, 32), (16, 32), (8, 128), (8, 256), (64, 16), (128, 8)),
)
_WORK_PER_PIXEL = 32


def filter_extremum(
    backend: CompiledBackend, source: Source, target: Target, box: Footprint, is_maximum: bool
) -> None:
    """Take the extremum of a box: in one launch if its halo is modest, or else in several."""
    *earlier, last = _split_box(backend.limits, source, target, box)
    image = source
    for part in earlier:
        keeps_type = not source.may_have_missing and copies_integers(source, Target(source.pixels))
        dtype = source.pixels.dtype if keeps_type else source.work_dtype
        between = Target(backend.empty(source.pixels.shape, dtype))
        _filter_part(backend, image, between, part, is_maximum, None)
        image = Source(between.pixels, source.work_dtype, source.border)
    _filter_part(
        backend, image, target, last, is_maximum, source if source.may_have_missing else None
    )


def _split_box(
    limits: TileLimits, source: Source, target: Target, box: Footprint
) -> Iterator[Footprint]:
    """Yield boxes that each suit one launch, and that in sequence have the effect of `box`.

    All but the last along an axis are symmetric. Every border rule then shows the parts the same
    pixels as it would show the box, although each part extends its input anew.
    """
    itemsize, lengths = source.work_dtype.itemsize, source.pixels.shape[-len(box.shape) :]
    if 1 in lengths and source.border.mode != "constant":  # such an axis only repeats its pixel
        box = _restricted(box, tuple(axis for axis, length in enumerate(lengths) if length > 1))

    def suits_one_launch(part: Footprint) -> bool:
        if sum(size > 1 for size in part.shape) > 2:
            return False
        arranged = arrange_footprint(part, Arrangement.of(target.pixels, part.shape, room=2))
        return best_layout(_TILING, limits, itemsize, arranged.shape[1:]) is not None

    for axis, (size, centre, length) in enumerate(zip(box.shape, box.centre, lengths, strict=True)):
        rest = _restricted(box, tuple(range(axis, len(lengths)))) if axis else box
        if (size > 1 or box.count == 1) and suits_one_launch(rest):
            yield rest
            return
        before, after = centre, size - 1 - centre
        if min(before, after) >= length:  # no window can see more than all of the axis
            before = after = length
        while before + after:
            longest = _max_side(limits, itemsize)
            shares = (before, after) if before + after < longest else (longest // 2,) * 2
            shape, place = [1] * len(lengths), [0] * len(lengths)
            shape[axis], place[axis] = sum(shares) + 1, shares[0]
            yield Footprint(tuple(shape), tuple(place))
            before, after = before - shares[0], after - shares[1]


@lru_cache(maxsize=64)
def _restricted(box: Footprint, axes: tuple[int, ...]) -> Footprint:
    """Return the part of a box that lies along these axes from its centre."""
    shape = (size if axis in axes else 1 for axis, size in enumerate(box.shape))
    centre = (place if axis in axes else 0 for axis, place in enumerate(box.centre))
    return Footprint(tuple(shape), tuple(centre))


def _filter_part(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    box: Footprint,
    is_maximum: bool,
    missing_in: Source | None,
) -> None:
    """Take the extremum of a box in one launch. The result is missing where `missing_in` is."""
    arrangement = Arrangement.of(target.pixels, box.shape, room=2)
    source, target = source.viewed(arrangement), target.viewed(arrangement)
    window = arrange_footprint(box, arrangement)
    launch = Launch(backend, "extremum", source.work_dtype, target.pixels.shape, axes=3)
    arguments, around = launch.arguments, launch.arguments.around
    around.depth, around.height, around.width = window.shape
    around.z, around.y, around.x = window.centre
    launch.read(around.source, source)
    launch.write(arguments.target, target)
    if missing_in is not None:
        launch.read(arguments.missing_in, missing_in.viewed(arrangement))
    arguments.is_maximum, arguments.in_integers = is_maximum, copies_integers(source, target)
    sides, itemsize = window.shape[1:], source.work_dtype.itemsize
    launch.run(
        fitted_layout(_TILING, backend.limits, itemsize, sides, launch.image), _WORK_PER_PIXEL
    )


@lru_cache(maxsize=16)
def _max_side(limits: TileLimits, itemsize: int) -> int:
    """Return the length, which is odd, of the longest line to give one launch along either axis."""
    side = 2**12 + 1
    while not all(
        best_layout(_TILING, limits, itemsize, sides) for sides in ((side, 1), (1, side))
    ):
        side = side * 3 // 4 | 1
    return side

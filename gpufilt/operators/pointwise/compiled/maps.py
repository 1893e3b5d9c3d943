"""The maps of single pixels as kernel launches."""

from collections.abc import Sequence

import numpy as np

from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import Scratch, TileLayout, plain_layout
from ....core.image import Array, Source, Target
from ....core.masks import Weights
from .. import formulas, primitives
from ..formulas import Formula
from ..primitives import Operand, Pair, PerPlane
from .records import PlanesLaunch, by_planes
from .rows import are_on_the_host, flat_tile, in_long_rows
from .tables import map_fixed, map_planes

_WORK_PER_PIXEL = 16
_TILE_PIXELS = 1 << 13  # on a CPU


@primitives.rescale.compiled
def _rescale(
    backend: CompiledBackend, source: Source, target: Target, ndim: int, spans: Array, onto: Pair
) -> None:
    def compute(source: Source, target: Target, ndim: int) -> None:
        launch = PlanesLaunch(backend, "rescale", source, ndim)
        launch.write(launch.arguments.target, target)
        launch.point_to_planes(launch.arguments.spans, spans)
        launch.arguments.first, launch.arguments.last = onto
        launch.run(_layout(backend, launch, source, target, "values"), _WORK_PER_PIXEL)

    map_planes(backend, source, target, ndim, compute)


@primitives.look_up.compiled
def _look_up(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    ndim: int,
    tables: Array,
    splits: Sequence[Array] = (),
    edges: Array | None = None,
) -> None:
    def compute(source: Source, target: Target, ndim: int) -> None:
        launch = PlanesLaunch(backend, "look_up", source, ndim)
        arguments = launch.arguments
        launch.set_keys(splits)
        launch.write(arguments.target, target)
        launch.point_to_planes(arguments.table, tables)
        if edges is not None:
            launch.point_to_planes(arguments.edges, edges)
        arguments.bins = tables.shape[-1]
        launch.run(_layout(backend, launch, source, target, "values"), _WORK_PER_PIXEL)

    map_planes(backend, source, target, ndim, compute)


@primitives.evaluate.compiled
def _evaluate(
    backend: CompiledBackend, formula: Formula, source: Source, target: Target, *others: Operand
) -> None:
    if any(isinstance(it, Source | PerPlane) for it in others):
        _compute_formula(backend, source, target, formula, *others)
    else:
        map_fixed(backend, source, target, _compute_formula, formula, *others)


def _compares_integers(formula: Formula, first: Source, second: Operand, target: Target) -> bool:
    """Return whether a CPU may apply a formula in the unsigned type of its images."""
    if formula not in (formulas.difference, formulas.despiked) or not isinstance(second, Source):
        return False
    dtype = target.pixels.dtype
    is_shared = first.pixels.dtype == second.pixels.dtype == dtype
    return is_shared and dtype.kind == "u" and target.nodata is None


def _compute_formula(
    backend: CompiledBackend, source: Source, target: Target, formula: Formula, *others: Operand
) -> None:
    shape = source.pixels.shape
    ndim = next((it.ndim for it in others if isinstance(it, PerPlane)), 2)
    launch = Launch(backend, "pixel_formula", source.work_dtype, shape, min(ndim, 2))
    arguments = launch.arguments
    arguments.rule = sources.enum("PixelRule")[formula.__name__]
    arguments.in_integers = bool(others) and _compares_integers(formula, source, others[0], target)
    launch.write(arguments.target, target)
    images = []
    for index, operand in enumerate((source, *others)):
        if isinstance(operand, Source):
            launch.read(arguments.images[index], operand)
            images.append(str(index))
        elif isinstance(operand, PerPlane):
            assert index == len(arguments.numbers) - 1
            launch.point(arguments.last_numbers, by_planes(operand.numbers, shape, ndim))
        else:
            arguments.numbers[index] = operand
    # The slots are elements of an array, which a layout cannot name by a path.
    layout = _layout(backend, launch, source, target, *images)
    for name, slot in layout.slots.items():
        arguments.planes[int(name)] = slot
    launch.run(layout._replace(slots={}), _WORK_PER_PIXEL)


@primitives.copy.compiled
def _copy(
    backend: CompiledBackend, source: Source, target: Target, missing_in: Source | None = None
) -> None:
    if missing_in is None:
        _, source, target = in_long_rows(source.pixels.ndim, source, target)
    launch = Launch(backend, "copy", source.work_dtype, target.pixels.shape)
    launch.read(launch.arguments.source, source)
    if missing_in is not None:
        launch.read(launch.arguments.missing_in, missing_in)
    launch.write(launch.arguments.target, target)
    names = "values", *["other"] * (missing_in is not None)
    launch.run(_layout(backend, launch, source, target, *names), _WORK_PER_PIXEL)


@primitives.classify.compiled
def _classify(
    backend: CompiledBackend, source: Source, target: Target, thresholds: Weights, levels: Weights
) -> None:
    table = np.insert(levels, np.arange(1, len(levels)), thresholds)
    map_fixed(backend, source, target, _compute_classes, table.astype(float).tobytes())


def _compute_classes(
    backend: CompiledBackend, source: Source, target: Target, packed_table: bytes
) -> None:
    table = np.frombuffer(packed_table)
    launch = Launch(backend, "classify", source.work_dtype, source.pixels.shape)
    launch.read(launch.arguments.source, source)
    launch.write(launch.arguments.target, target)
    launch.arguments.thresholds = len(table) // 2
    launch.set_weights(launch.arguments.table, table)
    launch.run(_layout(backend, launch, source, target, "values"), _WORK_PER_PIXEL)


def _layout(
    backend: CompiledBackend, launch: Launch, source: Source, target: Target, *names: str
) -> TileLayout:
    """Lay out a plane without a halo for each name."""
    limits, itemsize = backend.limits, source.work_dtype.itemsize
    if not are_on_the_host(source, target):
        return plain_layout(limits, itemsize, launch.image, names)
    tile = flat_tile(limits, itemsize, launch.image, _TILE_PIXELS)
    scratch = Scratch(limits, itemsize)
    slots = {name: scratch.plane(*tile) for name in names}
    return TileLayout(tile, scratch.size, slots)

"""Launches the kernels of `optical_flow` and `sequence_flow`."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...backends.base import temporary_image
from ...backends.compiled import sources
from ...backends.compiled.backend import CompiledBackend
from ...backends.compiled.launch import Launch
from ...backends.compiled.tiles import Shape, TileLayout, TilePlanes, first_fitting
from ...core.dtypes import FLOAT32
from ...core.image import Border, DType, Source, Target
from ..linear.primitives import correlate_separable
from . import primitives
from .primitives import BlockMatching, ContrastNormalisation, LucasKanadeStep, TensorFlow

# These kernels hold many planes at once, so their tiles are smaller than a linear filter's.
_CPU_TILES = ((48, 128),)
_GPU_TILES = ((32, 32), (24, 32), (16, 32), (16, 24), (16, 16), (8, 16), (8, 8))

# Beyond these limits, a Lucas-Kanade step is split into several launches.
_MIN_FUSED_GPU_TILE = (16, 24)
_MAX_FUSED_CPU_RADIUS = 16

_TERMS = 6  # that the window of a Lucas-Kanade step sums


@primitives.normalise_contrast.compiled
def _normalise_contrast(
    backend: CompiledBackend, source: Source, target: Target, normalisation: ContrastNormalisation
) -> None:
    launch = Launch(backend, "flow_texture", source.work_dtype, target.pixels.shape)
    arguments = launch.arguments
    launch.read(arguments.source, source)
    launch.write(arguments.target, target)
    arguments.min_support, arguments.rounding = normalisation.min_support, normalisation.rounding
    launch.set_weights(
        arguments.weights, np.concatenate((normalisation.mean, normalisation.spread))
    )
    inner = len(normalisation.spread) // 2
    outer = inner + len(normalisation.mean) // 2

    def lay_out(planes: TilePlanes) -> TileLayout:
        values, (sums, supports) = planes.around(outer), planes.several(2, outer, inner)
        return planes.layout(values=values, sums=sums, supports=supports)

    launch.run(_best_layout(backend, source.work_dtype, launch.image, lay_out), work_per_pixel=100)


@primitives.match_blocks.compiled
def _match_blocks(
    backend: CompiledBackend,
    reference: Source,
    moving: Source,
    flow: Sequence[Target],
    matching: BlockMatching,
) -> None:
    launch = Launch(backend, "flow_search", reference.work_dtype, flow[0].pixels.shape)
    arguments = launch.arguments
    launch.read_all((arguments.reference, arguments.moving), (reference, moving))
    launch.write_all(arguments.flow, flow)
    arguments.reach, arguments.penalty = matching.reach, matching.penalty
    arguments.taps, radius = len(matching.window), len(matching.window) // 2
    launch.set_weights(arguments.weights, matching.window)

    def lay_out(planes: TilePlanes) -> TileLayout:
        likeness, score = planes.overlaid(planes.shape(radius), planes.shape())
        return planes.layout(
            likeness=likeness,
            score=score,
            fixed=planes.around(radius),
            shifted=planes.around(radius + matching.reach),
            rows=planes.around(radius, 0),
            best=planes.around(),
            choice=planes.around(),
        )

    layout = _best_layout(backend, reference.work_dtype, launch.image, lay_out)
    launch.run(layout, work_per_pixel=(2 * matching.reach + 1) ** 2 * 2 * arguments.taps)


@primitives.refine_flow.compiled
def _refine_flow(
    backend: CompiledBackend,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    step: LucasKanadeStep,
) -> None:
    radius = step.window.shape[0] // 2
    if _can_fuse(backend, radius):
        _run_terms(backend, "flow_step", images, flow, results, step, radius)
        return
    like = Source(flow[0].pixels, FLOAT32, Border("constant"))
    targets, terms = zip(*(temporary_image(backend, like) for _ in range(_TERMS + 1)), strict=True)
    _run_terms(backend, "flow_terms", images, flow, targets[1:], step, 0)
    for k in range(_TERMS):  # each sum goes into the plane that the previous term has left free
        correlate_separable(backend, terms[k + 1], targets[k], step.window)
    launch = Launch(backend, "flow_solve", FLOAT32, results[0].pixels.shape)
    launch.read_all(launch.arguments.terms, terms[:_TERMS])
    launch.write_all(launch.arguments.results, results)
    launch.arguments.constants = _pack_constants(step)

    def lay_out(planes: TilePlanes) -> TileLayout:
        return planes.layout(planes=planes.several(_TERMS))

    launch.run(_best_layout(backend, FLOAT32, launch.image, lay_out), work_per_pixel=100)


@primitives.solve_sequence_flow.compiled
def _solve_sequence_flow(
    backend: CompiledBackend, frames: Source, results: Sequence[Target], method: TensorFlow
) -> None:
    launch = Launch(backend, "tensor_flow", frames.work_dtype, results[0].pixels.shape, axes=3)
    arguments = launch.arguments
    launch.read(arguments.frames, frames)
    launch.write_all(arguments.results, results)
    arguments.radius = radius = len(method.smoother) // 2
    arguments.floor, arguments.aperture = method.floor, method.aperture
    arguments.misfit, arguments.min_support = method.misfit, method.min_support
    taps = np.concatenate((method.smoother[radius:], method.derivative[radius:]))
    launch.set_weights(arguments.weights, taps)

    def lay_out(planes: TilePlanes) -> TileLayout:
        return planes.layout(work=planes.several(4, radius + 2), sums=planes.several(7, 2))

    launch.run(_best_layout(backend, frames.work_dtype, launch.image, lay_out), work_per_pixel=1000)


def _best_layout(
    backend: CompiledBackend,
    work_dtype: DType,
    image: Shape,
    lay_out: Callable[[TilePlanes], TileLayout],
) -> TileLayout:
    """Lay out the largest tile whose scratch fits, once it is cut down to the image."""
    limits, itemsize = backend.limits, work_dtype.itemsize
    candidates = _GPU_TILES if limits.is_gpu else _CPU_TILES
    tiles = (limits.fitted(tile, image, itemsize) for tile in candidates)
    best = first_fitting(limits, (lay_out(TilePlanes(limits, itemsize, tile)) for tile in tiles))
    assert best is not None
    return best


def _can_fuse(backend: CompiledBackend, radius: int) -> bool:
    """Return whether a step's ten planes fit a tile whose halo does not triple the work."""
    if not backend.limits.is_gpu:
        return radius <= _MAX_FUSED_CPU_RADIUS
    planes = TilePlanes(backend.limits, FLOAT32.itemsize, _MIN_FUSED_GPU_TILE)
    _lay_out_terms(planes, radius)
    return planes.fits


def _lay_out_terms(planes: TilePlanes, radius: int) -> TileLayout:
    wide = radius + 2  # the window and the gradient
    return planes.layout(
        terms=planes.several(2, wide) + planes.several(_TERMS - 2, radius),
        valid=planes.around(wide),
        rows=planes.several(3, wide, radius),
    )


def _run_terms(
    backend: CompiledBackend,
    kernel: str,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    step: LucasKanadeStep,
    radius: int,
) -> None:
    """Launch flow_step, which takes a whole step, or flow_terms, which writes the six terms."""
    launch = Launch(backend, kernel, FLOAT32, results[0].pixels.shape)
    arguments = launch.arguments
    inputs = (image._replace(border=Border("constant", np.nan)) for image in (*images, *flow))
    launch.read_all(arguments.inputs, inputs)
    launch.write_all(arguments.results[: len(results)], results)
    arguments.constants, arguments.radius = _pack_constants(step), radius
    window = step.window.taps[0] if radius else ()
    launch.set_weights(arguments.weights, np.r_[step.smoother[2:], step.derivative[3:], window])
    layout = _best_layout(backend, FLOAT32, launch.image, partial(_lay_out_terms, radius=radius))
    launch.run(layout, work_per_pixel=200 + 24 * radius)


def _pack_constants(step: LucasKanadeStep) -> tuple[float, ...]:
    """Return the step's constants in the order of the struct FlowConstants."""
    return tuple(getattr(step, name) for name, _ in sources.struct("FlowConstants")._fields_)

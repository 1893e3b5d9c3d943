"""Launches the kernels of `optical_flow`."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ....backends.base import temporary_image
from ....backends.compiled import sources
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import TileLayout, TilePlanes
from ....core.dtypes import FLOAT32
from ....core.image import Border, Source, Target
from ...linear.primitives import correlate_separable
from .. import primitives
from ..primitives import BlockMatching, ContrastNormalisation, LucasKanadeStep
from .tiles import best_layout, tiles_and_room

# Beyond these limits, a Lucas-Kanade step is split into several launches.
_MAX_FUSED_GPU_OVERHEAD = 3.5  # the pixels of a tile with its halo, for each one without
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

    launch.run(best_layout(backend, launch, source.work_dtype, lay_out), work_per_pixel=100)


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

    layout = best_layout(backend, launch, reference.work_dtype, lay_out)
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
    if _can_fuse(backend, radius, results[0].pixels.shape):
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

    launch.run(best_layout(backend, launch, FLOAT32, lay_out), work_per_pixel=100)


@primitives.mask_flow.compiled
def _mask_flow(
    backend: CompiledBackend,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
) -> None:
    work_dtype = flow[0].work_dtype
    launch = Launch(backend, "mask_flow", work_dtype, results[0].pixels.shape)
    arguments = launch.arguments
    inputs = [image._replace(border=Border("constant")) for image in (*flow, *images)]
    launch.read_all(arguments.inputs, inputs)
    launch.write_all(arguments.results, results)
    arguments.follows_flow = inputs[-1].may_have_missing

    def lay_out(planes: TilePlanes) -> TileLayout:
        return planes.layout(planes=planes.several(len(inputs)))

    launch.run(best_layout(backend, launch, work_dtype, lay_out), work_per_pixel=100)


def _can_fuse(backend: CompiledBackend, radius: int, shape: Sequence[int]) -> bool:
    """Return whether a step's seven planes fit a tile whose halo is not too much of its work."""
    limits = backend.limits
    if not limits.is_gpu:
        return radius <= _MAX_FUSED_CPU_RADIUS
    tiles, room = tiles_and_room(limits, limits.specialises(shape))
    return any(
        _lay_out_terms(planes, radius).scratch_bytes <= room
        for planes in (TilePlanes(limits, FLOAT32.itemsize, tile) for tile in tiles)
        if math.prod(planes.shape(radius)) <= _MAX_FUSED_GPU_OVERHEAD * math.prod(planes.tile)
    )


def _lay_out_terms(planes: TilePlanes, radius: int) -> TileLayout:
    wide = radius + 2  # the window and the gradient
    mean, change, (offset, stride) = planes.several(3, wide)
    within_valid = offset + (2 * stride + 2) * FLOAT32.itemsize, stride
    return planes.layout(
        terms=(mean, change, within_valid, *planes.several(3, wide, radius)),
        valid=(offset, stride),
        rows=planes.around(radius, 0),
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
    layout = best_layout(backend, launch, FLOAT32, partial(_lay_out_terms, radius=radius))
    launch.run(layout, work_per_pixel=200 + 24 * radius)


def _pack_constants(step: LucasKanadeStep) -> tuple[float, ...]:
    """Return the step's constants in the order of the struct FlowConstants."""
    return tuple(getattr(step, name) for name, _ in sources.struct("FlowConstants")._fields_)

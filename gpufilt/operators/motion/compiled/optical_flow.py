"""Launches the kernels of `optical_flow`."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ....backends.base import temporary_image
from ....backends.compiled.backend import CompiledBackend
from ....backends.compiled.launch import Launch
from ....backends.compiled.tiles import TileLayout, TilePlanes
from ....core.dtypes import FLOAT32
from ....core.image import Array, Border, Source, Target
from ....core.masks import Weights
from ...linear.primitives import correlate_separable
from .. import primitives
from ..primitives import (
    ContrastNormalisation,
    LucasKanadeStep,
    Matches,
    Propagation,
    Rating,
    Relaxation,
)
from .block_matching import read_matches
from .constants import copy_constants
from .tiles import best_layout, tiles_and_room

# Beyond these limits, a Lucas-Kanade step is split into several launches.
_MAX_FUSED_GPU_OVERHEAD = 3.5  # the pixels of a tile with its halo, for each one without
_MAX_FUSED_CPU_RADIUS = 16

_TERMS = 6  # that the window of a Lucas-Kanade step sums

_MISSING_OUTSIDE, _CONTINUED = Border("constant", math.nan), Border("nearest")


@primitives.halve_image.compiled
def _halve_image(
    backend: CompiledBackend, source: Source, halved: Array, taps: Weights, min_support: float
) -> None:
    launch = Launch(backend, "flow_halve", source.work_dtype, source.pixels.shape)
    arguments, radius = launch.arguments, len(taps) // 2
    launch.read(arguments.source, source)
    launch.point(arguments.halved, halved)
    arguments.radius, arguments.min_support = radius, min_support
    launch.set_weights(arguments.weights, taps)

    def lay_out(planes: TilePlanes) -> TileLayout:
        sums, supports = (
            planes.plane(planes.tile[0] // 2, planes.shape(radius)[1]) for _ in range(2)
        )
        return planes.layout(sums=sums, supports=supports, values=planes.around(radius))

    launch.run(best_layout(backend, launch, source.work_dtype, lay_out), 4 * len(taps))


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


@primitives.propagate_flow.compiled
def _propagate_flow(
    backend: CompiledBackend,
    images: Sequence[Source],
    flow: Sequence[Source],
    matches: Matches | None,
    results: Sequence[Target],
    propagation: Propagation,
) -> None:
    launch = Launch(backend, "flow_propagate", FLOAT32, results[0].pixels.shape)
    arguments, radius = launch.arguments, len(propagation.window) // 2
    launch.read(arguments.reference, images[0]._replace(border=_MISSING_OUTSIDE))
    launch.point(arguments.moving, images[1].pixels)
    launch.read_all(arguments.flow, (part._replace(border=_CONTINUED) for part in flow))
    if matches is not None:
        read_matches(launch, arguments.matches, matches)
    launch.write_all(arguments.results, results)
    arguments.neighbour_y, arguments.neighbour_x = zip(*propagation.neighbours, strict=True)
    copy_constants(propagation, arguments)
    launch.set_weights(arguments.weights, propagation.window)

    def lay_out(planes: TilePlanes) -> TileLayout:
        return planes.layout(
            fixed=planes.around(radius),
            flows=planes.several(2, radius + propagation.reach),
            matched=() if matches is None else planes.several(2, radius),
            costs=planes.around(radius),
            columns=planes.around(0, radius),
            lowest=planes.around(),
            chosen=planes.several(2),
        )

    launch.run(best_layout(backend, launch, FLOAT32, lay_out), work_per_pixel=500)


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
    copy_constants(step, launch.arguments.constants)

    def lay_out(planes: TilePlanes) -> TileLayout:
        return planes.layout(planes=planes.several(_TERMS))

    launch.run(best_layout(backend, launch, FLOAT32, lay_out), work_per_pixel=100)


@primitives.relax_flow.compiled
def _relax_flow(
    backend: CompiledBackend,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    relaxation: Relaxation,
) -> None:
    launch = Launch(backend, "flow_relax", FLOAT32, results[0].pixels.shape)
    arguments, halo = launch.arguments, relaxation.sweeps
    launch.read_all(arguments.images, (it._replace(border=_MISSING_OUTSIDE) for it in images))
    launch.read_all(arguments.flow, (part._replace(border=_CONTINUED) for part in flow))
    launch.write_all(arguments.results, results)
    arguments.near_tap, arguments.far_tap = relaxation.derivative[3:]
    copy_constants(relaxation, arguments)

    def lay_out(planes: TilePlanes) -> TileLayout:
        return planes.layout(
            flows=planes.several(2, halo),
            others=planes.several(2, halo + 1),
            gradient=planes.several(2, halo),
            misfit=planes.around(halo),
            links=planes.around(halo),
            gain=planes.around(halo),
        )

    launch.run(best_layout(backend, launch, FLOAT32, lay_out), work_per_pixel=50 * halo)


@primitives.rate_flow.compiled
def _rate_flow(
    backend: CompiledBackend,
    images: Sequence[Source],
    flow: Sequence[Source],
    matches: Matches,
    nearby: Matches | None,
    results: Sequence[Target],
    rating: Rating,
) -> None:
    work_dtype = flow[0].work_dtype
    launch = Launch(backend, "flow_rate", work_dtype, results[0].pixels.shape)
    arguments = launch.arguments
    inputs = [part._replace(border=_CONTINUED) for part in flow]
    inputs += [image._replace(border=Border("constant")) for image in images]
    launch.read_all(arguments.inputs, inputs)
    read_matches(launch, arguments.matches, matches)
    if nearby is not None:
        read_matches(launch, arguments.nearby, nearby)
    launch.write_all(arguments.results, results)
    arguments.follows_flow, arguments.match_scale = inputs[-1].may_have_missing, matches.scale
    copy_constants(rating, arguments)

    def lay_out(planes: TilePlanes) -> TileLayout:
        return planes.layout(planes=(*planes.several(2, rating.span), *planes.several(3)))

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
    valid, rows = planes.overlaid(planes.shape(wide), planes.shape(radius, 0))
    terms = (*planes.several(2, wide), planes.around(radius), *planes.several(3, wide, radius))
    return planes.layout(terms=terms, valid=valid, rows=rows)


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
    inputs = (image._replace(border=_MISSING_OUTSIDE) for image in (*images, *flow))
    launch.read_all(arguments.inputs, inputs)
    launch.write_all(arguments.results[: len(results)], results)
    copy_constants(step, arguments.constants)
    arguments.radius = radius
    window = step.window.taps[0] if radius else ()
    launch.set_weights(arguments.weights, np.r_[step.smoother[2:], step.derivative[3:], window])
    layout = best_layout(backend, launch, FLOAT32, partial(_lay_out_terms, radius=radius))
    launch.run(layout, work_per_pixel=200 + 24 * radius)

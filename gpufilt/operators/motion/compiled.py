"""Launches the kernels for resampling and flow."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...backends.compiled import sources
from ...backends.compiled.backend import CompiledBackend
from ...backends.compiled.many_planes import MotionLaunch, Planes
from ...core.image import Border, Source, Target
from ..linear.primitives import correlate_separable
from . import primitives
from .primitives import BlockMatching, ContrastNormalisation, LucasKanadeStep, TensorFlow

_MIN_FUSED_GPU_TILE = (16, 24)
_WIDEST_FUSED_CPU_RADIUS = 16

_FLOAT32 = np.dtype(np.float32)
_TERMS = 6


@primitives.flow_texture.compiled
def _flow_texture(
    backend: CompiledBackend, source: Source, target: Target, texture: ContrastNormalisation
) -> None:
    launch = MotionLaunch(backend, "flow_texture", source.work_dtype, target)
    arguments = launch.arguments
    launch.read(arguments.source, source)
    launch.write(arguments.target, target)
    arguments.min_support, arguments.rounding = texture.min_support, texture.rounding
    launch.set_weights(arguments.weights, np.concatenate((texture.mean, texture.spread)))
    inner = len(texture.spread) // 2
    outer = inner + len(texture.mean) // 2
    launch.run_with(
        lambda planes: {
            "values": planes.one(outer, outer),
            "sums": planes.one(outer, inner),
            "supports": planes.one(outer, inner),
        },
        work_per_pixel=100,
    )


@primitives.flow_search.compiled
def _flow_search(
    backend: CompiledBackend,
    reference: Source,
    moving: Source,
    flow: Sequence[Target],
    search: BlockMatching,
) -> None:
    launch = MotionLaunch(backend, "flow_search", reference.work_dtype, flow[0])
    arguments = launch.arguments
    launch.read_all((arguments.reference, arguments.moving), (reference, moving))
    launch.write_all(arguments.flow, flow)
    arguments.reach, arguments.penalty = search.reach, search.penalty
    arguments.taps, radius = len(search.window), len(search.window) // 2
    launch.set_weights(arguments.weights, search.window)

    def slots(planes: Planes) -> dict[str, Any]:
        likeness, score = planes.overlaid(planes.shape(radius, radius), planes.shape())
        return {
            "likeness": likeness,
            "score": score,
            "fixed": planes.one(radius, radius),
            "shifted": planes.one(radius + search.reach, radius + search.reach),
            "rows": planes.one(radius),
            "best": planes.one(),
            "choice": planes.one(),
        }

    launch.run_with(slots, work_per_pixel=(2 * search.reach + 1) ** 2 * 2 * arguments.taps)


@primitives.flow_step.compiled
def _flow_step(
    backend: CompiledBackend,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    step: LucasKanadeStep,
) -> None:
    radius = step.window.shape[0] // 2
    if _fuses(backend, radius):
        _run_terms(backend, "flow_step", images, flow, results, step, radius)
        return
    planes = [backend.empty(flow[0].pixels.shape, _FLOAT32) for _ in range(_TERMS + 1)]
    targets = [Target(plane) for plane in planes]
    terms = [Source(plane, _FLOAT32, Border("constant")) for plane in planes]
    _run_terms(backend, "flow_terms", images, flow, targets[1:], step, 0)
    for k in range(_TERMS):  # each moves into the plane that the one before has left
        correlate_separable(backend, terms[k + 1], targets[k], step.window)
    launch = MotionLaunch(backend, "flow_solve", _FLOAT32, results[0])
    launch.read_all(launch.arguments.terms, terms[:_TERMS])
    launch.write_all(launch.arguments.results, results)
    launch.arguments.constants = _constants(step)
    launch.run_with(lambda planes: {"planes": planes.several(_TERMS)}, work_per_pixel=100)


@primitives.tensor_flow.compiled
def _tensor_flow(
    backend: CompiledBackend, frames: Source, results: Sequence[Target], method: TensorFlow
) -> None:
    launch = MotionLaunch(backend, "tensor_flow", frames.work_dtype, results[0], axes=3)
    arguments = launch.arguments
    launch.read(arguments.frames, frames)
    launch.write_all(arguments.results, results)
    arguments.radius = radius = len(method.smoother) // 2
    arguments.floor, arguments.aperture = method.floor, method.aperture
    arguments.misfit, arguments.min_support = method.misfit, method.min_support
    taps = np.concatenate((method.smoother[radius:], method.derivative[radius:]))
    launch.set_weights(arguments.weights, taps)
    launch.run_with(
        lambda planes: {
            "work": planes.several(4, radius + 2, radius + 2),
            "sums": planes.several(7, 2, 2),
        },
        work_per_pixel=1000,
    )


def _fuses(backend: CompiledBackend, radius: int) -> bool:
    """Whether a flow step's ten planes fit, without a halo that would triple the work."""
    if not backend.limits.is_gpu:
        return radius <= _WIDEST_FUSED_CPU_RADIUS
    planes = Planes(backend, _FLOAT32, _MIN_FUSED_GPU_TILE)
    _term_slots(planes, radius)
    return planes.fits


def _term_slots(planes: Planes, radius: int) -> dict[str, Any]:
    wide = radius + 2
    return {
        "terms": planes.several(2, wide, wide) + planes.several(_TERMS - 2, radius, radius),
        "valid": planes.one(wide, wide),
        "rows": planes.several(3, wide, radius),
    }


def _run_terms(
    backend: CompiledBackend,
    kernel: str,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    step: LucasKanadeStep,
    radius: int,
) -> None:
    launch = MotionLaunch(backend, kernel, _FLOAT32, results[0])
    arguments = launch.arguments
    inputs = (image._replace(border=Border("constant", np.nan)) for image in (*images, *flow))
    launch.read_all(arguments.inputs, inputs)
    launch.write_all(arguments.results[: len(results)], results)
    arguments.constants, arguments.radius = _constants(step), radius
    window = step.window.taps[0] if radius else ()
    launch.set_weights(arguments.weights, np.r_[step.smoother[2:], step.derivative[3:], window])
    launch.run_with(lambda planes: _term_slots(planes, radius), work_per_pixel=200 + 24 * radius)


def _constants(step: LucasKanadeStep) -> tuple[float, ...]:
    return tuple(getattr(step, name) for name, _ in sources.struct("FlowConstants")._fields_)

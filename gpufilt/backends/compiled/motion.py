"""Launches the kernels for resampling and flow."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..images import Border, DType, Source, Target
from ..primitives import linear as linear_primitives
from ..primitives import motion as motion_primitives
from ..primitives.motion import (
    FlowStep,
    Interpolator,
    Positions,
    Search,
    TensorFlow,
    Texture,
    farthest_position,
)
from . import sources
from .launch import Launch
from .processor import CompiledBackend
from .tiles import Scratch, Shape

# These kernels hold many planes at once, so their tiles are smaller than a filter's.
_CPU_TILE = (48, 128)
_CPU_STRIP = (8, 1024)  # a warp has no halo to fetch, and memory is quickest along rows
_GPU_TILES = ((32, 32), (24, 32), (16, 32), (16, 24), (16, 16), (8, 16), (8, 8))
_LEAST_FUSED_GPU_TILE = (16, 24)
_WIDEST_FUSED_CPU_RADIUS = 16

_FLOAT32 = np.dtype(np.float32)
_TERMS = 6


class _Planes(Scratch):
    """Scratch for one shape of tile, whose planes are named by their halos."""

    def __init__(self, processor: CompiledBackend, real: DType, tile: Shape) -> None:
        super().__init__(processor.geometry, real.itemsize)
        self.tile = tile
        # A CPU stage ends each row with a whole vector, wherever the row began.
        self._slack = (processor.geometry.vector_bytes or 0) // real.itemsize

    def shape(self, halo_y: int = 0, halo_x: int = 0) -> Shape:
        return self.tile[0] + 2 * halo_y, self.tile[1] + 2 * halo_x + self._slack

    def one(self, halo_y: int = 0, halo_x: int = 0) -> tuple[int, int]:
        return self.plane(*self.shape(halo_y, halo_x))

    def several(self, count: int, halo_y: int = 0, halo_x: int = 0) -> tuple[tuple[int, int], ...]:
        return tuple(self.one(halo_y, halo_x) for _ in range(count))


class _MotionLaunch(Launch):
    def __init__(
        self, processor: CompiledBackend, kernel: str, real: DType, like: Target, axes: int = 2
    ) -> None:
        shape = like.pixels.shape
        super().__init__(processor, kernel, real, shape, range(len(shape))[-axes:])

    def read_all(self, fields: Any, images: Iterable[Source]) -> None:
        for field, image in zip(fields, images, strict=True):
            self.read(field, image)

    def write_all(self, fields: Any, images: Iterable[Target]) -> None:
        for field, image in zip(fields, images, strict=True):
            self.write(field, image)

    def run_with(
        self,
        slots: Callable[[_Planes], dict[str, Any]],
        work_per_pixel: int,
        on_cpu: Shape = _CPU_TILE,
    ) -> None:
        """Run on the largest tiles whose scratch fits. `slots` lays that out."""
        geometry = self._processor.geometry
        for tile in _GPU_TILES if geometry.is_gpu else [on_cpu]:
            tile = geometry.fitted(tile, self.image, self._real.itemsize)
            planes = _Planes(self._processor, self._real, tile)
            laid_out = slots(planes)
            if planes.fits:
                break
        for name, slot in laid_out.items():
            setattr(self.arguments, name, slot)
        self.run(tile, planes.size, self.workers(work_per_pixel))


@motion_primitives.resample.compiled
def _resample(
    backend: CompiledBackend,
    source: Source,
    target: Target,
    positions: Positions,
    interpolator: Interpolator,
) -> None:
    assert source.pixels.dtype == source.real
    launch = _MotionLaunch(backend, "resample", source.real, target)
    arguments = launch.arguments
    launch.read_resized(arguments.source, source)
    for field, shift in (arguments.dy, positions.dy), (arguments.dx, positions.dx):
        if shift is not None:
            launch.read(field, shift)
    launch.write(arguments.target, target)
    arguments.matrix = tuple(positions.matrix.flat)
    arguments.longest_shift = positions.longest_shift
    arguments.farthest = farthest_position(source.pixels.shape)
    arguments.gain, arguments.snaps = interpolator.gain, interpolator.snaps
    arguments.least_support = interpolator.least_support

    powers, taps = interpolator.coefficients.shape
    arguments.taps, arguments.degree = taps, powers - 1
    launch.set_weights(arguments.weights, interpolator.coefficients[::-1])
    launch.run_with(
        lambda planes: {"down": planes.one(), "across": planes.one(), "result": planes.one()},
        work_per_pixel=50 * taps,
        on_cpu=_CPU_STRIP,
    )


@motion_primitives.flow_texture.compiled
def _flow_texture(
    backend: CompiledBackend, source: Source, target: Target, texture: Texture
) -> None:
    launch = _MotionLaunch(backend, "flow_texture", source.real, target)
    arguments = launch.arguments
    launch.read(arguments.source, source)
    launch.write(arguments.target, target)
    arguments.least_support, arguments.rounding = texture.least_support, texture.rounding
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


@motion_primitives.flow_search.compiled
def _flow_search(
    backend: CompiledBackend,
    reference: Source,
    moving: Source,
    flow: Sequence[Target],
    search: Search,
) -> None:
    launch = _MotionLaunch(backend, "flow_search", reference.real, flow[0])
    arguments = launch.arguments
    launch.read_all((arguments.reference, arguments.moving), (reference, moving))
    launch.write_all(arguments.flow, flow)
    arguments.reach, arguments.toll = search.reach, search.toll
    arguments.taps, radius = len(search.window), len(search.window) // 2
    launch.set_weights(arguments.weights, search.window)

    def slots(planes: _Planes) -> dict[str, Any]:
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


@motion_primitives.flow_step.compiled
def _flow_step(
    backend: CompiledBackend,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    step: FlowStep,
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
        linear_primitives.correlate_separable(backend, terms[k + 1], targets[k], step.window)
    launch = _MotionLaunch(backend, "flow_solve", _FLOAT32, results[0])
    launch.read_all(launch.arguments.terms, terms[:_TERMS])
    launch.write_all(launch.arguments.results, results)
    launch.arguments.constants = _constants(step)
    launch.run_with(lambda planes: {"planes": planes.several(_TERMS)}, work_per_pixel=100)


@motion_primitives.veil.compiled
def _veil(
    backend: CompiledBackend, source: Source, target: Target, others: Sequence[Source]
) -> None:
    launch = _MotionLaunch(backend, "veil", source.real, target)
    launch.arguments.count = count = 1 + len(others)
    launch.read_all(launch.arguments.sources[:count], (source, *others))
    launch.write(launch.arguments.target, target)
    launch.run_with(
        lambda planes: {"values": planes.one(), "holes": planes.one()}, work_per_pixel=32
    )


@motion_primitives.tensor_flow.compiled
def _tensor_flow(
    backend: CompiledBackend, frames: Source, results: Sequence[Target], method: TensorFlow
) -> None:
    launch = _MotionLaunch(backend, "tensor_flow", frames.real, results[0], axes=3)
    arguments = launch.arguments
    launch.read(arguments.frames, frames)
    launch.write_all(arguments.results, results)
    arguments.radius = radius = len(method.smoother) // 2
    arguments.floor, arguments.aperture = method.floor, method.aperture
    arguments.misfit, arguments.least_support = method.misfit, method.least_support
    taps = np.concatenate((method.smoother[radius:], method.derivative[radius:]))
    launch.set_weights(arguments.weights, taps)
    launch.run_with(
        lambda planes: {
            "work": planes.several(4, radius + 2, radius + 2),
            "sums": planes.several(7, 2, 2),
        },
        work_per_pixel=1000,
    )


def _fuses(processor: CompiledBackend, radius: int) -> bool:
    """Whether a flow step's ten planes fit, without a halo that would triple the work."""
    if not processor.geometry.is_gpu:
        return radius <= _WIDEST_FUSED_CPU_RADIUS
    planes = _Planes(processor, _FLOAT32, _LEAST_FUSED_GPU_TILE)
    _term_slots(planes, radius)
    return planes.fits


def _term_slots(planes: _Planes, radius: int) -> dict[str, Any]:
    wide = radius + 2
    return {
        "terms": planes.several(2, wide, wide) + planes.several(_TERMS - 2, radius, radius),
        "valid": planes.one(wide, wide),
        "rows": planes.several(3, wide, radius),
    }


def _run_terms(
    processor: CompiledBackend,
    kernel: str,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    step: FlowStep,
    radius: int,
) -> None:
    launch = _MotionLaunch(processor, kernel, _FLOAT32, results[0])
    arguments = launch.arguments
    inputs = (image._replace(border=Border("constant", np.nan)) for image in (*images, *flow))
    launch.read_all(arguments.inputs, inputs)
    launch.write_all(arguments.results[: len(results)], results)
    arguments.constants, arguments.radius = _constants(step), radius
    window = step.window.taps[0] if radius else ()
    launch.set_weights(arguments.weights, np.r_[step.smoother[2:], step.derivative[3:], window])
    launch.run_with(lambda planes: _term_slots(planes, radius), work_per_pixel=200 + 24 * radius)


def _constants(step: FlowStep) -> tuple[float, ...]:
    return tuple(getattr(step, name) for name, _ in sources.struct("FlowConstants")._fields_)

"""Steps of diffusion, block by block, with the tensors from an eigen-decomposition."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...backends.reference.backend import NumpyBackend
from ...backends.reference.blocks import Block, Neighbourhood, along, blocks
from ...backends.reference.pixels import Values, decode, encode
from ...core.image import Source, Target
from ...core.masks import Weights
from . import primitives
from .primitives import DiffusionTensor, Relaxation, Scheme, Structure, TensorField

Tensor = Values
"""A matrix at every pixel. The matrix's axes come first."""

_SCHARR_SMOOTHER = np.array([3, 10, 3]) / 16

# A flat region divides by zero, and a fill value that nobody declared overflows.
_quietly = np.errstate(divide="ignore", over="ignore", invalid="ignore")


def inner(values: Values, ndim: int, margin: int, shift: Sequence[int] = (0, 0, 0)) -> Values:
    """Without a margin along the last axes, or the neighbours of those pixels."""
    sizes = zip(values.shape[-ndim:], shift, strict=False)
    index: Any = (..., *(slice(margin + by, size - margin + by) for size, by in sizes))
    return np.asarray(values[index])


def or_zero(values: Values) -> Values:
    return np.where(np.isfinite(values), values, 0)


def smoothed(values: Values, taps: Weights, axis: int) -> Values:
    length = values.shape[axis] - len(taps) + 1
    total: Values = np.zeros_like(values[along(axis, slice(length))])
    for start, tap in enumerate(taps.tolist()):
        total += tap * values[along(axis, slice(start, start + length))]
    return total


def derivative(values: Values, axis: int, ndim: int) -> Values:
    result = (values[along(axis, slice(2, None))] - values[along(axis, slice(-2))]) / 2
    for other in set(range(-ndim, 0)) - {axis}:
        result = smoothed(result, _SCHARR_SMOOTHER, other)
    return np.asarray(result)


def touches_hole(values: Values, ndim: int) -> Values:
    shifts = itertools.product((-1, 0, 1), repeat=ndim)
    missing = np.isnan(values)
    return np.asarray(np.any([inner(missing, ndim, 1, shift) for shift in shifts], axis=0))


def gradient(values: Values, ndim: int) -> Values:
    components = np.stack([derivative(values, axis, ndim) for axis in range(-ndim, 0)])
    return np.where(touches_hole(values, ndim) | ~np.isfinite(components).all(0), 0, components)


def zigzag(values: Values, axis: int) -> Values:
    """A sixteenth of the fourth difference, less the second differences that touch a hole."""
    return np.diff(or_zero(np.diff(values, 2, axis)) / 16, 2, axis)


# From here on, `u` has a margin of 2 and the tensor `d` one of 1. Results have none.


def optimal(u: Values, d: Tensor) -> Values:
    ndim = len(d)
    flux = (d * gradient(u, ndim)).sum(axis=1)
    return np.asarray(sum(derivative(flux[axis], axis, ndim) for axis in range(-ndim, 0)))


def damping(u: Values, ndim: int) -> Values:
    calm = u
    for axis in range(-1, -ndim - 1, -1):
        calm = calm[along(axis, slice(2, -2))] - zigzag(calm, axis)
    return np.asarray(calm - inner(u, ndim, 2))


def split(u: Values, d: Tensor) -> Values:
    (yy, yx), (_, xx) = d
    isotropic = (yy + xx) / 2 - np.hypot((yy - xx) / 2, yx)
    rest = np.array([[yy - isotropic, yx], [yx, xx - isotropic]])
    return optimal(u, rest) + axial(u, isotropic, isotropic)


def standard(u: Values, d: Tensor) -> Values:
    return axial(u, d[0, 0], d[1, 1]) + standard_diagonals(u, d)


def standard_diagonals(u: Values, d: Tensor) -> Values:
    yx = np.where(touches_hole(u, 2), 0, d[0, 1])
    flows = (
        dy * dx * (_at(yx, 0, dx) + _at(yx, dy, 0)) / 4 * _towards(u, dy, dx)
        for dy, dx in itertools.product((-1, 1), repeat=2)
    )
    return np.asarray(sum(flows))


def nonnegative(u: Values, d: Tensor) -> Values:
    yx = np.where(touches_hole(u, 2), 0, d[0, 1])
    change = axial(u, d[0, 0] - abs(yx), d[1, 1] - abs(yx))
    for dy, dx in itertools.product((-1, 1), repeat=2):
        weight = abs(yx) + dy * dx * yx
        change += (_at(weight, 0, 0) + _at(weight, dy, dx)) / 4 * _towards(u, dy, dx)
    return change


def axial(u: Values, down: Values, across: Values) -> Values:
    flows = (
        (_at(weight, 0, 0) + _at(weight, dy, dx)) / 2 * _towards(u, dy, dx)
        for weight, dy, dx in ((down, -1, 0), (down, 1, 0), (across, 0, -1), (across, 0, 1))
    )
    return np.asarray(sum(flows))


def _at(weights: Values, dy: int, dx: int) -> Values:
    return inner(weights, 2, 1, (dy, dx))


def _towards(u: Values, dy: int, dx: int) -> Values:
    return or_zero(inner(u, 2, 2, (dy, dx)) - inner(u, 2, 2))


_EXPLICIT_TERMS = {
    "optimal": optimal,
    "split": split,
    "standard": standard,
    "nonnegative": nonnegative,
    "aos": standard_diagonals,
}


@primitives.diffuse.reference
@_quietly
def _diffuse(
    backend: NumpyBackend,
    source: Source,
    target: Target,
    tensor: DiffusionTensor | TensorField,
    scheme: Scheme,
) -> None:
    shape = source.pixels.shape
    parts = (
        _blocks(tensor.structure) if isinstance(tensor, DiffusionTensor) else blocks(shape, (5, 5))
    )
    for block in [tuple(slice(0, size) for size in shape)] if scheme.name == "aos" else parts:
        d = (
            _steered(tensor, block)
            if isinstance(tensor, DiffusionTensor)
            else _given(tensor, block)
        )
        ndim = len(d)
        u = _around(source, block, ndim, 2)
        change = _EXPLICIT_TERMS[scheme.name](u, d)
        if scheme.damping:
            change += scheme.damping * damping(u, ndim)
        result = inner(u, ndim, 2) + scheme.step * change
        if scheme.name == "aos":
            wraps, weights = source.border.mode == "wrap", 2 * scheme.step * inner(d, 2, 1)
            down, across = (_implicit(result, weights[k, k], k, wraps) for k in (-2, -1))
            result = (down + across) / 2
        encode(result, target.part(block))


@primitives.diffuse_perona_malik.reference
@_quietly
def _diffuse_perona_malik(
    backend: NumpyBackend, source: Source, target: Target, contrast: float, step: float
) -> None:
    for block in blocks(source.pixels.shape, (3, 3)):
        u = _around(source, block, 2, 1)
        result = inner(u, 2, 1).copy()
        for shift in (-1, 0), (1, 0), (0, -1), (0, 1):
            difference = inner(u, 2, 1, shift) - inner(u, 2, 1)
            result += step * or_zero(difference * np.exp(-((difference / contrast) ** 2) / 2))
        encode(result, target.part(block))


@primitives.structure_strength.reference
@_quietly
def _structure_strength(backend: NumpyBackend, structure: Structure, target: Target) -> None:
    for block in _blocks(structure):
        values, _ = _eigensystem(_structure(structure, block, 0))
        gap, missing = values[-1] - values[0], np.isnan(decode(structure.image.part(block)))
        if structure.couples_bands:
            missing = np.asarray(missing.all(axis=-3, keepdims=True))
        encode(np.where(missing | (gap == 0), np.nan, np.sqrt(gap)), target.part(block))


@primitives.structure_entries.reference
@_quietly
def _structure_entries(backend: NumpyBackend, structure: Structure) -> TensorField:
    image = structure.image
    entries = np.empty((3, *structure.shape), image.work_dtype)
    for block in _blocks(structure):
        entries[:, *block] = _structure(structure, block, 0)[[0, 0, 1], [0, 1, 1]]
    return TensorField(*(Source(entry, image.work_dtype, image.border) for entry in entries))


@primitives.fill_rims.reference
@_quietly
def _fill_rims(backend: NumpyBackend, source: Source, target: Target) -> None:
    def binomial(values: Values) -> Values:
        taps = np.array([1, 2, 1]) / 4
        return smoothed(smoothed(values, taps, -2), taps, -1)

    for block in blocks(source.pixels.shape, (3, 3)):
        u = _around(source, block, 2, 1)
        mean = binomial(or_zero(u)) / binomial(np.isfinite(u).astype(u.dtype))
        encode(np.where(np.isnan(inner(u, 2, 1)), mean, inner(u, 2, 1)), target.part(block))


@primitives.relax_missing.reference
@_quietly
def _relax_missing(
    backend: NumpyBackend,
    current: Source,
    previous: Source,
    target: Target,
    how: Relaxation,
    momentum: float,
) -> None:
    for block in blocks(current.pixels.shape, (5, 5)):
        result = decode(how.original.part(block))
        if (holes := np.isnan(result)).any():
            u = _around(current, block, 2, 2)
            bends = zigzag(u[..., 2:-2], -2) + zigzag(u[..., 2:-2, :], -1)
            change = split(u, _guided(how, block)) - how.stiffness * bends
            stepped = inner(u, 2, 2) + how.step * change
            result[holes] = (stepped + momentum * (stepped - decode(previous.part(block))))[holes]
        encode(result, target.part(block))


def _blocks(structure: Structure) -> Iterator[Block]:
    for block in blocks(structure.shape, (2 * structure.radius + 5,) * structure.ndim):
        yield (*block[:-3], slice(None), *block[-2:]) if structure.couples_bands else block


def _around(source: Source, block: Block, ndim: int, margin: int) -> Values:
    around = Neighbourhood(source, block, (2 * margin + 1,) * ndim)
    values = around.values
    for axis in range(-ndim, 0):
        values = around.extend(values, axis, np.nan)
    return values


def _odd_around(source: Source, block: Block) -> Values:
    """With a margin of 1, for a field that changes its sign in a mirror."""
    values = _around(source, block, 2, 1)
    for axis in (-2, -1) if source.border.mode == "reflect" else ():
        if block[axis].start == 0:
            values[along(axis, 0)] *= -1
        if block[axis].stop == source.pixels.shape[axis]:
            values[along(axis, -1)] *= -1
    return values


def _given(entries: TensorField, block: Block) -> Tensor:
    yy, xx = (_around(entry, block, 2, 1) for entry in (entries.yy, entries.xx))
    yx = _odd_around(entries.yx, block)
    return np.where(np.isnan(yy + yx + xx), 0, np.array([[yy, yx], [yx, xx]]))


def _structure(structure: Structure, block: Block, margin: int) -> Tensor:
    ndim = structure.ndim
    g = gradient(_around(structure.image, block, ndim, margin + structure.radius + 1), ndim)
    products = g[:, None] * g
    if structure.couples_bands:
        products = products.mean(axis=-3, keepdims=True)
    for axis in range(-ndim, 0):
        products = smoothed(products, structure.window, axis)
    return products


def _eigensystem(tensor: Tensor) -> tuple[Values, Tensor]:
    """Rising eigenvalues, and their eigenvectors as columns. What has overflowed counts as 0."""
    tensor = np.where(np.isfinite(tensor).all(axis=(0, 1)), tensor, 0)
    if len(tensor) == 2:  # LAPACK takes ten times as long
        (yy, yx), (_, xx) = tensor
        mean, radius = (yy + xx) / 2, np.hypot((xx - yy) / 2, yx)
        angle = np.arctan2(2 * yx, xx - yy) / 2
        sine, cosine = np.sin(angle), np.cos(angle)
        return np.array([mean - radius, mean + radius]), np.array([[cosine, sine], [-sine, cosine]])
    values, vectors = np.linalg.eigh(np.moveaxis(tensor, (0, 1), (-2, -1)))
    return np.moveaxis(values, -1, 0), np.moveaxis(vectors, (-2, -1), (0, 1))


def _composed(values: Values, vectors: Tensor) -> Tensor:
    return np.asarray(np.einsum("ik...,k...,jk...->ij...", vectors, values, vectors))


def _steered(tensor: DiffusionTensor, block: Block) -> Tensor:
    values, vectors = _eigensystem(_structure(tensor.structure, block, 1))
    gap = values[-1] - values[0]
    clarity = (1 - tensor.floor) * np.exp(-((tensor.contrast / np.sqrt(gap)) ** 4))
    across = tensor.floor if tensor.diffusivity == "coherence" else 1 - clarity
    return _composed(across + clarity * or_zero((values[-1] - values) / gap) ** 16, vectors)


def _guided(how: Relaxation, block: Block) -> Tensor:
    if isinstance(how.guidance, TensorField):
        (least, largest), vectors = _eigensystem(_given(how.guidance, block))
        clarity = or_zero(1 - least / largest)
    else:
        angle = _odd_around(how.guidance, block)
        clarity = np.isfinite(angle).astype(angle.dtype)
        sine, cosine = np.sin(or_zero(angle)), np.cos(or_zero(angle))
        vectors = np.array([[sine, cosine], [cosine, -sine]])
    return _composed(np.array([np.ones_like(clarity), 1 - (1 - how.floor) * clarity]), vectors)


def _implicit(values: Values, weights: Values, axis: int, wraps: bool) -> Values:
    """Solves (I - A) u = values, where A links the valid neighbours along an axis."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    links = (
        (weights + np.roll(weights, -1, axis)) / 2 * np.isfinite(values + np.roll(values, -1, axis))
    )
    if not wraps:
        links[along(axis, -1)] = 0
    here = np.arange(values.size).reshape(values.shape)
    pairs = here.ravel(), np.roll(here, -1, axis).ravel()
    forward = sparse.coo_array((links.ravel().astype(float), pairs), shape=(values.size,) * 2)
    both = forward + forward.T
    matrix = sparse.diags_array(1 + both.sum(axis=1)) - both
    solution = spsolve(matrix.tocsc(), or_zero(values).ravel().astype(float)).reshape(values.shape)
    return np.where(np.isnan(values), values, solution.astype(values.dtype))

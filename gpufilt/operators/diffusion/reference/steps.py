"""The steps of diffusion in NumPy, with the tensors from an eigen-decomposition."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ....backends.reference.backend import NumpyBackend
from ....backends.reference.blocks import Block, Neighbourhood, along, blocks
from ....backends.reference.pixels import Values, decode, encode
from ....core.image import Source, Target
from ....core.masks import Weights
from .. import primitives
from ..primitives import DiffusionTensor, Scheme, Structure, TensorField

Tensor = Values
"""A matrix at every pixel. The matrix's axes come first."""

_SCHARR_SMOOTHER = np.array([3, 10, 3]) / 16

# A flat region divides by zero, and a fill value that nobody declared overflows.
quietly = np.errstate(divide="ignore", over="ignore", invalid="ignore")


def inner(values: Values, ndim: int, margin: int, shift: Sequence[int] = (0, 0, 0)) -> Values:
    """Cut a margin off the last `ndim` axes. With a `shift`, return those pixels' neighbours."""
    sizes = zip(values.shape[-ndim:], shift, strict=False)
    index: Any = (..., *(slice(margin + by, size - margin + by) for size, by in sizes))
    return np.asarray(values[index])


def or_zero(values: Values) -> Values:
    return np.where(np.isfinite(values), values, 0)


def smooth(values: Values, taps: Weights, axis: int) -> Values:
    """Correlate along one axis, wherever the taps fit."""
    length = values.shape[axis] - len(taps) + 1
    total: Values = np.zeros_like(values[along(axis, slice(length))])
    for start, tap in enumerate(taps.tolist()):
        total += tap * values[along(axis, slice(start, start + length))]
    return total


def derivative(values: Values, axis: int, ndim: int) -> Values:
    """Return Scharr's derivative along one axis. Each of the last `ndim` loses a margin of 1."""
    result = (values[along(axis, slice(2, None))] - values[along(axis, slice(-2))]) / 2
    for other in set(range(-ndim, 0)) - {axis}:
        result = smooth(result, _SCHARR_SMOOTHER, other)
    return np.asarray(result)


def touches_missing(values: Values, ndim: int) -> Values:
    """Return whether each pixel or a neighbour is missing, without a margin of 1."""
    shifts = itertools.product((-1, 0, 1), repeat=ndim)
    missing = np.isnan(values)
    return np.asarray(np.any([inner(missing, ndim, 1, shift) for shift in shifts], axis=0))


def gradient(values: Values, ndim: int) -> Values:
    """Return Scharr's gradient, components first. It is 0 beside a missing pixel."""
    components = np.stack([derivative(values, axis, ndim) for axis in range(-ndim, 0)])
    return np.where(touches_missing(values, ndim) | ~np.isfinite(components).all(0), 0, components)


def zigzag(values: Values, axis: int) -> Values:
    """Return a 16th of the fourth difference, omitting second differences that are not finite."""
    return np.diff(or_zero(np.diff(values, 2, axis)) / 16, 2, axis)


# The next functions discretise terms of du/dt. The image `u` has a margin of 2 pixels, the tensor
# `d` has one of 1, and results have none.


def optimal(u: Values, d: Tensor) -> Values:
    """Return div(D grad u), with Scharr's derivatives for both the gradient and the divergence."""
    ndim = len(d)
    flux = (d * gradient(u, ndim)).sum(axis=1)
    return np.asarray(sum(derivative(flux[axis], axis, ndim) for axis in range(-ndim, 0)))


def damping(u: Values, ndim: int) -> Values:
    """Return lowpass(u) - u, where the lowpass is [-1, 4, 10, 4, -1] / 16 along each axis."""
    lowpass = u
    for axis in range(-1, -ndim - 1, -1):
        lowpass = lowpass[along(axis, slice(2, -2))] - zigzag(lowpass, axis)
    return np.asarray(lowpass - inner(u, ndim, 2))


def split(u: Values, d: Tensor) -> Values:
    """Return div(D grad u), with the isotropic part of D on the four nearest neighbours."""
    (yy, yx), (_, xx) = d
    isotropic = (yy + xx) / 2 - np.hypot((yy - xx) / 2, yx)
    rest = np.array([[yy - isotropic, yx], [yx, xx - isotropic]])
    return optimal(u, rest) + axial(u, isotropic, isotropic)


def standard(u: Values, d: Tensor) -> Values:
    """Return div(D grad u) from central differences on 3 x 3 pixels."""
    return axial(u, d[0, 0], d[1, 1]) + standard_diagonals(u, d)


def standard_diagonals(u: Values, d: Tensor) -> Values:
    """Return the mixed terms of the standard scheme."""
    yx = np.where(touches_missing(u, 2), 0, d[0, 1])
    flows = (
        dy * dx * (_at(yx, 0, dx) + _at(yx, dy, 0)) / 4 * _towards(u, dy, dx)
        for dy, dx in itertools.product((-1, 1), repeat=2)
    )
    return np.asarray(sum(flows))


def nonnegative(u: Values, d: Tensor) -> Values:
    """Return div(D grad u) by Weickert's non-negativity discretisation."""
    yx = np.where(touches_missing(u, 2), 0, d[0, 1])
    change = axial(u, d[0, 0] - abs(yx), d[1, 1] - abs(yx))
    for dy, dx in itertools.product((-1, 1), repeat=2):
        weight = abs(yx) + dy * dx * yx
        change += (_at(weight, 0, 0) + _at(weight, dy, dx)) / 4 * _towards(u, dy, dx)
    return change


def axial(u: Values, down: Values, across: Values) -> Values:
    """Return the flow from the four nearest neighbours, given the diffusivities along y and x."""
    flows = (
        (_at(weight, 0, 0) + _at(weight, dy, dx)) / 2 * _towards(u, dy, dx)
        for weight, dy, dx in ((down, -1, 0), (down, 1, 0), (across, 0, -1), (across, 0, 1))
    )
    return np.asarray(sum(flows))


def _at(weights: Values, dy: int, dx: int) -> Values:
    return inner(weights, 2, 1, (dy, dx))


def _towards(u: Values, dy: int, dx: int) -> Values:
    """Return the difference from each pixel to a neighbour, or 0 if either is missing."""
    return or_zero(inner(u, 2, 2, (dy, dx)) - inner(u, 2, 2))


_EXPLICIT_TERMS = {
    "optimal": optimal,
    "split": split,
    "standard": standard,
    "nonnegative": nonnegative,
    "aos": standard_diagonals,
}


@primitives.diffuse.reference
@quietly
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
            _diffusion_tensor(tensor, block)
            if isinstance(tensor, DiffusionTensor)
            else _read_tensor(tensor, block)
        )
        ndim = len(d)
        u = read_with_margin(source, block, ndim, 2)
        change = _EXPLICIT_TERMS[scheme.name](u, d)
        if scheme.damping:
            change += scheme.damping * damping(u, ndim)
        result = inner(u, ndim, 2) + scheme.step * change
        if scheme.name == "aos":
            wraps, weights = source.border.mode == "wrap", 2 * scheme.step * inner(d, 2, 1)
            down, across = (_solve_implicit(result, weights[k, k], k, wraps) for k in (-2, -1))
            result = (down + across) / 2
        encode(result, target.part(block))


@primitives.diffuse_perona_malik.reference
@quietly
def _diffuse_perona_malik(
    backend: NumpyBackend, source: Source, target: Target, contrast: float, step: float
) -> None:
    for block in blocks(source.pixels.shape, (3, 3)):
        u = read_with_margin(source, block, 2, 1)
        result = inner(u, 2, 1).copy()
        for shift in (-1, 0), (1, 0), (0, -1), (0, 1):
            difference = inner(u, 2, 1, shift) - inner(u, 2, 1)
            result += step * or_zero(difference * np.exp(-((difference / contrast) ** 2) / 2))
        encode(result, target.part(block))


@primitives.measure_strength.reference
@quietly
def _measure_strength(backend: NumpyBackend, structure: Structure, target: Target) -> None:
    for block in _blocks(structure):
        values, _ = eigensystem(_structure_tensor(structure, block, 0))
        gap, missing = values[-1] - values[0], np.isnan(decode(structure.image.part(block)))
        if structure.couples_bands:
            missing = np.asarray(missing.all(axis=-3, keepdims=True))
        encode(np.where(missing | (gap == 0), np.nan, np.sqrt(gap)), target.part(block))


@primitives.measure_structure.reference
@quietly
def _measure_structure(
    backend: NumpyBackend, structure: Structure, original: Source, spare: TensorField
) -> TensorField:
    for block in _blocks(structure):
        (yy, yx), (_, xx) = _structure_tensor(structure, block, 0)
        spare.yy.pixels[block], spare.yx.pixels[block], spare.xx.pixels[block] = yy, yx, xx
    return spare


def _blocks(structure: Structure) -> Iterator[Block]:
    """Yield the blocks in which to compute a structure. Coupled bands stay together."""
    for block in blocks(structure.shape, (2 * structure.radius + 5,) * structure.ndim):
        yield (*block[:-3], slice(None), *block[-2:]) if structure.couples_bands else block


def read_with_margin(source: Source, block: Block, ndim: int, margin: int) -> Values:
    """Read a block and a margin around it, which the border rule extends beyond the edges."""
    around = Neighbourhood(source, block, (2 * margin + 1,) * ndim)
    values = around.values
    for axis in range(-ndim, 0):
        values = around.extend(values, axis, np.nan)
    return values


def _read_odd(source: Source, block: Block) -> Values:
    """Read a block with a margin of 1, from a field that changes its sign in a mirror."""
    values = read_with_margin(source, block, 2, 1)
    for axis in (-2, -1) if source.border.mode == "reflect" else ():
        if block[axis].start == 0:
            values[along(axis, 0)] *= -1
        if block[axis].stop == source.pixels.shape[axis]:
            values[along(axis, -1)] *= -1
    return values


def _read_tensor(field: TensorField, block: Block) -> Tensor:
    """Read a block of a tensor with a margin of 1. It is 0 where any entry is missing."""
    yy, xx = (read_with_margin(entry, block, 2, 1) for entry in (field.yy, field.xx))
    yx = _read_odd(field.yx, block)
    return np.where(np.isnan(yy + yx + xx), 0, np.array([[yy, yx], [yx, xx]]))


def _structure_tensor(structure: Structure, block: Block, margin: int) -> Tensor:
    ndim = structure.ndim
    g = gradient(
        read_with_margin(structure.image, block, ndim, margin + structure.radius + 1), ndim
    )
    products = g[:, None] * g
    if structure.couples_bands:
        products = products.mean(axis=-3, keepdims=True)
    for axis in range(-ndim, 0):
        products = smooth(products, structure.window, axis)
    return products


def eigensystem(tensor: Tensor) -> tuple[Values, Tensor]:
    """Return rising eigenvalues, and eigenvectors as columns. An overflowed tensor counts as 0."""
    tensor = np.where(np.isfinite(tensor).all(axis=(0, 1)), tensor, 0)
    if len(tensor) == 2:  # LAPACK takes ten times as long
        (yy, yx), (_, xx) = tensor
        mean, radius = (yy + xx) / 2, np.hypot((xx - yy) / 2, yx)
        angle = np.arctan2(2 * yx, xx - yy) / 2
        sine, cosine = np.sin(angle), np.cos(angle)
        return np.array([mean - radius, mean + radius]), np.array([[cosine, sine], [-sine, cosine]])
    values, vectors = np.linalg.eigh(np.moveaxis(tensor, (0, 1), (-2, -1)))
    return np.moveaxis(values, -1, 0), np.moveaxis(vectors, (-2, -1), (0, 1))


def _compose(values: Values, vectors: Tensor) -> Tensor:
    """Return the tensor that has these eigenvalues and eigenvectors."""
    return np.asarray(np.einsum("ik...,k...,jk...->ij...", vectors, values, vectors))


def _diffusion_tensor(tensor: DiffusionTensor, block: Block) -> Tensor:
    values, vectors = eigensystem(_structure_tensor(tensor.structure, block, 1))
    gap = values[-1] - values[0]
    clarity = (1 - tensor.floor) * np.exp(-((tensor.contrast / np.sqrt(gap)) ** 4))
    across = tensor.floor if tensor.diffusivity == "coherence" else 1 - clarity
    return _compose(across + clarity * or_zero((values[-1] - values) / gap) ** 16, vectors)


def _solve_implicit(values: Values, weights: Values, axis: int, wraps: bool) -> Values:
    """Solve (I - A) u = values, where A links the valid neighbours along an axis."""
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

"""Plots a design beside the classical masks for its job, for `gpufilt design --plot`."""

import functools
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import design as designer
from ..core.dtypes import Floats, Values
from ..design.builtin import GRADIENTS
from ..design.families.gradients import hexagonal_response
from ..design.families.interpolators import interpolation_deviation
from ..design.families.second_derivatives import hessian_response, laplacian_response
from ..design.families.smoothing import consistent_stencil
from ..design.optimizer.ansatz import lagrange, odd_response, offsets, plane_response

_Curves: TypeAlias = Mapping[str, Values]

_DESIGNED = "designed"
_FREQUENCY_LABEL = "frequency (cycles per pixel)"
_FREQUENCY = np.linspace(0, 0.5, 251)[1:-1]
_THETA = 2 * np.pi * _FREQUENCY
_QUARTER = 124  # the index of 0.25 cycles per pixel

# These plane waves have one direction in each row, and one frequency in each column.
_DEGREES = np.linspace(0, 90, 181)
_DIRECTION = np.radians(_DEGREES)[:, None]
_WAVES = (np.sin(_DIRECTION) * _THETA, np.cos(_DIRECTION) * _THETA)


def draw(design: designer.Design) -> Figure:
    """Return a figure with the response and the error of a design and of its classical rivals."""
    figure = Figure(figsize=(13, 4.4), dpi=110, layout="constrained")
    figure.suptitle(design.kind.replace("_", " ").capitalize())
    _compare(design, figure)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def _plot_curves(axes: Axes, title: str, curves: _Curves, x: Floats = _FREQUENCY) -> None:
    dashes = iter(["-", "--", "-."])  # classical masks often coincide
    for name, curve in curves.items():
        if name == _DESIGNED:
            axes.plot(x, curve, label=name, color="black", linewidth=2.2, zorder=3)
        elif name == "ideal":
            axes.plot(x, curve, label=name, color="grey", linestyle=":")
        else:
            axes.plot(x, curve, label=name, linewidth=1.4, linestyle=next(dashes))
    label = _FREQUENCY_LABEL if x is _FREQUENCY else "direction of the wave (degrees)"
    axes.set(title=title, xlabel=label, xlim=(0, 0.5 if x is _FREQUENCY else 90))
    axes.grid(alpha=0.3)


def _plot_errors(axes: Axes, title: str, errors: _Curves, x: Floats = _FREQUENCY) -> None:
    """Plot absolute errors on a logarithmic scale, cut off where they pass through 0."""
    sizes = {name: np.maximum(np.abs(error), 1e-16) for name, error in errors.items()}
    _plot_curves(axes, title, sizes, x)
    bottom = min(np.quantile(size, 0.2) for size in sizes.values()) / 10
    top = max(size.max() for size in sizes.values()) * 2
    axes.set(yscale="log", ylim=(max(bottom, top * 1e-12), top))


def _plot_line_filters(figure: Figure, responses: _Curves, ideal: Floats) -> None:
    left, right = figure.subplots(1, 2)
    _plot_curves(
        left, "Response", {**{name: abs(r) for name, r in responses.items()}, "ideal": ideal}
    )
    _plot_errors(right, "Error", {name: r - ideal for name, r in responses.items()})


def _plot_plane_filters(
    figure: Figure, along_x: _Curves, ideal: Floats, errors: _Curves, quantity: str
) -> None:
    left, middle, right = figure.subplots(1, 3)
    _plot_curves(left, "Response to a wave along x", {**along_x, "ideal": ideal})
    left.set_ylim(top=1.3 * max(curve.max() for curve in along_x.values()))
    worst = {name: np.abs(error).max(axis=0) for name, error in errors.items()}
    _plot_errors(middle, f"{quantity}, worst direction", worst)
    quarter = {name: error[:, _QUARTER] for name, error in errors.items()}
    _plot_errors(right, f"{quantity} at 0.25 cycles per pixel", quarter, _DEGREES)


def _plot_steered_filters(figure: Figure, vectors: _Curves, order: int) -> None:
    """Plot the angle errors of filters whose responses are complex vectors.

    Each vector should point at `order` times the direction of the wave.
    """
    errors = {
        name: np.degrees(np.angle(vector * np.exp(-1j * order * _DIRECTION))) / order
        for name, vector in vectors.items()
    }
    along_x = {name: vector[0].real for name, vector in vectors.items()}
    _plot_plane_filters(figure, along_x, _THETA**order, errors, "Angle error (degrees)")


def _gradient_vector(design: designer.Gradient) -> Values:
    mask = np.outer(design.smoother, design.derivative)
    return plane_response(mask, *_WAVES).imag + 1j * plane_response(mask.T, *_WAVES).imag


def _classical_gradients() -> _Curves:
    names = {"central": "central difference", "sobel": "Sobel", "scharr": "Scharr [3, 10, 3]"}
    return {label: _gradient_vector(GRADIENTS[name, 2]) for name, label in names.items()}


def _hessian_vector(second: Floats, smoother: Floats, mixed: Floats) -> Values:
    yy, yx, xx = hessian_response(second, smoother, mixed, *_WAVES)
    return yy - xx - 2j * yx


def _classical_hessians() -> _Curves:
    scharr = GRADIENTS["scharr", 2]
    d, s = scharr.derivative, scharr.smoother
    return {
        "plain 3 x 3": _hessian_vector(lagrange(3, 2), np.ones(1), lagrange(3, 1)),
        "plain 5 x 5": _hessian_vector(lagrange(5, 2), np.ones(1), lagrange(5, 1)),
        "Scharr twice": _hessian_vector(np.convolve(d, d), np.convolve(s, s), np.convolve(d, s)),
    }


@functools.singledispatch
def _compare(design: designer.Design, figure: Figure) -> None:
    """Fill the figure with the plots that suit this kind of design."""
    raise TypeError(f"a design of kind {design.kind} has no response to plot")


@_compare.register
def _(design: designer.Gradient, figure: Figure) -> None:
    if design.ndim == 3:
        figure.suptitle("Gradient in 3-D, for waves in the plane of two axes")
    _plot_steered_filters(
        figure, {_DESIGNED: _gradient_vector(design), **_classical_gradients()}, 1
    )


@_compare.register
def _(design: designer.HexagonalGradient, figure: Figure) -> None:
    vector = hexagonal_response(design.x, *_WAVES) + 1j * hexagonal_response(design.y, *_WAVES)
    _plot_steered_filters(figure, {_DESIGNED: vector, **_classical_gradients()}, 1)


@_compare.register
def _(design: designer.SecondDerivatives, figure: Figure) -> None:
    vector = _hessian_vector(design.second, design.smoother, design.mixed)
    _plot_steered_filters(figure, {_DESIGNED: vector, **_classical_hessians()}, 2)


@_compare.register
def _(design: designer.SteerableSmoothing, figure: Figure) -> None:
    vector = -plane_response(design.cosine + 1j * design.sine, *_WAVES)
    _plot_steered_filters(figure, {_DESIGNED: vector, **_classical_hessians()}, 2)


@_compare.register
def _(design: designer.Laplacian, figure: Figure) -> None:
    masks = {
        _DESIGNED: (design.second, design.smoother),
        "5-point": (lagrange(3, 2), np.ones(1)),
        "9-point [1, 4, 1]": (lagrange(3, 2), np.array([1, 10, 1]) / 12),
    }
    responses = {name: -laplacian_response(*pair, *_WAVES) for name, pair in masks.items()}
    along_x = {name: response[0] for name, response in responses.items()}
    errors = {name: response / response[0] - 1 for name, response in responses.items()}
    _plot_plane_filters(figure, along_x, _THETA**2, errors, "Anisotropy")


@_compare.register
def _(design: designer.DiffusionStencil, figure: Figure) -> None:
    cos, sin = np.cos(design.angle), np.sin(design.angle)
    masks = {
        _DESIGNED: design.taps,
        "standard": consistent_stencil(design.angle, -cos * sin / 2),
        "non-negativity": consistent_stencil(design.angle, max(0, -cos * sin)),
    }

    def decay(y: float, x: float) -> _Curves:
        return {name: -plane_response(m, y * _THETA, x * _THETA).real for name, m in masks.items()}

    left, right = figure.subplots(1, 2)
    along = {**decay(sin, cos), "ideal": 2 - 2 * np.cos(_THETA)}
    _plot_curves(left, "Decay of a wave along the direction of diffusion", along)
    _plot_curves(right, "Decay of a wave across it", {**decay(cos, -sin), "ideal": 0 * _THETA})


@_compare.register
def _(design: designer.Derivative, figure: Figure) -> None:
    size = len(design.taps)
    masks = {_DESIGNED: np.asarray(design), "central difference": lagrange(3, 1)}
    if size != 3:
        masks[f"classical, {size} taps"] = lagrange(size, 1)
    _plot_line_filters(figure, {name: odd_response(m, _THETA) for name, m in masks.items()}, _THETA)


@_compare.register
def _(design: designer.Hilbert, figure: Figure) -> None:
    position = offsets(len(design.taps))
    cut_off = np.divide(-2 / np.pi, position, out=np.zeros_like(position), where=position % 2 == 1)
    masks = {
        _DESIGNED: design.taps,
        "ideal, cut off": cut_off,
        "ideal, Hamming window": cut_off * np.hamming(len(cut_off) + 2)[1:-1],
    }
    responses = {name: -odd_response(mask, _THETA) for name, mask in masks.items()}
    _plot_line_filters(figure, responses, np.ones_like(_THETA))


@_compare.register
def _(design: designer.Interpolator, figure: Figure) -> None:
    size, offset = len(design.taps), design.offset
    responses = {
        _DESIGNED: interpolation_deviation(design.taps, offset, _THETA) + 1,
        "linear": interpolation_deviation(lagrange(2, 0, offset % 1 - 0.5), offset % 1, _THETA) + 1,
    }
    if size > 2:
        taps = lagrange(size, 0, offset - (0 if size % 2 else 0.5))
        responses[f"Lagrange, {size} taps"] = interpolation_deviation(taps, offset, _THETA) + 1
    figure.suptitle(f"Interpolator at offset {offset:.4g}")
    _plot_line_filters(figure, responses, np.ones_like(_THETA))


@_compare.register
def _(design: designer.ContinuousInterpolator, figure: Figure) -> None:
    _compare(designer.Interpolator(design.at(0.5), design.error, 0.5), figure)

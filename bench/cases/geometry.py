"""Warps. Beyond the edges the image is 0, which is the quickest border for every peer."""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from bench.cases.case import Array, Case, Formulation, at_three_scales, step
from gpufilt.operators.geometry import polynomials

_ORDERS = {"nearest": 0, "linear": 1}
"""SciPy's orders, which are also OpenCV's flags. No peer has the optimal interpolators."""
_TYPES = ("uint8", "uint16", "float32")
_OUTSIDE = {"mode": "grid-constant"}


def _case(name: str, pipeline: Any, interpolation: str, images: Any = None, **peers: Any) -> Case:
    case = Case("Motion", name, pipeline, peers, _TYPES, reach=None)
    if interpolation == "nearest":  # OpenCV's positions are float32, and pick a few other pixels
        case = case._replace(summary=partial(np.percentile, q=99))
    return case._replace(images=images) if images else case


def _warp_affine(it: Any, a: Array, out: Array, matrix: Array, order: int) -> Array:
    flags = order | it.cv.WARP_INVERSE_MAP
    return it.cv.warpAffine(a, matrix[::-1, [1, 0, 2]], a.shape[::-1], out, flags)


def _affine_transform(it: Any, a: Array, out: Array, matrix: Array, order: int) -> Array:
    return it.ndimage.affine_transform(
        a, it.xp.asarray(matrix), output=out, order=order, **_OUTSIDE
    )


def _affine(what: str, matrix: Any, interpolation: str) -> Case:
    given = {"matrix": np.array(matrix, np.float64), "order": _ORDERS[interpolation]}
    return _case(
        f"affine_warp, {interpolation}, {what}",
        step("affine_warp", matrix, interpolation=interpolation, mode="constant"),
        interpolation,
        opencv=partial(_warp_affine, **given),
        scipy=partial(_affine_transform, **given),
    )


def _turned(degrees: float, interpolation: str) -> Case:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return _affine(f"{degrees}°", [[cos, -sin, 0.3127], [sin, cos, -0.2251]], interpolation)


def _shrunk(factor: float) -> Case:
    matrix, sigma = factor * np.eye(2, 3), 0.55 * (factor**2 - 1) ** 0.5
    size = (2 * int(4 * sigma + 0.5) + 1,) * 2
    return _case(
        f"affine_warp, antialiased, by {factor}",
        step("affine_warp", matrix, interpolation="linear", antialias=True, mode="constant"),
        "linear",
        opencv=lambda it, a, out: _warp_affine(
            it, it.cv.GaussianBlur(a, size, sigma, borderType=it.cv.BORDER_CONSTANT), out, matrix, 1
        ),
        scipy=lambda it, a, out: _affine_transform(
            it, it.ndimage.gaussian_filter(a, sigma, output="f8", mode="constant"), out, matrix, 1
        ),
    )._replace(dtypes=("float32",))


def _bent(degree: int) -> Case:
    """The peers get the positions ready made, since those depend on no pixel."""
    orders = np.sum(polynomials.powers(degree), axis=1)
    coefficients = np.random.default_rng(0).normal(0, 10, (2, len(orders))) / 4096.0**orders
    coefficients[:, :3] += polynomials.IDENTITY

    @lru_cache(maxsize=1)
    def places(xp: Any, shape: tuple[int, int], dtype: str) -> Array:
        rows, columns = (np.vander(np.arange(1.0 * n), degree + 1, True) for n in shape)
        table = np.zeros((2, degree + 1, degree + 1))
        table[:, *np.transpose(polynomials.powers(degree))] = coefficients
        return xp.asarray(rows @ table @ columns.T, dtype)

    return _case(
        f"polynomial_warp, linear, degree {degree}",
        step("polynomial_warp", coefficients, interpolation="linear", mode="constant"),
        "linear",
        opencv=lambda it, a, out: it.cv.remap(a, *places(np, a.shape, "f4")[::-1], 1, out),
        scipy=lambda it, a, out: it.ndimage.map_coordinates(
            a, places(it.xp, a.shape, "f8"), out, order=1, **_OUTSIDE
        ),
    )


def _displaced(longest: float, interpolation: str) -> Case:
    def displacements(image: Array) -> dict[str, Array]:
        y, x = np.indices(image.shape, np.float32)
        return {"dy": 0.75 * longest * np.sin(x / 150), "dx": longest * np.cos(y / 200)}

    def places(xp: Any, dy: Array, dx: Array) -> Array:
        return xp.stack([xp.arange(dy.shape[0])[:, None] + dy, xp.arange(dx.shape[1]) + dx])

    order = _ORDERS[interpolation]
    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out, dy, dx: it.cv.remap(
            a, dx, dy, order | it.cv.WARP_RELATIVE_MAP, out
        ),
        "scipy": lambda it, a, out, dy, dx: it.ndimage.map_coordinates(
            a, places(it.xp, dy, dx), out, order=order, **_OUTSIDE
        ),
    }
    name = f"warp, {interpolation}" + f", up to {longest}" * (longest != 8)
    pipeline = step("warp", interpolation=interpolation, max_shift=longest + 1, mode="constant")
    return _case(name, pipeline, interpolation, displacements, **peers)


def _with(interpolation: str) -> list[Case]:
    return [
        *at_three_scales(partial(_displaced, interpolation=interpolation), 0.8, 8, 80),
        *at_three_scales(partial(_turned, interpolation=interpolation), 0.3, 3, 30),
        _affine("transposed", [[0, 1, 0.3], [1, 0, -0.2]], interpolation),
        _affine("shifted", [[1, 0, 40.3], [0, 1, -30.6]], interpolation),
    ]


CASES = (
    *_with("linear"),
    *_with("nearest"),
    *at_three_scales(_shrunk, 1.5, 3, 30),
    *at_three_scales(_bent, 2, 3, 5),  # there is no higher degree
)

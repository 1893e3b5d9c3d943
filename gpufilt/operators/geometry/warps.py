"""Warps, which resample an image at other positions."""

import math
import reprlib
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...core import checks
from ...core.synthetic import synthetic_image
from ...design import builtin
from ...engine.operation import Operation
from ..registry import Example, operator
from . import polynomials
from .operations import ShortWarp, Warp
from .primitives import LINEAR, InterpolationKernel, Positions

INTERPOLATORS = {
    "nearest": LINEAR._replace(snaps=True),
    "linear": LINEAR,
    **{
        f"optimal{n}": InterpolationKernel(it.coefficients)
        for n, it in builtin.INTERPOLATORS.items()
    },
}
_LONGEST_HALO = 300
"""A warp that may reach further reads only where its displacements lead."""
_MAX_SIDE = 2**31 - 1


def _example_shifts(shape: tuple[int, ...]) -> NDArray[np.float64]:
    return np.rint(synthetic_image(shape, seed=2) - 128) / 32  # float32 holds these exactly


@operator(
    Example(dy=_example_shifts, dx=-1.25, interpolation="optimal4", max_shift=3),
    Example(dy=0.3, dx=2.6),
    images=("dy", "dx"),
)
def warp(
    ndim: int,
    dy: Any,
    dx: Any,
    *,
    interpolation: str = "optimal6",
    max_shift: float | None = None,
    shape: tuple[int, int] | None = None,
    antialias: bool = False,
) -> Operation:
    """Read the image at displaced positions: the result is ``image[y + dy, x + dx]``.

    So ``warp(moving, flow.dy, flow.dx)`` registers the moving image onto the reference. A result
    is missing if the pixel nearest to its position is, or if its displacement is. Give
    ``mode="constant", cval=np.nan`` for positions outside the image to be missing too.

    Parameters
    ----------
    dy, dx : number or image
        The displacement, in pixels. An image has the result's shape.
    interpolation : {"nearest", "linear", "optimal4", "optimal6", "optimal8"}
        The optimal ones have 4, 6 or 8 taps along each axis. They keep fine detail, and overshoot
        a little at edges.
    max_shift : float, optional
        A result is missing where an image `dy` or `dx` is larger than this, in either direction.
        Without it, a large image is warped in parts after a first pass over `dy` and `dx`. If those
        are Dask arrays, it is warped as a whole.
    shape : (int, int), optional
        The result's height and width. It then lies on a grid of its own, as in `affine_warp`. With
        images for `dy` or `dx`, that grid has no coordinates or georeferencing.
    antialias : bool
        Whether to smooth where the displacements shrink the image, as in `polynomial_warp`.

    See Also
    --------
    optical_flow : Measures the displacement between two images.
    affine_warp : Rotates, scales and shears by a matrix.
    polynomial_warp : Bends by a polynomial.

    Notes
    -----
    Interpolation is separable. At a position (Y + s, X + t), where Y and X are integers and s and t
    lie from 0 to 1, a kernel of n taps gives::

        sum(w[i](s) * w[j](t) * image[Y + i, X + j])    for i and j from 1 - n/2 to n/2

    Each tap w[i] is a polynomial in the offset. A missing pixel under the kernel takes the mean of
    the valid ones, weighted by the magnitudes of their taps.

    References
    ----------
    H. Scharr, Optimale Operatoren in der digitalen Bildverarbeitung, 2000, section 7.2.

    Examples
    --------
    >>> gf.warp(np.array([[0.0, 10, 20, 30]]), 0, 0.5, interpolation="linear")
    array([[ 5., 15., 25., 30.]])
    """
    checks.require_axes(ndim, "warp", 2)
    longest = math.inf if max_shift is None else checks.number(max_shift, "max_shift", min=0)
    matrix, images, reach = np.eye(2, 3), {}, []
    for axis, (name, shift) in enumerate((("dy", dy), ("dx", dx))):
        if isinstance(shift, Real | str | None) or getattr(shift, "ndim", None) == 0:
            matrix[axis, 2] = checks.number(shift, name)
            reach.append(abs(matrix[axis, 2]))
        else:
            images[name] = shift
            reach.append(longest)
    positions, interpolator = Positions(matrix, longest_shift=longest), _interpolator(interpolation)
    may_shrink = checks.flag(antialias, "antialias") and bool(images)
    if shape is None and not may_shrink and max(reach) <= _LONGEST_HALO:
        return ShortWarp(positions, interpolator, images, reach)
    return Warp(positions, interpolator, images, _result_shape(shape), may_shrink)


@operator(
    Example(matrix=[[0.91, 0.23, -3.117], [-0.27, 1.09, 2.213]], interpolation="linear"),
    masks=("matrix",),
)
def affine_warp(
    ndim: int,
    matrix: ArrayLike,
    *,
    interpolation: str = "optimal6",
    shape: tuple[int, int] | None = None,
    antialias: bool = False,
) -> Operation:
    """Rotate, scale, shear and shift: pixel (y, x) is read at ``matrix @ (y, x, 1)``.

    The matrix leads from the result to the input, as in `scipy.ndimage.affine_transform`, and the
    centres of pixels lie on whole numbers. Missing pixels move as in `warp`.

    Parameters
    ----------
    matrix : array of shape (2, 3) or (3, 3)
        `fit_affine` finds it from control points. A third row must be (0, 0, 1).
    interpolation : {"nearest", "linear", "optimal4", "optimal6", "optimal8"}
        As in `warp`.
    shape : (int, int), optional
        The result's height and width. It then lies on a grid of its own, whose coordinates or
        georeferencing place each pixel where it was read. Without a shape, the pixels move on the
        input's grid, as they should for a registration.
    antialias : bool
        Whether to smooth first along the directions in which the map shrinks, so that fine detail
        does not turn into false patterns. Holes do not grow, and "nearest" never averages.

    See Also
    --------
    fit_affine : Finds the matrix from control points.
    polynomial_warp : Bends by a polynomial.
    warp : Displaces each pixel by its own amount.

    Notes
    -----
    With m the matrix, and the image interpolated as in `warp`::

        result[y, x] = image[m[0, 0] * y + m[0, 1] * x + m[0, 2],
                             m[1, 0] * y + m[1, 1] * x + m[1, 2]]

    The factors s of shrinking are the singular values of m[:2, :2]. To antialias, the image is
    smoothed by a Gaussian with ``sigma = 0.55 * sqrt(s**2 - 1)`` along each direction with s > 1.

    Examples
    --------
    >>> gf.affine_warp(np.array([[1.0, 2], [3, 4]]), [[0, 1, 0], [1, 0, 0]])
    array([[1., 3.],
           [2., 4.]])
    >>> furrows = np.tile([0.0, 1], (12, 6))
    >>> quarter = [[4, 0, 0], [0, 4, 0]]
    >>> gf.affine_warp(furrows, quarter, shape=(1, 3), antialias=True, mode="wrap").round(2)
    array([[0.5, 0.5, 0.5]])
    """
    checks.require_axes(ndim, "affine_warp", 2)
    rows = checks.numbers(matrix, "matrix", 2)
    if rows.shape not in ((2, 3), (3, 3)):
        raise ValueError(f"matrix has shape {rows.shape}; it must have shape (2, 3) or (3, 3)")
    if len(rows) == 3 and not np.allclose(rows[2], (0, 0, 1), rtol=0, atol=1e-12):
        raise ValueError(f"matrix ends with the row {rows[2]}; an affine map has (0, 0, 1) there")
    return _mapped(Positions(rows[:2]), interpolation, shape, antialias)


@operator(
    Example(
        coefficients=[
            [-2.117, 0.97, 0.05, 2e-5, -1e-5, 3e-5],
            [1.213, -0.04, 1.02, -3e-5, 2e-5, 0],
        ],
        interpolation="linear",
    ),
    Example(
        coefficients=[[-3.117, 1.07, 0.11, 1e-4, 0, 0], [-9.213, -0.13, 1.31, 0, 1e-4, 1e-4]],
        interpolation="optimal4",
        antialias=True,
    ),
    masks=("coefficients",),
)
def polynomial_warp(
    ndim: int,
    coefficients: ArrayLike,
    *,
    interpolation: str = "optimal6",
    shape: tuple[int, int] | None = None,
    antialias: bool = False,
) -> Operation:
    """Rectify by a polynomial map: each pixel is read at a polynomial in its own y and x.

    The map leads from the result to the input, and the centres of pixels lie on whole numbers.
    Missing pixels move as in `warp`.

    Parameters
    ----------
    coefficients : array of shape (2, terms)
        `fit_polynomial` finds them from control points. The rows give the y and the x to read, and
        the columns multiply 1, y, x, y**2, y*x, x**2, y**3 and so on, up to degree 5.
    interpolation : {"nearest", "linear", "optimal4", "optimal6", "optimal8"}
        As in `warp`.
    shape : (int, int), optional
        The result's height and width. It then lies on a grid of its own, as in `affine_warp`. A
        raster's geotransform becomes control points, and a DataArray loses its y and x.
    antialias : bool
        Whether to smooth where the map shrinks, as much as it does there.

    See Also
    --------
    fit_polynomial : Finds the coefficients from control points.
    affine_warp : Applies a map of degree 1.

    Notes
    -----
    With c the coefficients, and the image interpolated as in `warp`::

        result[y, x] = image[c[0] @ t, c[1] @ t]    where t = (1, y, x, y**2, y*x, x**2, ...)

    To antialias, each pixel becomes a mean of linearly interpolated values around its position. The
    weights are the Gaussian of `affine_warp` for the map's slopes there, with a sigma of at most
    64. The mean takes over gradually, as the map's shrinking grows from 1.14 to 1.48.

    Examples
    --------
    >>> squares = [[0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1]]
    >>> gf.polynomial_warp(np.arange(10.0)[None], squares, shape=(1, 4))
    array([[0., 1., 4., 9.]])
    """
    checks.require_axes(ndim, "polynomial_warp", 2)
    rows = checks.numbers(coefficients, "coefficients", 2)
    counts = [polynomials.count_terms(degree + 1) for degree in range(polynomials.MAX_DEGREE)]
    if len(rows) != 2 or rows.shape[1] not in counts:
        raise ValueError(
            f"coefficients has shape {rows.shape}; it must have 2 rows, and one of "
            f"{', '.join(map(str, counts))} terms in each"
        )
    return _mapped(Positions.of(rows), interpolation, shape, antialias)


def _mapped(positions: Positions, interpolation: Any, shape: Any, antialias: Any) -> Warp:
    interpolator, antialias = _interpolator(interpolation), checks.flag(antialias, "antialias")
    return Warp(positions, interpolator, {}, _result_shape(shape), antialias)


def _interpolator(name: Any) -> InterpolationKernel:
    return INTERPOLATORS[checks.choice(name, "interpolation", INTERPOLATORS)]


def _result_shape(shape: Any) -> tuple[int, ...] | None:
    if shape is None:
        return None
    if not checks.is_sequence(shape) or len(shape) != 2:
        raise ValueError(f"shape={reprlib.repr(shape)} is not a height and a width")
    return tuple(checks.integer(side, "shape", min=1, max=_MAX_SIDE) for side in shape)

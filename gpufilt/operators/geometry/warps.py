"""Warps, which resample an image at other positions."""

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...backends.base import Backend, temporary_image
from ...core import checks
from ...core.image import Source
from ...core.masks import SeparableMask
from ...core.synthetic import synthetic_image
from ...design import builtin
from ...engine.operation import FULL_AXIS, Context, Operation
from ..pointwise.primitives import copy
from ..registry import Example, operator
from . import primitives
from .primitives import InterpolationKernel, Positions, is_resamplable

_LINEAR = np.array([[1.0, 0], [-1, 1]])
INTERPOLATORS = {
    "nearest": InterpolationKernel(_LINEAR, snaps=True),
    "linear": InterpolationKernel(_LINEAR),
    **{
        f"optimal{n}": InterpolationKernel(it.coefficients)
        for n, it in builtin.INTERPOLATORS.items()
    },
}
COPY = SeparableMask([np.ones(1)] * 2)
"""The identity mask, for a correlation that only blends two images."""


class _Warp(Operation):
    """A resampling. `reach` is the longest displacement along y and x, and sets the halo."""

    is_linear = True
    nodata_effect = "moved"
    temporaries = 1

    def __init__(self, positions: Positions, interpolation: str, reach: tuple[float, ...]) -> None:
        self._positions = positions
        name = checks.choice(interpolation, "interpolation", INTERPOLATORS)
        self._interpolator = INTERPOLATORS[name]
        self.keeps_classes = self._interpolator.snaps
        taps = self._interpolator.coefficients.shape[1]
        self.halo = tuple(math.ceil(min(shift + taps // 2, FULL_AXIS)) for shift in reach)

    def apply(self, context: Context) -> None:
        backend, source = context.backend, _resamplable(context.backend, context.source)
        dy, dx = context.aux_inputs.get("dy"), context.aux_inputs.get("dx")
        positions = self._positions._replace(dy=dy, dx=dx)
        primitives.resample(backend, source, context.target, positions, self._interpolator)


def _resamplable(backend: Backend, source: Source) -> Source:
    """Return the image as `resample` takes it.

    Converting it first costs less than converting a pixel for every tap.
    """
    if is_resamplable(source):
        return source
    target, converted = temporary_image(backend, source)
    copy(backend, source, target)
    return converted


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
) -> Operation:
    """Read the image at displaced positions: the result is ``image[y + dy, x + dx]``.

    So ``warp(moving, flow.dy, flow.dx)`` registers the moving image onto the reference. A result
    is missing if the pixel nearest to its position is, or if its displacement is. Give
    ``mode="constant", cval=np.nan`` for positions outside the image to be missing too.

    Parameters
    ----------
    dy, dx : number or image
        The displacement, in pixels.
    interpolation : {"nearest", "linear", "optimal4", "optimal6", "optimal8"}
        The optimal ones have 4, 6 or 8 taps along each axis. They keep fine detail, and overshoot
        a little at edges.
    max_shift : float, optional
        A result is missing where an image `dy` or `dx` is larger than this, in either direction.
        With it a chunked or streamed image is warped in parts; without it, as a whole.

    See Also
    --------
    optical_flow : Measures the displacement between two images.
    affine_warp : Rotates, scales and shears by a matrix.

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
    operation = _Warp(Positions(matrix, longest_shift=longest), interpolation, tuple(reach))
    operation.aux_inputs = images
    return operation


@operator(
    Example(matrix=[[0.91, 0.23, -3.117], [-0.27, 1.09, 2.213]], interpolation="linear"),
    masks=("matrix",),
)
def affine_warp(ndim: int, matrix: ArrayLike, *, interpolation: str = "optimal6") -> Operation:
    """Rotate, scale, shear and shift: pixel (y, x) is read at ``matrix @ (y, x, 1)``.

    The matrix leads from the result to the input, as in `scipy.ndimage.affine_transform`, and the
    centres of pixels lie on whole numbers. The result has the input's shape. Smooth an image before
    you shrink it. Missing pixels move as in `warp`.

    Parameters
    ----------
    matrix : array of shape (2, 3) or (3, 3)
        `fit_affine` finds it from control points. A third row must be (0, 0, 1).
    interpolation : {"nearest", "linear", "optimal4", "optimal6", "optimal8"}
        As in `warp`.

    See Also
    --------
    fit_affine : Finds the matrix from control points.
    warp : Displaces each pixel by its own amount.

    Notes
    -----
    With m the matrix, and the image interpolated as in `warp`::

        result[y, x] = image[m[0, 0] * y + m[0, 1] * x + m[0, 2],
                             m[1, 0] * y + m[1, 1] * x + m[1, 2]]

    Examples
    --------
    >>> gf.affine_warp(np.array([[1.0, 2], [3, 4]]), [[0, 1, 0], [1, 0, 0]])
    array([[1., 3.],
           [2., 4.]])
    """
    checks.require_axes(ndim, "affine_warp", 2)
    rows = checks.numbers(matrix, "matrix", 2)
    if rows.shape not in ((2, 3), (3, 3)):
        raise ValueError(f"matrix has shape {rows.shape}; it must have shape (2, 3) or (3, 3)")
    if len(rows) == 3 and not np.allclose(rows[2], (0, 0, 1), rtol=0, atol=1e-12):
        raise ValueError(f"matrix ends with the row {rows[2]}; an affine map has (0, 0, 1) there")
    return _Warp(Positions(rows[:2]), interpolation, (FULL_AXIS, FULL_AXIS))

"""Computes a mask's transfer function, and the mask for a wanted response, after He 1988."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks
from ...core.dtypes import Floats, Values
from ...core.optional import is_masked

Response = Callable[..., ArrayLike]

MAX_TAPS = 1001
_MAX_COUPLED_TAPS = 4096  # unknowns of one system of equations
_MAX_SAMPLES = 1 << 25
_LEAST_SQUARES_SAMPLES = 50  # from 0 to 0.5; it reproduces He's masks
_MIN_NODES = 64


def transfer_function(
    mask: ArrayLike, *, origin: float | Sequence[float] | None = None
) -> Callable[..., Values]:
    """Return the gain that correlation with a mask applies to each frequency.

    Parameters
    ----------
    mask : array_like
        Correlation weights, in 1 to 3 dimensions. Turn a point-spread function by 180 degrees.
    origin : float, or one for each axis, optional
        The index that lies on the result's pixel. By default the middle, (n - 1) / 2. For an
        even mask, `gpufilt.correlate` takes n // 2.

    Returns
    -------
    callable
        The complex gain, as a function of one frequency for each axis, in cycles per pixel.

    See Also
    --------
    mask_from_response : Find the mask for a given transfer function.

    Notes
    -----
    At the frequency f, with k running over the indices of the mask, the gain is::

        H(f) = Σ mask[k] exp(2πi f · (k - origin))

    References
    ----------
    He 1988, section 2.4.

    Examples
    --------
    >>> transfer_function([-1, 3, -1])([0, 0.25, 0.5]).real.round(3)
    array([1., 3., 5.])
    """
    weights = check_mask(mask, "mask")
    return _TransferFunction(weights, _offsets(weights.shape, origin))


@dataclass(frozen=True, eq=False, repr=False)
class _TransferFunction:
    weights: Floats
    offsets: list[Floats]

    def __call__(self, *frequencies: ArrayLike) -> Values:
        ndim = self.weights.ndim
        if len(frequencies) != ndim:
            raise TypeError(
                f"a mask of {ndim} axes needs {ndim} frequencies, got {len(frequencies)}"
            )
        grids = [np.asarray(f, float) for f in frequencies]
        waves = [_waves(f, offsets) for f, offsets in zip(grids, self.offsets, strict=True)]
        lines = (f.ndim == ndim and f.shape[axis] == f.size for axis, f in enumerate(grids))
        if all(lines):  # an open grid, which takes one small product for each axis
            return along_each_axis(self.weights, [w.reshape(-1, w.shape[-1]) for w in waves])
        axes = "zyx"[-ndim:]
        subscripts = f"{axes},{','.join('...' + axis for axis in axes)}->..."
        return np.asarray(np.einsum(subscripts, self.weights, *waves))

    def __repr__(self) -> str:
        return f"<transfer function of a mask of shape {self.weights.shape}>"


def mask_from_response(
    response: Response,
    size: int | Sequence[int],
    *,
    ndim: int = 2,
    method: str = "least_squares",
    weight: Response | None = None,
    origin: float | Sequence[float] | None = None,
    unit_sum: bool = False,
) -> Floats:
    """Design the small mask whose transfer function comes closest to a wanted one.

    Parameters
    ----------
    response : callable
        The gain, as a function of `ndim` frequencies in cycles per pixel. At opposite
        frequencies it must be the complex conjugate, or the mask would not be real.
    size : int, or one for each axis
        The number of taps.
    ndim : int
        The axes of the mask, 1 to 3.
    method : {"least_squares", "integral"}
        "least_squares" fits at 50 frequencies from 0 to 0.5 and at their opposites, or at more
        for a long mask. "integral" fits over the whole band; with no weight, that is the inverse
        transform cut short.
    weight : callable, optional
        A factor on the error at each frequency.
    origin : float, or one for each axis, optional
        As for `transfer_function`.
    unit_sum : bool
        Divide the mask by its sum, so that it keeps the mean.

    Returns
    -------
    ndarray
        Correlation weights.

    See Also
    --------
    transfer_function : Compute the response that a mask achieves.
    mask_from_psf : Design a mask for a continuous point-spread function.
    optimize : Fit in the maximum norm, with constraints, or in integers.

    Notes
    -----
    With H for the mask's transfer function, it minimises::

        Σ |weight(f)|² |H(f) - response(f)|²

    The method "integral" replaces the sum by an integral from -0.5 to 0.5 along each axis.

    References
    ----------
    He 1988, section 3.1.2.

    Examples
    --------
    >>> mask_from_response(lambda f: np.cos(np.pi * f) ** 2, 3, ndim=1).round(3)
    array([0.25, 0.5 , 0.25])
    """
    shape = check_shape(size, "size", ndim)
    if method not in ("least_squares", "integral"):
        raise ValueError(f"method must be 'least_squares' or 'integral', got {method!r}")
    nodes, shares = zip(*(_quadrature(taps, method) for taps in shape), strict=True)
    if math.prod(map(len, nodes)) > _MAX_SAMPLES:
        raise ValueError(f"size must be smaller in {ndim} dimensions, got {size!r}")
    wanted = sampled("response", response, nodes)
    if np.abs(wanted - np.flip(wanted).conj()).max() > 1e-6 * np.abs(wanted).max():
        raise ValueError("response must be its own conjugate at opposite frequencies")
    waves = list(map(_waves, nodes, _offsets(shape, origin)))
    adjoints = [(w * share[:, None]).conj().T for w, share in zip(waves, shares, strict=True)]
    if weight is None:  # the normal equations fall apart into one system for each axis
        solvers = [np.linalg.solve(a @ w, a) for a, w in zip(adjoints, waves, strict=True)]
        mask = along_each_axis(wanted, solvers).real
    else:
        squares = np.abs(sampled("weight", weight, nodes)) ** 2
        lags = [
            _waves(f, np.arange(1.0 - n, n)).T * s
            for f, n, s in zip(nodes, shape, shares, strict=True)
        ]
        moments = along_each_axis(squares, lags).real
        mask = solve_toeplitz(moments, along_each_axis(squares * wanted, adjoints).real)
    return scaled_to_unit_sum(mask) if unit_sum else np.ascontiguousarray(mask)


def _quadrature(taps: int, method: str) -> tuple[Floats, Floats]:
    """Return frequencies that are symmetric about 0, and the quadrature weight of each."""
    if method == "integral":  # integrate each half alone, as a response may have a kink at 0
        nodes, shares = np.polynomial.legendre.leggauss(_MIN_NODES + taps)
        nodes = (nodes + 1) / 4
    else:
        nodes = np.linspace(0, 0.5, max(_LEAST_SQUARES_SAMPLES, 2 * taps))
        shares = np.ones_like(nodes)
    return np.concatenate((-nodes[::-1], nodes)), np.concatenate((shares[::-1], shares))


def solve_toeplitz(moments: Floats, right: Floats) -> Floats:
    """Solve Σ moments[i - j] * x[j] = right[i] for x. Lag 0 is in the middle of `moments`."""
    if right.size > _MAX_COUPLED_TAPS:
        raise ValueError(f"size must make at most {_MAX_COUPLED_TAPS} taps, got {right.shape}")
    places = np.indices(right.shape).reshape(right.ndim, -1)
    lags = (p[:, None] - p + size // 2 for p, size in zip(places, moments.shape, strict=True))
    solution = np.linalg.lstsq(moments[tuple(lags)], right.ravel())[0]
    return np.asarray(solution).reshape(right.shape)


def sampled(name: str, function: Response, lines: Sequence[Floats]) -> Values:
    """Evaluate a caller's function on the grid with these coordinates, and validate the values."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r:.80}")
    try:
        values = np.asarray(function(*np.ix_(*lines)))
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:  # it arose inside the function
            raise
        raise TypeError(
            f"{name} must take one argument for each of the {len(lines)} axes: {error}"
        ) from None
    shape = tuple(map(len, lines))
    if values.dtype.kind not in "biufc":
        raise TypeError(f"{name} must return numbers, got {values.dtype}")
    try:
        values = np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"{name} returned shape {values.shape} for arguments that broadcast to {shape}"
        ) from None
    if not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0]
        where = ", ".join(f"{line[index]:g}" for line, index in zip(lines, place, strict=True))
        raise ValueError(f"{name}({where}) is {values[tuple(place)]}; it must be finite")
    return values.astype(float) if values.dtype.kind in "biu" else values


def scaled_to_unit_sum(mask: Floats) -> Floats:
    if abs(mask.sum()) <= 1e-9 * np.abs(mask).sum():
        raise ValueError("unit_sum needs a mask whose sum is not 0")
    return np.asarray(mask / mask.sum())


def check_mask(value: ArrayLike, name: str) -> Floats:
    """Return a float64 copy of an array of finite numbers with 1 to 3 axes. Masked ones are 0."""
    array = np.ma.filled(value, 0) if is_masked(value) else np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
    if not (1 <= array.ndim <= 3 and array.size and np.isfinite(array).all()):
        raise ValueError(f"{name} must be finite numbers in 1 to 3 axes, got {value!r:.80}")
    return array.astype(np.float64)


def check_shape(value: int | Sequence[int], name: str, ndim: int) -> tuple[int, ...]:
    """Return the shape of a mask, given one size for all axes or one for each."""
    sizes = broadcast_to_axes(value, name, checks.strict_integer(ndim, "ndim", min=1, max=3))
    return tuple(checks.strict_integer(size, name, min=1, max=MAX_TAPS) for size in sizes)


def broadcast_to_axes(value: ArrayLike, name: str, ndim: int) -> list[object]:
    """Return `ndim` unchecked values, given one value for all axes or one for each."""
    values = np.asarray(value, object)
    if values.shape not in ((), (ndim,)):
        raise ValueError(f"{name} must be one number or {ndim} of them, got {value!r:.80}")
    return list(np.broadcast_to(values, ndim))


def _offsets(shape: tuple[int, ...], origin: float | Sequence[float] | None) -> list[Floats]:
    origins = broadcast_to_axes(
        [(n - 1) / 2 for n in shape] if origin is None else origin, "origin", len(shape)
    )
    return [
        np.arange(n, dtype=np.float64) - checks.strict_number(at, "origin")
        for n, at in zip(shape, origins, strict=True)
    ]


def _waves(frequencies: Floats, offsets: Floats) -> Values:
    return np.asarray(np.exp(2j * np.pi * frequencies[..., None] * offsets))


def along_each_axis(values: Values, matrices: Sequence[Values]) -> Values:
    """Multiply the array by one matrix along each of its axes."""
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values

"""The designer's results, which are immutable and can be compared, hashed, pickled and saved.

All taps are read-only float64 correlation weights, from low to high index. The names of the kinds
and of their fields are part of the file format.
"""

import functools
import math
import os
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike

from ..core import checks
from ..core.dtypes import Floats, Values
from . import storage

MAX_POLE = 0.99  # at this pole the impulse response has about 7000 taps

_LIMITS = {"error": {"min": 0.0}, "pole": {"min": -MAX_POLE, "max": MAX_POLE}}


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The base class of designs. Each has ``.error``, the normalised error that was minimised."""

    kind: ClassVar[str]
    _array_ndim: ClassVar[int] = 1

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if field.type is float:
                value = checks.strict_number(value, name, **_LIMITS.get(name, {}))
            elif field.type is int:
                value = checks.strict_integer(value, name, min=2, max=3)
            else:
                value = _frozen_array(name, value, self._array_ndim)
            object.__setattr__(self, name, value)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design as JSON, for `load` and the command line. An old file is replaced."""
        storage.write(path, self.kind, self._items())

    def _items(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _key(self) -> tuple[object, ...]:
        return tuple((np.shape(value), *np.ravel(value)) for value in self._items().values())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and other._key() == self._key()

    def __hash__(self) -> int:
        return hash((self.kind, self._key()))

    def __reduce__(self) -> tuple[Any, ...]:
        # Unpickle through the constructor, or the arrays would come back writable.
        return type(self), tuple(self._items().values())

    def __repr__(self) -> str:
        shown = (f"{name}={_format_briefly(value)}" for name, value in self._items().items())
        return f"{type(self).__name__}({', '.join(shown)})"


def _frozen_array(name: str, value: object, ndim: int) -> Floats:
    allowed = f"{name} must be a {ndim}-D array of finite numbers, got {value!r:.80}"
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(allowed) from None
    if array.dtype.kind not in "iuf" or array.ndim != ndim or not array.size:
        raise ValueError(allowed)
    if not np.isfinite(array).all():
        raise ValueError(allowed)
    frozen = array.astype(np.float64) + 0.0  # turns -0.0 into 0.0
    frozen.flags.writeable = False
    return frozen


def _format_briefly(value: Any) -> str:
    return f"[{', '.join(map(_format_briefly, value))}]" if np.ndim(value) else f"{value:.6g}"


class _SingleMask:
    """A design that is one mask, and so can stand wherever an array of weights can."""

    def _weights(self) -> Floats:
        raise NotImplementedError

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Values:
        return np.array(self._weights(), dtype=dtype, copy=copy)


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Design):
    """The result of `optimize`: the best ``parameters`` of an ansatz, and their ``error``."""

    kind = "optimum"
    parameters: Floats
    error: float


@dataclass(frozen=True, eq=False, repr=False)
class Derivative(_SingleMask, Design):
    """A first derivative in 1-D.

    If ``pole`` is not 0, ``v[n] = pole * v[n - 1] + (1 - pole) * u[n]`` runs forwards and then
    backwards before ``taps``. As an array, the design is the impulse response of all three.
    """

    kind = "derivative"
    taps: Floats
    error: float
    pole: float = 0.0

    def _weights(self) -> Floats:
        if not self.pole:
            return self.taps
        radius = math.ceil(math.log(np.finfo(np.float64).eps, abs(self.pole)))
        decay = self.pole ** np.abs(np.arange(-radius, radius + 1))
        response = np.convolve(self.taps, decay / math.fsum(decay))
        return np.asarray((response - response[::-1]) / 2)  # antisymmetric to the last bit


@dataclass(frozen=True, eq=False, repr=False)
class Hilbert(_SingleMask, Design):
    """A 1-D Hilbert filter, whose ``taps`` turn a cosine into a sine."""

    kind = "hilbert"
    taps: Floats
    error: float

    def _weights(self) -> Floats:
        return self.taps


@dataclass(frozen=True, eq=False, repr=False)
class Interpolator(_SingleMask, Design):
    """An interpolator for the point ``offset`` beyond the sample under tap (size - 1)

    2.
    """

    kind = "interpolator"
    taps: Floats
    error: float
    offset: float

    def _weights(self) -> Floats:
        return self.taps


@dataclass(frozen=True, eq=False, repr=False)
class ContinuousInterpolator(Design):
    """An interpolator with polynomial taps: ``coefficients[k]`` multiplies ``offset ** k``."""

    kind = "continuous_interpolator"
    _array_ndim = 2
    coefficients: Floats
    error: float

    def at(self, offset: float) -> Floats:
        """Return the taps for the point `offset` (0 to 1) past the sample under tap size

        2 - 1.
        """
        powers = checks.strict_number(offset, "offset", min=0, max=1) ** np.arange(
            len(self.coefficients)
        )
        return np.asarray(powers @ self.coefficients)


@dataclass(frozen=True, eq=False, repr=False)
class Gradient(Design):
    """A gradient. Each component is ``derivative`` along one axis and ``smoother`` along the rest.

    ``error`` is that of the gradient's direction in ``ndim`` dimensions, in radians.
    """

    kind = "gradient"
    derivative: Floats
    smoother: Floats
    error: float
    ndim: int = 2


@dataclass(frozen=True, eq=False, repr=False)
class HexagonalGradient(Design):
    """The masks ``y`` and ``x`` of a gradient on the hexagonal grid.

    Their rows lie √3/2 apart and their columns 1/2. Every other entry falls between pixels and is
    0.
    """

    kind = "hexagonal_gradient"
    _array_ndim = 2
    y: Floats
    x: Floats
    error: float


@dataclass(frozen=True, eq=False, repr=False)
class Laplacian(_SingleMask, Design):
    """A Laplacian that sums, over the axes, ``second`` along one and ``smoother`` along the rest.

    As an array, the design is the whole mask in ``ndim`` dimensions.
    """

    kind = "laplacian"
    second: Floats
    smoother: Floats
    error: float
    ndim: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_same_shape(second=self.second, smoother=self.smoother)

    def _weights(self) -> Floats:
        term = functools.reduce(np.multiply.outer, [self.smoother] * (self.ndim - 1), self.second)
        return np.asarray(sum(np.moveaxis(term, 0, axis) for axis in range(self.ndim)))


@dataclass(frozen=True, eq=False, repr=False)
class SecondDerivatives(Design):
    """The second derivatives Dxx, Dxy and Dyy as separable masks.

    Dxx is ``second`` along x and ``smoother`` along y, and Dyy is its transpose. Dxy is ``mixed``
    along both axes. ``error`` is that of the principal direction, in radians.
    """

    kind = "second_derivatives"
    second: Floats
    smoother: Floats
    mixed: Floats
    error: float


@dataclass(frozen=True, eq=False, repr=False)
class SteerableSmoothing(Design):
    """Three masks that combine to smooth in any direction, with no negative off-centre weight."""

    kind = "steerable_smoothing"
    _array_ndim = 2
    isotropic: Floats
    cosine: Floats
    sine: Floats
    error: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_same_shape(isotropic=self.isotropic, cosine=self.cosine, sine=self.sine)

    def at(self, angle: float, *, along: float = 1.0, across: float = 0.0) -> Floats:
        """Return the mask that smooths with strength `along` at `angle`, and `across` normal to it.

        The angle is in radians from +x towards +y. The mask sums to 0.
        """
        double = 2 * checks.strict_number(angle, "angle")
        along = checks.strict_number(along, "along", min=0)
        across = checks.strict_number(across, "across", min=0)
        steered = math.cos(double) * self.cosine + math.sin(double) * self.sine
        return (along + across) / 2 * self.isotropic + (along - across) / 2 * steered


@dataclass(frozen=True, eq=False, repr=False)
class DiffusionStencil(_SingleMask, Design):
    """The 3 x 3 ``taps`` of the second derivative along ``angle``."""

    kind = "diffusion_stencil"
    _array_ndim = 2
    taps: Floats
    error: float
    angle: float

    def _weights(self) -> Floats:
        return self.taps


_KINDS = {cls.kind: cls for cls in Design.__subclasses__()}


def load(path: str | os.PathLike[str]) -> Design:
    """Read a design that ``design.save(path)`` or ``gpufilt design -o`` wrote.

    Parameters
    ----------
    path : str or path
        A JSON file, in UTF-8, UTF-16 or UTF-32.

    Returns
    -------
    Design
        Equal to the one saved, to the last bit.

    Raises
    ------
    ValueError
        If the file is no design, is damaged, or has a newer format.

    See Also
    --------
    Design.save : Write a design to a file.

    Examples
    --------
    >>> import tempfile
    >>> from gpufilt.design import gradient
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gradient(3, denominator=16).save(f"{folder}/scharr.json")
    ...     load(f"{folder}/scharr.json").smoother * 16
    array([ 3., 10.,  3.])
    """
    return storage.read(path, _KINDS)


def _check_same_shape(**masks: Floats) -> None:
    shapes = {name: mask.shape for name, mask in masks.items()}
    if len(set(shapes.values())) > 1:
        raise ValueError(f"the masks must have the same shape, got {shapes}")

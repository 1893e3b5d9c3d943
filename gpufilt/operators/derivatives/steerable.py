"""A basis of derivatives that is filtered once, and then steered any number of times."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from numpy.typing import ArrayLike, DTypeLike

from ...core import checks
from ...core.image import Border
from ...engine.call import call, warn_if_picture
from ...engine.operation import Context, Operation, OutputSpec
from ...engine.options import CallOptions
from ...engine.step import DEFAULT_AXES, Step, parse_axes
from . import primitives
from .filter_bank import DERIVATIVE, Angle, FilterBank
from .masks import (
    HessianFamily,
    steering,
)
from .primitives import Combination, CombineRule

# A tuple of its own, by which `steerable` tells that no axes were given.
_DEFAULT_AXES = (*DEFAULT_AXES,)


class Strongest(NamedTuple):
    """The steered response of the largest magnitude at each pixel, and its angle in radians."""

    response: Any
    angle: Any


class _Combine(Operation):
    """Combines the stored responses of a basis.

    The image is the first response. The other responses, and then any angles, are aux inputs.
    """

    halo = (0, 0)

    def __init__(self, rule: CombineRule, others: Mapping[str, Any], angle: Angle) -> None:
        self.aux_inputs = {**others, **angle.aux_inputs}
        self.nodata_effect = "joined" if angle.aux_inputs else "kept"
        self.results = (DERIVATIVE,)
        if rule == "strongest":
            self.results = DERIVATIVE._replace(name="response"), OutputSpec("angle", "angle")
            self.result_type = Strongest
        self._rule, self._angle = rule, angle.number

    def apply(self, context: Context) -> None:
        others = dict(context.aux_inputs)
        guides = (others.pop("angle"),) if "angle" in others else ()
        combination = Combination(self._rule, guides, self._angle)
        primitives.combine(
            context.backend, [context.source, *others.values()], context.targets, combination
        )


class SteerableBasis:
    """The responses from which `steerable` computes a derivative at any angle.

    Its results come in the same kind of array as the image.
    """

    def __init__(self, terms: tuple[Any, ...], step: Step, backend: str | None) -> None:
        self._terms, self._axes, self._dims, self._backend = terms, step.axes, step.dims, backend

    def at(
        self,
        angle: ArrayLike,
        *,
        dtype: DTypeLike | None = None,
        out_nodata: float | None = None,
        out: Any = None,
    ) -> Any:
        """Return the derivative along `angle`, which is a number or an image, in radians."""
        return self._combine("steered", angle, dtype, out_nodata, out)

    def strongest(
        self, *, dtype: DTypeLike | None = None, out_nodata: float | None = None, out: Any = None
    ) -> Strongest:
        """Return the `response` of the largest magnitude at each pixel, and its `angle`.

        At an even order the response has either sign, and the angle is from -π/2 to π/2. At an odd
        order the response is never negative, and the angle is from -π to π. Where all responses
        are 0, so is the angle.
        """
        found: Strongest = self._combine("strongest", 0, dtype, out_nodata, out)
        return found

    def _combine(
        self,
        rule: CombineRule,
        angle: ArrayLike,
        dtype: DTypeLike | None,
        out_nodata: float | None,
        out: Any,
    ) -> Any:
        first, *rest = self._terms
        others = {f"term {index}": term for index, term in enumerate(rest, start=1)}
        combine = _Combine(rule, others, Angle.of(angle))
        step = Step(combine, self._axes, Border(), combine.aux_inputs, dims=self._dims)
        return call((step,), first, CallOptions(None, dtype, out_nodata, self._backend), out)

    def __repr__(self) -> str:
        first = self._terms[0]
        shape = tuple(first.shape if hasattr(first, "shape") else first.sizes.values())
        return f"<steerable basis of order {len(self._terms) - 1} for shape {shape}>"


def steerable(
    image: ArrayLike,
    order: int,
    *,
    sigma: float | None = None,
    family: HessianFamily = "optimal5",
    axes: Sequence[int | str] = _DEFAULT_AXES,
    mode: str = "reflect",
    cval: float = 0,
    nodata: float | None = None,
    backend: str | None = None,
) -> SteerableBasis:
    """Filter an image once, to get its derivative at any angle afterwards.

    The basis holds `order` + 1 images. It cannot be a step of a pipeline; use
    `directional_derivative` there.

    Parameters
    ----------
    order, sigma, family
        As for `directional_derivative`.
    axes, mode, cval, nodata, backend
        As for every operator. The image must be real.

    Returns
    -------
    basis : SteerableBasis
        ``basis.at(angle)`` is the derivative along an angle, which is a number or an image.
        ``basis.strongest()`` is the `response` of the largest magnitude and its `angle`: from -π/2
        to π/2 at an even order; from -π to π at an odd one, where the response is never negative.
        Both take `dtype`, `out_nodata` and `out`.

    See Also
    --------
    directional_derivative : The derivative along one angle, without a stored basis.

    Notes
    -----
    For the order n, the basis holds these responses of the image f, for k from 0 to n. The
    derivative along an angle a is their weighted sum::

        r[k] = binomial(n, k) Dy^(n - k) Dx^k f
        basis.at(a) = sum(r[k] sin(a)^(n - k) cos(a)^k)

    `strongest` has a closed form at orders 1 and 2. At higher orders it scans the angles, and
    refines the best by Newton's method.

    References
    ----------
    W. Freeman and E. Adelson, The design and use of steerable filters, IEEE PAMI 13(9), 1991.

    Examples
    --------
    >>> y, x = np.mgrid[:9, :9]
    >>> basis = gf.steerable(3 * y + 4 * x, 1)
    >>> print(basis.at(np.pi / 2)[4, 4].round(6), basis.strongest().response[4, 4].round(6))
    3.0 5.0
    """
    if axes is _DEFAULT_AXES:
        warn_if_picture(image)
    filtered, dims = (DEFAULT_AXES, ()) if axes is _DEFAULT_AXES else parse_axes(axes)
    checks.require_axes(len(filtered), "steerable", 2)
    masks = steering(order, sigma, family)
    bank = FilterBank(masks, "each", (DERIVATIVE,) * len(masks), lambda *terms: terms)
    bank.is_linear = False
    mode = checks.choice(mode, "mode", bank.modes)
    cval = checks.number(cval, "cval", finite=False)
    step = Step(bank, filtered, Border(mode, cval), {}, dims=dims)
    return SteerableBasis(
        call((step,), image, CallOptions(nodata, backend=backend), None), step, backend
    )

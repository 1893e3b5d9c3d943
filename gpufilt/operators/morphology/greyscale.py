"""Grey-level opening, closing and the top-hat, which chain a minimum and a maximum."""

from numpy.typing import ArrayLike

from ...backends.base import Backend
from ...core import checks
from ...core.footprints import Footprint, Size, checked_window
from ...core.image import Source, Target
from ...engine.operation import Context, Operation, OutputSpec
from ..pointwise import formulas
from ..pointwise.primitives import evaluate
from ..registry import Example, operator
from . import primitives
from .primitives import exact_temporary


class _OpenOrClose(Operation):
    """Removes the bright features, or the dark ones, that the footprint does not fit into."""

    keeps_type = keeps_classes = True
    temporaries = 1

    def __init__(self, footprint: Footprint, removes_dark: bool) -> None:
        self.halo = tuple(2 * halo for halo in footprint.halo)
        erosion, dilation = (footprint, 0), (footprint.mirrored(), footprint.count - 1)
        self._first, self._second = (dilation, erosion) if removes_dark else (erosion, dilation)

    def apply(self, context: Context) -> None:
        self.run(context.backend, context.source, context.target)

    def run(self, backend: Backend, source: Source, target: Target) -> None:
        written, between = exact_temporary(backend, source)
        primitives.rank(backend, source, written, *self._first)
        primitives.rank(backend, between, target, *self._second)


class _TopHat(Operation):
    """Takes the difference between an image and its opening or closing."""

    results = (OutputSpec("value", "derivative", 0.0),)
    keeps_type = True
    temporaries = 2

    def __init__(self, footprint: Footprint, dark: bool) -> None:
        self._background, self._dark = _OpenOrClose(footprint, dark), dark
        self.halo = self._background.halo

    def apply(self, context: Context) -> None:
        backend, source = context.backend, context.source
        written, background = exact_temporary(backend, source)
        self._background.run(backend, source, written)
        upper, lower = (background, source) if self._dark else (source, background)
        evaluate(backend, formulas.difference, upper, context.target, lower)


@operator(Example(size=(2, 3)), masks=("footprint",))
def opening(ndim: int, size: Size = None, *, footprint: ArrayLike | None = None) -> Operation:
    """Remove bright features that a window does not fit into.

    It is `minimum`, then `maximum` with the window mirrored, as `scipy.ndimage.grey_opening` is.
    Each of the two applies the border rule. Integers keep their type.

    Parameters
    ----------
    size : int, or one for each axis
        The side of a rectangular window, in pixels.
    footprint : array of 0 and 1
        A window of any shape, in place of `size`.

    See Also
    --------
    closing : The same for dark features.
    top_hat : The features that an opening removes.
    minimum : The erosion alone.

    Notes
    -----
    With the offsets b and c running over the window::

        result(p) = max over c of (min over b of f(p - c + b))

    Examples
    --------
    >>> gf.opening(np.array([[1, 9, 1, 8, 8, 8, 1]], np.uint8), 3)
    array([[1, 1, 1, 8, 8, 8, 1]], dtype=uint8)
    """
    return _OpenOrClose(checked_window(size, footprint, ndim, for_extrema=True), removes_dark=False)


@operator(Example(footprint=[[0, 1], [1, 1]]), masks=("footprint",))
def closing(ndim: int, size: Size = None, *, footprint: ArrayLike | None = None) -> Operation:
    """Fill dark features that a window does not fit into.

    It is `maximum` with the window mirrored, then `minimum`, as `scipy.ndimage.grey_closing` is.
    Each of the two applies the border rule. Integers keep their type, and missing pixels stay
    missing.

    Parameters
    ----------
    size : int, or one for each axis
        The side of a rectangular window, in pixels.
    footprint : array of 0 and 1
        A window of any shape, in place of `size`.

    See Also
    --------
    opening : The same for bright features.
    top_hat : The features that a closing fills, with ``dark=True``.
    maximum : The dilation alone.

    Notes
    -----
    With the offsets b and c running over the window::

        result(p) = min over c of (max over b of f(p + c - b))

    Examples
    --------
    >>> gf.closing(np.array([[9, 1, 9, 2, 2, 2, 9]], np.uint8), 3)
    array([[9, 9, 9, 2, 2, 2, 9]], dtype=uint8)
    """
    return _OpenOrClose(checked_window(size, footprint, ndim, for_extrema=True), removes_dark=True)


@operator(Example(size=3), masks=("footprint",))
def top_hat(
    ndim: int, size: Size = None, *, footprint: ArrayLike | None = None, dark: bool = False
) -> Operation:
    """Keep the bright features that a window does not fit into: the image less its opening.

    Integers keep their type. The background becomes 0, so if `nodata` is 0 too, give `out_nodata`
    or a float `dtype`; otherwise the background is written as 1.

    Parameters
    ----------
    size : int, or one for each axis
        The side of a rectangular window, in pixels.
    footprint : array of 0 and 1
        A window of any shape, in place of `size`.
    dark : bool
        Keep the depth of dark features instead: the closing less the image.

    Returns
    -------
    array
        The height or depth of the features, in the image's unit.

    See Also
    --------
    opening : The background of bright features.
    closing : The background of dark features.

    Notes
    -----
    These are the white and the black top-hat of the image f::

        result = f - opening(f)
        result = closing(f) - f    if dark

    Examples
    --------
    >>> gf.top_hat(np.array([[1, 9, 1, 8, 8, 8, 1]], np.uint8), 3)
    array([[0, 8, 0, 0, 0, 0, 0]], dtype=uint8)
    """
    window = checked_window(size, footprint, ndim, for_extrema=True)
    return _TopHat(window, checks.flag(dark, "dark"))

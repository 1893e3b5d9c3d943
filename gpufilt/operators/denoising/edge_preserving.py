"""Smoothers that stop at edges, because their weights depend on the pixels' values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks
from ...core.footprints import Footprint, within_limits
from ...core.image import Source, Target
from ...core.synthetic import synthetic_image
from ...engine.operation import Context, Operation
from ..registry import Example, operator
from . import primitives
from .primitives import GaussianWindow

_WINDOWS = ("square", "disc", "separated")
_RADIUS_IN_SIGMAS = 3
_MAX_SIGMA = checks.MAX_TAPS // 2 // _RADIUS_IN_SIGMAS
_MIN_CONTRAST = 1e-30  # its reciprocal must fit into float32, at a chain's last stage too
_MAX_STAGES = 16


class _Stage(NamedTuple):
    """One bilateral filter, with a single dense window or a line along each axis in turn."""

    windows: tuple[GaussianWindow, ...]
    contrast: float

    @classmethod
    def of(cls, sigmas: Sequence[float], contrast: float, kind: str, given: str) -> "_Stage":
        """Build a stage with this kind of window. `given` names the arguments in an error."""
        radii = np.ceil(np.multiply(_RADIUS_IN_SIGMAS, sigmas).round(9)).astype(int)
        if kind == "separated":  # along x first
            lines = [line for line in np.diag(radii)[::-1] if line.any()] or [radii]
            return cls(tuple(GaussianWindow.of(sigmas, line.tolist()) for line in lines), contrast)
        within_limits(Footprint.box(tuple((2 * radii + 1).tolist())), given)
        window = GaussianWindow.of(sigmas, radii.tolist(), is_round=kind == "disc")
        return cls((window,), contrast)


class _BilateralChain(Operation):
    """Applies bilateral filters one after another.

    With `guides_last`, the last stage filters the original image, and the result of the other
    stages is its guide.
    """

    def __init__(
        self,
        stages: Sequence[_Stage],
        coupled: bool,
        guide: ArrayLike | None = None,
        guides_last: bool = False,
    ) -> None:
        halos = [window.footprint.halo for stage in stages for window in stage.windows]
        self.halo = tuple(map(sum, zip(*halos, strict=True)))
        if coupled:
            checks.require_axes(len(self.halo), "couple_bands=True", 1, 2)
        self.bands = "coupled" if coupled else "apart"
        self.temporaries = min(len(halos) - 1, 2)
        if guide is not None:
            self.aux_inputs, self.nodata_effect = {"guide": guide}, "joined"
        self._stages, self._guides_last = stages, guides_last

    def apply(self, context: Context) -> None:
        source, guide = context.source, context.aux_inputs.get("guide")
        passes = [(window, stage.contrast) for stage in self._stages for window in stage.windows]
        if self._guides_last:
            count = len(passes) - len(self._stages[-1].windows)
            guide, passes = self._run_passes(context, passes[:count], source, None), passes[count:]
        source = self._run_passes(context, passes[:-1], source, guide)
        self._filter(context, source, context.target, *passes[-1], guide)

    def _run_passes(
        self,
        context: Context,
        passes: list[tuple[GaussianWindow, float]],
        source: Source,
        guide: Source | None,
    ) -> Source:
        """Filter with each window and contrast in turn, and return the last temporary image."""
        for window, contrast in passes:
            target, result = context.temporary(source)
            self._filter(context, source, target, window, contrast, guide)
            source = result
        return source

    def _filter(
        self,
        context: Context,
        source: Source,
        target: Target,
        window: GaussianWindow,
        contrast: float,
        guide: Source | None,
    ) -> None:
        backend = context.backend
        primitive = (
            primitives.coupled_bilateral if self.bands == "coupled" else primitives.bilateral
        )
        primitive(backend, source, target, window, contrast, guide)


def _example_guide(shape: tuple[int, ...]) -> Any:
    return synthetic_image(shape, seed=2)


@operator(
    Example(sigma=0.6, contrast=30),
    Example(sigma=0.6, contrast=40, window="disc", guide=_example_guide, couple_bands=True),
    images=("guide",),
)
def bilateral(
    ndim: int,
    sigma: float | Sequence[float],
    contrast: float,
    *,
    window: str = "square",
    guide: ArrayLike | None = None,
    couple_bands: bool = False,
) -> Operation:
    """Smooth without crossing edges: average the neighbours that are near and alike.

    A neighbour's weight is a Gaussian of its distance times a Gaussian of its difference from the
    pixel. This is Aurich's nonlinear Gaussian filter, better known as the bilateral filter.

    Parameters
    ----------
    sigma : float, or one for each axis
        The spatial standard deviation, in pixels. The window's radius is ceil(3 sigma).
    contrast : float
        The standard deviation of differences, in the image's unit, or the guide's. Two or three
        times that of the noise is usual.
    window : {"square", "disc", "separated"}
        "disc" leaves out the corners, as OpenCV does. "separated" filters along x, then along y:
        it is far faster for a large sigma, and gives a similar picture but not the same values.
    guide : array, optional
        An image whose differences set the weights instead, with one band or with the image's.
        Where it is missing, so is the result.
    couple_bands : bool
        Give all bands the same weights, from the Euclidean distance over them, so that edges
        stay aligned. The bands are the last axis that is not filtered. A guide of one band counts
        once for each of them.

    See Also
    --------
    bilateral_chain : Several bilateral filters in a row, which flatten regions.
    gaussian : The same smoothing without regard to edges.

    Notes
    -----
    The sums run over the valid pixels q in the window of a pixel p. The guide g is the image f
    unless another is given::

        w(q) = exp(-|q - p|^2 / (2 sigma^2)) exp(-(g(q) - g(p))^2 / (2 contrast^2))
        result(p) = sum(w(q) f(q)) / sum(w(q))

    Examples
    --------
    >>> gf.bilateral(np.array([[10, 12, 11, 50, 52, 49]], np.uint8), 1, 10).round(1)
    array([[10.6, 11.1, 11.3, 50.6, 50.6, 49.9]], dtype=float32)
    """
    sigmas = checks.per_axis(sigma, "sigma", ndim, checks.number, min=0, max=_MAX_SIGMA)
    window = checks.choice(window, "window", _WINDOWS)
    stage = _Stage.of(sigmas, _check_contrast(contrast), window, f"sigma={sigma}")
    return _BilateralChain([stage], checks.flag(couple_bands, "couple_bands"), guide)


@operator(Example(contrast=60, stages=2, sigma=0.3, last_step=True))
def bilateral_chain(
    ndim: int,
    contrast: float,
    *,
    stages: int = 5,
    sigma: float | Sequence[float] = 1,
    last_step: bool = False,
    window: str = "separated",
    couple_bands: bool = False,
) -> Operation:
    """Flatten regions and steepen their edges, with Aurich's chain of bilateral filters.

    Each stage has twice the sigma and half the contrast of the one before, and applies the border
    rule anew. Single bright or dark pixels survive, so `despike` first; faint thin lines do not.

    Parameters
    ----------
    contrast : float
        The contrast of the first stage, in the image's unit. Use three times the noise's standard
        deviation, or twice to favour faint edges.
    stages : int
        The number of filters. Five with a sigma of 1 reach 93 pixels.
    sigma : float, or one for each axis
        The sigma of the first stage, in pixels.
    last_step : bool
        End by averaging the original image, with the chain's result as the guide and the last
        stage's sigma and contrast. It restores the height of faint edges.
    window : {"separated", "square", "disc"}
        As for `bilateral`.
    couple_bands : bool
        As for `bilateral`.

    See Also
    --------
    bilateral : A single stage.
    despike : Removes the single pixels that the chain keeps.

    Notes
    -----
    The chain starts from the image f[0], and j runs from 0 to `stages` - 1::

        f[j + 1] = bilateral(f[j], sigma 2^j, contrast / 2^j)

    Examples
    --------
    >>> noisy = np.array([[10, 12, 11, 50, 52, 49]], np.uint8)
    >>> gf.bilateral_chain(noisy, 10, stages=3, dtype=np.uint8)
    array([[11, 11, 11, 50, 50, 50]], dtype=uint8)
    """
    count = checks.integer(stages, "stages", min=1, max=_MAX_STAGES)
    max_sigma = _MAX_SIGMA / 2 ** (count - 1)
    sigmas = checks.per_axis(sigma, "sigma", ndim, checks.number, min=0, max=max_sigma)
    window, first = checks.choice(window, "window", _WINDOWS), _check_contrast(contrast)
    given = f"sigma={sigma} with stages={stages}"
    chain = [
        _Stage.of([s * 2**j for s in sigmas], first / 2**j, window, given) for j in range(count)
    ]
    guides_last = checks.flag(last_step, "last_step")
    return _BilateralChain(
        chain + chain[-1:] * guides_last,
        checks.flag(couple_bands, "couple_bands"),
        None,
        guides_last,
    )


def _check_contrast(contrast: float) -> float:
    return max(checks.positive(contrast, "contrast"), _MIN_CONTRAST)

"""Lee's filter for the speckle of radar images."""

import math
import re
from collections.abc import Sequence

from ...core import checks
from ...core.footprints import Footprint, checked_window
from ...engine.operation import Context, Operation
from ..registry import Example, operator
from . import primitives
from .primitives import DecibelScale

# As in "dB", "sigma0 [dB]", "intensity_db", "dBsm" and "decibels", but not "dbar".
_DECIBEL_UNIT = re.compile(r"(?<![a-z])(db(m|sm|w|z)?|decibels?)(?![a-z])", re.IGNORECASE)


class _Lee(Operation):
    """Filters the physical values of each band, and stores the result as its input was stored."""

    needs_calibration = True

    def __init__(
        self, footprint: Footprint, looks: float, is_amplitude: bool, decibels: bool | None
    ) -> None:
        self.halo = footprint.halo
        self.temporaries = 4  # at most: two for the physical values, and two for box filters
        self._footprint, self._decibels = footprint, decibels
        self._noise = _amplitude_variance(looks) if is_amplitude else 1 / looks
        self._decibels_per_decade = 20 if is_amplitude else 10

    def apply(self, context: Context) -> None:
        backend, source, band = context.backend, context.source, context.calibration
        if not (band.scale and math.isfinite(band.scale) and math.isfinite(band.offset)):
            raise ValueError(
                f"despeckle needs physical values, and a scale of {band.scale} with an offset of "
                f"{band.offset} gives none"
            )
        if not self._is_in_decibels(band.unit):
            # The filter commutes with a scale, so only the place of zero matters.
            zero = -band.offset / band.scale
            primitives.lee(backend, source, context.target, self._footprint, self._noise, zero)
            return
        scale = DecibelScale(band.scale, band.offset, self._decibels_per_decade)
        target, linear = context.temporary(source)
        primitives.from_decibels(backend, source, target, scale)
        linear = linear._replace(
            border=linear.border._replace(cval=scale.linear(source.border.cval))
        )
        target, filtered = context.temporary(source)
        primitives.lee(backend, linear, target, self._footprint, self._noise, 0)
        primitives.to_decibels(backend, filtered, source, context.target, scale)

    def _is_in_decibels(self, unit: str | None) -> bool:
        return bool(_DECIBEL_UNIT.search(unit or "")) if self._decibels is None else self._decibels


def _amplitude_variance(looks: float) -> float:
    """Return the variance of the root of a gamma-distributed intensity, where its mean is 1."""
    return looks * math.exp(2 * (math.lgamma(looks) - math.lgamma(looks + 0.5))) - 1


@operator(Example(looks=40, size=3), Example(looks=2, size=3, decibels=True))
def despeckle(
    ndim: int,
    looks: float,
    *,
    size: int | Sequence[int] = 7,
    amplitude: bool = False,
    decibels: bool | None = None,
) -> Operation:
    """Reduce the speckle of a radar image, with Lee's local-statistics filter (1980).

    A pixel moves to its window's mean where the window varies no more than speckle does, and stays
    where it varies far more. The scale, offset and unit of a file or a DataArray are applied first,
    and the result is stored with the same ones.

    Parameters
    ----------
    looks : float
        The equivalent number of looks: mean² / variance of the intensity over even ground.
    size : int, or one for each axis
        The window's side, in pixels.
    amplitude : bool
        The image holds amplitudes, not intensities.
    decibels : bool, optional
        The image is in decibels, and so is the result. In between, they are converted to
        intensities, or to amplitudes with `amplitude`. By default this holds for each band whose
        unit is dB. A pixel beyond ±150 dB is taken for a fill value: it stays, and no window
        counts it.

    See Also
    --------
    bilateral : An edge-preserving filter for additive noise.
    despike : Removes isolated outliers.

    Notes
    -----
    Let m and v be the mean and the variance of the window's valid pixels, f the pixel's linear
    value, and L the number of looks::

        c = 1 / L                                  for intensities
        c = L Gamma(L)^2 / Gamma(L + 1/2)^2 - 1    for amplitudes
        result = m + max(0, 1 - c m^2 / v) (f - m)

    Examples
    --------
    >>> radar = np.array([[9, 11, 10, 9, 11, 500, 10, 9]], np.uint16)
    >>> gf.despeckle(radar, 100, size=3, dtype=np.uint16)
    array([[ 10,  10,  10,  10,  12, 498,  11,   9]], dtype=uint16)
    """
    return _Lee(
        checked_window(size, None, ndim),
        checks.number(looks, "looks", min=0.1, max=1e6),
        checks.flag(amplitude, "amplitude"),
        None if decibels is None else checks.flag(decibels, "decibels"),
    )

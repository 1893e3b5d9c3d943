"""Point-spread functions, as convolution weights: each is the image of a single point."""

import math
from collections.abc import Sequence

import numpy as np

from ...core import checks
from ...core.dtypes import Floats
from ...core.taps import gaussian_taps
from .responses import (
    MAX_TAPS,
    Response,
    along_each_axis,
    broadcast_to_axes,
    check_shape,
    sampled,
    scaled_to_unit_sum,
)

_NODES_PER_PIXEL = {1: 512, 2: 128, 3: 16}
_MAX_SAMPLES = 1 << 24
_NODES_PER_PANEL = 4


def gaussian_psf(sigma: float | Sequence[float]) -> Floats:
    """Return the point-spread function of `gpufilt.gaussian` in two dimensions.

    Parameters
    ----------
    sigma : float, or one for y and one for x
        The standard deviation, in pixels.

    Returns
    -------
    ndarray
        Convolution weights in 2-D, which sum to 1.

    See Also
    --------
    defocus_psf, motion_psf : Model other blurs.
    mask_from_psf : Model a blur that is too narrow to sample.

    Notes
    -----
    The weights are sampled out to 4 standard deviations::

        psf[y, x] ∝ exp(-y² / (2 sigma_y²) - x² / (2 sigma_x²))

    Examples
    --------
    >>> gaussian_psf((0.5, 1)).shape
    (5, 9)
    """
    sigmas = (
        checks.strict_number(s, "sigma", min=0, max=MAX_TAPS // 8)
        for s in broadcast_to_axes(sigma, "sigma", 2)
    )
    down, across = (gaussian_taps(s) for s in sigmas)
    return np.outer(down, across)


def defocus_psf(radius: float) -> Floats:
    """Return the point-spread function of a lens that is out of focus, which is a uniform disc.

    Parameters
    ----------
    radius : float
        The radius of the disc, in pixels.

    Returns
    -------
    ndarray
        Convolution weights in 2-D, which sum to 1.

    See Also
    --------
    gaussian_psf, motion_psf : Model other blurs.

    Notes
    -----
    Each weight is the exact share of the disc that its pixel covers::

        psf[y, x] = area(pixel(y, x) ∩ disc) / (π radius²)

    Examples
    --------
    >>> defocus_psf(1).round(3)
    array([[0.025, 0.145, 0.025],
           [0.145, 0.318, 0.145],
           [0.025, 0.145, 0.025]])
    """
    radius = checks.strict_number(radius, "radius", min=0, max=MAX_TAPS // 2)
    if radius <= 0.5:
        return np.ones((1, 1))
    reach = math.ceil(radius - 0.5)
    edges = np.clip((np.arange(-reach, reach + 2) - 0.5) / radius, -1, 1)
    y, x = np.ix_(edges, edges)

    def under_arc(x: Floats) -> Floats:
        return np.asarray((x * np.sqrt(1 - x**2) + np.arcsin(x)) / 2)

    # The unit disc's area between its centre and (y, x): a rectangle, then a part under the arc.
    straight = np.minimum(abs(x), np.sqrt(1 - y**2))
    areas = np.sign(x * y) * (abs(y) * straight + under_arc(abs(x)) - under_arc(straight))
    shares = np.diff(np.diff(areas, axis=0), axis=1)
    return scaled_to_unit_sum(np.where(shares > 1e-14, shares, 0))


def motion_psf(length: float, *, angle: float = 0) -> Floats:
    """Return the point-spread function of a straight motion at constant speed.

    Parameters
    ----------
    length : float
        The length of the path, in pixels. The path is centred.
    angle : float
        Its direction, in radians from +x towards +y.

    Returns
    -------
    ndarray
        Convolution weights in 2-D, which sum to 1.

    See Also
    --------
    defocus_psf, gaussian_psf : Model other blurs.

    Notes
    -----
    Each weight is the exact share of the path that lies in its pixel::

        psf[y, x] = length(pixel(y, x) ∩ path) / length

    Examples
    --------
    >>> motion_psf(2.5)
    array([[0.3, 0.4, 0.3]])
    """
    length = checks.strict_number(length, "length", min=0, max=MAX_TAPS)
    angle = checks.strict_number(angle, "angle")
    path = np.round([length * math.sin(angle), length * math.cos(angle)], 12)
    reach = np.maximum(np.ceil(abs(path) / 2 - 0.5), 0).astype(int)
    crossings = [(np.arange(-n, n) + 0.5) / d for n, d in zip(reach, path, strict=True)]
    times = np.unique(np.concatenate(([-0.5, 0.5], *crossings)))
    pixels = np.rint(np.outer(path, (times[1:] + times[:-1]) / 2)).astype(int) + reach[:, None]
    psf = np.zeros(2 * reach + 1)
    np.add.at(psf, tuple(pixels), np.diff(times))
    return psf


def mask_from_psf(
    psf: Response, size: int | Sequence[int], *, ndim: int = 2, unit_sum: bool = False
) -> Floats:
    """Design the mask that blurs a band-limited image as a continuous point-spread function would.

    It serves even for a blur so narrow that sampling it would give a single 1.

    Parameters
    ----------
    psf : callable
        A density, as a function of `ndim` offsets in pixels. It counts within the mask only.
    size : int, or one for each axis
        The number of taps. The centre of n is number n // 2.
    ndim : int
        The axes of the mask, 1 to 3.
    unit_sum : bool
        Divide the mask by its sum, so that it keeps the mean.

    Returns
    -------
    ndarray
        Convolution weights.

    See Also
    --------
    mask_from_response : Design a mask for a blur given in the frequency domain.

    Notes
    -----
    With sinc(x) = sin(πx) / (πx), the tap at the offset k from the centre is::

        mask[k] = ∫ psf(x) Π sinc(k - x) dx

    The product runs over the axes. The integral covers the mask's pixels, by Gauss-Legendre
    quadrature.

    References
    ----------
    He 1988, section 3.3.

    Examples
    --------
    >>> mask_from_psf(lambda x: abs(x) < 0.5, 5, ndim=1).round(3)
    array([-0.017,  0.076,  0.873,  0.076, -0.017])
    """
    shape = check_shape(size, "size", ndim)
    affordable = (_MAX_SAMPLES / math.prod(shape)) ** (1 / ndim)
    # Each pixel has an even number of panels, so that the edges of a box fall between them.
    panels = 2 * int(min(_NODES_PER_PIXEL[ndim], affordable) / (2 * _NODES_PER_PANEL))
    if not panels:
        raise ValueError(f"size must be smaller in {ndim} dimensions, got {size!r}")
    nodes, shares = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
    places, sincs = [], []
    for taps in shape:
        x = ((np.arange(taps * panels)[:, None] + (nodes + 1) / 2) / panels).ravel() - 0.5
        places.append(x - taps // 2)
        sincs.append(np.sinc(np.arange(taps)[:, None] - x) * np.resize(shares, len(x)) / 2 / panels)
    mask = along_each_axis(sampled("psf", psf, places), sincs).real
    return scaled_to_unit_sum(mask) if unit_sum else mask

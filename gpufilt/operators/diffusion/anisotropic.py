"""Diffusion: smoothing that follows the structure of an image, and stops at its edges."""

import reprlib
from collections.abc import Sized
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core import checks
from ...engine.operation import FULL_AXIS, Context, Operation
from ..registry import Example, operator
from . import primitives
from .primitives import Scheme, TensorField
from .schemes import FOUR_NEIGHBOUR_LIMIT, check_scheme, check_step, divide_time
from .time_stepping import (
    AOS_TEMPORARIES,
    MODES,
    AutomaticContrast,
    PeronaMalik,
    Progress,
    StructureScales,
    TensorDiffusion,
    check_deviation,
    check_progress,
)

# Where stripes fill the whole image, even the faintest of them should diffuse at full speed.
_COHERENCE_FACTOR = 0.5
# A difference between two pixels is several times as noisy as a gradient in a window.
_PERONA_MALIK_FACTOR = 4


@operator(
    Example(time=2, rho=0.6, contrast=20),
    Example(time=0.4, rho=0.6, sigma=0.3, contrast=20, scheme="aos", couple_bands=True),
    Example(time=1, rho=0, contrast=20, axes=(-3, -2, -1)),
)
def coherence_diffusion(
    ndim: int,
    time: float,
    *,
    rho: float = 2,
    sigma: float = 0,
    floor: float = 0.001,
    contrast: float | None = None,
    step: float | None = None,
    damping: float = 1 / 30,
    scheme: str = "optimal",
    couple_bands: bool = False,
    progress: Progress | None = None,
) -> Operation:
    """Smooth along lines and stripes, and not across them.

    This is coherence-enhancing diffusion (Weickert 1999), by default with the rotation-invariant
    scheme of Scharr 2000. It closes gaps in roads, rivers and ridges, and conserves the mean of the
    valid pixels. With three `axes` it smooths a volume along its fibres and within its sheets. The
    border `mode` is "reflect" or "wrap".

    Parameters
    ----------
    time : float
        How long to diffuse. Along a line it acts as a Gaussian of sigma sqrt(2 * time) pixels.
    rho : float
        The deviation, in pixels, of the window in which the direction is measured. Make it as
        large as the gaps to close.
    sigma : float
        The deviation of a Gaussian that smooths the image for that measurement alone.
    floor : float
        The diffusivity across a structure, and where there is none; from 0 to 1.
    contrast : float, optional
        Structure much weaker than this, in the image's unit per pixel, is left alone. Its
        strength is the root of the gap between the structure tensor's eigenvalues. By default,
        half the 10th percentile of the strength in each image, where it is not 0.
    step : float, optional
        The longest step of time: by default 1, or 0.8 of the scheme's stable limit if that is
        less. All steps are equal.
    damping : float
        The rate, from 0 to 1, at which the optimal and split schemes remove the finest noise.
        0 keeps the most detail. The other schemes need none, and ignore it.
    scheme : {"optimal", "split", "standard", "nonnegative", "aos"}
        "split" is the optimal scheme with the isotropic part on the four nearest neighbours.
        The last three blur across lines, and are there for comparison. A volume takes "optimal".
    couple_bands : bool
        Steer all bands of a 2-D image by the mean of their structure tensors.
    progress : callable, optional
        Called as ``progress(done, total)`` after each step. It may raise, to stop the run.

    See Also
    --------
    edge_diffusion : Also smooths where there is no structure.
    oriented_smoothing : Smooths along the local direction without iterating.
    diffusion_step : Takes one step with a tensor of your own.
    structure_tensor : Measures the local direction and its strength.

    Notes
    -----
    The image u evolves by the equation below. At every step, D is built anew from the structure
    tensor of u, which has the eigenvalues mu1 >= mu2, and the eigenvector e along the structure::

        du/dt = div(D grad u)
        D = floor * I + (1 - floor) * exp(-(contrast / strength)**4) * e e^T
        strength = sqrt(mu1 - mu2)

    In a volume the strength is sqrt(mu1 - mu3). The middle eigenvector adds a term like that of e,
    times ((mu1 - mu2) / (mu1 - mu3))**16. The result may overshoot the range of the input.

    Examples
    --------
    >>> road = np.zeros((21, 41))
    >>> road[9:12] = 100
    >>> road[:, 20] = 0
    >>> gf.coherence_diffusion(road, 10, rho=4, contrast=5)[7:14, 20].round()
    array([-3., 13., 72., 92., 72., 13., -3.])
    """
    scales = _check_scales(ndim, rho, sigma, couple_bands)
    checks.require_axes(ndim, "coherence_diffusion", 2, 3)
    if ndim == 3 and (scheme != "optimal" or couple_bands):
        given = "couple_bands=True" if couple_bands else f"scheme={scheme!r}"
        raise ValueError(f"{given} is for 2 axes; a volume takes scheme='optimal', band by band")
    floor = checks.number(floor, "floor", min=0, max=1)
    steps = divide_time(time, check_scheme(scheme, step, damping, ndim, floor))
    checked = _check_contrast(contrast, _COHERENCE_FACTOR)
    return TensorDiffusion("coherence", floor, scales, checked, *steps, check_progress(progress))


@operator(Example(time=0.2, rho=0.6, tolerance=1e-4))
def edge_diffusion(
    ndim: int,
    time: float,
    *,
    rho: float = 1,
    sigma: float = 0,
    floor: float = 0.001,
    contrast: float | None = None,
    step: float | None = None,
    couple_bands: bool = False,
    progress: Progress | None = None,
) -> Operation:
    """Smooth inside regions and along their edges, and not across the edges.

    This is edge-enhancing diffusion (Weickert 1998), steered by the structure tensor and computed
    with the split scheme of `coherence_diffusion`. It conserves the mean of the valid pixels. The
    border `mode` is "reflect" or "wrap".

    Parameters
    ----------
    time : float
        How long to diffuse. Inside a region it acts as a Gaussian of sigma sqrt(2 * time) pixels.
    rho : float
        The deviation, in pixels, of the window in which edges are measured.
    sigma : float
        The deviation of a Gaussian that smooths the image for that measurement alone.
    floor : float
        The diffusivity across an edge, from 0 to 1.
    contrast : float, optional
        Edges much stronger than this, in the image's unit per pixel, are kept. By default,
        twice the default of `coherence_diffusion`.
    step : float, optional
        The longest step of time: by default 0.2, and at most 0.25. All steps are equal.
    couple_bands : bool
        Steer all bands by the mean of their structure tensors.
    progress : callable, optional
        Called as ``progress(done, total)`` after each step. It may raise, to stop the run.

    See Also
    --------
    coherence_diffusion : Smooths along lines, and leaves flat regions alone.
    perona_malik : Is cheaper, but leaves noise on the edges.
    bilateral : Preserves edges without iterating.

    Notes
    -----
    The image u evolves by the equation below. At every step, D is built anew from the structure
    tensor of u, which has the eigenvalues mu1 >= mu2, and the eigenvector n across the edge::

        du/dt = div(D grad u)
        D = I - (1 - floor) * exp(-(contrast / strength)**4) * n n^T
        strength = sqrt(mu1 - mu2)

    Examples
    --------
    >>> fields = np.tile([10.0, 12, 10, 12, 50, 52, 50, 52], (8, 1))
    >>> gf.edge_diffusion(fields, 5, rho=0.5, contrast=5)[4].round()
    array([11., 11., 11., 12., 50., 51., 51., 51.])
    """
    checks.require_axes(ndim, "edge_diffusion", 2)
    scales = _check_scales(ndim, rho, sigma, couple_bands)
    floor = checks.number(floor, "floor", min=0, max=1)
    steps = divide_time(time, check_scheme("split", step, 0, ndim, isotropic=1))
    checked = _check_contrast(contrast)
    return TensorDiffusion("edge", floor, scales, checked, *steps, check_progress(progress))


@operator(Example(time=0.4, contrast=30))
def perona_malik(
    ndim: int,
    time: float,
    *,
    contrast: float | None = None,
    step: float | None = None,
    progress: Progress | None = None,
) -> Operation:
    """Even out small differences between neighbours, and keep large ones.

    This is the diffusion of Perona and Malik 1990. It conserves the mean of the valid pixels and
    stays within their range. The border `mode` is "reflect" or "wrap".

    Parameters
    ----------
    time : float
        How long to diffuse. Inside a region it acts as a Gaussian of sigma sqrt(2 * time) pixels.
    contrast : float, optional
        In the image's unit; about 1.5 times the deviation of the noise. By default, 4 times the
        default of `edge_diffusion`.
    step : float, optional
        The longest step of time: by default 0.2, and at most 0.25. All steps are equal.
    progress : callable, optional
        Called as ``progress(done, total)`` after each step. It may raise, to stop the run.

    See Also
    --------
    edge_diffusion : Also smooths along the edges.
    bilateral : Preserves edges without iterating.

    Notes
    -----
    With d the difference from a pixel u to each of its four nearest neighbours, a step gives::

        u + step * sum(d * exp(-d**2 / (2 * contrast**2)))

    Examples
    --------
    >>> gf.perona_malik(np.array([[10.0, 12, 10, 12, 50, 52, 50, 52]]), 10, contrast=5).round()
    array([[11., 11., 11., 11., 51., 51., 51., 51.]])
    """
    checks.require_axes(ndim, "perona_malik", 2)
    scheme = Scheme("standard", check_step(step, FOUR_NEIGHBOUR_LIMIT, "perona_malik"))
    checked = _check_contrast(contrast, _PERONA_MALIK_FACTOR)
    return PeronaMalik(
        StructureScales(rho=1), checked, *divide_time(time, scheme), check_progress(progress)
    )


class _DiffusionStep(Operation):
    """One step with the caller's own diffusion tensor, whose entries are aux inputs."""

    modes = MODES
    _NAMES = tuple(f"tensor {entry}" for entry in TensorField._fields)

    def __init__(self, tensor: Any, scheme: Scheme) -> None:
        self._scheme = scheme
        self.aux_inputs = {name: tensor[i] for i, name in enumerate(self._NAMES)}
        self.halo = (FULL_AXIS if scheme.name == "aos" else 2,) * 2
        self.temporaries = AOS_TEMPORARIES if scheme.name == "aos" else 0

    def apply(self, context: Context) -> None:
        tensor = TensorField(*(context.aux_inputs[name] for name in self._NAMES))
        primitives.diffuse(context.backend, context.source, context.target, tensor, self._scheme)


def _example_angle(shape: tuple[int, ...]) -> NDArray[np.float64]:
    y, x = np.indices(shape[-2:])
    return np.asarray(0.4 + 0.1 * x - 0.07 * y)


def _example_tensor(shape: tuple[int, ...]) -> tuple[NDArray[np.float64], ...]:
    sine, cosine = np.sin(_example_angle(shape)), np.cos(_example_angle(shape))
    return 0.1 + 0.9 * sine**2, 0.9 * sine * cosine, 0.1 + 0.9 * cosine**2


@operator(Example(tensor=_example_tensor, step=1), images=("tensor",))
def diffusion_step(
    ndim: int, tensor: Any, step: float, *, damping: float = 0, scheme: str = "optimal"
) -> Operation:
    """Take one step of du/dt = div(D grad u), with your own tensor D.

    It conserves the mean of the valid pixels. The border `mode` is "reflect" or "wrap".

    Parameters
    ----------
    tensor : (yy, yx, xx)
        The entries of D, each a number or an image. Its eigenvalues must lie from 0 to 1, which
        is not checked: scale D down and `step` up if they do not. Where it is missing, D is 0.
    step : float
        The step of time. The optimal scheme is stable up to 1.98.
    damping : float
        As in `coherence_diffusion`.
    scheme : {"optimal", "split", "standard", "nonnegative", "aos"}
        As in `coherence_diffusion`.

    See Also
    --------
    coherence_diffusion : Builds D from the image, and takes many steps.
    structure_tensor : Measures the local direction, from which to build D.

    Notes
    -----
    Every scheme but "aos" takes an explicit Euler step::

        u + step * (div(D grad u) + damping * (lowpass(u) - u))

    The optimal scheme takes both derivatives with Scharr's 3 x 3 masks, and the lowpass is
    [-1, 4, 10, 4, -1] / 16 along each axis. "aos" (additive operator splitting) takes only the
    mixed terms explicitly, and averages implicit steps along y and along x.

    Examples
    --------
    >>> spike = np.zeros((3, 5))
    >>> spike[1, 2] = 8
    >>> gf.diffusion_step(spike, (0, 0, 1), 0.25, scheme="standard")
    array([[0., 0., 0., 0., 0.],
           [0., 2., 4., 2., 0.],
           [0., 0., 0., 0., 0.]])
    """
    checks.require_axes(ndim, "diffusion_step", 2)
    if not (checks.is_sequence(tensor) and isinstance(tensor, Sized) and len(tensor) == 3):
        raise ValueError(f"tensor={reprlib.repr(tensor)} is not the three entries (yy, yx, xx)")
    step = checks.positive(step, "step")
    return _DiffusionStep(tensor, check_scheme(scheme, step, damping, ndim, isotropic=1))


def _check_scales(ndim: int, rho: Any, sigma: Any, couple_bands: Any) -> StructureScales:
    is_coupled = checks.flag(couple_bands, "couple_bands")
    return StructureScales(
        check_deviation(rho, "rho"), check_deviation(sigma, "sigma"), ndim, is_coupled
    )


def _check_contrast(value: Any, factor: float = 1) -> float | AutomaticContrast:
    return AutomaticContrast(factor) if value is None else checks.positive(value, "contrast")

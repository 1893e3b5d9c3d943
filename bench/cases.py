"""What the harness times: a few calls of each family, and the same in each peer's words.

A case's name stands in saved runs, so a case that changes what it computes needs a new one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import gpufilt as gf
from bench import composed
from bench.composed import ByOpenCv, ByScipy
from bench.images import SHIFT, shifted
from gpufilt.operators.derivatives import masks

Array = Any
Formulation = Callable[..., Any]
"""Takes a peer's modules, the image, an array for one result, and the further images."""


class Case(NamedTuple):
    family: str
    """The heading under which a page shows it."""
    name: str
    pipeline: Callable[..., gf.Pipeline]
    """Takes the further images."""
    peers: dict[str, Formulation]
    """By dialect. That of SciPy, in float64, is also the oracle unless there is another."""
    dtypes: tuple[str, ...] = ("float32",)
    """Of the input, and of the result too."""
    images: Callable[[Array], dict[str, Array]] = lambda image: {}
    reach: int | None = 16
    """Results are checked this far from the borders, where peers differ. None: all of them."""
    oracle: Callable[..., Any] | None = None
    tolerance: float = 1e-4
    """Of the result's magnitude, besides the rounding of integers."""
    peer_tolerance: float = 5e-3
    """Some round their taps, or their intermediate results."""
    summary: Callable[[Array], Array] = np.max
    """Of the errors."""


def step(name: str, *args: Any, **keywords: Any) -> Callable[..., gf.Pipeline]:
    return lambda **images: gf.Pipeline().then(name, *args, **keywords, **images)


def _gaussian(sigma: int, dtypes: tuple[str, ...]) -> Case:
    size = (8 * sigma + 1,) * 2
    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out: it.cv.GaussianBlur(a, size, sigma, out),
        "scipy": lambda it, a, out: it.ndimage.gaussian_filter(a, sigma, output=out),
        "skimage": lambda it, a, out: it.filters.gaussian(a, sigma=sigma, preserve_range=True),
        "diplib": lambda it, a, out: it.dip.Gauss(a, [sigma], [0], "FIR", truncation=4),
    }
    return Case(
        "Linear",
        f"gaussian, sigma {sigma}",
        step("gaussian", sigma),
        peers,
        dtypes,
        reach=4 * sigma,
    )


def _dense(family: str, size: int) -> Case:
    mask = np.random.default_rng(0).random((size, size), np.float32)
    mask /= mask.sum()

    def by_scipy(it: Any, a: Array, out: Array) -> Array:
        if size < 15:
            return it.ndimage.correlate(a, it.xp.asarray(mask), output=out)
        return it.signal.fftconvolve(a, it.xp.asarray(mask[::-1, ::-1].copy()), "same")

    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out: it.cv.filter2D(a, -1, mask, out),
        "scipy": by_scipy,
        "diplib": lambda it, a, out: it.dip.Convolution(a, mask[::-1, ::-1].copy()),
    }
    return Case(
        family, f"correlate, {size} x {size}", step("correlate", mask), peers, reach=size // 2
    )


def _gradient_magnitude() -> Case:
    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out: it.cv.magnitude(*composed.scharr(ByOpenCv(it), a), out),
        "scipy": lambda it, a, out: it.xp.hypot(*composed.scharr(ByScipy(it), a)),
        "skimage": lambda it, a, out: it.filters.scharr(a) * 0.5**0.5,
    }
    return Case(
        "Derivatives",
        "gradient_magnitude, scharr",
        step("gradient_magnitude", family="scharr"),
        peers,
    )


def _by_both(function: Callable[..., Any], *args: Any, **keywords: Any) -> dict[str, Formulation]:
    return {
        dialect: lambda it, a, out, by=by, **images: function(
            by(it), a, *images.values(), *args, **keywords
        )
        for dialect, by in (("opencv", ByOpenCv), ("scipy", ByScipy))
    }


def _steering() -> Case:
    return Case(
        "Steering",
        "directional_derivative, order 2",
        step("directional_derivative", order=2),
        _by_both(composed.steered, masks.steering(2, None, "optimal5")),
        images=lambda image: {"angle": np.ascontiguousarray(image.T) / 40},
    )


def _warp() -> Case:
    def places(xp: Any, dy: Array, dx: Array) -> tuple[Array, Array]:
        line = xp.arange(len(dy), dtype=dy.dtype)
        return line[:, None] + dy, line + dx

    def displacements(image: Array) -> dict[str, Array]:
        y, x = np.indices(image.shape, np.float32)
        # In 32nds of a pixel, to which OpenCV rounds.
        return {
            "dy": np.rint(192 * np.sin(x / 150)) / 32,
            "dx": np.rint(256 * np.cos(y / 200)) / 32,
        }

    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out, dy, dx: it.cv.remap(
            a, *places(np, dy, dx)[::-1], it.cv.INTER_LINEAR, out
        ),
        "scipy": lambda it, a, out, dy, dx: it.ndimage.map_coordinates(
            a, it.xp.stack(places(it.xp, dy, dx)), output=out, order=1
        ),
    }
    pipeline = step("warp", interpolation="linear", max_shift=8)
    return Case("Motion", "warp, linear", pipeline, peers, images=displacements)


def _optical_flow() -> Case:
    """Each peer has a method of its own, so all are held to the true shift."""

    def farneback(it: Any, a: Array, out: Array, moving: Array) -> tuple[Array, Array]:
        flow = it.cv.calcOpticalFlowFarneback(a, moving, None, 0.5, 3, 15, 3, 5, 1.2, 0)
        return flow[..., 1], flow[..., 0]

    def lucas_kanade(it: Any, a: Array, out: Array, moving: Array) -> tuple[Array, ...]:
        flow = it.registration.optical_flow_ilk(a, moving)
        return flow[0], flow[1]

    return Case(
        "Motion",
        "optical_flow",
        step("optical_flow"),
        {"opencv": farneback, "skimage": lucas_kanade},
        images=lambda image: {"moving": shifted(image)},
        oracle=lambda a, moving: tuple(np.full(a.shape, part) for part in SHIFT),
        tolerance=0.05,
        peer_tolerance=0.25,
        summary=np.median,
    )


def _fft_filter() -> Case:
    def response(image: Array) -> Array:
        line = np.fft.fftfreq(len(image)).astype(np.float32)
        return 1 / (1 + 40 * (line[:, None] ** 2 + line**2))

    def by_scipy(it: Any, a: Array, out: Array, half: Array) -> Array:
        return it.fft.irfft2(it.fft.rfft2(a) * half, a.shape)

    def pipeline(half: Array) -> gf.Pipeline:
        centred = np.fft.fftshift(response(np.empty(half.shape[0])))
        return gf.Pipeline().then("fft_filter", centred, mode="wrap")

    return Case(
        "Spectral",
        "fft_filter",
        pipeline,
        {"scipy": by_scipy},
        images=lambda image: {"half": response(image)[:, : len(image) // 2 + 1].copy()},
        reach=None,
    )


def _wiener() -> Case:
    psf, balance = np.outer([1, 4, 6, 4, 1], [1, 3, 5, 2, 1]).astype(np.float32) / 192, 0.01

    def by_scipy(it: Any, a: Array, out: Array) -> Array:
        blur = it.xp.zeros(a.shape, a.dtype)
        blur[:5, :5] = it.xp.asarray(psf)
        transfer = it.fft.rfft2(it.xp.roll(blur, (-2, -2), (0, 1)))
        gain = transfer.conj() / (abs(transfer) ** 2 + balance)
        return it.fft.irfft2(it.fft.rfft2(a) * gain, a.shape)

    return Case(
        "Restoration",
        "wiener",
        step("wiener", psf, balance, mode="wrap"),
        {"scipy": by_scipy},
        reach=None,
    )


def _median(size: int, dtypes: tuple[str, ...]) -> Case:
    peers: dict[str, Formulation] = {
        "scipy": lambda it, a, out: it.ndimage.median_filter(a, size, output=out),
        "diplib": lambda it, a, out: it.dip.MedianFilter(a, it.dip.Kernel(size, "rectangular")),
        "skimage": lambda it, a, out: it.filters.median(
            a, footprint=it.xp.ones((size, size), bool)
        ),
    }
    if size <= 5:
        peers["opencv"] = lambda it, a, out: it.cv.medianBlur(a, size, out)
    return Case("Nonlinear", f"median, {size} x {size}", step("median", size), peers, dtypes)


def _maximum() -> Case:
    peers: dict[str, Formulation] = {
        "opencv": lambda it, a, out: it.cv.dilate(a, np.ones((31, 31), np.uint8), out),
        "scipy": lambda it, a, out: it.ndimage.maximum_filter(a, 31, output=out),
        "diplib": lambda it, a, out: it.dip.Dilation(a, it.dip.SE(31, "rectangular")),
    }
    return Case("Nonlinear", "maximum, 31 x 31", step("maximum", 31), peers, ("float32", "uint8"))


def _bilateral() -> Case:
    return Case(
        "Nonlinear",
        "bilateral, sigma 2",
        step("bilateral", 2, 30, window="disc"),
        {"opencv": lambda it, a, out: it.cv.bilateralFilter(a, 13, 30, 2, out)},
        oracle=lambda a: composed.bilateral(a, 2, 30),
    )


def _local_threshold() -> Case:
    def by_scipy(it: Any, a: Array, out: Array) -> Array:
        return (a >= it.ndimage.uniform_filter(a, 31)).astype(a.dtype)

    return Case(
        "Segmentation",
        "local_threshold, 31 x 31",
        step("local_threshold", 31, method="mean"),
        {"scipy": by_scipy},
        tolerance=5e-3,  # a pixel that equals its mean may fall on either side
        summary=np.mean,
    )


def _stretch() -> Case:
    def by_arrays(it: Any, a: Array, out: Array) -> Array:
        low, high = map(float, it.xp.percentile(a, it.xp.asarray([2, 98])))
        real = a.astype(np.promote_types(a.dtype, np.float32), copy=False)
        return it.xp.clip((real - low) * (255 / (high - low)), 0, 255)

    peers: dict[str, Formulation] = {
        "scipy": by_arrays,
        "diplib": lambda it, a, out: it.dip.ContrastStretch(a, 2, 98, 0, 255),
    }
    return Case("Contrast", "stretch", step("stretch"), peers, ("float32", "uint16"), reach=None)


CASES = (
    _gaussian(2, ("float32", "uint16", "uint8", "float64")),
    _gaussian(16, ("float32",)),
    _dense("Linear", 7),
    _gradient_magnitude(),
    _steering(),
    Case(
        "Structure",
        "structure_tensor, rho 2",
        step("structure_tensor", 2, family="scharr"),
        _by_both(composed.structure_tensor, 2),
    ),
    Case(
        "Diffusion",
        "coherence_diffusion, one step",
        step("coherence_diffusion", 1, contrast=20, damping=0),
        _by_both(composed.coherence_step, 2, 20),
    ),
    _warp(),
    _optical_flow(),
    _dense("Spectral", 65),
    _fft_filter(),
    _wiener(),
    _median(3, ("float32", "uint16")),
    _median(5, ("uint16",)),
    _median(15, ("uint16",)),
    _maximum(),
    _bilateral(),
    _local_threshold(),
    _stretch(),
)

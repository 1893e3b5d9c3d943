"""Filters of frequencies, and template matching."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from skimage import feature

import gpufilt as gf
from bench.cases.case import Array, Case, Formulation, at_three_scales, step

Gain = Callable[[Array, Array], Array]
"""Of the frequencies along y and x."""

_CHIP = 32


def by_transform(gain: Gain) -> dict[str, Formulation]:
    """The peers' filters of a periodic image. They sample the gain once, before they are timed."""

    @lru_cache(maxsize=1)
    def half(xp: Any, shape: tuple[int, int], dtype: Any) -> Array:
        gains = gain(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
        return xp.asarray(gains, np.result_type(dtype, 1j) if gains.dtype.kind == "c" else dtype)

    @lru_cache(maxsize=1)
    def packed(cv: Any, shape: tuple[int, int]) -> tuple[Array, Array]:
        impulse = np.fft.irfft2(half.__wrapped__(np, shape, float), shape).astype(np.float32)
        return cv.dft(impulse / impulse.size), impulse

    def by_scipy(it: Any, a: Array, out: Array) -> Array:
        bins = it.fft.rfft2(a)
        bins *= half(it.xp, a.shape[-2:], a.dtype)
        return it.fft.irfft2(bins, a.shape[-2:], overwrite_x=True)

    def by_opencv(it: Any, a: Array, out: Array) -> Array:
        gains, bins = packed(it.cv, a.shape[-2:])
        for plane in np.ndindex(a.shape[:-2]):
            it.cv.mulSpectrums(it.cv.dft(a[plane], bins), gains, 0, bins)
            it.cv.idft(bins, out[plane], it.cv.DFT_REAL_OUTPUT)
        return out

    return {"opencv": by_opencv, "scipy": by_scipy}


def periodic(family: str, name: str, gain: Gain, operator: str, *args: Any, **words: Any) -> Case:
    """An operator with this gain. A mask may stand in for it, hence the tolerance."""
    pipeline = step(operator, *args, mode="wrap", **words)
    return Case(family, name, pipeline, by_transform(gain), reach=None, tolerance=1e-3)


def _fft_filter() -> Case:
    def gain(fy: Array, fx: Array) -> Array:
        return 1 / (1 + 40 * (fy**2 + fx**2))

    def centred(image: Array) -> dict[str, Array]:
        lines = (np.fft.fftshift(np.fft.fftfreq(n)).astype(np.float32) for n in image.shape)
        return {"gains": gain(*np.ix_(*lines))}

    peers: dict[str, Formulation] = {
        dialect: lambda it, a, out, gains, peer=peer: peer(it, a, out)
        for dialect, peer in by_transform(gain).items()
    }
    return Case(
        "Spectral",
        "fft_filter",
        lambda gains: gf.Pipeline().then("fft_filter", gains, mode="wrap"),
        peers,
        images=centred,
        reach=None,
        scale=None,
    )


def _lowpass(cutoff: float) -> Case:
    def gain(fy: Array, fx: Array) -> Array:
        return 2 ** -((fy**2 + fx**2) / cutoff**2)

    case, sigma = (
        periodic("Spectral", f"lowpass {cutoff}", gain, "lowpass", cutoff),
        0.1874 / cutoff,
    )
    if sigma > 8:
        return case
    radius = round(4 * sigma)

    def by_opencv(it: Any, a: Array, out: Array) -> Array:
        padded = it.cv.copyMakeBorder(a, *[radius] * 4, it.cv.BORDER_WRAP)
        blurred = it.cv.GaussianBlur(padded, (2 * radius + 1,) * 2, sigma)
        return blurred[radius:-radius, radius:-radius]

    return case._replace(peers=case.peers | {"opencv": by_opencv})


def _highpass(cutoff: float) -> Case:
    def gain(fy: Array, fx: Array) -> Array:
        return 1 - 1 / (1 + ((fy**2 + fx**2) / cutoff**2) ** 2)

    name = f"highpass {cutoff}, Butterworth"
    return periodic("Spectral", name, gain, "highpass", cutoff, shape="butterworth")


def _ring(operator: str, low: float) -> Case:
    def gain(fy: Array, fx: Array) -> Array:
        f = np.hypot(fy, fx) + 1e-12
        passed = 2 ** -(((f**2 - 2 * low**2) / (f * low)) ** 2)
        return passed if operator == "bandpass" else 1 - passed

    return periodic("Spectral", f"{operator} {low} to {2 * low}", gain, operator, low, 2 * low)


def _on_chips(case: Case) -> Case:
    def chips(image: Array) -> Array:
        return image.ravel()[: image.size // _CHIP**2 * _CHIP**2].reshape(-1, _CHIP, _CHIP)

    return case._replace(name=f"{case.name}, chips of {_CHIP}", scene=chips, scale="large")


def _notch(radius: float) -> Case:
    wave = 0.1, 0.2

    def gain(fy: Array, fx: Array) -> Array:
        squares = ((fy - way * wave[0]) ** 2 + (fx - way * wave[1]) ** 2 for way in (1, -1))
        one, other = (1 - 2 ** -(it / radius**2) for it in squares)
        return one * other

    return periodic("Spectral", f"notch {radius}", gain, "notch", wave, radius)


def _spectrum() -> Case:
    def by_opencv(it: Any, a: Array, out: Array) -> Array:
        amplitudes = np.abs(it.cv.dft(a, flags=it.cv.DFT_COMPLEX_OUTPUT).view(np.complex64))[..., 0]
        return it.cv.log(np.fft.fftshift(amplitudes) + 1, out)

    def by_scipy(it: Any, a: Array, out: Array) -> Array:
        return it.xp.log1p(it.fft.fftshift(abs(it.fft.fft2(a))), out=out)

    peers: dict[str, Formulation] = {"opencv": by_opencv, "scipy": by_scipy}
    # Float32 leaves noise in the bins that a tiled texture has empty.
    noise = lambda image: image + np.random.default_rng(0).normal(0, 9, image.shape).astype("f4")  # noqa: E731
    return Case(
        "Spectral",
        "spectrum",
        step("spectrum"),
        peers,
        reach=None,
        summary=np.mean,
        scale=None,
        scene=noise,
    )


def _match_template(size: int) -> Case:
    template = np.random.default_rng(0).integers(0, 256, (size, size), np.uint8)
    margins = size // 2, (size - 1) // 2

    def by_opencv(it: Any, a: Array, out: Array) -> Array:
        padded = it.cv.copyMakeBorder(a, *margins, *margins, it.cv.BORDER_REFLECT)
        return it.cv.matchTemplate(padded, template.astype(a.dtype), it.cv.TM_CCOEFF_NORMED, out)

    return Case(
        "Spectral",
        f"match_template, {size} x {size}",
        step("match_template", template),
        {"opencv": by_opencv},
        ("float32", "uint8"),
        reach=size // 2,
        oracle=lambda a: feature.match_template(np.pad(a, margins, "symmetric"), 1.0 * template),
        result_dtype="float32",
    )


CASES = (
    _fft_filter(),
    *at_three_scales(_lowpass, 0.12, 0.04, 0.004),
    *at_three_scales(_highpass, 0.2, 0.05, 0.005),
    *at_three_scales(lambda low: _ring("bandpass", low), 0.1, 0.05, 0.005),
    *at_three_scales(lambda low: _ring("bandstop", low), 0.08, 0.03, 0.003),
    _on_chips(_ring("bandpass", 0.01)),
    *at_three_scales(_notch, 0.05, 0.02, 0.002),
    _spectrum(),
    *at_three_scales(_match_template, 8, 32, 320),
)

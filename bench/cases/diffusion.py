"""Diffusion and inpainting. The peers take no care of signs at the border."""

import math
from typing import Any

import numpy as np

from bench import composed
from bench.cases.case import Array, Case, at_three_scales, by_both, step
from bench.composed import Tools
from bench.images import SHIFT, shifted, texture

_CONTRAST, _FLOOR = 20, 0.001
_SHORT_STEP = 0.2


def _flux_along_structure(by: Tools, u: Array, rho: float, contrast: float) -> tuple[Array, ...]:
    """The gradient, the clarity of the structure, and the flux that runs along the structure."""
    uy, ux = composed.scharr(by, u)
    difference = composed.window(by, ux * ux - uy * uy, rho)
    mixed = composed.window(by, 2 * ux * uy, rho)
    square = by.xp.maximum(difference * difference + mixed * mixed, contrast**4 / 80)
    half = by.exp(-(contrast**4) / square)
    half *= (1 - _FLOOR) / 2
    turn = half / by.sqrt(square)
    flux_y = half * uy - turn * (mixed * ux - difference * uy)
    flux_x = half * ux - turn * (difference * ux + mixed * uy)
    return uy, ux, 2 * half, flux_y, flux_x


def _exchange(u: Array, down: Array, across: Array) -> Array:
    """Let these amounts flow to each pixel from the next one down and across."""
    u[:-1] += down
    u[1:] -= down
    u[:, :-1] += across
    u[:, 1:] -= across
    return u


def _contrast_at(rho: float) -> float:
    """A wide window finds a fainter structure in the texture."""
    return _CONTRAST if rho <= 2 else 2


def _coherence_diffusion(rho: float) -> Case:
    contrast = _contrast_at(rho)

    def one_step(by: Tools, u: Array) -> Array:
        uy, ux, _, flux_y, flux_x = _flux_along_structure(by, u, rho, contrast)
        return u + composed.scharr_divergence(by, flux_y + _FLOOR * uy, flux_x + _FLOOR * ux)

    return Case(
        "Diffusion",
        "coherence_diffusion, one step" + (f", rho {rho}" if rho != 2 else ""),
        step("coherence_diffusion", 1, rho=rho, contrast=contrast, damping=0),
        by_both(one_step),
        reach=math.ceil(3 * rho) + 2,
    )


def _edge_diffusion(rho: float) -> Case:
    contrast = _contrast_at(rho)

    def one_step(by: Tools, u: Array) -> Array:
        _, _, clarity, *flux = _flux_along_structure(by, u, rho, contrast)
        half = (1 - clarity) / 2
        down = (half[1:] + half[:-1]) * (u[1:] - u[:-1])
        across = (half[:, 1:] + half[:, :-1]) * (u[:, 1:] - u[:, :-1])
        return u + _SHORT_STEP * _exchange(composed.scharr_divergence(by, *flux), down, across)

    return Case(
        "Diffusion",
        f"edge_diffusion, one step, rho {rho}",
        step("edge_diffusion", _SHORT_STEP, rho=rho, contrast=contrast),
        by_both(one_step),
        reach=math.ceil(3 * rho) + 2,
    )


def _perona_malik(steps: int) -> Case:
    def in_numpy(it: Any, a: Array, out: Array) -> Array:
        exp = (lambda x: it.cv.exp(x, x)) if hasattr(it, "cv") else it.xp.exp
        out[...] = a
        for _ in range(steps):
            flows = out[1:] - out[:-1], out[:, 1:] - out[:, :-1]
            for flow in flows:
                exponent = flow * flow
                exponent *= -0.5 / _CONTRAST**2
                exponent += math.log(_SHORT_STEP)
                flow *= exp(exponent)
            _exchange(out, *flows)
        return out

    def diplib(it: Any, a: Array, out: Array) -> Array:
        return it.dip.PeronaMalikDiffusion(a, steps, _CONTRAST * 2**0.5, _SHORT_STEP, "Gauss")

    return Case(
        "Diffusion",
        f"perona_malik, time {steps * _SHORT_STEP:g}",
        step("perona_malik", steps * _SHORT_STEP, contrast=_CONTRAST),
        {"opencv": in_numpy, "scipy": in_numpy, "diplib": diplib},
        reach=steps + 1,
        tolerance=1e-3,  # a long run sharpens edges, and with them the rounding errors
    )


def _diffusion_step() -> Case:
    def tensor(image: Array) -> dict[str, Array]:
        angle = np.ascontiguousarray(image.T) / 40
        sine, cosine = np.sin(angle), np.cos(angle)
        return {"yy": sine * sine, "yx": sine * cosine, "xx": cosine * cosine}

    def one_step(by: Tools, u: Array, yy: Array, yx: Array, xx: Array) -> Array:
        uy, ux = composed.scharr(by, u)
        flux_y, flux_x = by.multiply(yy, uy), by.multiply(yx, uy)
        flux_y += by.multiply(yx, ux)
        flux_x += by.multiply(xx, ux)
        result = composed.scharr_divergence(by, flux_y, flux_x)
        result += u
        return result

    return Case(
        "Diffusion",
        "diffusion_step",
        lambda **entries: step("diffusion_step", tuple(entries.values()), 1)(),
        by_both(one_step),
        images=tensor,
        scale=None,
    )


def _inpaint(distance: int) -> Case:
    """Gaps across a quarter of the image. Each peer has its own method, so all face the truth."""
    rows = math.ceil(1.5 * distance)
    tolerance = 0.025 if distance < 16 else 0.06  # the texture has no detail that spans a wide gap

    def with_gaps(image: Array) -> Array:
        gaps = np.arange(len(image)) // rows % 4 == 1
        gaps[-1] = False
        return np.where(gaps[:, None], np.float32(np.nan), image)

    def navier_stokes(it: Any, a: Array, out: Array) -> Array:
        missing = np.isnan(a)
        return it.cv.inpaint(np.nan_to_num(a), missing.view(np.uint8), 3, it.cv.INPAINT_NS, out)

    return Case(
        "Diffusion",
        f"inpaint, gaps of {rows} rows",
        step("inpaint", distance=distance),
        {"opencv": navier_stokes},
        reach=None,
        oracle=lambda a: texture(len(a), "float32"),
        tolerance=tolerance,
        peer_tolerance=tolerance,
        summary=np.mean,
        scene=with_gaps,
    )


def _inpaint_a_series() -> Case:
    """The second of four frames is lost. OpenCV's cubic warps would be far less accurate."""

    def frames(side: int) -> Array:
        series = [texture(side, "float32")]
        for _ in range(3):
            series.append(shifted(series[-1]))
        return np.stack(series)

    def with_a_gap(image: Array) -> Array:
        return frames(len(image) // 2) * np.float32([1, np.nan, 1, 1])[:, None, None]

    def two_warps(it: Any, a: Array, out: Array) -> Array:
        def moved(t: int) -> Array:
            matrix = np.column_stack([np.eye(2), np.multiply(SHIFT[::-1], 1 - t)])
            return it.cv.warpAffine(
                a[t], matrix, a[t].shape, out[t], it.cv.INTER_LANCZOS4, it.cv.BORDER_WRAP
            )

        it.cv.addWeighted(moved(0), 0.5, moved(2), 0.5, 0, out[1])
        out[0], out[2:] = a[0], a[2:]
        return out

    return Case(
        "Diffusion",
        "inpaint, a lost frame",
        step("inpaint", direction=SHIFT, axes=(-3, -2, -1), mode="wrap"),
        {"opencv": two_warps},
        reach=None,
        oracle=lambda a: frames(a.shape[-1]),
        tolerance=0.01,
        peer_tolerance=0.01,
        summary=np.mean,
        scene=with_a_gap,
    )


CASES = (
    *at_three_scales(_coherence_diffusion, 0.5, 2, 20),
    *at_three_scales(_edge_diffusion, 0.5, 1, 10),
    *at_three_scales(_perona_malik, 1, 5, 50),
    _diffusion_step(),
    *at_three_scales(_inpaint, 1, 8, 80),
    _inpaint_a_series(),
)

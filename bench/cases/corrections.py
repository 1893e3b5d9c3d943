"""Destriping, and filters that change across the image."""

from typing import Any

import numpy as np

from bench.cases.case import Array, Case, at_three_scales, step

_MASKS = 4


def _destripe(along: str) -> Case:
    """No peer looks for stripes. Its users know the direction, and take the median of the steps."""

    def offsets(rows: int) -> Array:
        return (20 * np.random.default_rng(0).choice([-1, 0, 1], (rows, 1))).astype(np.float32)

    def by_scipy(it: Any, a: Array, out: Array) -> Array:
        steps = it.xp.median(it.xp.diff(a, axis=0, prepend=a[:1]), axis=1)
        profile = it.xp.cumsum(steps)
        profile -= it.ndimage.gaussian_filter1d(profile, 24)
        return it.xp.subtract(a, profile[:, None], out=out)

    return Case(
        "Restoration",
        f"destripe, {along}",
        step("destripe", along=along),
        {"scipy": by_scipy},
        reach=None,
        oracle=lambda a: a - offsets(len(a)),
        tolerance=0.025,  # the stripes themselves are twice as strong
        peer_tolerance=0.025,
        summary=np.mean,
        scale=None,
        scene=lambda texture: texture + offsets(len(texture)),
    )


def _space_variant(size: int) -> Case:
    """Peers filter the image with each mask, and pick among the results."""
    masks = np.random.default_rng(0).random((_MASKS, size, size), np.float32) / size**2

    def regions(image: Array) -> dict[str, Array]:
        y, x = np.indices(image.shape, sparse=True)
        return {"control": ((y // 50 + (x + y // 3) // 70) % _MASKS).astype(np.uint8)}

    def by_opencv(it: Any, a: Array, out: Array, control: Array) -> Array:
        for index, mask in enumerate(masks):
            is_chosen = it.cv.compare(control, index, it.cv.CMP_EQ)
            it.cv.copyTo(it.cv.filter2D(a, -1, mask), is_chosen, out)
        return out

    def by_scipy(it: Any, a: Array, out: Array, control: Array) -> Array:
        for index, mask in enumerate(it.xp.asarray(masks)):
            filtered = it.signal.fftconvolve(a, mask[::-1, ::-1], "same")
            it.xp.copyto(out, filtered, where=control == index)
        return out

    return Case(
        "Restoration",
        f"space_variant, {_MASKS} masks of {size}",
        step("space_variant", masks),
        {"opencv": by_opencv, "scipy": by_scipy},
        images=regions,
        reach=max(16, size // 2),
    )


def _control_from_levels(count: int) -> Case:
    thresholds = np.floor(np.linspace(60, 200, count + 2)[1:-1]) + 0.5
    table = np.digitize(np.arange(256), thresholds).astype(np.float32)

    def by_opencv(it: Any, a: Array, out: Array) -> Array:
        if a.dtype == np.uint8:
            return it.cv.LUT(a, table, out)
        first, *others = thresholds
        classes = it.cv.compare(a, first, it.cv.CMP_GE)
        for threshold in others:
            classes += it.cv.compare(a, threshold, it.cv.CMP_GE)
        out[...] = np.negative(classes, classes)  # true is 255
        return out

    return Case(
        "Restoration",
        f"control_from_levels, {count}",
        step("control_from_levels", thresholds),
        {"opencv": by_opencv},
        ("float32", "uint8"),
        oracle=lambda a: np.digitize(a, thresholds),
        result_dtype="float32",
    )


def _control_from_edges(sigma: float, threshold: float = 5) -> Case:
    radius = int(4 * sigma + 0.5)

    def by_opencv(it: Any, a: Array, out: Array) -> Array:
        detail = it.cv.GaussianBlur(a, (2 * radius + 1,) * 2, sigma)
        it.cv.absdiff(a, detail, detail)
        return it.cv.threshold(detail, threshold, 1, it.cv.THRESH_BINARY, out)[1]

    def by_scipy(it: Any, a: Array, out: Array) -> Array:
        return (abs(a - it.ndimage.gaussian_filter(a, sigma)) > threshold).astype(a.dtype)

    return Case(
        "Restoration",
        f"control_from_edges, sigma {sigma}",
        step("control_from_edges", threshold, sigma=sigma),
        {"opencv": by_opencv, "scipy": by_scipy},
        reach=max(16, radius),
        tolerance=1e-3,  # rounding decides for a pixel that is at the threshold
        summary=np.mean,
    )


CASES = (
    _destripe("rows"),
    _destripe("auto"),
    *at_three_scales(_space_variant, 3, 5, 51),
    *at_three_scales(_control_from_levels, 1, 3, 30),
    *at_three_scales(_control_from_edges, 0.5, 1, 10),
)

"""Images to time filters on."""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from gpufilt.core.synthetic import synthetic_image


@lru_cache(maxsize=2)
def scene(side=4096, dtype=np.float32):
    """Stripes and noise, from about 20 to 235; in uint16, 256 times that. It is read-only."""
    image = (synthetic_image((1, side, side))[0] * (256 if dtype == np.uint16 else 1)).astype(dtype)
    image.flags.writeable = False
    return image


def within(tolerance):
    """A check that two results differ by no more than this."""

    def check(ours, *theirs):
        for other in theirs:
            assert np.abs(np.subtract(ours, other, dtype=np.float64)).max() <= tolerance

    return check


SHIFT = (1.5, -2.25)
"""Of `shifted`, along y and x."""


@lru_cache(maxsize=2)
def texture(side, dtype):
    """Smooth noise at several scales, and fine noise, from 0 to 255; in uint16, 256 times that."""
    random, period = np.random.default_rng(0), min(side, 1024)
    layers = [
        ndimage.gaussian_filter(random.normal(size=(period,) * 2), s, mode="wrap")
        for s in (0.5, 2, 8)
    ]
    tile = 128 + 20 * sum(layer / layer.std() for layer in layers)
    tile = (tile.clip(0, 255) * (256 if dtype == "uint16" else 1)).astype(dtype)
    return np.ascontiguousarray(np.tile(tile, (-(-side // period),) * 2)[:side, :side])


def shifted(image):
    """A `texture`, moved by a Fourier shift of its period."""
    period = min(len(image), 1024)
    tile = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image[:period, :period]), SHIFT)).real
    tiled = np.tile(tile.astype(image.dtype), (-(-len(image) // period),) * 2)
    return np.ascontiguousarray(tiled[: len(image), : len(image)])

"""Scenes, and the stripes and waves that the tests of `destripe` add to them."""

import numpy as np
import rasterio
from numpy.testing import assert_array_equal
from scipy import ndimage

import gpufilt as gf

OFFSETS = np.random.default_rng(0).normal(size=4000)


def slanted(angle):
    return lambda y, x: OFFSETS[np.rint(y * np.cos(angle) - x * np.sin(angle)).astype(int)]


def wave(fy, fx):
    return lambda y, x: 2**0.5 * np.sin(2 * np.pi * (fy * y + fx * x) + 1)


def energy(values):
    return np.nansum(np.square(values, dtype=float))


def share_removed(scene, pattern, strength, **keywords):
    stripes = strength * pattern(*np.indices(scene.shape)) + 0 * scene
    result = gf.destripe((scene + stripes).astype(np.float32), **keywords)
    assert_array_equal(np.isnan(result), np.isnan(scene))
    return 1 - energy(result - scene) / energy(stripes)


def read(data, name):
    with rasterio.open(data / "scenes" / name) as file:
        return file.read(1, masked=True).astype(np.float32).filled(np.nan)


def terrain(shape=(70, 100)):
    scene = 100 + 10 * ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), 1)
    scene[20:30, 30:45] = np.nan
    return scene


def hills(shape, seed=0):
    """Heights with the spectrum of real terrain, and a deviation of about 500."""
    frequencies = np.hypot(*np.meshgrid(*[np.fft.fftfreq(2 * max(shape))] * 2))
    frequencies[0, 0] = np.inf
    noise = np.fft.fft2(np.random.default_rng(seed).normal(size=frequencies.shape))
    heights = np.fft.ifft2(noise / frequencies**2 * np.exp(-8 * frequencies**2)).real
    return 500 * heights[: shape[0], : shape[1]] / heights.std()

"""Pairs of images with a known misregistration, and what spoils real ones."""

import numpy as np
from scipy import ndimage

from .motion_scenes import texture


def blobs(shape, share, seed, size=14):
    """Irregular patches that cover this share of an image, from 0 outside to 1 well inside."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), size)
    return np.clip((field - np.quantile(field, 1 - share)) / (0.2 * field.std()), 0, 1)


def clouded(image, share, seed):
    """Bright, textured and unmasked."""
    cover, cloud = blobs(image.shape, share, seed), texture(image.shape, seed + 100) / 128
    return image + cover * (np.nanmax(image) + np.nanstd(image) * 3 * cloud - image)


def flooded(image, is_sea, seed, glint=0.0):
    """The sea has noise of its own, and a glint that varies slowly."""
    rng, spread = np.random.default_rng(seed), np.nanstd(image)
    waves = glint * 40 * ndimage.gaussian_filter(rng.normal(size=image.shape), 12)
    sea = np.nanmin(image) + spread * (waves + 0.02 * rng.normal(size=image.shape))
    return np.where(is_sea, sea, image)


def plantation(shape, period, seed, irregularity):
    """Trees on a square grid, whose brightness varies by the share `irregularity`."""
    trees = np.zeros(shape)
    spots = trees[::period, ::period]
    spots[...] = 1 + irregularity * np.random.default_rng(seed).normal(size=spots.shape)
    return 100 * period**2 * ndimage.gaussian_filter(trees, period / 4)


def affine(shift, degrees=0.0, stretch=0.0):
    """A motion: it takes (y, x), from -1/2 to 1/2 times the size, to (dy, dx)."""
    turn = (1 + stretch) * np.exp(1j * np.radians(degrees)) - 1
    return lambda y, x: (
        shift[0] + (turn * (y + 1j * x)).real,
        shift[1] + (turn * (y + 1j * x)).imag,
    )


def displaced(image, motion):
    """Return three bands: the image after a motion, and the y and x that each pixel came from."""
    y, x = np.indices(image.shape, float)
    dy, dx = motion(y - image.shape[0] / 2, x - image.shape[1] / 2)
    origins = np.array([y - dy, x - dx])
    is_missing = np.isnan(image)
    filled = np.where(is_missing, np.nanmean(image), image)
    moved = ndimage.map_coordinates(filled, origins, order=5, mode="reflect")
    moved[ndimage.map_coordinates(is_missing, origins, order=0, cval=True)] = np.nan
    return np.array([moved, *origins])


def errors(registered):
    """How far each pixel of a registered `displaced` image is off. Its rim is left out."""
    y, x = np.indices(registered.shape[1:])
    distances = np.hypot(registered[-2] - y, registered[-1] - x)
    return np.where(ndimage.binary_erosion(np.isfinite(distances), iterations=4), distances, np.nan)

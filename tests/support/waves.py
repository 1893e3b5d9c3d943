"""Images whose derivatives are known, and a slow, literal reading of the rule for gaps."""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

NAMES = ["central", "central5", "sobel", "scharr", "optimal3", "optimal5"]


def phase(shape, angle, wavelength):
    y, x = np.indices(shape)
    return 2 * np.pi / wavelength * (x * np.cos(angle) + y * np.sin(angle))


def inner(array, margin, ndim=2):
    return array[(..., *[slice(margin, -margin)] * ndim)]


def angle_between(one, other):
    """In degrees, for directions that repeat after half a turn."""
    return np.degrees(np.abs((one - other + np.pi / 2) % np.pi - np.pi / 2))


def outer(*taps):
    return functools.reduce(np.multiply.outer, taps)


def noise(shape, gaps=0.0, dtype=np.float64):
    random = np.random.default_rng(7)
    image = random.uniform(20, 200, shape)
    return np.where(random.random(shape) < gaps, np.nan, image).astype(dtype)


def correlate_around_missing(image, mask):
    """With the border `reflect`."""
    padded = np.pad(image, [(size // 2, (size - 1) // 2) for size in mask.shape], "symmetric")
    windows = sliding_window_view(padded, mask.shape)
    result = np.full(image.shape, np.nan)
    for place in zip(*np.nonzero(~np.isnan(image)), strict=True):
        window = windows[place]
        valid = ~np.isnan(window)
        weights = np.abs(mask[valid])
        mean = weights @ window[valid] / weights.sum() if weights.any() else image[place]
        result[place] = np.sum(mask * np.where(valid, window, mean))
    return result

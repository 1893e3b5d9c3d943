"""Images whose derivatives are known, and a slow, literal reading of the rule for gaps."""

import functools

import numpy as np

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


def correlate_around_planes(image, mask, sigma=1, mode="reflect", reach=None):
    """Fit a plane under a Gaussian window at each pixel, with the border `reflect` or `wrap`."""
    reach = reach or max(mask.shape) // 2
    mask = np.pad(mask, [(reach - size // 2, reach - (size - 1) // 2) for size in mask.shape])
    offsets = np.indices(mask.shape).reshape(mask.ndim, -1).T - reach
    window = np.exp(-0.5 * (offsets**2).sum(axis=1) / sigma**2)
    result = np.full(image.shape, np.nan)
    for place in np.argwhere(~np.isnan(image)):
        places = place + offsets
        if mode == "reflect":
            places = np.minimum(
                np.maximum(places, -1 - places), 2 * np.array(image.shape) - 1 - places
            )
        pixels = image[tuple((places % image.shape).T)]
        valid = ~np.isnan(pixels)
        varies = np.ptp(places[valid], axis=0) > 0
        terms = np.column_stack((np.ones(len(places)), places[:, varies]))
        if np.linalg.matrix_rank(terms[valid]) < terms.shape[1]:
            terms = terms[:, :1]
        root = np.sqrt(window[valid])
        plane = terms @ np.linalg.lstsq(terms[valid] * root[:, None], pixels[valid] * root)[0]
        result[tuple(place)] = mask.ravel() @ np.where(valid, pixels, plane)
    return result

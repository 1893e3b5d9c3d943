"""Pairs of images that are hard to match, with their true flow, and the peer to beat on them."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from tests.support.motion_scenes import endpoint_error, moved

SIDE = 160
Y, X = np.indices((SIDE, SIDE), float)


class Scene(NamedTuple):
    reference: np.ndarray
    moving: np.ndarray
    dy: np.ndarray | float
    dx: np.ndarray | float

    def errors(self, flow):
        return endpoint_error(flow, self.dy, self.dx)


def finest_dis():
    """A function that gives dy and dx by OpenCV's DIS, at its finest scale."""
    method = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    method.setFinestScale(0)
    return lambda first, second: np.moveaxis(method.calc(first, second, None), -1, 0)[::-1]


def terrain(seed, roughness=1.2):
    """Periodic noise twice as wide as a scene, with a power-law spectrum and a deviation of 1."""
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(2 * SIDE)] * 2))
    frequency[0, 0] = np.inf
    spectrum = np.fft.fft2(np.random.default_rng(seed).normal(size=frequency.shape))
    field = np.fft.ifft2(spectrum / frequency**roughness * np.exp(-8 * frequency**2)).real
    return field / field.std()


def hills(seed, sigma):
    field = ndimage.gaussian_filter(terrain(seed, 0), sigma, mode="wrap")
    return field / field.std()


def shifted(ground, dy, dx, noise=0.0, side=SIDE):
    rng = np.random.default_rng(0)
    views = (image[:side, :side] for image in (ground, moved(ground, dy, dx)))
    return Scene(*(view + rng.normal(0, noise, view.shape) for view in views), dy, dx)


def _turned(degrees, y=Y - SIDE / 2, x=X - SIDE / 2):
    """Coordinates across and along a direction."""
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    return y * cosine - x * sine, y * sine + x * cosine


def glacier(width, speed, degrees):
    """A tongue that slides through still rock, and a mask of its middle."""
    across, along = _turned(degrees)
    is_ice, rock = np.abs(across) < width / 2, terrain(1)[:SIDE, :SIDE]
    dy, dx = speed * np.sin(np.radians(degrees)), speed * np.cos(np.radians(degrees))
    images = (np.where(is_ice, ice, rock) for ice in shifted(terrain(2), dy, dx)[:2])
    return Scene(*images, is_ice * dy, is_ice * dx), (abs(across) < width / 4) & (abs(along) < 45)


def with_gaps(scene, rows, offset, slope=0.15):
    """Scan-line gaps of so many rows in 33, which lie `offset` rows apart in the two images."""
    reference, moving = (
        np.where((Y + start + slope * X) % 33 < rows, np.nan, image)
        for start, image in zip((0, offset), scene, strict=False)
    )
    return scene._replace(reference=reference, moving=moving)


def plantation(spacing, degrees, dy, dx, ground=0.1):
    def trees(y, x):
        return np.cos(2 * np.pi / spacing * np.array(_turned(degrees, y, x))).sum(axis=0)

    soil = shifted(ground * terrain(3), dy, dx, noise=0.05)
    return Scene(soil.reference + trees(Y, X), soil.moving + trees(Y - dy, X - dx), dy, dx)


def with_clouds(scene):
    """Other clouds in each image, which hide about a third of it."""

    def clouded(image, seed):
        cover = np.clip(3 * terrain(seed, 2)[::2, ::2] - 1.5, 0, 1)
        return image * (1 - cover) + cover * (4 + 0.3 * terrain(seed + 1, 1.8)[:SIDE, :SIDE])

    return scene._replace(reference=clouded(scene.reference, 4), moving=clouded(scene.moving, 6))


def with_flicker(scene):
    light = 1 + 0.4 * np.sin(X / 9) * np.cos(Y / 13)
    return scene._replace(moving=(scene.moving + 5) * light + np.sin(Y / 5))


def layers(seed, speed):
    """Noisy bytes of things that shift, turn and stretch over a background, and hide each other."""
    rng = np.random.default_rng(seed)
    images, flow, here = np.zeros((2, SIDE, SIDE)), np.zeros((2, SIDE, SIDE)), np.array([Y, X])
    for layer in range(4):
        surface = terrain(rng.integers(1000), rng.uniform(0.9, 1.5))
        surface = surface * rng.uniform(15, 35) + rng.uniform(90, 160)
        centre, radii = rng.uniform(30, SIDE - 30, (2, 1, 1)), rng.uniform(15, 40, (2, 1, 1))
        matrix = np.eye(2) + rng.normal(0, 0.025, (2, 2))
        shift = rng.uniform(-speed, speed, (2, 1, 1)) * (1 if layer else 0.4)
        before = here - centre
        after = np.tensordot(np.linalg.inv(matrix), before - shift, 1)
        covers = [(np.hypot(*(at / radii)) < 1) | (layer == 0) for at in (before, after)]
        for image, at, cover in zip(images, (before, after), covers, strict=True):
            image[cover] = ndimage.map_coordinates(surface, at[:, cover] + SIDE, mode="grid-wrap")
        flow[:, covers[0]] = (np.tensordot(matrix, before, 1) + shift - before)[:, covers[0]]
    noisy = images + rng.normal(0, 1.5, images.shape)
    return Scene(*np.rint(noisy).clip(0, 255).astype(np.uint8), *flow)

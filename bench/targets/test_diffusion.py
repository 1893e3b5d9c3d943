import time

import cv2
import diplib as dip
import numpy as np
import pytest

import gpufilt as gf
from bench.images import scene, within

RHO, FLOOR, CONTRAST, DAMPING = 2, 0.001, 20, 1 / 30
MIRROR = {"borderType": cv2.BORDER_REFLECT}


def composed_step(u, damping):
    """The optimal scheme from OpenCV and NumPy. It takes no care of signs at the border."""

    def derivative(image, dy, dx):
        return cv2.Scharr(image, -1, dx, dy, scale=1 / 32, **MIRROR)

    def window(image):
        return cv2.GaussianBlur(image, (6 * RHO + 1,) * 2, RHO, **MIRROR)

    uy, ux = derivative(u, 1, 0), derivative(u, 0, 1)
    difference, mixed = window(ux * ux - uy * uy), window(2 * ux * uy)
    square = np.maximum(difference * difference + mixed * mixed, CONTRAST**4 / 80)
    half = cv2.exp(-(CONTRAST**4) / square) * ((1 - FLOOR) / 2)
    turn, mean = half / cv2.sqrt(square), half + FLOOR
    flux_y = mean * uy - turn * (mixed * ux - difference * uy)
    flux_x = mean * ux - turn * (difference * ux + mixed * uy)
    result = u + derivative(flux_y, 1, 0) + derivative(flux_x, 0, 1)
    if damping:
        taps = np.float32([-1, 4, 10, 4, -1]) / 16
        result += damping * (cv2.sepFilter2D(u, -1, taps, taps, **MIRROR) - u)
    return result


def check_inside(ours, composed):
    within(1e-3)(ours[8:-8, 8:-8], composed[8:-8, 8:-8])


def one_step(image, out, damping):
    return gf.coherence_diffusion(image, 1, rho=RHO, contrast=CONTRAST, damping=damping, out=out)


@pytest.mark.parametrize("damping", [0, DAMPING], ids=["plain", "damped"])
def test_coherence_step(race, damping):
    image = scene()
    out = np.empty_like(image)
    race(
        lambda: one_step(image, out, damping),
        {"OpenCV and NumPy": lambda: composed_step(image, damping)},
        check_inside,
        at_least=15,
        rounds=7,
    )


def test_coherence_step_beside_diplib(race):
    """DIPlib has another scheme and another tensor, and takes too long on a larger image."""
    image = scene(1024)
    out = np.empty_like(image)
    dip.SetNumberOfThreads(cv2.getNumThreads())

    def diplib():
        return np.asarray(dip.CoherenceEnhancingDiffusion(image.copy(), 1, RHO, iterations=1))

    def both_smooth_a_little(*results):
        for result in results:
            assert 0.9 * image.var() < result.var() < image.var()

    race(lambda: one_step(image, out, DAMPING), {"DIPlib": diplib}, both_smooth_a_little, rounds=3)


def test_inpaint_a_wide_gap(note):
    image = scene(2048).copy()
    image[1000:1060] = np.nan
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        filled = gf.inpaint(image)
        seconds.append(time.perf_counter() - start)
    assert np.nanmin(image) <= filled.min() <= filled.max() <= np.nanmax(image)
    note("s for 2048 x 2048 pixels with a gap of 60 rows", np.median(seconds), at_most=1)

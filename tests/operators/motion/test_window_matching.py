"""The primitives of registration, against OpenCV, SciPy and analytic peaks."""

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from gpufilt.backends import dispatch
from gpufilt.core.dtypes import FLOAT32
from gpufilt.core.image import Source, Target
from gpufilt.operators.geometry.primitives import LINEAR
from gpufilt.operators.motion.registration import primitives
from gpufilt.operators.motion.registration.sampling import MISSING_OUTSIDE, Sampler

SHIFTS = (35, 37)  # several tiles on a GPU


def scored(backend, images, corners, side, min_count=1):
    chosen = dispatch.get_backend(backend)
    with chosen.active():
        channels = [Source(chosen.upload(image), FLOAT32, MISSING_OUTSIDE) for image in images]
        results = [chosen.empty((len(corners), *SHIFTS), FLOAT32) for _ in range(2)]
        window = primitives.Correlation(side, min_count, noise=0)
        primitives.score_shifts(chosen, channels, np.int32(corners), window, *results)
        return [chosen.download(result) for result in results]


def test_scores_are_correlation_coefficients(backend):
    images = np.float32(np.random.default_rng(0).normal(size=(4, 60, 70)))
    scores, counts = scored(backend, images, [(3, 5, 1, 2), (40, 33, 7, 9)], 7)
    window, searched = images[:2, 40:47, 33:40], images[2:, 7:48, 9:52]
    expected = cv2.matchTemplate(np.dstack(searched), np.dstack(window), cv2.TM_CCORR_NORMED)
    assert_allclose(scores[1], expected, atol=1e-5)
    energy = (window**2).sum(axis=0)
    assert_allclose(counts[1], energy.sum() ** 2 / (energy**2).sum(), rtol=1e-5)


@pytest.mark.slow
def test_a_specialised_instance_scores_alike():
    from tests.backends.cuda.test_specialised import specialising

    images = np.float32(np.random.default_rng(0).normal(size=(4, 60, 72)))
    images[2, 30, 30] = np.nan
    arguments = images, [(3, 5, 1, 2), (40, 33, 27, 9)], 7
    with specialising():
        results = scored("cuda", *arguments)
    assert_allclose(results, scored("numpy", *arguments), rtol=1e-4, atol=1e-5)


def test_only_pixels_that_both_have_count(backend):
    images = np.float32(np.random.default_rng(0).normal(size=(2, 20, 20))).repeat(2, axis=0)
    images = images[[0, 2, 1, 3]]
    images[0, 5, 5] = images[3, 3, 6] = np.nan
    (scores,), _ = scored(backend, images, [(2, 2, -8, -8)], 7, min_count=14)
    assert_allclose(scores[10, 10], 1, atol=1e-6)
    assert np.isnan(scores[:3]).all()  # at most one row of the window is inside
    assert np.isfinite(scores[4:22, 8:22]).all()


def test_a_sampler_follows_a_map_that_bends(backend):
    def bend(points):
        return points + (1.3, -2.1) + 0.002 * points * points[..., ::-1]

    image = np.uint8(np.random.default_rng(0).integers(0, 255, (2, 40, 50)))
    chosen = dispatch.get_backend(backend)

    def read(_, rows, columns):
        return Source(chosen.upload(image[:, rows, columns]), FLOAT32)

    with chosen.active():
        result = chosen.empty((2, 20, 30), FLOAT32)
        sampler = Sampler(read, (40, 50), bend, interpolator=LINEAR)
        sampler.sample(chosen, np.array([3, 5]), Target(result))
        result = chosen.download(result)
    positions = np.moveaxis(bend(np.moveaxis(np.mgrid[3:23, 5:35], 0, -1)), -1, 0)
    expected = [ndimage.map_coordinates(band, positions, float, order=1) for band in image]
    assert_allclose(result, expected, atol=0.01)


def test_peaks_are_ranked_by_their_height_between_pixels(backend):
    y, x = np.indices(SHIFTS)
    between = 0.9 - 0.2 * ((y - 10.4) ** 2 + (x - 33.4) ** 2)  # its best pixel has 0.836
    on_a_pixel = 0.87 - 0.2 * ((y - 30) ** 2 + (x - 2) ** 2)
    scores = np.float32([np.maximum(between, on_a_pixel), on_a_pixel, y * np.nan])
    chosen = dispatch.get_backend(backend)
    with chosen.active():
        counts = np.float32([100 * y + x] * 3)
        table = primitives.find_peaks(chosen, chosen.upload(scores), chosen.upload(counts))
    assert_array_equal(table[:, :2], [(10, 33), (30, 2), (0, 0)])
    assert_array_equal(table[0, 2:11], scores[0, 9:12, 32:35].ravel())
    assert_allclose(table[:, 11:], [(1033, 0.87), (3002, -1), (0, -1)], atol=1e-6)

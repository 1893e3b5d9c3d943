"""Masks that are as large as their image, or larger: their results, and the work that they take."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpufilt as gf
from gpufilt.backends.cpu.backend import CpuBackend

PADDING = {
    "reflect": "symmetric",
    "mirror": "reflect",
    "nearest": "edge",
    "wrap": "wrap",
    "constant": "constant",
}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


def by_definition(image, mask, mode, cval):
    """Window by window. A missing pixel counts as the mean that the magnitudes weigh."""
    margins = [(n // 2, (n - 1) // 2) for n in mask.shape]
    outside = {"constant_values": cval} if mode == "constant" else {}
    padded = np.pad(image, margins, PADDING[mode], **outside)
    windows = np.lib.stride_tricks.sliding_window_view(padded, mask.shape)
    weights, values = abs(mask) * ~np.isnan(windows), np.nan_to_num(windows)
    means = (weights * values).sum((2, 3), keepdims=True) / weights.sum((2, 3), keepdims=True)
    return (np.where(np.isnan(windows), means, values) * mask).sum((2, 3)) + 0 * image


@pytest.mark.parametrize("method", ["direct", "fft"])
@pytest.mark.parametrize("mode", PADDING)
def test_a_mask_much_larger_than_the_image(backend, mode, method):
    mask = noise(17, 22)
    for shape in (1, 1), (1, 7), (5, 1), (3, 4), (20, 8):
        image = noise(*shape, seed=1)
        image.flat[5::9] = np.nan
        actual = gf.correlate(image, mask, method=method, mode=mode, cval=3)
        assert_allclose(actual, by_definition(image, mask, mode, 3), atol=1e-11)


@pytest.fixture
def work(monkeypatch):
    """Gives the multiplications of a call's direct sums, and the values that it transforms."""
    counts, run = {}, CpuBackend.run

    def counted(self, kernel, arguments, tiles, workers):
        grid = arguments.grid
        pixels = grid.batch * grid.depth * grid.height * grid.width
        if kernel.startswith("dense"):
            counts["direct"] += pixels * arguments.taps_y * arguments.taps_x
        elif kernel.startswith("fourier_rows") and not arguments.is_forward:
            counts["transformed"] += pixels
        elif kernel.startswith("fft_tiles"):
            counts["transformed"] += (
                tiles * arguments.block.rows.grid.height * arguments.block.rows.grid.width
            )
        run(self, kernel, arguments, tiles, workers)

    def of(function, shape, *args, corner=1, **keywords):
        counts.update(direct=0, transformed=0)
        image = np.ones(shape, np.float32)
        image[..., :20, :20] = corner
        function(image, *args, backend="cpu", **keywords)
        return counts["direct"], counts["transformed"]

    monkeypatch.setattr(CpuBackend, "run", counted)
    return of


@pytest.mark.parametrize("mode", PADDING)
@pytest.mark.parametrize("shape", [(32, 32), (50, 32, 32), (31, 37), (8, 900), (900, 3)])
def test_the_work_follows_the_image_and_not_the_mask(work, shape, mode):
    direct, transformed = work(gf.correlate, shape, noise(301, 301), mode=mode)
    assert direct <= 1500 * math.prod(shape)  # the mask has 90,601 weights
    assert transformed <= 12 * math.prod(shape)
    assert direct or transformed


def test_a_narrow_band_on_a_chip_takes_one_period_of_the_border(work):
    assert work(gf.bandpass, (32, 32), 0.03, 0.06) == (0, 64 * 64)
    assert work(gf.bandpass, (32, 32), 0.03, 0.06, mode="wrap")[1] <= 32 * 32


def test_auto_counts_the_size_the_shape_and_the_holes_of_the_image(work):
    def takes_transforms(shape, taps, corner=1):
        return work(gf.correlate, shape, noise(taps, taps), corner=corner)[0] == 0

    assert not takes_transforms((32, 32), 11)
    assert takes_transforms((512, 512), 19)
    assert not takes_transforms((512, 512), 7)
    assert not takes_transforms((512, 512), 13, np.nan)
    assert takes_transforms((512, 512), 41, np.nan)
    assert takes_transforms((512, 512), 15)
    assert not takes_transforms((512, 512), 15, 1e-3)  # they would need float64
    assert not takes_transforms((2, 2), 301)
    assert takes_transforms((20_000, 6), 11)  # direct sums would leave most of their vectors empty

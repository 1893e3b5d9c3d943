import subprocess
import sys

import cv2
import numpy as np
import pytest
import scipy.fft
from scipy import signal

import gpufilt as gf
from bench.images import scene, within
from gpufilt.backends.threads import thread_count


def dense_mask(size):
    mask = np.random.default_rng(0).random((size, size), np.float32)
    return mask / mask.sum()


@pytest.mark.parametrize(("size", "at_least"), [(7, 1.3), (65, 1.8)])
def test_dense(race, size, at_least):
    image, mask = scene(), dense_mask(size)
    ours, theirs = np.empty_like(image), np.empty_like(image)
    race(
        lambda: gf.correlate(image, mask, out=ours),
        {"OpenCV": lambda: cv2.filter2D(image, -1, mask, theirs, borderType=cv2.BORDER_REFLECT)},
        within(2e-3),
        at_least=at_least,
    )


def test_match_template(race):
    image = scene(2048)
    template, ours = image[500:532, 700:732].copy(), np.empty_like(image)
    theirs = np.empty((2048 - 31,) * 2, np.float32)
    race(
        lambda: gf.match_template(image, template, out=ours),
        {"OpenCV": lambda: cv2.matchTemplate(image, template, cv2.TM_CCOEFF_NORMED, theirs)},
        lambda result, other: within(1e-3)(result[16:-15, 16:-15], other),
        at_least=1,
    )


def test_a_narrow_band_on_a_chip(race):
    """The mask is 30 times as wide as the chip, which must cost less than a larger image does."""
    image = scene(512)
    chip = image[:32, :32].copy()
    race(
        lambda: gf.bandpass(chip, 0.01, 0.02),
        {"gpufilt on 512": lambda: gf.bandpass(image, 0.01, 0.02)},
        lambda ours, _: within(1e-3)(ours, gf.bandpass(chip, 0.01, 0.02, backend="numpy")),
        at_least=10,
    )


def test_dense_on_a_prime_size(race):
    image, mask = scene(), dense_mask(65)
    ours, plain = np.empty((4093, 4093), np.float32), np.empty_like(image)
    race(
        lambda: gf.correlate(image[:4093, :4093], mask, out=ours),
        {"gpufilt on 4096": lambda: gf.correlate(image, mask, out=plain)},
        lambda result, other: within(2e-3)(result[:4000, :4000], other[:4000, :4000]),
        at_least=1 / 1.25,
        rounds=5,
    )


@pytest.mark.parametrize(
    ("kind", "size", "methods"),
    [
        *(("dense", size, ["direct"]) for size in (3, 7)),
        *(("dense", size, ["direct", "fft"]) for size in (9, 11, 13, 15, 21)),
        *(("dense", size, ["fft"]) for size in (33, 255)),
        *(("separable", size, ["separable", "direct"]) for size in (3, 5)),
        *(("separable", size, ["separable", "fft"]) for size in (129, 193, 255)),
    ],
)
def test_auto(race, kind, size, methods):
    """Against the methods that have a chance. The target holds for each of them."""
    image, mask = scene(), dense_mask(size)
    if kind == "separable":
        mask = np.outer(mask[0], mask[1]) * size**2
    ours, theirs = np.empty_like(image), np.empty_like(image)
    race(
        lambda: gf.correlate(image, mask, out=ours),
        {m: lambda m=m: gf.correlate(image, mask, method=m, out=theirs) for m in methods},
        within(5e-3),
        at_least=1 / 1.25,
        judged=len(methods),
        rounds=5 if size > 9 else 15,
    )


def test_gaussian_of_sigma_100(race):
    image = scene()
    ours, taps = np.empty_like(image), signal.windows.gaussian(801, 100).astype(np.float32)
    mask = np.outer(taps, taps) / taps.sum() ** 2

    def by_scipy():
        with scipy.fft.set_workers(thread_count()):
            return signal.fftconvolve(np.pad(image, 400, "symmetric"), mask, "valid")

    race(lambda: gf.gaussian(image, 100, out=ours), {"SciPy": by_scipy}, within(2e-3), rounds=3)


def low_and_middle(fy, fx):
    squares = fy**2 + fx**2
    return (1 + 40 * squares) * np.exp(-20 * squares)


@pytest.mark.parametrize("form", ["array", "wrap", "reflect"])
def test_fft_filter(race, form):
    """Both sides get the response in the same form. SciPy's image is always periodic."""
    image, threads, line = scene(), thread_count(), np.fft.fftfreq(4096)
    centred = np.fft.fftshift(low_and_middle(*np.ix_(line, line))).astype(np.float32)
    half = np.fft.ifftshift(centred)[:, :2049].copy()

    def by_scipy():
        spectrum = scipy.fft.rfft2(image, workers=threads)
        spectrum *= half if form == "array" else low_and_middle(*np.ix_(line, line[:2049]))
        return scipy.fft.irfft2(spectrum, workers=threads, overwrite_x=True)

    response, mode = (centred, "wrap") if form == "array" else (low_and_middle, form)
    race(
        lambda: gf.fft_filter(image, response, mode=mode),
        {"SciPy": by_scipy},
        lambda ours, theirs: within(2e-3)(ours[500:-500, 500:-500], theirs[500:-500, 500:-500]),
        at_least=1,
        rounds=7,
    )


def test_space_variant_with_256_masks(race):
    """Every neighbour has another mask, which is the worst case."""
    image, masks = scene(2048), np.random.default_rng(0).random((2, 5, 5))
    ours, theirs = np.empty_like(image), np.empty_like(image)
    many = np.random.default_rng(1).integers(0, 256, image.shape, np.uint8)
    table, few = np.tile(masks, (128, 1, 1)), many % 2
    race(
        lambda: gf.space_variant(image, table, many, out=ours),
        {"gpufilt with 2 masks": lambda: gf.space_variant(image, masks, few, out=theirs)},
        within(0),
        at_least=1 / 1.25,
    )


FIRST_CALL = """
import time, numpy as np, gpufilt as gf
image, mask = np.ones((4096, 4096), np.float32), np.eye(65)
gf.gaussian(image, 1, out=image, backend="cpu")
times = []
for _ in range(2):
    start = time.perf_counter()
    gf.correlate(image, mask, backend="cpu")
    gf.fft_filter(image, image, backend="cpu")
    times.append(time.perf_counter() - start)
print(times[0] - times[1])
"""


def test_first_call(note):
    """What a block filter and a whole transform take more than later."""
    done = subprocess.run([sys.executable, "-c", FIRST_CALL], capture_output=True, check=True)
    note("s more for the first calls", float(done.stdout), at_most=0.5)

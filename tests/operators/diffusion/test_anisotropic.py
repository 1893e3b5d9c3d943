"""What the diffusion operators promise: at nodata and borders, in any unit, and on a GPU."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpufilt as gf
from gpufilt.operators.diffusion.compiled import layout
from gpufilt.operators.registry import OPERATORS
from tests.support.cases import gappy_image, valid_image

COHERENCE = partial(gf.coherence_diffusion, rho=1, contrast=10)
ONE_STEP = {
    "optimal": partial(COHERENCE, time=1),
    "split": partial(COHERENCE, time=1, scheme="split"),
    "standard": partial(COHERENCE, time=0.2, scheme="standard"),
    "nonnegative": partial(COHERENCE, time=0.2, scheme="nonnegative"),
    "aos": partial(COHERENCE, time=0.4, scheme="aos"),
    "coupled": partial(COHERENCE, time=1, sigma=0.5, couple_bands=True),
    "volume": partial(COHERENCE, time=1, rho=0.3, axes=(0, 1, 2)),
    "edge": partial(gf.edge_diffusion, time=0.2, contrast=30),
    "perona_malik": partial(gf.perona_malik, time=0.2, contrast=30),
    "given": partial(gf.diffusion_step, tensor=(0.4, 0.3, 0.6), step=1, damping=0.1),
}
every_kind = pytest.mark.parametrize("step", ONE_STEP.values(), ids=ONE_STEP)
every_time_stepper = pytest.mark.parametrize(
    "operator", [gf.coherence_diffusion, gf.edge_diffusion, gf.perona_malik]
)
SMALL = (2, 23, 37)


def noise(shape, deviation):
    return np.random.default_rng(0).normal(0, deviation, shape)


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


@every_kind
@pytest.mark.parametrize("mode", ["reflect", "wrap"])
def test_the_mean_of_the_valid_pixels_is_conserved(backend, step, mode):
    image = gappy_image(SMALL, np.float64)
    result = step(image, mode=mode)
    assert_array_equal(np.isnan(result), np.isnan(image))
    assert np.nanmax(abs(result - image)) > 1
    assert np.nanmean(result) == pytest.approx(np.nanmean(image), abs=1e-11)
    assert_allclose(result, step(image, mode=mode, backend="numpy"), atol=1e-9)


def test_the_mean_survives_a_long_run_in_float32():
    image = gappy_image()
    result = gf.coherence_diffusion(image, 100)
    assert np.nanmean(result, dtype=float) == pytest.approx(
        np.nanmean(image, dtype=float), rel=1e-7
    )


@every_kind
def test_nothing_crosses_a_line_of_missing_pixels(backend, step):
    image = np.full((2, 9, 15), 100.0)
    image[..., 7], image[..., 8:] = np.nan, 20
    assert_allclose(step(image), image, rtol=1e-14)


@pytest.mark.parametrize("kind", sorted(ONE_STEP.keys() - {"given"}))
def test_borders_are_those_of_the_mirrored_or_repeated_image(kind):
    step, image = ONE_STEP[kind], valid_image((2, 11, 14), np.float64)
    mirrored = np.pad(image, ((0, 0), (0, 11), (0, 14)), "symmetric")
    if kind == "volume":
        mirrored = np.concatenate([mirrored, mirrored[::-1]])
    assert_allclose(step(image), step(mirrored, mode="wrap")[:2, :11, :14], atol=1e-10)
    rolled = step(np.roll(image, (4, 5), (1, 2)), mode="wrap")
    assert_allclose(rolled, np.roll(step(image, mode="wrap"), (4, 5), (1, 2)), atol=1e-10)


@every_kind
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 5), (1, 5, 1), (2, 70, 300)])
def test_any_size_agrees_with_the_reference(step, shape):
    image = valid_image(shape)
    assert_allclose(step(image), step(image, backend="numpy"), atol=2e-3)


@every_kind
def test_detail_survives_a_large_offset(step):
    image = valid_image(SMALL, np.float64)
    assert_allclose(step(image + 1e11) - 1e11, step(image), atol=1e-3)


@every_kind
@pytest.mark.parametrize("backend", ["cpu", "numpy"], indirect=True)
def test_a_fill_value_that_was_not_declared_makes_nothing_missing(backend, step):
    image = valid_image(SMALL)
    image[:, :6, :6] = -1e30
    assert np.isfinite(step(image)).all()


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("couple_bands", [False, True])
def test_separate_launches_agree_with_the_fused_one(backend, couple_bands, monkeypatch):
    run = partial(gf.coherence_diffusion, gappy_image(SMALL), 2, couple_bands=couple_bands)
    fused, for_tensor = run(), layout.for_tensor

    def never_fused(limits, itemsize, image, radius, *rest):
        return for_tensor(limits, itemsize, image, None, *rest) if radius is None else None

    monkeypatch.setattr(layout, "for_tensor", never_fused)
    assert_allclose(run(), fused, atol=2e-3)


@pytest.mark.parametrize("backend", ["cuda", "cpu"], indirect=True)
@pytest.mark.parametrize("mode", ["reflect", "wrap"])
@pytest.mark.parametrize(("shape", "rho"), [((1, 7, 9), 30), ((1, 5, 130), 20), ((3, 4, 14), 2)])
def test_a_window_far_larger_than_the_image(backend, mode, shape, rho):
    axes = (0, 1, 2) if shape[0] > 1 else (1, 2)
    image = valid_image(shape, np.float64)
    run = partial(COHERENCE, image, 1, rho=rho, contrast=1, mode=mode, axes=axes)
    assert_allclose(run(), run(backend="numpy"), atol=1e-9)


def test_sigma_smooths_what_steers_and_nothing_else(backend):
    """It hides fine stripes from the tensor, which then follows the coarse ones across them."""
    y, x = np.indices((24, 24))
    coarse, fine = 20 * np.sin(2 * np.pi * y / 24), 50 * np.sin(2 * np.pi * x / 4)
    run = partial(COHERENCE, coarse + fine, 1, contrast=0.01, damping=0, floor=0, mode="wrap")
    assert rms(run() - coarse) > 0.95 * rms(fine)
    assert rms(run(sigma=2.5) - coarse) < 0.01 * rms(fine)


# The contrast.


@every_time_stepper
def test_any_unit_gives_the_same_picture(operator):
    image = valid_image(dtype=np.uint8)
    expected = operator(image, 2)
    assert rms(expected - image) > 3
    for gain, dtype in (
        (257, np.uint16),
        (1e-4, np.float32),
        (1e-12, np.float32),
        (1e12, np.float32),
    ):
        result = operator((image * float(gain)).astype(dtype), 2) / gain
        assert_allclose(result, expected, atol=0.05)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"couple_bands": True}, {"axes": (0, 1, 2)}],
    ids=["apart", "coupled", "volume"],
)
def test_the_contrast_is_a_percentile_of_the_strength(backend, keywords):
    """The bands are equal, so as a volume they have a smallest eigenvalue of 0."""
    image = valid_image((1, 20, 24), np.float64)[0]
    mask, padded = np.outer([-1, 0, 1], [3, 10, 3]) / 32, np.pad(image, 4, "symmetric")
    gy, gx = ndimage.correlate(padded, mask), ndimage.correlate(padded, mask.T)
    gap, trace = (
        abs(ndimage.gaussian_filter(squares, 1, radius=3))[4:-4, 4:-4]
        for squares in ((gx + 1j * gy) ** 2, gx**2 + gy**2)
    )
    strength = np.sqrt([(trace + gap) / 2] * 2 if "axes" in keywords else gap)
    run = partial(gf.coherence_diffusion, np.stack([image] * 2), 2, rho=1, **keywords)
    expected = run(contrast=np.percentile(strength, 10) / 2, backend="numpy")
    assert_allclose(run(), expected, atol=1e-8)


def test_a_blank_or_missing_surround_does_not_count_towards_the_contrast():
    image = valid_image((1, 40, 40))[0]
    for fill in 0, np.nan:
        near, far = (np.pad(image, width, constant_values=fill) for width in (30, 100))
        results = gf.edge_diffusion(near, 1), gf.edge_diffusion(far, 1)[70:-70, 70:-70]
        assert_allclose(*results, atol=1e-3)


@every_time_stepper
def test_a_flat_image_stays_flat(operator):
    assert_array_equal(operator(np.full((9, 9), 255, np.uint8), 3, dtype=np.uint8), 255)


# What the defaults are for.


def test_coherence_diffusion_mends_broken_lines_without_blurring_them():
    y, x = np.indices((96, 96))
    clean = 100 + 50 * np.cos(2 * np.pi * (0.8 * y + 0.6 * x) / 6)
    broken = np.where(x % 16 == 8, 100, clean) + noise(clean.shape, 20)
    result, inside = gf.coherence_diffusion(broken, 20), np.s_[8:-8, 8:-8]
    assert rms((result - clean)[inside]) < 0.45 * rms(broken - clean)
    kept = (result - 100) * (clean - 100)
    assert kept[8:-8, 24:-8:16].mean() > 0.8 * clean.var()


@pytest.mark.parametrize("operator", [gf.edge_diffusion, gf.perona_malik])
def test_regions_are_smoothed_better_than_by_any_gaussian(operator):
    clean = 100 + 40.0 * (np.hypot(*(np.indices((128, 128)) - 64)) < 40)
    noisy = clean + noise(clean.shape, 10)
    best = min(rms(gf.gaussian(noisy, sigma) - clean) for sigma in (1, 1.5, 2, 3))
    assert rms(operator(noisy, 4) - clean) < 0.8 * best


def test_a_volume_is_smoothed_along_its_fibres_and_within_its_sheets():
    z, y, x = np.indices((24, 24, 24)) * (2 * np.pi / 8)
    sheets = 50 * np.cos(z - y)
    for clean in sheets, sheets + 50 * np.cos(y - x):
        noisy = clean + noise(clean.shape, 20)
        result = gf.coherence_diffusion(noisy, 20, axes=(0, 1, 2), mode="wrap")
        assert rms(result - clean) < 0.5 * rms(noisy - clean)


def test_a_strong_band_steers_a_faint_one():
    y, x = np.indices((32, 32)) * (2 * np.pi / 16)
    bands = np.stack([100 * np.cos(y + x), np.cos(y - x)])
    run = partial(gf.coherence_diffusion, bands, 20, mode="wrap")
    assert_allclose(run(), bands, rtol=0.02, atol=1e-3)
    strong, faint = run(couple_bands=True)
    assert rms(strong - bands[0]) < 2
    assert rms(faint) < 0.01


def test_a_missing_band_does_not_stop_the_bands_that_it_is_coupled_to(backend):
    image = valid_image(SMALL, np.float64)
    image[0] = np.nan
    result = gf.coherence_diffusion(image, 1, rho=1, couple_bands=True)
    assert_allclose(result[1], gf.coherence_diffusion(image[1], 1, rho=1, backend="numpy"))


def test_the_defaults_clear_the_pores_from_a_fingerprint(data):
    with rasterio.open(data / "scenes" / "fingerprint.jpg") as file:
        image = file.read(1)[60:280, 20:240]

    def specks(picture):
        labels, _ = ndimage.label(picture > 128)
        return np.count_nonzero(np.bincount(labels.ravel()) < 12)

    result = gf.coherence_diffusion(image, 10)
    assert specks(result) < 0.15 * specks(image)
    assert result.std() > 0.8 * image.std()


# Steps.


def test_time_need_not_be_a_multiple_of_the_step():
    image = valid_image(SMALL, np.float64)
    expected = image
    for _ in range(3):
        expected = COHERENCE(expected, 2.5 / 3)
    assert_allclose(COHERENCE(image, 2.5), expected)


@every_time_stepper
def test_no_time_is_no_change(backend, operator):
    assert_array_equal(operator(gappy_image(SMALL), 0), gappy_image(SMALL))


@every_time_stepper
def test_progress_counts_the_steps(operator):
    calls = []
    operator(valid_image()[0], 0.6, step=0.2, progress=lambda *call: calls.append(call))
    assert calls == [(1, 3), (2, 3), (3, 3)]


def test_an_interrupted_run_leaves_an_image_that_is_its_own_output_alone():
    def stop(done, total):
        if done == 3:
            raise KeyboardInterrupt

    image = valid_image()[0]
    with pytest.raises(KeyboardInterrupt):
        gf.coherence_diffusion(image, 100_000, progress=stop, out=image)
    assert_array_equal(image, valid_image()[0])


@pytest.mark.parametrize(
    "keywords",
    [{}, {"scheme": "split"}, {"scheme": "standard"}, {"couple_bands": True}],
    ids=["optimal", "split", "standard", "coupled"],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_step_is_one_launch_between_two_buffers(machine, keywords, dtype):
    import cupy

    gf.available_backends()  # runs the probe
    image = cupy.asarray(valid_image((2, 16, 32), dtype))
    machine.launches.clear(), machine.copies.clear()
    gf.coherence_diffusion(image, 1, step=0.2, contrast=10, **keywords)
    assert len(machine.launches) == 5
    assert not machine.copies
    assert machine.peak_bytes == 4 * image.size * image.dtype.itemsize  # with input and result


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("coherence_diffusion", {"time": 3}),
        ("coherence_diffusion", {"time": 3, "sigma": 1}),
        ("coherence_diffusion", {"time": 3, "rho": 20}),
        ("coherence_diffusion", {"time": 1, "scheme": "aos"}),
        ("coherence_diffusion", {"time": 3, "rho": 1, "axes": (0, 1, 2), "contrast": 1}),
        ("perona_malik", {"time": 1}),
        ("inpaint", {"distance": 2}),
    ],
)
def test_no_more_memory_is_used_than_declared(name, keywords, monkeypatch):
    monkeypatch.setenv("GPUFILT_THREADS", "1")
    image = gappy_image((64, 64, 128) if "axes" in keywords else (1, 1024, 1024))
    out, declared = np.empty_like(image), OPERATORS[name].step((), keywords).operation.temporaries
    tracemalloc.start()
    try:
        OPERATORS[name].function(image, **keywords, out=out, backend="cpu")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert declared / 3 < peak / image.nbytes < declared + 0.5


def test_a_missing_tensor_is_zero(backend):
    image, gap = valid_image(SMALL), np.indices(SMALL[1:]).sum(axis=0) % 7 == 0
    entries = [np.where(gap, 0, entry) for entry in (0.5, 0.2, 0.5)]
    expected = gf.diffusion_step(image, entries, 1)
    assert_allclose(gf.diffusion_step(image, (0.5, np.where(gap, np.nan, 0.2), 0.5), 1), expected)


@pytest.mark.parametrize(
    ("operator", "keywords", "message"),
    [
        (gf.coherence_diffusion, {"time": -1}, "time=-1 is out of range"),
        (gf.coherence_diffusion, {"time": 1e9}, "more than 1,000,000 steps"),
        (gf.coherence_diffusion, {"time": 1, "step": 1e-300}, "more than 1,000,000 steps"),
        (gf.coherence_diffusion, {"time": 1, "step": 0}, "step=0 is out of range"),
        (gf.coherence_diffusion, {"time": 1, "rho": 1e9}, "rho=1000000000.0 is out of range"),
        (gf.coherence_diffusion, {"time": 1, "floor": 2}, "floor=2 is out of range"),
        (gf.coherence_diffusion, {"time": 1, "contrast": 0}, "contrast=0 is out of range"),
        (gf.coherence_diffusion, {"time": 1, "scheme": "fast"}, "scheme='fast' is not one of"),
        (gf.coherence_diffusion, {"time": 1, "mode": "nearest"}, "not one of 'reflect', 'wrap'$"),
        (gf.coherence_diffusion, {"time": 1, "axes": -1}, "works on 2 or 3 axes"),
        (gf.coherence_diffusion, {"time": 1, "axes": (0, 1, 2), "scheme": "aos"}, "is for 2 axes"),
        (gf.coherence_diffusion, {"time": 1, "couple_bands": "no"}, "is not True or False"),
        (gf.coherence_diffusion, {"time": 1, "progress": True}, "is not a function"),
        (gf.edge_diffusion, {"time": 1, "axes": (0, 1, 2)}, "edge_diffusion works on 2 axes"),
        (gf.diffusion_step, {"tensor": (1, 1), "step": 1}, "is not the three entries"),
        (gf.diffusion_step, {"tensor": (1, 0, 1), "step": 2}, "is 1.98"),
        (gf.diffusion_step, {"tensor": (1, 0, np.ones((4, 4))), "step": 1}, "tensor xx has shape"),
        (gf.inpaint, {"distance": 0}, "distance=0 is out of range"),
        (gf.inpaint, {"where": "inside"}, "where='inside' is not one of 'all', 'enclosed'"),
        (gf.inpaint, {"direction": "north"}, "direction='north' is not a number"),
    ],
)
def test_bad_arguments_are_named(operator, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        operator(valid_image(SMALL), **keywords)

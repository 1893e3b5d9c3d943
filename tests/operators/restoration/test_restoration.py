"""Deblurring, aperture correction and space-variant filters. Printed values are He's (1988)."""

import dask.array as da
import numpy as np
import pytest
import rasterio
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, special
from skimage import restoration

import gpufilt as gf
from gpufilt.cli import main
from gpufilt.operators.restoration.space_variant import _filters_if_quicker
from tests.support.cases import cuda_is_slow, gappy_image, valid_image

SKEWED = np.array([[0.05, 0.1, 0, 0], [0, 0.15, 0.55, 0], [0, 0, 0.05, 0.1]])

TRUE, SCANNED, RESTORED = (
    np.array(row.split(), int)
    for row in (
        "250 218 146 163 136 63 53 119 196 215 175 156 67 82 87 116 "
        "86 153 126 5 52 131 59 87 171 136 61 229 244 143 206 101",
        "238 218 150 161 133 66 57 119 194 212 178 151 73 80 90 112 "
        "93 148 121 14 54 122 65 89 165 132 75 221 237 154 193 118",
        "251 218 146 163 135 62 53 119 197 216 176 157 66 82 87 116 "
        "86 154 126 5 52 131 58 86 171 136 61 230 245 142 207 101",
    )
)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


@pytest.mark.parametrize("penalty", ["constant", "laplace"])
def test_wiener_is_scikit_images_for_an_asymmetric_blur(backend, penalty):
    image = noise(20, 27)
    reg = np.ones((1, 1)) if penalty == "constant" else None
    expected = restoration.wiener(image, SKEWED, 0.02, reg=reg, clip=False)
    actual = gf.wiener(image, SKEWED, 0.02, penalty=penalty, mode="wrap")
    assert_allclose(actual, expected, atol=1e-4)


def test_wiener_with_a_penalty_on_frequency():
    image = noise(21, 27)
    blur = np.fft.fft2(ndimage.convolve(np.eye(1, image.size).reshape(21, 27), SKEWED, mode="wrap"))
    fy, fx = np.ix_(np.fft.fftfreq(21), np.fft.fftfreq(27))
    gains = blur.conj() / (abs(blur) ** 2 + 0.4 * (fy**2 + fx**2))
    actual = gf.wiener(image, SKEWED, 0.4, penalty="frequency", mode="wrap")
    assert_allclose(actual, np.fft.ifft2(np.fft.fft2(image) * gains).real, atol=1e-4)


@pytest.mark.parametrize(
    "psf",
    [gf.design.gaussian_psf(1.5), gf.design.defocus_psf(3), gf.design.motion_psf(8.5, angle=0.5)],
)
def test_wiener_sharpens_a_noisy_scene(data, psf):
    with rasterio.open(data / "scenes" / "landsat7_everest_b4.tif") as file:
        scene = file.read(1)[200:456, 200:456].astype(np.float32)
    blurred = ndimage.convolve(scene, psf) + noise(256, 256)
    restored = gf.wiener(blurred, psf, 0.003, penalty="laplace")
    inner = np.s_[30:-30, 30:-30]
    assert (restored - scene)[inner].std() < 0.7 * (blurred - scene)[inner].std()


def test_the_inverse_filter_undoes_an_asymmetric_blur(backend):
    image = noise(20, 27)
    blurred = ndimage.convolve(image, SKEWED, mode="wrap")
    assert_allclose(gf.inverse_filter(blurred, SKEWED, max_gain=50, mode="wrap"), image, atol=1e-4)


def test_the_inverse_filters_gain_is_capped():
    impulse = np.eye(1, 48)
    gains = np.fft.rfft(gf.inverse_filter(impulse, np.ones((1, 3)) / 3, max_gain=4, mode="wrap")[0])
    blur = (1 + 2 * np.cos(2 * np.pi * np.fft.rfftfreq(48))) / 3
    blur[16] = np.inf  # this frequency is lost
    assert_allclose(gains, np.clip(1 / blur, -4, 4), atol=1e-9)


def correction(ndim=2, **keywords):
    """Return the mask of `correct_aperture`, from its centre outwards."""
    impulse = np.pad(np.ones((1,) * ndim), 60)
    return gf.correct_aperture(impulse, axes=range(ndim), **keywords)[(slice(60, None),) * ndim]


@pytest.mark.parametrize(
    "printed",
    [
        [1.142030, -0.104774, 0.033759],
        [1.180058, -0.108263, 0.034884, -0.016649],
        [1.172133, -0.107536, 0.034649, -0.016538, 0.009578, -0.006220],
    ],
)
def test_the_printed_masks_in_one_dimension(printed):
    mask = correction(1, size=2 * len(printed) - 1, method="integral")
    assert_allclose(mask[: len(printed) + 1], [*printed, 0], rtol=0, atol=5e-7)


@pytest.mark.parametrize(
    ("footprint", "tolerance", "rows"),
    [
        (1, 5e-4, [[1.395, -0.129, 0.042, -0.021], [-0.129, 0.012, -0.004, 0.002]]),
        (1, 5e-4, [[1.342, -0.124, 0.04, -0.02, 0.012], [-0.124, 0.011, -0.004, 0.002, -0.001]]),
        (1, 5e-4, [[1.375, -0.127, 0.041, -0.02, 0.012, -0.008]]),
        (0.8, 5e-5, [[1.2230, -0.0696, 0.0210, -0.0099], [-0.0696, 0.0040, -0.0012, 0.0006]]),
    ],
)
def test_the_printed_masks_for_squares(footprint, tolerance, rows):
    count, length = np.shape(rows)
    mask = correction(footprint=footprint, size=2 * length - 1)
    assert_allclose(mask[:count, :length], rows, rtol=0, atol=tolerance)


def test_the_printed_mask_for_a_circle_but_for_its_sum():
    rows = [[1.256, -0.088, 0.027, -0.013, 0.008], [-0.088, 0.009, -0.003, 0.001, -0.001]]
    mask = correction(shape="circle")
    assert_allclose(mask[:2, :5] * 1.256 / mask[0, 0], rows, rtol=0, atol=5e-4)


def test_the_printed_scan_line(backend):
    def restored(size):
        how = {"method": "integral", "axes": -1, "mode": "wrap", "dtype": np.int16}
        return gf.correct_aperture(SCANNED.astype(np.uint8), size=size, **how)

    assert_array_equal(restored(11), RESTORED)
    assert [abs(restored(size) - TRUE).max() for size in (1, 5, 7, 11)] == [17, 4, 2, 1]


@pytest.mark.parametrize("overlap_only", [False, True])
@pytest.mark.parametrize("shape", ["square", "circle"])
def test_an_overlap_along_y_and_a_gap_along_x(shape, overlap_only):
    fy, fx = 0.3, 0.2
    wave = np.cos(2 * np.pi * np.add.outer(fy * np.arange(20), fx * np.arange(20)))
    angle = np.pi * np.hypot(1.5 * fy, 0.7 * fx)
    seen = (
        np.sinc(1.5 * fy) * np.sinc(0.7 * fx)
        if shape == "square"
        else 2 * special.j1(angle) / angle
    )
    how = {"shape": shape, "overlap_only": overlap_only, "size": 101, "method": "integral"}
    restored = gf.correct_aperture(seen * wave, footprint=(1.5, 0.7), mode="wrap", **how)
    wanted = np.sinc(fy) * np.sinc(fx) if overlap_only else 1
    assert_allclose(restored, wanted * wave, atol=5e-3)


def test_a_wide_footprint_is_regularised():
    printed = np.array([0.0398, 0.9608, -0.0559, -0.8050, 0.1655])
    mask = correction(1, footprint=4, balance=0.4, method="integral")
    assert_allclose(mask[:5], printed / (2 * printed.sum() - printed[0]), atol=2e-3)


@pytest.mark.parametrize("mode", ["reflect", "constant"])
def test_space_variant_selects_among_whole_filterings(backend, mode):
    masks = [np.ones((1, 1)), noise(3, 3), noise(2, 5), noise(4, 1), np.ones((3, 3)) / 9]
    control = np.random.default_rng(1).integers(0, 5, (19, 70), np.uint8)
    control[:, 40:] = 2
    image, border = valid_image((2, 19, 70), float), {"mode": mode, "cval": 9}
    each = [ndimage.correlate(image, mask[None], **border) for mask in masks]
    assert_allclose(gf.space_variant(image, masks, control, **border), np.choose(control, each))
    image = gappy_image((2, 19, 70), float)
    each = [gf.correlate(image, mask, **border, backend="numpy") for mask in masks]
    assert_allclose(gf.space_variant(image, masks, control, **border), np.choose(control, each))


def test_space_variant_takes_large_masks_in_chunks(backend):
    image, tall, control = noise(5, 6), noise(2, 67, 3), np.arange(30).reshape(5, 6) % 2
    for masks in tall, tall.mT:
        each = [gf.correlate(image, mask, backend="numpy") for mask in masks]
        assert_allclose(gf.space_variant(image, masks, control), np.choose(control, each))


@pytest.mark.parametrize("count", [3, 8, 40])
def test_space_variant_with_few_and_with_many_masks_side_by_side(count):
    image, masks = gappy_image((1, 21, 70))[0], noise(count, 4, 3)
    control = np.random.default_rng(0).uniform(-0.5, count - 0.5, image.shape)
    control[3:12, 5:50], control[15, ::3] = 1.5, np.nan
    each = np.array([gf.correlate(image, mask, backend="numpy") for mask in masks])
    expected = np.take_along_axis(each, np.nan_to_num(control).round().astype(int)[None], 0)[0]
    result = gf.space_variant(image, masks, control, backend="cpu")
    assert_allclose(result, expected + 0 * control, atol=1e-3)


@cuda_is_slow
def test_space_variant_takes_a_few_large_masks_one_by_one(backend):
    masks = [np.outer(noise(31), noise(24)), np.ones((1, 1)), noise(3, 2)]
    image, control = valid_image((2, 19, 40), float), np.arange(40) // 7 % 4 + 0.3
    control[control > 3] = np.nan
    assert _filters_if_quicker(masks, masks[0].size)
    each = [ndimage.correlate(image, mask[None]) for mask in masks]
    expected = np.choose(np.nan_to_num(control).astype(int), each) + 0 * control
    assert_allclose(gf.space_variant(image, masks, control), expected, atol=1e-8)


def test_a_control_with_missing_pixels_or_without_a_mask(backend):
    image, masks = np.ones((1, 5)), [[[2]], [[3]]]
    control = np.array([[0.4, 0.6, np.nan, 7, -1]])
    lazy = gf.space_variant(da.from_array(image), masks, da.from_array(control))
    assert_array_equal(lazy.compute(scheduler="synchronous"), [[2, 3, np.nan, np.nan, np.nan]])
    masked = np.ma.masked_outside(control, 0, 1)
    assert_array_equal(gf.space_variant(image, masks, masked), [[2, 3, np.nan, np.nan, np.nan]])


def test_more_masks_are_no_more_work_for_a_gpu(machine):
    def work(count):
        control = np.arange(32 * 32).reshape(32, 32) % count
        gf.space_variant(noise(32, 32), noise(count, 3, 3), control, backend="cuda")
        return machine.launches[-1].execution.traffic

    few = work(2)
    launches = len(machine.launches)
    assert work(1000) == few
    assert len(machine.launches) == launches + 1


def test_the_command_line_streams_a_control_raster(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image, masks = valid_image((1, 300, 280)), noise(3, 3, 3)
    control = gf.control_from_levels(image, [100, 160], dtype=np.uint8)
    np.save("masks.npy", masks)
    for name, pixels in ("in.tif", image), ("control.tif", control):
        with rasterio.open(name, "w", width=280, height=300, count=1, dtype=pixels.dtype) as file:
            file.write(pixels)
    step = "space_variant(masks='masks.npy', control='control.tif')"
    done = CliRunner().invoke(main, ["run", "in.tif", "-o", "out.tif", "-f", step, "--tile", "256"])
    assert done.exit_code == 0, done.output
    with rasterio.open("out.tif") as file:
        assert_allclose(file.read(), gf.space_variant(image, masks, control), atol=1e-3)


def test_controls_from_levels_and_edges(backend):
    image, thresholds = valid_image((1, 20, 30))[0], np.arange(0, 300, 2)
    assert_array_equal(gf.control_from_levels(image, thresholds), np.digitize(image, thresholds))
    detail = image - ndimage.gaussian_filter(image.astype(float), 2)
    assert_array_equal(gf.control_from_edges(image, 20, sigma=2), abs(detail) > 20)


def test_controls_from_points():
    points, levels = np.array([(2.1, 3), (15.3, 20), (-4.2, 28.1)]), np.array([0, 300, 7])
    squares = ((np.indices((20, 30))[..., None] - points.T[:, None, None]) ** 2).sum(axis=0)
    assert_array_equal(gf.control_from_points((20, 30), points, levels), levels[squares.argmin(-1)])
    mean = (levels / squares).sum(-1) / (1 / squares).sum(-1)
    assert_array_equal(gf.control_from_points((20, 30), points, levels, neighbours=9), mean.round())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: gf.wiener(a, SKEWED, 0), "balance=0 is out of range"),
        (lambda a: gf.wiener(a, [[1, -1]], 1), "psf adds up to 0"),
        (lambda a: gf.wiener(a, [1, 2], 1), "psf has shape"),
        (lambda a: gf.wiener(a, SKEWED, 1, penalty="tv"), "penalty='tv' is not one of"),
        (lambda a: gf.inverse_filter(a, SKEWED, max_gain=-1), "max_gain=-1 is out of range"),
        (lambda a: gf.correct_aperture(a, footprint=(1, 2)), "give a balance"),
        (lambda a: gf.correct_aperture(a, footprint=1.73, shape="circle"), "give a balance"),
        (lambda a: gf.correct_aperture(a, shape="circle", axes=0), "'circle' works on 2 axes"),
        (lambda a: gf.correct_aperture(a, size=4), "size=4 must be odd"),
        (lambda a: gf.space_variant(a, [], a), "is not a list of one or more masks"),
        (lambda a: gf.space_variant(a, SKEWED, a), r"masks\[0\] has shape \(4,\)"),
        (lambda a: gf.space_variant(a, [SKEWED], a), "control holds 1.0, but masks has"),
        (lambda a: gf.space_variant(a, [SKEWED], np.zeros((3, 3))), "control has shape"),
        (lambda a: gf.control_from_levels(a, [2, 1]), "must rise"),
        (lambda a: gf.control_from_edges(a, 0), "threshold=0 is out of range"),
        (lambda a: gf.control_from_points(a.shape, [(1, 2)], [1, 2]), "points has shape"),
        (lambda a: gf.control_from_points(a.shape, [(1, 2)], [-1]), "must number masks"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(np.ones((4, 6)))


def test_a_ragged_control_and_a_point_beyond_measure_are_named():
    with pytest.raises(ValueError, match="control is not an image"):
        gf.space_variant(np.ones((2, 2)), [[[1]]], [[0], [0, 0]])
    with pytest.raises(ValueError, match=r"points holds 1e\+200"):
        gf.control_from_points((2, 2), [(1e200, 0)], [1])

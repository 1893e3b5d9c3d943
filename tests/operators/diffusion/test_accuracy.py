"""The schemes against known answers, analytic solutions, and the experiments of Scharr 2000."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, special

import gpufilt as gf

FLOOR, STEP = 0.001, 0.24
SCHEMES = {
    "optimal": {"damping": 0},
    "damped": {},
    "split": {"scheme": "split", "damping": 0},
    "standard": {"scheme": "standard"},
    "nonnegative": {"scheme": "nonnegative"},
    "aos": {"scheme": "aos"},
}
KNOWN_ANSWERS = {
    "optimal": (4.141063, 151.779657),
    "damped": (4.205281, 151.197938),
    "split": (4.146962, 151.666461),
    "standard": (2.412427, 88.991746),
    "nonnegative": (5.168142, 126.551576),
    "aos": (1.696015, 121.517801),
}
WAVE_NUMBERS = np.arange(1, 10) / 10
ONE_STEP_ERRORS = {
    "standard": (1.1e-7, 5.7e-6, 7.8e-5, 5.5e-4, 2.6e-3, 8.8e-3, 2.4e-2, 5.8e-2, 1.3e-1),
    "nonnegative": (3.6e-7, 8.1e-6, 4.3e-5, 1.3e-4, 2.9e-4, 6.0e-4, 1.2e-3, 3.2e-3, 1.1e-2),
    "optimal": (4.2e-12, 6.8e-10, 8.5e-9, 3.9e-8, 1.4e-7, 7.2e-7, 3.1e-6, 2.8e-6, 3.7e-6),
    "damped": (1.2e-11, 2.5e-9, 4.7e-8, 3.5e-7, 1.6e-6, 5.0e-6, 1.3e-5, 1.9e-5, 2.6e-5),
    "split": (3.6e-12, 5.4e-10, 5.4e-9, 1.4e-8, 2.5e-8, 3.7e-7, 2.3e-6, 1.2e-6, 8.6e-7),
}
RING_ERRORS = {
    "standard": (0.093, 0.46, 0.58, 0.57),
    "nonnegative": (0.017, 0.19, 0.45, 0.52),
    "optimal": (0.0009, 0.013, 0.053, 0.11),
    "damped": (0.0034, 0.046, 0.15, 0.22),
    "split": (0.0002, 0.003, 0.016, 0.042),
}
NOISY_RING_ERRORS = {
    "standard": (0.18, 0.48, 0.61, 0.62),
    "nonnegative": (0.20, 0.26, 0.50, 0.60),
    "optimal": (0.60, 0.53, 0.54, 0.59),
    "damped": (0.39, 0.33, 0.36, 0.46),
}
LIMITS = {
    "optimal": 1.98,
    "damped": 1.97,
    "split": 1.97,
    "standard": 0.25,
    "nonnegative": 0.25,
    "aos": 0.5,
}


def diffused(image, scheme, steps=1, step=STEP, **keywords):
    keywords = {"rho": 1, "contrast": 1, "step": step} | SCHEMES[scheme] | keywords
    return gf.coherence_diffusion(image, steps * step, **keywords)


def radii(side):
    return np.hypot(*(np.indices((side, side)) - (side - 1) / 2))


def known_image():
    y, x = np.indices((8, 8))
    return 15.0 * ((3 * x * x + 5 * x * y + 7 * y) % 17)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_known_answers(backend, scheme, dtype, tolerance):
    result = diffused(known_image().astype(dtype), scheme)
    assert_allclose([result[0, 0], result[3, 4]], KNOWN_ANSWERS[scheme], rtol=0, atol=tolerance)
    assert result.mean(dtype=float) == pytest.approx(125.390625, abs=tolerance / 10)


def test_a_step_in_a_volume_against_scipy(backend):
    def slope(values, axis):
        for each in range(3):
            taps = [-1 / 2, 0, 1 / 2] if each == axis else [3 / 16, 10 / 16, 3 / 16]
            values = ndimage.correlate1d(values, taps, each, mode="wrap")
        return values

    volume = calm = np.random.default_rng(0).uniform(0, 255, (5, 8, 9))
    g = np.stack([slope(volume, axis) for axis in range(3)], axis=-1)[..., None]
    structure = ndimage.gaussian_filter(g @ g.mT, 0.6, mode="wrap", radius=2, axes=(0, 1, 2))
    values, vectors = np.linalg.eigh(structure)
    gaps = values[..., 2:] - values
    along = (1 - FLOOR) * np.exp(-(20**4) / gaps[..., :1] ** 2) * (gaps / gaps[..., :1]) ** 16
    flux = (vectors * (FLOOR + along)[..., None, :]) @ vectors.mT @ g
    for axis in range(3):
        calm = ndimage.correlate1d(calm, np.array([-1, 4, 10, 4, -1]) / 16, axis, mode="wrap")
    change = sum(slope(flux[..., axis, 0], axis) for axis in range(3)) + (calm - volume) / 30
    result = gf.coherence_diffusion(volume, 1, rho=0.6, contrast=20, axes=(0, 1, 2), mode="wrap")
    assert_allclose(result, volume + change, atol=1e-9)


def one_step_errors(scheme, dtype):
    inside, errors = np.s_[8:-8, 8:-8], []
    for k in np.pi * WAVE_NUMBERS:
        image = 127.5 * special.j0(k * radii(128))
        error = diffused(image.astype(dtype), scheme) - image * np.exp(-(k**2) * FLOOR * STEP)
        errors.append(np.mean(error[inside] ** 2) / image[inside].var())
    return np.array(errors)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_step_error_on_bessel_rings(dtype):
    errors = {scheme: one_step_errors(scheme, dtype) for scheme in ONE_STEP_ERRORS}
    for scheme, expected in ONE_STEP_ERRORS.items():
        assert_allclose(errors[scheme], expected, rtol=0.05, err_msg=scheme)
    advantage = errors["nonnegative"] / errors["optimal"]
    assert advantage.min() >= 300
    assert advantage[WAVE_NUMBERS <= 0.5].min() >= 1000


def ring_errors(scheme, noise=0.0, steps=100, step=STEP):
    """Return the RMS error in four bands of the local wave number, as a share of the amplitude."""
    side, radius = 256, radii(256)
    phase, spread = np.pi * radius**2 / side, 1 - 4j * np.pi / side * FLOOR * steps * step
    image = 127.5 * (np.cos(phase) + np.random.default_rng(0).normal(0, noise, phase.shape))
    result = diffused(image.astype(np.float32), scheme, steps, step) / 127.5
    error = result - (np.exp(1j * phase / spread) / spread).real
    band = np.digitize(2 * radius / side, [0.25, 0.5, 0.75, 0.95])
    return [np.sqrt(np.mean(error[band == number] ** 2)) for number in range(4)]


@pytest.mark.parametrize("scheme", RING_ERRORS)
def test_rings(scheme):
    assert_allclose(ring_errors(scheme), RING_ERRORS[scheme], rtol=0.05, atol=2e-4)


@pytest.mark.parametrize("scheme", NOISY_RING_ERRORS)
def test_noisy_rings(scheme):
    assert_allclose(ring_errors(scheme, noise=1), NOISY_RING_ERRORS[scheme], rtol=0.12)


def test_long_steps_keep_the_rings_as_well_as_short_ones():
    assert_allclose(ring_errors("optimal", steps=24, step=1), RING_ERRORS["optimal"], rtol=0.06)


@pytest.mark.parametrize("cycles", [(2, 3), (1, 2, 3)])
def test_a_plane_wave_fades_by_the_floor_alone(backend, cycles):
    side, waves = 12, 2 * np.pi * np.array(cycles) / 12
    image = 100 * np.sin(np.tensordot(waves, np.indices((side,) * len(cycles)), 1) + 0.3)
    smoothers = (10 + 6 * np.cos(waves)) / 16
    rate = np.sum((np.sin(waves) * smoothers.prod() / smoothers) ** 2)
    result = diffused(image, "optimal", step=1, axes=range(image.ndim), mode="wrap")
    assert_allclose(result, image * (1 - FLOOR * rate), atol=1e-9)


def test_a_checkerboard_fades_at_the_rate_of_each_remedy(backend):
    board = (-1.0) ** np.indices((6, 8)).sum(axis=0)
    for scheme, rate in ("optimal", 0), ("damped", 1 / 30), ("split", 8 * FLOOR):
        assert_allclose(diffused(board, scheme, step=1, mode="wrap"), board * (1 - rate))


@pytest.mark.parametrize("scheme", ["optimal", "split", "standard", "nonnegative"])
def test_a_constant_tensor_is_exact_on_quadratics(backend, scheme):
    y, x = np.indices((9, 9), float)
    images, tensor = np.stack([y * y, y * x, x * x]), (0.3, -0.2, 0.7)
    rates = (gf.diffusion_step(images, tensor, 0.2, scheme=scheme) - images)[:, 4, 4] / 0.2
    assert_allclose(rates, 2 * np.array(tensor))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_step_with_the_tensor_from_scipy_gives_the_known_answers(backend, scheme):
    image, reach = known_image(), 4

    def slope(axis):
        rise = ndimage.correlate1d(np.pad(image, reach, "symmetric"), [-0.5, 0, 0.5], axis)
        return ndimage.correlate1d(rise, [3 / 16, 10 / 16, 3 / 16], 1 - axis)

    slopes = np.stack([slope(0), slope(1)], axis=-1)
    products = slopes[..., None] * slopes[..., None, :]
    structure = ndimage.gaussian_filter(products, 1, radius=3, axes=(0, 1))
    values, vectors = np.linalg.eigh(structure[reach:-reach, reach:-reach])
    along = (1 - FLOOR) * np.exp(-1 / np.diff(values)[..., 0] ** 2)
    ey, ex = vectors[..., 0, 0], vectors[..., 1, 0]
    tensor = FLOOR + along * ey * ey, along * ey * ex, FLOOR + along * ex * ex
    result = gf.diffusion_step(image, tensor, STEP, **{"damping": 1 / 30} | SCHEMES[scheme])
    assert_allclose([result[0, 0], result[3, 4]], KNOWN_ANSWERS[scheme], rtol=0, atol=1e-6)


def stability_images():
    """Return texture, white noise and rings, first all valid and then with missing pixels."""
    noise = np.random.default_rng(0).random((2, 96, 96))
    images = np.stack(
        [ndimage.gaussian_filter(noise[0], 1.5), noise[0], np.cos(np.pi * radii(96) ** 2 / 96)]
    )
    images *= 255 / np.ptp(images, axis=(1, 2), keepdims=True)
    return np.concatenate([images, np.where(noise[1] < 0.05, np.nan, images)])


def assert_variance_never_rises(images, step, steps):
    axes = tuple(range(1, images.ndim))
    for _ in range(steps):
        before, images = np.nanvar(images, axes), step(images)
        assert (np.nanvar(images, axes) <= before).all()


@pytest.mark.parametrize(("scheme", "limit"), LIMITS.items())
def test_variance_never_rises_at_the_limit_and_a_longer_step_is_refused(scheme, limit):
    images = stability_images()
    assert_variance_never_rises(images, lambda u: diffused(u, scheme, step=limit), 100)
    with pytest.raises(ValueError, match=f"is not stable; the limit of the .* is {limit}$"):
        diffused(images, scheme, step=limit + 0.005)


@pytest.mark.parametrize(
    ("operator", "limit", "keywords"),
    [
        (gf.edge_diffusion, 0.25, {"contrast": 10}),
        (gf.perona_malik, 0.25, {"contrast": 50}),
        (
            gf.coherence_diffusion,
            0.25,
            {"contrast": 1, "scheme": "split", "damping": 0, "floor": 1},
        ),
        (gf.coherence_diffusion, 1.5, {"contrast": 1, "damping": 1}),
        (gf.coherence_diffusion, 1.97, {"contrast": 1, "rho": 1, "axes": (1, 2, 3)}),
    ],
)
def test_other_limits(operator, limit, keywords):
    images = stability_images()[:, :48, :48]
    if "axes" in keywords:
        images = images.reshape(-1, 9, 16, 16)
    assert_variance_never_rises(images, lambda u: operator(u, limit, step=limit, **keywords), 40)
    with pytest.raises(ValueError, match=f"is {limit}$"):
        operator(images, 1, step=limit + 0.005, **keywords)


def test_perona_malik_without_edges_is_a_gaussian():
    image = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 100, (40, 50)), 2)
    expected = ndimage.gaussian_filter(image, np.sqrt(2 * 4))
    for operator in gf.perona_malik, gf.edge_diffusion:
        assert_allclose(operator(image, 4, contrast=1e6), expected, atol=0.01 * np.ptp(expected))


def test_perona_malik_by_hand(backend):
    flow = 0.2 * 10 * np.exp(-0.5)
    assert_allclose(gf.perona_malik(np.array([[0.0, 10]]), 0.2, contrast=10), [[flow, 10 - flow]])


def test_perona_malik_on_a_noisy_step():
    clean = np.tile(np.repeat([100.0, 140.0], 32), (20, 64, 1))
    noisy = clean + np.random.default_rng(0).normal(0, 10, clean.shape)
    result = gf.perona_malik(noisy, 4, contrast=15)
    assert np.std(result - clean) < 2.4
    assert noisy.min() <= result.min() <= result.max() <= noisy.max()

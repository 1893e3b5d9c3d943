"""First derivatives and Hilbert filters, against Scharr 2000, appendix B (recomputed)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal

from gpufilt import design
from gpufilt.design.families.derivatives import derivative_deviation
from gpufilt.design.optimizer.ansatz import lagrange
from gpufilt.design.optimizer.grid import make_grid

# Real taps and error, integers over 256 and error, and the error of the classical mask.
TABLE_B2 = [
    ([0.5], 0.1505, [128], 0.1505, 0.150),
    ([0.757778, -0.128889], 3.588e-2, [194, -33], 3.588e-2, 6.29e-2),
    ([0.848367, -0.246122, 0.047959], 1.276e-2, [216, -62, 12], 1.286e-2, 3.37e-2),
    ([0.896088, -0.314966, 0.106633, -0.021514], 5.605e-3, [228, -79, 26, -5], 5.790e-3, 2.07e-2),
    (
        [0.923734, -0.360204, 0.151871, -0.053348, 0.010891],
        2.821e-3,
        [236, -92, 39, -14, 3],
        3.029e-3,
        1.39e-2,
    ),
    (
        [0.941600, -0.390610, 0.186571, -0.082666, 0.029329, -0.006013],
        1.562e-3,
        [239, -97, 45, -19, 6, -1],
        2.104e-3,
        9.92e-3,
    ),
]
# The pole and then the taps.
TABLE_B3 = [
    ([-0.319697, 0.5], 1.101e-2, [-82, 128], 1.101e-2),
    ([-0.483190, 0.441585, 0.029207], 2.126e-3, [-120, 114, 7], 2.290e-3),
    ([-0.582979, 0.415321, 0.048738, -0.004265], 6.392e-4, [-146, 107, 12, -1], 6.819e-4),
    (
        [-0.650033, 0.401804, 0.059613, -0.008510, 0.001125],
        2.484e-4,
        [-146, 107, 12, -1, 0],
        6.819e-4,
    ),
    (
        [-0.698227, 0.394089, 0.066184, -0.011475, 0.002493, -0.000400],
        1.141e-4,
        [-146, 107, 12, -1, 0, 0],
        6.819e-4,
    ),
]
TABLE_B5 = [
    ([0.776073], 0.527),
    ([0.274362, 0.438997], 0.447),
    ([0.922613, -0.390765, 0.466741], 0.387),
    ([0.227916, 0.651281, -0.426441, 0.409375], 0.352),
    ([1.037915, -0.671166, 0.937332, -0.560419, 0.393979], 0.323),
]
TABLE_B6 = [
    ([0.543249], 0.1275, [139]),
    ([0.598682, 0.110867], 4.392e-2, [153, 28]),
    ([0.615928, 0.153982, 0.043115], 2.102e-2, [158, 40, 11]),
    ([0.623564, 0.174598, 0.069839, 0.021379], 1.193e-2, [160, 46, 19, 6]),
    ([0.627623, 0.185962, 0.086074, 0.038426, 0.012176], 7.531e-3, [161, 48, 22, 10, 3]),
]


def odd(upper):
    return np.concatenate([-np.flip(upper), [0], upper])


@pytest.mark.parametrize(("taps", "error", "integers", "integer_error", "classical"), TABLE_B2)
def test_derivative(taps, error, integers, integer_error, classical):
    size = 2 * len(taps) + 1
    real, fixed = design.derivative(size), design.derivative(size, denominator=256)
    assert_allclose(real.taps, odd(taps), atol=1e-5)
    assert_array_equal(fixed.taps * 256, odd(integers))
    grid = make_grid(1)
    plain = grid.error(derivative_deviation(lagrange(size, 1), 0, *grid.theta))
    assert_allclose([real.error, fixed.error, plain], [error, integer_error, classical], rtol=0.01)


@pytest.mark.parametrize(
    ("size", "options", "taps", "error"),
    [
        (5, {"denominator": 8}, [6 / 8, -1 / 8], 3.615e-2),
        (4, {}, [1.162219, -0.054073], 5.25e-3),
        (5, {"norm": "max"}, [0.775766, -0.137883], 3.26e-2),
    ],
)
def test_derivative_variants(size, options, taps, error):
    result = design.derivative(size, **options)
    assert_allclose(result.taps[-2:], taps, atol=1e-5)
    assert result.error == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize(("values", "error", "integers", "integer_error"), TABLE_B3)
def test_recursive_derivative(values, error, integers, integer_error):
    size = 2 * len(values) - 1
    real = design.derivative(size, recursive=True)
    fixed = design.derivative(size, recursive=True, denominator=256)
    assert_allclose([real.pole, *real.taps], [values[0], *odd(values[1:])], atol=1e-5)
    assert_array_equal(np.append(fixed.pole, fixed.taps) * 256, [integers[0], *odd(integers[1:])])
    assert_allclose([real.error, fixed.error], [error, integer_error], rtol=0.01)


@pytest.mark.parametrize("size", [3, 4, 11, 31])
def test_the_array_of_a_recursive_design_does_what_the_recursion_does(size):
    result = design.derivative(size, recursive=True)
    samples = np.random.default_rng(0).normal(size=2000)
    both_ways = signal.filtfilt([1 - result.pole], [1, -result.pole], samples)
    response = np.asarray(result)
    assert_allclose(
        ndimage.correlate1d(samples, response)[500:-500],
        ndimage.correlate1d(both_ways, result.taps)[500:-500],
        atol=1e-12,
    )
    assert len(result.taps) == size
    assert_array_equal(response, -response[::-1])
    assert response @ np.arange(len(response)) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(("taps", "error", "integers"), TABLE_B6)
def test_hilbert(taps, error, integers):
    size = 4 * len(taps) - 1
    real, fixed = design.hilbert(size), design.hilbert(size, denominator=256)
    assert_allclose(real.taps, -odd(np.kron(taps, [1, 0])[:-1]), atol=1e-5)
    assert_array_equal(fixed.taps * 256, -odd(np.kron(integers, [1, 0])[:-1]))
    assert real.error == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize(("taps", "error"), TABLE_B5)
def test_hilbert_with_the_low_pass_weight(taps, error):
    result = design.hilbert(2 * len(taps) + 1, weight=4)
    assert_allclose(result.taps, -odd(taps), atol=1e-5)
    assert result.error == pytest.approx(error, rel=0.01)


def test_hilbert_has_the_sign_of_scipy():
    cosine = np.cos(2 * np.pi * 0.2 * np.arange(100))
    filtered = ndimage.correlate1d(cosine, design.hilbert(19), mode="wrap")
    assert_allclose(filtered, signal.hilbert(cosine).imag, atol=0.01)


def test_a_flat_weight_gives_the_fourier_series_of_the_ideal():
    expected = -odd([2 / np.pi, 0, 2 / (3 * np.pi)])
    assert_allclose(design.hilbert(7, weight=0).taps, expected, atol=1e-5)


def test_the_maximum_norm_agrees_with_remez():
    result = design.hilbert(11, weight=lambda f: (abs(f) > 0.1) & (abs(f) < 0.4), norm="max")
    assert_allclose(result.taps, signal.remez(11, [0.1, 0.4], [1], type="hilbert"), atol=1e-3)


def test_sizes_beyond_the_tables_lower_the_error():
    assert design.derivative(19).error < 1.562e-3 / 3
    assert design.derivative(19, recursive=True).error < 1.141e-4 / 3
    assert design.hilbert(39).error < 7.531e-3 / 3

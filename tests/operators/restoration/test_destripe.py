"""`destripe` removes stripes and waves that were added, however the image is cut up."""

import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpufilt as gf
from gpufilt.backends.dispatch import get_backend
from gpufilt.operators.restoration import sample
from tests.support import rasters
from tests.support.stripes import OFFSETS, energy, read, share_removed, slanted, terrain, wave


@pytest.mark.parametrize(
    "name",
    ["landsat7_everest_b4.tif", pytest.param("landsat7_rgb_collar.tif", marks=pytest.mark.slow)],
)
@pytest.mark.parametrize(
    ("pattern", "along", "min_share"),
    [
        (lambda y, x: OFFSETS[y], "auto", 0.97),
        (lambda y, x: OFFSETS[x], "auto", 0.97),
        (lambda y, x: OFFSETS[y % 16] - OFFSETS[:16].mean(), "auto", 0.99),
        (wave(0.0831, 0.1277), "auto", 0.99),
        (lambda y, x: wave(0.021, -0.033)(y, x) + wave(0.31, 0.07)(y, x), "auto", 0.99),
        (slanted(0.3), 0.3, 0.9),
        (slanted(1.9), 1.9, 0.9),
        pytest.param(slanted(-0.3), "auto", 0.9, marks=pytest.mark.slow),
        pytest.param(slanted(1.9), "auto", 0.9, marks=pytest.mark.slow),
    ],
    ids=[
        "rows",
        "columns",
        "16 detectors",
        "a wave",
        "two waves",
        "slanted",
        "steep",
        "found",
        "found steep",
    ],
)
def test_added_stripes_go(data, name, pattern, along, min_share):
    scene = read(data, name)
    assert share_removed(scene, pattern, 0.3 * np.nanstd(scene), along=along) > min_share


@pytest.mark.parametrize(
    ("pattern", "along"),
    [
        (lambda y, x: (OFFSETS[y] - OFFSETS[y + 1]) + (OFFSETS[x] - OFFSETS[x + 1]), "auto"),
        (lambda y, x: OFFSETS[x + y] - OFFSETS[x + y + 1], -np.pi / 4),
        (lambda y, x: np.cos(2 * x - y), np.arctan2(2, 1)),
        (wave(-0.213, 0.127), "waves"),
        (lambda y, x: (-1.0) ** (y + x), "waves"),
    ],
)
def test_each_kind_on_each_backend(backend, pattern, along):
    assert share_removed(terrain(), pattern, 10, along=along) > 0.95


@pytest.mark.parametrize("angle", [0.02, 0.6, np.pi / 4, 1.5, 2.6])
def test_the_direction_is_found(angle):
    def stripes(y, x):
        return np.interp(y * np.cos(angle) - x * np.sin(angle), np.arange(-2000, 2000), OFFSETS)

    scene = terrain((200, 260))
    assert share_removed(scene, stripes, 3) > max(
        share_removed(scene, stripes, 3, along=angle) - 0.02, 0.8
    )


def test_single_bad_lines_go_and_no_other_line_changes():
    scene, offsets = terrain((120, 300)), np.zeros((120, 1))
    offsets[[15, 18, 60, 61, 90], 0] = 20, 20, -15, -15, 30
    error = abs(np.nan_to_num(gf.destripe(scene + offsets) - scene)).max(axis=1)
    assert error.max() < 0.5
    assert not error[offsets[:, 0] == 0].any()


def test_stripes_go_between_gaps_in_the_scan():
    scene = terrain((300, 200))
    scene[np.arange(300) % 50 < 12] = np.nan
    assert share_removed(scene, lambda y, x: OFFSETS[y], 10) > 0.93


def spoilt(scene):
    y, x = np.indices(scene.shape)
    added = 3 * slanted(0.4)(y, x) + 3 * OFFSETS[y] * (x > 20) + 3 * wave(0.21, -0.13)(y, x)
    return (scene * (1 + 0.03 * OFFSETS[-x]) + added).astype(np.float32)


@pytest.fixture(params=[pytest.param("whole", marks=pytest.mark.slow), "sampled"])
def sampling(request, monkeypatch):
    """Make a small image its own sample, or have it sampled as a large one is."""
    if request.param == "sampled":
        for name, value in {"_PIXELS": 0, "_MIN_LINES": 96, "_MIDDLE": 96}.items():
            monkeypatch.setattr(sample, name, value)
    sample._choose_pixels.cache_clear()
    yield
    sample._choose_pixels.cache_clear()


def test_backends_tiles_and_chunks_agree(backend, sampling, tmp_path):
    scene = terrain((130, 150))
    image = spoilt(scene)
    expected = gf.destripe(image, backend="numpy")
    assert energy(expected - scene) < 0.25 * energy(image - scene)
    chunked = gf.destripe(da.from_array(image, chunks=((1, 70, 59), (100, 3, 47))))
    assert_allclose(chunked.compute(scheduler="synchronous"), expected, atol=1e-3)
    if backend == "cpu":
        path = rasters.write(tmp_path / "scene.tif", image[None])
        tiled = rasters.filtered(path, gf.Pipeline().then(gf.destripe), tile=48)
        assert_allclose(rasters.read(tiled)[0], expected, atol=1e-3)


def test_a_sample_takes_its_backend_to_another_process(backend):
    pieces = sample.Pieces(get_backend(backend), (1, 1), ())
    assert pickle.loads(pickle.dumps(pieces)).backend.describe() == pieces.backend.describe()


def test_a_later_step_that_wraps_reads_the_far_side_destriped():
    image = spoilt(terrain((130, 150)))
    pipeline = gf.Pipeline().then(gf.destripe).then(gf.box, 5, mode="wrap")
    assert_allclose(pipeline(da.from_array(image, chunks=50)).compute(), pipeline(image), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "min_share"),
    [
        (lambda y, x: OFFSETS[y] + OFFSETS[-x], 0.97),
        (wave(0.0831, 0.1277), 0.99),
        (wave(0.0003, 0.2113), 0.99),
        (slanted(1.9), 0.9),
    ],
)
def test_a_large_image_is_cleaned_from_its_sample(pattern, min_share):
    assert share_removed(terrain((2500, 3000)), pattern, 2) > min_share


def test_only_what_was_asked_for_goes():
    assert share_removed(terrain(), lambda y, x: OFFSETS[y], 10, along="columns") < 0.01
    assert share_removed(terrain(), lambda y, x: OFFSETS[x], 10, along="rows") < 0.01


def test_bands_wider_than_the_widest_stay():
    scene, pattern = terrain((400, 100)), wave(1 / 40, 0)
    assert share_removed(scene, pattern, 10) > 0.95
    assert share_removed(scene, pattern, 10, widest=8) < 0.05


def test_a_ramp_is_no_stripe():
    ramp = np.add.outer(3.0 * np.arange(60), np.arange(70))
    assert_allclose(gf.destripe(ramp), ramp, atol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"along": "x"}, "along='x' is not one of"),
        ({"along": np.nan}, "along=nan is not a finite number"),
        ({"widest": 0}, "widest=0 is out of range"),
        ({"axes": 0}, "destripe works on 2 axes, but `axes` names 1"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        gf.destripe(np.ones((4, 6)), **keywords)

"""However a scene is cut up, the result is that of the whole."""

import gc
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpufilt as gf
from gpufilt.engine.windows import Reach, Window
from gpufilt.io.blocks import Decoding
from gpufilt.io.reader import Raster
from gpufilt.streaming import plan
from tests.support.rasters import SMOOTH, failure, filtered, pixels, read, write

TILES = {"tiled": True, "blockxsize": 128, "blockysize": 128}


@pytest.fixture
def reads(monkeypatch):
    """Record the rows and columns of each rectangle that is decoded."""
    seen, original = [], Raster.read

    def spy(raster, rows, columns, **options):
        seen.append((rows, columns))
        return original(raster, rows, columns, **options)

    monkeypatch.setattr(Raster, "read", spy)
    return seen


@pytest.mark.parametrize("blocks", [TILES, {"blockysize": 3}], ids=["tiled", "striped"])
def test_each_block_is_decoded_once(tmp_path, reads, blocks):
    image = pixels((1, 1100, 2300))
    result = read(filtered(write(tmp_path / "a.tif", image, **blocks), tile=256))
    assert_allclose(result, SMOOTH(image), rtol=1e-6)
    times = np.zeros(image.shape[1:], int)
    for rows, columns in reads:
        assert (
            rows.start % blocks["blockysize"] == columns.start % blocks.get("blockxsize", 2300) == 0
        )
        times[rows, columns] += 1
    assert len(reads) > 2
    assert (times == 1).all()


@pytest.mark.parametrize("mode", ["reflect", "wrap"])
@pytest.mark.parametrize("blocks", [TILES, {}], ids=["tiled", "striped"])
def test_a_wide_scene_is_streamed_in_column_strips_within_its_memory(tmp_path, mode, blocks):
    image, pipeline = pixels((1, 600, 12000)), gf.Pipeline().then(gf.gaussian, 2, mode=mode)
    path = write(tmp_path / "a.tif", image, **blocks)
    filtered(write(tmp_path / "warm.tif"), output=tmp_path / "imports.tif")
    gc.disable()  # no pixels may wait for a collection
    tracemalloc.start()
    try:
        output = filtered(path, pipeline, memory="12MiB", jobs=2)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert peak < 12 << 20
    assert_allclose(read(output), pipeline(image), rtol=1e-6)


def test_a_format_that_decodes_from_its_start_is_read_in_order(tmp_path, reads):
    image = pixels((1, 1500, 1500), np.uint8)
    path = write(tmp_path / "a.png", image, driver="PNG", zlevel=1)
    assert_allclose(read(filtered(path, jobs=4)), SMOOTH(image), rtol=1e-6)
    starts = [rows.start for rows, _ in reads]
    assert len(starts) > 1
    assert starts == sorted(set(starts))


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 700), (3, 700, 1), (40, 20, 20)])
def test_odd_shapes(tmp_path, shape):
    image = pixels(shape)
    result = read(filtered(write(tmp_path / "a.tif", image), tile=64))
    assert_allclose(result, SMOOTH(image, axes=(-2, -1)), rtol=1e-6)


def test_statistics_are_those_of_the_whole_scene(tmp_path, backend):
    image = (pixels((2, 70, 90)) * np.linspace(1, 9, 90)).astype(np.uint16)
    image[:, :20, :30] = 0
    pipeline = gf.Pipeline().then(gf.stretch).then(gf.box, 3).then(gf.stretch, out_range=(0, 1))
    result = read(filtered(write(tmp_path / "a.tif", image, nodata=0), pipeline, tile=40))
    assert_allclose(result, pipeline(image, nodata=0, backend="numpy"), atol=1e-5)


def test_a_long_iteration_runs_in_stages(tmp_path, monkeypatch):
    files, original = set(), Raster.read
    monkeypatch.setattr(
        Raster, "read", lambda it, *a, **k: files.add(it.name) or original(it, *a, **k)
    )
    image = pixels((2, 150, 170))
    image[:, 40:60, 30:90] = 0
    pipeline = gf.Pipeline().then(gf.box, 2).then("perona_malik", time=4).then(gf.stretch)
    result = read(filtered(write(tmp_path / "a.tif", image, nodata=0), pipeline, tile=64))
    assert len(files) > 2  # the input, and what the stages hand on
    assert_allclose(result, pipeline(image, nodata=0), atol=0.01)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tif", "result.tif"]


def test_what_needs_the_whole_image_and_does_not_fit_is_refused_unread(tmp_path, reads):
    (path := tmp_path / "large.vrt").write_text(
        '<VRTDataset rasterXSize="20000" rasterYSize="20000"><VRTRasterBand band="1"/></VRTDataset>'
    )
    message = failure(path, gf.Pipeline().then("spectrum"), memory="1GiB")
    assert "GiB of memory, for the whole image at once, and 1 GiB are allowed" in message
    assert reads == []


def test_an_image_argument_is_streamed_beside_the_scene(tmp_path):
    angles = np.linspace(0, 3, 60 * 70, dtype=np.float32).reshape(60, 70)
    pipeline = gf.Pipeline().then("directional_derivative", angle=angles)
    result = read(filtered(write(tmp_path / "a.tif"), pipeline, tile=32))
    assert_allclose(result, pipeline(pixels()), atol=1e-4)


def test_more_cores_get_more_blocks_in_flight_until_memory_ends():
    blocking = plan.InputBlocking((512, 512), (512, 2048), 2)
    needs = plan.StreamRequirements(
        (1, 40000, 40000), (Reach(8),) * 2, (blocking,), (256, 256), 11, 2
    )
    assert plan.plan_stream(needs, 8 << 30, 64, None).in_flight > 64
    for memory in (32 << 20, 512 << 20):
        assert plan.plan_stream(needs, memory, 64, None).memory <= memory


@pytest.mark.parametrize("size", [(7801, 7681), (10980, 10980), (8300, 8300), (3000, 40000)])
@pytest.mark.parametrize("is_striped", [False, True])
def test_few_of_a_gpus_tiles_lie_at_the_edge_of_a_window(size, is_striped):
    blocking = plan.InputBlocking((512, 512), (512, 2048), 2)
    file_block = (1, size[1]) if is_striped else (256, 256)
    needs = plan.StreamRequirements(
        (1, *size), (Reach(8),) * 2, (blocking,), file_block, 11, 2, gpu_memory=4 << 30
    )
    chosen = plan.plan_stream(needs, 8 << 30, 3, None)
    blocks = (it for strip in chosen.strips(size[1]) for it in chosen.blocks(size[0], strip))
    cores = [core for block in blocks for core in chosen.windows(*block)]
    shapes = np.array([Window.around(core, size, needs.reach).shape for core in cores])
    tiles, inner = -(-shapes // (64, 128)), np.maximum((shapes - 8) // (64, 128) - 1, 0)
    assert inner.prod(axis=1).sum() > 0.9 * tiles.prod(axis=1).sum()
    assert np.prod(chosen.window) < 1 << 26

    assert plan.plan_stream(needs, 256 << 20, 3, None).memory <= 256 << 20
    on_a_small_gpu = plan.plan_stream(needs._replace(gpu_memory=64 << 20), 8 << 30, 3, None)
    assert np.prod(on_a_small_gpu.window) * 11 <= 64 << 20


def test_a_strip_that_exceeds_the_memory_is_not_decoded_for_every_column_of_tiles():
    blocking = plan.InputBlocking((1, 14000), (75, 14000), 1, Decoding(190 << 20, True))
    needs = plan.StreamRequirements(
        (1, 14000, 14000), (Reach(1),) * 2, (blocking,), (256, 256), 14, 1
    )
    assert plan.plan_stream(needs, 64 << 20, 2, None).strip_width == 14000


def test_scenes_wait_for_memory_and_are_all_done(tmp_path):
    for index in range(6):
        write(tmp_path / "in" / f"{index}.tif", pixels((1, 300, 300), seed=index))
    report = gf.process(tmp_path / "in", tmp_path / "out", SMOOTH, jobs=4, memory="1MiB")
    assert len(report.done) == 6
    assert all(0 < share <= 1 for share in report.busy.values())
    for scene in report.scenes:
        assert_allclose(read(scene.output), SMOOTH(read(scene.input)), rtol=1e-6)


class TestOnGpus:
    PIPELINE = gf.Pipeline().then(gf.box, 3).then(gf.binomial, 3)

    def run(self, tmp_path, **keywords):
        image = pixels((1, 130, 140))
        path, output = write(tmp_path / "a.tif", image), tmp_path / "result.tif"
        blocks = {"BLOCKXSIZE": 48, "BLOCKYSIZE": 48}
        keywords = {"dtype": "same", "tile": 48, "creation_options": blocks} | keywords
        (scene,) = gf.process(path, output, self.PIPELINE, **keywords).scenes
        assert_allclose(read(output), self.PIPELINE(image, backend="numpy"), atol=0.501)
        return scene

    def test_data_crosses_once_in_its_stored_type_through_pinned_buffers(
        self, tmp_path, virtual_gpus
    ):
        with virtual_gpus() as machine:
            assert "cuda" in gf.available_backends()
            machine.copies.clear()
            self.run(tmp_path, backend="cuda")
        counts = Counter((copy.direction, copy.is_asynchronous) for copy in machine.copies)
        assert counts == {("to device", True): 9, ("to host", True): 9}
        with_halos = (130 + 8) * (140 + 8)
        in_blocks = 9 * 48 * 48
        assert sum(it.bytes for it in machine.copies) == (with_halos + in_blocks) * 2
        assert Counter(it.kernel for it in machine.launches)["lay_out_float"] == 9

    @pytest.mark.parametrize(("devices", "used"), [(None, (0, 1, 2)), ([2, 0], (0, 2))])
    def test_all_are_used_or_those_that_are_named(self, tmp_path, devices, used, virtual_gpus):
        with virtual_gpus(devices=3) as machine:
            assert self.run(tmp_path, backend="cuda", devices=devices).devices == used
        assert {it.device for it in machine.launches if "separable" in it.kernel} == set(used)
        assert machine.contexts == set(used)

    def test_out_of_memory_means_smaller_windows(self, tmp_path, virtual_gpus):
        with virtual_gpus(memory=50_000) as machine:
            self.run(tmp_path, backend="cuda", tile=None, creation_options=None)
        assert machine.refusals > 0

    def test_a_small_scene_stays_on_the_cpu_unless_a_gpu_is_asked_for(self, tmp_path, virtual_gpus):
        with virtual_gpus():
            assert self.run(tmp_path).backend == "cpu"

    def test_a_device_that_is_not_there(self, tmp_path, virtual_gpus):
        with virtual_gpus(devices=2), pytest.raises(gf.BackendUnavailable, match="no GPU 2"):
            self.run(tmp_path, devices=[2])

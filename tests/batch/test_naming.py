"""Every input gets a result of its own, and no result becomes an input."""

import zipfile
from pathlib import Path
from urllib.parse import quote

import pytest
from numpy.testing import assert_allclose

import gpufilt as gf
from gpufilt.batch.naming import name_results
from tests.support.rasters import SMOOTH, command, pixels, read, write


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def files_in(folder):
    return sorted(str(p.relative_to(folder)) for p in Path(folder).rglob("*") if p.is_file())


def test_only_names_that_collide_keep_their_folders():
    names = ["all/2020/a/B04.tif", "all/2021/a/B04.tif", "all/2021/a/B08.tif"]
    for seed, name in enumerate(names):
        write(Path(name), pixels(seed=seed))
    report = gf.process("all/**/*.tif", "out", SMOOTH)
    assert files_in("out") == ["2020/a/B04.tif", "2021/a/B04.tif", "B08.tif"]
    for seed, scene in enumerate(report.scenes):
        assert_allclose(read(scene.output), SMOOTH(pixels(seed=seed)), rtol=1e-6)
    assert len(gf.process(names[::-1], "out", SMOOTH).skipped) == 3


@pytest.mark.parametrize(
    "expected",
    [
        {"a.tif": "a.tif", "a.jp2": "a.jp2.tif", "a.TIF": "a.TIF.tif"},
        {"x/a.tif": "x/a.tif", "x/y/../../y/a.tif": "y/a.tif", "a.tif": "a.tif"},
        {"/vsizip/A.zip/in/a.tif": "A.zip/in/a.tif", "/vsizip/B.zip/in/a.tif": "B.zip/in/a.tif"},
        {
            "SENTINEL2_L1C:A.SAFE/MTD.xml:10m:EPSG_32632": "A.SAFE/MTD_10m_EPSG_32632.tif",
            "SENTINEL2_L1C:B.SAFE/MTD.xml:10m:EPSG_32632": "B.SAFE/MTD_10m_EPSG_32632.tif",
        },
        {'NETCDF:"c.nc":/day/t': "c.nc_day_t.tif", 'NETCDF:"c.nc":/night/t': "c.nc_night_t.tif"},
        {
            "http://me:secret@127.0.0.1/x/a.tif?sig=secret": "x/a.tif",
            "http://127.0.0.1/../../y/a.tif": "y/a.tif",
        },
        {"/vsicurl?url=" + quote("http://127.0.0.1/x/a.jp2?sig=secret", safe=""): "a.tif"},
    ],
    ids=["extensions", "dots", "archives", "products", "groups", "urls", "options"],
)
def test_the_names_of_results(expected):
    for name in ("A.zip", "B.zip", "c.nc", "A.SAFE/MTD.xml", "B.SAFE/MTD.xml"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).touch()
    assert {name: str(path) for name, path in name_results([*expected]).items()} == expected


def test_names_that_differ_in_a_query_get_a_digest():
    names = [f"http://127.0.0.1/get?id={number}&sig=secret" for number in range(3)]
    results = name_results(names)
    assert len(set(results.values())) == 3
    assert name_results(names[::-1]) == results
    assert "secret" not in str([*results.values()])


def test_a_longer_name_never_takes_that_of_another_input():
    results = name_results(["a.jp2", "a.png", "a.jp2.tif"])
    assert results["a.jp2.tif"] == Path("a.jp2.tif")
    assert len(set(results.values())) == 3


def test_members_of_two_archives():
    for seed, name in enumerate(("A.zip", "B.zip")):
        with zipfile.ZipFile(name, "w") as archive:
            archive.write(write(Path("a.tif"), pixels(seed=seed)))
    gf.process(["/vsizip/A.zip/a.tif", "/vsizip/B.zip/a.tif"], "out", SMOOTH)
    assert_allclose(read("out/B.zip/a.tif"), SMOOTH(pixels(seed=1)), rtol=1e-6)


@pytest.mark.parametrize("flags", [(), ("--overwrite",)])
@pytest.mark.parametrize("output", ["in/out", "in"])
def test_an_output_folder_inside_the_pattern(output, flags):
    for name in ("in/x/a.tif", "in/y/b.tif"):
        write(Path(name))
    arguments = ("run", "in/**/*", "-o", output, "-f", "box(3)", "--preview", "in/p.png", *flags)
    assert "2 done, 0 skipped" in command(*arguments)
    assert "0 done, 2 skipped" in command(*arguments)


def test_results_that_a_shell_names_are_no_inputs_and_are_not_replaced():
    gf.process(write(Path("a.tif")), "out", SMOOTH)
    for given in ("out", "out/a.tif"):
        report = gf.process(["a.tif", given], "out", SMOOTH)
        assert [scene.status for scene in report.scenes] == ["skipped"]
    with pytest.raises(ValueError, match=r"out/a\.tif is an input"):
        gf.process(["a.tif", "out/a.tif"], "out", SMOOTH, force=True)


def test_a_result_of_another_batch_is_an_input_like_any_other():
    gf.process(write(Path("a.tif")), "out", SMOOTH)
    write(Path("out/a.png"), driver="PNG")
    with pytest.raises(ValueError, match=r"out/a\.tif is an input"):
        gf.process("out", "out", SMOOTH, overwrite=True)


def test_a_scene_that_lies_in_the_output_folder_is_not_passed_over():
    for name in ("in/a.tif", "in/out/b.png"):
        write(Path(name), driver="PNG")
    for _ in range(2):
        report = gf.process("in/**/*", "in/out", SMOOTH)
        assert [scene.input for scene in report.scenes] == ["in/a.tif", "in/out/b.png"]


def test_a_flow_of_dates_that_share_a_name():
    for name in ("base.tif", "dates/x/B04.tif", "dates/y/B04.tif"):
        write(Path(name), pixels((1, 24, 24)))
    places = ("-o", "dates/flows", "--registered", "dates/back")
    arguments = ("flow", "base.tif", "dates/**/*.tif", *places, "--max-shift", 2)
    assert "4 done" in command(*arguments)
    assert "0 done, 4 skipped" in command(*arguments)
    assert files_in("dates/flows") == files_in("dates/back") == ["x/B04.tif", "y/B04.tif"]

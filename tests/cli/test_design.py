"""`gpufilt design`."""

import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
from click.testing import CliRunner
from numpy.testing import assert_allclose

from gpufilt import design
from gpufilt.cli.design import design as command
from gpufilt.design.optimizer import fixed_point


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(arguments):
    return CliRunner().invoke(command, arguments, catch_exceptions=False)


def test_prints_integer_taps_and_the_error():
    output = run("gradient 5 --denominator 256").stdout
    assert "[-24, -80, 0, 80, 24] / 256" in output
    assert "[7, 63, 116, 63, 7] / 256" in output
    assert "0.0001923 rad (0.01102 degrees)" in output


def test_saves_what_the_library_designs():
    result = run("derivative 5 --recursive --norm max --weight 2 -o d.json")
    assert "pole" in result.stdout
    assert design.load("d.json") == design.derivative(5, recursive=True, norm="max", weight=2)


@pytest.mark.parametrize("name", command.commands)
def test_the_example_in_each_help_runs_and_plots(name):
    pytest.importorskip("matplotlib")
    example = run(f"{name} --help").stdout.split("  gpufilt design ")[1].splitlines()[0]
    assert run(f"{example} -o out.json --plot out.svg").exit_code == 0
    assert design.load("out.json").kind == name.replace("-", "_")
    assert "designed" in Path("out.svg").read_text()


def test_the_plot_shows_the_known_angle_errors():
    pytest.importorskip("matplotlib")
    from gpufilt.plotting.design import draw

    lines = draw(design.gradient(5)).axes[2].lines
    degrees = {line.get_label(): np.interp(22.5, *line.get_data()) for line in lines}
    assert_allclose([degrees["central difference"], degrees["Sobel"]], [7.2, 3.2], atol=0.05)
    assert degrees["designed"] < 0.0067


@pytest.mark.parametrize("option", ["-o", "--plot"])
def test_no_overwrite_without_the_flag(option):
    pytest.importorskip("matplotlib")
    path = Path("kept.png")
    path.write_bytes(b"old")
    refused = run(f"hilbert 7 {option} kept.png")
    assert (refused.exit_code, path.read_bytes()) == (2, b"old")
    assert "--overwrite" in refused.stderr
    assert run(f"hilbert 7 {option} kept.png --overwrite").exit_code == 0
    assert path.read_bytes() != b"old"


def test_the_weight_of_a_raster_ignores_its_nodata():
    pixels = np.random.default_rng(0).normal(size=(200, 200)).cumsum(0).cumsum(1)
    pixels[:50, :80] = -9999
    profile = {"width": 200, "height": 200, "count": 1, "dtype": "float64", "nodata": -9999}
    with rasterio.open("scene.tif", "w", **profile) as raster:
        raster.write(pixels, 1)
    assert run("gradient 3 --weight-from scene.tif -o g.json").exit_code == 0
    expected = design.gradient(3, weight=design.measure_weight(pixels, nodata=-9999))
    assert_allclose(design.load("g.json").smoother, expected.smoother, atol=1e-7)


def test_a_search_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(fixed_point, "WORK_LIMIT", 100_000)
    result = run("derivative 63 --denominator 256")
    assert result.exit_code == 0
    assert result.stderr.startswith("Warning: the search")


def test_plot_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = run("gradient 3 --plot g.png")
    assert result.exit_code == 2
    assert "its plot extra" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("gradient", "SIZE"),
        ("gradient 1000000", "from 2 to 13"),
        ("gradient 5 --denominator 7", "must be even"),
        ("gradient 5 --weight nan", "weight=nan is not a finite number"),
        ("gradient 5 --weight 2 --weight-from notes.txt", "not both"),
        ("gradient 5 --weight-from notes.txt", "cannot read notes.txt"),
        ("gradient 5 --weight-from notes.txt -o notes.txt --overwrite", "different files"),
        ("gradient 5 -o absent/g.json", "no folder absent"),
        ("gradient 5 --plot g.txt", ".png, .svg or .pdf"),
        ("diffusion-stencil --degrees inf", "angle=inf is not a finite number"),
    ],
)
def test_wrong_usage(arguments, message):
    Path("notes.txt").write_text("no raster")
    result = run(arguments)
    assert result.exit_code == 2
    assert message in result.stderr

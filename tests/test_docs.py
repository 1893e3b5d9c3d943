"""The manual's examples run, its links lead somewhere, and its reference is up to date."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from matplotlib.text import Text
from PIL import Image

import gpufilt as gf
from docs import reference
from docs.pictures import __main__ as pictures
from gpufilt.core.synthetic import synthetic_scene
from tests.support import rasters

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

# These need a GPU, a cluster, a container engine or another filter's whole minute.
NOT_RUN = re.compile(r"--devices|--scheduler|--backend cuda|gpufilt doctor|\.\.\.")


def test_the_reference_is_up_to_date():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), (
        "python -m docs.reference"
    )


@every_page
def test_the_examples_run(page, tmp_path, monkeypatch):
    """In order, beside the scenes that they name."""
    blocks = re.findall(
        r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S
    )
    if not blocks:
        pytest.skip("it has none")
    monkeypatch.chdir(tmp_path)
    scene = synthetic_scene(128)
    for shift, name in enumerate(
        ("scene", "before", "after", "scenes/a", "scenes/b", "demo/scene")
    ):
        rasters.write(tmp_path / f"{name}.tif", np.roll(scene, shift, axis=2), nodata=0)
    for time in range(5):
        rasters.write(tmp_path / f"frames/{time}.tif", np.roll(scene, time, axis=2), nodata=0)
    rasters.write(tmp_path / "white.tif", np.full_like(scene, 200))
    rasters.write(tmp_path / "black.tif", np.full_like(scene, 3))
    names = {"gf": gf, "np": np}
    for language, code in blocks:
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            if line.startswith("gpufilt ") and not NOT_RUN.search(line):
                rasters.command(*shlex.split(line, comments=True)[1:])


@every_page
def test_the_links_lead_somewhere(page):
    text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)
    text = re.sub(r"\n\n( {4}.*\n)+", "\n\n", text)  # a formula, indented as code
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def captions(figure, shape):
    """Mark the pixels near any text, since fonts vary."""
    marked = np.zeros(shape, bool)
    for text in figure.findobj(Text):
        if text.get_visible() and text.get_text():
            left, bottom, right, top = (
                text.get_window_extent().padded(4).extents.clip(0).astype(int)
            )
            marked[::-1][bottom:top, left:right] = True
    return marked


@pytest.mark.parametrize("name", pictures.NAMES)
def test_a_picture_can_be_drawn_again(name, tmp_path):
    figure = pictures.save(name, tmp_path)
    drawn, shown = (Image.open(folder / f"{name}.png") for folder in (tmp_path, pictures.HERE))
    with drawn, shown:
        difference = np.int16(drawn.convert("L")) - np.int16(shown.convert("L"))
    outside = ~captions(figure, difference.shape)
    assert outside.mean() > 0.7
    assert np.percentile(np.abs(difference[outside]), 99) < 8  # palettes vary


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []

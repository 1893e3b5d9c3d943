"""Secrets and control characters stay out of all that is shown, logged or stored."""

import logging
import traceback
from pathlib import Path
from urllib.parse import quote

import pytest

import gpufilt as gf
from gpufilt.io.redaction import printable, redact
from tests.batch.sources import write_vrt
from tests.support.rasters import SMOOTH, command, pixels, write

HOSTILE = "a\x1b[31m\x9b\u202e\nfailed  b"
SPELT_OUT = r"a\x1b[31m\x9b\u202e\nfailed  b"


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("https://me:secret@example.org/a.tif", "https://example.org/a.tif"),
        ("HTTPS://me:sec/r@t@example.org/a.tif#secret", "HTTPS://example.org/a.tif"),
        ("/vsicurl/https://example.org/a.tif?sig=it's", "/vsicurl/https://example.org/a.tif"),
        (
            "/vsicurl?header.Authorization=Bearer secret&url=https%3A%2F%2Fexample.org%2Fa%3Fsig",
            "/vsicurl/https://example.org/a",
        ),
        (
            "/vsizip/{/vsicurl/http://h/a.zip?secret}/b.tif",
            "/vsizip/{/vsicurl/http://h/a.zip}/b.tif",
        ),
        ('NETCDF:"/vsicurl/http://h/a.nc?sig=secret":red', 'NETCDF:"/vsicurl/http://h/a.nc":red'),
        ("PG:host=h password=secret table=t", "PG:host=h password=... table=t"),
        ("vrt://a.tif?bands=1", "vrt://a.tif?bands=1"),
        ("http://h:80/a@2x.tif", "http://h:80/a@2x.tif"),
    ],
)
def test_secrets_are_cut_from_names(name, shown):
    assert redact(f"cannot open '{name}': it is absent") == f"cannot open '{shown}': it is absent"


def test_letters_stay_as_they_are():
    assert printable(f"süd 北京\\{HOSTILE}\udcfc") == f"süd 北京\\{SPELT_OUT}\\xfc"


@pytest.mark.parametrize("query", ["sig=SECRET", "sig=abc/SECRET%3D", "SECRET"])
def test_a_signed_url_that_works_or_fails(url, query, caplog, capfd):
    content = write(Path("good.tif"), pixels((1, 300, 300)), tiled=True).read_bytes()
    Path("header.tif").write_bytes(content[:100])
    Path("tiles.tif").write_bytes(content[:9000])
    urls = [f"{url}/{name}.tif?{query}" for name in ("good", "header", "tiles", "absent")]
    names = [
        *urls,
        *(f"/vsicurl?cookie=SECRET&url={quote(one, safe='')}" for one in urls),
        *(f"/vsicurl?url={quote(one)}&cookie=SECRET" for one in urls),
        *(write_vrt(Path(f"{n}.vrt"), f"/vsicurl/{one}") for n, one in enumerate(urls)),
    ]
    caplog.set_level(logging.DEBUG)
    printed = command("run", *names, "-o", "out", "-f", "box(3)", "--report", "out/r", status=1)
    assert "4 done, 0 skipped, 12 failed" in printed
    stored = [str(path) + path.read_text("latin-1") for path in Path("out").rglob("*.tif")]
    for text in (printed, caplog.text, *capfd.readouterr(), Path("out/r").read_text(), *stored):
        assert [line for line in text.splitlines() if "SECRET" in line] == []


@pytest.mark.parametrize(
    "arguments",
    [
        "run a.tif -o {} -f box(3)",
        "run a.tif -o b.tif --recipe {}",
        "run a.tif -o b.tif -f correlate('{}')",
        "run a.tif -o b.tif -f directional_derivative('{}')",
        "run a.tif -o b.tif -f correlate({})",
        "flow {} a.tif -o b.tif",
        "demo here {}",
    ],
)
def test_wrong_usage_echoes_no_secret(url, arguments):
    Path("cut.tif").write_bytes(write(Path("a.tif")).read_bytes()[:100])
    name = f"{url.replace('//', '//me:SECRET@')}/cut.tif?sig=a/SECRET"
    assert "SECRET" not in command(*arguments.format(name).split(), status=2)


def test_a_name_stays_text_on_the_terminal_and_in_the_log(caplog):
    write(Path("in", f"{HOSTILE}.tif"))
    Path("in", f"{HOSTILE} cut.tif").write_bytes(b"II*\0\x08\0\0\0")
    caplog.set_level(logging.INFO)
    printed = command("run", "in", "-o", "out", "-f", "box(3)", status=1)
    report = gf.process("in", "out", SMOOTH)
    with pytest.raises(ValueError, match="is an input") as refusal:
        gf.process("in", "in", SMOOTH)
    assert len(printed.splitlines()) == 3
    assert f"done    in/{SPELT_OUT}.tif" in printed
    errors = [scene.error for scene in report.scenes]
    raised = traceback.format_exception_only(refusal.value)[0].strip()
    assert all(map(str.isprintable, [*printed.splitlines(), *caplog.messages, *errors, raised]))
    assert Path(report.scenes[1].output).exists()

"""Designs as values, and as files. Never regenerate stored_v1: it is what users have on disk."""

import dataclasses
import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpufilt import design

STORED = Path(__file__).parent / "stored_v1"
SAMPLES = sorted(STORED.glob("*.json"))
each_sample = pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)


def test_every_kind_has_a_stored_sample():
    assert {type(design.load(path)) for path in SAMPLES} == set(design.Design.__subclasses__())


@each_sample
def test_version_1_opens_with_every_field(path):
    content = json.loads(path.read_text())
    loaded = design.load(path)
    for name in content.keys() - {"format", "version"}:
        assert_array_equal(getattr(loaded, name), content[name])


@each_sample
def test_designs_are_values(path, tmp_path):
    original = design.load(path)
    original.save(str(tmp_path / "copy.json"))
    for copy in design.load(tmp_path / "copy.json"), pickle.loads(pickle.dumps(original)):
        assert copy == original
        assert hash(copy) == hash(original)
        assert not any(v.flags.writeable for v in vars(copy).values() if isinstance(v, np.ndarray))
    assert original != dataclasses.replace(original, error=1.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        original.error = 0


def test_repr():
    assert repr(design.gradient(3, denominator=16)).startswith(
        "Gradient(derivative=[-0.5, 0, 0.5], smoother=[0.1875, 0.625, 0.1875], error=0.0027"
    )


def test_a_copy_of_the_taps_is_writable():
    result = design.hilbert(3)
    taps = np.array(result)
    taps[:] = 0
    assert result.taps.any()
    assert np.asarray(result, np.float32).dtype == np.float32


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_files_from_windows_editors(encoding, tmp_path):
    path = tmp_path / "edited.json"
    path.write_text((STORED / "gradient.json").read_text(), encoding, newline="\r\n")
    assert design.load(path) == design.load(STORED / "gradient.json")


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("gradient", {"version": 2}, "version 2.*upgrade gpufilt"),
        ("gradient", {"version": "1"}, "version must be"),
        ("gradient", {"format": "other"}, "not a saved design"),
        ("gradient", {"kind": ["gradient"]}, "kind must be one of"),
        ("gradient", {"kind": "hilbert"}, "lacks taps"),
        ("gradient", {"smoother": []}, "smoother must be"),
        ("gradient", {"smoother": [1, [2]]}, "smoother must be"),
        ("gradient", {"smoother": ["1"]}, "smoother must be"),
        ("gradient", {"smoother": [float("nan")]}, "smoother must be"),
        ("gradient", {"ndim": 99}, "ndim=99 is not an integer from 2 to 3"),
        ("gradient", {"error": None}, "error=None is not a number"),
        ("derivative", {"pole": 1}, "pole=1 is out of range"),
        ("laplacian", {"smoother": [1]}, "same shape"),
    ],
)
def test_a_damaged_file_is_named_with_its_fault(kind, change, message, tmp_path):
    path = tmp_path / "bad.json"
    path.write_text(json.dumps(json.loads((STORED / f"{kind}.json").read_text()) | change))
    with pytest.raises(ValueError, match=f"bad.json.*{message}"):
        design.load(path)


@pytest.mark.parametrize("data", [b"", b'{"format": "gpu', b"II*\x00\xff\xfe\x80", b"[1, 2]"])
def test_other_files(data, tmp_path):
    (tmp_path / "other").write_bytes(data)
    with pytest.raises(ValueError, match="other is not a saved design"):
        design.load(tmp_path / "other")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(path, data):
        path.touch()
        raise OSError(28, "No space left on device")

    path = tmp_path / "design.json"
    path.write_text("old")
    monkeypatch.setattr(Path, "write_bytes", full_disk)
    with pytest.raises(OSError, match=r"No space.*/design\.json"):
        design.hilbert(3).save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_saving_to_a_link_replaces_the_file_that_it_names(tmp_path):
    (file := tmp_path / "file.json").write_text("old")
    (link := tmp_path / "link.json").symlink_to(file)
    design.hilbert(3).save(link)
    assert link.is_symlink()
    assert design.load(file) == design.hilbert(3)


def test_a_failed_save_names_the_callers_path(tmp_path):
    (link := tmp_path / "link.json").symlink_to(tmp_path / "folder" / "file.json")
    with pytest.raises(FileNotFoundError) as caught:
        design.hilbert(3).save(link)
    assert caught.value.filename == str(link)


def test_several_threads_may_save_one_path_at_once(tmp_path):
    saved, path = design.gradient(3), tmp_path / "shared.json"
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(saved.save, [path] * 40))
    assert design.load(path).error == saved.error
    assert list(tmp_path.iterdir()) == [path]

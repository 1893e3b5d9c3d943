"""Steps and masks, as people and their programs write them."""

import hashlib
import math
import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpufilt as gf
from gpufilt.pipeline import calls_of
from gpufilt.recipes.mask_files import read_mask
from gpufilt.recipes.parser import Recipe

MASK = [[0.25, -1, 0], [1e-3, 2.5, 3]]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def parsed(text, *folder):
    (recipe := Recipe()).add(text, *folder)
    return calls_of(recipe.pipeline)[0].arguments


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("stretch", {}),
        (" gf.gaussian(2, order=(0, 1)) # d/dx", {"sigma": 2, "order": (0, 1)}),
        ('box(3, mode="constant", cval=-inf)', {"size": 3, "mode": "constant", "cval": -math.inf}),
        ("correlate([[1, -2e-1]])", {"mask": [[1, -0.2]]}),
    ],
)
def test_a_step(text, arguments):
    assert parsed(text) == arguments


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gausian(2)", "did you mean 'gaussian'"),
        ("gaussian(sigam=2)", "did you mean 'sigma'"),
        ("gaussian", "missing a required argument: 'sigma'"),
        ("gaussian(sigma=1,5)", "decimals take a point"),
        ("gaussian(2, mode=wrap)", 'put it in quotes, as "wrap"'),
        ("gaussian(2, mode=\u2018wrap\u2019)", "quotes must be straight"),
        ("gaussian(sigma=1, sigma=2)", "is not a step"),
        ("gaussian(sigma=1e9)", "sigma=1000000000.0 is out of range"),
        ("gaussian(2, dtype='uint8')", "belongs to the whole pipeline"),
        ("gaussian(len('ab'))", "is not a number"),
        ("gaussian(2)(3)", "is not a step"),
        ("(" * 5000, "is not a step"),
        ("correlate('absent.csv')", "mask='absent.csv' cannot be read: No such file"),
    ],
    ids=lambda text: text[:30],
)
def test_a_wrong_step(text, message):
    with pytest.raises((ValueError, TypeError), match=message):
        parsed(text)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_recipe_in_any_encoding_with_its_mask_beside_it(tmp_path, encoding, newline):
    (tmp_path / "masks").mkdir()
    (tmp_path / "masks" / "new.csv").write_text("1,2,3")
    lines = ["# glätten", "", '"box(3, mode=""wrap"")";;', ";;", r"correlate('masks\new.csv')", ""]
    (tmp_path / "recipe.txt").write_bytes(newline.join(lines).encode(encoding))
    (recipe := Recipe()).add_file(tmp_path / "recipe.txt")
    box, correlate = calls_of(recipe.pipeline)
    assert box.arguments == {"size": 3, "mode": "wrap"}
    assert_array_equal(correlate.arguments["mask"], [[1, 2, 3]])
    digest = hashlib.sha256(b"1,2,3").hexdigest()
    assert recipe.described[1]["arguments"]["mask"] == {"file": "new.csv", "sha256": digest}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"box(3)\n\nbxo(3)", "line 3: there is no filter 'bxo'"),
        (b"correlate('s\xfcd.csv')", "line 1: .* save the file as UTF-8"),
        (b"# nothing", "holds no steps"),
        (b"PK\3\4\0\0", "not a text file"),
    ],
)
def test_a_wrong_recipe(tmp_path, content, message):
    (tmp_path / "recipe.txt").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        Recipe().add_file(tmp_path / "recipe.txt")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "0.25,-1,0\n0.001,2.5,3",
        "0.25, -1, 0\r\n\r\n1e-3, 2.5, +3\r\n",
        "sep=;\n0,25;-1;0\n;;\n1,0E-03;2,5;3",
        '"0,25","-1","0"\n"0,001","2,5","3"',
        "0,25\t\u22121\t0\n0,001\t2,5\t3",
        "  0,25  -1 0\n 0,001 2,5 3 # the last row",
        "# weights\n.25 -1. 0\n.001 2.5 3",
        "My mask,,,,\n,left,middle,right,\n,0.25,-1,0,\n,0.001,2.5,3,\n,,,,",
    ],
)
def test_a_table_of_weights(tmp_path, text, encoding):
    (tmp_path / "mask").write_bytes(text.encode(encoding))
    assert_array_equal(read_mask(tmp_path / "mask"), MASK)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,25\n0,5\n0,25", "line 1: '0,25' could be one number or two"),
        ("1.000;2,5", "line 1: '2,5' has a comma, and other numbers have a point"),
        ("1,2,3\n\n4,5", "line 3: 2 numbers, but the first row has 3"),
        ("1,,3", "line 1: a cell is empty"),
        ("l,2,3\n4,5,6", "line 1: 'l' is not a number"),
        ("nan,nan\n1,2", "line 1: 'nan' is not a number"),
        ("#DIV/0!,2\n3,4", "line 1: '#DIV/0!' is not a number"),
        ("#NV;#NV\n3;4", "line 1: '#NV' is not a number"),
        ("1,#N/A\n3,#N/A", "line 1: '#N/A' is not a number"),
        ("1/9,1/9", "line 1: '1/9' is not a number"),
        ("", "holds no numbers"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, text, message):
    (tmp_path / "mask.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_mask(tmp_path / "mask.csv")


def test_numpy_files_are_read_and_never_unpickled(tmp_path):
    np.save(tmp_path / "mask.npy", np.array(MASK, ">f8", order="F"))
    assert_array_equal(read_mask(tmp_path / "mask.npy"), MASK)
    np.save(tmp_path / "objects.npy", np.array([{}]))
    with pytest.raises(ValueError, match="not a whole array of numbers"):
        read_mask(tmp_path / "objects.npy")


def test_taps_from_a_column_and_from_a_design(tmp_path):
    (tmp_path / "column.txt").write_text("1\n2\n1")
    (design := gf.design.derivative(5)).save(tmp_path / "design.json")
    taps = parsed("correlate_separable(['column.txt', 'design.json'])", tmp_path)["taps_per_axis"]
    assert_array_equal(taps[0], [1, 2, 1])
    assert taps[1] == design


@pytest.mark.parametrize("on_disk", ["utf-8", "latin-1"])
def test_latin_1_in_a_name_a_heading_and_a_space(tmp_path, on_disk):
    table = "Gewichte für Süd\n0,25\xa0;-1;0\n0,001;2,5;3 # ±0"
    (tmp_path / os.fsdecode("süd.csv".encode(on_disk))).write_bytes(table.encode("latin-1"))
    (tmp_path / "recipe.txt").write_bytes("correlate(\xa0'süd.csv') # glätten".encode("latin-1"))
    (recipe := Recipe()).add_file(tmp_path / "recipe.txt")
    assert_array_equal(calls_of(recipe.pipeline)[0].arguments["mask"], MASK)


@pytest.mark.parametrize("top", ["// ours\n", "# ours\n", "/* 3 taps */ ", "design = "])
def test_a_design_under_a_comment_is_not_read_as_a_table(tmp_path, top):
    gf.design.derivative(5).save(path := tmp_path / "design.json")
    path.write_text(top + path.read_text())
    with pytest.raises(ValueError, match="is not a saved design: it is not valid JSON"):
        read_mask(path)

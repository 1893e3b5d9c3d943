"""The seeded faults keep up with the code, though only `make gpu-faults` runs them."""

from pathlib import Path

import pytest

from tests.seeded_faults.faults import FAULTS

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", FAULTS)
def test_its_edits_apply_and_its_tests_exist(name):
    for edit in FAULTS[name].edits:
        assert edit.applied(ROOT) != (ROOT / edit.file).read_text()
    for test in FAULTS[name].tests:
        file, function = test.partition("[")[0].split("::")
        assert f"def {function}(" in (ROOT / file).read_text()

"""The kernel report counts what can be counted by hand."""

import json
import re
from collections import Counter

import numpy as np
import pytest

import gpufilt as gf
from bench import kernel_cases, kernel_counts, kernel_launches, kernel_report, kernel_resources
from bench.gpu_model import GPUS, Work
from gpufilt.operators.registry import OPERATORS
from tests.virtual_gpu import sass

pytestmark = pytest.mark.usefixtures("virtual_gpus")

GATHER = """
extern "C" __global__ void gather(const float* from, float* to, int stride, int steps) {
  __shared__ float held[2048];
  const int t = threadIdx.x, i = blockIdx.x * 64 + t;
  held[t * stride] = from[i * stride];
  __syncthreads();
  float value = held[(t ^ 1) * stride];
  if (t < 40) {
#pragma unroll 1
    for (int k = 0; k < steps; ++k) value = fmaf(value, value, 1);
  }
  to[i] = value;
}
"""


def gather(stride):
    """Three blocks of two warps."""
    import cupy

    def call():
        values = cupy.zeros(192 * stride, np.float32)
        arguments = values, cupy.empty(192, np.float32), np.int32(stride), np.int32(10)
        cupy.RawKernel(GATHER, "gather")((3,), (64,), arguments)

    return call


@pytest.mark.parametrize(
    ("stride", "conflicts", "sectors"), [(1, 1, 4), (2, 2, 8), (3, 1, 12), (32, 32, 32)]
)
def test_the_counts_of_a_small_kernel(machine, cupy, stride, conflicts, sectors):
    machine.execute = lambda launch, memory, **_: sass.run(launch, memory, counting=True)
    gather(stride)()
    counts, warps = machine.launches[-1].execution.counts, 6
    for opcode in ("LDG", "STS", "BAR", "LDS", "STG"):
        assert counts.issued[opcode] == warps
    assert counts.issued["FFMA"] == 10 * warps  # eight lanes cost as much as 32
    assert counts.shared_wavefronts == 2 * conflicts * warps
    assert counts.global_wavefronts == (sectors // 4 + 1) * warps
    assert counts.sectors == (sectors + 4) * warps
    assert (counts.sectors_read, counts.sectors_written) == (sectors * warps, 4 * warps)


@pytest.mark.parametrize(("stride", "read"), [(1, 192 * 4), (32, 192 * 32)])
def test_dram_moves_whole_sectors_but_skips_the_gaps(machine, stride, read):
    (launched,) = kernel_counts.count(gather(stride), 80).launches
    assert (launched.work.read_bytes, launched.work.written_bytes) == (read, 192 * 4)


def test_the_trace_and_the_stages_of_a_block(machine):
    (launched,) = kernel_counts.count(gather(2), 80).launches
    before, after = kernel_launches.stages(launched)
    assert [before[opcode] for opcode in ("LDG", "STS", "BAR", "LDS", "FFMA")] == [2, 2, 2, 0, 0]
    assert [after[opcode] for opcode in ("LDG", "LDS", "FFMA", "STG")] == [0, 2, 20, 2]
    for warp in (0, 1):
        steps = launched.trace[launched.trace["warp"] == warp]
        accesses = steps[steps["wavefronts"] > 0][["wavefronts", "new_sectors"]]
        assert accesses.tolist() == [(2, 8), (2, 0), (2, 0), (1, 4)]  # LDG, STS, LDS, STG


def test_the_bounds_of_an_a100():
    """Its data sheet gives 19.5 and 9.7 teraflops, and an FMA is two operations in 32 lanes."""
    work = Work(Counter(FFMA=10**9, DFMA=10**9), 0, 1000 * 10**9, 555 * 10**9)
    seconds = GPUS["A100"].seconds(work)
    assert seconds["FMA"] == pytest.approx(64e9 / 19.5e12, rel=0.01)
    assert seconds["FP64"] == pytest.approx(64e9 / 9.7e12, rel=0.01)
    assert seconds["DRAM"] == pytest.approx(1 / 0.88)


@pytest.mark.parametrize(
    ("registers", "shared_bytes", "share"), [(32, 0, 1), (33, 0, 0.75), (32, 40 << 10, 0.5)]
)
def test_occupancy(registers, shared_bytes, share):
    assert GPUS["A100"].occupancy(256, registers, shared_bytes) == share


def test_a_gaussian_is_one_lean_launch():
    image = np.zeros((256, 256), np.float32)
    (row,) = kernel_resources.rows(lambda on_device: gf.gaussian(on_device, 2), image)
    assert row.launches == 1
    assert 2 < row.shared_loads <= 20
    assert row.occupancy >= 0.5


def test_the_report(tmp_path, capsys):
    kernel_report.main(["gaussian2", "--json", str(tmp_path / "report.json")])
    assert "counted, never timed" in capsys.readouterr().out
    rows = json.loads((tmp_path / "report.json").read_text())
    assert [row["gpu"] for row in rows] == ["A100", "H100", "L4"]
    for row in rows:
        assert set(row) >= {"case", "gpu", "launches", "slots", "bytes", "bound_us", "floor_us"}
        assert (row["case"], row["launches"], row["bytes"]) == ("gaussian2", 1, 8)
        assert 2 * 17 < row["slots"] < 310  # two passes of 17 taps are the least
        assert row["estimate_us"] >= row["bound_us"] >= row["floor_us"]
    assert rows[0]["floor_us"] == pytest.approx(98, abs=0.5)


def slots_of(tmp_path, *arguments):
    kernel_report.main([*arguments, "--gpu", "A100", "--json", str(tmp_path / "report.json")])
    (row,) = json.loads((tmp_path / "report.json").read_text())
    return row["slots"]


def test_edges_and_holes_cost_more(tmp_path):
    inner, holes = slots_of(tmp_path, "gaussian2"), slots_of(tmp_path, "gaussian2_holes")
    assert slots_of(tmp_path, "gaussian2", "--holes", "0.01") == holes > inner
    for tile in ("top", "left", "corner"):
        assert slots_of(tmp_path, "gaussian2", "--tile", tile) > inner


def test_the_stages_of_a_launch_add_up(tmp_path, capsys):
    slots = slots_of(tmp_path, "gaussian2", "--launches")
    printed = capsys.readouterr().out
    assert re.search(r"1 x \w+: \d+ tiles of \d+ x \d+, \d+ threads, \d+ registers", printed)
    stages = re.findall(r"stage \d+: ([\d.]+)", printed)
    assert sum(map(float, stages)) == pytest.approx(slots, abs=0.05 * len(stages))


def test_every_operator_is_a_case():
    assert len(kernel_cases.all_cases()) == len(kernel_cases.CASES) + len(OPERATORS)
    assert kernel_report.figures("gamma", "A100").bytes == 8


def test_a_case_has_its_holes_everywhere(machine):
    images = []
    kernel_cases.Case(lambda image: images.append(image.get()), holes=0.01).run()
    quarters = np.isnan(images[0]).reshape(2, 2048, 2, 2048).mean(axis=(1, 3))
    np.testing.assert_allclose(quarters, 0.01, rtol=0.1)


@pytest.mark.parametrize("holes", [0, pytest.param(0.01, marks=pytest.mark.slow)])
def test_a_survey_leads_where_it_does_when_all_tiles_run(machine, cupy, holes):
    random = np.random.default_rng(0)
    image, mask = random.uniform(100, 200, (256, 256)).astype("f"), random.normal(size=(9, 9))
    image[random.random(image.shape) < holes] = np.nan

    def call():
        gf.correlate(cupy.asarray(image), mask, method="fft")

    counted = kernel_counts.count(call, 80)
    with gf.use_backend("cuda"):
        machine.launches.clear()  # of the probe
        call()
    whole = [record.kernel for record in machine.launches] + ["cuFFT"] * len(machine.transforms)
    assert [launched.name for launched in counted.launches] == whole
    assert counted.waits > 0
    transforms = [it.work for it in counted.launches if it.name == "cuFFT"]
    assert sum(work.dram_bytes for work in transforms) >= 4 * image.nbytes  # there and back


def test_the_table_of_kernels(capsys):
    kernel_report.main(["--kernels", "box"])
    assert "separable_float" in capsys.readouterr().out


def test_an_unknown_case(capsys):
    with pytest.raises(SystemExit):
        kernel_report.main(["gaussian3"])
    assert "there is no case gaussian3; did you mean" in capsys.readouterr().err

"""The faults, each with the tests that must notice it."""

from typing import NamedTuple


class Edit(NamedTuple):
    file: str
    old: str
    new: str

    def applied(self, root):
        """Return the text of the file with this edit."""
        text = (root / self.file).read_text()
        assert text.count(self.old) == 1, f"{self.file} has {self.old!r} not exactly once"
        return text.replace(self.old, self.new)


class Fault(NamedTuple):
    description: str
    edits: list[Edit]
    tests: list[str]
    """Node ids for pytest."""


LAYER, PIXELS = "kernels/runtime/gpu.cuh", "kernels/runtime/pixels.cuh"
FETCH, EMIT = "kernels/runtime/gpu/fetch.cuh", "kernels/runtime/gpu/emit.cuh"
BACKEND, TRANSFERS, CUFFT = (
    f"gpufilt/backends/cuda/{name}.py" for name in ("backend", "transfers", "cufft")
)
LAUNCH = "gpufilt/backends/compiled/launch.py"
EAGER, REPLAY = "gpufilt/engine/eager.py", "gpufilt/engine/replay.py"


def in_cuda_tests(file, *names):
    return [f"tests/backends/cuda/test_{file}.py::test_{name}" for name in names]


HOST_ARRAY = in_cuda_tests("transfers", "a_pipeline_stays_on_the_device_between_steps")
SLABS = in_cuda_tests("transfers", "masks_and_large_arguments_cross_through_the_same_buffers")
FAR_APART = in_cuda_tests("device_arrays", "offsets_beyond_32_bits")
COUNTING = ["tests/streaming/test_streaming.py::test_statistics_are_those_of_the_whole_scene[cuda]"]

FAULTS = {
    "barrier": Fault(
        "A barrier is missing after a read of shared memory.",
        [
            Edit(
                LAYER,
                "  Real value = *plane.data;\n  __syncthreads();",
                "  Real value = *plane.data;",
            )
        ],
        in_cuda_tests("transfers", "a_host_array_larger_than_the_device[reflect]"),
    ),
    "halo": Fault(
        "A window that ends one pixel beyond the image counts as inside it.",
        [Edit(FETCH, "right <= source.width;", "right <= source.width + 1;")],
        in_cuda_tests("device_arrays", "a_window_that_ends_just_beyond_the_image"),
    ),
    "shared": Fault(
        "A launch asks for 8 bytes too little shared memory.",
        [Edit(BACKEND, "self._extent_bytes + arguments", "self._extent_bytes - 8 + arguments")],
        HOST_ARRAY,
    ),
    "nosync": Fault(
        "The host reads a download without waiting for it.",
        [Edit(TRANSFERS, "            buffer.wait()\n", "")],
        SLABS,
    ),
    "device": Fault(
        "The pieces of a host array all run on GPU 0.",
        [Edit(BACKEND, "with self.active(), self._streams", "with self._streams")],
        in_cuda_tests("devices", "a_batch_opens_only_the_gpu_that_it_is_given"),
    ),
    "device_replay": Fault(
        "A replay runs on the current GPU, and not on its array's.",
        [Edit(REPLAY, "with on_device(image.device.id, options):", "if True:")],
        in_cuda_tests(
            "devices", "calls_and_their_replays_run_on_the_arrays_gpu_and_keep_the_callers"
        ),
    ),
    "freed": Fault(
        "A table is freed before the launch that reads it.",
        [Edit(LAUNCH, "        self._tables.append(array)\n", "")],
        in_cuda_tests("device_arrays", "a_replay_in_another_stream_waits_for_no_table"),
    ),
    "atomic": Fault(
        "A counter is raised by += and not by atomicAdd.",
        [
            Edit(
                LAYER,
                "atomicAdd(counter, (unsigned long long)__popc(alike));",
                "*counter += __popc(alike);",
            )
        ],
        COUNTING,
    ),
    "warp": Fault(
        "Every lane adds its warp's count.",
        [Edit(LAYER, "  if (threadIdx.x % 32 == __ffs(alike) - 1) atomicAdd", "  atomicAdd")],
        COUNTING,
    ),
    "inplace": Fault(
        "The input is not copied when it is also `out` on a GPU.",
        [
            Edit(
                EAGER,
                "if is_overwritten else",
                "if is_overwritten and type(image) is np.ndarray else",
            )
        ],
        in_cuda_tests("device_arrays", "out_may_overlap_the_image"),
    ),
    "int32_address": Fault(
        "The offset of a row overflows 32 bits.",
        [Edit(PIXELS, "+ y * stride[2] +", "+ int(y * stride[2]) +")],
        FAR_APART,
    ),
    "int32_fetch": Fault(
        "An offset inside a tile overflows 32 bits on the way in.",
        [Edit(FETCH, "pixels = from;", "pixels = corner + int(from - corner);")],
        FAR_APART,
    ),
    "int32_emit": Fault(
        "The offset of a tile overflows 32 bits on the way out.",
        [
            Edit(
                EMIT,
                "char* to = address(target.pixels, tile.batch, tile.z, tile.y, tile.x)",
                "char* to = target.pixels.data + int(address(target.pixels, tile.batch, "
                "tile.z, tile.y, tile.x) - target.pixels.data)",
            )
        ],
        FAR_APART,
    ),
    "pinned": Fault(
        "A pinned buffer is freed before its upload has run.",
        [
            Edit(
                TRANSFERS,
                "            buffer.mark_in_use(self.stream)\n\n",
                "            buffer._bytes = np.empty(0, np.uint8)\n\n",
            )
        ],
        HOST_ARRAY,
    ),
    "pinned_reuse": Fault(
        "A pinned buffer is filled again before its upload has run.",
        [Edit(TRANSFERS, "        self.wait()\n", "")],
        SLABS,
    ),
    "copy_stream": Fault(
        "A download runs in a second stream, with no event before it.",
        [
            Edit(
                TRANSFERS,
                "source.get(stream=self.stream, out=pinned, blocking=False)",
                "source.get(stream=type(self.stream)(non_blocking=True), out=pinned)",
            )
        ],
        HOST_ARRAY,
    ),
    "early_event": Fault(
        "An event is recorded before the copy that it stands for.",
        [
            Edit(
                TRANSFERS,
                "            destination.set(pinned, stream=self.stream)\n"
                "            buffer.mark_in_use(self.stream)\n",
                "            buffer.mark_in_use(self.stream)\n"
                "            destination.set(pinned, stream=self.stream)\n",
            )
        ],
        SLABS,
    ),
    "nowait": Fault(
        "Streams share a plan's work area without waiting for each other.",
        [Edit(CUFFT, "PlanKey(device.stream_key(),", "PlanKey(None,")],
        in_cuda_tests("cufft", "streams_never_meet_in_a_work_area"),
    ),
    "norm": Fault(
        "The inverse transform is scaled, as NumPy's is.",
        [
            Edit(
                CUFFT,
                "        self._values, self.spectrum = values, None\n",
                "        values /= math.prod(self._key.shape[-self._key.rank :])\n"
                "        self._values, self.spectrum = values, None\n",
            )
        ],
        in_cuda_tests("cufft", "plans_outlast_the_threads_of_a_call"),
    ),
    "replay_stream": Fault(
        "A replay uses tables that another stream is still sending.",
        [Edit(REPLAY, "key = [gpu, gpu.stream_key()]", "key = [gpu]")],
        in_cuda_tests("device_arrays", "a_replay_in_another_stream_waits_for_no_table"),
    ),
    "fast_math": Fault(
        "The kernels are compiled with --use_fast_math.",
        [Edit(BACKEND, '("--std=c++17",)', '("--std=c++17", "--use_fast_math")')],
        in_cuda_tests("compile", "mathematical_functions_keep_their_precision"),
    ),
}

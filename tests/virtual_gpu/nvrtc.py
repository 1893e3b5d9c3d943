"""The real NVRTC, which needs no GPU. Its results are kept on disk, together with its logs."""

import io
import pickle
import re

import cupy
from cupy.cuda import compiler, nvrtc

from tests.virtual_gpu import driver
from tests.virtual_gpu.cache import cached

_logs = {}
_architecture = None


class _CachedProgram(compiler._NVRTCProgram):
    """CuPy's own cache has no logs, and lets two processes compile the same kernel at once."""

    def compile(self, options=(), log_stream=None):
        compile_now = super().compile

        def compile_to(path):
            binary, mangled_names = compile_now(options, log := io.StringIO())
            path.write_bytes(pickle.dumps((binary, mangled_names, log.getvalue())))

        given = options, self.method, self.name_expressions, cupy.__version__, nvrtc.getVersion()
        code = re.sub(r"(?m)\s*(?<![:\w\"])//.*", "", self.src)  # a new comment compiles nothing
        path = cached([code, repr(given)], ".nvrtc", compile_to)
        binary, mangled_names, log = pickle.loads(path.read_bytes())
        _logs[binary] = log
        if log_stream is not None:
            log_stream.write(log)
        return binary, mangled_names


def install():
    compiler._NVRTCProgram = _CachedProgram
    # CuPy asks a device for its architecture only once, and a later machine may have another.
    compiler._get_arch = lambda: str(_architecture)


def compile_for(architecture):
    global _architecture
    if architecture != _architecture:
        _architecture = architecture
        cupy.clear_memo()


def compiled(raw_kernel):
    """Compile a RawKernel for the current machine. Return its `sass.Kernel` and its warnings."""
    function = driver.function(raw_kernel.kernel.ptr)
    lines = _logs[function.image].splitlines()
    return function.kernel, [line for line in lines if "warning" in line.lower()]

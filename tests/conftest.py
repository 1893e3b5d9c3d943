import importlib.util
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import gpufilt as gf
from gpufilt.backends.cpu import backend as cpu
from gpufilt.engine import replay
from tests import virtual_gpu

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")

DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption(
        "--real-gpu", action="store_true", help="test cuda on a GPU, not on the virtual one"
    )


def pytest_configure(config):
    if config.getoption("--real-gpu", False):
        try:
            with gf.use_backend("cuda"):
                pass
        except gf.BackendUnavailable as reason:
            raise pytest.UsageError(f"--real-gpu: {reason}") from None
    elif importlib.util.find_spec("cupy"):
        virtual_gpu.install()


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.get_closest_marker("long"))


@pytest.fixture(autouse=True)
def _plan_every_call(request):
    """Or a test that forces another way of launching would get a replay of the usual one."""
    with pytest.MonkeyPatch.context() as patch:  # the fixture would outlast a virtual GPU
        if not request.node.get_closest_marker("replays"):
            patch.setattr(replay, "_key", lambda *_: None)
        yield


@pytest.fixture
def virtual_gpus(pytestconfig):
    """`tests.virtual_gpu.virtual_gpus`, for tests that need a machine of their own."""
    if pytestconfig.getoption("--real-gpu", False):
        pytest.skip("one process cannot have both a real GPU and a virtual one")
    pytest.importorskip("cupy")
    return virtual_gpu.virtual_gpus


@pytest.fixture
def machine(virtual_gpus):
    """One virtual GPU, for tests that look at what it was asked to do."""
    with virtual_gpus() as machine:
        yield machine


@pytest.fixture
def cupy(request):
    """CuPy, on a real GPU with --real-gpu, and otherwise on the virtual one."""
    if not request.config.getoption("--real-gpu", False):
        request.getfixturevalue("machine")
    return sys.modules["cupy"]


@pytest.fixture(params=["cuda", "cpu", "numpy"])
def backend(request):
    """Runs the test on each backend in turn."""
    if request.param == "cuda":
        request.getfixturevalue("cupy")
    with gf.use_backend(request.param):
        yield request.param


def _variants():
    """`make test` builds only the widest, so the others wait for `make test-all`."""
    *narrower, widest = cpu.supported_variants()
    return [*(pytest.param(name, marks=pytest.mark.slow) for name in narrower), widest]


@pytest.fixture(params=_variants())
def variant(request):
    """Runs the test for each variant of the cpu backend that this processor supports."""
    return request.param


@pytest.fixture(scope="session")
def data():
    """The folder of real scenes, which is not part of the project."""
    if not DATA.is_dir():
        pytest.skip(f"there is no {DATA}")
    return DATA

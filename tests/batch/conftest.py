import subprocess
import sys

import pytest

from tests.batch import sources


@pytest.fixture
def url(tmp_path, monkeypatch):
    """The address of a server of `tmp_path`, in a process of its own, as GDAL may hold the GIL."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("GDAL_HTTP_MAX_RETRY", "1")
    arguments = [sys.executable, "-I", "-S", sources.__file__]
    with subprocess.Popen(arguments, cwd=tmp_path, stdout=subprocess.PIPE) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()

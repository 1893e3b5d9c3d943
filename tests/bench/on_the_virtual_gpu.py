"""A pytest plugin that gives the harness a virtual GPU, and GPU peers that SciPy computes."""

import importlib
import sys
from contextlib import ExitStack
from types import ModuleType

import pytest

from tests.virtual_gpu import virtual_gpus

_exits = ExitStack()


def on_the_device(module_name):
    """Like cupyx's or cuCIM's copy of a module: it takes device arrays only, and returns one."""

    def function(name):
        def call(image, *args, output=None, **keywords):
            on_host = getattr(importlib.import_module(module_name), name)
            return sys.modules["cupy"].asarray(on_host(image.get(), *args, **keywords))

        if name.startswith("_"):
            raise AttributeError(name)
        return call

    module = ModuleType(module_name)
    module.__getattr__ = function
    return module


@pytest.hookimpl(tryfirst=True)
def pytest_configure():
    _exits.enter_context(virtual_gpus())
    for name in ("ndimage", "fft", "signal"):
        sys.modules[f"cupyx.scipy.{name}"] = on_the_device(f"scipy.{name}")
    for name in ("filters", "registration"):
        sys.modules[f"cucim.skimage.{name}"] = on_the_device(f"skimage.{name}")


def pytest_unconfigure():
    _exits.close()

"""Imports a module at its first use, from any thread."""

import importlib
import threading
from types import ModuleType

_lock = threading.RLock()


def import_serially(name: str) -> ModuleType:
    """Import a module while no other thread imports through here.

    Python locks each module by itself. Two threads that enter one package through different modules
    can therefore wait for each other, and one of them then gets an error.
    """
    with _lock:
        return importlib.import_module(name)

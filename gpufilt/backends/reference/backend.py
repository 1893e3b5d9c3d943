"""The backend that runs each primitive's reference."""

import numpy as np

from ..base import HostBackend


class NumpyBackend(HostBackend):
    name = "numpy"
    implementation = "reference"

    def describe(self) -> str:
        return f"NumPy {np.__version__}"

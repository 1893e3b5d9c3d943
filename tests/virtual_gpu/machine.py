"""The virtual machine: which GPUs it has, and a record of what they were asked to do."""

import threading
import traceback
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from tests.virtual_gpu import sass
from tests.virtual_gpu.errors import GpuFault

MAX_DEVICES = 16

lock = threading.RLock()
"""Guards the driver's state. It is re-entrant, since a destructor may call the driver any time."""


class LaunchRecord(NamedTuple):
    kernel: str
    device: int
    stream: int
    launch: Any
    execution: Any


class Copy(NamedTuple):
    direction: str
    """"to device", "to host" or "on device"."""
    bytes: int
    is_asynchronous: bool


class Transform(NamedTuple):
    """One call of cuFFT."""

    lengths: tuple[int, ...]
    batch: int
    read_bytes: int
    written_bytes: int


@dataclass(eq=False)
class Machine:
    devices: int = 1
    memory: int = 1 << 30
    """The bytes of each GPU."""
    architecture: int = 80
    busy: set[int] = field(default_factory=set)
    """GPUs in exclusive mode that another process has taken."""
    driver_version: int = 13000
    max_plan_bytes: int = 1 << 62
    """cuFFT runs out of its own memory for a transform of more bytes."""
    execute: Any = sass.run
    """Runs a launch."""
    computes_transforms: bool = True
    """If not, cuFFT's calls are only checked and recorded."""
    new_memory: bytes | None = None
    """If given, new allocations hold these bytes over and over, in place of NaN."""

    def __post_init__(self):
        if not 0 <= self.devices <= MAX_DEVICES:
            raise ValueError(f"devices={self.devices} is not from 0 to {MAX_DEVICES}")
        self.reports, self.launches, self.copies, self.transforms = [], [], [], []
        self.contexts = set()
        """The GPUs that have been opened, which costs each of them memory."""
        self.waits = self.refusals = self.plans_made = self.peak_bytes = 0
        self.thread = threading.local()
        self.process = None
        """The process that initialised CUDA."""

    def report(self, text):
        """Record a fault that CUDA would have let pass in silence."""
        self.reports.append(f"{text}, at {_caller()}")

    def fail(self, text):
        """Record a fault and raise it. The record outlasts a caller that swallows errors."""
        self.report(text)
        raise GpuFault(text)


def _caller():
    """The innermost frames of the code that is under test."""
    frames = [
        f"{Path(frame.filename).name}:{frame.lineno}"
        for frame in traceback.extract_stack()
        if Path(__file__).parent not in Path(frame.filename).parents
        and "/lib/python" not in frame.filename
        and frame.filename.endswith(".py")
    ]
    return " > ".join(frames[-4:])


current = Machine(devices=0)

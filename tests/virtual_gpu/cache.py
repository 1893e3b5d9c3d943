"""Keeps what compilers make, by a hash of all that went in."""

import fcntl
import hashlib
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "build" / "tests"


def cached(inputs, suffix, make):
    """Return the path of a file that `make(path)` writes, unless an earlier run has written it."""
    key = b"\0".join(part if isinstance(part, bytes) else part.encode() for part in inputs)
    path = FOLDER / (hashlib.sha256(key).hexdigest()[:24] + suffix)
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        with path.with_suffix(".lock").open("w") as lock:  # test processes run side by side
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.exists():
                unfinished = path.with_suffix(".part")
                make(unfinished)
                unfinished.rename(path)
    return path

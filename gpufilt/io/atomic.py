"""Writes files atomically: a file gets its final name only when it is complete."""

import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_MAX_NAME_BYTES = 200
_SIDECARS = (".aux.xml", ".ovr", ".msk")


@contextmanager
def temporary_file(final: Path, purpose: str = "") -> Iterator[Path]:
    """Yield an empty hidden file beside `final`, and delete it afterwards unless it was committed.

    Its name is always the same, so that the next run takes over what `kill -9` left behind. A
    lock tells such a leftover from a file that another process is still writing. `purpose` goes
    into the name, so that one result can have several temporary files.
    """
    path = _temporary_name(final, purpose)
    descriptor = _open_locked(path, final)
    if descriptor is None:
        path = _temporary_name(final, f"{purpose}.{os.urandom(4).hex()}")
    try:
        sidecar_of(path).unlink(missing_ok=True)
        yield path
    finally:
        if descriptor is None or _is_at(descriptor, path):
            sidecar_of(path).unlink(missing_ok=True)
            path.unlink(missing_ok=True)
        if descriptor is not None:
            os.close(descriptor)


def commit(path: Path, final: Path) -> None:
    """Flush a temporary file to the disk, then rename it and its sidecar to `final`.

    Flushing first lets a late write error show before the file has its final name.
    """
    with path.open("r+b") as file:
        os.fsync(file.fileno())
    if sidecar_of(path).exists():
        sidecar_of(path).replace(sidecar_of(final))
    path.replace(final)


def write_atomically(final: Path, content: bytes) -> None:
    """Write `content` to `final`, so that no reader ever sees a part of it."""
    with temporary_file(final) as path:
        path.write_bytes(content)
        commit(path, final)


def remove_sidecars(final: Path) -> None:
    """Delete the sidecars of an earlier `final`, which GDAL would take for the new file's."""
    for suffix in _SIDECARS:
        if os.path.lexists(sidecar := f"{final}{suffix}"):
            Path(sidecar).unlink()


def files_affected(final: Path) -> list[str]:
    """Return the files that writing `final` may replace or delete."""
    sidecars = [f"{final}{suffix}" for suffix in _SIDECARS]
    return [str(final), *sidecars, str(_temporary_name(final, ""))]


def _temporary_name(final: Path, purpose: str) -> Path:
    name = final.name
    if len(os.fsencode(name)) > _MAX_NAME_BYTES:
        name = hashlib.sha256(os.fsencode(name)).hexdigest()
    return final.with_name(f".{name}{purpose}.part")


def sidecar_of(path: Path) -> Path:
    """Return the file where GDAL puts what the format cannot hold, such as an unusual CRS."""
    return path.with_name(f"{path.name}.aux.xml")


def _open_locked(path: Path, final: Path) -> int | None:
    """Open, lock and empty `path`. Return its descriptor, or None where files cannot be locked."""
    if sys.platform == "win32":
        return None
    import fcntl

    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(descriptor)
            if isinstance(error, BlockingIOError):
                raise FileExistsError(f"another process is writing {final}") from None
            path.unlink(missing_ok=True)
            return None
        if _is_at(descriptor, path):  # otherwise its writer has just committed it
            os.ftruncate(descriptor, 0)
            return descriptor
        os.close(descriptor)


def _is_at(descriptor: int, path: Path) -> bool:
    """Return whether the open file still has the name `path`."""
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(descriptor), path.stat())
    return False

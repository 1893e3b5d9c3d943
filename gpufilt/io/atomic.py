"""Files that get their final name only when they are whole."""

import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_MAX_NAME_BYTES = 200


@contextmanager
def temporary_file(final: Path, purpose: str = "") -> Iterator[Path]:
    """An empty hidden file beside `final`. Unless it is published, it is gone afterwards.

    Its name is always the same, so that the next run takes over what `kill -9` left behind. A lock
    tells that from a draft that another process is still writing.
    """
    name = final.name
    if len(os.fsencode(name)) > _MAX_NAME_BYTES:
        name = hashlib.sha256(os.fsencode(name)).hexdigest()
    path = final.with_name(f".{name}{purpose}.part")
    descriptor = _locked(path, final)
    if descriptor is None:
        path = final.with_name(f".{name}{purpose}.{os.urandom(4).hex()}.part")
    try:
        _side_file(path).unlink(missing_ok=True)
        yield path
    finally:
        if descriptor is None or _is_at(descriptor, path):
            _side_file(path).unlink(missing_ok=True)
            path.unlink(missing_ok=True)
        if descriptor is not None:
            os.close(descriptor)


def commit(path: Path, final: Path) -> None:
    """Rename a draft once it is on the disk, where a late error can still show."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())
    if _side_file(path).exists():
        _side_file(path).replace(_side_file(final))
    path.replace(final)


def write_atomically(final: Path, content: bytes) -> None:
    with temporary_file(final) as path:
        path.write_bytes(content)
        commit(path, final)


def remove_sidecars(final: Path) -> None:
    """Those of an earlier file would be taken for the new one's."""
    for suffix in (".aux.xml", ".ovr", ".msk"):
        if os.path.lexists(side := f"{final}{suffix}"):
            Path(side).unlink()


def _side_file(path: Path) -> Path:
    """Where GDAL puts what the format cannot hold, such as an unusual coordinate system."""
    return path.with_name(f"{path.name}.aux.xml")


def _locked(path: Path, final: Path) -> int | None:
    """None where files cannot be locked."""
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
        if _is_at(descriptor, path):  # or else its writer has just published it
            os.ftruncate(descriptor, 0)
            return descriptor
        os.close(descriptor)


def _is_at(descriptor: int, path: Path) -> bool:
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(descriptor), path.stat())
    return False

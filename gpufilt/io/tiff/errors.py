"""Names the cause of a write that failed."""

import errno
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..gdal import error_message


@contextmanager
def as_write_errors(path: Path) -> Iterator[None]:
    """Turn any error into an OSError that names its cause.

    A full disk is detected here, because GDAL's own messages for it speak of seeks and strips.
    """
    try:
        yield
    except Exception as error:
        folder = path.absolute().parent
        has_no_space = isinstance(error, OSError) and error.errno == errno.ENOSPC
        is_full = has_no_space or shutil.disk_usage(folder).free < 1 << 20
        cause = f"the disk that holds {folder} is full" if is_full else error_message(error)
        raise OSError(f"cannot write the result: {cause}") from error

"""Tells whether a raster is still what it was: between two runs, and in the course of one.

Sizes and times catch nearly every change. They cannot tell apart two scenes from one archive, so
the content has a digest too. A stamp of each file's place and inode spares a later run that digest.
"""

import hashlib
import json
import os
import socket
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

from ...core.image import Number
from .. import gdal, paths
from ..reader import Raster
from ..redaction import filtered_logs, hiding, printable
from . import pam
from .files import FileState, digest_file, digest_in_pieces, read_state
from .parts import list_parts

MAX_DIGESTED_BYTES = 256 << 20
"""The digest of a larger raster, and of a remote one, covers evenly spread samples."""

_LOCAL_SAMPLES = 256
_REMOTE_SAMPLES = 8


class Identity:
    """The state of all the files of an open raster, at the moment that it is made. It pickles."""

    def __init__(self, raster: Raster) -> None:
        self.name = paths.absolute(raster.name)
        self.listed_files = raster.files
        """The files as GDAL lists them."""
        self.files, self._is_complete, _ = list_parts(self.name, raster.dataset)
        """All its files, however deep they lie."""
        self.is_remote = any(map(paths.is_remote, self.files))
        self._host = socket.gethostname()

        own, others = self.files[:1], self.files[1:] if self._is_complete else []
        # Viewers add overviews and statistics. Overviews count only behind a VRT, which reads them.
        counted = sorted(
            file for file in others if not (file.startswith(own[0]) and file.endswith(".ovr"))
        )
        self.states = [read_state(file) for file in own + counted if not pam.is_sidecar(file)]
        sidecars = filter(pam.is_sidecar, counted)
        self._pam = {file: text for file in sidecars if (text := pam.read_essentials(file))}
        # A world file is not always listed, and options may select from a remote file.
        self._header = [raster.transform[:6], _remote_selection(self.name, own)]
        self._content: str | None = None
        if self.is_remote:  # later, the samples could be of another version
            self._content = self._digest_content()

    @property
    def is_known(self) -> bool:
        """Whether a change would show. It would not for a URL that has no time and no ETag."""
        virtual = (state for state in self.states if not paths.is_path(state.name))
        return self._is_complete and all(
            state.modified or state.etag or paths.is_in_memory(state.name) for state in virtual
        )

    def fingerprint(self, threads: int) -> dict[str, str | None] | None:
        """Return the digests for `matches`, as JSON. Return None if the raster is not known."""
        if not self.is_known:
            return None
        content = self.content(threads)
        return {"files": self._digest_files(), "content": content, "stamp": self._stamp()}

    def matches(self, fingerprint: Any) -> bool:
        """Return whether the raster is the one of an earlier `fingerprint`, or a copy of it."""
        if not (self.is_known and isinstance(fingerprint, dict)):
            return False
        if fingerprint.get("files") != self._digest_files():
            return False
        if (stamp := self._stamp()) and stamp == fingerprint.get("stamp"):
            return True
        if (content := fingerprint.get("content")) is None:
            return False
        if content == self.content():
            return True
        # Earlier releases digested even a large file in one go.
        return not self.is_remote and content == self._digest_content(in_pieces=False)

    def content(self, threads: int = 1) -> str | None:
        """Return the digest of the files' bytes, or None if they cannot be read."""
        self._content = self._content or self._digest_content(threads)
        return self._content

    def is_modified_since(self, time: datetime, apart_from: Iterable[str]) -> bool:
        """Return whether one of its files, apart from some, was modified after `time`."""
        exempt = set(apart_from)
        states = [s for s in [*self.states, *map(read_state, self._pam)] if s.name not in exempt]
        return any(datetime.fromisoformat(s.modified) > time for s in states if s.modified)

    def has_changed(self) -> bool:
        """Look at the files again, and return whether any of them differs.

        Raise ConnectionError if a server no longer answers.
        """
        needs_samples = False
        for old in self.states:
            new = read_state(old.name)
            if new.size is None and old.size is not None and paths.is_remote(old.name):
                raise ConnectionError(
                    f"the connection to {old.name} failed when it was checked for a change"
                )
            if old.size != new.size or old.etag != new.etag:
                return True
            if old.modified != new.modified and not (old.is_fresh and new.is_fresh):
                return True
            if old.changed != new.changed and self._host == socket.gethostname():
                return True
            if paths.is_remote(old.name) and not old.etag:
                needs_samples |= old.is_fresh or not old.modified
        if any(pam.read_essentials(file) != text for file, text in self._pam.items()):
            return True
        if needs_samples and self._content:
            return self._digest_content() not in (self._content, None)
        return False

    def _digest_files(self) -> str:
        """Digest all that is known without reading pixels, and that a copy keeps."""
        files = [(_last_part(s.name), s.size, s.modified, s.etag) for s in self._regular_files()]
        return _digest([files, list(self._pam.values()), self._header])

    def _stamp(self) -> str | None:
        files = self._regular_files()
        if all(state.inode is not None for state in files):
            return _digest([(state.name, state.inode, state.changed) for state in files])
        return None

    def _digest_content(self, threads: int = 1, in_pieces: bool = True) -> str | None:
        files = self._regular_files()
        is_small = sum(state.size or 0 for state in files) <= MAX_DIGESTED_BYTES

        def count_samples(state: FileState) -> int | None:
            if paths.is_remote(state.name):
                return max(_REMOTE_SAMPLES // len(files), 2)
            is_whole = is_small or paths.is_in_memory(state.name)
            return None if is_whole else max(_LOCAL_SAMPLES // len(files), 2)

        def digest(state: FileState) -> str:
            if (samples := count_samples(state)) is None and in_pieces and not self.is_remote:
                return digest_in_pieces(state, threads)
            return digest_file(state, samples)

        try:
            return _digest([digest(state) for state in files])
        except OSError:
            return None

    def _regular_files(self) -> list[FileState]:
        return [state for state in self.states if state.size is not None]


def open_identified(
    name: str, bands: Sequence[int] | None = None, nodata: Number | None = None
) -> tuple[Raster, Identity]:
    """Open a raster, and take its identity. Nothing that it reads is older than that identity."""
    paths.refuse_unopenable(name)
    file = paths.local_file(paths.absolute(name))
    before = [read_state(file)] if file else None
    raster = Raster(name, bands, nodata)
    try:
        identity = Identity(raster)
    except BaseException:
        raster.close()
        raise
    if identity.states[:1] != before:  # its header may be that of an earlier version
        raster.close()
        raster = Raster(name, bands, nodata)
    return raster, identity


def open_aux_input(
    name: str, bands: Sequence[int] | None = None, nodata: Number | None = None
) -> tuple[Raster, Identity]:
    """Do as `open_identified` outside a batch, and close the file until it is read.

    Any failure is raised as a ValueError that is fit to be shown.
    """
    with gdal.configured(), filtered_logs("rasterio"), hiding([name]):
        try:
            raster, identity = open_identified(name, bands, nodata)
        except Exception as error:
            raise ValueError(printable(gdal.error_message(error))) from None
        raster.close()
    return raster, identity


def _remote_selection(name: str, own: list[str]) -> str:
    """Return the member or the options that follow a remote file, which redacting may cut off."""
    if own and paths.is_remote(own[0]):
        return name.partition(own[0].removeprefix("/vsicurl/"))[2]
    return ""


def _last_part(file: str) -> str:
    return os.path.basename(file if paths.is_path(file) else paths.shorten(file))


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()

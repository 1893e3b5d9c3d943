"""Makes the tag that records how a result was made, and tells from it whether it is up to date."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core import optional
from ..core.version import __version__
from ..engine import containers
from ..io import geotiff, paths
from ..io.identity.files import read_state
from ..io.identity.source import Identity
from ..io.reader import Raster, grid_difference
from ..operators.registry import OPERATORS
from ..pipeline import Call

TAG = "GPUFILT"
FORMAT = "gpufilt-tag"
VERSION = 2
"""Version 2 added the key "fingerprints". Only a registered raster has the key "registration"."""

Json = Any

_MAX_LISTED_VALUES = 256
_UNKNOWN = "unknown"
"""The key of a value that cannot be compared, such as a function."""
_MADE_BY_VIEWERS = (".aux.xml", ".ovr")
_OTHER_SOURCE = "it was made from another source, or the source has changed"


def describe_step(call: Call, files: Mapping[str, Json] | None = None) -> Json:
    """Describe a step for the tag, with all its defaults.

    `files` holds the descriptions of the arguments that were read from files, which replace their
    values.
    """
    arguments = {
        name: value for name, value in call.arguments_with_defaults().items() if name != "progress"
    }
    return {"filter": call.name, "arguments": describe(arguments | dict(files or {}))}


def describe(value: Any) -> Json:
    """Return a value as JSON that is equal for equal values, or mark it as unknown."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, Identity):
        return describe_source(value)
    if dataclasses.is_dataclass(value) and not callable(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {type(value).__name__: describe(fields)}
    if hasattr(value, "__dlpack__"):
        return _describe_array(value)
    return {_UNKNOWN: getattr(value, "__qualname__", type(value).__name__)}


def _describe_array(array: Any) -> Json:
    """Describe a small array by its values, and any other by its shape, type and digest."""
    pixels, mask, _ = containers.unwrap(optional.to_host(array))
    if pixels.size <= _MAX_LISTED_VALUES and mask is None and pixels.dtype.kind in "biuf":
        return describe(pixels.tolist())
    digest = hashlib.sha256(np.ascontiguousarray(pixels).data)
    if mask is not None:
        digest.update(np.ascontiguousarray(mask).data)
    return {"shape": list(pixels.shape), "dtype": pixels.dtype.name, "sha256": digest.hexdigest()}


def describe_file(path: Path) -> Json:
    """Describe a file by its name and the digest of its content."""
    with path.open("rb") as file:
        return {"file": path.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def describe_source(source: Identity) -> Json:
    """Describe a raster by its name, size and time of modification.

    The key "parts" is a digest of the same for the other local files that GDAL lists. All this is
    as in version 1, whose tags are compared with it. The fingerprints cover the rest.
    """

    def size_and_time(name: str) -> tuple[int | None, str | None]:
        if file := paths.local_file(name):
            status = Path(file).stat()
            return status.st_size, datetime.fromtimestamp(status.st_mtime, UTC).isoformat()
        return None, None

    own = source.states[0] if source.states else read_state(source.name)
    size, time = size_and_time(source.name) if own.size is None else (own.size, own.modified)
    described = {"name": paths.shorten(source.name), "size": size, "modified": time}
    local = (file for file in source.listed_files[1:] if not paths.is_remote(file))
    if parts := [file for file in local if not file.lower().endswith(_MADE_BY_VIEWERS)]:
        listing = json.dumps(sorted((paths.shorten(part), size_and_time(part)) for part in parts))
        described["parts"] = hashlib.sha256(listing.encode()).hexdigest()
    return described


class Provenance(NamedTuple):
    """How a result is made: of a raster, by described steps, and with some options."""

    raster: Raster
    steps: Json
    options: Mapping[str, Any]
    sources: Sequence[Identity]
    """The identity of the raster, and then of each one that a step reads."""

    def make_tag(self, threads: int) -> Json:
        """Return the result's tag. This reads the sources, to digest them in so many threads."""
        return {
            "format": FORMAT,
            "version": VERSION,
            "gpufilt": __version__,
            "steps": self.steps,
            "options": describe(self.options),
            "source": describe_source(self.sources[0]),
            "fingerprints": [source.fingerprint(threads) for source in self.sources],
        }

    def find_mismatch(self, path: Path, *, same_release: bool) -> str | None:
        """Return why an existing file is not this result, or None if it is.

        With `same_release`, a result that another release of gpufilt made does not match.
        """
        if (found := _read_tag(path)) is None:
            return "gpufilt did not make it"
        if found["version"] not in range(1, VERSION + 1):
            return "a newer gpufilt made it"
        if found.get("source") != describe_source(self.sources[0]):
            return _OTHER_SOURCE
        if _with_later_arguments(found.get("steps")) != self.steps:
            return "it was made with other steps, or a file that they read has changed"
        if found.get("options") != describe(self.options):
            return "it was made with other options"
        if f'{{"{_UNKNOWN}":' in json.dumps(self.steps):
            return (
                "a step has an argument, such as a function, that cannot be compared with its own"
            )
        if same_release and found.get("gpufilt") != __version__:
            return "another release made it"
        if not all(source.is_known for source in self.sources):
            return "its source does not tell whether it has changed"
        if found["version"] == 1:
            return None if self._matches_without_fingerprints(path) else _OTHER_SOURCE
        fingerprints = found.get("fingerprints")
        if not isinstance(fingerprints, list) or len(fingerprints) != len(self.sources):
            return _OTHER_SOURCE
        return None if all(map(Identity.matches, self.sources, fingerprints)) else _OTHER_SOURCE

    def _matches_without_fingerprints(self, path: Path) -> bool:
        """Judge by the result itself what a tag of version 1 does not record.

        No file that the tag leaves out may be newer than the result, whose grid must be right.
        """
        made = datetime.fromtimestamp(path.stat().st_mtime, UTC)
        for source in self.sources:
            listed = [*source.files[:1], *map(paths.local_file, source.listed_files)]
            recorded = [file for file in listed if file and not file.endswith(_MADE_BY_VIEWERS)]
            if source.is_modified_since(made, apart_from=recorded):
                return False
        with suppress(Exception), closing(Raster(str(path))) as result:
            return grid_difference(self.raster, result) is None
        return False


def read_source_name(path: Path) -> str | None:
    """Return the name of the raster that a result was made of, or None if it is no result."""
    source = (_read_tag(path) or {}).get("source")
    return source.get("name") if isinstance(source, dict) else None


def read_registration(path: Path) -> Json:
    """Return what was found when a result was registered, or None."""
    return (_read_tag(path) or {}).get("registration")


def _with_later_arguments(steps: Json) -> Json:
    """Complete a tag's steps with the defaults of arguments that were added since it was made."""
    with suppress(KeyError, TypeError):  # a malformed tag matches nothing
        for step in steps:
            if step["filter"] in OPERATORS:
                defaults = describe_step(Call(OPERATORS[step["filter"]], {}))["arguments"]
                step["arguments"] = defaults | step["arguments"]
    return steps


def _read_tag(path: Path) -> dict[str, Any] | None:
    with suppress(ValueError):
        tag = json.loads(geotiff.read_tag(path, TAG) or "")
        if isinstance(tag, dict) and tag.get("format") == FORMAT and "version" in tag:
            return tag
    return None

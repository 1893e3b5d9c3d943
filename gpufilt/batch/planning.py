"""Pairs the inputs of a batch with their results, and refuses a batch that would lose a file."""

import itertools
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from ..io import atomic, paths, png
from ..io.discovery import Name, Scene, find_inputs
from ..io.identity import parts
from ..io.redaction import printable
from . import provenance
from .naming import name_results, plain_name

_GEOTIFF = (".tif", ".tiff", ".gtif", ".gtiff", ".cog")
_OTHER_FORMATS = (".png", ".jpg", ".jpeg", ".jp2", ".img", ".nc", ".vrt", ".npy", ".webp", ".bmp")


def choose_inputs(
    given: Name | Iterable[Name], outputs: Iterable[Name | None], overwrite: bool
) -> list[str]:
    """Find the inputs, without what an earlier run of the same batch has left among them.

    `outputs` are the places that the batch writes to: folders of results, and a preview.
    """
    found = find_inputs(given)
    for output in outputs:
        if output is not None and os.path.exists(output):
            earlier = _find_earlier_outputs(found, Path(output), overwrite)
            found = {name: root for name, root in found.items() if name not in earlier} or found
    return list(found)


def pair_with_results(inputs: Sequence[str], output: Name, also_read: Iterable[str]) -> list[Scene]:
    """Pair each input with its result. `also_read` names further files that none may replace.

    Whatever would make the batch as a whole go wrong raises ValueError.
    """
    if not _is_folder(os.fspath(output), len(inputs)):
        scenes = [Scene(inputs[0], Path(output))]
    else:
        scenes = [Scene(name, Path(output, path)) for name, path in name_results(inputs).items()]
        # An input that holds the place of a result is a mistake, which a longer name would hide.
        nested = (name for name, result in scenes if result.parent != Path(output))
        parts.refuse_to_overwrite({Path(output, plain_name(name)) for name in nested}, inputs)
    written = (file for scene in scenes for file in atomic.files_affected(scene.output))
    parts.refuse_to_overwrite(written, itertools.chain(also_read, parts.local_files(inputs)))
    return scenes


def _find_earlier_outputs(
    found: Mapping[str, str | None], output: Path, overwrite: bool
) -> set[str]:
    """Return those of the found inputs that gpufilt itself wrote to `output`."""
    place, folders = os.path.realpath(output), dict[str, str]()

    def lies_within(name: str) -> bool:
        folder, last = os.path.split(name)
        if folder not in folders:
            folders[folder] = os.path.realpath(folder)
        return f"{os.path.join(folders[folder], last)}{os.sep}".startswith(place + os.sep)

    # A file that the user named stays an input if it could be replaced, so that it never is.
    inside = [
        name
        for name, root in found.items()
        if paths.is_path(name) and lies_within(name) and (root is not None or not overwrite)
    ]
    if not output.is_dir():
        is_preview = output.suffix.lower() == ".png" and png.is_ours(output)
        return {name for name in inside if is_preview and found[name] is not None}

    sources = Counter(map(paths.shorten, found if inside else ()))

    def is_earlier_output(name: str) -> bool:
        if os.path.isdir(name):
            return os.path.samefile(name, output)
        if (source := provenance.read_source_name(Path(name))) is None:
            return False
        root = found[name]
        search_strayed_in = root is not None and not Path(root).resolve().is_relative_to(place)
        is_made_of_another_input = sources[source] > (source == paths.shorten(name))
        return search_strayed_in or is_made_of_another_input

    return set(filter(is_earlier_output, inside))


def _is_folder(output: str, inputs: int) -> bool:
    """Return whether `output` names a folder. Refuse a name that cannot take the results."""
    suffix, shown = Path(output).suffix.lower(), f"output='{printable(output)}'"
    if not output or not paths.is_path(output):
        raise ValueError(f"{shown} is not a path on this machine")
    if os.path.isdir(output) or output.endswith(("/", os.sep)):
        return True
    if suffix in _OTHER_FORMATS:
        raise ValueError(f"{shown}: results are GeoTIFFs, so end the name with .tif")
    is_file = suffix in _GEOTIFF or os.path.exists(output)
    if is_file and inputs > 1:
        raise ValueError(f"{shown} is a file, but there are {inputs} inputs; name a folder")
    return not is_file

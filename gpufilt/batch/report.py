"""Reports the outcome of each scene of a batch, and saves it as JSON."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, Literal

from ..io import atomic
from ..io.redaction import printable
from ..streaming.progress import STAGES

FORMAT = "gpufilt-report"
VERSION = 1

Status = Literal["done", "skipped", "failed"]


@dataclass(frozen=True, kw_only=True)
class SceneReport:
    """The outcome of one input of a batch.

    Attributes
    ----------
    input, output : str
        Their names. A URL is given without its password and its query.
    status : {"done", "skipped", "failed"}
        "skipped" means that an earlier run made just this result.
    error : str or None
        Why it failed.
    pixels : int
        The number of pixels that were filtered, over all bands.
    seconds : float
        The time from its start to its end. Scenes overlap in time.
    backend : str or None
        The backend that it ran on.
    devices : tuple of int
        The GPUs that took part.
    stage_seconds : dict
        The time that all threads together spent to "read", "compute" and "write".
    registration : dict or None
        For a registered raster: its "model", its "shift" as [dy, dx] in pixels of the reference,
        "shift_metres" as [north, east] or None, the "residual" in pixels, the number of "matches",
        and a list of "warnings".
    """

    input: str
    output: str
    status: Status
    error: str | None
    pixels: int
    seconds: float
    backend: str | None
    devices: tuple[int, ...]
    stage_seconds: Mapping[str, float]
    registration: Mapping[str, Any] | None = None


def report_failure(input: str, output: Path, error: str) -> SceneReport:
    """Return the report of a scene that failed with no work on record. `input` must be redacted."""
    return SceneReport(
        input=input,
        output=str(output),
        status="failed",
        error=printable(error),
        pixels=0,
        seconds=0,
        backend=None,
        devices=(),
        stage_seconds=dict.fromkeys(STAGES, 0.0),
    )


@dataclass(frozen=True, kw_only=True)
class Report:
    """The outcome of a batch, as `process` returns it.

    Attributes
    ----------
    scenes : tuple of SceneReport
        One for each input, in their order. `done`, `skipped` and `failed` pick from them.
    seconds : float
        The time of the whole batch.
    busy : dict
        For "read", "compute" and "write", the share of its threads' time that the stage worked,
        from 0 to 1. Computing and writing share their threads, unless GDAL encodes the blocks.
    """

    scenes: tuple[SceneReport, ...]
    seconds: float
    busy: Mapping[str, float]

    @property
    def done(self) -> tuple[SceneReport, ...]:
        return tuple(scene for scene in self.scenes if scene.status == "done")

    @property
    def skipped(self) -> tuple[SceneReport, ...]:
        return tuple(scene for scene in self.scenes if scene.status == "skipped")

    @property
    def failed(self) -> tuple[SceneReport, ...]:
        return tuple(scene for scene in self.scenes if scene.status == "failed")

    def __str__(self) -> str:
        text = (
            f"{len(self.done)} done, {len(self.skipped)} skipped, {len(self.failed)} failed "
            f"in {self.seconds:.1f} s"
        )
        if not self.done:
            return text
        rate = sum(scene.pixels for scene in self.done) / 1e6 / self.seconds
        backends = " and ".join(sorted({str(scene.backend) for scene in self.done}))
        busy = ", ".join(f"{stage} {share:.0%}" for stage, share in self.busy.items())
        return f"{text}; {rate:,.1f} megapixels/s on {backends}; busy: {busy}"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report as JSON, with a format version."""
        content: dict[str, Any] = {"format": FORMAT, "version": VERSION} | asdict(self)
        for scene in content["scenes"]:
            if scene["registration"] is None:
                del scene["registration"]
        atomic.write_atomically(Path(path), json.dumps(content, indent=1).encode() + b"\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Report":
        """Read what `save` or `gpufilt run --report` wrote, in this release or an earlier one."""
        shown = printable(os.fspath(path))
        try:
            content = json.loads(Path(path).read_bytes())
            if content["format"] != FORMAT:
                raise KeyError("format")
            if content["version"] <= VERSION:
                names = [field.name for field in fields(SceneReport)]
                scenes = [
                    {name: scene[name] for name in names if name in scene}
                    for scene in content["scenes"]
                ]
                return cls(
                    scenes=tuple(SceneReport(**s | {"devices": (*s["devices"],)}) for s in scenes),
                    seconds=content["seconds"],
                    busy=content["busy"],
                )
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{shown} is not a gpufilt report, or is damaged") from None
        raise ValueError(
            f"{shown} has report format version {content['version']}, and this gpufilt reads up "
            f"to version {VERSION}: upgrade gpufilt"
        )

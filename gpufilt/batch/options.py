"""The options of a batch: what is done to each scene, and what the batch may use to do it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..backends import dispatch
from ..core import checks
from ..core.classes import is_boolean
from ..core.dtypes import resolve_types
from ..core.image import Number
from ..core.memory import parse_bytes
from ..engine.step import Steps
from ..io.identity.source import Identity
from ..io.tiff.options import check_options, needs_gdal
from ..streaming.pool import Resources
from .provenance import Json

if TYPE_CHECKING:
    from .registered import Registering

_MIN_TILE = 16
_MAX_JOBS = 4096


@dataclass(frozen=True)
class Job:
    """What is done to every scene of a batch. `gpufilt.process` documents the options."""

    steps: Steps = ()
    recipe: Json = None
    """The description of the steps that goes into each result's tag."""
    aux_sources: Sequence[Identity] = ()
    """The identity of each raster that a step reads, from the time that it was opened."""
    dtype: Any = None
    nodata: Number | None = None
    out_nodata: Number | None = None
    bands: Sequence[int] | None = None
    creation_options: Mapping[str, Any] = field(default_factory=dict)
    cog: bool = False
    overwrite: bool = False
    force: bool = False
    tile: int | None = None
    registering: "Registering | None" = None
    """How to register each scene onto a reference, in place of steps."""

    @property
    def writes_in_parallel(self) -> bool:
        """Whether a scene's workers write its blocks. GDAL takes them from one thread."""
        return not needs_gdal(self.creation_options, self.cog)


def check_job(job: Job) -> Job:
    """Validate what can be known without a scene, and return the job with normalised options."""
    _check_types(job.dtype, job.nodata, job.out_nodata)
    nodata: Any = job.nodata
    return replace(
        job,
        nodata=nodata.item() if isinstance(nodata, np.generic) else nodata,
        bands=_check_indices(job.bands, "bands", min=1),
        creation_options=check_options(job.creation_options, job.cog),
        cog=bool(job.cog),
        overwrite=bool(job.overwrite or job.force),
        force=bool(job.force),
        tile=None if job.tile is None else checks.integer(job.tile, "tile", min=_MIN_TILE),
    )


def make_resources(
    backend: str | None, devices: Sequence[int] | None, jobs: int | None, memory: int | str | None
) -> Resources:
    """Validate these keywords of `gpufilt.process`, and return them as `Resources`."""
    resources = Resources(
        dispatch.requested_backend(backend),
        _check_indices(devices, "devices", min=0),
        None if jobs is None else checks.integer(jobs, "jobs", min=1, max=_MAX_JOBS),
        None if memory is None else parse_bytes(memory),
    )
    if resources.devices and backend not in (None, "cuda"):
        raise ValueError(f"devices are GPUs, so they cannot go with backend={backend!r}")
    return resources


def _check_indices(values: Any, name: str, min: int) -> tuple[int, ...] | None:
    """Return one integer, or several distinct ones, as a tuple. None stays None."""
    if values is None:
        return None
    values = values if checks.is_sequence(values) else [values]
    numbers = tuple(checks.integer(value, name, min=min) for value in values)
    if not numbers or len(set(numbers)) < len(numbers):
        raise ValueError(f"{name}={values!r} must name at least one, and none twice")
    return numbers


def _check_types(dtype: Any, nodata: Any, out_nodata: Any) -> None:
    """Refuse a type or a nodata value that would be wrong even for an input of the widest type."""
    if dtype is None or (isinstance(dtype, str) and dtype == "same") or is_boolean(dtype):
        dtype = np.float64
    is_complex = "complex" in str(dtype)
    resolve_types(np.dtype(np.complex128 if is_complex else np.float64), nodata, dtype, out_nodata)

"""Makes the job of `gpufilt register`, and of `gpufilt flow --registered`."""

from dataclasses import replace

from ..core import checks
from ..io import libgdal, paths
from ..io.identity.source import Identity, open_aux_input
from ..io.reader import Raster
from ..io.redaction import printable
from . import provenance
from .options import Job
from .registered import Registering


def open_reference(name: str, band: int, job: Job) -> tuple[Raster, Identity]:
    """Open the band of a reference that is matched. Raise ValueError if it cannot be read."""
    checks.integer(band, "band", min=1)
    libgdal.clear_network_cache()
    try:
        return open_aux_input(name, [band], job.nodata)
    except ValueError as error:
        raise ValueError(f"{printable(name)} cannot be read: {error}") from None


def make_job(job: Job, registering: Registering, reference: Identity) -> Job:
    """Return a job that registers all bands of each scene, with the other options of `job`."""
    checks.integer(registering.band, "band", min=1)
    arguments = registering._asdict() | {"reference": reference}
    arguments |= arguments.pop("settings")._asdict()
    return replace(
        job,
        steps=(),
        # A worker of a cluster has another working folder.
        registering=registering._replace(reference=paths.absolute(registering.reference)),
        recipe=[{"filter": "register", "arguments": provenance.describe(arguments)}],
        aux_sources=[reference],
        dtype="same",
        bands=None,
    )

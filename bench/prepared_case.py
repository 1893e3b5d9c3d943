"""One case on one image, made ready for gpufilt or for a peer, and checked."""

import sys
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio

import gpufilt as gf
from bench import machine
from bench.cases.case import Array, Case
from bench.images import texture
from bench.peers import SCIPY, Peer
from gpufilt.io.tiff.options import DEFLATE_LEVEL

_CHECKED_SIDE = 96
_PROBED_SIDE = 256


class Call(NamedTuple):
    run: Callable[[], Any]
    """What is timed. On a GPU, it ends when the device has finished."""
    fetch: Callable[[Any], list[Array]]
    """Makes host arrays of what `run` returned."""


class PreparedCase:
    def __init__(self, case: Case, dtype: str, side: int) -> None:
        self.case, self.dtype, self.side = case, dtype, side
        self._image = case.scene(texture(side, dtype))
        self._images = case.images(self._image)
        self._result_dtype = np.dtype(case.result_dtype or dtype)

    @cached_property
    def bytes(self) -> int:
        """Of the inputs and the results. A small image tells how many results there are."""
        probe = self.case.scene(texture(min(self.side, _PROBED_SIDE), self.dtype))
        results = self.case.pipeline(**self.case.images(probe))(probe)
        pixels = sum(result.size for result in _on_host(results)) * self._image.size // probe.size
        inputs = sum(image.nbytes for image in (self._image, *self._images.values()))
        return inputs + pixels * self._result_dtype.itemsize

    def ours(self, backend: str, placement: str, folder: Path) -> Call:
        if placement == "file":
            return self._file_to_file(backend, folder)
        xp = sys.modules["cupy"] if placement == "device" else np
        image = xp.asarray(self._image)
        pipeline = self.case.pipeline(**{name: xp.asarray(a) for name, a in self._images.items()})
        out = None

        def run() -> Any:
            nonlocal out  # the first call makes the arrays that the timed ones write
            if out is None:
                out = pipeline(image, dtype=self._result_dtype, backend=backend)
                return out
            return pipeline(image, out=out, backend=backend)

        return _call(run, backend)

    def theirs(self, peer: Peer, library: Any, placement: str) -> Call:
        formulation = self.case.peers[peer.dialect]
        xp = np if placement == "host" else sys.modules["cupy"]
        out = xp.zeros(self._image.shape, self._result_dtype)

        def inputs() -> tuple[Array, dict[str, Array]]:
            return xp.asarray(self._image), {n: xp.asarray(a) for n, a in self._images.items()}

        def with_transfers() -> Any:
            image, images = inputs()
            return tuple(_on_host(formulation(library, image, out, **images)))

        if placement == "bus":
            return _call(with_transfers, peer.backend)
        image, images = inputs()
        return _call(lambda: formulation(library, image, out, **images), peer.backend)

    def _file_to_file(self, backend: str, folder: Path) -> Call:
        source, result = folder / "scene.tif", folder / "result.tif"
        layout = {
            "tiled": True,
            "compress": "deflate",
            "zlevel": DEFLATE_LEVEL,
            "num_threads": "all_cpus",
        }
        place = {"crs": "EPSG:32632", "transform": rasterio.Affine(10, 0, 0, 0, -10, 0)}
        with rasterio.open(
            source, "w", "GTiff", self.side, self.side, 1, dtype=self.dtype, **place, **layout
        ) as file:
            file.write(self._image, 1)
        pipeline = self.case.pipeline(**self._images)
        devices = [machine.device()] if backend == "cuda" else None

        def run() -> None:
            result.unlink(missing_ok=True)
            report = gf.process(
                source,
                result,
                pipeline,
                dtype=self._result_dtype.name,
                backend=backend,
                devices=devices,
            )
            if report.failed:
                raise RuntimeError(report.failed[0].error)

        def fetch(_: None) -> list[Array]:
            with rasterio.open(result) as file:
                return list(file.read())

        return Call(run, fetch)

    def fault(self, results: list[Array], is_ours: bool) -> str | None:
        """How the results are wrong, if they are."""
        tolerance = self.case.tolerance if is_ours else self.case.peer_tolerance
        rounding = 0 if self._result_dtype.kind == "f" else 0.5 if is_ours else 2
        crop, inner = self._places
        for actual, expected in zip(results[: len(self._expected)], self._expected, strict=True):
            if rounding:  # integers saturate, though a peer may have left its result in floats
                limits = np.iinfo(self._result_dtype)
                actual, expected = (it.clip(limits.min, limits.max) for it in (actual, expected))
            error = self.case.summary(np.abs(actual[crop][inner] - expected[inner]))
            allowed = tolerance * np.abs(expected[inner]).max() + rounding
            if not error <= allowed:
                return f"its result is off by {error:.3g}, where {allowed:.3g} is allowed"
        return None

    @property
    def _places(self) -> tuple[Any, Any]:
        """The last corner of the image, which is filtered last; and what of it is compared."""
        if self.case.reach is None:
            return ..., ...
        margin = min(self.case.reach, (self.side - 1) // 2)
        start = max(self.side - _CHECKED_SIDE - 2 * margin, 0)
        return np.s_[..., start:, start:], np.s_[..., margin:-margin, margin:-margin]

    @cached_property
    def _expected(self) -> list[Array]:
        crop, _ = self._places
        image = self._image[crop].astype(np.float64)
        images = {name: array[crop].astype(np.float64) for name, array in self._images.items()}
        if self.case.oracle:
            return _on_host(self.case.oracle(image, **images))
        return _on_host(
            self.case.peers["scipy"](SCIPY.load(), image, np.empty_like(image), **images)
        )


def _call(function: Callable[[], Any], backend: str) -> Call:
    def waited_for() -> Any:
        results = function()
        machine.synchronize()
        return results

    return Call(waited_for if backend == "cuda" else function, _on_host)


def _on_host(results: Any) -> list[Array]:
    results = results if isinstance(results, tuple) else (results,)
    return [result.get() if hasattr(result, "get") else np.asarray(result) for result in results]

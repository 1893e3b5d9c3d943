"""Each peer is the same operators, called one after another."""

import numpy as np
import pytest

import gpufilt as gf
from bench.images import scene, within


@pytest.mark.parametrize("into", ["arrays that exist", "new arrays"])
def test_edges(race, into):
    """The target leaves the gamma out of the peer's time, though not out of the pipeline's."""
    image = scene()
    ours, blurred, slopes = (None if into == "new arrays" else np.empty_like(image) for _ in "123")
    edges = gf.Pipeline().then(gf.gaussian, 2).then(gf.gradient_magnitude).then(gf.gamma, 0.6)

    def two_apart():
        return gf.gradient_magnitude(gf.gaussian(image, 2, out=blurred), out=slopes)

    def check(fused, *_):
        within(1e-3)(fused, 255 * (two_apart() / 255) ** 0.6)

    race(
        lambda: edges(image, out=ours),
        {
            "its Gaussian and gradient": two_apart,
            "all three steps": lambda: gf.gamma(two_apart(), 0.6, out=blurred),
        },
        check,
        at_least=1 / 0.7,
        rounds=21,
    )


def test_steps_of_several_launches(race):
    image = scene()
    ours, first, second = (np.empty_like(image) for _ in range(3))
    cleaning = gf.Pipeline().then(gf.despike, 10).then(gf.opening, 3).then(gf.box, 3)

    def apart():
        return gf.box(gf.opening(gf.despike(image, 10, out=first), 3, out=second), 3, out=first)

    race(lambda: cleaning(image, out=ours), {"its steps": apart}, within(1e-3), at_least=1)

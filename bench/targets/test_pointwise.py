"""Pointwise operators beside a copy, and batches beside one image of as many pixels."""

import numpy as np
import pytest

import gpufilt as gf
from bench.images import scene, within
from bench.targets.copies import in_copies
from gpufilt.backends import dispatch
from gpufilt.core.image import Source, Target
from gpufilt.engine.operation import Context, Placement
from gpufilt.engine.plane_groups import plane_groups
from gpufilt.operators.registry import OPERATORS

TYPES = (np.float32, np.uint16, np.uint8)
MOST_COPIES = 2.5


def keywords_of(name, image):
    return {
        "gamma": {"exponent": 0.6, "white": 65535 if image.dtype == np.uint16 else 255},
        "control_from_levels": {"thresholds": np.quantile(image[:64], [0.25, 0.5, 0.75])},
        "flat_field": {"flat": image[::-1] // 2 + 100, "dark": 10},
    }.get(name, {})


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("name", ["gamma", "control_from_levels"])
def test_a_map(note, name, dtype):
    image = scene(dtype=dtype)
    pipeline, out = gf.Pipeline().then(name, **keywords_of(name, image)), np.zeros_like(image)
    (whole,) = in_copies(image, [lambda: pipeline(image, out=out)])
    within(0.01 if dtype == np.float32 else 1)(
        out[-64:], pipeline(image[-64:], dtype=dtype, backend="numpy")
    )
    note("copies", whole, at_most=MOST_COPIES)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("name", ["stretch", "equalize", "flat_field"])
def test_a_map_with_statistics(note, name, dtype):
    image, work_dtype = scene(dtype=dtype), np.dtype(np.float32)
    keywords, out = keywords_of(name, image), np.zeros_like(image)
    pipeline = gf.Pipeline().then(name, **keywords)
    operation = OPERATORS[name].step((), keywords).operation
    frames = {"flat": Source(keywords["flat"], work_dtype)} if keywords else {}
    apart = Target(np.zeros_like(image))
    context = Context(
        dispatch.get_backend("cpu"),
        Source(image, work_dtype),
        (apart,),
        frames,
        Placement.whole(image.shape),
    )
    start = operation.reduction(image.dtype, work_dtype).for_planes_of(image.size)
    (group,) = plane_groups(context, (), start)
    context = context._replace(statistics=group.finished(operation))
    whole, counting, mapping = in_copies(
        image,
        [
            lambda: pipeline(image, out=out),
            lambda: group.finished(operation),
            lambda: operation.apply(context),
        ],
    )
    within(0)(out, apart.pixels)
    note("copies for the whole call", whole, at_most=MOST_COPIES)
    note("copies for the statistics", counting)
    note("copies for the mapping", mapping, at_most=MOST_COPIES)


@pytest.mark.parametrize("side", [32, 128, 512])
@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("operator", [gf.stretch, gf.equalize], ids=["stretch", "equalize"])
def test_64_chips(race, operator, dtype, side):
    image = scene(dtype=dtype)[: 8 * side, : 8 * side].copy()
    chips, out = image.reshape(64, side, side), np.zeros(image.shape, np.float32)
    race(
        lambda: operator(chips, out=out.reshape(chips.shape))[-1],
        {"one image": lambda: operator(image, out=out)},
        lambda *_: within(0)(operator(chips)[-1], operator(chips[-1])),
        at_least=0.5 if operator is gf.stretch else None,
        rounds=7,
    )

"""The primitives of `optical_flow` in NumPy, computed on whole images."""

import itertools
from collections.abc import Sequence

import numpy as np

from ....backends.reference.backend import NumpyBackend
from ....backends.reference.pixels import Values, decode, encode
from ....core.image import Array, Source, Target
from ....core.masks import Weights
from .. import primitives
from ..primitives import (
    CELL,
    ContrastNormalisation,
    LucasKanadeStep,
    Matches,
    Propagation,
    Rating,
    Relaxation,
)
from .planes import Indices, correlate, encode_all, pad, read_at, sum_in_window


@primitives.halve_image.reference
def _halve_image(
    backend: NumpyBackend, source: Source, halved: Array, taps: Weights, min_support: float
) -> None:
    with np.errstate(invalid="ignore"):
        mean, support = _local_mean(decode(source), taps)
    halved[...] = np.where(support < min_support, np.nan, mean)[..., ::2, ::2]


@primitives.normalise_contrast.reference
def _normalise_contrast(
    backend: NumpyBackend, source: Source, target: Target, normalisation: ContrastNormalisation
) -> None:
    pixels = decode(source)
    with np.errstate(invalid="ignore"):  # a flat field is 0 / 0, and so missing
        mean, support = _local_mean(pixels, normalisation.mean)
        detail, noise = pixels - mean, np.abs(mean) * normalisation.rounding
        detail -= np.clip(detail, -noise, noise)
        detail[support < normalisation.min_support] = np.nan
        encode(detail / _local_mean(np.abs(detail), normalisation.spread)[0], target)


@primitives.propagate_flow.reference
def _propagate_flow(
    backend: NumpyBackend,
    images: Sequence[Source],
    flow: Sequence[Source],
    matches: Matches | None,
    results: Sequence[Target],
    propagation: Propagation,
) -> None:
    radius, taps = len(propagation.window) // 2, propagation.window
    fixed, moving = pad(decode(images[0]), radius, np.nan), decode(images[1])
    own = np.array([decode(part) for part in flow])

    def cost_of(candidate: Values) -> Values:
        difference = np.abs(fixed - pad(_warp_linearly(moving, candidate), radius, np.nan))
        costs = np.minimum(difference, propagation.max_cost)
        return correlate(np.nan_to_num(costs, nan=propagation.missing_cost), taps, taps)

    rivals = [(_moved(own, *offset), propagation.handicap) for offset in propagation.neighbours]
    if matches is not None:
        found = _spread(matches, own.shape)
        is_news = (found[2] > propagation.min_margin) & (np.abs(found[:2] - own).max(axis=0) > 0.5)
        rivals.append((np.where(is_news, found[:2], own), propagation.match_handicap))
    chosen, lowest = own, cost_of(own)
    for rival, handicap in rivals:
        cost = cost_of(rival) * handicap
        chosen, lowest = np.where(cost < lowest, rival, chosen), np.minimum(cost, lowest)
    encode_all(list(chosen), results)


@primitives.refine_flow.reference
def _refine_flow(
    backend: NumpyBackend,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    step: LucasKanadeStep,
) -> None:
    terms = _compute_terms(*map(decode, (*images, *flow)), step=step)
    yy, yx, xx, by, bx, misfit = (sum_in_window(term, step.window.taps[0]) for term in terms)
    solved = np.array([xx * by - yx * bx, yy * bx - yx * by]) / (yy * xx - yx**2)
    weakest = (yy + xx) / 2 - np.hypot((yy - xx) / 2, yx)
    evidence = np.maximum(weakest - step.stiffness, 0)
    fit = evidence / (evidence + misfit * step.misfit_weight + step.min_misfit)
    encode_all((*np.clip(solved, -step.limit, step.limit), fit), results)


@primitives.relax_flow.reference
def _relax_flow(
    backend: NumpyBackend,
    images: Sequence[Source],
    flow: Sequence[Source],
    results: Sequence[Target],
    relaxation: Relaxation,
) -> None:
    halo, derivative = relaxation.sweeps, relaxation.derivative
    fixed, warped = (pad(decode(image), halo, np.nan) for image in images)
    y, x = (np.arange(-halo, length + halo) for length in flow[0].pixels.shape[-2:])
    u = _read_nearest(np.array([decode(part) for part in flow]), y, x)

    mean = pad((fixed + warped) / 2, 2, np.nan)
    g = np.array(
        [
            correlate(mean[..., 2:-2], derivative, np.ones(1)),
            correlate(mean[..., 2:-2, :], derivative),
        ]
    )
    scale = 1 / np.sqrt((g**2).sum(axis=0) + relaxation.softening)
    rest = (warped - fixed - (g * u).sum(axis=0)) * scale  # the misfit is g·u + rest
    g, rest = np.where(np.isnan(rest), 0, g * scale), np.nan_to_num(rest)

    steepness = ((_moved(u, 1, 0) - u) ** 2 + (_moved(u, 0, 1) - u) ** 2).sum(axis=0)
    link = relaxation.smoothness / np.sqrt(steepness + relaxation.slope_floor**2)
    links = {
        (1, 0): link,
        (0, 1): link,
        (-1, 0): _moved(link, -1, 0),
        (0, -1): _moved(link, 0, -1),
    }
    tied = sum(links.values())
    weight = 1 / np.hypot((g * u).sum(axis=0) + rest, relaxation.misfit_floor)
    gain = weight / (tied + weight * (g**2).sum(axis=0))
    before = None
    for _ in range(relaxation.sweeps):
        around = sum(link * _moved(u, *offset) for offset, link in links.items()) / tied
        solved = around - gain * g * ((g * around).sum(axis=0) + rest)
        if before is not None:
            solved += relaxation.momentum * (solved - before)
        before, u = u, solved.clip(-relaxation.limit, relaxation.limit)
    encode_all(list(u[..., halo:-halo, halo:-halo]), results)


@primitives.rate_flow.reference
def _rate_flow(
    backend: NumpyBackend,
    images: Sequence[Source],
    flow: Sequence[Source],
    matches: Matches,
    nearby: Matches | None,
    results: Sequence[Target],
    rating: Rating,
) -> None:
    reference, moving = (np.isnan(decode(image)) for image in images)
    u, fit = np.array([decode(part) for part in flow[:2]]), decode(flow[2])

    margin, half = np.zeros_like(fit), CELL * matches.scale // 2
    for offset in itertools.product((-half, half), repeat=2):
        found = _spread(matches, u.shape, *offset)
        agrees = np.abs(found[:2] * matches.scale - u).max(axis=0) < matches.scale
        margin = np.maximum(margin, found[2] * agrees)
    if nearby is not None:
        margin = np.minimum(margin, _spread(nearby, u.shape)[2])
    spans = (rating.span, 0), (0, rating.span)
    bend = np.abs([_moved(u, y, x) + _moved(u, -y, -x) - 2 * u for y, x in spans]).max(axis=(0, 1))
    with np.errstate(divide="ignore", over="ignore"):
        doubt = rating.caution * (1 / fit - 1) + (rating.half_margin / margin) ** 2
        doubt += (bend / rating.half_bend) ** 2

    here = np.indices(fit.shape[-2:])
    y, x = (np.floor(here[axis] + u[axis] + 0.5).astype(int) for axis in range(2))
    destination = read_at(moving.astype(fit.dtype), y, x)  # 1 in a hole, and NaN outside
    is_beyond = np.isnan(destination) | (np.abs(u).max(axis=0) > rating.limit)
    confidence = np.where(is_beyond, 0, 1 / (1 + doubt))
    is_missing = reference | moving | (destination == 1)
    encode_all([np.where(is_missing, np.nan, field) for field in (*u, confidence)], results)


def _spread(matches: Matches, shape: tuple[int, ...], dy: int = 0, dx: int = 0) -> Values:
    """Return the match of the cell at this offset from each pixel of an image."""
    y, x = np.arange(shape[-2]) + dy, np.arange(shape[-1]) + dx
    return _read_nearest(matches.fields, y // (CELL * matches.scale), x // (CELL * matches.scale))


def _warp_linearly(image: Values, flow: Values) -> Values:
    """Return the image where the flow leads, or NaN if any of the four pixels there is missing."""
    whole, here = np.floor(flow), np.indices(image.shape[-2:])
    (y, x), (down, across) = (here[k] + whole[k].astype(int) for k in range(2)), flow - whole
    upper, lower = (
        (1 - across) * read_at(image, row, x) + across * read_at(image, row, x + 1)
        for row in (y, y + 1)
    )
    return np.asarray((1 - down) * upper + down * lower)


def _read_nearest(values: Values, rows: Indices, columns: Indices) -> Values:
    return values.take(rows, -2, mode="clip").take(columns, -1, mode="clip")


def _moved(values: Values, dy: int, dx: int) -> Values:
    """Return the value at this offset from each pixel, or the nearest one inside the image."""
    return _read_nearest(values, np.arange(values.shape[-2]) + dy, np.arange(values.shape[-1]) + dx)


def _compute_terms(*images: Values, step: LucasKanadeStep) -> tuple[Values, ...]:
    """Return the six terms of `refine_flow` at each pixel, before the window sums them."""
    fixed, warped, dy, dx = images
    mean = pad(np.nan_to_num((fixed + warped) / 2), 2, 0)
    change = pad(np.nan_to_num(warped - fixed), 2, 0)
    gy = correlate(mean, step.derivative, step.smoother)
    gx = correlate(mean, step.smoother, step.derivative)
    gt = correlate(change, step.smoother, step.smoother)
    is_valid = pad(~np.isnan(fixed + warped), 1, False)
    is_inner = np.all([_moved(is_valid, *at) for at in ((-1, 0), (1, 0), (0, -1), (0, 1))], axis=0)
    kept = (is_valid * np.where(is_inner, 1, step.rim_weight))[..., 1:-1, 1:-1].astype(gy.dtype)
    gy, gx, gt = kept * gy, kept * gx, kept * gt
    w = 1 / (gy**2 + gx**2 + gt**2 + step.softening)
    yy, yx, xx = w * gy**2 + step.stiffness, w * gy * gx, w * gx**2 + step.stiffness
    return yy, yx, xx, yy * dy + yx * dx - w * gy * gt, yx * dy + xx * dx - w * gx * gt, w * gt**2


def _local_mean(values: Values, taps: Weights) -> tuple[Values, Values]:
    """Return the weighted mean of the valid values around each pixel, and their total weight."""
    support = sum_in_window((~np.isnan(values)).astype(values.dtype), taps)
    return sum_in_window(np.nan_to_num(values), taps) / support, support

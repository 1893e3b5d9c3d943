"""The numerical schemes of diffusion, and the steps that they can take."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ...core import checks
from .primitives import Scheme

SCHEMES = ("optimal", "split", "standard", "nonnegative", "aos")
FOUR_NEIGHBOUR_LIMIT = 0.25

_FIXED_LIMITS = {"standard": FOUR_NEIGHBOUR_LIMIT, "nonnegative": FOUR_NEIGHBOUR_LIMIT, "aos": 0.5}
_MAX_STEPS = 1_000_000


def check_scheme(name: Any, step: Any, damping: Any, ndim: int, isotropic: float) -> Scheme:
    """Validate a scheme's arguments, and return the scheme with its longest step.

    `isotropic` is an upper bound on the smaller eigenvalue of the diffusion tensor. It lowers the
    stable limit of the split scheme.
    """
    name = checks.choice(name, "scheme", SCHEMES)
    damping = checks.number(damping, "damping", min=0, max=1)
    if name in _FIXED_LIMITS:  # these see a checkerboard, and need no damping
        return Scheme(name, check_step(step, _FIXED_LIMITS[name], f"the {name} scheme"))
    limit = _optimal_limit(ndim, damping, isotropic if name == "split" else 0)
    subject = f"the {name} scheme" + (f" with damping={damping:.3g}" if damping else "")
    return Scheme(name, check_step(step, limit, subject), damping)


def check_step(step: Any, limit: float, subject: str) -> float:
    """Return `step` if it is stable, or a default if it is None. Errors name `subject`."""
    if step is None:  # at the limit itself, the fastest pattern would flip and never fade
        return min(1.0, 0.8 * limit)
    checked = checks.positive(step, "step")
    if checked > limit:
        raise ValueError(f"step={step} is not stable; the limit of {subject} is {limit:g}")
    return checked


def divide_time(time: Any, scheme: Scheme) -> tuple[int, Scheme]:
    """Divide `time` into as few equal steps as the scheme allows.

    Return their number, and the scheme with their length.
    """
    time = checks.number(time, "time", min=0)
    if time > _MAX_STEPS * scheme.step:
        raise ValueError(
            f"time={time:g} takes more than {_MAX_STEPS:,} steps of {scheme.step:g}; "
            f"it must be at most {_MAX_STEPS * scheme.step:g}"
        )
    count = math.ceil(time / scheme.step * (1 - 1e-12))  # 0.6 / 0.2 is not quite 3
    return count, scheme._replace(step=time / count) if count else scheme


@lru_cache(maxsize=64)
def _optimal_limit(ndim: int, damping: float, isotropic: float) -> float:
    """Return the longest stable step of the optimal or split scheme, rounded down to three digits.

    By von Neumann's analysis, it is 2 over the fastest rate at which any plane wave decays.
    """
    waves = np.meshgrid(*[np.linspace(0, np.pi, 49)] * ndim, sparse=True)
    smoothers = [(10 + 6 * np.cos(k)) / 16 for k in waves]
    slopes = (np.sin(k) * math.prod(smoothers) / s for k, s in zip(waves, smoothers, strict=True))
    rate = (
        sum(slope**2 for slope in slopes)
        + isotropic * sum(4 * np.sin(k / 2) ** 2 for k in waves)
        + damping * (1 - math.prod(1 - np.sin(k / 2) ** 4 for k in waves))
    )
    limit = 2 / float(np.max(rate))
    scale = 100 if limit >= 1 else 1000
    return math.floor(limit * scale + 1e-9) / scale

"""Flow through a sequence of frames, from its structure tensor in space and time."""

from typing import Any, NamedTuple

import numpy as np

from ...core import checks
from ...engine.operation import Context, Operation, OutputSpec
from ..derivatives import masks
from ..derivatives.masks import GradientFamily
from ..registry import Example, operator
from . import primitives
from .primitives import TensorFlow

FULL_FLOW = 2
"""The `case` of a pixel where both components of the flow are known."""
WINDOW_RADIUS = 2
"""The radius of the binomial window that averages the tensor along t, y and x."""

_MAX_TAPS = 13
# It takes four gradients to reach this share of the window, and any two fit some motion exactly.
_MIN_SUPPORT = 1 / 8
_ROUNDING = 2e-5  # well above that of float32, so that all types and backends agree
_MAX_SPEED = 4


class SequenceFlow(NamedTuple):
    """The velocity along y and x in pixels per frame, its confidence, and the kind of estimate."""

    dy: Any
    dx: Any
    confidence: Any
    case: Any


class SequenceFlowOperation(Operation):
    results = (
        OutputSpec("dy", "other"),
        OutputSpec("dx", "other"),
        OutputSpec("confidence", "other"),
        OutputSpec("case", "other", classes=FULL_FLOW + 1),
    )
    result_type = SequenceFlow
    bands = "coupled"
    couples_time = True
    nodata_effect = "added"

    def __init__(self, method: TensorFlow) -> None:
        self.method = method
        self.halo = (len(method.smoother) // 2 + WINDOW_RADIUS,) * 2

    def apply(self, context: Context) -> None:
        primitives.solve_sequence_flow(
            context.backend, context.source, context.targets, self.method
        )


@operator(
    Example(family="optimal3", tolerance=1e-3, outliers=0.01),
    masks=("family",),
    subject="frames",
)
def sequence_flow(
    ndim: int,
    *,
    family: GradientFamily = "optimal5",
    floor: float = 0,
    aperture: float = 0.01,
    misfit: float = 0.25,
) -> Operation:
    """Measure the velocity at each pixel of each frame, by total least squares.

    Time is the last axis that is not in `axes`: by default the frames are (t, y, x). Brightness
    must be conserved, wavelengths be 3 pixels or more, and motion stay below about 1.2 pixels a
    frame; for more, see `optical_flow`. A single frame is refused.

    A result draws on 9 frames, and `mode` extends time as it does space. With ``mode="constant",
    cval=np.nan`` nothing is made up, so results near the ends and edges are right or missing.

    Parameters
    ----------
    family : str or design
        The gradient: a name as in `gradient`, or ``design.gradient(size, ndim=3)`` of odd size.
    floor : float
        There is no estimate unless the mean square of the spatial gradient exceeds this. Set it
        above that of the noise.
    aperture : float
        With eigenvalues μ1 ≥ μ2 ≥ μ3, only the flow normal to an edge is known where
        μ2 ≤ aperture · μ1. Raise it for noisy frames.
    misfit : float
        Elsewhere, there is no estimate unless μ3 ≤ misfit · μ2.

    Returns
    -------
    dy, dx : images
        In pixels per frame; missing where there is no estimate.
    confidence : image
        From 0 to 1. Above 0.8, a result is seldom wrong by a pixel a frame.
    case : image
        0 for no estimate, 1 for the normal flow only, 2 for the full flow.

    See Also
    --------
    optical_flow : Measures large motion between two images.
    track : Follows points with this flow.

    Notes
    -----
    Conserved brightness means gt + dy · gy + dx · gx = 0, where g is the gradient in (t, y, x). The
    structure tensor is the mean of g gᵀ in the window [1, 4, 6, 4, 1] / 16 along each axis. With e1
    and e3 the eigenvectors of its largest and smallest eigenvalues::

        full flow:    (dy, dx) = (e3y, e3x) / e3t
        normal flow:  (dy, dx) = -e1t · (e1y, e1x) / (e1y² + e1x²)

    The confidence is ((μ2 - μ3) / (μ2 + μ3))², or for a normal flow the same of μ1 and μ2, times
    1 - μ3 / μ2. It is divided by 1 + 2 d², where d is the distance to the flow that fits best if
    the brightness may change. It falls to 0 between 2 and 4 pixels a frame.

    References
    ----------
    H. Scharr, Optimale Operatoren in der digitalen Bildverarbeitung, 2000, chapter 8.

    Examples
    --------
    >>> t, y, x = np.indices((9, 16, 16))
    >>> flow = gf.sequence_flow(np.sin(0.7 * (y + 0.25 * t)) + np.sin(0.8 * (x - 0.5 * t)))
    >>> print(*(f"{result[4, 8, 8]:.3f}" for result in flow))
    -0.250 0.500 1.000 2.000
    """
    checks.require_axes(ndim, "sequence_flow", 2)
    ((derivative, smoother, _),) = masks.derivatives(family, [(1, 0, 0)])
    size = max(len(derivative), len(smoother))
    if len(derivative) % 2 == 0 or size > _MAX_TAPS:
        raise ValueError(f"family has {size} taps; it must have an odd number, up to {_MAX_TAPS}")
    derivative, smoother = (np.pad(it, (size - len(it)) // 2) for it in (derivative, smoother))
    return SequenceFlowOperation(
        TensorFlow(
            derivative,
            smoother,
            floor=checks.number(floor, "floor", min=0),
            aperture=checks.number(aperture, "aperture", min=0, max=1),
            misfit=checks.number(misfit, "misfit", min=0, max=1),
            min_support=_MIN_SUPPORT,
            rounding=_ROUNDING,
            max_speed=_MAX_SPEED,
        )
    )

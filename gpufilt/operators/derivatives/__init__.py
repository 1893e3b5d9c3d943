"""Derivatives: gradients, steerable filters, ridges and the structure tensor."""

from . import (
    compiled,
    filter_bank,
    gradients,
    masks,
    primitives,
    reference,
    steerable,
    steering,
    structure_tensor,
)

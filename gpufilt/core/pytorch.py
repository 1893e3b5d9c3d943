"""What PyTorch's tensors need beyond DLPack, which passes on their memory and nothing else."""

import sys
from typing import Any


def is_tensor(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def for_reading(value: Any) -> Any:
    """Return a tensor whose memory holds its values, in a type that NumPy has.

    PyTorch negates and conjugates lazily, by a flag that DLPack lacks. Any other value is returned
    as it is.
    """
    if not is_tensor(value):
        return value
    tensor = _detached(value).resolve_conj().resolve_neg()
    return tensor.float() if _is_short_float(tensor) else tensor


def for_writing(value: Any) -> Any:
    """Return a tensor that may be written through DLPack, and tell autograd that it changes.

    Any other value is returned as it is.
    """
    if not is_tensor(value):
        return value
    if _is_short_float(value):
        raise TypeError(f"out has dtype {value.dtype}; use an integer type, float32 or float64")
    if value.is_neg() or value.is_conj():
        raise ValueError("out is a negated or conjugated view of a tensor; give a plain tensor")
    if any(size > 1 and not step for size, step in zip(value.shape, value.stride(), strict=True)):
        raise ValueError("out is an expanded tensor, whose pixels share memory; clone() it first")
    tensor = _detached(value)
    if not tensor.is_inference():
        sys.modules["torch"].autograd.graph.increment_version(tensor)
    return tensor


def _detached(tensor: Any) -> Any:
    if not tensor.requires_grad:
        return tensor
    if sys.modules["torch"].is_grad_enabled():
        raise ValueError(
            "a tensor has requires_grad=True, but no gradient flows through gpufilt's operators; "
            "give tensor.detach(), or call them under torch.no_grad()"
        )
    return tensor.detach()


def _is_short_float(tensor: Any) -> bool:
    """Return whether the type is bfloat16 or one of the 8-bit floats, which NumPy lacks."""
    is_short = tensor.is_floating_point() and tensor.element_size() < 4
    return bool(is_short and tensor.dtype != sys.modules["torch"].float16)

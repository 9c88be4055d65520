"""Convolution with fixed filters, as accurate as its input's type whatever torch's settings."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor


def fixed(operation: Callable[..., Tensor], x: Tensor, weight: Tensor, stride: Any) -> Tensor:
    """`conv2d` or `conv_transpose2d`, without autocast or TF32, in both directions of autograd.

    The switches for TF32 belong to the whole process, so it is avoided by way of float64.
    """
    kind = x.device.type
    wide = x.double() if x.dtype == torch.float32 and _may_round(kind) else x
    casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    with torch.autocast(kind, enabled=False) if casts else nullcontext():
        return operation(wide, weight.to(wide), stride=stride).to(x.dtype)


def _may_round(kind: str) -> bool:
    """Whether float32 convolutions may drop bits. cuDNN's do by default, and oneDNN's if asked."""
    if kind == "cpu":
        settings = getattr(torch.backends.mkldnn, "conv", None)  # older versions never round
        return getattr(settings, "fp32_precision", None) in ("tf32", "bf16")
    return kind == "cuda"

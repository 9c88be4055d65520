"""Convolution with fixed filters, as accurate as its input's type whatever torch's settings."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from vqtorch.kernels.precision import may_round


def fixed(operation: Callable[..., Tensor], x: Tensor, weight: Tensor, stride: Any) -> Tensor:
    """`conv2d` or `conv_transpose2d`, without autocast or TF32, in both directions of autograd."""
    kind = x.device.type
    wide = x.double() if x.dtype == torch.float32 and may_round(kind, "conv") else x
    casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    with torch.autocast(kind, enabled=False) if casts else nullcontext():
        return operation(wide, weight.to(wide), stride=stride).to(x.dtype)

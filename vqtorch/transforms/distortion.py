"""Squared error between 8-bit samples, and its name in decibels."""

import math

from torch import Tensor


def squared_error(a: Tensor, b: Tensor) -> int:
    """The exact sum, taken in parts so that a large image needs little memory."""
    pairs = zip(a.flatten().split(1 << 22), b.flatten().split(1 << 22), strict=True)
    return sum(int((x.int() - y).square().sum()) for x, y in pairs)


def decibels(mean_squared_error: float) -> float:
    """The PSNR, which is infinite for no error."""
    return 10 * math.log10(255**2 / mean_squared_error) if mean_squared_error else math.inf

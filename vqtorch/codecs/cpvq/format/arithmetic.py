"""The format page's R, clamp and bucket, on integers."""

import numpy as np

from vqtorch.jit import compiled, int64

# Buckets are a logarithmic scale, with four buckets to an octave: 0 to 7 have
# their own, 8 and 9 share the next, and so on.
MAX_BUCKETED = 4095
BUCKETS = np.array(
    [
        value if value < 8 else 4 * value.bit_length() - 12 + (value >> (value.bit_length() - 3))
        for value in range(MAX_BUCKETED + 1)
    ],
    np.uint8,
)


@compiled(inline=True)
def round_shift(value: int, bits: int) -> int:
    """value / 2^bits, with halves rounded up."""
    return (value + (1 << (bits - 1))) >> bits


@compiled(inline=True)
def clamp(value: int, limit: int) -> int:
    return min(max(value, -limit), limit)


@compiled(inline=True)
def bucket(value: int) -> int:
    return int64(BUCKETS[min(value, MAX_BUCKETED)])

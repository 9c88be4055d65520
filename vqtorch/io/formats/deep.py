"""AVIF and JPEG 2000 beyond 8 bits, through imagecodecs."""

import re
import struct

import numpy as np

from vqtorch.io import metadata

_HIGH_BIT_DEPTH, _TWELVE_BIT = 0x40, 0x20  # in the third byte of an av1C box
_SIZ_TO_DEPTH = 38  # bytes between a JPEG 2000 SIZ marker and its first component's depth


def avif_depth(data: bytes) -> int:
    found = re.search(rb"av1C..(.)", data, re.S)
    flags = found[1][0] if found else 0
    return 12 if flags & _TWELVE_BIT else 10 if flags & _HIGH_BIT_DEPTH else 8


def avif_tags(data: bytes) -> metadata.Tags:
    found = re.search(rb"colrnclx(.{4})", data, re.S)
    return metadata.code_points(*struct.unpack(">HH", found[1])) if found else {}


def jpeg2000_depth(data: bytes) -> int:
    found = re.search(rb"\xff\x4f\xff\x51.{%d}(.)" % _SIZ_TO_DEPTH, data, re.S)
    return (found[1][0] & 0x7F) + 1 if found else 8  # the top bit is for signed samples


def decode(data: bytes, format: str, depth: int) -> tuple[np.ndarray, int | None]:
    """The samples [H, W, C], and their white unless they are signed."""
    import imagecodecs

    if format == "AVIF":
        samples = imagecodecs.avif_decode(data, 0)
    else:
        samples = imagecodecs.jpeg2k_decode(data, planar=False)
    return np.atleast_3d(samples), 2**depth - 1 if samples.dtype.kind == "u" else None

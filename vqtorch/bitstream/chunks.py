"""What a `.vq` file stores losslessly beside the payload: alpha, the depth and metadata."""

import zlib

import numpy as np
import torch
from torch import Tensor

from vqtorch.bitstream.container import FIRST_VERSION, Container
from vqtorch.errors import Error, FormatError
from vqtorch.io.metadata import TAG_SIZES, Metadata, valid
from vqtorch.limits import DEPTHS, MAX_PROFILE_BYTES

ALPHA = b"ALPH"  # of version 1. A later version has alpha in its payload.
BITS = b"BITS"
_DEFLATED = {b"iccp": "ICC profile", b"exif": "EXIF", b"xmp ": "XMP"}


def pack(alpha: Tensor | None, known: Metadata) -> dict[bytes, bytes]:
    chunks = {name.lower(): body for name, body in known.tags.items()}
    for tag, body in zip(_DEFLATED, (known.profile, known.exif, known.xmp), strict=True):
        if len(body or b"") > MAX_PROFILE_BYTES:
            raise Error(f"its {_DEFLATED[tag]} is over the limit of {MAX_PROFILE_BYTES:,} bytes")
        if body:
            chunks[tag] = zlib.compress(body, 9)
    if known.bits > 8:
        chunks[BITS] = bytes([known.bits])
    if alpha is not None:
        plane = alpha[0].cpu().numpy()
        from_above = np.diff(plane, axis=0, prepend=np.uint8(0))
        ways = b"\0" + plane.tobytes(), b"\1" + from_above.tobytes()
        chunks[ALPHA] = min(map(zlib.compress, ways), key=len)
    return chunks


def check_known(file: Container) -> None:
    """As in PNG, a chunk whose tag starts with a capital cannot be passed over."""
    for tag in file.chunks:
        if tag[:1].isupper() and tag not in (ALPHA, BITS):
            raise FormatError(f"its {tag.decode('latin-1')!r} chunk needs a newer vqtorch")


def alpha(file: Container) -> Tensor | None:
    """uint8 [1, H, W], if the file has alpha in a chunk."""
    if file.channels % 2 or file.version > FIRST_VERSION:
        return None
    size = 1 + file.height * file.width
    data = _inflate(file.chunks.get(ALPHA, b""), size, "alpha channel")
    if len(data) != size or data[0] > 1:
        raise FormatError("damaged: the alpha channel does not fit the image")
    rows = np.frombuffer(data, np.uint8, offset=1).reshape(1, file.height, file.width)
    return torch.from_numpy(rows.cumsum(1, dtype=np.uint8) if data[0] else rows.copy())


def metadata(file: Container) -> Metadata:
    profile, exif, xmp = (
        _inflate(file.chunks[tag], MAX_PROFILE_BYTES, what) if tag in file.chunks else b""
        for tag, what in _DEFLATED.items()
    )
    tags = {name: file.chunks.get(name.lower(), b"") for name in TAG_SIZES}
    return Metadata(profile or None, valid(tags), exif, xmp, bits(file))


def bits(file: Container) -> int:
    body = file.chunks.get(BITS, b"\x08")
    least, most = DEPTHS
    if len(body) != 1 or not least <= body[0] <= (most if file.version > FIRST_VERSION else least):
        raise FormatError("damaged: its depth is not valid")
    return body[0]


def _inflate(data: bytes, limit: int, what: str) -> bytes:
    stream = zlib.decompressobj()
    try:
        inflated = stream.decompress(data, limit + 1)
    except zlib.error:
        inflated = b""
    if not stream.eof or len(inflated) > limit:
        raise FormatError(f"damaged: the {what} cannot be read")
    return inflated

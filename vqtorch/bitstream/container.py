"""The `.vq` file: a header, optional chunks, a codec's payload and a checksum (docs/formats.md)."""

import struct
import zlib
from dataclasses import dataclass, field

from vqtorch.errors import FormatError

MAGIC = b"\x89VQ\n"
VERSION = 1
FINGERPRINT_BYTES = 6

_HEADER = struct.Struct(f"<4sBBBBII{FINGERPRINT_BYTES}sI")
_CHUNK = struct.Struct("<4sI")
_CHECKSUM = struct.Struct("<I")


@dataclass(frozen=True)
class Container:
    codec: int
    channels: int
    width: int
    height: int
    fingerprint: str  # of the model, in hexadecimal
    payload: bytes
    chunks: dict[bytes, bytes] = field(default_factory=dict)

    def pack(self) -> bytes:
        header = _HEADER.pack(
            MAGIC,
            VERSION,
            self.codec,
            self.channels,
            len(self.chunks),
            self.width,
            self.height,
            bytes.fromhex(self.fingerprint),
            len(self.payload),
        )
        chunks = [_CHUNK.pack(tag, len(body)) + body for tag, body in self.chunks.items()]
        data = b"".join([header, *chunks, self.payload])
        return data + _CHECKSUM.pack(zlib.crc32(data))

    @classmethod
    def unpack(cls, data: bytes) -> "Container":
        if not data:
            raise FormatError("the file is empty")
        if not MAGIC.startswith(data[: len(MAGIC)]):
            raise FormatError("not a .vq file")
        if len(data) > len(MAGIC) and (version := data[len(MAGIC)]) > VERSION:
            raise FormatError(
                f"format version {version} needs a newer vqtorch; this one reads up to {VERSION}"
            )
        at = 0

        def take(length: int) -> bytes:
            nonlocal at
            at += length
            if at > len(data):
                raise FormatError(f"truncated: it has {len(data)} bytes and needs at least {at}")
            return data[at - length : at]

        fields = _HEADER.unpack(take(_HEADER.size))
        _, version, codec, channels, chunk_count, width, height, fingerprint, length = fields
        chunks = {}
        for _ in range(chunk_count):
            tag, size = _CHUNK.unpack(take(_CHUNK.size))
            chunks[tag] = take(size)
        payload = take(length)
        if (zlib.crc32(data[:at]),) != _CHECKSUM.unpack(take(_CHECKSUM.size)):
            raise FormatError("damaged: the checksum does not match")
        if at < len(data):
            raise FormatError(f"damaged: {len(data) - at} stray bytes follow the checksum")
        if not (version and width and height and 1 <= channels <= 4):
            raise FormatError("damaged: the header describes no image")
        return cls(codec, channels, width, height, fingerprint.hex(), payload, chunks)

"""The `.vq` file: a header, optional chunks, a codec's payload and a checksum (docs/formats.md)."""

import io
import struct
import zlib
from dataclasses import dataclass, field
from typing import BinaryIO

from vqtorch.errors import FormatError

MAGIC = b"\x89VQ\n"
VERSION = 1
VIDEO = 4  # the codec of clips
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
    version: int = VERSION

    def pack(self) -> bytes:
        header = _HEADER.pack(
            MAGIC,
            self.version,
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
        """The whole of an image's file."""
        file = cls.read(stream := io.BytesIO(data))
        if file.codec == VIDEO:
            raise FormatError("it holds a clip, not an image: use decode_clip")
        if stray := len(data) - stream.tell():
            raise FormatError(f"damaged: {stray} stray bytes follow the checksum")
        return file

    @classmethod
    def read(cls, stream: BinaryIO) -> "Container":
        """From the start of a file up to the checksum, which a clip's packets follow."""
        size, checksum = stream.seek(0, io.SEEK_END), 0
        stream.seek(0)
        _check_start(stream.read(len(MAGIC) + 1))
        stream.seek(0)

        def take(length: int) -> bytes:
            nonlocal checksum
            if (end := stream.tell() + length) > size:
                raise FormatError(f"truncated: it has {size} bytes and needs at least {end}")
            checksum = zlib.crc32(data := stream.read(length), checksum)
            return data

        fields = _HEADER.unpack(take(_HEADER.size))
        _, version, codec, channels, chunk_count, width, height, fingerprint, length = fields
        chunks = {}
        for _ in range(chunk_count):
            tag, count = _CHUNK.unpack(take(_CHUNK.size))
            chunks[tag] = take(count)
        payload = take(length)
        if (checksum,) != _CHECKSUM.unpack(take(_CHECKSUM.size)):
            raise FormatError("damaged: the checksum does not match")
        if not (version and width and height and 1 <= channels <= 4):
            raise FormatError("damaged: the header describes no image")
        return cls(codec, channels, width, height, fingerprint.hex(), payload, chunks, version)


def _check_start(start: bytes) -> None:
    if not start:
        raise FormatError("the file is empty")
    if not MAGIC.startswith(start[: len(MAGIC)]):
        raise FormatError("not a .vq file")
    if len(start) > len(MAGIC) and (version := start[len(MAGIC)]) > VERSION:
        raise FormatError(
            f"format version {version} needs a newer vqtorch; this one reads up to {VERSION}"
        )


def holds(codec: int, start: bytes) -> bool:
    """Judged by the first six bytes of a file."""
    return start.startswith(MAGIC) and start[5:6] == bytes([codec])


def holds_clip(start: bytes) -> bool:
    return holds(VIDEO, start)

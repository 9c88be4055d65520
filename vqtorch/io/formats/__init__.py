"""A reader for each family of image formats. Each gives a `Raster`, and none needs torch."""

from pathlib import Path
from typing import IO

from vqtorch.errors import FormatError, decoding
from vqtorch.io import isolation, kinds
from vqtorch.io.files import START_BYTES
from vqtorch.io.formats import heif, jpegxl, pillow, tiff
from vqtorch.io.samples import Raster, Reading


def read(file: IO[bytes], suffix: str, reading: Reading, path: Path | None = None) -> Raster:
    """An open file, by its content. With its `path`, a TIFF need not be read whole."""
    file.seek(0)
    if not (start := file.read(START_BYTES)):
        raise FormatError("the file is empty")
    file.seek(0)
    with decoding(), kinds.lenience:
        kind = kinds.format_of(start)
        if kind == "TIFF":
            return tiff.read(file, reading, path)
        if kind == "HEIF":
            return isolation.call(heif.read, file.read(), reading)
        if kind == "JPEG XL":
            return isolation.call(jpegxl.read, file.read(), reading)
        if (raster := pillow.read(file, kind, reading)) is not None:
            return raster

    if suffix.lower() == ".vq":
        raise FormatError("a .vq file must be decoded first")
    if foreign := kinds.foreign_format(start, suffix):
        raise FormatError(f"vqtorch does not read {foreign}; convert it to PNG or TIFF")
    raise FormatError("not an image, or one whose header is damaged")

"""TIFF, through tifffile, which gives the samples as they are stored."""

import io
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image

from vqtorch.errors import FormatError
from vqtorch.io import exif, isolation, kinds, metadata, samples
from vqtorch.io.formats import pillow
from vqtorch.io.samples import Raster, Reading
from vqtorch.limits import check_pixels, check_samples

WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE, CMYK, YCBCR = 0, 1, 2, 3, 5, 6  # photometric
_COLOURS = {WHITE_IS_ZERO: 1, BLACK_IS_ZERO: 1, RGB: 3, PALETTE: 1, CMYK: 4, YCBCR: 3}
_LAB = 8
_UNCOMPRESSED, _JPEG = 1, 7
_PLANAR = 2
_FOR_LIBTIFF = (2, 3, 4, 6, 32771, 32809)  # the fax codes, old-style JPEG and ThunderScan
_UNSPECIFIED, _PREMULTIPLIED, _STRAIGHT = 0, 1, 2  # what an extra sample is
_PHOTOMETRIC, _TRANSFER_FUNCTION, _PROFILE = 262, 301, 34675


def read(file: IO[bytes], reading: Reading, path: Path | None) -> Raster:
    """Only a file that needs no decompressor is read in this process."""
    import tifffile

    with tifffile.TiffFile(file) as tiff:
        page = _first_page(tiff, reading)
        if page.compression == _UNCOMPRESSED and not _is_for_libtiff(page):
            return _read_page(tiff, page, file, reading)
    file.seek(0)
    return isolation.call(_read_compressed, path or file.read(), reading)


def _read_compressed(source: Path | bytes, reading: Reading) -> Raster:
    import tifffile

    file = source.open("rb") if isinstance(source, Path) else io.BytesIO(source)
    with file, tifffile.TiffFile(file) as tiff:
        return _read_page(tiff, _first_page(tiff, reading), file, reading)


def _first_page(tiff: Any, reading: Reading) -> Any:
    """Checked, before anything is allocated. tifffile would fill missing parts with zeros."""
    if not tiff.pages:
        raise FormatError("cannot be decoded: it is truncated, or holds no image")
    page = tiff.pages.first
    check_pixels(page.imagewidth, page.imagelength, reading.max_pixels)
    if page.dtype is None or page.dtype.kind not in "biuf":
        raise FormatError("its samples are not plain integers or floats")
    if not page.size or page.samplesperpixel < _COLOURS.get(page.photometric, 1):
        raise FormatError("cannot be decoded: its header describes no image")
    if page.photometric not in (*_COLOURS, _LAB):
        raise FormatError("this kind of TIFF is not grey, RGB, indexed, CMYK, YCbCr or Lab")
    check_samples(max(page.size, math.prod(page.chunks)), reading.max_pixels)

    if min(len(page.dataoffsets), len(page.databytecounts)) < math.prod(page.chunked):
        raise FormatError("cannot be decoded: some of its strips or tiles are missing")
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    fills_gaps = page.compression in (_JPEG, *_FOR_LIBTIFF)  # the other decoders notice
    if fills_gaps and max(ends) > tiff.filehandle.size:
        raise FormatError("cannot be decoded: the image file is truncated")
    return page


def _is_for_libtiff(page: Any) -> bool:
    """What tifffile cannot decode, or leaves in another colour space."""
    if page.compression == _JPEG and page.photometric in (RGB, YCBCR):
        return page.planarconfig == _PLANAR and page.bitspersample == 8
    return page.photometric in (YCBCR, _LAB) or page.compression in _FOR_LIBTIFF


def _read_page(tiff: Any, page: Any, file: IO[bytes], reading: Reading) -> Raster:
    notices = []
    if page.is_reduced:
        notices.append("its first page is a small preview, and that is used")
    elif page.imagedepth > 1 or _has_more_pages(tiff):
        notices.append(samples.SEVERAL_FRAMES)
    found, remarks = _metadata(page, file, reading)
    orientation = page.tags.valueof(exif.ORIENTATION) or exif.orientation_in(found.xmp)

    if _is_for_libtiff(page):
        with kinds.opened(file) as image:
            raster = pillow.from_image(image)  # which is upright already
        found = replace(found.upright(orientation), profile=raster.metadata.profile)
    else:
        raster = replace(_raster(page, found.profile), orientation=orientation)
    return replace(raster, metadata=found, notices=(*notices, *raster.notices, *remarks))


def _has_more_pages(tiff: Any) -> bool:
    """Without counting them, which can take long."""
    try:
        return tiff.pages[1] is not None
    except Exception:  # there is none, or it is damaged
        return False


def _raster(page: Any, profile: bytes | None) -> Raster:
    # The axes are planes, depth, rows, columns and the samples of a pixel.
    stored = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    stored = np.moveaxis(stored, 0, 2).reshape(page.imagelength, page.imagewidth, -1)
    stored = stored.view(np.uint8) if stored.dtype == bool else stored
    colours, count = _COLOURS[page.photometric], stored.shape[2]
    alpha, premultiplied = _alpha_band(page, colours)
    bands = [*range(colours), *alpha]
    notices: tuple[str, ...] = ()
    if len(bands) < count:
        stored, notices = stored[..., bands], (_bands_notice(count, colours, alpha),)

    white = _white(page)
    if page.photometric == PALETTE:
        return Raster(_looked_up(stored, page.colormap, white, profile), notices=notices)
    return Raster(
        stored,
        notices=notices,
        white=white,
        cmyk=page.photometric == CMYK,
        white_is_zero=page.photometric == WHITE_IS_ZERO and _PHOTOMETRIC in page.tags,
        premultiplied=premultiplied,
    )


def _white(page: Any) -> int | None:
    """For samples of fewer bits than the type that holds them."""
    bits = page.bitspersample
    if page.dtype.kind in "if" or not isinstance(bits, int):  # tifffile widens RGB 5:6:5 itself
        return None
    return None if bits in (8, 16, 32, 64) else 2**bits - 1


def _alpha_band(page: Any, colours: int) -> tuple[list[int], bool]:
    """Its place, if there is one, and whether the colours have been multiplied by it."""
    extras = list(page.extrasamples)[: page.samplesperpixel - colours]
    for place, kind in enumerate(extras, colours):
        if kind in (_PREMULTIPLIED, _STRAIGHT):
            return [place], kind == _PREMULTIPLIED
    undeclared = (colours, page.samplesperpixel) == (3, 4) and extras != [_UNSPECIFIED]
    return [3] if undeclared else [], False


def _bands_notice(count: int, colours: int, alpha: list[int]) -> str:
    name = {1: "grey", 3: "RGB", 4: "CMYK"}[colours]
    used = "band 1 is" if colours == 1 else f"bands 1 to {colours} are"
    with_alpha = f", and band {alpha[0] + 1} as alpha" if alpha else ""
    return f"it has {count} bands; only {used} used, as {name}{with_alpha}"


def _looked_up(
    stored: np.ndarray, colormap: np.ndarray, white: int | None, profile: bytes | None
) -> np.ndarray:
    """uint8. The table should have 16 bits, but some programs write 8."""
    table = (colormap.T >> 8 if colormap.max() > 255 else colormap.T).astype(np.uint8)
    alpha = np.rint(stored[..., 1:] * (255 / (white or np.iinfo(stored.dtype).max)))
    pixels = np.concatenate([table[stored[..., 0]], alpha.astype(np.uint8)], 2)
    return samples.without_equal_channels(pixels, profile)


def _metadata(page: Any, file: IO[bytes], reading: Reading) -> tuple[metadata.Metadata, list[str]]:
    """With notices of what is left out."""
    profile, xmp = page.tags.valueof(_PROFILE), exif.as_bytes(page.tags.valueof(exif.XMP))
    profile = profile if isinstance(profile, bytes) and profile else None
    tags: metadata.Tags = {}
    with suppress(TypeError, ValueError, ZeroDivisionError):  # damaged tags are as good as none
        present = [page.tags[code] for code in exif.TAGGING if code in page.tags]
        tags = metadata.from_tiff_fields({tag.code: _numbers(tag.value) for tag in present})

    notices, block = [], b""
    if _TRANSFER_FUNCTION in page.tags and not profile:
        notices.append("its transfer function is left out")
    if reading.metadata:
        try:
            block = _exif_block(file)
        except Exception:
            notices.append("its EXIF cannot be read, and is left out")
    return metadata.Metadata(profile, tags, block, xmp), notices


def _numbers(value: Any) -> list[float]:
    """tifffile gives rationals as a flat tuple of their terms."""
    if not isinstance(value, tuple):
        return [float(value)]
    return [above / below for above, below in zip(value[::2], value[1::2], strict=True)]


def _exif_block(file: IO[bytes]) -> bytes:
    file.seek(0)
    (fields := Image.Exif()).load_from_fp(file)
    return exif.as_bytes(exif.descriptive(fields))

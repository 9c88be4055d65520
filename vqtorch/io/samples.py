"""From what a file stores (any depth, a palette, a colour key, CMYK, a turn) to plain pixels."""

import io
import logging
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image, ImageCms

from vqtorch.errors import Error, FormatError
from vqtorch.limits import check_pixels

TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@dataclass
class Raster:
    pixels: np.ndarray  # [H, W, C]; uint8 by the time that it leaves this module
    profile: bytes | None
    notices: list[str] = field(default_factory=list)


def from_pillow(image: Image.Image, file: IO[bytes] | None = None) -> Raster:
    """`file`, if the image was just opened from it, gives what Pillow drops of a 16-bit PNG."""
    notices = []
    if file and image.format != "MPO" and getattr(image, "is_animated", False):
        notices.append("it has several frames; the first is used")
    stored = _stored_mode(image)
    image.load()  # Pillow turns a TIFF upright here, and drops its orientation tag
    profile = image.info.get("icc_profile") or None

    if image.mode == "CMYK":
        pixels, profile = from_cmyk(image, profile), None
    elif image.mode in ("P", "PA"):
        pixels = _from_palette(image, keep_rgb=profile is not None)
    elif image.mode == "1" or _is_widened(image):
        pixels = np.asarray(image.convert("L"))
    elif image.mode in ("L", "LA", "RGB", "RGBA", "F") or image.mode.startswith("I"):
        pixels = np.asarray(image)
    else:
        pixels = np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
        profile = None
    pixels = np.atleast_3d(pixels)

    key = None if image.mode in ("P", "PA") else image.info.get("transparency")
    if image.format == "PNG" and stored == "LA;16B":
        pixels = pixels[..., 2:]  # Pillow gives grey and alpha as RGBA
    elif image.format == "PNG" and stored in ("L;2", "L;4") and key is not None:
        levels = 2 ** int(stored[2]) - 1
        key = key * (255 // levels) if key <= levels else key
    elif image.format == "PNG" and stored in ("RGB;16B", "RGBA;16B") and file:
        pixels = pixels.astype(np.uint16) << 8 | _low_bytes(file, stored)
    if ";16" in stored and image.format != "BMP" and pixels.dtype == np.uint8:
        notices.append("16-bit samples are scaled to 8 bits")

    opaque = None
    if key is not None and pixels.shape[2] % 2:
        opaque = (pixels != (255 * bool(key) if image.mode == "1" else key)).any(2, keepdims=True)
    pixels = _to_8_bits(pixels, notices)
    if opaque is not None:
        pixels = np.concatenate([pixels, opaque * np.uint8(255)], 2)
    return Raster(upright(pixels, image.getexif().get(ExifTags.Base.Orientation)), profile, notices)


def _is_widened(image: Image.Image) -> bool:
    """Pillow's `convert("I")` keeps 8-bit levels as they are."""
    return image.mode == "I" and not image.format and np.asarray(image).max() <= 255


def _stored_mode(image: Any) -> str:
    """Pillow's name for the layout in the file, such as "RGB;16B"; known until it is loaded."""
    for tile in getattr(image, "tile", ()):
        args = tile.args if isinstance(tile.args, tuple) else (tile.args,)
        if tile.codec_name.startswith("ppm") and isinstance(args[-1], int) and args[-1] > 255:
            return f"{args[0]};16B"
        return str(args[0]) if args else ""
    return ""


def _low_bytes(file: IO[bytes], stored: str) -> np.ndarray:
    """Pillow keeps the high byte of each sample. Told the other byte order, it keeps the low."""
    image: Any = Image.open(file, formats=["PNG"])
    image.tile = [tile._replace(args=stored.replace("16B", "16L")) for tile in image.tile]
    return np.asarray(image)


def _from_palette(image: Image.Image, keep_rgb: bool) -> np.ndarray:
    pixels = np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
    grey = not keep_rgb and (pixels[..., :1] == pixels[..., 1:3]).all()
    return pixels[..., 2:] if grey else pixels


def from_cmyk(image: Image.Image, profile: bytes | None) -> np.ndarray:
    if profile:
        try:
            source, target = io.BytesIO(profile), ImageCms.createProfile("sRGB")
            return np.asarray(ImageCms.profileToProfile(image, source, target, outputMode="RGB"))
        except ImageCms.PyCMSError:
            pass  # a broken profile is as good as none
    return np.asarray(image.convert("RGB"))


def _to_8_bits(pixels: np.ndarray, notices: list[str]) -> np.ndarray:
    if pixels.dtype == np.uint8:
        return pixels
    if pixels.dtype.kind == "f":
        if not np.isfinite(pixels).all():
            raise Error("the image holds NaN or infinite samples")
        # Floats state no range. Filters overshoot a little, so a little over 1 is still white.
        white = next((top for top in (1, 255, 65535) if pixels.max() < 2 * top), pixels.max())
        notices.append(f"float samples are scaled to 8 bits, with {white:g} as white")
    else:
        white = 65535 if pixels.max() <= 65535 else 2**32 - 1
        pixels = pixels.view(np.uint32) if white > 65535 and pixels.itemsize == 4 else pixels
        notices.append(f"{white.bit_length()}-bit samples are scaled to 8 bits")
    scaled = pixels.astype(np.float32) * np.float32(255 / white)
    return np.rint(scaled).clip(0, 255).astype(np.uint8)


def upright(pixels: np.ndarray, orientation: object) -> np.ndarray:
    """Undo an EXIF orientation, 1 to 8."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


def from_tiff(file: IO[bytes], max_pixels: int) -> Raster:
    """For the TIFFs that Pillow refuses."""
    import tifffile

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # it logs every odd tag
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        page = tiff.pages.first
        check_pixels(page.imagewidth, page.imagelength, max_pixels)
        colours = {0: 1, 1: 1, 2: 3, 3: 1, 5: 4}.get(page.photometric)
        if colours is None or page.imagedepth > 1 or page.samplesperpixel > 8:
            raise FormatError("this kind of TIFF is not grey, RGB, indexed or CMYK")
        notices = ["it has several frames; the first is used"] if len(tiff.pages) > 1 else []
        pixels = page.asarray()
        pixels = np.atleast_3d(np.moveaxis(pixels, 0, 2) if page.axes[0] == "S" else pixels)
        has_alpha = page.extrasamples[:1] in ((1,), (2,))
        profile, orientation = page.iccprofile, page.tags.valueof("Orientation")

        if page.photometric == 3:
            pixels = (page.colormap.T[pixels[..., 0]] >> 8).astype(np.uint8)
            return Raster(upright(pixels, orientation), profile, notices)
        if pixels.dtype.kind in "bu" and page.bitspersample not in (8, 16, 32, 64):
            pixels = np.rint(pixels * (255 / (2**page.bitspersample - 1))).astype(np.uint8)
        pixels = _to_8_bits(pixels[..., : colours + has_alpha], notices)
        colour, alpha = pixels[..., :colours], pixels[..., colours:]
        if page.extrasamples[:1] == (1,):  # premultiplied
            colour = np.rint(colour * (255 / alpha.clip(1))).clip(0, 255).astype(np.uint8)
        if page.photometric == 0:
            colour = 255 - colour
        if page.photometric == 5:
            inks = Image.frombytes("CMYK", colour.shape[1::-1], colour.tobytes())
            colour, profile = from_cmyk(inks, profile), None
    return Raster(upright(np.concatenate([colour, alpha], 2), orientation), profile, notices)

"""The one image reader, and its writer. An image is a uint8 tensor [C, H, W], C from 1 to 4."""

import io
import os
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from PIL import Image, UnidentifiedImageError
from torch import Tensor

from vqtorch import checks
from vqtorch.errors import Error, FormatError, naming, notify
from vqtorch.io import kinds, samples
from vqtorch.io.files import PathLike, write_atomically
from vqtorch.limits import MAX_PIXELS, check_pixels

_LOSSLESS = {
    ".png": "PNG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".webp": "WEBP",
    ".bmp": "BMP",
    ".pgm": "PPM",
    ".ppm": "PPM",
    ".pnm": "PPM",
}


class Picture(NamedTuple):
    pixels: Tensor  # uint8 [C, H, W]
    profile: bytes | None = None  # ICC


def read_image(path: PathLike, *, max_pixels: int = MAX_PIXELS) -> Tensor:
    """Read an image file, whatever its name, as uint8 [C, H, W], upright.

    C is 1 for grey, 2 for grey and alpha, 3 for RGB and 4 for RGBA. Deeper samples are scaled to
    8 bits and an animation gives its first frame, each with a `Notice`.
    """
    return read_picture(path, max_pixels).pixels


def read_picture(path: PathLike, max_pixels: int = MAX_PIXELS) -> Picture:
    source = checks.path(path, "path")
    with naming(path), source.open("rb") as file:
        seekable = file if file.seekable() else io.BytesIO(file.read())
        return parse_picture(seekable, str(path), max_pixels)


def parse_picture(file: IO[bytes], name: str, max_pixels: int = MAX_PIXELS) -> Picture:
    with naming(name):
        start = file.read(4)
        if not start:
            raise FormatError("the file is empty")
        try:
            try:
                with kinds.opened(file) as image:
                    check_pixels(*image.size, max_pixels)
                    raster = samples.from_pillow(image, file)
            except (OSError, SyntaxError, ValueError):
                if start not in samples.TIFF_MAGIC:
                    raise
                raster = samples.from_tiff(file, max_pixels)
        except UnidentifiedImageError as error:
            if name.lower().endswith(".vq"):
                raise FormatError("a .vq file must be decoded first") from error
            raise FormatError("not an image, or one whose header is damaged") from error
        except (Error, MemoryError):
            raise
        except Exception as error:  # decoders answer damaged data with errors of every type
            raise FormatError(f"cannot be decoded: {' '.join(str(error).split())}") from error
        return _finish(raster, f"{name}: ")


def _finish(raster: samples.Raster, prefix: str) -> Picture:
    for notice in raster.notices:
        notify(prefix + notice)
    return Picture(torch.from_numpy(raster.pixels.transpose(2, 0, 1).copy()), raster.profile)


def as_picture(image: Any, batch: bool = False, max_pixels: int = MAX_PIXELS) -> Picture:
    """Take an image in any form: a tensor, a NumPy [H, W, C] array, a PIL image or a path.

    With `batch`, a tensor [B, C, H, W] or an array [B, H, W, C] is taken too.
    """
    if isinstance(image, str | os.PathLike):
        return read_picture(image, max_pixels)
    if isinstance(image, Image.Image):
        if 0 in image.size:
            raise Error("the image is empty")
        return _finish(samples.from_pillow(image), "")
    if not isinstance(image, Tensor | np.ndarray):
        raise Error(
            f"an image is a tensor, a NumPy array or a PIL image, not {type(image).__name__}"
        )

    shape, layout = list(image.shape), "[C, H, W]" if isinstance(image, Tensor) else "[H, W, C]"
    if str(image.dtype).removeprefix("torch.") != "uint8":
        raise Error(f"an image must be uint8, from 0 to 255, not {image.dtype}")
    if isinstance(image, np.ndarray):
        image = torch.from_numpy((np.moveaxis(image, -1, -3) if image.ndim > 2 else image).copy())
    pixels = image[None] if image.ndim == 2 else image
    if pixels.ndim not in (3, 3 + batch) or not 1 <= pixels.shape[-3] <= 4 or not pixels.numel():
        raise Error(f"an image must have shape {layout} with 1 to 4 channels, not {shape}")
    return Picture(pixels)


def to_pillow(image: Tensor) -> Image.Image:
    return Image.fromarray(image.permute(1, 2, 0).squeeze(2).contiguous().cpu().numpy())


def write_picture(picture: Picture, path: Path) -> None:
    """Write losslessly, in the format that the suffix names; PNG if there is none."""
    with naming(path):
        name = _LOSSLESS.get(path.suffix.lower() or ".png")
        if name is None:
            raise Error(f"choose a lossless format for the output: {', '.join(_LOSSLESS)}")
        if name in ("BMP", "PPM") and len(picture.pixels) % 2 == 0:
            raise Error("this format cannot hold the alpha channel; use .png")
        if path.suffix.lower() == ".pgm" and len(picture.pixels) > 1:
            raise Error("this format cannot hold colour; use .ppm or .png")
        if name in ("BMP", "PPM") and picture.profile:
            notify(f"{path}: this format cannot hold the ICC profile, which is left out")
        options: dict[str, Any] = {"lossless": True, "exact": True} if name == "WEBP" else {}
        if picture.profile:
            options["icc_profile"] = picture.profile
        buffer = io.BytesIO()
        try:
            to_pillow(picture.pixels).save(buffer, name, **options)
        except ValueError as error:  # such as WebP's limit on a side
            raise Error(str(error)) from error
        write_atomically(path, buffer.getvalue())

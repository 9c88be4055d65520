"""A JPEG's own DCT coefficients and tables, which Pillow does not give."""

import io
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import ExifTags, Image
from torch import Tensor

from vqtorch.io import kinds, samples


class Component(NamedTuple):
    coefficients: Tensor  # int16 [rows, columns, 64], quantized
    table: Tensor  # float32 [64]
    factors: tuple[float, float]  # pixels for each sample, down and across


class Jpeg(NamedTuple):
    components: list[Component]
    space: str  # GRAYSCALE, YCbCr, RGB, CMYK or YCCK
    height: int
    width: int
    orientation: object
    profile: bytes | None

    def is_chroma(self, component: int) -> bool:
        return self.space.startswith("Y") and component in (1, 2)

    def finish(self, image: Tensor) -> Tensor:
        """From the stored uint8 [C, H, W], with YCbCr undone, to what `read_image` gives."""
        pixels = image.permute(1, 2, 0).cpu().numpy()
        if len(image) == 4:  # Adobe stores inks inverted, and YCCK inverts three of them again
            inverted = np.array([self.space == "CMYK"] * 3 + [True])
            inks = np.where(inverted, 255 - pixels, pixels).tobytes()
            pixels = samples.from_cmyk(
                Image.frombytes("CMYK", (self.width, self.height), inks), self.profile
            )
        upright = samples.upright(pixels, self.orientation).transpose(2, 0, 1)
        return torch.from_numpy(upright.copy()).to(image.device)


def read(data: bytes) -> Jpeg | None:
    """None if it is no JPEG, or one without DCT blocks. The caller has checked that it decodes."""
    if not data.startswith(b"\xff\xd8\xff"):
        return None
    import jpeglib

    with kinds.opened(io.BytesIO(data)) as image:
        orientation = image.getexif().get(ExifTags.Base.Orientation)
        profile = image.info.get("icc_profile")
    with tempfile.TemporaryDirectory() as folder, jpeglib.version("turbo210"):
        (path := Path(folder) / "image.jpg").write_bytes(data)  # it reads only from files
        try:
            file = jpeglib.read_dct(str(path))
            stored = [blocks for blocks in (file.Y, file.Cb, file.Cr, file.K) if blocks is not None]
        except OSError:
            return None
    factors = (file.samp_factor.max(0) / file.samp_factor).tolist()
    components = [
        Component(
            torch.from_numpy(blocks).flatten(2),
            torch.from_numpy(file.qt[number].astype(np.float32)).flatten().clamp_min(1),
            (down, across),
        )
        for blocks, number, (down, across) in zip(stored, file.quant_tbl_no, factors, strict=False)
    ]
    space = file.jpeg_color_space.name.removeprefix("JCS_")
    return Jpeg(components, space, file.height, file.width, orientation, profile)

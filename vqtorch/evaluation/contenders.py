"""The codecs that `eval codec` runs: ours, and the standard ones through Pillow."""

import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import PIL
import torch
from PIL import Image, features
from torch import Tensor

from vqtorch import checks
from vqtorch.bitstream.container import Container
from vqtorch.codecs import api, models
from vqtorch.errors import Error
from vqtorch.io.images import as_picture, to_pillow

QUALITIES = (26, 33, 40, 47, 54, 61, 68, 75)


@dataclass(frozen=True)
class Contender:
    name: str
    description: str
    settings: Sequence[float]  # a higher one gives a larger file
    span: tuple[float, float]  # of all the settings that it has
    encode: Callable[[Tensor, float], bytes]
    decode: Callable[[bytes, int], Tensor]  # given the number of channels
    statistics: Callable[[bytes], dict[str, float]] = lambda _: {}
    modes: Callable[[bytes], tuple[str, Tensor]] | None = None

    def encode_within(self, image: Tensor, bpp: float) -> bytes:
        """The largest file within a rate that bisection finds, or else the smallest there is."""
        (low, high), best = self.span, None
        for _ in range(8):
            data = self.encode(image, (low + high) / 2)
            if 0.98 <= len(data) * 8 / (bpp * image[0].numel()) <= 1:
                return data
            if len(data) * 8 <= bpp * image[0].numel():
                low, best = (low + high) / 2, data
            else:
                high = (low + high) / 2
        return best or self.encode(image, low)


def ours(
    codec: str | None,
    model: Path | None,
    device: torch.device,
    qualities: Sequence[float] = QUALITIES,
    switches: Mapping[str, int] | None = None,
) -> Contender:
    """Of the encoder's `switches`, those that the codec has are used."""
    loaded = models.for_encoding(codec, model, device)
    loaded.check(())
    options: dict[str, Any] = {k: v for k, v in (switches or {}).items() if k in loaded.options}
    return Contender(
        loaded.name if model is None else f"{loaded.name}-{model.stem}",
        f"vqtorch {loaded.name}, model {loaded.fingerprint}"
        + "".join(f", {k} {v}" if v else f", no {k}" for k, v in options.items()),
        sorted(qualities),
        (0, 100),
        lambda image, quality: api.encode(
            image.to(device), codec, quality=quality, model=model, **options
        ),
        lambda data, _: api.decode(data, model=model, device=device).cpu(),
        lambda data: api.statistics(Container.unpack(data), model),
        lambda data: api.modes(Container.unpack(data), model),
    )


def _jpeg(quality: float, grey: bool) -> dict[str, Any]:
    return {"quality": round(quality), "optimize": True}


def _webp(quality: float, grey: bool) -> dict[str, Any]:
    return {"quality": round(quality), "method": 6}


def _jpeg2000(psnr: float, grey: bool) -> dict[str, Any]:
    return {
        "irreversible": True,
        "mct": int(not grey),
        "quality_mode": "dB",
        "quality_layers": [psnr],
    }


def _avif(quality: float, grey: bool) -> dict[str, Any]:
    return {
        "quality": round(quality),
        "speed": 6,
        "subsampling": "4:0:0" if grey else "4:4:4",
        "max_threads": 1,
        "advanced": {"tune": "psnr"},
    }


# Pillow's feature, the options for a setting, a description, the settings of a curve, their span.
PEERS = {
    "jpeg": ("jpg", _jpeg, "optimized tables, 4:2:0", (5, 10, 20, 35, 50, 70, 85, 93), (1, 100)),
    "webp": ("webp", _webp, "method 6", (2, 10, 25, 50, 70, 80, 90, 95), (0, 100)),
    "jpeg2000": ("jpg_2000", _jpeg2000, "9/7 wavelet", (26, 28, 30, 32, 34, 36, 38, 41), (15, 60)),
    "avif": (
        "avif",
        _avif,
        "speed 6, 4:4:4, tuned for PSNR",
        (12, 22, 32, 42, 52, 62, 75, 85),
        (0, 100),
    ),
}


def available(name: str) -> bool:
    return bool(features.check(PEERS[name][0]))


def peer(name: str) -> Contender:
    checks.one_of(name, "peer", PEERS)
    if not available(name):
        raise Error(f"this build of Pillow has no {name}")
    _, options, description, settings, span = PEERS[name]

    def encode(image: Tensor, setting: float) -> bytes:
        buffer = io.BytesIO()
        try:
            to_pillow(image).save(buffer, name.upper(), **options(setting, len(image) == 1))
        except (OSError, ValueError, RuntimeError) as error:
            raise Error(f"{name} cannot code it: {error}") from error
        return buffer.getvalue()

    def decode(data: bytes, channels: int) -> Tensor:
        with Image.open(io.BytesIO(data)) as image:
            return as_picture(image.convert("L" if channels == 1 else "RGB")).pixels

    return Contender(
        name, f"Pillow {PIL.__version__}, {description}", settings, span, encode, decode
    )

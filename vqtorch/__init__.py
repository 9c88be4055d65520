"""Vector quantization for images, in PyTorch."""

from vqtorch import interrupts

if interrupts.is_the_command():  # before the imports that take time
    interrupts.take_over()

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vqtorch import _pillow
from vqtorch.errors import Error, FormatError, ModelError, Notice

if TYPE_CHECKING:
    from vqtorch import metrics
    from vqtorch.codebooks.image_blocks import ImageBlocks
    from vqtorch.codebooks.layer import VectorQuantize
    from vqtorch.codebooks.lbg import LBG
    from vqtorch.codebooks.loading import load
    from vqtorch.codebooks.product import ProductQuantizer
    from vqtorch.codebooks.residual import ResidualQuantizer
    from vqtorch.codebooks.search import nearest
    from vqtorch.codebooks.sofm import SOFM
    from vqtorch.codecs.api import decode, encode
    from vqtorch.codecs.training import train_codec
    from vqtorch.codecs.video.api import decode_clip, encode_clip
    from vqtorch.deblocking.api import deblock
    from vqtorch.evaluation.board import TensorBoard
    from vqtorch.io.images import read_image
    from vqtorch.motion.api import compensate, estimate_motion
    from vqtorch.palette.api import quantize_colors
    from vqtorch.training import Progress
    from vqtorch.transforms.dct import BlockDCT
    from vqtorch.transforms.qmf import QMF

__version__ = "0.1.0"

_pillow.register()

__all__ = [
    "LBG",
    "QMF",
    "SOFM",
    "BlockDCT",
    "Error",
    "FormatError",
    "ImageBlocks",
    "ModelError",
    "Notice",
    "ProductQuantizer",
    "Progress",
    "ResidualQuantizer",
    "TensorBoard",
    "VectorQuantize",
    "compensate",
    "deblock",
    "decode",
    "decode_clip",
    "encode",
    "encode_clip",
    "estimate_motion",
    "load",
    "metrics",
    "nearest",
    "quantize_colors",
    "read_image",
    "train_codec",
]

# Imported on first use, so that `vqtorch --help` does not wait for torch.
_HOMES = {
    "LBG": "codebooks.lbg",
    "QMF": "transforms.qmf",
    "SOFM": "codebooks.sofm",
    "BlockDCT": "transforms.dct",
    "ImageBlocks": "codebooks.image_blocks",
    "ProductQuantizer": "codebooks.product",
    "Progress": "training",
    "ResidualQuantizer": "codebooks.residual",
    "TensorBoard": "evaluation.board",
    "VectorQuantize": "codebooks.layer",
    "compensate": "motion.api",
    "deblock": "deblocking.api",
    "decode": "codecs.api",
    "decode_clip": "codecs.video.api",
    "encode": "codecs.api",
    "encode_clip": "codecs.video.api",
    "estimate_motion": "motion.api",
    "load": "codebooks.loading",
    "nearest": "codebooks.search",
    "quantize_colors": "palette.api",
    "read_image": "io.images",
    "train_codec": "codecs.training",
}


def __getattr__(name: str) -> Any:
    if name == "metrics":
        return import_module("vqtorch.metrics")
    if name not in _HOMES:
        raise AttributeError(f"module 'vqtorch' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"vqtorch.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

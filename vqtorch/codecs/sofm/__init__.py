"""Classified DCT vector quantization (docs/sofm.md).

Lee and Kim, "Image VQ Using Two-Stage Self-Organizing Feature Map in the Transform Domain".
"""

from vqtorch.codecs.sofm.coding import Encoder, decode
from vqtorch.codecs.sofm.inspection import modes, statistics, step
from vqtorch.codecs.sofm.model import Model
from vqtorch.codecs.sofm.settings import Settings
from vqtorch.codecs.sofm.training import train

__all__ = ["Encoder", "Model", "Settings", "decode", "modes", "statistics", "step", "train"]

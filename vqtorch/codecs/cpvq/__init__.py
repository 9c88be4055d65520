"""Classified predictive vector quantization: docs/cpvq.md, and docs/cpvq-format.md."""

from vqtorch.codecs.cpvq.coding import Encoder, decode
from vqtorch.codecs.cpvq.inspection import modes, statistics, step
from vqtorch.codecs.cpvq.model import Model
from vqtorch.codecs.cpvq.training import Settings, train

__all__ = ["Encoder", "Model", "Settings", "decode", "modes", "statistics", "step", "train"]

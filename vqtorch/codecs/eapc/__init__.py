"""Edge-adaptive predictive vector quantization (docs/eapc.md).

Do, Kim and Jang, "Adaptive Predictive Image Coding of Variable Block Shapes Based on Edge Contents
of Blocks". Equation numbers are that paper's.
"""

from vqtorch.codecs.eapc.coding import Encoder, decode
from vqtorch.codecs.eapc.inspection import modes, statistics, step
from vqtorch.codecs.eapc.model import Model
from vqtorch.codecs.eapc.training import Settings, train

__all__ = ["Encoder", "Model", "Settings", "decode", "modes", "statistics", "step", "train"]

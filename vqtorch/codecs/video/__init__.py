"""The scalable coder of clips (docs/motion.md).

Hahm, Jeon and Kim, "A performance comparison of motion compensated pyramidal coding using SBC".
"""

from vqtorch.codecs.video.model import Model
from vqtorch.codecs.video.training import Settings, train

__all__ = ["Model", "Settings", "train"]

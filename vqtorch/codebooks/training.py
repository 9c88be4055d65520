"""`train codebook`: a quantizer of image blocks, as a checkpoint's tensors."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from vqtorch.codebooks import loading
from vqtorch.codebooks.image_blocks import Blocking, Blocks
from vqtorch.codebooks.quantizer import Quantizer
from vqtorch.codebooks.vectors import Vectors
from vqtorch.errors import Error
from vqtorch.io.datasets import ImageStream
from vqtorch.training import Run


@dataclass(frozen=True)
class Settings:
    method: str
    shape: list[int]  # the number of codewords, or a map's rows and columns
    block: int
    rgb: bool
    remove_mean: bool
    effort: int
    options: dict[str, Any]  # those of the method's own that were given

    def __post_init__(self) -> None:
        quantizer = self.quantizer()
        for name in self.options.keys() - quantizer._OPTIONS:
            raise Error(f"--{name} does not apply to the method {self.method}")
        quantizer._shapes(self.blocking.dims)  # which refuses parts that do not divide a block

    @property
    def blocking(self) -> Blocking:
        return Blocking(self.block, self.rgb, self.remove_mean)

    def quantizer(self) -> Quantizer:
        common = {"method": self.method, "shape": self.shape, "effort": self.effort}
        return loading.unfitted(common | self.options)

    def stored(self) -> dict[str, Any]:
        return self.quantizer()._stored_settings() | self.blocking._asdict()


def train(images: ImageStream, settings: Settings, run: Run) -> dict[str, Tensor]:
    run.peak = 255
    vectors = Vectors(Blocks(images, settings.blocking), team=run.team)
    return settings.quantizer()._design(vectors, run)

"""`train codebook`: a codebook of image blocks, as a checkpoint's tensors."""

from dataclasses import dataclass

from torch import Tensor

from vqtorch import checks
from vqtorch.codebooks.image_blocks import Blocks
from vqtorch.codebooks.lbg import LBG
from vqtorch.codebooks.quantizer import Quantizer
from vqtorch.codebooks.sofm import SOFM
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

    def __post_init__(self) -> None:
        checks.one_of(self.method, "method", ("lbg", "sofm"))
        if self.method == "lbg" and len(self.shape) > 1:
            raise Error("a size of ROWSxCOLUMNS is for the method sofm")
        self.quantizer()

    def quantizer(self) -> Quantizer:
        if self.method == "lbg":
            return LBG(self.shape[0], effort=self.effort)
        return SOFM(tuple(self.shape), effort=self.effort)


def train(images: ImageStream, settings: Settings, run: Run) -> dict[str, Tensor]:
    blocks = Blocks(images, settings.block, settings.rgb, settings.remove_mean)
    run.peak = 255
    return {"codebook": settings.quantizer()._design(Vectors(blocks, team=run.team), run)}

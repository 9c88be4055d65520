"""An image's own orthonormal colour axes, and the way to planes along them and back."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from vqtorch.codecs.cpvq.layout import FRACTION, SIDES, TOP
from vqtorch.transforms import blocks

AXIS_BITS = 14
SAMPLES = 1 << 18  # pixels that the axes are fitted to


class Axes(NamedTuple):
    means: list[int]  # of the channels
    matrix: list[int]  # [channel, plane], in 2^14ths

    @classmethod
    def of(cls, image: Tensor) -> "Axes":
        """The principal axes of the differences between pixels, which is what takes the bits."""
        stride = math.isqrt(image[0].numel() // SAMPLES) + 1
        means = image[:, ::stride, ::stride].double().mean((1, 2)).round().int().tolist()
        if len(image) == 1:  # as large as the same picture's first plane would be in colour
            return cls(means, [round((1 << AXIS_BITS) / math.sqrt(3))])
        below, here = image[:, 2::stride, 2::stride].double(), image[:, :-2:stride, :-2:stride]
        gaps = (below - here).flatten(1)
        gaps /= gaps.square().sum(0).add(64).pow(0.25)  # a strong edge costs less than its energy
        usual = torch.tensor([[2.0, 0.9, 0.8], [0.9, 2, 0.9], [0.8, 0.9, 2]], dtype=torch.float64)
        axes = torch.linalg.eigh((gaps @ gaps.T).cpu() + usual).eigenvectors.flip(1)
        axes *= (axes.sum(0) >= 0) * 2 - 1
        return cls(means, (axes * (1 << AXIS_BITS)).round().int().flatten().tolist())

    def _tensors(self, device: torch.device) -> tuple[Tensor, Tensor]:
        means, matrix = (torch.tensor(x, dtype=torch.float64, device=device) for x in self)
        return means[:, None], matrix.view(len(means), -1) / (FRACTION << AXIS_BITS)

    def to_planes(self, image: Tensor) -> Tensor:
        """int16 [P, H, W], padded to whole trees."""
        means, matrix = self._tensors(image.device)
        parts = image.flatten(1).split(1 << 20, 1)
        planes = torch.cat([(matrix.inverse() @ (x - means)).round_().short() for x in parts], 1)
        return blocks.pad(planes.view(image.shape), SIDES[TOP])

    def to_image(self, planes: Tensor) -> Tensor:
        """From float64 [P, H, W]. The sums are exact."""
        means, matrix = self._tensors(planes.device)
        pixels = torch.addmm(means + 0.5, matrix, planes.flatten(1))
        return pixels.floor_().clamp_(0, 255).byte().view(planes.shape)

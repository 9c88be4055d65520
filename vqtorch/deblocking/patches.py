"""Cut the patches that a round of training uses from the images."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from vqtorch.codebooks.vectors import Vectors
from vqtorch.io.datasets import ImageStream, Portion
from vqtorch.training import Run
from vqtorch.transforms import blocks, colour

# Some patches are soft or grainy, as scans are.
ENLARGED_SHARE = 0.4  # by up to 1 / (1 − this)
GRAINY_SHARE = 0.2
MOST_GRAIN = 4  # grey levels


def draw(images: ImageStream, count: int, shape: tuple[int, int], turn: int, run: Run) -> Tensor:
    """[N, planes, side, side] for a `shape` of planes and side: the same in every process.

    The planes are luma, or YCbCr. `turn` counts the rounds, through all the stages.
    """
    used = Portion(images, count, turn, run)
    each = math.ceil(count / run.group.size / len(used))
    seed = run.seed_for("patches", turn, run.group.rank)
    source = Vectors(_Patches(used, each, *shape, seed), group=run.group)
    rows = source.sample(count, run.random("sample", turn)).x
    used.count_in()
    run.state["sampled"] = torch.tensor([len(rows), source.count])
    planes, side = shape
    return rows.view(-1, planes, side, side)


@dataclass(frozen=True)
class _Patches:
    """Each image's, as rows."""

    images: Portion
    each: int
    planes: int
    side: int
    seed: int

    def __iter__(self) -> Iterator[Tensor]:
        random = torch.Generator().manual_seed(self.seed)
        for image in map(colour.to_rgb, self.images):
            yield torch.stack([self._patch(image, random).flatten() for _ in range(self.each)])

    def _patch(self, image: Tensor, random: torch.Generator) -> Tensor:
        zoom, grain, y, x, symmetry = torch.rand(5, generator=random).tolist()
        side = round(self.side * (1 - max(zoom - (1 - ENLARGED_SHARE), 0)))
        top, left = (
            int(at * max(1, length - side + 1))
            for at, length in zip((y, x), image.shape[1:], strict=True)
        )
        part = blocks.pad(image[:, top : top + side, left : left + side].float(), side)
        patch = colour.to_ycbcr(part)[: self.planes]
        if side != self.side:
            patch = functional.interpolate(patch[None], self.side, mode="bicubic", antialias=True)[
                0
            ]
        if grain < GRAINY_SHARE:
            noise = torch.randn(self.side, self.side, generator=random).to(patch.device)
            patch[0] += MOST_GRAIN * grain / GRAINY_SHARE * noise
        return blocks.orient(patch, int(8 * symmetry)).round().clamp(0, 255)

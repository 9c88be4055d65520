"""A picture as JPEG stores it: planes of whole blocks, some subsampled, each with its table."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from vqtorch.transforms import blocks, dct

TILE = 768
TILE_STEP = 16  # tiles start at its multiples, and so have the Wiener filters' windows in common


class Plane(NamedTuple):
    samples: Tensor  # float32 [H, W], in grey levels; block edges are at multiples of 8
    table: Tensor  # [64]
    chroma: bool
    factors: tuple[float, float] = (1, 1)  # pixels for each sample, down and across

    @classmethod
    def of(
        cls,
        coefficients: np.ndarray,
        table: np.ndarray,
        factors: tuple[float, float],
        chroma: bool,
        device: torch.device | None,
    ) -> "Plane":
        """From quantized `coefficients` [rows, columns, 64], and their `table` [64]."""
        steps, basis = torch.from_numpy(table).to(device), dct.basis(8).float().to(device)
        pixels = torch.from_numpy(coefficients).to(device).float() @ (steps[:, None] * basis)
        return cls(blocks.from_blocks(pixels.add_(128), 8), steps, chroma, factors)

    def pixels(self) -> Tensor:
        """At full resolution."""
        samples = self.samples.clamp(0, 255)
        if self.factors == (1, 1):
            return samples
        size = [round(side * by) for side, by in zip(samples.shape, self.factors, strict=True)]
        enlarged = functional.interpolate(samples[None, None], size, mode="bicubic", antialias=True)
        return enlarged[0, 0]


def in_tiles(
    samples: Tensor, work: Callable[[Tensor], Tensor], reach: int, tile: int = TILE
) -> Tensor:
    """`work(samples)` in bounded memory, for a `work` that looks at most `reach` pixels away."""
    result = torch.empty_like(samples)
    step = TILE_STEP
    spans = (
        blocks.spans(-(-side // step), tile // step, -(-reach // step)) for side in samples.shape
    )
    for down, across in product(*spans):
        done = work(samples[down.seen(step), across.seen(step)])
        result[down.own(step), across.own(step)] = done[down.inner(step), across.inner(step)]
    return result

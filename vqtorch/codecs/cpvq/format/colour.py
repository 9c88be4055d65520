"""The colour transform, which each file carries: from the coded planes to the image's channels."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from vqtorch.codecs.cpvq.format.constants import COLOUR_BITS, SAMPLE_SCALE


class ColourTransform(NamedTuple):
    """channels = matrix · planes + means"""

    means: list[int]
    matrix: list[int]  # [channel, plane], row by row, with COLOUR_BITS after the point


def as_tensors(
    transforms: Sequence[ColourTransform], device: torch.device
) -> tuple[Tensor, Tensor]:
    """float64 means [N, C, 1] and matrices [N, C, P], for samples in their fixed-point format."""
    means, matrices = (
        torch.tensor(field, dtype=torch.float64, device=device)
        for field in zip(*transforms, strict=True)
    )
    return means[..., None], matrices.view(*means.shape, -1) / (SAMPLE_SCALE << COLOUR_BITS)


def to_images(transforms: Sequence[ColourTransform], planes: Tensor) -> Tensor:
    """float64 [N, P, H, W] -> uint8 [N, C, H, W]. The sums are exact."""
    means, matrices = as_tensors(transforms, planes.device)
    pixels = torch.baddbmm(means + 0.5, matrices, planes.flatten(2))
    return pixels.floor_().clamp_(0, 255).byte().view(planes.shape)

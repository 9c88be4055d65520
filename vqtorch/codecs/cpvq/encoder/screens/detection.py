"""Which pictures may gain from a screen layer. It is batched, and costs a photograph little."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from vqtorch.codecs.cpvq.format.geometry import CELL

# A drawn cell has strong edges, and yet many pixels that are just as their neighbours.
LEAST_FLAT_SHARE = 0.5
LEAST_CONTRAST = 1 / 8  # of the peak
LEAST_DRAWN_SHARE = 0.06  # of the cells that have such edges
MOSTLY_FLAT = 0.6  # of all the pixels

FEW_COLOURS = 256
FEW_GREYS = 64
PIXELS_FOR_A_COLOUR = 64  # a tiny photograph has few colours too, for want of pixels


def look_drawn(images: Tensor, peak: int) -> list[bool]:
    """For each of [B, C, H, W]."""
    flat = torch.ones_like(images[:, :1], dtype=torch.bool)
    flat[..., 1:] &= (images[..., 1:] == images[..., :-1]).all(1, keepdim=True)
    flat[..., 1:, :] &= (images[..., 1:, :] == images[..., :-1, :]).all(1, keepdim=True)
    flat_shares = functional.avg_pool2d(flat.float(), CELL, ceil_mode=True)

    green = images[:, images.shape[1] // 2, None].float()
    highest, negated_lowest = (
        functional.max_pool2d(x, CELL, ceil_mode=True) for x in (green, -green)
    )
    has_edges = highest + negated_lowest > LEAST_CONTRAST * peak
    drawn = has_edges & (flat_shares >= LEAST_FLAT_SHARE)
    enough = drawn.sum((1, 2, 3)) > LEAST_DRAWN_SHARE * has_edges.sum((1, 2, 3))
    found: list[bool] = (enough | (flat_shares.mean((1, 2, 3)) > MOSTLY_FLAT)).tolist()
    return found


def have_few_colours(images: Tensor) -> list[bool]:
    """For each of [B, C, H, W], by a sample of its pixels. A dithered picture has few."""
    _, channels, height, width = images.shape
    stride = max(math.isqrt(height * width // (FEW_COLOURS * PIXELS_FOR_A_COLOUR)), 1)
    sample = images[..., ::stride, ::stride].flatten(2).long()
    shifts = 16 * torch.arange(channels, device=images.device)
    keys = (sample << shifts[:, None]).sum(1).sort().values
    colours = 1 + (keys.diff() != 0).sum(1)
    most = min(FEW_GREYS if channels == 1 else FEW_COLOURS, keys.shape[1] // PIXELS_FOR_A_COLOUR)
    found: list[bool] = (colours <= most).tolist()
    return found

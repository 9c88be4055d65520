"""Cut images into square blocks, and put them together again."""

import torch
from torch import Tensor


def pad(image: Tensor, size: int) -> Tensor:
    """Repeat the last row and column of [..., H, W] up to multiples of `size`."""
    for dim in (-2, -1):
        length = image.shape[dim]
        if length % size:
            places = torch.arange(length + -length % size, device=image.device)
            image = image.index_select(dim, places.clamp_max(length - 1))
    return image


def to_blocks(image: Tensor, size: int) -> Tensor:
    """[..., H, W] -> [..., H/size, W/size, size²]. The sides must be multiples of `size`."""
    tiled = image.unflatten(-1, (-1, size)).unflatten(-3, (-1, size))
    return tiled.transpose(-3, -2).flatten(-2)


def from_blocks(blocks: Tensor, size: int) -> Tensor:
    """The inverse of `to_blocks`."""
    return blocks.unflatten(-1, (size, size)).transpose(-3, -2).flatten(-2).flatten(-3, -2)


def orient(image: Tensor, symmetry: int) -> Tensor:
    """One of the eight flips and rotations of [..., H, W]."""
    image = image.flip([dim for bit, dim in ((1, -1), (2, -2)) if symmetry & bit])
    return image.transpose(-2, -1) if symmetry & 4 else image
